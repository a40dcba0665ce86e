"""Detect a demand file's layout, and convert it to long format with unparsed cells.

``file_type`` is the count type of a file or sheet that is one of a pair, and otherwise None.
"""

from collections.abc import Callable
from itertools import filterfalse
from pathlib import Path

import pandas as pd

from railtt.demand.sigmoid import TERM_COLUMNS
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.demand import keywords, matrix, wide
from railtt.io.demand.columns import (
    COUNT_COLUMNS,
    COUNT_TYPE_COLUMN,
    COUNT_TYPES,
    OD_COLUMNS,
    START_COLUMNS,
    TIME_COLUMNS,
    get_location_columns,
)
from railtt.io.demand.context import ParseContext
from railtt.io.names import format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys
from railtt.io.sheets import UNSUPPORTED_LAYOUT_HINT, Sheet, open_sheets
from railtt.io.tables import ColumnSchema

_VALUE_COLUMNS = {
    "od": ("passengers",),
    "records": ("passengers",),
    "counts": COUNT_COLUMNS,
    "curves": TERM_COLUMNS,
}


def _rename_count_columns(table: pd.DataFrame, file_type: str | None) -> pd.DataFrame:
    """Rename a column whose header is a keyword, such as "Entries", to its count type."""
    for count_type in (file_type,) if file_type else COUNT_TYPES:
        headers = filter(keywords.is_count_type, table)
        matching_headers = [
            header for header in headers if keywords.parse_count_type(header) == count_type
        ]
        if not {count_type, "passengers"} & set(table) and len(matching_headers) == 1:
            table = table.rename(columns={matching_headers[0]: count_type})
    return table


def list_demand_columns(form: str) -> tuple[str, ...]:
    """List the standard columns that a demand table of ``form`` can have."""
    time_columns = () if form == "curves" else TIME_COLUMNS
    return (*get_location_columns(form), *_VALUE_COLUMNS[form], *time_columns)


def read_demand_table(resolve_path: Callable[[str], Path], context: ParseContext) -> pd.DataFrame:
    """Read the rows that match ``where`` from the demand file, and from any file of alightings."""
    keys = context.keys
    path = resolve_path(getattr(keys, keys.form))
    if not (keys.alightings or keys.alightings_sheet):
        return _read_file(path, keys.sheet, context, None)
    alightings_path = resolve_path(keys.alightings) if keys.alightings else path
    alightings_sheet = keys.alightings_sheet or keys.sheet
    if (alightings_path, alightings_sheet) == (path, keys.sheet):
        raise InputError(f"{path}: counts and alightings must name different files or sheets")
    boardings = _read_file(path, keys.sheet, context, "boardings")
    alightings = _read_file(alightings_path, alightings_sheet, context, "alightings")
    return _append_table(boardings, alightings, keys.alightings_sheet or alightings_path.name)


def _append_table(
    first_table: pd.DataFrame, second_table: pd.DataFrame, second_table_name: str
) -> pd.DataFrame:
    table = pd.concat(
        [first_table, second_table.rename(lambda row: f"{row} of {second_table_name!r}")]
    )
    table.attrs = first_table.attrs
    return table


def _read_file(
    path: Path, sheet_name: str | None, context: ParseContext, file_type: str | None
) -> pd.DataFrame:
    keys = context.keys
    with files.prefix_errors(path):
        table = _parse_layout(path, sheet_name, context, file_type)
        if "all" in keys.periods and not set(START_COLUMNS) & set(table):
            table = table.assign(interval="all")
        if keys.form == "counts":
            table = _split_counts(table, context, file_type)
        required_columns = _VALUE_COLUMNS | {"records": (), "counts": (file_type or "boardings",)}
        for column in (*get_location_columns(keys.form), *required_columns[keys.form]):
            if column not in table:
                raise InputError(_describe_missing_column(column, table, context))
        if table.empty:
            raise InputError("has no rows")
        return table


def _parse_layout(
    path: Path, sheet_name: str | None, context: ParseContext, file_type: str | None
) -> pd.DataFrame:
    keys, columns = context.keys, list_demand_columns(context.keys.form)
    # The values of boardings and alightings in [demand.columns] are either headers or labels
    headers = {name: header for name, header in keys.columns.items() if name not in COUNT_TYPES}
    label_schema = ColumnSchema(columns, headers)
    if file_type and (header := keys.columns.get(file_type, keys.columns.get("boardings"))):
        schema = ColumnSchema(columns, headers | {file_type: header})
    else:
        schema = ColumnSchema(columns, keys.columns)
    sheets = open_sheets(path, schema.count_matches, sheet_name, keys.encoding)
    header_matches = [schema.match_headers(row) for sheet in sheets for row in sheet.top_rows]
    if not _is_long_format(header_matches, keys):
        table = _read_wide_format(sheets, label_schema, context, file_type)
        if table is not None:
            return table
    if any("passengers" in names and names.isdisjoint(COUNT_TYPES) for names in header_matches):
        schema = label_schema
    table = _read_long_format(sheets, schema, context)
    if keys.form == "counts":
        table = _rename_count_columns(table, file_type)
    return context.filter_rows(table, COUNT_COLUMNS)


