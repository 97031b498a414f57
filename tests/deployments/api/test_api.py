"""The HTTP API's replies. These tests read the store in their own process; `test_server` uses the real ones."""

import asyncio
import io
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from functools import partial
from types import SimpleNamespace

import httpx
import pandas as pd
import pytest

from deployments.api import answers, schemas
from deployments.api.app import api_app
from deployments.api.reader import Reader
from deployments.api.schemas import ApiError
from deployments.pages import served
from deployments.service.prefect_server.access import (
    PASSWORD_VARIABLE,
    TOKEN_VARIABLE,
    behind_password_or_token,
    warn_of_lone_token,
)
from storage.files import parquet
from storage.records.alerts import Acknowledgement
from storage.tables import FORECASTS, LOAD_FLAGS
from tests.storage.direct import select
from tests.stores import configure, damage, no_database, put_alert, put_days, put_forecast, put_load  # noqa: F401
from tests.tasks.meters.supplier import Supplier, readings

FORMULA, MARKUP = "=1+1", "<b>Mühle</b> & co/{x}"
DAY = date(2024, 10, 27)  # it has 25 hours


@pytest.fixture(autouse=True)
def own_process(monkeypatch):
    monkeypatch.setattr("deployments.api.reader.reading_process", lambda: ThreadPoolExecutor(1))
    monkeypatch.setattr("deployments.api.app._TIMEOUTS_SECONDS", (0, 0))


def get(app, route, headers=None, **query):
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost/v1", headers=headers)
    return asyncio.run(client.get(route, params=query))


@pytest.fixture
def api(tmp_path):
    config, subjects = configure(tmp_path, ["town", FORMULA, MARKUP], "Europe/Berlin", "[totals.all]\nsites = 'all'")
    return SimpleNamespace(config=config, subjects=subjects, get=partial(get, api_app(config, None, [])))


@pytest.mark.parametrize("name", [FORMULA, MARKUP, "all"])
@pytest.mark.parametrize("shape", [{}, {"unit": "kWh", "quantile": "0.67", "resolution": "15min"}])
def test_a_forecast_is_the_file_that_export_writes(api, tmp_path, cli, name, shape):
    put_forecast(api.subjects[name], "2024-10-26T09:00")
    flags = [f"--{key}={value}" for key, value in shape.items()]
    for form, media_type in {"json": "application/json", "csv": "text/csv; charset=utf-8"}.items():
        out = tmp_path / f"file.{form}"
        assert cli("export", "--config", api.config, "--date", DAY, f"--site={name}", "--out", out, *flags)[0] == 0
        reply = api.get("forecasts", site=name, date=DAY, format=form, **shape)
        assert (reply.content, reply.headers["content-type"]) == (out.read_bytes(), media_type)
    assert list(pd.read_csv(out)) == list(schemas.ForecastRow.model_fields)


def test_gate_and_latest_agree_with_the_views(api):
    town = api.subjects["town"]
    put_forecast(town, "2024-10-26T11:00", 200)
    late = api.get("forecasts", site="town", date=DAY)
    assert (late.status_code, "which=latest" in late.text) == (404, True)
    put_forecast(town, "2024-10-26T09:00", 100)
    put_forecast(town, "2024-10-27T12:00", 300, "intraday")
    put_forecast(town, "2024-10-27T09:00", 400)
    for which, distinct in {"gate": 2, "latest": 3}.items():
        stored = select(api.config, f"FROM {which}_forecasts WHERE target_date = '{DAY}' ORDER BY target_start")
        rows = pd.DataFrame(api.get("forecasts", site="town", date=DAY, which=which).json())
        assert (rows["value"].tolist(), rows["value"].nunique()) == (stored["load_mw"].tolist(), distinct)
        assert pd.to_datetime(rows["issued_at"]).tolist() == stored["issued_at"].tolist()


