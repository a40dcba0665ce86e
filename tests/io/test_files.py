import os

import pytest

from railtt.errors import InputError
from railtt.io import files


def test_write_files_leaves_targets_unchanged_on_error(tmp_path, monkeypatch):
    files.write_files({tmp_path / "a.csv": b"a\n1\n"})
    synced = []

    def fail_second_fsync(descriptor):
        synced.append(descriptor)
        if len(synced) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_second_fsync)
    with pytest.raises(InputError, match="b.csv: No space left"):
        files.write_files({tmp_path / "a.csv": b"new", tmp_path / "b.csv": b"new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "a\n1\n"}
