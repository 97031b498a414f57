import json
import re
from datetime import date, timedelta

import pytest

from deployments.pages.site_section import model_card
from flows.retune import retune
from storage.tables import MODELS, TUNINGS
from tasks.report.wording import Unit, day_text
from tests.sites import results, run_flow, write_config, write_files
from tests.stores import Town

NOW = "2025-06-12T09:00"


@pytest.mark.parametrize(("model", "limit"), [("adaptive", "adaptive.effects"), ("paper", "paper.model")])
def test_the_days_trained_on_are_those_within_the_models_limit(store, monkeypatch, model, limit):
    monkeypatch.setattr(f"loadfc.models.{limit}.TRAINING_DAYS", 25)  # in place of years
    town = Town.found(store.site("town"), NOW, days=40, model=model)
    fitted, first_day = town.publish(NOW).fitted, date(2025, 6, 12) - timedelta(days=25)
    card = model_card(town.store, fitted.model_id, town.site.timezone, Unit.for_load(500))
    assert card.facts["Trained on"] == f"25 days, {day_text(first_day)} to Wed 11 Jun 2025"
    assert town.store.current(MODELS)["training_days"].tolist() == [25]
    assert set(card.meanings) == set(json.loads(town.store.current(TUNINGS)["settings"].iloc[0])) != set()


def test_tune_says_what_the_chosen_settings_mean(tmp_path):
    write_files(tmp_path, date(2024, 2, 1), date(2024, 3, 20))
    (result,) = results(run_flow(retune, write_config(tmp_path), as_of="2024-03-15T09:00"))
    assert re.match(
        r"tuned adaptive on \d+ days, with a MAPE of [\d.]+%, and chose bend [\d.]+ \(near 0, ", result.summary
    )
