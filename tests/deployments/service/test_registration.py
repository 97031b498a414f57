"""How a running service follows its settings file, on a real Prefect server but without a runner."""

from datetime import timedelta

import pandas as pd
import pytest
from prefect import get_client

from deployments.service.registration import Registration, drop_others, own_deployments
from flows.prefect_runs import find_runs, store_tag
from storage.store import Store
from tasks.settings.ownership import claim_names
from tasks.settings.settings_file import read_settings
from tests.serving import until, zone_at_noon
from tests.sites import site_table, write_config, write_files
from tests.tasks.meters.supplier import CONTRACTS, Supplier, readings


def site(name, issue_time="22:00", keys="resolution = '1h'"):
    keys = f"model = 'naive'\nissue_time = '{issue_time}'\ngate = '23:00'\n{keys}"
    return site_table(name, zone_at_noon(), keys=keys, paths={"load": "load.csv"})


class Served:
    """A `Registration`, with what it has put on the server."""

    def __init__(self, folder, client):
        self.folder, self.client, self.store = folder, client, Store.open(folder / "store")
        self.added, self.copies = [], []

    def start(self, *tables):
        settings = read_settings(write_config(self.folder, *tables))
        self.registration = Registration(settings, None, self._add, self.copies.append)
        self.registration.start()
        self.registration.catch_up()

    def _add(self, deployment):
        self.added.append(deployment.full_name)
        return deployment.apply()

    def edit(self, *tables):
        write_config(self.folder, *tables)
        self.added.clear()
        for _ in range(2):  # an edit is applied once the file has stopped changing
            self.registration.update_schedules()

    def deployments(self, flow):
        return {one.name: one for one in own_deployments(self.client, self.store) if one.entrypoint.endswith(flow)}

    def catch_ups(self):
        return [run for run in find_runs(self.client, store_tag(self.store)) if "catch-up" in run.tags]


@pytest.fixture
def served(tmp_path, prefect_server):
    with get_client(sync_client=True) as client:
        yield (served := Served(tmp_path, client))
    drop_others(served.store, set())


def test_an_added_site_is_scheduled_and_caught_up_and_a_broken_edit_changes_nothing(served, capsys):
    served.start(site("old"))
    served.edit(site("old"), site("new", "06:00"))
    assert set(served.deployments("day_ahead")) == {"old", "new"}
    assert [name for name in served.added if name.endswith("/old")] == []
    (shared,) = served.deployments("intraday").values()
    assert shared.parameters["sites"] == list(served.copies[-1].sites) == ["old", "new"]
    (catch_up,) = served.catch_ups()
    assert catch_up.parameters["sites"] == ["new"]

    for broken, cause in (["[sites"], "not valid TOML"), (["store = 'other'", site("old")], "Restart `loadfc serve`"):
        served.edit(*broken)
        assert cause in capsys.readouterr().err
        assert (set(served.deployments("day_ahead")), len(served.copies)) == ({"old", "new"}, 1)

    served.edit(site("old"), site("new", "06:00"), "# fixed")
    assert (served.added, len(served.catch_ups())) == ([], 1)

    served.edit(site("old"))
    assert (set(served.deployments("retune")), set(served.deployments("day_ahead"))) == ({"old"}, {"old", "new"})
    served.client.delete_flow_run(catch_up.id)  # the removed site's deployment was kept for this run
    served.registration.update_schedules()
    assert set(served.deployments("day_ahead")) == {"old"}


def test_an_edit_that_takes_another_files_site_waits_until_that_file_is_gone(served, capsys, monkeypatch):
    monkeypatch.setattr("deployments.service.registration._RELOAD_SECONDS", 0)
    (trial := served.folder / "trial.toml").write_text(site("new", "20:00"))
    claim_names(read_settings(trial), None)
    served.start(site("old"))
    served.edit(site("old"), site("new", "21:00"))
    assert "would overwrite" in capsys.readouterr().err
    assert (set(served.deployments("day_ahead")), served.copies) == ({"old"}, [])
    trial.unlink()
    served.registration.update_schedules()
    assert set(served.deployments("day_ahead")) == {"old", "new"}


def test_an_added_delivery_is_checked_and_its_fault_does_not_undo_the_edit(served, capsys):
    served.start(site("old"))
    for to, cause in (("sftp://desk@127.0.0.1/a.csv", "no key file"), ("${NO_SUCH_URL}/a.csv", "is not set")):
        served.edit(site("old"), site("new", "21:00"), f"[[delivery]]\nto = '{to}'\noptions.key_file = 'id'")
        assert (cause in capsys.readouterr().err, set(served.deployments("day_ahead"))) == (True, {"old", "new"})


def test_an_unknown_resolution_is_warned_of_and_corrected_once_the_source_works(served, capsys):
    def interval():
        served.registration.update_schedules()
        return served.deployments("intraday")["meter"].schedules[0].schedule.interval

    served.start(site("meter", keys=""))
    assert "the resolution of meter is not known" in capsys.readouterr().err
    assert interval() == timedelta(minutes=30)
    today = pd.Timestamp.now(zone_at_noon()).date()
    write_files(served.folder, today - timedelta(days=5), today, zone_at_noon(), interval_minutes=15)
    until(lambda: interval() == timedelta(minutes=15), 30)
    printed = capsys.readouterr()
    assert ("every 15 minutes" in printed.out, printed.err) == (True, "")


def test_a_site_that_a_run_finds_in_the_contracts_is_scheduled_without_an_edit(served):
    defaults = f"[defaults]\ntimezone = '{zone_at_noon()}'\ncountry = 'DE'\nmodel = 'naive'\nissue_time = '06:00'"
    supplier = Supplier(served.folder).configure(more=CONTRACTS, defaults=defaults)
    supplier.write(readings())
    supplier.write_contracts("a,2024-01-01,,north")
    supplier.read()
    served.start(text := supplier.config.read_text())
    supplier.write_contracts("a,2024-01-01,,north", "b,2024-01-01,,south")
    supplier.read()
    served.edit(text)
    assert ["north", "south"] in [each.parameters["sites"] for each in served.deployments("day_ahead").values()]
    assert ["south"] in [run.parameters["sites"] for run in served.catch_ups()]
