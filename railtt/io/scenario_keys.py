"""The schema of a scenario file."""

import datetime
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from railtt.demand.base import Source
from railtt.errors import InputError, suggest_name
from railtt.io import cells, times
from railtt.limits import MAX_TIME_MIN
from railtt.service import Service
from railtt.settings import Count, Number, Settings

FORMAT_VERSION = 1
DEMAND_FORMS = ("od", "records", "counts", "curves")
_CLOCK_KEYS = ("start", "end", "first_train")


def map_keys_to_fields(schema: type[Settings]) -> dict[str, str]:
    """Map file keys to field names. A key omits its field's unit suffix, ``_min``."""
    return {field.removesuffix("_min"): field for field in schema.model_fields}


SERVICE_KEYS = map_keys_to_fields(Service)


def parse_clock(value: object) -> float:
    """Parse a clock time. A numeric ``value`` is rejected, since its unit is ambiguous."""
    date, minutes = cells.parse_timestamp(value)
    if date is not None:
        raise InputError("must be a time without a date")
    return minutes


def ensure_list(value: object) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _coerce_text(value: object) -> object:
    """Convert an unquoted TOML integer or date, such as 5 or 2025-08-04, to text."""
    return str(value) if type(value) in (int, datetime.date) else value


def _coerce_filter_values(values: object) -> object:
    """Convert booleans and floats to text, so that ``where`` accepts any TOML scalar."""
    return [
        str(value) if isinstance(value, bool | float) else value for value in ensure_list(values)
    ]


def _parse_fraction(value: object) -> object:
    match = re.fullmatch(r"(\d+) ?/ ?([1-9]\d*)", value) if isinstance(value, str) else None
    return int(match[1]) / int(match[2]) if match else value


def _validate_interval(text: str) -> str:
    times.parse_interval(text)
    return text


def _validate_mean_ride(value: object) -> object:
    if value != "counts" and type(value) not in (int, float):
        raise ValueError('must be a number of minutes, or "counts"')
    return value


