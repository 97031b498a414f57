"""The error measure, the unit and the forecast names that the backtest page uses for one site."""

import math
from dataclasses import dataclass

import pandas as pd

from loadfc.evaluation.benchmarks import NAIVE, OWN, REFERENCE
from loadfc.evaluation.review import Review
from tasks.report.wording import NOTHING, Unit, percent

# A reference that covers a smaller share of the intervals would leave too few to compare by month or hour.
_MIN_REFERENCE_SHARE = 0.5


@dataclass(frozen=True)
class Scale:
    unit: Unit
    in_percent: bool
    names: dict[str, str]  # the names of the compared forecasts by column, starting with the site's own

    @classmethod
    def of(cls, review: Review) -> "Scale":
        names = {OWN: review.model}
        if review.rows.dropna(subset="actual_mw")[REFERENCE].notna().mean() >= _MIN_REFERENCE_SHARE:
            names[REFERENCE] = "reference"
        if review.model != "naive":
            names[NAIVE] = "naive"
        return cls(Unit.for_load(review.measure.typical_mw), review.measure.in_percent, names)

    @property
    def measure(self) -> str:
        return "MAPE" if self.in_percent else "MAE"

    @property
    def axis_label(self) -> str:
        return f"{self.measure}, {'%' if self.in_percent else self.unit.name}"

    def text(self, error: float, percent_decimals: int = 2) -> str:
        if self.in_percent:
            return percent(error, percent_decimals)
        return NOTHING if math.isnan(error) else self.unit.error(error)

    def day_text(self, error: float) -> str:
        """Format one day's error as `explain` and the report do."""
        return self.text(error, 1)

    def plotted(self, errors: pd.DataFrame) -> pd.DataFrame:
        """Convert errors to the unit of `axis_label`, and name the columns after the forecasts."""
        return (errors if self.in_percent else errors / self.unit.size_mw).rename(columns=self.names)
