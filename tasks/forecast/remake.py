"""Recomputes a published day-ahead forecast from the inputs and the tuning that it used."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
import pyarrow.compute as pc

from loadfc.data.history import History
from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import Inputs, assemble, known_history, with_opinions
from loadfc.forecasting.overrides import Override
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast
from loadfc.site import Site
from loadfc.training.tuning import Tuning
from storage.records.inputs import read_known
from storage.records.models import newest_fit, tuning_named
from storage.records.opinions import read_opinions
from storage.records.overrides import applied_overrides
from storage.records.portfolios import is_of_meters, read_portfolio
from storage.store import SiteStore
from storage.tables import FORECASTS, MODELS

_OVERRIDE_COLUMNS = ("override_entries", "first_issued_at", "first_published_at")


@dataclass(frozen=True)
class Knowledge:
    """The inputs and the tuning that were available to the run that published a forecast."""

    store: SiteStore
    issued_at: pd.Timestamp
    model_id: str
    inputs: Inputs
    tunings: list[Tuning]  # the tuning that it used; empty if that file is lost
    overrides: list[Override]  # those that were applied to the result

    @classmethod
    def behind(cls, published: pd.DataFrame, store: SiteStore, site: Site, kinds: Iterable[InputKind]) -> "Knowledge":
        """Read them from the store for the `published` rows of one issue. `kinds` are the site's inputs."""
        issued_at, published_at, model_id = published[["issued_at", "published_at", "model_id"]].iloc[0]
        overrides = []
        stored = store.arrow_versions(FORECASTS, issued_at, _OVERRIDE_COLUMNS, day_ahead=True)
        for row in stored.filter(pc.equal(stored["published_at"], published_at))[:1].to_pylist():
            overrides = applied_overrides(store, row["override_entries"]) if row["override_entries"] else []
            if row["first_issued_at"]:  # a revision has the inputs of the forecast that it revises
                issued_at, published_at = pd.Timestamp(row["first_issued_at"]), pd.Timestamp(row["first_published_at"])
        known = read_known(store, kinds, issued_at)
        known = {series: rows[rows["fetched_at"] <= published_at] for series, rows in known.items()}
        portfolio = read_portfolio(store, issued_at, fetched_by=published_at) if is_of_meters(store) else None
        opinions = read_opinions(store, site, issued_at, written_by=published_at)
        inputs = with_opinions(assemble(site, known, portfolio=portfolio), opinions)
        tuning = tuning_named(store, store.current(MODELS).set_index("model_id")["tuning_id"].get(model_id, ""))
        return cls(store, issued_at, model_id, inputs, [tuning] if tuning else [], overrides)

    def history(self) -> History:
        """Return what the run knew, with the weather stations weighted as they were in it."""
        return known_history(self.inputs, self.issued_at, stations=self.tunings[0].stations if self.tunings else None)

    def refitted(self) -> ForecastResult:
        """Repeat the run's steps: refit the model and forecast, or use the previous fit if the refit fails."""
        previous = newest_fit(self.store, self.inputs.site.model, self.issued_at - pd.Timedelta(1, "us"))
        return issue_forecast(self.inputs, self.issued_at, "day_ahead", tunings=self.tunings, previous=previous)

    def remade(self) -> ForecastResult:
        """Like `refitted`, but skip the refit if the run's fit is still stored."""
        fitted = newest_fit(self.store, self.inputs.site.model, self.issued_at)
        if fitted is None or fitted.model_id != self.model_id:
            return self.refitted()
        return issue_forecast(self.inputs, self.issued_at, "day_ahead", previous=fitted, keep_fit=True)
