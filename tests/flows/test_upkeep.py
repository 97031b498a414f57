"""Downtime, the watchdog's rescue, upkeep and deployments."""

import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta

import pytest
from prefect import get_client, tags
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.filters import ArtifactFilter
from prefect.context import FlowRunContext
from prefect.states import Running, Scheduled
from prefect.workers.process import ProcessWorker

from deployments.service.registration import clear_backlog, drop_others, refuse_taken_names
from deployments.service.schedules import deployments_for, watchdog_time
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.prefect_runs import find_runs, store_tag
from flows.upkeep import upkeep
from flows.watchdog import watchdog
from loadfc import InputError, Site
from storage.store import Store
from storage.tables import FORECASTS
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.flows.projects import broken
from tests.sites import run_flow, select, site_table, write_config, write_files


@pytest.fixture
def config(tmp_path):
    write_files(tmp_path, first=date(2024, 5, 1), interval_minutes=30)
    return write_config(tmp_path, site_table(keys="model = 'naive'"))


@pytest.fixture
def store(config):
    return Store.open(config.parent / "store")


def test_the_watchdog_runs_between_the_issue_time_and_the_gate():
    assert watchdog_time(Site(timezone="UTC", country="DE")) == time(9, 40)
    assert watchdog_time(Site(timezone="UTC", country="DE", issue_time=time(9, 50))) == time(9, 55)


def test_the_scheduled_watchdog_makes_a_forecast_that_is_missing(config):
    run_flow(watchdog, config, "2024-06-10T09:40", rescue=True)
    assert len(select(config, "FROM gate_forecasts")) == 48
    assert select(config, "FROM alerts WHERE code = 'forecast_missing'")["resolved_at"].notna().tolist() == [True]


def test_upkeep_merges_files_and_prunes_only_this_stores_old_runs(config, store, cli, monkeypatch, prefect_server):
    with tags(store_tag(store)):
        own = day_ahead(str(config), as_of="2024-06-10T09:00", return_state=True).state_details.flow_run_id
    other = day_ahead(str(config), as_of="2024-06-11T09:00", return_state=True).state_details.flow_run_id
    assert cli("upkeep", "--config", config)[0] == 0
    assert (len(store.site("town").files(FORECASTS)), len(select(config, "FROM forecasts"))) == (1, 96)
    with get_client(sync_client=True) as client:
        charts = ArtifactFilter(flow_run_id={"any_": [own]})
        assert client.read_artifacts(artifact_filter=charts)
        monkeypatch.setattr("flows.stages.timedelta", lambda days: timedelta(0))  # all is now past keeping
        upkeep(str(config))
        assert (find_runs(client, store_tag(store)), client.read_artifacts(artifact_filter=charts)) == ([], [])
        assert client.read_flow_run(other).state.is_completed()


def test_a_restart_clears_what_was_overdue_or_cut_off_and_keeps_the_rest(config, store, tmp_path, prefect_server):
    site_runs = make_site_runs(read_settings(config), None)
    deployments = list(deployments_for(site_runs, str(config), store_tag(store), {run.name: None for run in site_runs}))
    (frequent,) = [deployment for deployment in deployments if deployment.flow_name == "intraday"]
    assert frequent.schedules[0].schedule.interval == timedelta(minutes=30)
    deployment_id, now = frequent.apply(), datetime.now(UTC)
    with get_client(sync_client=True) as client:
        states = {
            "overdue": (Scheduled(scheduled_time=now - timedelta(hours=5)), ["catch-up"]),
            "by hand": (Scheduled(scheduled_time=now - timedelta(minutes=1)), []),
            "cut off": (Running(), []),
        }
        for name, (state, labels) in states.items():
            client.create_flow_run_from_deployment(deployment_id, name=name, state=state, tags=labels)
        clear_backlog(store)
        assert {run.name: run.state_name for run in find_runs(client, store_tag(store))} == {
            "by hand": "Scheduled",
            "cut off": "Crashed",
        }
        refuse_taken_names(store, [frequent.full_name])
        with pytest.raises(InputError, match="not this store's"):
            refuse_taken_names(Store.open(tmp_path / "another"), [frequent.full_name])
        client.delete_deployment(deployment_id)


def test_a_prefect_worker_runs_what_deploy_registered(config, store, cli, prefect_server):
    assert cli("deploy", "--config", config, "--work-pool", "pool")[0] == 2
    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client:
        client.create_work_pool(WorkPoolCreate(name="pool", type="process", base_job_template=template))
        assert cli("deploy", "--config", config, "--work-pool", "pool")[0] == 0
        deployment = client.read_deployment_by_name("day-ahead/town")
        client.create_flow_run_from_deployment(deployment.id, parameters={"as_of": "2024-06-10T09:00"})
    (config.parent / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    worker = (
        "import asyncio; from prefect.workers.process import ProcessWorker; "
        "asyncio.run(ProcessWorker('pool').start(run_once=True))"
    )
    subprocess.run([sys.executable, "-c", worker], cwd=config.parent, check=True, timeout=300)
    drop_others(store, set())
    assert len(select(config, "FROM gate_forecasts")) == 48


def test_a_scheduled_run_that_is_long_overdue_expires(config, prefect_server):
    with get_client(sync_client=True) as client:
        run = client.create_flow_run(intraday, parameters={"config": str(config)})
    overdue = run.model_copy(update={"auto_scheduled": True, "expected_start_time": run.created - timedelta(hours=2)})
    with FlowRunContext.model_construct(flow_run=overdue, flow=intraday):
        assert intraday.fn(str(config)).name == "Expired"
    assert not (config.parent / "store").exists()


def test_a_failure_of_the_stores_upkeep_is_cleared_whichever_site_has_the_alert(tmp_path):
    def sites_with_the_alert():
        sql = "FROM alerts WHERE resolved_at IS NULL AND subject = 'upkeep of the store'"
        return list(select(config, sql)["site"])

    config = write_config(tmp_path, site_table("a"), site_table("b"))
    for also_broken in ([], ["tasks.upkeep.prune_fits"]):  # a site's own failure is no reason to keep it open
        with broken(*also_broken):
            with broken("tasks.upkeep.prune_raw"):
                assert run_flow(upkeep, config, sites=["b"]).is_failed()
            assert sites_with_the_alert() == ["b"]
            run_flow(upkeep, config)
            assert sites_with_the_alert() == []
