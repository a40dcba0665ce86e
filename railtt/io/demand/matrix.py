"""Convert origin-destination matrices, single or stacked, to long format.

A matrix's corner is the cell at which its header row meets its column of row labels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from railtt.errors import InputError
from railtt.io import cells
from railtt.io.demand import duplicates, keywords, wide
from railtt.io.demand.columns import OD_COLUMNS, START_COLUMNS, TIME_COLUMNS
from railtt.io.demand.context import ParseContext
from railtt.io.names import NameIndex, fold_name, format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys
from railtt.io.sheets import UNSUPPORTED_LAYOUT_HINT, Sheet
from railtt.io.tables import ColumnSchema, normalize_header

_CAPTION_COLUMNS = ("sheet", "title")
_TRIP_ENDS: dict[str | None, str] = {"boardings": "origins", "alightings": "destinations"}


class Corner(NamedTuple):
    """The position of the first matrix's corner in a sheet."""

    sheet: Sheet
    row: int
    column: int


@dataclass
class _Matrix:
    column_labels: dict[int, object]  # by column index
    period: str | None
    title: str
    header_index: int
    row_indices: list[int] = field(default_factory=list)


def find_matrices(sheets: list[Sheet], context: ParseContext) -> list[Corner]:
    """Return the corner of each sheet of matrices, mirrored if its row labels are on the right."""
    corners, other_sheets = [], []
    for sheet in sheets:
        corner = _find_corner(sheet, context.names)
        if not corner and context.keys.form == "od":
            corner = _find_corner(sheet.reverse_columns(), context.names)
        if corner:
            corners.append(corner)
        else:
            other_sheets.append(sheet)
    if corners and other_sheets:
        matrix_names = NameIndex(corner.sheet.name for corner in corners)
        if not all(map(matrix_names.find_name, context.keys.date or [""])):
            for sheet in other_sheets:
                _reject_incomplete_matrix(sheet, corners[0])
        sheet_names_text = format_names(sheet.name for sheet in other_sheets)
        context.account.add_note(f"No matrix was found in the sheets {sheet_names_text}.")
    return corners


def _fold_names(labels: Iterable[object]) -> set[str]:
    return set(map(fold_name, labels))


def _reject_incomplete_matrix(sheet: Sheet, reference: Corner) -> None:
    """Reject a sheet that resembles ``reference``, but lacks its counts or one axis of labels."""
    header = reference.sheet.top_rows[reference.row]
    stations = _fold_names(_get_column_labels(header, reference.column).values())
    cell_texts, reference_texts = (
        _fold_names(cell for row in source_sheet.top_rows for cell in row)
        for source_sheet in (sheet, reference.sheet)
    )
    new_texts = [
        text for text in cell_texts - reference_texts if not text.replace(" ", "").isdigit()
    ]
    header_rows = [row for row in sheet.top_rows if len(_fold_names(row) & stations) > 1]
    numeric_cell_counts = [
        sum(map(cells.is_number, row)) for row in sheet.top_rows if row not in header_rows
    ]
    has_counts = sum(cell_count >= len(stations) - 1 for cell_count in numeric_cell_counts) > 1
    has_only_header = header_rows and not any(numeric_cell_counts)
    if len(new_texts) <= 2 and (has_only_header or (has_counts and len(cell_texts & stations) > 1)):
        raise InputError(
            f"the sheet {sheet.name!r} resembles the matrix {reference.sheet.name!r}, but lacks "
            "its station labels or its counts; correct or delete the sheet"
        )


def _find_corner(sheet: Sheet, names: NameIndex) -> Corner | None:
    text_rows = (map(normalize_cell, row) for row in sheet.top_rows)
    grid = np.array(list(zip_longest(*text_rows, fillvalue="")), object).T
    for row in range(min(len(grid), 20)):
        for column in range(min(grid.shape[1] - 2, 8)):
            if _is_corner(grid[row:], column, names):
                return Corner(sheet, row, column)
    return None


