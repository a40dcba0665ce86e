"""Replace the book in an output directory as one transaction, preserving the user's files."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from railtt.errors import InputError

_MANIFEST_FILE = ".railtt-files"  # lists the generated files; all others belong to the user
_CONFLICT_MESSAGE = "the book would overwrite {}, which railtt did not write; move that file"


def validate_output_directory(output_dir: Path) -> None:
    """Raise ``InputError`` if the book cannot be published to ``output_dir``."""
    for path in (output_dir, output_dir / "html", output_dir / "results"):
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path} is not a directory")
    absolute_dir = output_dir.absolute()
    ancestor = next(path for path in (absolute_dir, *absolute_dir.parents) if path.exists())
    if not ancestor.is_dir() or not os.access(ancestor, os.W_OK):
        raise InputError(f"cannot write to {output_dir}")
    if "index.html" in _list_user_files(output_dir / "html"):
        raise InputError(_CONFLICT_MESSAGE.format(output_dir / "html" / "index.html"))


def publish_directories(source_dirs: Mapping[str, Path], output_dir: Path) -> None:
    """Replace each ``output_dir / name`` by a copy of ``source_dirs[name]``, or roll all back."""
    output_dir.mkdir(parents=True, exist_ok=True)
    staging_dirs: list[Path] = []
    renames, completed_renames = [], []

    def remove_staging_dirs() -> None:
        for staging_dir in staging_dirs:
            shutil.rmtree(staging_dir, ignore_errors=True)

    try:
        for name, source_dir in source_dirs.items():
            target_dir = (output_dir / name).resolve()
            # A sibling of the target is on the same file system, which rename requires
            staging_dir = Path(tempfile.mkdtemp(prefix=".railtt-", dir=target_dir.parent))
            staging_dirs.append(staging_dir)
            _merge_user_files(source_dir, target_dir, staging_dir / "new")
            if target_dir.exists():
                renames.append((target_dir, staging_dir / "old"))
            renames.append((staging_dir / "new", target_dir))
        for source, destination in renames:
            source.rename(destination)
            completed_renames.append((source, destination))
    except BaseException:
        for source, destination in reversed(completed_renames):
            destination.rename(source)
        remove_staging_dirs()  # not in `finally`: after a failed rollback they hold the old book
        raise
    remove_staging_dirs()


def _merge_user_files(source_dir: Path, target_dir: Path, merged_dir: Path) -> None:
    """Create ``merged_dir`` from ``source_dir``, its manifest and ``target_dir``'s user files."""
    shutil.copytree(source_dir, merged_dir)
    (merged_dir / _MANIFEST_FILE).write_text("\n".join(sorted(_list_files(source_dir))))
    for relative_path in _list_user_files(target_dir):
        if os.path.lexists(merged_dir / relative_path):
            raise InputError(_CONFLICT_MESSAGE.format(target_dir / relative_path))
        (merged_dir / relative_path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(target_dir / relative_path, merged_dir / relative_path, follow_symlinks=False)


def _list_files(directory: Path) -> set[str]:
    paths = (path for path in directory.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(directory).as_posix() for path in paths} - {_MANIFEST_FILE}


def _list_user_files(directory: Path) -> set[str]:
    manifest_path = directory / _MANIFEST_FILE
    generated_files = manifest_path.read_text().splitlines() if manifest_path.is_file() else []
    return _list_files(directory) - {*generated_files}
