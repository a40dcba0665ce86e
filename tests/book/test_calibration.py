"""The calibration of the bundled scenario ``paper``."""

import numpy as np
import pytest
from pytest import approx

import railtt
from railtt.book import calibration, published
from railtt.errors import InputError
from railtt.io.scenario_file import BUNDLED_DIRECTORY
from railtt.minlp.backends.solvers import choose_default_solver

PAPER_DIRECTORY = BUNDLED_DIRECTORY / "paper"
FILENAMES = ["checksums.json", "curves.csv", "parameters.csv", "scenario.toml", "stations.csv"]


@pytest.fixture(scope="module")
def renfe():
    return railtt.load_scenario("c5")


@pytest.fixture
def stub_fit(monkeypatch):
    monkeypatch.setattr(calibration, "fit_offsets", lambda renfe, seed: np.full(31, seed / 10))


def read_files(directory):
    return {path.name: path.read_text(encoding="utf-8") for path in directory.iterdir()}


def test_written_scenario_equals_fitted_scenario(renfe, stub_fit, tmp_path):
    calibration.calibrate_scenario(tmp_path, seed=3)
    actual = railtt.load_scenario(tmp_path / "paper/scenario.toml")
    expected = calibration.build_scenario(renfe, np.full(31, 0.3))
    assert actual.trips == approx(expected.trips)
    assert actual.service == expected.service
    assert actual.model.boarding_rate_per_min == expected.model.boarding_rate_per_min
    assert actual.demand.to_frame()["passengers"].sum() == approx(11_581, abs=0.01)


def test_calibration_replaces_its_unmodified_output(stub_fit, tmp_path):
    calibration.calibrate_scenario(tmp_path)
    first_contents = read_files(tmp_path / "paper")
    calibration.calibrate_scenario(tmp_path, seed=1)
    assert sorted(first_contents) == FILENAMES
    assert read_files(tmp_path / "paper")["curves.csv"] != first_contents["curves.csv"]


@pytest.mark.parametrize("has_output", [False, True])
@pytest.mark.parametrize("filename", FILENAMES)
def test_calibration_rejects_user_file_before_fitting(
    filename, has_output, stub_fit, tmp_path, monkeypatch
):
    directory = tmp_path / "paper"
    directory.mkdir()
    if has_output:
        calibration.calibrate_scenario(tmp_path)
    (directory / filename).write_text('{"note": "edited"}')
    expected = read_files(directory)
    monkeypatch.setattr(calibration, "fit_offsets", lambda *_: pytest.fail("the fit started"))
    with pytest.raises(InputError, match=f"{filename}: was modified"):
        calibration.calibrate_scenario(tmp_path)
    assert read_files(directory) == expected


def test_calibration_keeps_file_created_during_fit(tmp_path, monkeypatch):
    def create_file(renfe, seed):
        (tmp_path / "paper").mkdir()
        (tmp_path / "paper/curves.csv").write_text("edited")
        return np.zeros(31)

    monkeypatch.setattr(calibration, "fit_offsets", create_file)
    with pytest.raises(InputError, match=r"curves\.csv: was modified"):
        calibration.calibrate_scenario(tmp_path)
    assert read_files(tmp_path / "paper") == {"curves.csv": "edited"}


def test_bundled_files_match_their_checksums(stub_fit, tmp_path):
    PAPER_DIRECTORY.copy(tmp_path / "paper")
    assert sorted(read_files(tmp_path / "paper")) == FILENAMES
    calibration.calibrate_scenario(tmp_path)  # raises InputError on a mismatch


@pytest.mark.slow
def test_calibration_reproduces_bundled_files(tmp_path):
    calibration.calibrate_scenario(tmp_path)
    assert read_files(tmp_path / "paper") == read_files(PAPER_DIRECTORY)


@pytest.mark.slow
def test_bundled_scenario_matches_table2_and_figure6_on_apopt():
    if choose_default_solver() != "apopt":
        pytest.skip("APOPT does not run on this platform")
    table = railtt.run_capacity_experiment(railtt.load_scenario("paper"), solver="apopt")
    table, expected = table.set_index(["wagons", "trains"]), published.read_table2()
    assert set(table.index) == set(expected.index)
    assert set(table["solver"]) == {"apopt"}
    for metric in ("asd", "alf"):
        assert (100 * table[metric] - expected[metric]).abs().mean(skipna=False) <= 1.6
    vlf = table.loc[calibration.FIGURE_6_CASE, "result"].solver_evaluation.by_train["vlf"]
    full_trains, expected_trains = (
        set(np.flatnonzero(vlf > 0.999) + 1),
        set(published.FIGURE_6_FULL_TRAINS),
    )
    assert len(full_trains & expected_trains) / len(full_trains | expected_trains) >= 0.8


def test_printed_table_is_consistent_only_after_rescaling_to_launched_trains():
    printed, rescaled = published.read_table2(), published.read_table2(rescaled=True)
    assert [(table["alf"] > table["avlf"]).sum() for table in (printed, rescaled)] == [22, 0]
    assert (rescaled["avlf"] * rescaled["ahlf"] / 100 - printed["alf"]).abs().max() < 1.1
