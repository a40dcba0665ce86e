"""Download of the public data files into a data directory, with checksum verification."""

import gzip
import itertools
import logging
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pooch
import requests

from railtt.errors import InputError, RailttError
from railtt.io import files, public_data
from railtt.io.scenario_file import BUNDLED_DIRECTORY

_DEFAULT_BASE_URL = "https://raw.githubusercontent.com"
_TIMEOUT_S = 30  # per connection attempt and per read
_PURPLE_DATE_RANGE = ("2025-08-04", "2025-08-08")

Logger = Callable[[str], object]


class DownloadError(RailttError):
    """A download failed, or its checksum did not match."""


@dataclass(frozen=True, kw_only=True)
class RemoteFile:
    """A file at a pinned commit of the ``repositories``, which are tried in order."""

    name: str
    repositories: tuple[str, ...]
    commit: str
    path: str
    sha256: str
    credit: str

    def list_urls(self, base_url: str) -> list[str]:
        """Return the file's URL in each repository."""
        return [f"{base_url}/{name}/{self.commit}/{self.path}" for name in self.repositories]


REMOTE_FILES = (
    RemoteFile(
        name=public_data.RENFE,
        repositories=("jordicr23/RENFE",),
        commit="b6d4373cd96b634601035377afb7be17dc07e8e4",
        path="madrid_viajeros_por_franja_csv.csv",
        sha256="39365bc185cf553f941cf1f919889f97d3194893b8c10b1eb1f18ceea8e37d7d",
        credit="Renfe's counts at Madrid's stations (data.renfe.com; CC BY 4.0), "
        "from a third party's copy in jordicr23/RENFE on GitHub",
    ),
    RemoteFile(
        name=public_data.BENGALURU,
        repositories=("Vonter/bmrcl-ridership-hourly", "kdqed/bmrcl-ridership-hourly"),
        commit="64dd3c285eb0eee74d4cbae512acf6982943cccc",
        path="data/stationpair-hourly.parquet",
        sha256="85bc2c8efc1b030580937d58476bde35fea387583df39ff299ab2604fd754959",
        credit="BMRCL's trips on Bengaluru's metro, as published by Vonter (ODbL), "
        "from Vonter/bmrcl-ridership-hourly on GitHub or else kdqed's fork of it",
    ),
)


def download_data(data_directory: files.PathLike, *, log: Logger = lambda _: None) -> None:
    """Download Renfe's counts and Bengaluru's trips, and extract the data for ``purple``.

    An existing file is skipped if its checksum matches, and is otherwise backed up. A failed
    download leaves no partial file, and raises ``DownloadError`` after the remaining downloads.
    """
    base_url, directory = _get_base_url(), Path(data_directory).expanduser()
    with files.prefix_errors(directory):
        if directory.exists() and not directory.is_dir():
            raise InputError("is not a directory")
        directory.mkdir(parents=True, exist_ok=True)
    errors = []
    for remote_file in REMOTE_FILES:
        path = directory / remote_file.name
        log(f"{remote_file.credit}:")
        try:
            if path.is_file() and pooch.file_hash(str(path)) == remote_file.sha256:
                log(f"  {path} is up to date")
            else:
                _write_with_backup(path, _download_file(remote_file, base_url), log)
            if remote_file.name == public_data.BENGALURU:
                _extract_purple_line(directory, log)
        except DownloadError as error:
            log("  failed")
            errors.append(str(error))
    log("The licences are as third parties report them: verify them before redistribution.")
    if errors:
        raise DownloadError("\n".join([*errors, "Retry, or set RAILTT_DATA_URL to a mirror."]))


def _get_base_url() -> str:
    url = os.environ.get("RAILTT_DATA_URL", "").strip() or _DEFAULT_BASE_URL
    if not url.lower().startswith(("http://", "https://")):
        raise InputError(f"RAILTT_DATA_URL must begin with http:// or https://; got {url!r}")
    return url.rstrip("/")


def _download_file(remote_file: RemoteFile, base_url: str) -> bytes:
    """Return the content from the first URL whose response has the expected checksum."""
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
    message = f"could not download {remote_file.name}"
    # pooch overwrites a file whose checksum differs, so it must not write to the data directory
    with tempfile.TemporaryDirectory(prefix="railtt-data-") as directory:
        for url in remote_file.list_urls(base_url):
            try:
                path = pooch.retrieve(url, remote_file.sha256, "file", directory, None, downloader)
                return Path(path).read_bytes()
            except (requests.RequestException, ValueError) as error:
                message += f"\n  {url}: {_describe_error(error)}"
    raise DownloadError(message)


def _describe_error(error: Exception) -> str:
    match error:
        case requests.HTTPError(response=requests.Response() as response):
            return f"HTTP status {response.status_code} {response.reason}"
        case requests.exceptions.ChunkedEncodingError():
            return "the response was truncated"
        case requests.exceptions.SSLError():
            return "the TLS connection failed"
        case requests.Timeout() | requests.ConnectionError():
            return "the connection failed or timed out; check the network"
        case ValueError() if "SHA256" in str(error):
            return "SHA-256 checksum mismatch: the file is incomplete or is a different file"
    return str(error)


def _extract_purple_line(directory: Path, log: Logger) -> None:
    """Write the line's stations, and five days of trips with both ends on the line."""
    stations = pd.read_csv(BUNDLED_DIRECTORY / "purple-all" / "stations.csv")["station"]
    stations.index = pd.RangeIndex(1, len(stations) + 1, name="order")
    trips = pd.read_parquet(directory / public_data.BENGALURU)
    is_on_line = trips["Origin Station"].isin(stations) & trips["Destination Station"].isin(
        stations
    )
    trips = trips[is_on_line & trips["Date"].between(*_PURPLE_DATE_RANGE)]
    for file_name, csv_bytes in {
        public_data.PURPLE_STATIONS: stations.to_csv(lineterminator="\n").encode(),
        public_data.PURPLE_TRIPS: trips.to_csv(index=False, lineterminator="\n").encode(),
    }.items():
        if not _has_content(directory / file_name, csv_bytes):
            content = gzip.compress(csv_bytes, mtime=0) if file_name.endswith(".gz") else csv_bytes
            _write_with_backup(directory / file_name, content, log)


def _has_content(path: Path, expected_content: bytes) -> bool:
    """Compare a file with ``expected_content``, ignoring compression and line endings."""
    try:
        with files.prefix_errors(path):
            return files.read_bytes(path).splitlines() == expected_content.splitlines()
    except InputError:  # missing or corrupt
        return False


def _write_with_backup(path: Path, content: bytes, log: Logger) -> None:
    """Write a file atomically. An existing file may contain user edits, so it is backed up."""
    content_by_path = {path: content}
    if path.is_file():
        candidate_paths = (
            path.with_name(f"{path.name}.old{backup_number or ''}")
            for backup_number in itertools.count()
        )
        backup_path = next(
            candidate_path for candidate_path in candidate_paths if not candidate_path.exists()
        )
        content_by_path = {backup_path: path.read_bytes()} | content_by_path
        log(f"  {path} differs from the published data, and is backed up as {backup_path.name}")
    files.write_files(content_by_path)
    log(f"  wrote {path}")
