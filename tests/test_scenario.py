import pytest
from pytest import approx
from scipy.integrate import quad

from railtt import InputError, Scenario


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trains": 2.5}, "trains"),
        ({"trains": True}, "must be a number"),
        ({"capacity": 0}, "greater than 0"),
        ({"end_min": "07:00"}, "must be after start_min"),
        ({"fleet": 3}, "requires round_trip_min"),
        ({"step_min": 0.001}, "multiple of one second"),
        ({"dwell": 1}, "did you mean 'dwell_min'"),
        ({"braking_min": 2}, "less than every running time"),
        ({"start_min": "09:00", "end_min": "10:00"}, "demand has no passengers"),
    ],
)
def test_with_service_rejects_invalid_values(example, changes, message):
    with pytest.raises(InputError, match=message):
        example.with_service(**changes)


def test_scenario_rejects_mismatched_stations(example):
    line = example.line.replace(stations=("A", "B", "D"))
    with pytest.raises(InputError, match="different stations"):
        Scenario(line=line, demand=example.demand, service=example.service)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("until_min", [400, 447.3, 500])
def test_arrived_integral_matches_quadrature(random_scenario, smooth, until_min):
    scenario = random_scenario(3, smooth=smooth)
    area, _ = quad(lambda t: scenario.arrived(1, t)[3], 390, until_min, limit=200, epsabs=1e-4)
    assert scenario.arrived_integral(1, until_min)[3] == approx(area, rel=1e-6)
    assert scenario.arrived(1, 999) == approx(scenario.trips[1])