def _is_corner(grid: np.ndarray, column: int, names: NameIndex) -> bool:
    """Return whether the labels right of ``grid[0, column]`` match those below it."""
    if len(_get_column_labels(grid[0], column)) < 2:
        return False
    labels = _get_column_labels(_clear_text_columns(grid[:12], 0, column, names)[0], column)
    column_labels = list(labels.values())
    row_labels = list(filter(None, grid[1:, column]))
    has_counts = any(all(map(cells.is_count_cell, row[list(labels)])) for row in grid[1:4])
    if len(labels) < 2 or len(set(column_labels)) < len(labels) or not has_counts:
        return False
    if all(map(cells.is_number, column_labels)):
        return column_labels[:2] == row_labels[:2] and not cells.is_number(grid[0, column])
    shared_names = _fold_names(column_labels) & _fold_names(row_labels)
    has_shared_names = sum(not cells.is_number(name) for name in shared_names) >= max(
        len(labels) / 2, 2
    )
    return (
        has_shared_names
        or min(names.count_names(column_labels), names.count_names(row_labels)) >= 2
    )


def _clear_text_columns(grid: np.ndarray, row: int, column: int, names: NameIndex) -> np.ndarray:
    """Clear the columns of text, such as a legend, right of the corner ``grid[row, column]``."""
    grid = grid.copy()
    for values in grid.T[column + 1 :]:
        cells_below = values[row + 1 : row + 12]
        nonempty_cells = [
            cell for cell in cells_below if normalize_cell(cell) not in ("", *cells.DASHES)
        ]
        if 2 * sum(map(cells.is_number, nonempty_cells)) < len(
            nonempty_cells
        ) and not names.find_name(values[row]):
            values[:] = ""
    return grid


def _get_column_labels(row: Sequence[object] | np.ndarray, corner_column: int) -> dict[int, object]:
    """Return the labels right of the corner by column index, up to a gap or a total."""
    labels: dict[int, object] = {}
    for column in range(corner_column + 1, len(row)):
        cell = row[column]
        if (
            normalize_cell(cell)
            and not keywords.is_total(cell)
            and not keywords.is_count_type(cell)
        ):
            labels[column] = cell
        elif labels or column > corner_column + 2:
            break
    return labels


def read_matrices(
    corners: list[Corner], schema: ColumnSchema, context: ParseContext
) -> pd.DataFrame:
    tables, orientations = [], set()
    for corner in corners:
        sheet, row, column = corner
        body = sheet.get_rows_below(0)
        grid = _clear_text_columns(body.to_numpy(object, na_value=""), row, column, context.names)
        matrices = _split_matrices(grid, corner, context)
        margins = [_remove_margins(body, matrix, column, context) for matrix in matrices] or [{}]
        orientation = context.keys.matrix_rows or _infer_orientation(grid, corner, margins[0])
        orientations.add(orientation)
        row_trip_end, column_trip_end = OD_COLUMNS if orientation == "origins" else OD_COLUMNS[::-1]
        left_headers = [
            schema.names.get(normalize_header(cell), normalize_cell(cell))
            for cell in grid[row, :column]
        ]
        for matrix in matrices:
            rows = body.iloc[matrix.row_indices]
            labels = _read_row_labels(rows, left_headers, matrix, sheet.name, context.keys)
            labels[row_trip_end] = rows[column]
            if len(corners) > 1:
                labels.index = [f"{row_number} of {sheet.name!r}" for row_number in labels.index]
            stations = pd.DataFrame(
                {column_trip_end: list(matrix.column_labels.values())}, dtype=object
            )
            tables.append(wide.melt_counts(rows[list(matrix.column_labels)], labels, stations))
    table = _assign_days(_require_times(pd.concat(tables), len(corners), context))
    table.attrs = body.attrs | tables[0].attrs
    layout_text = "an origin-destination matrix" if len(tables) == 1 else f"{len(tables)} matrices"
    orientations_text = " or ".join(sorted(orientations))
    context.account.add_note(
        f"Read as {layout_text}, with {orientations_text} in rows (see matrix_rows)."
    )
    return table


def _split_matrices(grid: np.ndarray, corner: Corner, context: ParseContext) -> list[_Matrix]:
    """Split a sheet into matrices, each of which starts at a header or at a period's caption."""
    keys, names, column = context.keys, context.names, corner.column
    labels = first_labels = _get_column_labels(grid[corner.row], column)
    matrices: list[_Matrix] = []
    period, title, header_index, is_new_matrix = None, "", corner.row, True
    for index, row in enumerate(grid):
        is_labelled = index > corner.row and normalize_cell(row[column])
        if index >= corner.row and _is_header(row, column, first_labels, names):
            labels, header_index, is_new_matrix = _get_column_labels(row, column), index, True
            if sum(names.find_name(cell) is not None for cell in row[max(labels) + 1 :]) >= 2:
                raise InputError(
                    f"row {index + 1}: matrices must be stacked, not side by side"
                    f"{UNSUPPORTED_LAYOUT_HINT}"
                )
            period = _find_period(row[column::-1], keys) or period
            title = normalize_cell(row[column]) if keywords.is_total(row[column]) else title
        elif is_labelled and (
            any(map(cells.is_number, row[[*labels]])) or names.find_name(row[column])
        ):
            if is_new_matrix:
                matrices.append(_Matrix(dict(labels), period, title, header_index))
                period, is_new_matrix = None, False
                title = "" if keywords.is_total(title) else title
            matrices[-1].row_indices.append(index)
        else:
            new_period, new_title = _parse_caption(row[: max(labels) + 1], keys)
            period, title = new_period or period, new_title or title
            is_new_matrix |= bool(new_period)
    return matrices


