"""Each service's limits, for clients that share nothing but the store's folder."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pytest

from tasks.sources.errors import SourceError
from tasks.sources.http.client import Client, RunMemory
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.http.service import DAY, HOUR, MINUTE, Cost, Service
from tests.tasks.sources.conftest import QUICK
from tests.tasks.sources.feeds.services import RESPONDENT, ZONE
from tests.tasks.sources.server import Reply, json_reply

NO_RETRIES = FetchPolicy(retries=0)


@pytest.fixture
def fleet(read, tmp_path):
    """Reads each of so many sites' own weather on 16 workers. Gives each one's count of rows, or its error."""

    memory = RunMemory()

    def fetch_all(sites, url):
        def fetch(site):
            client, points = Client(NO_RETRIES, tmp_path, memory), [{"latitude": site / 10, "longitude": 0}]
            try:
                return len(read("open_meteo", "2026-04-13", "2026-04-14", client=client, points=points, base_url=url))
            except SourceError as error:
                return str(error)

        with ThreadPoolExecutor(16) as workers:
            return list(workers.map(fetch, range(sites)))

    return fetch_all


def test_32_sites_on_16_workers_all_get_weather_from_a_service_that_takes_one_request_at_a_time(fleet, services, serve):
    busy = threading.Lock()

    def answer(visit):
        if not busy.acquire(blocking=False):
            return json_reply({"error": True, "reason": "Too many concurrent requests"}, 429)
        time.sleep(0.01)
        reply = services.answer(visit)
        busy.release()
        return reply

    server = serve(answer)
    assert fleet(32, server.url) == [24] * 32
    assert len(server.visits) == 32


def test_workers_in_the_queue_do_not_each_wait_for_a_dead_service(fleet, serve):
    server = serve(Reply(status=503))
    assert all("Could not read" in outcome for outcome in fleet(16, server.url))
    assert sorted(visit.path for visit in server.visits) == ["/v1/archive"] * 2 + ["/v1/forecast"] * 2


def test_energy_charts_gets_two_requests_a_minute_retries_included(read, services, serve, clock, tmp_path):
    asked_at = []

    def answer(visit):
        asked_at.append(clock.seconds)
        return Reply(status=500) if len(asked_at) == 2 else services.answer(visit)

    url = serve(answer).url
    for day in range(1, 6):
        client = Client(QUICK, tmp_path, RunMemory())
        assert len(read("energy_charts", f"2026-04-0{day}", "2026-04-07", client=client, country="de", base_url=url))
    assert [round((at - asked_at[0]) / 63) for at in asked_at] == [0, 0, 1, 1, 2, 2]
    assert all(third - first > 60 for first, third in zip(asked_at, asked_at[2:], strict=False))


def test_met_norway_gets_under_twenty_requests_a_second(read, services, serve, clock, tmp_path):
    asked_at = []
    url = serve(lambda visit: asked_at.append(clock.seconds) or services.answer(visit)).url
    points = [{"latitude": latitude, "longitude": 0} for latitude in range(20)]
    read("met_norway", "2026-04-15", "2026-04-17", client=Client(QUICK, tmp_path), points=points, base_url=url)
    assert 1 < asked_at[19] - asked_at[0] < 2


@pytest.mark.parametrize(("second", "earliest", "latest"), [(5, 60, 90), (61, 61, 61)])
def test_met_norway_is_not_called_on_the_hour(read, redirected, clock, tmp_path, second, earliest, latest):
    clock.seconds = 1_000 * HOUR + second
    points = [{"latitude": 0, "longitude": 0}]
    client = redirected(Client(QUICK, tmp_path))
    read("met_norway", "2026-04-15", "2026-04-17", client=client, points=points, base_url="https://api.met.no")
    assert earliest <= clock.seconds % HOUR <= latest


def test_calls_are_paced_and_history_leaves_a_reserve(clock, tmp_path):
    service = Service("Test", {MINUTE: 100, HOUR: 300, DAY: 1_000})
    clock.seconds = 1_000 * HOUR
    began, minutes = clock.seconds, []
    for _ in range(5):
        service.wait_for_room(tmp_path, Cost(40, is_history=True))
        minutes.append((clock.seconds - began) // 60)
    assert minutes == [0, 0, 1, 1, 2]
    with pytest.raises(SourceError, match="Later runs fetch it"):
        service.wait_for_room(tmp_path, Cost(40, is_history=True))
    service.wait_for_room(tmp_path, Cost(100))
    with pytest.raises(SourceError, match="300 calls in 1 h is used up"):
        service.wait_for_room(tmp_path, Cost(1))
    clock.sleep(3_600)
    service.wait_for_room(tmp_path, Cost(40, is_history=True))


def test_a_queue_too_long_for_a_run_is_not_joined(clock, tmp_path):
    clock.sleep = lambda seconds: None  # so many workers are waiting at once
    service = Service("Test", {MINUTE: 2})
    for _ in range(30):
        service.wait_for_room(tmp_path, Cost())
    with pytest.raises(SourceError, match="no room for another request in the next 15 minutes"):
        service.wait_for_room(tmp_path, Cost())


def test_entsoes_slow_replies_are_waited_for_unless_the_user_sets_a_timeout(
    read, services, serve, redirected, monkeypatch
):
    def scaled_down(service):
        assert service.slowest_reply > timedelta(seconds=90)
        return replace(service, slowest_reply=service.slowest_reply / 20)

    def read_with(policy):
        return read("entsoe", "2026-04-01", "2026-04-02", client=redirected(Client(policy), scaled_down), zone=ZONE)

    # The reply takes twice the scaled-down default timeout.
    monkeypatch.setattr(services, "url", serve(lambda visit: time.sleep(0.3) or services.answer(visit)).url)
    default = FetchPolicy.model_construct({"retries"}, timeout=FetchPolicy().timeout / 200, retries=0)
    assert len(read_with(default)) == 96
    with pytest.raises(SourceError, match="no answer"):
        read_with(FetchPolicy(timeout="0.15s", retries=0))


def test_a_lost_count_and_a_missed_lock_are_logged(tmp_path, caplog):
    service = Service("Shop", {MINUTE: 100}, one_at_a_time=True)
    with service.request_lock(tmp_path, 0):
        service.wait_for_room(tmp_path, Cost())
    assert caplog.text == ""
    (tmp_path / "allowance-shop.json").write_text("[[")
    service.wait_for_room(tmp_path, Cost())
    assert "starts again" in caplog.text
    with service.request_lock(tmp_path, 0), service.request_lock(tmp_path, 0):
        assert "without the lock" in caplog.text


def test_eia_gets_under_five_requests_a_second(read, serve, services, clock, tmp_path):
    times = []
    server = serve(lambda visit: times.append(clock.seconds) or services.answer(visit))
    for _ in range(9):
        read(
            "eia",
            "2026-03-01",
            "2026-03-02",
            client=Client(QUICK, tmp_path),
            base_url=server.url,
            respondent=RESPONDENT,
        )
    assert [fifth - first > 1 for first, fifth in zip(times, times[4:], strict=False)] == [True] * 5
