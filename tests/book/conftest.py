"""Fixtures of the tests that run in offline Chromium."""

import os
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
lazy from playwright.sync_api import sync_playwright

lazy from railtt.book.pdf import find_chromium

HTML_DIR = Path(os.environ.get("RAILTT_SITE", "")).resolve() / "html"
BROWSER_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=BROWSER_FLAGS)


@pytest.fixture
def open_page(browser):
    """Open a page of the built book, or an absolute path, offline.

    A script error or a request for a missing file fails the test.
    """
    errors, tabs = [], []

    def check_request(request):
        url = urlsplit(request.url)
        is_local_file = url.scheme == "file" and Path(url2pathname(url.path)).is_file()
        if not is_local_file and url.scheme not in ("data", "blob"):
            errors.append(request.url)

    def open_tab(name, **options):
        tabs.append(tab := browser.new_page(offline=True, **options))
        tab.on("request", check_request)
        tab.on("pageerror", lambda error: errors.append(str(error)))
        tab.set_default_timeout(120_000)  # WebGL in software is slow to start
        tab.goto((HTML_DIR / name).as_uri())
        return tab

    yield open_tab
    for tab in tabs:
        tab.close()
    assert errors == []