def _is_header(
    row: np.ndarray, corner_column: int, first_labels: dict[int, object], names: NameIndex
) -> bool:
    """Return whether ``row`` repeats ``first_labels``, or lists stations in another order."""
    labels = _get_column_labels(row, corner_column).values()
    station_count = sum(
        not cells.is_count_cell(label) and names.find_name(label) is not None for label in labels
    )
    is_repeated = list(map(fold_name, labels)) == list(map(fold_name, first_labels.values()))
    return bool(labels) and (station_count >= 2 or is_repeated)


def _parse_caption(row: np.ndarray, keys: DemandKeys) -> tuple[str | None, str]:
    """Return the period and the title in a row between matrices."""
    texts = [cell for cell in row if not cells.is_count_cell(cell)]
    if period := _find_period(texts, keys):
        return period, next(
            time.label for text in texts if (time := wide.parse_time_header(text, keys))
        )
    has_title = texts and not keywords.parse_trip_end(texts[0])
    return None, normalize_cell(texts[0]) if has_title else ""


def _find_period(texts: Iterable[object], keys: DemandKeys) -> str | None:
    """Return the first time or interval in ``texts``, formatted with its date if it has one."""
    for text in texts:
        time = None if cells.is_number(text) else wide.parse_time_header(text, keys)
        # A single time with a date or other text may be the export timestamp
        if time and (time.end_min is not None or not (time.date or time.label)):
            return f"{time.date} {time.format_interval()}" if time.date else time.format_interval()
    return None


def _remove_margins(
    body: pd.DataFrame, matrix: _Matrix, corner_column: int, context: ParseContext
) -> dict[str, object]:
    """Remove the marginal totals from ``matrix``.

    Return the labels of those that equal the sums of the "rows" or of the "columns".
    """
    row_labels: dict[Any, object] = body[corner_column].iloc[matrix.row_indices].to_dict()
    column_labels = matrix.column_labels
    if (next_column := max(column_labels) + 1) in body:
        column_labels[next_column] = body[next_column].fillna("").iloc[matrix.header_index]
    counts = body.loc[list(row_labels), list(column_labels)]
    counts = cells.parse_counts(counts, None, required_rows=False).fillna(0)
    margins: dict[str, object] = {}
    shared_names = _fold_names(row_labels.values()) & _fold_names(column_labels.values())
    for axis, labels, axis_counts in (
        ("columns", row_labels, counts.T),
        ("rows", column_labels, counts),
    ):
        for index, label in list(labels.items())[:0:-1]:
            expected_sums = axis_counts[list(labels)[:-1]].sum(axis=1)
            is_sum = duplicates.is_close(axis_counts[index], expected_sums).mean() >= 0.6
            is_zero = not any(axis_counts[index])
            is_unpaired = len(labels) > 2 and fold_name(label) not in shared_names
            has_margin_label = context.is_total(label) or keywords.is_count_type(label)
            is_margin = has_margin_label or (is_unpaired and (is_sum or is_zero))
            is_station = context.names.find_name(label) or not is_margin
            if is_station and (axis, index) != ("rows", next_column):
                break
            if is_sum and not is_zero:
                margins[axis] = label
            del labels[index]
    matrix.row_indices = list(body.index.get_indexer(pd.Index(row_labels)))
    return margins


