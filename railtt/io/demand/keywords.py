"""Classify labels and columns by keyword: totals, count types, trip ends, days and periods."""

import datetime
import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from railtt.io import cells
from railtt.io.names import fold_name
from railtt.io.tables import normalize_header


def _compile_words(words: str, substrings: str = "") -> re.Pattern[str]:
    """Match any of ``words``, or any of ``substrings`` for scripts that have no spaces."""
    patterns = [rf"\b(?:{'|'.join(words.split())})\b", *map(fold_name, substrings.split())]
    return re.compile("|".join(patterns))


ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
ISO_MONTH = re.compile(r"\d{4}-\d\d")
_SAMPLE_ROW_COUNT = 20_011
_SAMPLE_VALUE_COUNT = 200
_TOTAL = re.compile(
    r"(grand |sub ?)?tota(ls?|les?|al|ux|is)( general| geral)?|sum(a|me)?|all( stations| day)?"
    "|gesamt|insgesamt|todos|" + fold_name("합계|총계|계|合計|合计|总计")
)
_COUNT_TYPES = {
    "boardings": _compile_words(
        "entry entries entered ins? ons? board(s|ings?|ers|ed)? entradas? subid[ao]s? ingresos? "
        "embarques? entrees? montees? montants einsteiger",
        "승차 乗車 入場 进站 進站 入站",
    ),
    "alightings": _compile_words(
        "exits? exited outs? offs? alight(s|ings?|ers|ed)? salidas? bajad[ao]s? saidas? "
        "desembarques? sorties? descentes? descendants aussteiger",
        "하차 降車 出場 出站",
    ),
}
_TRIP_ENDS = {
    "origins": _compile_words("origins? origen(es)? origem origine from von desde entry entrada o"),
    "destinations": _compile_words("destinations? dest destinos? to nach hacia exit salida d"),
}
_EXIT_TIME = _compile_words(
    "(tap|check|touch|drop)(out|off) exittime arrivals? arrived? dest(ination)? egress end "
    "llegada arrivee ankunft"
)
_PERIOD_TOTAL = _compile_words(
    r"(?<!of\s)(?<!of\sthe\s)week weekly month(ly)? year(ly)? annual mensual(es)? mensuels? "
    r"anual(es)? totals?\s(\D*\s)?" + rf"{cells.MONTH_PATTERN}\s20\d\d"
)
_AVERAGE, _ANY_DAY = "(average|avg|mean|typical)", "(week|work|satur|sun)?day"
_DAILY = _compile_words(rf"daily (per|{_AVERAGE})\s{_ANY_DAY} {_ANY_DAY}\s{_AVERAGE}")
_DAY_HEADER = re.compile(
    r"(travel|service|operating|traffic)?day|weekday(name)?|dow|day(of(the)?week|type|name)"
    r"|typeofday|(tipo(de)?)?dia|.*(fecha|datum).*|jour|wochentag|tagtyp|日期|曜日"
    r"|(.*(?<!up)(?<!vali)(?<!candi)(?<!consoli))?date.*"
)
DAY_LABEL = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(days?)?|week(day|end)s?|sabado|domingo"
    rf"|samedi|dimanche|samstag|sonntag|\d\d? {cells.MONTH_PATTERN}|{cells.MONTH_PATTERN} \d\d?)\b"
)
_SERVICE_DAY_HEADER = re.compile(r"(service|operating|operation|business|traffic)(day|date)")
NULL_VALUE = re.compile(rf"(?i)n/?a|#na|nan|null|-?inf(inity)?|{cells.ERROR_VALUE.pattern}")
_PERIOD_HEADER = re.compile(
    r"(calendar|fiscal|service|iso)?(year|month|week|season|quarter|yearmonth|monthyear)"
    r"(name|number|no|num|id|ofyear|beginning|ending)?|mes|ano|anio|semana|mois|annee|monat|jahr|"
    + fold_name("사용월|년월|연월|월|연도|年|月|年月|月份")
)
_PERIOD_LABEL = re.compile(
    rf"\d\d? 20\d\d|{cells.MONTH_PATTERN} \d\d(\d\d)?|jan(uary)?|feb(ruary)?"
    r"|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?|oct(ober)?|(nov|dec)(ember)?"
    r"|(spring|summer|fall|autumn|winter)( \d{4})?|(\d{4} ?)?[qw]\d\d?( \d{4})?"
)


