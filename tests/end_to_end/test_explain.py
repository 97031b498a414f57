"""`loadfc explain` on forecasts that the real flow published."""

import json

import pytest

from tests.sites import SERIES, select, site_table, write_config


def test_most_of_tokyos_miss_on_13_july_2023_came_from_the_weather_forecast(tmp_path, cli, shared):
    paths = {series: shared / "data" / "tepco" / f"{series}.csv" for series in SERIES}
    config = write_config(tmp_path, site_table("tokyo", "Asia/Tokyo", "JP", paths=paths), "[totals.all]\nsites = 'all'")
    for as_of in ("2023-07-12T10:00", "2023-07-14T10:00"):
        assert cli("run", "--config", config, "--as-of", as_of)[0] == 0
    drifts = select(config, "FROM alerts WHERE code = 'accuracy_drift' ORDER BY site")
    assert drifts["site"].tolist() == ["all", "tokyo"]
    assert drifts["message"].str.startswith("The forecast for 2023-07-13 was off").all()
    status, printed = cli("explain", "--config", config, "--date", "2023-07-13", "--format", "json")
    day, total = json.loads(printed)
    assert (status, day["before_gate"], day["scored_intervals"]) == (0, True, 24)
    assert day["error_mw"] > 0.05 * day["actual_mw"]
    assert 0.5 < day["from_weather_mw"] / day["error_mw"] < 1.5
    for name in ("change_mw", "error_mw", "from_weather_mw"):
        assert total[name] == pytest.approx(day[name])
