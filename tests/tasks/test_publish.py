"""What publishing leaves in `state/`, and what upkeep drops from it."""

from dataclasses import replace

import loadfc
from loadfc.forecasting.pipeline import issue_forecast
from storage.records.models import newest_fit, save_fit, tuning_named
from storage.store import Store
from storage.tables import FORECASTS, MODELS, TUNINGS
from tasks.maintain import compact
from tasks.publish import publish
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.loadfc.forecasting.plant import frame, plant
from tests.sites import site_table, write_config

LOAD = frame(plant("2024-04-01", "2024-06-14").load)


def site_run(folder, model):
    settings = read_settings(write_config(folder, site_table(keys=f"model = '{model}'")))
    Store.open(settings.store)
    return replace(make_site_runs(settings, None, "2024-06-14T09:00")[0], in_fleet=True)


def made_for(run, day):
    """Without weather, any model but `naive` falls back."""
    return issue_forecast(loadfc.Inputs.from_frames(run.site, load=LOAD), f"2024-06-{day} 09:00", "day_ahead")


def test_a_fallback_is_recorded_and_leaves_no_arrays(tmp_path):
    run = site_run(tmp_path, "adaptive")
    assert set(publish(run, made_for(run, 14), "day_ahead")["status"]) == {"fallback"}
    forecasts, models, tunings = map(run.store.current, (FORECASTS, MODELS, TUNINGS))
    assert set(forecasts["model_id"]) == set(models["model_id"])
    assert set(models["tuning_id"]) == set(tunings["tuning_id"])
    assert not list(run.store.state_folder.glob("*.npz"))


def test_upkeep_drops_stored_fallbacks_and_keeps_a_tuning_that_was_the_sites_own(tmp_path):
    naive, adaptive = site_run(tmp_path, "naive"), site_run(tmp_path, "adaptive")
    own, fallback = made_for(naive, 12), made_for(adaptive, 13)
    publish(naive, own, "day_ahead")
    compact(naive)
    assert newest_fit(naive.store, "naive", own.history.as_of).model_id == own.fitted.model_id
    save_fit(adaptive.store, fallback.fitted, fallback.forecast.weather_effects())  # as older releases did
    assert tuning_named(adaptive.store, fallback.fitted.tuning.tuning_id)
    compact(adaptive)
    assert len(list(adaptive.store.state_folder.glob("*.npz"))) == 1
    assert tuning_named(adaptive.store, own.fitted.tuning.tuning_id)