def _sample_rows(column: pd.Series) -> pd.Series:
    return column.iloc[:: len(column) // _SAMPLE_ROW_COUNT + 1]


def sample_values(column: pd.Series) -> list[object]:
    """Return distinct values from evenly spaced rows of ``column``."""
    return list(_sample_rows(column).dropna().unique()[:_SAMPLE_VALUE_COUNT])


def has_matches(predicate: Callable[[object], object], column: pd.Series, share: float) -> bool:
    """Return whether over ``share`` of the distinct values, or 90% of the rows, match."""
    frequencies = _sample_rows(column).astype(object).value_counts(sort=False, normalize=True)
    sample_frequencies = frequencies[:_SAMPLE_VALUE_COUNT]
    sample_frequencies = sample_frequencies[
        np.array([not NULL_VALUE.fullmatch(str(cell)) for cell in sample_frequencies.index], bool)
    ]
    match_frequencies = sample_frequencies[
        np.array([bool(predicate(cell)) for cell in sample_frequencies.index], bool)
    ]
    return len(match_frequencies) > share * len(
        sample_frequencies
    ) or match_frequencies.sum() > max(share, 0.9)


def has_dates(column: pd.Series) -> bool:
    return has_matches(cells.is_date, column, 0)


def is_iso_date(day: str) -> bool:
    return bool(ISO_DATE.fullmatch(day))


def is_day_label(cell: object) -> bool:
    return bool(DAY_LABEL.fullmatch(fold_name(cell)))


def is_service_day_header(header: object) -> bool:
    return bool(_SERVICE_DAY_HEADER.fullmatch(normalize_header(header)))


def is_calendar_header(header: object) -> bool:
    """Return whether ``header`` names a day or a longer period."""
    text = normalize_header(header)
    return bool(_DAY_HEADER.fullmatch(text) or _PERIOD_HEADER.fullmatch(text))


def is_day_column(column: pd.Series) -> bool:
    """Return whether the header of ``column``, or half of its values, name days."""
    header_match = _DAY_HEADER.fullmatch(normalize_header(column.name))
    return has_matches(
        lambda cell: header_match or cells.is_date(cell) or is_day_label(cell), column, 0.49
    )


def is_period_column(column: pd.Series) -> bool:
    """Return whether the header of ``column``, or most values, name weeks, months or years."""
    header_match = _PERIOD_HEADER.fullmatch(normalize_header(column.name))
    has_labels = has_matches(
        lambda cell: header_match or _PERIOD_LABEL.fullmatch(fold_name(cell)), column, 0.5
    )
    return has_labels or has_matches(cells.parse_month, column, 0.49)


def _split_camel_case(cell: object) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell) if isinstance(cell, str) else cell
    return fold_name(text)


def is_period_total(text: object) -> bool:
    """Return whether a header or a title describes counts per week, month or year."""
    return bool(_PERIOD_TOTAL.search(fold_name(text))) and not is_daily_count(text)


def is_daily_count(text: object) -> bool:
    """Return whether a header or a title describes counts per day."""
    normalized_text = _split_camel_case(text)
    return bool(_DAILY.search(normalized_text)) and not (
        has_total(normalized_text) and _PERIOD_TOTAL.search(normalized_text)
    )


def is_exit_time_header(header: object) -> bool:
    normalized_header = _split_camel_case(header)
    return parse_count_type(normalized_header) == "alightings" or bool(
        _EXIT_TIME.search(normalized_header)
    )


def parse_weekdays(day: str) -> set[int]:
    """Return the days of the week that an ISO date or a label denotes; Monday is 0."""
    if is_iso_date(day):
        return {datetime.date.fromisoformat(day).weekday()}
    normalized_day = fold_name(day).removesuffix("s")
    weekday_indices = {
        index
        for index, name in enumerate(cells.WEEKDAYS)
        if len(normalized_day) > 2 and name.startswith(normalized_day)
    }
    return {"weekday": {0, 1, 2, 3, 4}, "weekend": {5, 6}}.get(normalized_day, weekday_indices)


def is_total(cell: object) -> bool:
    return bool(_TOTAL.fullmatch(fold_name(cell)))


def has_total(cell: object) -> bool:
    """Return whether ``cell`` contains a keyword for a total, as "Network total" does."""
    long_words = (word for word in fold_name(cell).split() if len(word) > 4)
    return is_total(cell) or any(map(is_total, long_words))


def parse_count_type(cell: object, user_labels: Mapping[str, str] | None = None) -> str | None:
    """Return "boardings" or "alightings" if ``cell`` denotes exactly one of them.

    ``user_labels`` maps count types to labels, which take precedence over the keywords.
    """
    labels = {name: fold_name((user_labels or {}).get(name, name)) for name in _COUNT_TYPES}
    text = _split_camel_case(cell)
    matching_types = [name for name, label in labels.items() if label == fold_name(cell)]
    matching_types = matching_types or [
        name for name, pattern in _COUNT_TYPES.items() if pattern.search(text)
    ]
    return matching_types[0] if len(matching_types) == 1 else None


def is_count_type(cell: object) -> bool:
    """Return whether ``cell`` is exactly a keyword for boardings or alightings."""
    return any(pattern.fullmatch(fold_name(cell)) for pattern in _COUNT_TYPES.values())


def parse_trip_end(cell: object) -> str | None:
    """Return "origins" or "destinations", whichever matches first in ``cell``, or None."""
    text = fold_name(cell).replace("\\", " ")
    trip_end_by_offset = {
        match.start(): trip_end
        for trip_end, pattern in _TRIP_ENDS.items()
        if (match := pattern.search(text))
    }
    return trip_end_by_offset[min(trip_end_by_offset)] if trip_end_by_offset else None
