"""What a service publishes late, or replaces, reaches the store."""

from datetime import timedelta

import pandas as pd

from storage.records.fetches import FetchLog
from storage.records.inputs import read_series
from tasks.fetch import ingest
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import parse_settings
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.server import Reply


def test_kyushus_preliminary_month_is_replaced_six_weeks_after_its_end(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(ingest, "FEED_HISTORY", timedelta(days=90))
    january = pd.date_range("2026-01-01", periods=31 * 48, freq="30min", tz=made_up.TOKYO)
    published = {}
    server = serve(lambda visit: published.get(visit.path, Reply(status=404)))
    text = f"""
        [sites.kyushu]
        timezone = "Asia/Tokyo"
        country = "JP"
        model = "naive"
        load = {{ source = "japan_area", area = "kyushu", base_url = "{server.url}" }}
    """
    for day, load_mw in (("2026-02-20", 9_000), ("2026-03-15", 9_100)):
        file = made_up.area_file(january, [load_mw] * len(january), stamps_end=True)
        published["/eria_jukyu_202601_09.csv"] = Reply(file)
        (run,) = make_site_runs(parse_settings(text, tmp_path / "loadfc.toml"), None, f"{day}T09:00")
        ingest.Ingest(run, "load").fetch_history(FetchLog.read(run.store, "load"))
        newest = read_series(run.store, "load").drop_duplicates("interval_start", keep="last")
        assert list(newest["load_mw"]) == [load_mw] * len(january)
