"""Read the tables of a GTFS feed, and select trips by route and direction."""

import codecs
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from railtt import frames
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.names import NameIndex, fold_name, format_names
from railtt.io.sheets import drop_empty_sheets, open_csv
from railtt.io.tables import ColumnSchema

ID_PREFIX = "id:"  # marks a route or service id that could be mistaken for a name
_ROUTE_NAME_COLUMNS = ("route_short_name", "route_long_name")
# A spreadsheet or pandas may have saved these as floats, such as 1.0
_INTEGER_COLUMNS = {"direction_id", "pickup_type", "drop_off_type", "exception_type"}
_INTEGER_COLUMNS |= {"location_type", "date", "start_date", "end_date", *cells.WEEKDAYS}


@dataclass(frozen=True)
class Feed:
    """A zip or a directory of GTFS files."""

    path: Path

    def _read_file(self, file_name: str) -> bytes | None:
        if self.path.is_dir():
            return (
                files.read_bytes(self.path / file_name)
                if (self.path / file_name).exists()
                else None
            )
        with zipfile.ZipFile(self.path) as archive:
            members = files.list_members(archive)
            # Match base names, because the files may be in a subdirectory of the archive
            base_names = [Path(member.filename).name.lower() for member in members]
            if "trips.txt" not in base_names:
                files.reject_nested_archives(members)
            if base_names.count(file_name) > 1:
                raise InputError("is in the archive more than once")
            return (
                files.read_member(archive, members[base_names.index(file_name)])
                if file_name in base_names
                else None
            )

    def read_table(
        self,
        name: str,
        *required: str,
        optional: tuple[str, ...] = (),
        missing_ok: bool = False,
        trip_ids: pd.Series | None = None,
    ) -> pd.DataFrame:
        """Return the columns of the file ``name`` as text. Absent ``optional`` columns are empty.

        ``trip_ids`` filters the rows before conversion, which saves memory on large feeds.
        """
        self.path.stat()  # a missing feed is not an error of the file `name`
        columns = [*required, *optional]
        with files.prefix_errors(name):
            content = self._read_file(name)
            if missing_ok and not (content or b"").removeprefix(codecs.BOM_UTF8).strip():
                return pd.DataFrame(columns=columns, dtype=object)
            if content is None:
                raise InputError("is missing from the feed")
            schema = ColumnSchema(columns, {})
            sheet = open_csv(content, schema.count_matches, encoding=None)
            table = schema.read_table(drop_empty_sheets([sheet]))
            frames.require_columns(table, *required)
            if trip_ids is not None:
                table = table[table["trip_id"].isin(trip_ids.dropna())]
            table = cells.convert_to_objects(table.filter(columns))
            for column in _INTEGER_COLUMNS.intersection(table.columns):
                table[column] = cells.convert_cells(table, column, cells.normalize_code)
            return table.assign(**dict.fromkeys(set(optional) - set(table)))[columns]

    def read_routes(self) -> pd.DataFrame:
        """Return routes.txt, with a display ``name`` for each route."""
        optional_columns = (*_ROUTE_NAME_COLUMNS, "route_type")
        routes = self.read_table("routes.txt", "route_id", optional=optional_columns)
        routes = routes.dropna(subset="route_id")
        short_name, long_name = (routes[column] for column in _ROUTE_NAME_COLUMNS)
        return routes.assign(name=short_name.fillna(long_name).fillna(routes["route_id"]))

    def read_trips(self) -> pd.DataFrame:
        required_columns = ("route_id", "service_id", "trip_id")
        return self.read_table(
            "trips.txt", *required_columns, optional=("direction_id", "trip_headsign")
        )


