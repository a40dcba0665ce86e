import tempfile

import pytest


@pytest.fixture
def sigmoid_scenario(random_scenario):
    return random_scenario(1, smooth=True, trains=5, capacity=70, max_headway_min=25)


@pytest.fixture
def temporary_directory(tmp_path, monkeypatch):
    """An empty directory that replaces the system's temporary directory."""
    (directory := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(directory))
    return directory
