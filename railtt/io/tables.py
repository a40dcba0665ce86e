"""Read a table by locating its header row, and write a table as CSV."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from railtt import limits
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.names import NameIndex, fold_name, format_names, normalize_cell
from railtt.io.sheets import FORMULA_PREFIX, Rows, Sheet, format_extra_cells_error, open_sheets


def read_table(
    path: files.PathLike,
    columns: Sequence[str] = (),
    *,
    headers: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the non-empty rows of a file as unconverted cells, indexed by row number.

    The header is the row that best matches ``columns``, ignoring case and accents. ``headers``
    maps a column name to the file's header for it. Empty cells are ``None``.
    """
    with files.prefix_errors(path):
        schema = ColumnSchema(columns, headers or {})
        sheets = open_sheets(Path(path), schema.count_matches, sheet, encoding)
        return cells.convert_to_objects(schema.read_table(sheets))


def normalize_header(header: object) -> str:
    """Return a comparison key that ignores case, accents, spaces and punctuation."""
    return fold_name(header).replace(" ", "").strip('"#*:')


class ColumnSchema:
    """The expected ``columns``, and the ``headers`` that the file uses for some of them."""

    def __init__(self, columns: Sequence[str], headers: Mapping[str, str]) -> None:
        self.headers = dict(headers)
        self.names = {normalize_header(name): name for name in columns if name not in headers}
        header_keys = list(map(normalize_header, headers.values()))
        for (name, header), key in zip(headers.items(), header_keys, strict=True):
            if header_keys.count(key) > 1:
                raise InputError(f"the header {header!r} is mapped to two columns")
            self.names[key] = name

    def match_headers(self, row: Sequence[object]) -> set[str]:
        """Return the expected columns whose headers occur in ``row``."""
        keys = map(normalize_header, row[: limits.MAX_COLUMNS])
        return {self.names[key] for key in keys if key in self.names}

    def count_matches(self, rows: Rows) -> int:
        """Return the maximum number of expected headers in any of ``rows``."""
        return max((len(self.match_headers(row)) for row in rows), default=0)

    def select_sheet(self, sheets: Sequence[Sheet]) -> tuple[Sheet, int]:
        """Return the best-matching sheet, and the index of its header row."""
        match_counts = [self.count_matches(sheet.top_rows) for sheet in sheets]
        best_sheets = [
            sheet
            for sheet, match_count in zip(sheets, match_counts, strict=True)
            if match_count == max(match_counts)
        ]
        if len(best_sheets) > 1:
            sheet_names_text = format_names(sheet.name for sheet in best_sheets)
            raise InputError(
                f"the sheets {sheet_names_text} match the expected columns equally; "
                "choose one with `sheet`"
            )
        row_scores = [len(self.match_headers(row)) for row in best_sheets[0].top_rows]
        if not any(row_scores):
            row_scores = [
                sum(bool(normalize_cell(cell)) for cell in row) for row in best_sheets[0].top_rows
            ]
        return best_sheets[0], int(np.argmax(row_scores))

    def read_table(self, sheets: Sequence[Sheet]) -> pd.DataFrame:
        """Return the table below the header row of the best-matching sheet."""
        sheet, header_index = self.select_sheet(sheets)
        return self.extract_table(
            sheet.top_rows[header_index], sheet.get_rows_below(header_index + 1)
        )

    def extract_table(self, header: Sequence[object], body: pd.DataFrame) -> pd.DataFrame:
        """Label ``body``, and drop unnamed columns, empty rows and repeats of ``header``."""
        column_names = self._resolve_names(header)
        named_indices = [index for index, name in enumerate(column_names) if name]
        if delimiter := body.attrs.get("delimiter"):
            has_extra_cells = body.iloc[:, named_indices[-1] + 1 :].notna().any(axis=1)
            if has_extra_cells.any():
                raise InputError(format_extra_cells_error(has_extra_cells.idxmax(), delimiter))
        is_data = body.notna().any(axis=1).to_numpy()
        if len(named_indices) > 1:
            # Concatenated files repeat the header
            header_match_masks = [
                body[index].isin([normalize_cell(header[index])]) for index in named_indices[:3]
            ]
            is_data = is_data & ~np.all(header_match_masks, axis=0)
        # Unused columns may have duplicate headers
        column_labels = [
            f"{column_names[index]} ({index + 1})"
            if column_names[index] in column_names[:index]
            else column_names[index]
            for index in named_indices
        ]
        return (body if is_data.all() else body[is_data])[named_indices].set_axis(
            column_labels, axis=1
        )

    def _resolve_names(self, header: Sequence[object]) -> list[str]:
        """Return the column name for each cell of ``header``."""
        cells.reject_error_values("the header", header)
        header_keys = list(map(normalize_header, header))
        column_names = [
            self.names.get(normalize_header(cell), normalize_cell(cell)) for cell in header
        ]
        for name, mapped_header in self.headers.items():
            if normalize_header(mapped_header) not in header_keys:
                hint = NameIndex(filter(None, column_names)).format_hint(mapped_header)
                raise InputError(f"no column {mapped_header!r}{hint}")
            # A mapped column takes precedence over an unmapped column with the same name
            for index, key in enumerate(header_keys):
                if column_names[index] == name and key != normalize_header(mapped_header):
                    column_names[index] = f"{name} (not used)"
        for name in self.names.values():
            if column_names.count(name) > 1:
                raise InputError(f"column {name!r} must be unique; it is duplicated")
        return column_names


def serialize_table(frame: pd.DataFrame, *, index: bool = False) -> bytes:
    """Return UTF-8 CSV. Formula-like text gets a leading apostrophe, which reading removes."""

    def escape_formula(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA_PREFIX.match(cell) else cell

    frame = (frame.reset_index() if index else frame).astype(object).rename(columns=escape_formula)
    frame = frame.apply(lambda column: pd.Series(map(escape_formula, column), column.index, object))
    # A spreadsheet that splits on semicolons or tabs would start a cell inside unquoted text
    values = [*frame.columns, *frame.to_numpy().flat]
    has_delimiter = any(re.search("[;\t]", str(value)) for value in values)
    quoting: Any = csv.QUOTE_ALL if has_delimiter else csv.QUOTE_MINIMAL
    return frame.to_csv(index=False, lineterminator="\n", quoting=quoting).encode()