def test_the_latest_total_has_no_rows_of_a_version_that_it_replaced(api):
    put_forecast(api.subjects["all"], "2024-10-26T09:00", minutes=15, sites_missing=1)
    put_forecast(api.subjects["all"], "2024-10-26T09:00", published_at=pd.Timestamp.now("UTC"))
    rows = api.get("forecasts", site="all", date=DAY, which="latest").json()
    assert [row["status"] for row in rows] == ["ok"] * 25


def test_an_old_day_is_read_without_the_files_of_later_days(api, monkeypatch):
    for eve in ("2024-10-26", "2024-12-01"):
        put_forecast(api.subjects["town"], f"{eve}T09:00")
    decoded, decode = [], parquet._decode_once
    monkeypatch.setattr(parquet, "_decode_once", lambda *arguments: decoded.append(arguments) or decode(*arguments))
    assert (len(api.get("forecasts", site="town", date=DAY).json()), len(decoded)) == (25, 1)


def test_loads_agree_with_the_view_after_a_correction_a_withdrawal_and_a_flag(api):
    town = api.subjects["town"]
    put_load(town, DAY - timedelta(days=1), range(-10, 90))
    put_load(town, DAY, [500, float("nan")])
    flag = {"interval_start": town.site.at(DAY), "flag": "spike", "written_at": pd.Timestamp.now("UTC")}
    town.store.append(LOAD_FLAGS, [flag])
    span = "interval_start >= '2024-10-26 22:00Z' AND interval_start < '2024-10-27 23:00Z'"
    stored = select(api.config, f"FROM loads WHERE {span} ORDER BY interval_start")
    rows = api.get("loads", site="town", start=DAY, end=DAY).json()
    assert [(pd.Timestamp(row["interval_start"]), row["load_mw"]) for row in rows] == [
        *zip(stored["interval_start"], stored["load_mw"], strict=True)
    ]
    assert (len(rows), rows[0]["load_mw"], rows[0]["flag"], rows[1]["flag"]) == (24, 500, "spike", None)
    everything = api.get("loads", site="town", start=date.min, end=date.max, format="csv").text
    assert pd.read_csv(io.StringIO(everything))["load_mw"].agg(["count", "min"]).tolist() == [99, -10]
    assert api.get("loads", site=FORMULA, start=DAY, end=DAY).json() == []


def test_sites_and_alerts_are_what_status_shows(api, cli):
    for subject in api.subjects.values():
        put_days(subject)
    put_alert(api.subjects["town"], "outlier", "Cleared.", resolved_at=pd.Timestamp.now("UTC"))
    put_alert(api.subjects["town"], "stale_data", "Late.")
    put_alert(api.subjects["all"], "run_failed", "Failed.", "critical")
    status, sites = json.loads(cli("status", "--config", api.config, "--format", "json")[1]), api.get("sites").json()
    assert [site | {"as_of": ""} for site in sites["sites"]] == [site | {"as_of": ""} for site in status["sites"]]
    assert sites["needing_attention"] == status["needing_attention"] == 2
    alerts = api.get("alerts").json()
    assert alerts == [{"site": site["site"], **alert} for site in status["sites"] for alert in site["alerts"]]
    assert [alert["code"] for alert in alerts] == ["run_failed", "stale_data"]
    assert api.get("alerts", site="town").json() == alerts[1:]
    assert set(alerts[0]) == set(schemas.AlertRow.model_fields)
    assert set(sites["sites"][0]) == set(schemas.SiteDetails.model_fields)


def test_a_state_is_read_again_only_after_a_change(api, monkeypatch):
    reads, read = [], served.read_state
    monkeypatch.setattr(
        served, "read_state", lambda *given, **more: reads.append(given[0].name) or read(*given, **more)
    )
    monkeypatch.setattr(served, "is_settled", lambda changed_ns: True)
    assert (api.get("sites").json()["sites"][0]["alerts"], len(reads)) == ([], 4)
    put_alert(api.subjects["town"], "stale_data", "Late.")
    assert [site["site"] for site in api.get("sites").json()["sites"] if site["alerts"]] == reads[4:] == ["town"]


