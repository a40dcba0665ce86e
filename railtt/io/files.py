"""File input and output: decompression, text decoding and atomic writes."""

import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import charset_normalizer
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import infer_compression

from railtt import limits, signals
from railtt.errors import InputError
from railtt.io.names import format_names
from railtt.storage import create_temporary_file

PathLike = str | os.PathLike[str]

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_CHUNK_BYTES = 1 << 20


@contextmanager
def prefix_errors(source: object) -> Iterator[None]:
    """Re-raise input, OS and decompression errors as ``InputError``, prefixed with ``source``."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}") from None
    except (EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, NotImplementedError) as error:
        raise InputError(f"{source}: cannot be decompressed ({error})") from None


def validate_size(size_bytes: int) -> None:
    if size_bytes > limits.MAX_FILE_BYTES:
        raise InputError(f"exceeds the size limit of {limits.MAX_FILE_BYTES / 1e6:,.0f} MB")


def list_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the regular files of ``archive``, excluding hidden files such as macOS metadata."""
    return [
        member
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]


def reject_nested_archives(members: list[zipfile.ZipInfo]) -> None:
    if archive_names := [
        member.filename for member in members if infer_compression(member.filename)
    ]:
        raise InputError(
            f"contains a nested archive ({format_names(archive_names)}); "
            "extract it and give its path"
        )


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    validate_size(member.file_size)
    if member.flag_bits & 1:
        raise InputError("is password-protected; extract it and give the extracted path")
    with archive.open(member) as stream:
        return stream.read(member.file_size)


def read_file(path: Path) -> tuple[str, bytes]:
    """Return the lower-case suffix and the content of a file, both after decompression.

    The suffix of ``path`` determines the compression. A zip must contain exactly one file.
    """
    validate_size(path.stat().st_size)
    compression = infer_compression(path.name)
    if compression == "zip":
        with zipfile.ZipFile(path) as archive:
            members = list_members(archive)
            reject_nested_archives(members)
            if len(members) != 1:
                member_names_text = format_names(member.filename for member in members)
                raise InputError(
                    f"must contain 1 file; got {len(members)} ({member_names_text}). "
                    "Extract the archive and give the path of one file"
                )
            return Path(members[0].filename).suffix.lower(), read_member(archive, members[0])
    content = io.BytesIO()
    with LocalFileSystem().open(str(path.absolute()), compression=compression) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            content.write(chunk)
            validate_size(content.tell())
    return Path(path.stem if compression else path).suffix.lower(), content.getvalue()


def read_bytes(path: Path) -> bytes:
    """Return the decompressed content of a file."""
    return read_file(path)[1]


def detect_encoding(content: bytes) -> str:
    match = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS).best()
    if match is None:
        raise InputError(
            "is not text in UTF-8, UTF-16, UTF-32 or Windows-1252; save it as UTF-8, or set "
            "`encoding`. A binary file needs its suffix, such as .xlsx, .parquet or .gz"
        )
    return match.encoding


def decode_text(content: bytes, encoding: str) -> str:
    """Decode ``content``, normalise newlines, and remove byte-order and end-of-file marks."""
    try:
        text = content.decode(encoding).rstrip("\x1a\0")
    except UnicodeError:
        raise InputError(f"is not valid text in {encoding}; save it as UTF-8") from None
    except LookupError, ValueError:
        raise InputError(f"encoding must be a known text encoding; got {encoding!r}") from None
    if "\0" in text:
        raise InputError("is not a text file: it contains NUL characters")
    text = text.replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write files atomically. No target is replaced until every temporary file is synced."""
    signals.raise_if_interrupted()
    temporary_paths: dict[Path, Path] = {}
    with ExitStack() as stack:
        for path, content in contents.items():
            with prefix_errors(path):
                if path.is_dir():
                    raise InputError("is a directory")
                target_path = path.resolve()  # preserves symbolic links
                temporary_path = stack.enter_context(create_temporary_file(target_path, content))
                if target_path.exists():
                    temporary_path.chmod(target_path.stat().st_mode)
                temporary_paths[target_path] = temporary_path
        with signals.defer_signals():
            for target_path, temporary_path in temporary_paths.items():
                with prefix_errors(target_path):
                    temporary_path.replace(target_path)
