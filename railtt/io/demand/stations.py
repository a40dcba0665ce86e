"""Map each row's stations to indices on the line, and account for rows that are off it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import cells
from railtt.io.cells import Mask
from railtt.io.demand import duplicates
from railtt.io.demand.columns import compute_group_ids, get_location_columns
from railtt.io.demand.context import WILDCARD, ParseContext, format_faulty_rows_advice
from railtt.io.names import NameIndex, format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys

_OFF_LINE, _MISSING, _TOTAL = -1, -2, -3  # sentinel station indices


class StationMapping:
    """The stations in a table's location columns.

    Attributes
    ----------
    indices
        Shape ``(columns, rows)``: the station index at which the trip joins or leaves the line,
        or a negative sentinel.
    codes
        Shape ``(columns, rows)``: an id of the named station, whether on the line or off it.
    is_on_line, is_total, is_missing
        Shape ``(rows,)``: the row uses the line, is a total, or has an empty station.
    """

    def __init__(self, table: pd.DataFrame, context: ParseContext) -> None:
        keys, names = context.keys, context.names
        self._table, self._context = table, context
        self._stations = pd.Index(context.route.full_line.stations)
        self.columns = get_location_columns(keys.form)
        index_by_name = {name: index for index, name in enumerate(self._stations)}
        interchanges = _parse_interchanges(keys, names)
        external_names = NameIndex(interchanges)

        def find_station(cell: object) -> int:
            if cells.ERROR_VALUE.fullmatch(str(cell)):
                return _MISSING
            default = _TOTAL if context.is_total(cell) else _OFF_LINE
            return index_by_name.get(names.find_name(cell) or "", default)

        def find_interchange(cell: object) -> int:
            name = interchanges.get(external_names.find_name(cell) or WILDCARD, "")
            return index_by_name.get(name, _OFF_LINE)

        def map_cells(find_index: Callable[[object], int]) -> np.ndarray:
            indices = [cells.convert_cells(table, column, find_index) for column in self.columns]
            return np.nan_to_num(np.array(indices, dtype=float), nan=_MISSING).astype(np.int16)

        self.indices = self._direct_indices = direct_indices = map_cells(find_station)
        self._is_external: Mask = direct_indices == _OFF_LINE
        if interchanges:
            self.indices = np.where(self._is_external, map_cells(find_interchange), direct_indices)
        label_codes = np.array([pd.factorize(table[column])[0] for column in self.columns])
        self.codes = np.where(
            direct_indices >= 0, direct_indices, len(self._stations) + 1 + label_codes
        )
        self._is_transfer = (self.indices != direct_indices).any(axis=0)
        # A trip that joins and leaves at the same interchange does not use the line
        is_bypass = self._is_transfer & (self.indices[0] == self.indices[-1])
        self.is_on_line: Mask = (self.indices >= 0).all(axis=0) & ~is_bypass
        self.is_total: Mask = (direct_indices == _TOTAL).any(axis=0)
        self.is_missing: Mask = (direct_indices == _MISSING).any(axis=0) & ~self.is_total
        if keys.other_stations == "ignore":
            self.is_missing &= ~(self.indices == _OFF_LINE).any(axis=0)
        if not self.is_on_line.any():
            self.validate_rows(True)
            station_names_text = self._format_external_names(True, 8)
            raise InputError(f"has no rows on the line; its stations are {station_names_text}")

    def _find_invalid_cells(self) -> Mask:
        """Mark the unknown or missing stations that the keys reject; shape ``(columns, rows)``."""
        keys = self._context.keys
        is_unknown = (self.indices == _OFF_LINE) & ~self.is_total
        is_missing = (self.indices == _MISSING) & self.is_missing
        return (is_unknown & (keys.other_stations == "refuse")) | (
            is_missing & (keys.faulty_rows == "refuse")
        )

    def find_partly_invalid_rows(self) -> Mask:
        """Mark the trips with one station on the line and one invalid station."""
        return np.asarray(self._find_invalid_cells().any(axis=0) & (self.indices >= 0).any(axis=0))

    def validate_rows(self, mask: Mask | bool) -> None:
        """Raise for the first invalid station among the rows in ``mask``."""
        interchange_hint = "" if self._context.keys.form == "counts" else ", interchange"
        advice = f'; see [line.names]{interchange_hint}, or other_stations = "ignore" in [demand]'
        for column, is_invalid in zip(self.columns, self._find_invalid_cells(), strict=True):
            first_invalid_row = self._table.iloc[np.flatnonzero(is_invalid & mask)[:1]]
            if first_invalid_row[column].isna().any():
                advice = format_faulty_rows_advice(self.is_missing & mask)
                raise InputError(f"row {first_invalid_row.index[0]}: {column} is empty{advice}")
            cells.reject_error_values(column, first_invalid_row[column])
            cells.parse_stations(first_invalid_row, column, self._context.names, advice=advice)

    def mark_totals(self, rows: pd.DataFrame, is_selected: Mask) -> None:
        """Add to ``is_total`` each external station whose counts sum other stations'."""
        keys = self._context.keys
        ignores_external = keys.other_stations == "ignore" and not keys.interchange
        if keys.form == "records" or ignores_external or not is_selected.any():
            return
        peak_day_index = np.bincount(
            rows["day"][is_selected], rows["passengers"][is_selected]
        ).argmax()
        for index, is_external in enumerate(self._is_external):
            mask = (rows["day"].to_numpy() == peak_day_index) & ~self.is_total
            if (mask & is_external).any():
                other_codes = np.delete(self.codes, index, axis=0)[:, mask]
                is_total = duplicates.find_total_labels(
                    self._table[self.columns[index]][mask],
                    compute_group_ids(rows["start"][mask], *other_codes),
                    rows["passengers"][mask],
                    self._context,
                    is_known_part=~is_external[mask],
                )
                self.is_total |= np.isin(self.codes[index], self.codes[index, mask][is_total])

    def get_names(self, mask: Mask) -> pd.DataFrame:
        """Return the stations at which the rows in ``mask`` join and leave the line."""
        categories = self._stations.sort_values()
        names = {
            column: pd.Categorical.from_codes(indices, self._stations).set_categories(categories)
            for column, indices in zip(self.columns, self.indices[:, mask], strict=True)
        }
        return pd.DataFrame(names, self._table.index[mask])

    def _format_external_names(self, mask: Mask | bool, max_name_count: int = 3) -> str:
        names = (
            normalize_cell(name)
            for column, is_external in zip(self.columns, self._is_external, strict=True)
            for name in self._table[column][mask & is_external].unique()
        )
        return format_names(dict.fromkeys(names), max_name_count)

    def record_exclusions(self, mask: Mask, passengers: Floats) -> None:
        """Record the ``passengers`` in ``mask`` who do not use the line, and those who transfer."""
        account = self._context.account
        account.record_exclusion("in rows of totals", passengers[mask & self.is_total].sum())
        account.record_exclusion("without a station", passengers[mask & self.is_missing].sum())
        mask = mask & ~self.is_total & ~self.is_missing
        has_one_end = mask & ~self.is_on_line & (self.indices >= 0).any(axis=0) & ~self._is_transfer
        account.record_exclusion(
            f"with one end on the line and one off it ({self._format_external_names(has_one_end)})",
            passengers[has_one_end].sum(),
            "If they transfer to or from the line, set interchange in [demand].",
        )
        is_off_line = mask & ~self.is_on_line & ~has_one_end
        account.record_exclusion(
            f"who travel off the line ({self._format_external_names(is_off_line)})",
            passengers[is_off_line].sum(),
        )
        is_transfer = mask & self.is_on_line & self._is_transfer
        account.record_subtotal(
            passengers[is_transfer].sum(),
            f"from or to other stations ({self._format_external_names(is_transfer)}) join or "
            "leave at an interchange, at the time of their row. Both directions are counted here.",
        )
        if self._is_external.any():
            is_named = np.isin(range(len(self._stations)), self._direct_indices)
            if missing_names_text := format_names(self._stations[~is_named]):
                account.add_note(
                    f"No row names {missing_names_text}; if misspelt, see [line.names]."
                )


def _parse_interchanges(keys: DemandKeys, names: NameIndex) -> dict[str, str]:
    """Map each station off the line to the station at which its passengers transfer."""
    setting = keys.interchange or {}
    interchanges: dict[str, str] = {}
    for key, external_names in (
        {setting: (WILDCARD,)} if isinstance(setting, str) else setting
    ).items():
        if (
            names.find_name(key) is None
            and len(external_names) == 1
            and names.find_name(external_names[0])
        ):
            key, external_names = external_names[0], (key,)  # written as external = interchange
        station = names.require_name(key, "interchange")
        for external_name in external_names:
            if names.find_name(external_name):
                raise InputError(f"interchange: {external_name!r} must be a station off the line")
            if (previous_station := interchanges.setdefault(external_name, station)) != station:
                raise InputError(
                    f"interchange: {external_name!r} must have one interchange; "
                    f"got {previous_station!r} and {station!r}"
                )
    return interchanges
