"""A second settings file cannot overwrite a site by accident, and every deliberate change keeps working."""

import os
import re
import shutil

import pytest

from flows.daily import day_ahead
from storage.maintenance.backup import back_up
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.state import open_run
from tasks.settings.ownership import OwnedError, check_feeds, claim_names
from tasks.settings.settings_file import SERVED_COPY_VARIABLE, SERVED_PATH_VARIABLE, read_settings
from tests.flows.projects import LOAD_ONLY, NAIVE, alerts_table, broken, notified
from tests.promises.recordings import RELEASES
from tests.sites import run_flow, select, site_table, write_config, write_files

TOWN = site_table(keys=NAIVE, paths=LOAD_ONLY)
OTHER_TOWN = site_table(keys=NAIVE, paths={"load": "other/load.csv"})
VILLAGE = site_table("village", keys=NAIVE, paths=LOAD_ONLY)


def claim(path, *parts, sites=None):
    if parts:
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join(parts))
    claim_names(read_settings(path), sites)
    return path


def assert_refused(path, *parts):
    with pytest.raises(OwnedError, match="would overwrite"):
        claim(path, *parts)


@pytest.fixture
def first(tmp_path):
    return claim(tmp_path / "project" / "loadfc.toml", TOWN, "[totals.all]\nsites = 'all'")


def test_a_replay_from_a_second_file_writes_nothing_and_the_remedies_work(tmp_path, cli):
    def replay(config):
        return cli("run", "--config", config, "--as-of", "2024-04-10T09:00")

    def files():
        return {
            path: path.read_bytes() for path in tmp_path.glob("store/**/*") if path.is_file() and path.suffix != ".lock"
        }

    write_files(tmp_path)
    write_files(tmp_path / "other", seed=1)
    assert replay(config := write_config(tmp_path, TOWN))[0] == 0
    before, second = files(), tmp_path / "trial.toml"
    second.write_text(OTHER_TOWN)
    status, printed = replay(second)
    assert (status, f"{config} defines 'town' differently" in printed, files() == before) == (2, True, True)
    assert run_flow(day_ahead, second, "2024-04-10T09:00").name == "Refused"
    assert "would overwrite" in cli("deploy", "--work-pool", "pool", "--config", second)[1]
    assert [cli(*words, "--config", second)[0] for words in (["status"], ["query", "FROM sites"])] == [0, 0]
    own_store, sharing = re.findall("`(.*?)`", printed)
    second.write_text(f"{own_store}\n{OTHER_TOWN}")
    assert (replay(second)[0], files() == before) == (0, True)
    second.write_text(f"{sharing}\n{OTHER_TOWN}")
    assert (replay(second)[0], replay(config)[0]) == (0, 0)
    assert len(select(config, "FROM load_versions")) > len(select(config, "FROM loads"))


def test_a_refused_live_run_is_notified(first, webhook, cli):
    (second := first.with_name("cron.toml")).write_text(f"{OTHER_TOWN}\n{alerts_table(webhook)}")
    assert cli("run", "--config", second)[0] == 2
    assert "would overwrite" in notified(webhook)


def test_under_serve_an_edit_that_takes_another_files_site_costs_no_forecast(first, monkeypatch):
    served = claim(first.with_name("served.toml"), VILLAGE)
    monkeypatch.setenv(SERVED_PATH_VARIABLE, str(served))
    monkeypatch.setenv(SERVED_COPY_VARIABLE, str(shutil.copy(served, first.with_name("copy"))))
    served.write_text(VILLAGE + OTHER_TOWN)
    settings = open_run(DAY_AHEAD, str(served), ["village"]).settings
    assert (list(settings.sites), "would overwrite" in settings.fault) == (["village"], True)


def test_totals_and_other_folders_are_covered(first, tmp_path):
    second = first.with_name("second.toml")
    assert_refused(second, VILLAGE, "[totals.all]\nsites = 'all'")
    assert_refused(second, VILLAGE, "[totals.town]\nsites = 'all'")
    assert_refused(second, TOWN.replace("Berlin", "London"))
    assert_refused(tmp_path / "elsewhere" / "loadfc.toml", "store = '../project/store'", TOWN)  # another load.csv


def test_other_sites_and_the_same_definition_can_share_a_store(first):
    second = claim(first.with_name("second.toml"), TOWN, VILLAGE)
    claim(second, OTHER_TOWN, VILLAGE, sites=["village"])
    assert_refused(second)  # running with the same definition gave it no right to the site
    assert_refused(first, TOWN, VILLAGE.replace("load.csv", "village.csv"))


