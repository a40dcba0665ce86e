"""``railtt data``, against a server on loopback. The real URLs are never requested."""

import hashlib
import socket
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

from railtt import load_scenario
from railtt.cli import app as cli
from railtt.errors import InputError
from railtt.io import download
from railtt.io.download import DownloadError, download_data
from railtt.io.public_data import (
    BENGALURU,
    PURPLE_STATIONS,
    PURPLE_TRIPS,
    RENFE,
    DataFiles,
)

ALL_FILES = {RENFE, BENGALURU, PURPLE_TRIPS, PURPLE_STATIONS}
SYNTHETIC_TRIPS = pd.DataFrame(
    [
        ("2025-08-03", 9, "Hoodi", "Trinity", 1),
        ("2025-08-04", 9, "Hoodi", "Trinity", 20),
        ("2025-08-04", 9, "Hoodi", "Elsewhere", 300),
        ("2025-08-08", 9, "Trinity", "Hoodi", 4000),
        ("2025-08-09", 9, "Hoodi", "Trinity", 50000),
    ],
    columns=["Date", "Hour", "Origin Station", "Destination Station", "Ridership"],
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path)
        if content is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(
            content[: len(content) // 2] if self.path in self.server.truncated else content
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.truncated = {}, [], set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("RAILTT_DATA_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


@pytest.fixture
def mirror(server, monkeypatch):
    """The server, with two synthetic files instead of the public ones."""
    contents, remote_files = (b"synthetic counts\n" * 50, SYNTHETIC_TRIPS.to_parquet()), []
    for remote_file, content in zip(download.REMOTE_FILES, contents, strict=True):
        remote_files.append(replace(remote_file, sha256=hashlib.sha256(content).hexdigest()))
        server.files |= dict.fromkeys(remote_file.list_urls(""), content)
    monkeypatch.setattr(download, "REMOTE_FILES", remote_files)
    server.renfe, server.vonter, server.fork = server.files
    return server


def list_files(directory):
    return {
        path.relative_to(directory).as_posix() for path in directory.rglob("*") if path.is_file()
    }


def test_data_command_writes_all_files_and_prints_licences(mirror, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["railtt", "data", "--out", str(tmp_path / "my data")])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    stdout, stderr = capsys.readouterr()
    assert stdout == ""
    assert all(text in stderr for text in ("CC BY 4.0", "third party's copy", "ODbL", "Vonter"))
    assert list_files(tmp_path / "my data") == ALL_FILES
    assert mirror.requests == [mirror.renfe, mirror.vonter]


def test_purple_extract_filters_dates_and_stations(mirror, tmp_path):
    download_data(tmp_path)
    assert pd.read_csv(tmp_path / PURPLE_TRIPS)["Ridership"].tolist() == [20, 4000]
    assert load_scenario("purple", data_dir=tmp_path).passengers == pytest.approx(20)
    assert load_scenario("purple-all", data_dir=tmp_path).passengers == pytest.approx(320)


def test_second_run_restores_extract_without_requests(mirror, tmp_path):
    download_data(tmp_path)
    (tmp_path / PURPLE_TRIPS).unlink()
    mirror.requests.clear()
    download_data(tmp_path)
    assert (mirror.requests, list_files(tmp_path)) == ([], ALL_FILES)


def test_download_falls_back_to_fork(mirror, tmp_path):
    del mirror.files[mirror.vonter]
    download_data(tmp_path)
    assert (mirror.requests[1:], list_files(tmp_path)) == ([mirror.vonter, mirror.fork], ALL_FILES)


@pytest.mark.parametrize(
    ("inject_fault", "message"),
    [
        (lambda mirror: mirror.files.pop(mirror.renfe), "HTTP status 404"),
        (lambda mirror: mirror.truncated.add(mirror.renfe), "truncated"),
        (lambda mirror: mirror.files.update({mirror.renfe: b"<html>"}), "checksum mismatch"),
    ],
)
def test_failed_download_leaves_no_file_and_others_continue(
    inject_fault, message, mirror, tmp_path
):
    inject_fault(mirror)
    with pytest.raises(DownloadError, match=f"{RENFE}\n.*{message}"):
        download_data(tmp_path)
    assert list_files(tmp_path) == ALL_FILES - {RENFE}


@pytest.mark.parametrize("is_listening", [False, True])
def test_download_reports_refused_connection_and_timeout(is_listening, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUT_S", 0.05)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as server_socket:
        server_socket.bind(("127.0.0.1", 0))
        if is_listening:
            server_socket.listen()
        monkeypatch.setenv("RAILTT_DATA_URL", f"http://127.0.0.1:{server_socket.getsockname()[1]}")
        with pytest.raises(DownloadError, match="connection failed or timed out"):
            download_data(tmp_path)
    assert list_files(tmp_path) == set()


@pytest.mark.parametrize("name", sorted(ALL_FILES))
def test_modified_file_is_backed_up(name, mirror, tmp_path):
    download_data(tmp_path)
    expected = (tmp_path / name).read_bytes()
    for user_content in (b"edited", b"\x1f\x8bedited again"):
        (tmp_path / name).write_bytes(user_content)
        download_data(tmp_path)
    contents = [(tmp_path / f"{name}{suffix}").read_bytes() for suffix in ("", ".old", ".old1")]
    assert contents == [expected, b"edited", b"\x1f\x8bedited again"]


def test_failed_download_preserves_existing_file(mirror, tmp_path):
    download_data(tmp_path)
    (tmp_path / RENFE).write_text("edited")
    mirror.truncated.add(mirror.renfe)
    with pytest.raises(DownloadError):
        download_data(tmp_path)
    assert ((tmp_path / RENFE).read_text(), list_files(tmp_path)) == ("edited", ALL_FILES)


def test_invalid_arguments_are_rejected_before_any_request(mirror, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is not a directory"):
        download_data(tmp_path / "file")
    monkeypatch.setenv("RAILTT_DATA_URL", "a mirror")
    with pytest.raises(InputError, match="must begin with http"):
        download_data(tmp_path / "data")
    assert (mirror.requests, list_files(tmp_path)) == ([], {"file"})


def test_missing_file_error_includes_download_hint(tmp_path):
    for name in ("purple", "purple-all", "c5-counts"):
        with pytest.raises(InputError, match="No such file; railtt data --out DIR downloads it"):
            load_scenario(name, data_dir=tmp_path)
    with pytest.raises(InputError, match="gtfs_cercanias_2020.zip: .* no public copy"):
        load_scenario("c5-counts", data_dir=tmp_path, overrides={"operator": {"day": "sunday"}})


def test_public_files_match_pinned_checksums(server, bengaluru_dir, tmp_path):
    for remote_file in download.REMOTE_FILES:
        server.files[remote_file.list_urls("")[0]] = (bengaluru_dir / remote_file.name).read_bytes()
    download_data(tmp_path)
    assert DataFiles.from_directory(tmp_path) == DataFiles(tmp_path, True, False, True, True)
    trips = pd.read_csv(tmp_path / PURPLE_TRIPS)["Ridership"]
    assert (len(trips), trips.sum()) == (108_658, 1_611_874)
    for name, passengers in {"purple": 162_394, "c5-counts": 117_033}.items():
        downloaded, reference = (
            load_scenario(name, data_dir=directory) for directory in (tmp_path, bengaluru_dir)
        )
        assert (round(downloaded.passengers), downloaded.service) == (passengers, reference.service)
        np.testing.assert_allclose(downloaded.trips, reference.trips)
