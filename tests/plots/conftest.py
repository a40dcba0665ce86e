from dataclasses import replace

import pytest

from railtt import BothWays, Line, ObservedDemand, Timetable


@pytest.fixture
def bidirectional(example):
    line = Line(stations=("C", "B", "A"), km=[0, 3, 5], run_min=[3, 2])
    rows = example.demand.to_frame().assign(origin="C", destination="A")
    back = replace(example, line=line, demand=ObservedDemand(rows, line.stations))
    return replace(example, back=back, both_ways=BothWays(turnaround_min=4))


@pytest.fixture
def create_timetable(bidirectional):
    """A factory of timetables for ``bidirectional``, from each direction's departure times."""

    def create_timetable(outbound_min, return_min):
        return Timetable.from_directions(
            Timetable.from_departures(bidirectional.line, outbound_min, 1),
            Timetable.from_departures(bidirectional.back.line, return_min, 1),
        )

    return create_timetable
