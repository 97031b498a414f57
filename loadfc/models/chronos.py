"""Chronos-2, a pretrained forecasting model, through its makers' package. That package is the optional extra `chronos`.

See Ansari et al. (2025), "Chronos-2: From univariate to universal forecasting". This is the only module of `loadfc`
that reads files or downloads, and it does so only when a forecast is first asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from loadfc.errors import SecondOpinionError, summarize
from loadfc.numerics.arrays import Floats

HUB_MODELS = {"chronos-2": "amazon/chronos-2"}
FAILED = "model_failed"  # the code of an error that concerns only one forecast


@dataclass(frozen=True)
class ModelInput:
    """What a pretrained model is given. The series are evenly spaced and may have gaps, which are NaN."""

    load_mw: Floats  # [past step]
    covariates: Floats  # [covariate, past step and then future step]

    @property
    def steps(self) -> int:
        """The number of steps to forecast."""
        return int(self.covariates.shape[1]) - len(self.load_mw)


# Called with the `second_opinion` setting and an input. Returns the median load by future step, or raises
# `SecondOpinionError`.
Forecaster = Callable[[str, ModelInput], Floats]


class CircuitBreaker:
    """Stops calling a model after an error that the next call would only repeat, perhaps after as long a wait."""

    def __init__(self) -> None:
        self._errors: dict[str, SecondOpinionError] = {}

    def forecast(self, forecaster: Forecaster, source: str, given: ModelInput) -> Floats:
        """Call the forecaster, or raise this model's earlier error again."""
        if earlier := self._errors.get(source):
            raise earlier.with_traceback(None)
        try:
            return forecaster(source, given)
        except SecondOpinionError as error:
            if error.code != FAILED:
                self._errors[source] = error
            raise


def chronos_forecast(source: str, given: ModelInput) -> Floats:
    """Forecast in this process. `source` is a key of `HUB_MODELS`, or else a folder that holds the model."""
    pipeline = _pipeline(source)
    # The model returns its own number type, in which load that is far from zero would have only two or three digits.
    mean_mw, spread_mw = np.nanmean(given.load_mw), np.nanstd(given.load_mw)
    past, future = np.split(given.covariates.astype(np.float32), [len(given.load_mw)], axis=1)
    series = {
        "target": ((given.load_mw - mean_mw) / (spread_mw or 1.0)).astype(np.float32),
        "past_covariates": {str(place): values for place, values in enumerate(past)},
        "future_covariates": {str(place): values for place, values in enumerate(future)},
    }
    try:
        (quantiles,), _ = pipeline.predict_quantiles([series], prediction_length=given.steps, quantile_levels=[0.5])
    except Exception as error:
        message = f"The model {source} failed ({summarize(error)}). Check the free memory and the model's files."
        raise SecondOpinionError(message, code=FAILED) from error
    return mean_mw + spread_mw * quantiles.numpy().ravel().astype(float)


@lru_cache(maxsize=1)
def _pipeline(source: str) -> Any:
    if source not in HUB_MODELS and not (Path(source) / "config.json").is_file():
        names = " or ".join(f'"{name}"' for name in HUB_MODELS)
        message = f"{source} is not a folder with a model's config.json. Set second_opinion to {names}, or to a folder."
        raise SecondOpinionError(message, code="model_missing")
    try:
        import torch
        from chronos import Chronos2Model, Chronos2Pipeline
        from transformers.utils.logging import disable_progress_bar
    except Exception as error:  # a damaged installation raises more than ImportError
        message = f"Chronos cannot be imported ({summarize(error)}). Install loadfc with its extra `chronos`."
        raise SecondOpinionError(message, code="extra_missing") from error
    disable_progress_bar()
    # bfloat16 is faster only where the processor has instructions for it.
    dtype = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32
    name, options = (
        HUB_MODELS.get(source, source),
        {"dtype": dtype, "use_safetensors": True, "output_loading_info": True},
    )
    try:
        try:
            model, report = Chronos2Model.from_pretrained(name, local_files_only=True, **options)
        except OSError:  # the hub is asked only until the model is in the cache, so later runs do not depend on it
            model, report = Chronos2Model.from_pretrained(name, **options)
        if report["missing_keys"]:  # these would get random values
            raise ValueError(f"it lacks {len(report['missing_keys'])} of Chronos-2's weights")
        return Chronos2Pipeline(model=model)
    except Exception as error:
        remedy = "Check the connection to huggingface.co, or give a folder" if name != source else "Copy it again"
        message = f"The model {source} cannot be loaded ({summarize(error)}). {remedy}."
        raise SecondOpinionError(message, code="model_missing") from error
