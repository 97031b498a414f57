"""A store that a release wrote opens whole, and its sites go on from where they were."""

import json

import pandas as pd
import pytest

from storage.files.metadata import FORMAT_VERSION
from storage.maintenance.migration import migrate, unmigrated
from storage.store import Store
from storage.tables import TABLES
from tests.promises import interface, scenario
from tests.promises.recordings import FORMAT_1_RELEASE
from tests.sites import without_server
from tests.storage.kills import kill_migrations

# The models that were changed on purpose after a release. On that release's store they may retune and give other
# numbers. They must still publish, and leave the earlier rows alone.
CHANGED_SINCE = {"f043692": ["adaptive"], "489a638": ["adaptive"]}

# The other tables are summaries, which follow the newest rows.
_RECORDS = (
    "forecasts",
    "gate_forecasts",
    "load_versions",
    "weather",
    "weather_forecasts",
    "infections",
    "models",
    "tunings",
    "weather_effects",
)
_FORECAST_KEY = ["site", "kind", "issued_at", "target_start"]
_ROUNDING_MW = 1e-4  # of loads near 500 MW; BLAS builds differ in the last digits


class Sites:
    """A release's sites, unpacked: their tables now, and as the release gave them, both in the released columns."""

    def __init__(self, release, folder):
        self.folder, self.config = release.unpack(folder), folder / "loadfc.toml"
        tables = release.offered["tables"]
        self.types = {name: dict(column.split(" ", 1) for column in columns) for name, columns in tables.items()}

    def now(self, table):
        with scenario.connect(self.folder) as connection:
            return connection.table(table).select(*self.types[table]).order("ALL").df()

    def released(self, table, when="stored"):
        with scenario.connect(self.folder) as connection:
            sql = "FROM read_csv(?, header = true, columns = ?, allow_quoted_nulls = false) ORDER BY ALL"
            return connection.execute(sql, [str(self.folder / when / f"{table}.csv"), self.types[table]]).df()

    def published_since(self):
        """The forecasts of the next runs: now, and from the release."""
        last = self.released("forecasts")["issued_at"].max()
        both = self.now("forecasts"), self.released("forecasts", "next")
        return [rows[rows["issued_at"] > last].set_index(_FORECAST_KEY).sort_index() for rows in both]


@pytest.fixture(scope="module")
def opened(release, command, tmp_path_factory):
    sites = Sites(release, tmp_path_factory.mktemp("opened"))
    command("status", "--config", sites.config)
    return sites


@pytest.fixture(scope="module")
def carried_on(release, command, tmp_path_factory):
    sites = Sites(release, tmp_path_factory.mktemp("carried_on"))
    for name, as_of in release.offered["next_runs"]:
        with without_server():
            command(name, "--config", sites.config, "--as-of", as_of)
    return sites


@pytest.fixture
def unchanged_models(release):
    models = sorted({"adaptive", "paper", "naive"} - set(CHANGED_SINCE.get(release.commit, ())))
    assert models
    return models


def test_the_store_has_something_of_everything(opened):
    loads, forecasts = opened.released("loads"), opened.released("forecasts")
    assert len(opened.released("load_versions")) > len(loads)
    assert loads["flag"].notna().any()
    assert opened.released("weather")["flag"].notna().any()
    assert set(opened.released("alerts")["resolved_at"].isna()) == {True, False}
    assert opened.released("models")["uses_infections"].any()
    assert set(forecasts.groupby("model")["kind"].nunique().items()) >= {("adaptive", 2), ("paper", 2), ("naive", 2)}


def test_it_opens_with_the_released_columns_first(release, opened):
    released, present = release.offered["tables"], interface.tables(opened.folder)
    assert {name: present.get(name, [])[: len(columns)] for name, columns in released.items()} == released


def test_it_opens_with_every_row(opened):
    for table in opened.types:
        # Only `accuracy` is computed, by sums whose order may vary.
        tolerance = {"rtol": 1e-9} if table == "accuracy" else {"check_exact": True}
        pd.testing.assert_frame_equal(opened.now(table), opened.released(table), obj=table, **tolerance)


