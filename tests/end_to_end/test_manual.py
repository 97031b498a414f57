"""The manual's commands, queries, settings and code are run as written."""

import re
import shlex
import subprocess
import sys
from datetime import timedelta
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import pandas as pd
import pytest

from storage.views import direct_definitions
from tasks.run.findings import Code
from tasks.settings.settings import AlertSettings, FileKeys, SiteKeys
from tasks.settings.settings_file import parse_settings
from tests.serving import zone_at_noon
from tests.sites import SERIES, select, write_files

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
METERS = ROOT / "docs" / "meters.md"  # test_meters.py follows it
EARLIER_DEMO = (
    '# Made by `loadfc demo`. The data is synthetic: nothing here was measured.\nstore = "store"\n\n'
    '[sites.synthetic]\ntimezone = "Europe/Berlin"\ncountry = "DE"\n'
) + "".join(f'\n[sites.synthetic.{name}]\nsource = "file"\npath = "{name}.csv"\n' for name in SERIES)


def blocks(language, pages=PAGES):
    found = [text for page in pages for text in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]
    assert found
    return found


def shell_lines(pages):
    """Return the words of each command in the pages' shell blocks."""
    lines = [line for block in blocks("sh", sorted(pages)) for line in block.replace("\\\n", " ").splitlines()]
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


def test_the_demo_and_all_that_the_manual_does_with_it(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed = cli("demo")
    assert (status, "synthetic" in printed, "23:00" in printed, "Try next" in printed) == (0, True, True, True)
    config = tmp_path / "demo" / "loadfc.toml"
    assert select(config, "SELECT DISTINCT model, status FROM forecasts").to_numpy().tolist() == [["adaptive", "ok"]]
    total = select(config, "FROM daily_totals ORDER BY target_date DESC").iloc[0]
    delivered = tmp_path / "demo" / "out" / f"portfolio-{total['target_date']:%Y-%m-%d}.csv"
    assert (str(delivered) in printed, pd.read_csv(delivered)["value"].sum()) == (
        True,
        pytest.approx(total["energy_mwh"]),
    )

    for sql in blocks("sql"):
        status, printed = cli("query", "--config", config, "--format", "csv", sql)
        assert (status, len(printed.splitlines()) > 1) == (0, True), sql
    for code in blocks("python", [ROOT / "docs" / "architecture.md"]):
        assert (
            "mape_pct"
            in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
        )
    for table, columns in re.findall(
        r"^\| `(\w+)` \|[^|]+\|([^|]+)\|$", (ROOT / "docs" / "tables.md").read_text(), re.MULTILINE
    ):
        assert set(re.findall(r"`(\w+)`", columns)) <= set(select(config, f"FROM {table} LIMIT 0"))

    # `serve` does not return, and a preset's run calls live services. Each has tests of its own.
    commands = [words[1:] for words in shell_lines(set(PAGES) - {TUTORIAL, METERS}) if words[0] == "loadfc"]
    commands = [words for words in commands if words[0] != "serve" and "tokyo/loadfc.toml" not in words]
    assert len(commands) >= 5
    for words in commands:
        status, printed = cli(*words)
        assert status == 0, printed


def test_the_tutorial_leads_from_three_files_to_a_delivery_and_a_notification(tmp_path, cli, webhook, monkeypatch):
    """The test's own zone, dates and address replace the page's examples."""
    zone = zone_at_noon()  # after the gate, so that there is an alert to notify of
    today = pd.Timestamp.now(zone).date()
    write_files(tmp_path, today - timedelta(days=40), today, zone)
    monkeypatch.chdir(tmp_path)
    own = {"Europe/Berlin": zone, "2025-06-02": today - timedelta(days=3), "2025-06-08": today - timedelta(days=2)}
    config, outputs = tmp_path / "loadfc.toml", {}
    for program, *words in shell_lines([TUTORIAL]):
        if program == "export":
            config.write_text("\n".join([config.read_text(), *blocks("toml", [TUTORIAL])]))
            monkeypatch.setenv(words[0].partition("=")[0], f"json://{webhook.address}")
        elif program == "loadfc" and words != ["serve"]:
            status, outputs[words[0]] = cli(*(own.get(word, word) for word in words))
            assert status == 0, outputs[words[0]]
    assert list(outputs) == ["init", "inspect", "run", "query", "backtest", "status"]
    assert len(outputs["query"].splitlines()) == 2 + 24
    assert "MAPE of adaptive" in (tmp_path / "backtest.html").read_text()
    (delivered,) = (tmp_path / "out").glob(f"*-{today + timedelta(days=1)}.csv")
    assert (len(pd.read_csv(delivered)), "was delivered" in outputs["status"]) == (24, True)
    assert webhook.notices


def test_the_demo_does_not_overwrite_a_real_site(tmp_path, cli):
    (tmp_path / "loadfc.toml").write_text("mine")
    assert cli("demo", tmp_path)[0] == 2
    assert (tmp_path / "loadfc.toml").read_text() == "mine"


def test_the_demo_replaces_only_what_an_earlier_one_made(tmp_path, cli):
    """The demo of an earlier release had one site, and no `out` folder."""
    (tmp_path / "store").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "loadfc.toml").write_text(EARLIER_DEMO)
    status, printed = cli("demo", tmp_path)
    assert (status, "out exists" in printed, (tmp_path / "store").exists()) == (2, True, True)
    (tmp_path / "out").rmdir()
    with patch("deployments.cli.commands.demo.synthetic_series", side_effect=KeyboardInterrupt):  # before the slow runs
        assert cli("demo", tmp_path)[0] == 1
    assert (not (tmp_path / "store").exists(), "village" in (tmp_path / "loadfc.toml").read_text()) == (True, True)


def test_the_example_settings_are_valid():
    for text in blocks("toml", [ROOT / "docs" / name for name in ("settings.md", "totals.md")]):
        assert parse_settings(text, ROOT / "loadfc.toml").sites


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("settings.md", [*FileKeys.model_fields, *SiteKeys.model_fields, *AlertSettings.model_fields]),
        ("operating.md", get_args(Code)),
        ("tables.md", direct_definitions(ROOT)),
    ],
)
def test_the_manual_names_every_key_alert_and_table(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if not re.search(rf"`\[*{name}\b", text)] == []


def test_links_between_pages_lead_somewhere():
    prose = {page: re.sub(r"(?s)```.*?```", "", page.read_text()) for page in PAGES}
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", prose[page])]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {page.name for page in PAGES[1:]} <= {Path(link).name for page, link in links if page == PAGES[0]}
