"""Paths, globs and URLs, and what `inspect` says."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from loadfc.errors import InputError
from loadfc.io import limits
from tasks.sources.files.source import FileSource
from tasks.sources.files.tables import inspect
from tasks.sources.http.client import Client
from tests.loadfc.io.samples import assert_loads, iso, loads, table, times
from tests.tasks.sources.files.reading import read_path, request

TIMES = times()
STAMPS, VALUES = iso(TIMES), loads(144)
CLEAN = table("timestamp,load", STAMPS, VALUES)


def test_a_glob_joins_files_of_different_forms(tmp_path):
    (tmp_path / "1.csv").write_text(table("time,load", STAMPS[:100], VALUES[:100]))
    (tmp_path / "2.csv").write_text(table("Zeit;kWh", STAMPS[90:143], VALUES[90:143] * 500, separator=";"))
    (tmp_path / "3.csv").write_text(table("time,MWh", STAMPS[143:], VALUES[143:] / 2))
    (tmp_path / "4.csv").write_text("time,load\n")
    (tmp_path / "~$1.csv").write_text("locked")
    assert_loads(read_path(tmp_path, "*.csv"), TIMES, VALUES)


def test_files_that_disagree_are_both_named(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    (tmp_path / "b.csv").write_text(table("time,load", STAMPS, VALUES + 1))
    with pytest.raises(InputError, match=r"b\.csv, line 2: .* line 2 of .*a\.csv"):
        read_path(tmp_path, "*.csv")
    assert_loads(read_path(tmp_path, "*.csv", duplicates="last"), TIMES, VALUES + 1)


def test_a_literal_name_wins_over_a_glob(tmp_path, monkeypatch):
    (tmp_path / "load[1].csv").write_text(CLEAN)
    (tmp_path / "load1.csv").write_text("other")
    monkeypatch.setenv("LOAD_NAME", "load")
    assert_loads(read_path(tmp_path, "${LOAD_NAME}[1].csv"), TIMES, VALUES)


@pytest.mark.parametrize(
    ("path", "words"),
    [("no.csv", "no such file"), ("*.csv", "no such file"), (".", "folder"), ("ftp://127.0.0.1/a", "Only http")],
)
def test_a_path_that_leads_nowhere(tmp_path, path, words):
    with pytest.raises(InputError, match=words):
        read_path(tmp_path, path)


@pytest.mark.parametrize(
    ("settings", "key"), [({"path": "gone.csv"}, "path"), ({"path": "a.csv", "columns": {"load": "gone"}}, "columns")]
)
def test_a_source_that_has_worked_is_not_blamed_on_its_settings(tmp_path, settings, key):
    (tmp_path / "a.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=f"Correct `{key}`"):
        FileSource(**settings).read(request(tmp_path), Client())
    with pytest.raises(InputError, match=f"read before, so check what supplies it.* for good, change `{key}`"):
        FileSource(**settings).read(replace(request(tmp_path), established=True), Client())


def test_too_many_bytes_or_files_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "a.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="bytes, which is the limit"):
        read_path(tmp_path, "a.csv")
    (tmp_path / "b.csv").touch()
    monkeypatch.setattr("tasks.sources.files.source.MAX_FILES", 1)
    with pytest.raises(InputError, match="matching files"):
        read_path(tmp_path, "*.csv")


@pytest.mark.parametrize("url", ["http://me:hush@127.0.0.1/a.csv?key=hush", "http://me:hush/?@127.0.0.1/a.csv"])
def test_a_url_is_fetched_whole_and_shown_without_secrets(tmp_path, url):
    def answering(body):
        return SimpleNamespace(read=lambda parse, asked, max_bytes: {url: body}[asked])

    assert_loads(read_path(tmp_path, url, client=answering(CLEAN.encode())), TIMES, VALUES)
    with pytest.raises(InputError, match="web page") as caught:
        read_path(tmp_path, url, client=answering(b"<html>Log in</html>"))
    assert "hush" not in str(caught.value)


def test_inspect_says_what_was_understood(tmp_path):
    stamps = TIMES.delete([10, 11, 12, 50]).strftime("%d.%m.%Y %H:%M")
    (tmp_path / "a.csv").write_text(table("Zeit;Zähler (kWh)", stamps, ["500,5"] * 140, separator=";"), "cp1252")
    assert inspect(FileSource(path="a.csv"), request(tmp_path), Client()) == [
        'Read as Windows-1252 text separated by ";".',
        'Times are from "Zeit", day first.',
        "Numbers have a decimal comma.",
        'Load is from "Zähler (kWh)", in kWh.',
        "Span: 2024-01-12 00:00 to 2024-01-14 23:30 (Europe/Berlin), 140 rows.",
        "Resolution: 30 minutes.",
        "Values: load 1 to 1 MW, typically 1.",
        "Gaps: 2, 2 hours in all; the longest is 90 minutes, after 2024-01-12 04:30.",
        "Assumed: Each timestamp is the start of its interval.",
        "Assumed: Timestamps are in the site's zone, Europe/Berlin: they have no offset, and `timezone` is not set.",
    ]


def test_an_escaped_bracket_is_a_bracket(tmp_path):
    for name, value in (("plant[1]", 5), ("plant1", 6)):
        (tmp_path / f"{name}.csv").write_text(table("timestamp,load", iso(times()[:3]), [value] * 3))
    assert set(read_path(tmp_path, "plant[[]1].csv")["load_mw"]) == {5}


def test_imports_load_no_more_than_they_need():
    code = (
        "import sys, loadfc; assert 'loadfc.io' not in sys.modules;"
        "import tasks.sources.files; assert not {'prefect', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[4])