def _is_long_format(header_matches: list[set[str]], keys: DemandKeys) -> bool:
    """Return whether the format is long, given each top row's standard ``header_matches``."""
    location_columns = set(get_location_columns(keys.form))
    indicator_columns = {
        *START_COLUMNS,
        *(_VALUE_COLUMNS[keys.form] if "all" in keys.periods else ()),
    }
    has_header = any(
        names >= location_columns and names & indicator_columns for names in header_matches
    )
    return has_header or bool(keys.header) or keys.form in ("records", "curves")


def _read_long_format(
    sheets: list[Sheet], schema: ColumnSchema, context: ParseContext
) -> pd.DataFrame:
    sheet, header_index = schema.select_sheet(sheets)
    header, keys = sheet.top_rows[header_index], context.keys
    nonempty_indices = [index for index, cell in enumerate(header) if normalize_cell(cell)]
    if keys.header:
        if not nonempty_indices[-1] < len(keys.header) <= len(header):
            raise InputError(
                f"header must name {nonempty_indices[-1] + 1} columns; got {len(keys.header)}"
            )
        return schema.extract_table(keys.header, sheet.get_rows_below(0))

    def is_data(cell: object) -> bool:
        is_time = cells.is_date(cell) or wide.parse_time_header(cell, keys)
        return bool(is_time or cells.is_number(cell) or context.names.find_name(cell))

    mapped_headers = [
        text for name, text in keys.columns.items() if name not in _VALUE_COLUMNS[keys.form]
    ]
    is_data_row = not schema.match_headers(header) and 2 * sum(map(is_data, header)) >= len(
        nonempty_indices
    )
    if is_data_row or any(map(is_data, mapped_headers)):
        raise InputError(
            f"has no recognised header: row {header_index + 1} contains "
            f"{format_names(map(normalize_cell, header))}. Name the columns in [demand], as "
            'header = ["date", "hour", "origin", ...]'
            f"{', instead of [demand.columns]' if keys.columns else ''}{UNSUPPORTED_LAYOUT_HINT}"
        )
    return schema.extract_table(header, context.read_body(sheet, header_index + 1))


def _read_wide_format(
    sheets: list[Sheet], schema: ColumnSchema, context: ParseContext, file_type: str | None
) -> pd.DataFrame | None:
    """Read matrices, or one column per time or per station. Return None for other layouts."""
    is_counts = context.keys.form == "counts"
    if corners := matrix.find_matrices(sheets, context):
        if is_counts:
            raise InputError("is an origin-destination matrix; name it under od, not counts")
        return context.filter_rows(matrix.read_matrices(corners, schema, context), ["passengers"])
    headers = {
        sheet.name: header for sheet in sheets if (header := wide.find_header(sheet, context.keys))
    }
    if not headers:
        return wide.read_station_columns(sheets, schema, context) if is_counts else None
    sheet_names = {keywords.parse_count_type(sheet_name): sheet_name for sheet_name in headers}
    if is_counts and len(headers) == 2 and set(sheet_names) == set(COUNT_TYPES) and not file_type:
        boardings, alightings = (
            wide.read_time_columns(headers[sheet_names[count_type]], schema, context).assign(
                **{COUNT_TYPE_COLUMN: count_type}
            )
            for count_type in COUNT_TYPES
        )
        sheet_names_text = format_names(map(sheet_names.get, COUNT_TYPES))
        context.account.add_note(
            f"Boardings and alightings are read from the sheets {sheet_names_text}."
        )
        return _append_table(boardings, alightings, sheet_names["alightings"])
    if len(headers) > 1:
        raise InputError(
            f"the sheets {format_names(headers)} all have times as columns; select one with `sheet`"
            + (", and the alightings with alightings_sheet" if is_counts else "")
        )
    sheet_name, header = headers.popitem()
    table = wide.read_time_columns(header, schema, context)
    if not file_type and "alightings" in sheet_names and COUNT_TYPE_COLUMN not in table:
        raise InputError(
            f"the sheet {sheet_name!r} contains alightings; name it as alightings_sheet"
        )
    return table


