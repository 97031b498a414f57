"""The report's section on the fitted model: its training data, its tuning and its response to the weather."""

import json
from dataclasses import dataclass

from loadfc.models.naive import Naive
from storage.store import SiteStore
from storage.tables import MODELS, TUNINGS, WEATHER_EFFECTS
from tasks.report.charts import weather_effects_chart
from tasks.report.plot import Picture, Size
from tasks.report.wording import Unit, counted, day_text, percent, time_text

_RANKS_SHOWN = 3


@dataclass(frozen=True)
class ModelCard:
    facts: dict[str, str]
    ranking: list[tuple[str, str]]  # the best hyperparameters and their scores, starting with the chosen ones
    weather_effects: Picture | None


def model_card(store: SiteStore, model_id: str, timezone: str, unit: Unit, size: Size) -> ModelCard | None:
    """Describe the fit with this id. Return None if the store has no such fit."""
    fits = store.current(MODELS)
    fits = fits[fits["model_id"] == model_id]
    if fits.empty:
        return None
    fit = fits.iloc[-1]
    tunings, effects = store.current(TUNINGS), store.current(WEATHER_EFFECTS, fit["fitted_at"])
    tunings, effects = tunings[tunings["tuning_id"] == fit["tuning_id"]], effects[effects["model_id"] == model_id]
    facts = {
        "Fit": model_id,
        "Trained on": f"{counted(fit['training_days'], 'day')}, "
        f"{day_text(fit['training_start'])} to {day_text(fit['training_end'])}",
        "Infection term": "in use" if fit["uses_infections"] else "not in use",
    }
    if fit["model"] == Naive.name:
        facts["Trained on"] = "nothing: it repeats recent days"
    for tuning in tunings.head(1).itertuples():
        scored = tuning.note if isinstance(tuning.note, str) else f"scored on {counted(tuning.scored_days, 'day')}"
        facts["Tuned"] = f"as of {time_text(tuning.tuned_at, timezone)}; {scored}"
    return ModelCard(
        facts,
        [(_settings_text(row.settings), percent(row.score_mape_pct, 2)) for row in tunings[:_RANKS_SHOWN].itertuples()],
        weather_effects_chart(size, effects, unit) if len(effects) else None,
    )


def _settings_text(settings: str) -> str:
    texts = [
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in json.loads(settings).items()
    ]
    return ", ".join(texts) or "the model has no settings"
