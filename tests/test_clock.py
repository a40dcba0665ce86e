import datetime

import numpy as np
import pytest

from railtt import InputError
from railtt.clock import format_clock, parse_minutes


@pytest.mark.parametrize("time", ["7:05", " 07:05:00 ", 425, datetime.time(7, 5)])
def test_parse_minutes_accepts_supported_formats(time):
    assert parse_minutes(time) == 425


@pytest.mark.parametrize("time", ["7.05", "7:65", "", None, True, -1, np.nan, "99:00"])
def test_parse_minutes_rejects_invalid_values(time):
    with pytest.raises(InputError):
        parse_minutes(time)


def test_format_clock_handles_midnight_and_rounding():
    assert (format_clock(1510.5, seconds=True), format_clock(479.999)) == ("25:10:30", "08:00")