def _infer_orientation(grid: np.ndarray, corner: Corner, margins: dict[str, object]) -> str:
    """Infer ``matrix_rows`` from the labels of the axes and ``margins``; default to "origins"."""
    _, row, column = corner
    left_cells = list(grid[row::-1, column][:4])
    if not any(map(normalize_cell, grid[row + 1, column + 1 :])):
        left_cells.insert(0, grid[row + 1, column])
    row_title = next(filter(_is_axis_title, left_cells), "")
    column_title = next(filter(_is_axis_title, grid[max(row - 2, 0) : row, column + 1 :].flat), "")
    labels = [("rows", row_title) if row_title else ("columns", column_title), *margins.items()]
    orientations = {
        "origins" if (axis == "rows") == (trip_end == "origins") else "destinations"
        for axis, label in labels
        if (
            trip_end := keywords.parse_trip_end(label)
            or _TRIP_ENDS.get(keywords.parse_count_type(label))
        )
    }
    # Margins with two different names are boardings and alightings in an unknown language
    margin_names = filter(normalize_cell, margins.values())
    word_sets = [
        set(fold_name(name).split()) for name in margin_names if not keywords.has_total(name)
    ]
    if len(orientations) > 1 or (
        not orientations and len(word_sets) == 2 and word_sets[0].isdisjoint(word_sets[1])
    ):
        labels_text = format_names(label for _, label in labels if normalize_cell(label))
        raise InputError(
            f"the labels {labels_text} do not determine the matrix's orientation. "
            "If trips start at "
            'the row\'s station, set matrix_rows = "origins" in [demand]; if they end there, set '
            'matrix_rows = "destinations"'
        )
    return orientations.pop() if orientations else "origins"


def _is_axis_title(cell: object) -> bool:
    words = fold_name(cell).replace("\\", " ").split()
    has_digits = any(map(str.isdigit, normalize_cell(cell)))
    return bool(words and keywords.parse_trip_end(words[0])) and not has_digits


def _read_row_labels(
    rows: pd.DataFrame, left_headers: list[str], matrix: _Matrix, sheet_name: str, keys: DemandKeys
) -> pd.DataFrame:
    """Return the columns left of the corner, with the period, sheet name and title of each row."""
    labels = pd.DataFrame(index=rows.index)
    for column in np.flatnonzero(rows.iloc[:, : len(left_headers)].notna().any()):
        name, values = left_headers[column] or f"column {column + 1}", rows[column].ffill()
        may_be_interval = "interval" not in labels and name not in TIME_COLUMNS
        is_interval = may_be_interval and wide.parse_time_header(values.iloc[-1], keys)
        labels["interval" if is_interval else name] = values
    if not set(START_COLUMNS) & set(labels):
        period = matrix.period or _find_period([sheet_name, "all"], keys)
        labels["start" if period and " - " not in period else "interval"] = period
    return labels.assign(sheet=sheet_name, title=matrix.title)


def _require_times(table: pd.DataFrame, sheet_count: int, context: ParseContext) -> pd.DataFrame:
    """Drop a matrix without times if it is labelled as a total, and otherwise reject it."""
    time_columns = [column for column in START_COLUMNS if column in table]
    is_untimed = table[time_columns].isna().all(axis=1).to_numpy()
    total_caption_masks = [
        cells.convert_cells(table, column, context.is_total) for column in _CAPTION_COLUMNS
    ]
    is_total = is_untimed & np.array(total_caption_masks, bool).any(axis=0) & (not is_untimed.all())
    for sheet_name in table["sheet"][is_untimed & ~is_total][:1]:
        sheet_advice = "select a sheet with `sheet`, and " if sheet_count > 1 else ""
        periods_toml = context.format_toml("periods", {sheet_name or "all": "07:00 - 09:00"})
        raise InputError(
            f"is an origin-destination matrix without times; {sheet_advice}set its period in "
            f"[demand], as {periods_toml}"
        )
    table = context.drop_rows(table, is_total, ["passengers"], "in matrices marked as totals")
    return table.drop(columns=[column for column in time_columns if table[column].isna().all()])


def _assign_days(table: pd.DataFrame) -> pd.DataFrame:
    """Use sheet names and titles as ``date`` if several matrices have the same period."""
    time_columns = [column for column in (*START_COLUMNS, "date") if column in table]
    captions = table[[*time_columns, *_CAPTION_COLUMNS]].astype(object).drop_duplicates()
    table = table.drop(columns=[name for name in _CAPTION_COLUMNS if not captions[name].any()])
    if "date" not in table and captions.duplicated(time_columns).any():
        value_counts = captions.groupby(time_columns).nunique().max()
        first_column, *other_columns = (name for name in _CAPTION_COLUMNS if value_counts[name] > 1)
        table["date"] = (
            table[first_column].str.cat(table[other_columns], sep=" ")
            if other_columns
            else table[first_column]
        )
    return table
