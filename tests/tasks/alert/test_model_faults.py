from datetime import date

from flows.daily import day_ahead
from tests.flows.projects import LOAD_ONLY, NAIVE, at
from tests.sites import select, site_table, write_config, write_files


def test_in_a_first_week_the_drift_alert_quotes_the_published_error_or_says_that_there_is_none(tmp_path):
    load = write_files(tmp_path, date(2024, 2, 1), date(2024, 4, 20))["load"]
    days, hours = load["timestamp"].dt.day_of_year, load["timestamp"].dt.hour
    erratic_mw = (days >= 92) * (days % 3 - 1) * (days - 80) * 4
    load.assign(load=500.0 + 10 * hours + load.index % 11 + erratic_mw).to_csv(tmp_path / "load.csv", index=False)
    config = write_config(tmp_path, site_table(keys=NAIVE, paths=LOAD_ONLY))

    def message_after(when):
        at(day_ahead, config, when)
        return select(config, "FROM alerts WHERE code = 'accuracy_drift' AND resolved_at IS NULL")["message"].item()

    assert message_after("10T09:00").startswith("No published forecast can be scored yet. A backtest")
    message_after("11T09:00")
    message = message_after("12T09:00")
    error_mw = select(config, "SELECT sum(mae_mw * intervals) / sum(intervals) FROM accuracy").iloc[0, 0]
    assert f"for 2 days up to 2024-04-12 have a mean absolute error of {error_mw:.3g} MW" in message
