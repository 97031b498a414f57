"""`loadfc inspect`."""

from argparse import Namespace

import pandas as pd

from deployments.cli.commands.inspect import inspect
from tasks.sources.feeds.eia import Eia
from tests.loadfc.io.samples import iso, loads, table, times
from tests.sites import site_table, write_config


def test_each_input_is_shown_and_nothing_is_stored(tmp_path, capsys, monkeypatch):
    def read(source, request, client):
        assert client.raw_folder is None
        starts = pd.date_range(request.start, periods=24, freq="h").tz_convert("UTC")
        return pd.DataFrame({"interval_start": starts, "interval_minutes": 60, "load_mw": 7.0})

    monkeypatch.setattr(Eia, "read", read)
    (tmp_path / "load.csv").write_text(table("time,Demand", iso(times()), loads(144)))
    (tmp_path / "weather.csv").write_text("nothing,useful\n")
    backup = "[[sites.town.load.backup]]\nsource = 'eia'\nrespondent = 'NYIS'\napi_key = 'abcdefgh'\n"
    config = write_config(tmp_path, site_table(paths={"weather": "weather.csv", "load": "load.csv"}), backup)
    before = set(tmp_path.rglob("*"))

    assert inspect(Namespace(config=config, site=None)) == 1

    lines = [line.strip() for line in capsys.readouterr().out.splitlines()]
    main, feed, weather = map(lines.index, ("load (file):", "load, backup 1 (eia):", "weather (file):"))
    assert {'Load is from "Demand".', "Resolution: 30 minutes.", "Gaps: none."} < set(lines[main:feed])
    assert "Assumed: Load is in MW: the file gives no unit, and `unit` is not set." in lines[main:feed]
    assert lines[feed - 1].startswith("Warning:")
    assert "Values: load 7 to 7 MW, typically 7." in lines[feed:weather]
    assert lines[weather + 1].startswith("Cannot be read:")
    assert set(tmp_path.rglob("*")) == before
