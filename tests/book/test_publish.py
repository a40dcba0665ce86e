from pathlib import Path

import pytest

from railtt.book.publish import publish_directories, validate_output_directory
from railtt.errors import InputError


def read_files(directory):
    files = (path for path in directory.rglob("*") if path.is_file())
    return {
        path.relative_to(directory).as_posix(): path.read_text()
        for path in files
        if path.name != ".railtt-files"
    }


@pytest.fixture
def create_build(tmp_path):
    def create_directories(text, table_file):
        directories = {name: tmp_path / text / name for name in ("html", "results")}
        for directory, name in zip(directories.values(), ("index.html", table_file), strict=True):
            directory.mkdir(parents=True)
            (directory / name).write_text(text)
        return directories

    return create_directories


@pytest.fixture
def output_dir(tmp_path, create_build):
    publish_directories(create_build("first", "old.csv"), tmp_path / "out")
    return tmp_path / "out"


def test_publish_replaces_generated_files_and_preserves_user_files(output_dir, create_build):
    user_files = {"notes.txt": "a", "html/CNAME": "b", "results/mine.csv": "c"}
    for name, text in user_files.items():
        (output_dir / name).write_text(text)
    publish_directories(create_build("second", "old.csv"), output_dir)
    publish_directories(create_build("third", "new.csv"), output_dir)
    assert read_files(output_dir) == user_files | {
        "html/index.html": "third",
        "results/new.csv": "third",
    }


def test_publish_rejects_overwriting_user_file(output_dir, create_build):
    (output_dir / "results/new.csv").write_text("mine")
    before = read_files(output_dir)
    with pytest.raises(InputError, match="new.csv, which railtt did not write"):
        publish_directories(create_build("second", "new.csv"), output_dir)
    assert read_files(output_dir) == before


@pytest.mark.parametrize("failing_call_index", range(4))
def test_interrupted_publish_is_rolled_back(
    output_dir, create_build, monkeypatch, failing_call_index
):
    before, rename, call_indices = read_files(output_dir), Path.rename, iter(range(99))

    def rename_or_interrupt(source, destination):
        if next(call_indices) == failing_call_index:
            raise KeyboardInterrupt
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", rename_or_interrupt)
    with pytest.raises(KeyboardInterrupt):
        publish_directories(create_build("second", "new.csv"), output_dir)
    assert read_files(output_dir) == before


def test_validate_output_directory_rejects_unusable_paths(output_dir, tmp_path):
    validate_output_directory(output_dir)
    (tmp_path / "html").mkdir()
    (tmp_path / "html/index.html").write_text("someone else's site")
    for destination, message in (
        (tmp_path, "railtt did not write"),
        (tmp_path / "html/index.html", "is not a directory"),
        (tmp_path / "html/index.html/book", "cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            validate_output_directory(destination)
