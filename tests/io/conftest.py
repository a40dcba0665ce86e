import shutil

import pytest

from railtt.io import load_scenario


@pytest.fixture
def directory(tmp_path, example_dir):
    """A writable copy of the three-station example."""
    shutil.copytree(example_dir, tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.fixture
def load(directory):
    """A function that loads the example with its demand, stations or keys replaced."""

    def load_example(
        demand_text=None, form="od", *, stations=None, line=None, service=None, **keys
    ):
        is_workbook = isinstance(demand_text, bytes) and demand_text.startswith(b"PK")
        file_name = keys.pop("file_name", "od.xlsx" if is_workbook else "od.csv")
        for name, text in ((file_name, demand_text), ("stations.csv", stations)):
            if text is not None:
                (directory / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        demand = {"od": None} | {form: file_name} | keys
        overrides = {"demand": demand, "line": line or {}, "service": service or {}}
        return load_scenario(directory, overrides=overrides)

    return load_example


@pytest.fixture
def rows():
    """A function that converts a scenario's demand table to a list of row tuples."""
    return lambda scenario: list(scenario.demand.to_frame().itertuples(index=False, name=None))
