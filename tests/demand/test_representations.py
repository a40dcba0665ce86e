import pandas as pd
import pytest
from pytest import approx

from railtt import InputError, ObservedDemand, SigmoidDemand

COLUMNS = ["origin", "destination", "start", "end", "passengers"]


def test_overlapping_rows_are_summed_and_other_directions_excluded():
    rows = [["A", "B", 0, 10, 10], ["A", "B", 5, 10, 5], ["B", "A", 0, 9, 7], ["A", "A", 0, 9, 2]]
    demand = ObservedDemand(pd.DataFrame(rows, columns=COLUMNS), "AB")
    assert demand.cumulative(0, [-5, 5, 7, 5000])[:, 1] == approx([0, 5, 9, 15])
    assert demand.set_aside == {"other direction": 7, "same station": 2}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["Alpah", "Beta", 0, 9, 1], r"row 0: origin 'Alpah'.*did you mean 'Alpha'"),
        (["Alpha", "Beta", 9, 0, 1], "not after the start"),
        (["Alpha", "Beta", 0, 9, -1], "is negative"),
        (["Alpha", "Beta", 0, 9, None], "passengers is empty"),
    ],
)
def test_invalid_row_is_named_in_error(row, message):
    with pytest.raises(InputError, match=message):
        ObservedDemand(pd.DataFrame([row], columns=COLUMNS), ["Alpha", "Beta"])


def test_demand_round_trips_through_frame(random_scenario):
    for demand_type, smooth in ((ObservedDemand, False), (SigmoidDemand, True)):
        demand = random_scenario(3, smooth=smooth).demand
        restored = demand_type(demand.to_frame(), demand.stations)
        assert restored.cumulative(0, [440, 460]) == approx(demand.cumulative(0, [440, 460]))
