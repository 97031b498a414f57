"""The results of a backtest, prepared for its report."""

from dataclasses import dataclass

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.evaluation.backtesting import Backtest
from loadfc.evaluation.rivals import Measure, with_rivals
from loadfc.evaluation.worst_days import WorstDay, worst_days
from loadfc.site import Site

_EVERYTHING_KNOWN_AFTER = pd.Timedelta(days=365)


@dataclass(frozen=True)
class Review:
    """`rows` has the shortest lead for each interval, and `all_leads` has every row. Both include the benchmarks."""

    site: Site
    rows: pd.DataFrame
    all_leads: pd.DataFrame
    measure: Measure
    worst_days: list[WorstDay]
    observed_weather: bool
    has_reference: bool
    undated: list[InputKind]  # the inputs about the future that have no issue time


def review_backtest(made: Backtest, naive: pd.DataFrame, series: dict[InputKind, pd.DataFrame]) -> Review:
    """Review a backtest that kept its fits, given `naive`'s rows for the same issue times and the conformed inputs."""
    site = made.inputs.site
    final = known_history(with_hindsight(made.inputs), made.rows["target_start"].max() + _EVERYTHING_KNOWN_AFTER)
    rows = with_rivals(made.rows, naive, final.user.reference)
    rows["lead_days"] = (
        pd.to_datetime(rows["target_date"])
        - rows["issued_at"].dt.tz_convert(site.market_zone).dt.tz_localize(None).dt.normalize()
    ).dt.days
    nearest = rows[rows["lead_days"] <= 1]
    measure = Measure.suiting(nearest["actual_mw"].dropna().to_numpy())
    return Review(
        site=site,
        rows=nearest,
        all_leads=rows,
        measure=measure,
        worst_days=worst_days(made, nearest, measure, final),
        observed_weather=made.observed_weather,
        has_reference="reference" in series,
        undated=[name for name, frame in series.items() if _is_undated(name, frame, site)],
    )


def _is_undated(series: InputKind, frame: pd.DataFrame, site: Site) -> bool:
    """Return whether any row has the default issue time that replaces a missing one."""
    kind = kind_of(series)
    if kind.usual_issue is None or frame.empty:
        return False
    return bool((frame[kind.freshness_column] == kind.usual_issue(frame[kind.time_column], site)).any())
