"""Worksheet cells, read with python-calamine.

An error value or an uncalculated formula becomes text such as ``#REF! (cell D2)``, which is
rejected wherever a number, time or station is required.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from string import ascii_uppercase
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError

from railtt.errors import InputError
from railtt.frames import validate_shape
from railtt.io import files
from railtt.io.cells import UNCALCULATED
from railtt.io.names import NameIndex, format_names

_FORMULA_CELL = re.compile(
    rb'<c (?P<attributes>[^>]*?r="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*)>\s*'
    rb"<f(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v>(?P<value>[^<]*)</v>|(?P<text><is>))?"
)


@dataclass(frozen=True)
class Worksheet:
    """A sheet, with its merged ranges and uncalculated formulas by zero-based row and column."""

    cells: CalamineSheet
    merged_ranges: list[tuple[tuple[int, int], tuple[int, int]]]
    uncalculated: list[tuple[int, int]]

    def read_rows(self, row_count: int | None = None) -> list[list[Any]]:
        """Return the first ``row_count`` rows. Merged labels are repeated in every row."""
        validate_shape(self.cells.height - 1, self.cells.width)
        with _translate_errors(f"the sheet {self.cells.name!r} has a date or a value out of range"):
            rows: list[list[Any]] = self.cells.to_python(False, row_count, preserve_errors=True)
        for row_index, row in enumerate(rows):
            if CellError in map(type, row):
                row[:] = [
                    _format_error_cell(cell.value, row_index, column)
                    if type(cell) is CellError
                    else cell
                    for column, cell in enumerate(row)
                ]
        for row_index, column in self.uncalculated:
            # Calamine's range omits trailing rows and columns, which then have no label or header
            if row_index < len(rows) and column < len(rows[row_index]):
                rows[row_index][column] = _format_error_cell(UNCALCULATED, row_index, column)
        for (first_row, first_column), (last_row, _) in sorted(
            self.merged_ranges, key=lambda merged_range: merged_range[0][1]
        ):
            for row in rows[first_row + 1 : last_row + 1]:
                # Repeat a number only if the cells to its left match: a count must not be doubled
                if any(cell != "" for cell in row[first_column + 1 :]) and (
                    not isinstance(rows[first_row][first_column], float | int)
                    or row[:first_column] == rows[first_row][:first_column]
                ):
                    row[first_column] = rows[first_row][first_column]
        return rows


def open_worksheets(content: bytes, suffix: str, sheet_name: str | None) -> list[Worksheet]:
    """Return the non-empty worksheets, or only the one named ``sheet_name``."""
    supports_merging = suffix != ".ods"
    worksheets = []
    with _translate_errors("cannot be read as a workbook"):
        uncalculated_by_sheet = (
            _scan_archive(content) if zipfile.is_zipfile(io.BytesIO(content)) else {}
        )
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet_names = workbook.sheet_names
        if sheet_name is not None:
            if (sheet_title := NameIndex(sheet_names).find_name(sheet_name)) is None:
                raise InputError(
                    f"no sheet {sheet_name!r}; the sheets are {format_names(sheet_names)}"
                )
            sheet_names = [sheet_title]
        for sheet_title in sheet_names:
            cells = workbook.get_sheet_by_name(sheet_title, load_merged_cells=supports_merging)
            if cells.height:
                merged_ranges = cells.merged_cell_ranges if supports_merging else []
                worksheets.append(
                    Worksheet(cells, merged_ranges, uncalculated_by_sheet.get(sheet_title, []))
                )
    return worksheets


@contextmanager
def _translate_errors(message: str) -> Iterator[None]:
    """Re-raise Calamine's errors as ``InputError``, prefixed with ``message``."""
    try:
        yield
    except BaseException as error:
        # A Rust panic raises a BaseException whose class cannot be imported
        error_types = CalamineError | OverflowError | ElementTree.ParseError
        if isinstance(error, error_types) or type(error).__name__ == "PanicException":
            raise InputError(f"{message} ({error})") from None
        raise


def _format_error_cell(error_value: str, row: int, column: int) -> str:
    column_letters = ""
    while column >= 0:
        column_letters, column = ascii_uppercase[column % 26] + column_letters, column // 26 - 1
    return f"{error_value} (cell {column_letters}{row + 1})"


def _parse_column(column_letters: bytes) -> int:
    """Return the zero-based index of a column such as ``AB``."""
    return (
        sum(
            (character_code - 64) * 26**power
            for power, character_code in enumerate(column_letters[::-1])
        )
        - 1
    )


def _scan_archive(content: bytes) -> dict[str, list[tuple[int, int]]]:
    """Validate the size of an XLSX file's sheets, and return their uncalculated cells by title."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files.validate_size(sum(member.file_size for member in archive.infolist()))
        title_by_file_name, is_stale = _read_manifest(archive)
        uncalculated_by_sheet = {}
        for member in archive.infolist():
            if member.filename.startswith("xl/worksheets/"):
                xml = files.read_member(archive, member)
                _validate_dimensions(xml)
                sheet_title = title_by_file_name.get(PurePosixPath(member.filename).name, "")
                uncalculated_by_sheet[sheet_title] = (
                    _find_uncalculated_cells(xml, is_stale) if b"</f>" in xml else []
                )
    return uncalculated_by_sheet


def _read_manifest(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Return the sheet titles by file name, and the workbook's ``fullCalcOnLoad`` flag."""
    paths = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not set(paths) <= set(archive.namelist()):
        return {}, False
    workbook, relationships = (
        ElementTree.fromstring(files.read_member(archive, archive.getinfo(path))) for path in paths
    )
    file_name_by_id = {
        node.get("Id"): PurePosixPath(node.get("Target", "")).name for node in relationships
    }
    title_by_file_name = {
        file_name_by_id.get(value, ""): sheet.get("name", "")
        for sheet in workbook.iterfind(".//{*}sheet")
        for attribute, value in sheet.items()
        if attribute.endswith("}id")
    }
    return title_by_file_name, workbook.find("{*}calcPr[@fullCalcOnLoad='1']") is not None


def _find_uncalculated_cells(xml: bytes, is_stale: bool) -> list[tuple[int, int]]:
    """List the formulas without a result. If ``is_stale``, a 0 is the writer's placeholder."""
    return [
        (int(match["row"]) - 1, _parse_column(match["column"]))
        for match in _FORMULA_CELL.finditer(xml)
        if (is_stale and match["value"] == b"0")
        or not (match["value"] or match["text"] or b't="str"' in match["attributes"])
    ]


def _validate_dimensions(xml: bytes) -> None:
    """Limit the cell range, which Calamine allocates densely even if the sheet is sparse."""
    cell_matches = re.finditer(rb'<c [^>]*?r="([A-Z]{2,3})\d+"[^>/]*>', xml)
    last_column_letters = max((match[1].rjust(3, b"@") for match in cell_matches), default=b"@@Z")
    last_row_match = re.search(rb' r="(\d+)"', xml[max(xml.rfind(b"<row "), 0) :])
    validate_shape(
        int(last_row_match[1]) if last_row_match else 0, _parse_column(last_column_letters) + 1
    )
