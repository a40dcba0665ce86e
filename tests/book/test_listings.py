"""The sections of the manual that are generated from the code and from benchmark results."""

import importlib

import typer

from railtt.book import listings, sources
from railtt.cli import app as cli


def test_commands_page_lists_every_option_with_help_text():
    page = (sources.get_source_directory() / "book/commands.md").read_text()
    assert "```{railtt-options} railtt.cli.app\n" in page
    options = listings.collect_options(cli.app)
    for name, command in typer.main.get_command(cli.app).commands.items():
        listed_flags = " ".join(usage for (usage, _), names in options.items() if name in names)
        flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert {flag for flag in flags if flag.startswith("-")} <= {
            *listed_flags.replace(",", "").split()
        }
    assert options["--jobs N", "The number of parallel notebooks. The default is 2."] == ["book"]


def test_benchmarks_page_matches_stored_results(monkeypatch):
    monkeypatch.syspath_prepend(sources.get_source_directory() / "benchmarks")
    excerpts = importlib.import_module("excerpts")
    assert excerpts.refreshed() == excerpts.PAGE.read_text(), "run benchmarks/excerpts.py"
