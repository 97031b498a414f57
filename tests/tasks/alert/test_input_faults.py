import pandas as pd
import pytest

from storage.records.fetches import FetchLog
from storage.records.inputs import read_known
from tasks.alert.input_faults import data_faults
from tasks.fetch.ingest import Ingest
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.sites import site_table, write_config


@pytest.mark.parametrize(
    ("header", "keys", "quoted"),
    [
        ("load", "unit = 'kWh'", "the first 812.5 kWh at"),
        ("load", "unit = 'kW'", "the first 812.5 kW at"),
        ("load", "unit = 'kWh'\nscale = 40", "the first 812.5 (times 40 kWh) at"),
        ("Consumption (kWh)", "", "the first 3.25 MW (812.5 kWh in 15 min) at"),
    ],
)
def test_a_flagged_reading_is_quoted_as_its_file_has_it(tmp_path, header, keys, quoted):
    times = pd.date_range("2024-06-10", periods=96, freq="15min", tz="Europe/Berlin")
    values = [812.5 if place == 90 else 20.0 + place % 7 for place in range(96)]
    pd.DataFrame({"timestamp": times, header: values}).to_csv(tmp_path / "load.csv", index=False)
    config = write_config(tmp_path, site_table(keys="model = 'naive'", paths={"load": "load.csv"}), keys)
    (run,) = make_site_runs(read_settings(config), None, "2024-06-11T02:00")
    Ingest(run, "load").fetch_recent(FetchLog.read(run.store, "load"), incremental=False)
    known = read_known(run.store, ["load"], run.now())
    readings = known["load"].assign(flag=["spike" if value > 100 else None for value in values])
    assert quoted in data_faults(run, known, readings, run.now())["outlier", "load"].message
