import tomllib

import pandas as pd
import pytest

from railtt import InputError, load_scenario

from .helpers import LINE, TOML_LINE

FULL_DAY_SERVICE = {"start": "04:00", "end": "30:00", "max_headway": None}


@pytest.fixture
def load_table(tmp_path):
    """Load a table. ``apply_advice`` lists the keys to copy from each successive error."""
    stations = pd.DataFrame({"station": LINE, "km": range(6), "run_min": [None] + [2] * 5})
    stations.to_csv(tmp_path / "stations.csv", index=False)
    (tmp_path / "scenario.toml").write_text(
        '[line]\nstations = "stations.csv"\n'
        '[service]\nstart = "06:00"\nend = "19:00"\ntrains = 40\ncapacity = 900\n'
    )

    def load_data(table, form="od", *, apply_advice=(), end="19:00", **keys):
        content = table.to_csv(index=False) if isinstance(table, pd.DataFrame) else table
        path = tmp_path / ("data.csv" if isinstance(content, str) else "data.xlsx")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        keys = {form: path.name} | keys

        def load():
            return load_scenario(tmp_path, overrides={"demand": keys, "service": {"end": end}})

        for names in apply_advice:
            with pytest.raises(InputError) as error:
                load()
            lines = [m[0] for m in TOML_LINE.finditer(str(error.value))]
            suggested = {
                key: value for line in lines[::-1] for key, value in tomllib.loads(line).items()
            }
            for name in names.split():
                if name.startswith("columns."):
                    keys["columns"] = keys.get("columns", {}) | {name[8:]: suggested[name[8:]]}
                else:
                    keys[name] = suggested[name]
        scenario = load()
        *steps, remaining = (entry.passengers for entry in scenario.account)
        assert sum(steps) == pytest.approx(remaining) == scenario.passengers
        return scenario

    return load_data


@pytest.fixture
def load_full_day(load):
    """Load demand on the stations A, B and C, with a horizon from 04:00 to 30:00."""
    return lambda *arguments, **keys: load(*arguments, service=FULL_DAY_SERVICE, **keys)
