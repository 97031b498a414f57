"""Describes a model's hyperparameters for people who have not read about the model."""

from loadfc.models.base import Hyperparameters

MEANINGS = {
    "bend": "near 0, effects such as the weather's add to the load; at 3, they are in proportion to it",
    "half_life_days": "the age at which a day counts half as much in training",
    "weather_splines": "how many curves describe the effect of temperature",
    "slot_splines": "how many curves describe how that effect varies through the day",
    "lag_count": "how many recent days of the same type make the baseline",
    "lag_weights": "whether those days count equally (mean), or newer ones count more (ar)",
    "ridge": "how strongly the fit is held back from following noise",
}


def hyperparameters_text(chosen: Hyperparameters, explained: bool = False) -> str:
    """Such as "bend 3, half_life_days 730". If `explained`, each is followed by its meaning."""
    texts = [
        (f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
        + (f" ({MEANINGS[name]})" if explained and name in MEANINGS else "")
        for name, value in chosen.items()
    ]
    return ", ".join(texts) or "no settings"
