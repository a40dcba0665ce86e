import pytest

from railtt.errors import InputError


def test_read_stations_rejects_error_value_as_station_name(load):
    with pytest.raises(InputError, match="stations.csv: station contains '#N/A'"):
        load(stations="station,km,run_min\nA,0,\n#N/A,2,2\nC,5,3\n")