def test_columns_that_the_release_lacked_have_their_defaults(release, opened):
    with scenario.connect(opened.folder) as connection:
        for table in (table for table in TABLES if table.name in opened.types):
            for name, default in table.added:
                if name not in opened.types[table.name]:
                    view = f"station_{table.name}" if name == "station" else table.name
                    stored = connection.sql(f"SELECT DISTINCT {name} FROM {view}").fetchall()
                    assert stored == [(default,)], (table.name, name)
        assert connection.sql("SELECT count(*) FROM forecasts WHERE override_mw = 0").fetchall() != [(0,)]
        assert connection.sql("FROM overrides").fetchall() == []


def test_upkeep_moves_it_to_todays_format_with_every_row(release, cli, tmp_path):
    sites = Sites(release, tmp_path)
    assert cli("upkeep", "--config", sites.config)[0] == 0
    assert unmigrated(Store(tmp_path / "store")) == []
    assert json.loads((tmp_path / "store" / "store.json").read_text())["format_version"] == FORMAT_VERSION
    test_it_opens_with_every_row(sites)


def test_the_first_day_ahead_run_moves_it_too(carried_on):
    assert unmigrated(Store(carried_on.folder / "store")) == []
    assert json.loads((carried_on.folder / "store" / "store.json").read_text())["format_version"] == FORMAT_VERSION


@pytest.mark.slow
def test_a_kill_while_format_1_is_migrated_changes_no_row(tmp_path):
    assert kill_migrations(FORMAT_1_RELEASE, tmp_path, 4) > 0


def test_a_damaged_file_stays_where_it_is_and_the_others_move(tmp_path):
    store = Store.open(FORMAT_1_RELEASE.unpack(tmp_path) / "store")
    spoilt = min(store.folder.glob("data/loads/[a-z]*/*.parquet"))
    spoilt.write_bytes(b"PAR1")
    (problem,) = migrate(store)
    assert (f"{spoilt} is damaged" in problem, list(store.folder.glob("data/*/[a-z]*/*"))) == (True, [spoilt])


def test_the_next_runs_publish_with_the_same_model_and_status(release, carried_on):
    now, released = carried_on.published_since()
    assert released.index.get_level_values("issued_at").nunique() == len(release.offered["next_runs"])
    labels = ["model", "status", "before_gate"]
    pd.testing.assert_frame_equal(now[labels], released[labels])


def test_the_next_runs_leave_the_earlier_rows_alone(carried_on):
    for table in (*_RECORDS, "alerts"):
        earlier = carried_on.released(table)
        if table == "alerts":
            earlier = earlier[earlier["resolved_at"].notna()]
        assert len(earlier.merge(carried_on.now(table))) == len(earlier), table


def test_the_next_runs_do_not_retune(carried_on, unchanged_models):
    both = carried_on.now("tunings"), carried_on.released("tunings")
    for model in unchanged_models:
        now, released = (rows[rows["model"] == model] for rows in both)
        assert set(now["tuning_id"]) == set(released["tuning_id"]) != set(), model


def test_an_intraday_run_uses_the_stored_fit(carried_on, unchanged_models):
    for model in unchanged_models:
        now, released = (rows[rows["model"] == model].reset_index() for rows in carried_on.published_since())
        first = released["issued_at"].min()
        stored_ids = list(released["model_id"][released["issued_at"] == first])
        assert set(stored_ids) <= set(carried_on.released("models")["model_id"]), model
        assert list(now["model_id"][now["issued_at"] == first]) == stored_ids, model


def test_the_next_forecasts_are_those_of_the_release(carried_on, unchanged_models):
    for model in unchanged_models:
        now, released = (rows[rows["model"] == model].filter(regex="_mw$") for rows in carried_on.published_since())
        assert len(released), model
        pd.testing.assert_frame_equal(now, released, rtol=0, atol=_ROUNDING_MW, obj=model)
