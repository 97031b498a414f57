"""Runs that read only the end of a file store the same sums as a full read would."""

import numpy as np

from storage.records.inputs import read_series
from storage.tables import FORECASTS
from tasks.fetch.chunks import fetch_new_rows
from tasks.fetch.file_progress import load_progress
from tasks.run.flow_kinds import INTRADAY
from tasks.run.state import open_run
from tests.sites import write_config
from tests.storage.direct import no_database  # noqa: F401
from tests.storage.writer import forecast_rows
from tests.tasks.test_file_progress import DAY, HOUR, NOW, lines

SETTINGS = """
    [sites.plant]
    timezone = "UTC"
    country = "DE"
    model = "naive"
    load = { source = "file", path = "load.csv", duplicates = "sum" }
"""


def test_a_partial_sum_is_never_stored_and_the_whole_follows(tmp_path):
    config, first, last = write_config(tmp_path, SETTINGS), NOW - 22 * DAY, NOW - 2 * DAY
    text = "timestamp,load,meter\n" + "".join(lines(first + n * HOUR, 1, f",{m}") for n in range(480) for m in "AB")
    for hours, (added, count) in enumerate([("", 480), (lines(last, 9, ",A"), 480), (lines(last, 9, ",B"), 489)]):
        (tmp_path / "load.csv").write_text(text := text + added)
        (run,) = open_run(INTRADAY, config, None, (NOW + hours * HOUR).isoformat()).sites
        run.store.append(FORECASTS, forecast_rows(0))  # Only a site that has published is read incrementally.
        ((_, outcome),) = fetch_new_rows({(run.name, "load"): run}, lambda key: None)
        assert outcome.error is None
        stored = read_series(run.store, "load")["load_mw"]
        assert len(stored) == count
        assert np.all(stored > 150)
        assert load_progress(run, "load").parsed_at == NOW
