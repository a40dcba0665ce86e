"""A parsed scenario file, before the tables that it references are loaded."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from railtt.errors import InputError
from railtt.io import public_data
from railtt.io.scenario_keys import ReturnKeys, ScenarioKeys

_DATA_PREFIX = "data:"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Maps the result of each TOML escape to the separator and letter of the intended Windows path
_UNESCAPE_TABLE = str.maketrans(
    {"\b": "/b", "\x1b": "/e", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"}
)


@dataclass(frozen=True)
class ScenarioFile:
    """A scenario file's keys, and the locations that its paths are relative to."""

    path: Path
    keys: ScenarioKeys
    data_dir: Path | None
    is_bidirectional: bool = False  # this is one direction of a bidirectional scenario
    return_keys: ReturnKeys | None = None  # set only for the return direction

    def resolve_path(self, text: str) -> Path:
        """Resolve a path relative to the scenario file, or after ``data:`` to ``data_dir``."""
        if _CONTROL_CHARACTER.search(text.rstrip()):
            raise InputError(
                f"{self.path}: the path {text!r} has a control character, since TOML reads a "
                "backslash as an escape; write paths with /, "
                f"as in {text.translate(_UNESCAPE_TABLE)!r}"
            )
        text = text.strip().replace("\\", "/")
        if not text:
            raise InputError(f"{self.path}: a path must not be empty")
        if not text.startswith(_DATA_PREFIX):
            return self.path.parent / os.path.expanduser(text)  # noqa: PTH111 (never raises)
        relative_path = text.removeprefix(_DATA_PREFIX)
        hint = public_data.format_download_hint(relative_path)
        if self.data_dir is None:
            raise InputError(
                f"{self.path}: requires {relative_path} from the data directory; "
                f"set it with --data DIR or RAILTT_DATA{hint}"
            )
        path = self.data_dir / relative_path
        if hint and not path.exists():
            raise InputError(f"{path}: No such file{hint}")
        return path