def _describe_missing_column(column: str, table: pd.DataFrame, context: ParseContext) -> str:
    """Return the error message for a missing ``column``, suggesting any matching form."""
    form = context.keys.form
    samples = {name: keywords.sample_values(table[name]) for name in table}
    match_counts = {name: context.names.count_names(values) for name, values in samples.items()}
    # The threshold excludes a column of 0 and 1, which may match some station codes
    threshold = max(match_counts.values()) / 2
    station_columns = [
        name for name, match_count in match_counts.items() if match_count > threshold
    ]
    if column in OD_COLUMNS and len(set(station_columns) - {"passengers"}) == 1:
        message_prefix = f"has one station per row, in {station_columns[0]!r}"
        if form == "records":
            return (
                f"{message_prefix}, which suggests unpaired taps. "
                "Pair each card's entry with its exit, "
                'as "Your own line" in the manual shows'
            )
        if station_columns[0] not in OD_COLUMNS:
            return f"{message_prefix}; name it under counts, not {form}"
    unmapped_samples = (samples[name] for name in table if name not in list_demand_columns("od"))
    if column == "passengers" and not any(
        all(map(cells.is_number, values)) for values in unmapped_samples
    ):
        return "no column 'passengers'; if each row is one passenger, name the file under records"
    headers_text = format_names((name for name in table if name != COUNT_TYPE_COLUMN), 20)
    return (
        f"no column {column!r}; the columns are {headers_text}. "
        f'Map it in [demand.columns], as {column} = "its header"{UNSUPPORTED_LAYOUT_HINT}'
    )


def _split_counts(
    table: pd.DataFrame, context: ParseContext, file_type: str | None
) -> pd.DataFrame:
    """Replace a single column of counts with one column for each count type."""
    if not file_type and "boardings" in table:
        for header in table:
            if "alightings" not in table and keywords.parse_count_type(header) == "alightings":
                raise InputError(
                    f"no column 'alightings', but {header!r} may contain them. If so, set "
                    f'alightings = "{header}" in [demand.columns]; if not, rename the column'
                )
        return table
    column = file_type if file_type and file_type in table else "passengers"
    if column not in table:
        return table
    if COUNT_TYPE_COLUMN not in table:
        table = table.assign(**{COUNT_TYPE_COLUMN: file_type or "boardings"})
        table = table if file_type else _parse_type_labels(table, context)
    elif file_type and set(table[COUNT_TYPE_COLUMN]) != {file_type}:
        raise InputError(
            f"expected only {file_type}, got other counts too; remove the key alightings or "
            "alightings_sheet from [demand]"
        )
    counts = cells.convert_cells(table, column, lambda cell: cell)
    row_types = table[COUNT_TYPE_COLUMN].to_numpy()
    count_types = COUNT_TYPES if file_type or "alightings" in row_types else ["boardings"]
    counts_by_type = {name: counts.where(row_types == name, 0) for name in count_types}
    return table.drop(columns=column).assign(**counts_by_type)


def _parse_type_labels(table: pd.DataFrame, context: ParseContext) -> pd.DataFrame:
    """Set the rows' count types from a column of labels such as IN and OUT, if there is one."""
    user_labels = {name: text for name, text in context.keys.columns.items() if name in COUNT_TYPES}
    if (column := _find_label_column(table, user_labels)) is None:
        return table
    is_total = cells.convert_cells(table, column, context.is_total).to_numpy(bool, copy=True)
    is_blank = table[column].isna().to_numpy()
    is_total[is_blank] = [any(map(context.is_total, row)) for row in table[is_blank].to_numpy()]
    table = context.drop_rows(table, is_total, ["passengers"], "in rows of totals")
    labels = map(normalize_cell, table[column].dropna().unique())
    type_by_label = {label: keywords.parse_count_type(label, user_labels) for label in labels}
    if unknown_labels := [label for label in type_by_label if not type_by_label[label]]:
        where_toml = context.format_toml(
            "where", {column: [label for label in type_by_label if type_by_label[label]]}
        )
        raise InputError(
            f"{column} must denote boardings or alightings; got {format_names(unknown_labels)}. "
            f"Correct it, or set {where_toml}"
        )
    mapping_text = " and ".join(f"{label!r} is {name}" for label, name in type_by_label.items())
    context.account.add_note(f"In {column!r}, {mapping_text}.")
    row_types = cells.require_column(
        table, column, lambda cell: type_by_label[normalize_cell(cell)]
    )
    return table.drop(columns=column).assign(**{COUNT_TYPE_COLUMN: row_types.to_numpy()})


def _find_label_column(table: pd.DataFrame, user_labels: dict[str, str]) -> str | None:
    """Find the column that contains both ``user_labels``, or only keywords for count types."""
    matching_columns = []
    standard_columns = ["station", COUNT_TYPE_COLUMN, *COUNT_COLUMNS, *TIME_COLUMNS]
    for column in table.columns.difference(standard_columns):
        labels = filterfalse(keywords.is_total, keywords.sample_values(table[column]))
        count_types = [keywords.parse_count_type(label, user_labels) for label in labels]
        if 0 < len(count_types) < 5 and (
            all(count_types) or (user_labels and set(count_types) >= set(COUNT_TYPES))
        ):
            matching_columns.append(column)
    if len(matching_columns) > 1:
        raise InputError(
            "expected one column that distinguishes boardings from alightings; got "
            f"{format_names(matching_columns)}. Delete all but one"
        )
    if user_labels and not matching_columns:
        raise InputError(
            f"[demand.columns] names {format_names(user_labels.values())}, which must be headers, "
            "or labels in one column"
        )
    return matching_columns[0] if matching_columns else None
