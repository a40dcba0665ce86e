"""Raw cells of a CSV, workbook or Parquet file, before the header row is located."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
lazy import pyarrow.parquet

from railtt.errors import InputError
from railtt.frames import validate_shape
from railtt.io import files
from railtt.io.names import normalize_cell
lazy from railtt.io import workbook

Rows = Sequence[Sequence[object]]

UNSUPPORTED_LAYOUT_HINT = (
    ". For a layout that railtt does not read, pass a DataFrame to railtt.create_scenario, "
    'as "Your own line" in the manual shows'
)
FORMULA_PREFIX = re.compile(r"'*\s*[=+\-@]")  # text that a spreadsheet evaluates
TEXT_DTYPE = pd.StringDtype("pyarrow")  # a tenth of the memory of Python strings
_HEADER_SEARCH_ROWS = 100
_NORMALIZED_ASCII = r"[!-&(-~]([!-~]| [!-~])*"


@dataclass(frozen=True)
class Sheet:
    """A grid of cells. Text is normalised but not converted, and empty cells are missing."""

    name: str  # empty unless the file is a workbook
    top_rows: Rows  # candidates for the header row
    get_rows_below: Callable[[int], pd.DataFrame]  # skips n rows; indexed by row number from 1

    def reverse_columns(self) -> Sheet:
        """Return the sheet with its columns in reverse order."""
        column_count = 1 + max(
            index for row in self.top_rows for index, cell in enumerate(row) if normalize_cell(cell)
        )
        top_rows = [[*row, *[""] * column_count][column_count - 1 :: -1] for row in self.top_rows]

        def get_rows_below(skip_count: int) -> pd.DataFrame:
            rows = self.get_rows_below(skip_count)
            return rows.iloc[:, column_count - 1 :: -1].set_axis(range(column_count), axis=1)

        return Sheet(self.name, top_rows, get_rows_below)


def open_sheets(
    path: Path, count_matches: Callable[[Rows], int], sheet_name: str | None, encoding: str | None
) -> list[Sheet]:
    """Return the non-empty sheets of a file, whose suffix determines the format.

    ``count_matches`` counts the expected headers in a list of rows, and selects the CSV delimiter.
    """
    suffix, content = files.read_file(path)
    match suffix:
        case ".parquet" | ".parq" | ".pq":
            sheets = [_open_parquet(content)]
        case ".xlsx" | ".xlsm" | ".xlsb" | ".xls" | ".ods":
            sheets = _open_workbook(content, suffix, sheet_name)
        case ".json" | ".html" | ".xml" | ".pdf" | ".7z" | ".rar":
            raise InputError(
                f"{suffix} is not a supported format; save it as CSV{UNSUPPORTED_LAYOUT_HINT}"
            )
        case _:
            sheets = [open_csv(content, count_matches, encoding)]
    return drop_empty_sheets(sheets)


def drop_empty_sheets(sheets: list[Sheet]) -> list[Sheet]:
    sheets = [
        sheet for sheet in sheets if any(any(map(normalize_cell, row)) for row in sheet.top_rows)
    ]
    if not sheets:
        raise InputError("is empty")
    return sheets


def _normalize_value(cell: object) -> object:
    """Normalise text, and remove the apostrophe that escapes a formula."""
    if not isinstance(cell, str):
        return cell
    text = normalize_cell(cell)
    return text[1:] if text.startswith("'") and FORMULA_PREFIX.match(text) else text or None


def _normalize_column(column: pd.Series) -> pd.Series:
    """Apply ``_normalize_value`` once per distinct value."""
    if column.dtype == TEXT_DTYPE:
        needs_normalization = ~column.str.fullmatch(_NORMALIZED_ASCII).to_numpy(bool, na_value=True)
        if needs_normalization.any():
            codes, unique_values = pd.factorize(column[needs_normalization])
            column = column.copy()
            column[needs_normalization] = pd.array(
                list(map(_normalize_value, unique_values)), TEXT_DTYPE
            ).take(codes)
        return column
    try:
        codes, unique_values = pd.factorize(column)
    except TypeError, NotImplementedError:  # lists or structs in a Parquet column
        codes, unique_values = pd.factorize(column.astype(str))
    values = np.array([*map(_normalize_value, unique_values), None], dtype=object)
    return pd.Series(values[codes], index=column.index, dtype=object)


def _normalize_frame(frame: pd.DataFrame, first_row_number: int, **attrs: str) -> pd.DataFrame:
    columns = {index: _normalize_column(frame.iloc[:, index]) for index in range(frame.shape[1])}
    normalized_frame = pd.DataFrame(columns, copy=False)
    normalized_frame.index = pd.RangeIndex(
        first_row_number, first_row_number + len(normalized_frame)
    )
    normalized_frame.attrs.update(attrs)
    return normalized_frame


def open_csv(content: bytes, count_matches: Callable[[Rows], int], encoding: str | None) -> Sheet:
    """Open delimited text with the delimiter that maximises ``count_matches``."""
    encoding = encoding or files.detect_encoding(content)
    content = files.decode_text(content, encoding).encode()
    text_prefix = content[: csv.field_size_limit()].decode(errors="ignore")
    rows_by_delimiter = {}
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text_prefix), delimiter=delimiter, skipinitialspace=True)
        rows_by_delimiter[delimiter] = list(islice(reader, _HEADER_SEARCH_ROWS))

    def score_delimiter(delimiter: str) -> tuple[int, int, bool]:
        split_row_count = sum(len(row) > 1 for row in rows_by_delimiter[delimiter])
        # Decimal commas split as many rows as the delimiter does, so the comma ranks last in a tie
        tie_breaker = (delimiter == ",") == (split_row_count == 0)
        return count_matches(rows_by_delimiter[delimiter]), split_row_count, tie_breaker

    delimiter = max(rows_by_delimiter, key=score_delimiter)
    top_rows = rows_by_delimiter[delimiter]
    column_count = max(map(len, top_rows), default=0)
    return Sheet("", top_rows, partial(_read_csv_rows, content, delimiter, encoding, column_count))


def _read_csv_rows(
    content: bytes, delimiter: str, encoding: str, column_count: int, skip_count: int
) -> pd.DataFrame:
    line_count = content.count(b"\n") + (not content.endswith(b"\n"))
    validate_shape(line_count - skip_count, column_count)
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=delimiter,
                header=None,
                names=range(column_count + 2),  # tolerates trailing delimiters in later rows
                dtype=TEXT_DTYPE,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
    except pd.errors.ParserError as error:
        if match := re.search(r"string starting at row (\d+)", str(error)):
            raise InputError(f"row {int(match[1]) + 1}: a quotation mark is not closed") from None
        if match := re.search(r"in line (\d+)", str(error)):
            raise InputError(format_extra_cells_error(match[1], delimiter)) from None
        raise InputError(str(error)) from None
    rows = frame.iloc[skip_count:]
    return _normalize_frame(rows, skip_count + 1, delimiter=delimiter, encoding=encoding)


def format_extra_cells_error(row_number: object, delimiter: str) -> str:
    return f"row {row_number}: more cells than the header; quote cells that contain {delimiter!r}"


def _open_workbook(content: bytes, suffix: str, sheet_name: str | None) -> list[Sheet]:
    def read_rows(worksheet: workbook.Worksheet, skip_count: int) -> pd.DataFrame:
        frame = pd.DataFrame(worksheet.read_rows(), dtype=object)
        return _normalize_frame(frame.iloc[skip_count:], skip_count + 1)

    return [
        Sheet(sheet.cells.name, sheet.read_rows(_HEADER_SEARCH_ROWS), partial(read_rows, sheet))
        for sheet in workbook.open_worksheets(content, suffix, sheet_name)
    ]


def _open_parquet(content: bytes) -> Sheet:
    text_type = pyarrow.large_string()
    try:
        parquet_file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        metadata = parquet_file.metadata
        validate_shape(metadata.num_rows, metadata.num_columns)
        row_groups = map(metadata.row_group, range(metadata.num_row_groups))
        files.validate_size(sum(row_group.total_byte_size for row_group in row_groups))
        table = parquet_file.read()
        for index, field in enumerate(table.schema):
            is_naive_timestamp = pyarrow.types.is_timestamp(field.type) and not field.type.tz
            if is_naive_timestamp or pyarrow.types.is_string(field.type):
                table = table.set_column(index, field.name, table.column(index).cast(text_type))
        frame = table.to_pandas(ignore_metadata=True, types_mapper={text_type: TEXT_DTYPE}.get)
    except pyarrow.ArrowException as error:
        raise InputError(f"cannot be read as Parquet ({error})") from None
    header, body = list(frame.columns), _normalize_frame(frame, 1)

    def get_rows_below(skip_count: int) -> pd.DataFrame:
        if skip_count:
            return body.iloc[skip_count - 1 :]
        return pd.concat([pd.DataFrame([header], dtype=object), body])

    first_rows = body.head(_HEADER_SEARCH_ROWS).to_numpy(object, na_value="").tolist()
    return Sheet("", [header, *first_rows], get_rows_below)
