"""A stand-in for the second opinion's model."""

import os

import numpy as np
import pandas as pd

from loadfc.errors import SecondOpinionError


class StandIn:
    """Finds its input in the true hourly load, and returns what follows with seeded errors of a chosen size.

    It notes each call in a file if it is given one, since the service calls it in another process.
    """

    def __init__(self, load, error_mw, log=None):
        by_clock = load.groupby(load.index.tz_localize(None)).mean()
        self.load = by_clock.reindex(pd.date_range(by_clock.index[0], periods=len(by_clock) + 240, freq="h")).ffill()
        self.error_mw, self.log, self.calls, self.inputs, self.bias_mw, self.fails_after = (
            error_mw,
            log,
            [],
            [],
            0,
            np.inf,
        )

    def __call__(self, source, given):
        if len(self.calls) >= self.fails_after:
            raise SecondOpinionError("The stand-in is broken.", code="model_missing")
        windows = np.lib.stride_tricks.sliding_window_view(self.load.to_numpy(), 24)
        end = int(np.nansum(np.abs(windows - given.load_mw[-24:]), axis=1).argmin()) + 24
        self.calls.append(f"{self.load.index[end]:%Y-%m-%d}")
        self.inputs.append(given)
        if self.log:
            with self.log.open("a") as file:
                print(os.getpid(), self.calls[-1], source, file=file)
        errors_mw = np.random.default_rng(end).normal(self.bias_mw, self.error_mw, given.steps)
        return self.load.to_numpy()[end : end + given.steps] + errors_mw

    def installed(self, monkeypatch):
        monkeypatch.setattr("loadfc.models.chronos.chronos_forecast", self)
        return self
