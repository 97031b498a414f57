"""What publishing leaves in `state/`, and what upkeep drops from it."""

from datetime import date

from flows.daily import day_ahead
from flows.upkeep import upkeep
from storage.records.models import newest_fit, save_fit, tuning_named
from storage.store import Store
from storage.tables import FORECASTS, MODELS, TUNINGS
from tasks.forecast.remake import Knowledge
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import no_database  # noqa: F401


def configure(folder, model):
    """The weather is too short for a fit, so any model but `naive` falls back."""
    write_files(folder, date(2024, 5, 1), date(2024, 6, 14))
    for name in ("weather.csv", "weather_forecast.csv"):
        header, *lines = (folder / name).read_text().splitlines(keepends=True)
        (folder / name).write_text("".join([header, *lines[:48]]))
    return write_config(folder, site_table(keys=f"model = '{model}'")), Store(folder / "store").site("town")


def test_a_fallback_is_recorded_and_leaves_no_arrays(tmp_path):
    config, store = configure(tmp_path, "adaptive")
    run_flow(day_ahead, config, "2024-06-14T09:00")
    forecasts, models, tunings = map(store.current, (FORECASTS, MODELS, TUNINGS))
    assert set(forecasts["status"]) == {"fallback"}
    assert set(forecasts["model_id"]) == set(models["model_id"])
    assert set(models["tuning_id"]) == set(tunings["tuning_id"])
    assert not list(store.state_folder.glob("*.npz"))


def test_upkeep_drops_stored_fallbacks_and_keeps_a_tuning_that_was_the_sites_own(tmp_path):
    config, store = configure(tmp_path, "naive")
    run_flow(day_ahead, config, "2024-06-12T09:00")
    run_flow(upkeep, config)
    own = newest_fit(store, "naive", store.current(FORECASTS)["issued_at"].max())
    assert own.model_id == store.current(FORECASTS)["model_id"][0]

    config, store = configure(tmp_path, "adaptive")
    run_flow(day_ahead, config, "2024-06-13T09:00")
    (run,) = make_site_runs(read_settings(config), None)
    fallback = Knowledge.behind(store.current(FORECASTS).tail(1), store, run.site, run.sources).refitted()
    save_fit(store, fallback.fitted, fallback.forecast.weather_effects())  # as older releases did
    assert tuning_named(store, fallback.fitted.tuning.tuning_id)
    run_flow(upkeep, config)
    assert len(list(store.state_folder.glob("*.npz"))) == 1
    assert tuning_named(store, own.tuning.tuning_id)