Text = Annotated[str, BeforeValidator(_coerce_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(ensure_list), Field(min_length=1)]
Positive = Annotated[Number, Field(gt=0, le=MAX_TIME_MIN)]  # the bound is valid for kilometres too
SegmentValues = Annotated[tuple[Positive, ...], BeforeValidator(ensure_list)]


class TableKeys(Settings):
    """The options for reading a tabular file."""

    columns: dict[str, Text] = {}
    sheet: Text | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    def validate_columns(self, valid_names: tuple[str, ...]) -> None:
        if unknown_names := self.columns.keys() - set(valid_names):
            name = min(unknown_names)
            raise InputError(
                f"columns: unknown key {name!r}{suggest_name(name, valid_names)}; write railtt's "
                f"name on the left ({', '.join(valid_names)}) and the file's header on the right"
            )


class LineKeys(TableKeys):
    """The ``[line]`` table."""

    stations: str | None = None
    segment_km: SegmentValues | None = None
    stop_to_stop: SegmentValues | None = None
    reverse: StrictBool = False
    loop: StrictBool = False
    first: Text | None = None
    last: Text | None = None
    names: dict[str, Text] = {}


class DemandKeys(TableKeys):
    """The ``[demand]`` table."""

    od: str | None = None
    records: str | None = None
    counts: str | None = None
    curves: str | None = None
    alightings: str | None = None
    alightings_sheet: Text | None = None
    source: Source | None = None
    header: Texts | None = None
    where: dict[str, Annotated[Texts, BeforeValidator(_coerce_filter_values)]] = {}
    totals: dict[str, StrictBool] = {}
    matrix_rows: Literal["origins", "destinations"] | None = None
    faulty_rows: Literal["refuse", "ignore"] = "refuse"
    scale: Annotated[Number, Field(gt=0, le=1e6), BeforeValidator(_parse_fraction)] = 1
    periods: dict[str, Annotated[str, AfterValidator(_validate_interval)]] = {}
    time_unit: Literal["hours", "minutes", "seconds", "hhmm"] | None = None
    interchange: Text | dict[str, Texts] | None = None
    date: Texts | None = None
    days: Literal["each", "mean", "sum"] = "each"
    day_first: StrictBool | None = None
    day_starts: Annotated[float, BeforeValidator(parse_clock), Field(le=12 * 60)] | None = None
    timezone: ZoneInfo | None = None
    interval: Positive | None = None
    timed_at: Literal["entry", "exit"] = "entry"
    other_stations: Literal["refuse", "ignore"] = "refuse"
    shares: dict[str, Annotated[Number, Field(ge=0, le=1)]] = {}
    both_directions: StrictBool | None = None
    decay_per_km: Number = Field(default=0, ge=0, le=1)
    mean_ride: Annotated[float | Literal["counts"], BeforeValidator(_validate_mean_ride)] | None = (
        None
    )

    @model_validator(mode="before")
    @classmethod
    def _expand_mean(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Expand ``date = "mean"`` to ``date = "all"``, with ``days = "mean"`` as its default."""
        if values.get("date") in ("mean", ["mean"], ("mean",)):
            return {"days": "mean"} | values | {"date": "all"}
        return values

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        forms = [form for form in DEMAND_FORMS if getattr(self, form) is not None]
        if len(forms) != 1:
            raise ValueError(f"set exactly one of {', '.join(DEMAND_FORMS)}; got {len(forms)}")
        estimation_keys = {"shares", "both_directions", "decay_per_km", "mean_ride"}
        estimation_keys |= {"alightings", "alightings_sheet"}
        time_keys = {"timed_at", "interval", "periods", "time_unit", "timezone"}
        time_keys |= {"date", "days", "day_first", "day_starts"}
        unsupported_keys = {
            "od": estimation_keys,
            "records": estimation_keys | {"matrix_rows"},
            "counts": {"timed_at", "interchange", "matrix_rows"},
            "curves": estimation_keys | time_keys | {"matrix_rows"},
        }[self.form]
        if invalid_keys := unsupported_keys & self.model_fields_set:
            raise ValueError(f"{min(invalid_keys)} does not apply to {self.form}")
        return self

    @property
    def form(self) -> str:
        """The item of ``DEMAND_FORMS`` that is set."""
        return next(form for form in DEMAND_FORMS if getattr(self, form) is not None)


class OperatorKeys(Settings):
    """The ``[operator]`` table: the current timetable, from a GTFS feed or a table."""

    timetable: str | None = None
    sheet: Text | None = None
    gtfs: str | None = None
    route: Texts | None = None
    direction: Annotated[Count, Field(ge=0, le=1)] | None = None
    day: Text | None = None
    shift: Number = 0
    missing_stops: Literal["skipped", "served"] = "skipped"

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        if (self.timetable is None) == (self.gtfs is None):
            raise ValueError("set exactly one of timetable and gtfs")
        if self.timetable and (gtfs_keys := self.model_fields_set - {"timetable", "sheet"}):
            raise ValueError(f"{min(gtfs_keys)} applies only to gtfs")
        return self


class ReturnKeys(Settings):
    """The ``[both_ways.back]`` table, excluding its overrides of ``[service]``."""

    run_min: SegmentValues | None = None
    stop_to_stop: SegmentValues | None = None
    demand: dict[str, Any] = {}
    operator: dict[str, Any] = {}


class ScenarioKeys(Settings):
    """The top level of a scenario file. Each table is validated where it is used."""

    format_version: Count = Field(default=FORMAT_VERSION, ge=1)
    name: Text | None = None
    notes: Annotated[tuple[str, ...], BeforeValidator(ensure_list)] = ()
    line: dict[str, Any] = {}
    demand: dict[str, Any] = {}
    service: dict[str, Any] = {}
    operator: dict[str, Any] | None = None
    both_ways: dict[str, Any] | None = None
    model: dict[str, Any] | None = None
    feed: dict[str, Any] = {}


def parse_table[T: Settings](schema: type[T], table_name: str, values: Mapping[str, Any]) -> T:
    """Validate a TOML table against ``schema``, and prefix errors with ``table_name``."""
    try:
        return schema(**values)
    except InputError as error:
        raise InputError(f"[{table_name}] {error}") from None


def parse_unitless_table[T: Settings](
    schema: type[T], table_name: str, values: Mapping[str, Any]
) -> T:
    """Validate a TOML table whose keys, in errors too, omit the fields' suffix ``_min``."""
    field_names = map_keys_to_fields(schema)
    reject_unknown_keys(table_name, values, field_names)
    fields = {}
    for key, value in values.items():
        try:
            fields[field_names[key]] = parse_clock(value) if key in _CLOCK_KEYS else value
        except InputError as error:
            raise InputError(f"[{table_name}] {key} = {str(value)!r} {error}") from None
    try:
        return parse_table(schema, table_name, fields)
    except InputError as error:
        raise InputError(re.sub(r"_min\b", "", str(error))) from None


def parse_service(values: Mapping[str, Any]) -> Service:
    return parse_unitless_table(Service, "service", values)


def reject_unknown_keys(
    table_name: str, keys: Iterable[str], valid_keys: Collection[str], hint: str = ""
) -> None:
    if unknown_keys := set(keys) - set(valid_keys):
        key = min(unknown_keys)
        hint = hint or suggest_name(key, valid_keys)
        raise InputError(f"[{table_name}] unknown key {key!r}{hint}")
