"""Standard column names of a demand table, and grouping of rows by columns."""

import numpy as np
import pandas as pd

type Column = pd.Series | np.ndarray

OD_COLUMNS = ("origin", "destination")
COUNT_TYPES = ("boardings", "alightings")
COUNT_COLUMNS = (*COUNT_TYPES, "passengers")
COUNT_TYPE_COLUMN = "<count type>"  # internal; its values are COUNT_TYPES
START_COLUMNS = ("start", "interval", "time", "hour")  # alternatives, in order of precedence
TIME_COLUMNS = (*START_COLUMNS, "end", "minute", "date")


def get_location_columns(form: str) -> tuple[str, ...]:
    return ("station",) if form == "counts" else OD_COLUMNS


def compute_group_ids(*columns: Column) -> np.ndarray:
    """Return an integer id per distinct row of ``columns``, in order of first occurrence."""
    group_ids = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        if group_ids.max(initial=0) > 2**62 // (len(values) + 1):  # avoids overflow
            group_ids = pd.factorize(group_ids)[0]
        group_ids = group_ids * (len(values) + 1) + codes + 1
    return pd.factorize(group_ids)[0]


def has_variation(column: Column, *group_by: Column) -> bool:
    """Return whether ``column`` has several values within any group of ``group_by``."""
    group_ids = compute_group_ids(*group_by)
    return bool(compute_group_ids(group_ids, column).max(initial=0) > group_ids.max(initial=0))
