"""Name matching that ignores case, accents and punctuation."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches

from railtt.errors import InputError

_ACCENTS = re.compile("[\u0300-\u036f'‘’`]")
_SEPARATORS = re.compile(r"[\s\-‐‑–—_.,/()]+")
_CONTROL_CHARACTERS = re.compile(
    "\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u00ad\u200b\u200e\u200f\u2060\ufeff]"
)


def normalize_cell(cell: object) -> str:
    """Return ``cell`` as NFC text with collapsed whitespace. The float 12.0 becomes "12"."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(_CONTROL_CHARACTERS.sub("", unicodedata.normalize("NFC", str(cell))).split())


def fold_name(name: object) -> str:
    """Return ``name`` case-folded, without accents, and with spaces for punctuation."""
    folded_name = _ACCENTS.sub("", unicodedata.normalize("NFKD", normalize_cell(name)).casefold())
    return _SEPARATORS.sub(" ", folded_name.replace("ı", "i")).strip()


def _compute_key(spelling: object) -> str:
    folded_name = fold_name(spelling)
    # Spreadsheets drop the leading zeros of numeric codes
    return folded_name.lstrip("0") if folded_name.isdecimal() else folded_name


class NameIndex:
    """A lookup of canonical ``names``. ``aliases`` maps other spellings and codes to them."""

    def __init__(self, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> None:
        self._names = names = list(names)
        spellings = dict(aliases or {}) | {name: name for name in names}
        self._exact = {
            normalize_cell(key): name for key, name in spellings.items() if name in names
        }
        self._exact |= {name: name for name in names}
        self._folded: dict[str, set[str]] = {}
        for spelling, name in self._exact.items():
            self._folded.setdefault(_compute_key(spelling), set()).add(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def find_name(self, spelling: object) -> str | None:
        """Return the name that ``spelling`` matches, or ``None`` if unknown or ambiguous."""
        if name := self._exact.get(normalize_cell(spelling)):
            return name
        matches = self._folded.get(_compute_key(spelling), set())
        return next(iter(matches)) if len(matches) == 1 else None

    def require_name(self, spelling: str, key: str, requirement: str = "on the line") -> str:
        """Return the name that ``spelling`` matches, or raise an error that names ``key``."""
        if (name := self.find_name(spelling)) is None:
            raise InputError(f"{key} {spelling!r} is not {requirement}{self.format_hint(spelling)}")
        return name

    def count_names(self, spellings: Iterable[object]) -> int:
        """Count the distinct names that ``spellings`` match."""
        return len(set(map(self.find_name, spellings)) - {None})

    def format_hint(self, spelling: object) -> str:
        """Return an error message suffix with the closest match, or else the first names."""
        if closest_keys := get_close_matches(_compute_key(spelling), self._folded, n=1, cutoff=0.4):
            return (
                f" (did you mean {' or '.join(map(repr, sorted(self._folded[closest_keys[0]])))}?)"
            )
        return f" (valid names: {format_names(self)})"


def format_names(names: Iterable[object], max_count: int = 8) -> str:
    """Quote and join the first ``max_count`` names, and count the remainder."""
    quoted_names = [repr(str(name)) for name in names]
    suffix = f" and {len(quoted_names) - max_count:,} more" if len(quoted_names) > max_count else ""
    return ", ".join(quoted_names[:max_count]) + suffix
