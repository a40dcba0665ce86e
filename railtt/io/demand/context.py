"""State that the pipeline's stages share, and the ``where`` filter."""

import json
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from railtt.demand.account import PassengerAccount
from railtt.errors import InputError
from railtt.io import cells
from railtt.io.cells import Mask
from railtt.io.demand import keywords
from railtt.io.names import NameIndex, fold_name, format_names, normalize_cell
from railtt.io.route_file import RouteData
from railtt.io.scenario_keys import DemandKeys
from railtt.io.sheets import Sheet
from railtt.io.tables import normalize_header
from railtt.service import Service

WILDCARD = "*"
FAULTY_ROWS_ADVICE = '; correct it, or drop such rows with faulty_rows = "ignore" in [demand]'


def format_faulty_rows_advice(is_faulty: Mask) -> str:
    """Suggest ``faulty_rows = "ignore"``, unless it would drop most rows."""
    row_count_text = f" ({is_faulty.sum():,} of {len(is_faulty):,} rows)"
    return (
        f"{row_count_text}; correct the file"
        if is_faulty.mean() > 0.5
        else FAULTY_ROWS_ADVICE + row_count_text
    )


@dataclass(frozen=True)
class ParseContext:
    """The settings with which a demand file is read, and the passenger account of that read."""

    keys: DemandKeys
    route: RouteData
    service: Service
    account: PassengerAccount = field(default_factory=PassengerAccount)
    titles: list[str] = field(default_factory=list)  # cells above the header rows

    @property
    def names(self) -> NameIndex:
        return self.route.names

    def get_total_override(self, label: object) -> bool | None:
        """Return the value of ``label`` in the key ``totals``, or None."""
        overrides = {fold_name(name): value for name, value in self.keys.totals.items()}
        return overrides.get(fold_name(label))

    def is_total(self, label: object) -> bool:
        override = self.get_total_override(label)
        return keywords.is_total(label) if override is None else override

    def format_toml(self, key: str, new_entries: Mapping[str, object]) -> str:
        """Format ``key`` as an inline table of its current entries and ``new_entries``."""
        formatted_entries = (
            " = ".join(json.dumps(item, ensure_ascii=False) for item in entry)
            for entry in (getattr(self.keys, key) | new_entries).items()
        )
        return f"{key} = {{ {', '.join(formatted_entries)} }}"

    def find_column(self, header: str, table: pd.DataFrame) -> str | None:
        """Find a column of ``table`` by its header in the file, or else by its standard name."""
        headers = [(name, name) for name in map(str, table)] + list(self.keys.columns.items())
        column_by_header = {normalize_header(text): name for name, text in headers if name in table}
        return column_by_header.get(normalize_header(header))

    def read_body(self, sheet: Sheet, header_row_count: int) -> pd.DataFrame:
        """Return the rows below the header, and append the cells above it to ``titles``."""
        for row in sheet.top_rows[: header_row_count - 1]:
            self.titles.extend(map(normalize_cell, row))
        return sheet.get_rows_below(header_row_count)

    def filter_rows(
        self, table: pd.DataFrame, count_columns: Sequence[str], skip: Container[str] = ()
    ) -> pd.DataFrame:
        """Apply the key ``where``, except for its headers in ``skip``."""
        for header, values in self.keys.where.items():
            if values == (WILDCARD,) or header in skip:
                continue
            if (column := self.find_column(header, table)) is None:
                hint = NameIndex(map(str, table)).format_hint(header)
                raise InputError(f"where: no column {header!r}{hint}")
            cells.reject_error_values(header, table[column].unique())
            actual_values = cells.convert_cells(table, column, _normalize_value)
            actual_values[table[column].isna().to_numpy()] = ""
            for value in values:
                if value != WILDCARD and _normalize_value(value) not in set(actual_values):
                    known_values_text = format_names(
                        map(normalize_cell, table[column].dropna().unique()), 20
                    )
                    raise InputError(
                        f"where: no row has {header} = {value!r}; "
                        f"the values are {known_values_text}"
                    )
            is_match = actual_values.isin(map(_normalize_value, values)).to_numpy() | (
                WILDCARD in values
            )
            reason = f"in rows of another {header!r}"
            table = self.drop_rows(table, ~is_match, count_columns, reason)
        return table

    def drop_rows(
        self, table: pd.DataFrame, mask: Mask, count_columns: Sequence[str], reason: str
    ) -> pd.DataFrame:
        """Drop the rows in ``mask`` before parsing, and record their passengers in the account."""
        columns = [column for column in count_columns if column in table]
        counts = cells.parse_counts(
            table.loc[mask, columns], self.keys.decimal, required_rows=False
        )
        passengers = float(counts.sum().sum() if columns else mask.sum())
        self.account.record_total(passengers)
        self.account.record_exclusion(reason, passengers, step="filtered")
        return table[~mask]


def _normalize_value(cell: object) -> float | str:
    try:
        return float(normalize_cell(cell))
    except ValueError:
        return fold_name(normalize_cell(cell).removesuffix(" 00:00:00"))