def test_text_stays_text(api):
    assert api.get("alerts", format="csv").text == ",".join(schemas.AlertRow.model_fields) + "\n"
    put_days(api.subjects[FORMULA])
    acknowledgement = Acknowledgement(pd.Timestamp.now("UTC"), "+by", "-reason")
    put_alert(api.subjects[FORMULA], "stale_data", '@SUM(1,"a")\n=2', acknowledgement=acknowledgement)
    today = pd.Timestamp.now("Europe/Berlin").date()
    put_load(api.subjects[FORMULA], today, [1.0])
    for route, query in {"sites": {}, "alerts": {}, "loads": {"start": today, "end": today}}.items():
        reply = api.get(route, site=FORMULA, format="csv", **query)
        assert set(pd.read_csv(io.StringIO(reply.text))["site"]) == {"'=1+1"}
    names, texts = ["message", "acknowledged_by", "acknowledged_reason"], ['@SUM(1,"a")\n=2', "+by", "-reason"]
    in_csv, in_json = pd.read_csv(io.StringIO(api.get("alerts", format="csv").text)), api.get("alerts").json()
    assert (in_csv[names].iloc[0].tolist(), [in_json[0][name] for name in names]) == ([f"'{x}" for x in texts], texts)
    for reply in (api.get("sites", site=MARKUP), api.get("sites", site=f"{MARKUP}?")):
        assert MARKUP in reply.text
        assert (reply.headers["content-type"], reply.headers["x-content-type-options"]) == (
            "application/json",
            "nosniff",
        )


@pytest.mark.parametrize(
    ("route", "query", "status", "name"),
    [
        ("forecasts", {"site": "twon"}, 404, "site"),
        ("forecasts", {"site": "x" * 5000}, 422, "site"),
        ("forecasts", {"site": ["town", "all"]}, 422, "site"),
        ("forecasts", {"date": "0001-01-01"}, 404, "date"),
        ("forecasts", {"date": "9999-12-31", "which": "latest"}, 404, "date"),
        *(("forecasts", {"date": text}, 422, "date") for text in ([], "0", "27.10.2024", "2024-02-30")),
        *(("forecasts", {"quantile": text}, 422, "quantile") for text in ("67", "0", "nan", "high", "")),
        *(("forecasts", {name: "x"}, 422, name) for name in ("which", "unit", "resolution", "format", "quantil")),
        ("loads", {"site": "all"}, 404, "site"),
        ("loads", {"end": "2024-10-26"}, 409, "end"),
    ],
)
def test_a_wrong_parameter_is_named(api, route, query, status, name):
    valid = {"site": "town"} | ({"date": DAY} if route == "forecasts" else {"start": DAY, "end": DAY})
    reply = api.get(route, **valid | query)
    assert (reply.status_code, reply.json()["detail"].partition(":")[0]) == (status, name)


def test_a_reply_that_would_be_too_large_is_refused_whole(api, monkeypatch):
    monkeypatch.setattr(answers, "MOST_ROWS", 25)
    put_load(api.subjects["town"], DAY, range(26))
    assert len(api.get("loads", site="town", start=DAY, end=DAY).json()) == 25
    reply = api.get("loads", site="town", start=DAY, end=date.max)
    assert (reply.status_code, reply.json()["detail"].startswith("start, end: Ask for fewer days")) == (409, True)


def test_a_damaged_file_is_named_and_other_sites_are_served(api):
    for name in ("town", "all"):
        put_forecast(api.subjects[name], "2024-10-26T09:00")
    path = damage(api.subjects["town"], FORECASTS)
    reply = api.get("forecasts", site="town", date=DAY)
    assert (reply.status_code, path.name in reply.text, "retry-after" in reply.headers) == (503, True, True)
    assert api.get("forecasts", site="all", date=DAY).status_code == 200
    assert api.get("sites").json()["sites"][0]["state"] == "unreadable"


