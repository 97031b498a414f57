"""The accuracy and coverage of a site or a total over the past year, from `accuracy` or `total_accuracy`."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from loadfc.numerics.metrics import LEVELS, Measure
from storage.query import query
from storage.store import Store
from tasks.report.charts import COVERAGE_DAYS, Picture, coverage_chart, error_chart
from tasks.report.scoring import error_text, stored_measure
from tasks.report.site_state import Subject
from tasks.report.wording import KIND_NAMES, Unit, day_text, percent

_DAYS_SHOWN = 365
_COVERAGES = [f"coverage_{level}_pct" for level in LEVELS]
_MEASURES = ["mape_pct", "mae_mw", "bias_mw", *_COVERAGES]
_WITHOUT_OVERRIDES = ["mape_without_overrides_pct", "mae_without_overrides_mw"]


@dataclass(frozen=True)
class Scores:
    kind: str
    days: int
    mape: str | None  # None if the load comes near zero
    error: str  # in the site's measure
    mae: str
    bias: str
    coverages: dict[int, str]


@dataclass(frozen=True)
class OverrideScores:
    """The errors of one kind of forecast, on the days on which overrides changed it."""

    kind: str
    days: int
    days_helped: int
    error: str
    error_without: str


@dataclass(frozen=True)
class TrackRecord:
    last_day: str
    recent_days: int  # the span of `scores`, and of the coverage chart's running mean
    scores: dict[str, Scores]
    errors: Picture
    coverage: Picture
    coverage_kind: str
    overrides: list[OverrideScores]  # over the whole year, because overrides are rare


def daily_scores(store: Store, subjects: list[Subject]) -> pd.DataFrame:
    """Return a row of scores for each site or total, kind and day, pooled over its models, with its `measure`."""
    means = ", ".join(f"sum({name} * intervals) / sum(intervals) AS {name}" for name in _MEASURES + _WITHOUT_OVERRIDES)
    sql = f"""
        SELECT site, kind, target_date, sum(intervals)::BIGINT AS intervals, {means},
            max(overridden_intervals) > 0 AS is_overridden
        FROM {{}} GROUP BY site, kind, target_date
    """
    tables = [query(store, sql.format("accuracy"), sites=[each.name for each in subjects])]
    if totals := [each.name for each in subjects if each.is_total]:  # their sites' readings must stay visible
        tables.append(query(store, sql.format("total_accuracy WHERE list_contains(?, site)"), [totals]))
    daily = pa.concat_tables(tables).to_pandas(date_as_object=False)
    return daily.assign(
        measure=daily["site"].map({name: stored_measure(store.site(name)) for name in set(daily["site"])})
    )


def recent_day_ahead_scores(daily: pd.DataFrame) -> Scores | None:
    """Summarize one site's `daily_scores` for the overview."""
    recent = _recent(daily)
    rows = recent[recent["kind"] == "day_ahead"]
    return _scores("day_ahead", rows) if len(rows) else None


def track_record(daily: pd.DataFrame) -> TrackRecord:
    """Build the tables and charts from one site's rows of `daily_scores`."""
    last_day = daily["target_date"].max()
    daily = daily[daily["target_date"] > last_day - timedelta(days=_DAYS_SHOWN)]
    days = pd.date_range(daily["target_date"].min(), last_day)
    kind = next(kind for kind in KIND_NAMES if (daily["kind"] == kind).any())
    coverage_pct = daily[daily["kind"] == kind].set_index("target_date")[_COVERAGES].set_axis(LEVELS, axis=1)
    measure: Measure = daily["measure"].iloc[0]
    unit = Unit.for_load(measure.typical_mw)
    errors = daily.assign(error=daily["mape_pct"] if measure.in_percent else daily["mae_mw"] / unit.size_mw)
    errors = errors.pivot(index="target_date", columns="kind", values="error").reindex(days)
    return TrackRecord(
        last_day=day_text(last_day),
        recent_days=COVERAGE_DAYS,
        scores={kind: _scores(kind, rows) for kind, rows in _recent(daily).groupby("kind")},
        errors=error_chart(errors, f"{measure.name}, {'%' if measure.in_percent else unit.name}"),
        coverage=coverage_chart(coverage_pct.reindex(days)),
        coverage_kind=KIND_NAMES[kind],
        overrides=[_override_scores(kind, rows) for kind, rows in daily[daily["is_overridden"]].groupby("kind")],
    )


def _recent(daily: pd.DataFrame) -> pd.DataFrame:
    return daily[daily["target_date"] > daily["target_date"].max() - timedelta(days=COVERAGE_DAYS)]


def _override_scores(kind: str, rows: pd.DataFrame) -> OverrideScores:
    measure: Measure = rows["measure"].iloc[0]
    error, error_without = (
        error_text(measure, *np.average(rows[names], axis=0, weights=rows["intervals"]))
        for names in (["mape_pct", "mae_mw"], _WITHOUT_OVERRIDES)
    )
    days_helped = int((rows["mae_mw"] < rows["mae_without_overrides_mw"]).sum())
    return OverrideScores(KIND_NAMES[kind], len(rows), days_helped, error, error_without)


def _scores(kind: str, rows: pd.DataFrame) -> Scores:
    mape_pct, mae_mw, bias_mw, *coverages_pct = np.average(rows[_MEASURES], axis=0, weights=rows["intervals"])
    coverages = {level: percent(value, 0) for level, value in zip(LEVELS, coverages_pct, strict=True)}
    measure: Measure = rows["measure"].iloc[0]
    unit, mape = Unit.for_load(measure.typical_mw), percent(mape_pct) if measure.in_percent else None
    error = error_text(measure, mape_pct, mae_mw)
    return Scores(KIND_NAMES[kind], len(rows), mape, error, unit.error(mae_mw), unit.error(bias_mw), coverages)