def select_routes(feed: Feed, names: tuple[str, ...] | None, notes: list[str]) -> pd.DataFrame:
    """Return the trips of the routes ``names``, in that order."""
    routes, trips = feed.read_routes(), feed.read_trips()
    if routes.empty:
        raise InputError("routes.txt: has no rows")
    if names is None and len(routes) != 1:
        raise InputError(
            f"route is required: {format_names(routes['name'].unique(), 20)}; "
            "railtt check lists them with their end stations"
        )
    route_ids = list(routes["route_id"]) if names is None else []
    for name in names or ():
        route_ids.append(_find_route_id(routes, name, set(trips["route_id"])))
        if route_ids[-1] != name:
            notes.extend(
                f"{name!r} is read as a route's name. It is also the id of the route "
                f'{shadowed_name!r}: to select that route, write "{ID_PREFIX}{name}".'
                for shadowed_name in routes["name"][routes["route_id"] == name]
            )
    trips = pd.concat(trips[trips["route_id"] == route] for route in dict.fromkeys(route_ids))
    if trips.empty:
        raise InputError("the route has no trips")
    return trips


def _find_route_id(routes: pd.DataFrame, name: str, ids_with_trips: set[str]) -> str:
    """Look up ``name`` as a short name, a long name and an id, in that order."""
    route_ids = set(routes["route_id"])
    if name.startswith(ID_PREFIX) and name.removeprefix(ID_PREFIX) in route_ids:
        return name.removeprefix(ID_PREFIX)
    for column in (*_ROUTE_NAME_COLUMNS, "route_id"):
        if column == "route_id" and name in route_ids:
            return name
        matching_routes = routes[
            routes[column].map(fold_name, na_action="ignore") == fold_name(name)
        ]
        if (has_trips := matching_routes["route_id"].isin(ids_with_trips)).any():
            matching_routes = matching_routes[has_trips]
        if len(matching_routes) == 1:
            return str(matching_routes["route_id"].iloc[0])
        if len(matching_routes) > 1:
            rows = matching_routes[["route_id", "route_long_name", "route_type"]].to_numpy()
            choices_text = ", ".join(
                f'"{ID_PREFIX}{route_id}" '
                f"({long_name + ', ' if pd.notna(long_name) else ''}type {route_type})"
                for route_id, long_name, route_type in rows
            )
            raise InputError(
                f"several routes are named {name!r}; set route to one, or a list, of {choices_text}"
            )
    raise InputError(f"no route {name!r}{NameIndex(routes['name']).format_hint(name)}")


def select_direction(trips: pd.DataFrame, direction: int | None, has_order: bool) -> pd.DataFrame:
    """Drop the trips known to run opposite to ``direction``, and add two boolean columns.

    ``is_reference`` marks the trips known to run in ``direction``. Only the first route's
    ``direction_id`` is reliable, so the other trips are classified later: by their stop order, or
    else by ``matches_direction_id``. With ``has_order``, the station order can replace
    ``direction``, and then no trip is a reference.
    """
    direction_ids = trips["direction_id"]
    is_match = direction_ids == str(direction)
    trips = trips.assign(matches_direction_id=True if direction is None else is_match)
    labelled_trips = trips[is_match if is_match.any() else direction_ids.notna()]
    is_first_route = trips["route_id"].isin(labelled_trips["route_id"][:1])
    headsigns_by_direction = trips["trip_headsign"][is_first_route].groupby(direction_ids)
    headsigns = headsigns_by_direction.agg(lambda names: format_names(names.dropna().unique(), 2))
    choices_text = " or ".join(
        f"{direction_id} (to {headsign})" if headsign else str(direction_id)
        for direction_id, headsign in headsigns.items()
    )
    if direction is None:
        if has_order and not labelled_trips.empty:
            return trips.assign(is_reference=False)
        if len(headsigns) > 1:
            raise InputError(f"direction is required: {choices_text}")
        return trips.assign(
            is_reference=(is_first_route & direction_ids.notna()) | labelled_trips.empty
        )
    if str(direction) not in headsigns.index:
        advice = (
            f"it has {choices_text}" if choices_text else "omit direction, and set first and last"
        )
        raise InputError(f"the route has no direction {direction}; {advice}")
    trips = trips.assign(is_reference=is_first_route & is_match)
    return trips[is_match | ~is_first_route | direction_ids.isna()]