def test_it_follows_edits_of_the_settings_and_outlasts_bad_ones(api):
    text = api.config.read_text()
    api.config.write_text("[broken")
    assert (api.get("sites").status_code, "not valid TOML" in api.get("sites").text) == (503, True)
    api.config.write_text(text)
    assert api.get("sites", site="new").status_code == 404
    for edit in (f"{text}\n[sites.new]", "[broken", f"store = 'elsewhere'\n{text}"):
        api.config.write_text(edit)
        assert api.get("sites", site="new").status_code == 200


def test_it_follows_the_sites_of_meters_and_otherwise_keeps_the_settings(tmp_path, monkeypatch):
    reads, read = [], served.read_settings
    monkeypatch.setattr(served, "read_settings", lambda path: reads.append(path) or read(path))
    monkeypatch.setattr(served, "is_settled", lambda changed_ns: True)
    supplier = Supplier(tmp_path).configure()
    app = api_app(supplier.config, None, [])
    for meters in ("a", "ab"):
        supplier.write(readings(meters))
        supplier.read()
        for _ in range(3):
            reads.clear()
            assert [site["site"] for site in get(app, "sites").json()["sites"]] == list(meters)
        assert not reads


def test_only_the_served_sites_and_their_totals_are_shown(api):
    app = api_app(api.config, ["town"], [])
    assert {site["site"] for site in get(app, "sites").json()["sites"]} == {"town", "all"}
    assert get(app, "alerts", site=FORMULA).status_code == 404


@pytest.mark.parametrize(
    ("variables", "opening"),
    [
        ({TOKEN_VARIABLE: " "}, None),
        ({TOKEN_VARIABLE: "t0ken\n"}, {"Bearer t0ken", "bearer t0ken"}),
        ({PASSWORD_VARIABLE: "a:b"}, {"Basic YTpi"}),
        ({PASSWORD_VARIABLE: "a:b", TOKEN_VARIABLE: "t0ken"}, {"Basic YTpi", "Bearer t0ken", "bearer t0ken"}),
    ],
)
def test_which_credentials_open_it(api, monkeypatch, capsys, variables, opening):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    given = {"", "Bearer", "Bearer ", "Bearer t0ke", "Bearer t0ken", "bearer t0ken", "Bearer YTpi", "Basic t0ken"}
    given |= {"Basic YTpi", "t0ken"}
    app = behind_password_or_token(api_app(api.config, None, []))
    statuses = {each: get(app, "alerts", {"Authorization": each}).status_code for each in given}
    assert statuses == {each: 200 if opening is None or each in opening else 401 for each in given}
    warn_of_lone_token()
    assert ("protects only /v1" in capsys.readouterr().out) == (opening == {"Bearer t0ken", "bearer t0ken"})


def test_equal_requests_share_a_read_and_the_queue_is_limited(monkeypatch, tmp_path):
    reads, reader = [], Reader(tmp_path, None, 0)
    monkeypatch.setattr("deployments.api.reader._answer", lambda *given: reads.append(given[-1].site) or b"")
    monkeypatch.setattr("deployments.api.reader.MOST_WAITING", 2)

    async def ask():
        queries = (schemas.AlertsQuery(site=name) for name in "aabac")
        return await asyncio.gather(*map(reader.answer, queries), return_exceptions=True)

    *answered, refused = asyncio.run(ask())
    assert (reads, answered, refused.args[0]) == (["a", "b"], [b""] * 4, 503)


@pytest.mark.slow
def test_a_reading_process_has_low_priority_and_is_replaced_if_it_dies(api, monkeypatch):
    monkeypatch.undo()
    reader, query = Reader(api.config, None, 300), schemas.AlertsQuery()

    async def ask():
        assert await reader.answer(query) == b"[]"
        pid = reader._pool.submit(os.getpid).result()
        assert os.getpriority(os.PRIO_PROCESS, pid) == min(os.nice(0) + 10, 19)
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(ApiError, match="died or hung"):
            await reader.answer(query)
        assert await reader.answer(query) == b"[]"

    try:
        asyncio.run(ask())
    finally:
        reader.close()
