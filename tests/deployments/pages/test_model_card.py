import json
from datetime import date, timedelta

import pytest

from deployments.pages.site_section import model_card
from storage.tables import MODELS, TUNINGS
from tasks.report.wording import Unit, day_text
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
