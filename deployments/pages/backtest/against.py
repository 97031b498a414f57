"""The comparison of two set-ups for one site or total, in the words that the terminal and the page share."""

from dataclasses import dataclass

import pandas as pd

from deployments.pages.backtest.scale import Scale
from loadfc.evaluation.paired import FEWEST_DAYS, diebold_mariano, is_same, paired_errors
from loadfc.numerics.metrics import Measure
from tasks.report.wording import Unit, counted

ERRORS = ["error", "other_error"]


@dataclass(frozen=True)
class Against:
    """`pair` has the rows of `paired_errors`, and `scale` names the two set-ups."""

    pair: pd.DataFrame
    scale: Scale
    differences: str  # in their settings
    warnings: list[str]  # what makes the comparison less than fair

    @classmethod
    def of(
        cls, rows: list[pd.DataFrame], names: list[str], measure: Measure, differences: str, warnings: list[str]
    ) -> "Against":
        """Compare the `rows` of two backtests."""
        pair = paired_errors(rows[0], rows[1], measure)
        scale = Scale(Unit.for_load(measure.typical_mw), measure.in_percent, dict(zip(ERRORS, names, strict=True)))
        shared_minutes = pair["interval_minutes"].sum()
        for name, own in zip(names, rows, strict=True):
            minutes = own.dropna(subset="actual_mw").drop_duplicates("target_start")["interval_minutes"].sum()
            if minutes > shared_minutes:
                warnings = [
                    *warnings,
                    f"{(minutes - shared_minutes) / 60:,g} h that only {name} can score are left out.",
                ]
        if not is_same(pair["actual_mw"].to_numpy(), pair["other_actual_mw"].to_numpy()):
            gap = scale.unit.error((pair["actual_mw"] - pair["other_actual_mw"]).abs().mean())
            warnings = [*warnings, f"Their readings differ, by {gap} on average. Each is scored against its own."]
        return cls(pair, scale, differences, warnings)

    @property
    def daily(self) -> pd.DataFrame:
        """Each day's mean errors."""
        return self.pair.groupby(pd.to_datetime(self.pair["target_date"]))[ERRORS].mean()

    @property
    def by_period(self) -> pd.DataFrame:
        """For each month and overall: `days`, the means of the daily errors, and their `difference`."""
        daily = self.daily.assign(difference=lambda each: each["error"] - each["other_error"])
        periods = dict(list(daily.groupby(pd.DatetimeIndex(daily.index).strftime("%Y-%m")))) | {"overall": daily}
        return pd.DataFrame([{"period": name, "days": len(own), **own.mean()} for name, own in periods.items()])

    @property
    def sentences(self) -> list[str]:
        """The verdict, and then the test behind it."""
        if self.pair.empty:
            return ["The two set-ups have no interval in common that has a reading, so they cannot be compared."]
        (own, other), scale = self.daily.to_numpy().T, self.scale
        name, other_name = scale.names.values()
        days, test = counted(len(own), "day"), diebold_mariano(own, other)
        figures = (
            f"{scale.measure} is {scale.text(own.mean())} with {name} and {scale.text(other.mean())} with {other_name}."
        )
        if is_same(own, other):
            verdict = f"There is no difference: the errors are the same on each of {days}."
        elif test and test.is_significant:
            verdict = f"{name if test.difference < 0 else other_name} is significantly better."
        else:
            verdict = (
                "The difference is not significant, and could be luck." if test else "The difference could be luck."
            )
        if not is_same(own, other):
            figures += f" {name} has the lower error on {(own < other).sum():,} of {days}."
        if test is None:
            return [f"{verdict} {figures}", f"The paired test needs at least {FEWEST_DAYS} days."]
        p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
        return [
            f"{verdict} {figures}",
            f"Paired test (Diebold-Mariano, on daily errors): {p_value}. The error of {name} minus that of "
            f"{other_name} is {self.signed(test.difference)}{' points' * scale.in_percent}, with a 95% confidence "
            f"interval from {self.signed(test.lower)} to {self.signed(test.upper)}.",
        ]

    def signed(self, difference: float) -> str:
        """Format a difference of errors, in percentage points or with its unit."""
        size = self.scale.text(abs(difference)).removesuffix("%")
        return "+" * bool(difference > 0) + "-" * bool(difference < 0) + size