def test_serve_refuses_another_definition_and_takes_over_the_same_one(first, cli, monkeypatch):
    monkeypatch.setattr("os.environ", os.environ.copy())  # `serve` configures Prefect there
    (served := first.with_name("served.toml")).write_text(OTHER_TOWN)
    with broken("deployments.cli.commands.serve._named_server", error=KeyboardInterrupt):
        status, printed = cli("serve", "--config", served)
        assert (status, "would overwrite" in printed) == (2, True)
        served.write_text(TOWN)
        assert cli("serve", "--config", served)[0] == 0
    assert_refused(first, OTHER_TOWN)
    claim(served)


@pytest.mark.parametrize(
    "change",
    [
        lambda first: first.unlink(),
        lambda first: first.rename(first.with_name("loadfc.toml.old")),
        lambda first: first.write_text(VILLAGE),
        lambda first: first.write_text(f"store = 'new'\n{TOWN}"),
    ],
)
def test_a_site_passes_to_another_file_once_the_first_no_longer_has_it(first, change):
    change(first)
    claim(first.with_name("second.toml"), OTHER_TOWN)
    assert_refused(first.with_name("third.toml"), TOWN)


def test_a_typing_error_does_not_lose_a_file_its_sites(first, caplog):
    first.write_text("[sites.town")
    second = claim(first.with_name("second.toml"), OTHER_TOWN)
    assert f"{first} cannot be read" in caplog.text
    claim(first, TOWN)
    assert_refused(second)


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_project_can_be_edited_and_is_still_protected(first, tmp_path, move):
    folder = move(first.parent, tmp_path / os.fsdecode(b"caf\xe9"))
    assert_refused(folder / "second.toml", OTHER_TOWN)
    claim(folder / "loadfc.toml", OTHER_TOWN)
    assert_refused(folder / "second.toml", TOWN)


def test_a_link_that_leads_to_a_new_version_of_the_settings_is_the_same_file(tmp_path):
    for version, site in (("1", TOWN), ("2", OTHER_TOWN)):
        (tmp_path / version).mkdir()
        (tmp_path / "current").unlink(missing_ok=True)
        (tmp_path / "current").symlink_to(version)
        claim(tmp_path / "current" / "loadfc.toml", f"store = '{tmp_path}/store'", site)
    assert_refused(tmp_path / "1" / "loadfc.toml")


def test_a_backup_can_be_restored_for_other_settings(first, monkeypatch):
    monkeypatch.setattr("storage.views.build_database", lambda path, definitions: None)
    open_run(DAY_AHEAD, str(first))
    back_up(first.with_name("store"), first.with_name("restored"))
    claim(first.with_name("restored.toml"), "store = 'restored'", OTHER_TOWN)
    assert_refused(first.with_name("third.toml"), "store = 'restored'", TOWN)


def test_a_backtest_is_refused_only_if_it_would_store_another_feed(tmp_path):
    def check(*parts):
        (trial := tmp_path / "trial.toml").write_text("\n".join(parts))
        check_feeds(read_settings(trial), None)

    feed = "[sites.town.weather]\nsource = 'open_meteo'\npoints = [{ latitude = 52.5, longitude = 13.4 }]"
    claim(tmp_path / "loadfc.toml", TOWN, feed)
    check(OTHER_TOWN.replace("naive", "paper"), feed)
    check("share_sites = true", TOWN, feed.replace("52.5", "48.1"))
    with pytest.raises(OwnedError, match="would overwrite"):
        check(TOWN, feed.replace("52.5", "48.1"))


def test_a_damaged_record_costs_no_run(first):
    (first.parent / "store" / "owners").write_text("{")
    claim(first)
    assert_refused(first.with_name("second.toml"), OTHER_TOWN)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.commit)
def test_files_that_shared_a_site_under_an_older_release_keep_working(release, tmp_path):
    first, older = claim(release.unpack(tmp_path) / "loadfc.toml"), tmp_path / "older.toml"
    older.write_text(OTHER_TOWN)
    os.utime(older, (1e9, 1e9))
    claim(older)
    claim(older, TOWN)  # an edit
    claim(first)
    assert_refused(tmp_path / "newer.toml", OTHER_TOWN)
