"""The report's section on the months ahead, and on how earlier outlooks turned out."""

from dataclasses import dataclass

import pandas as pd

from deployments.pages.long_term.charts import FIGURES, months_chart, unit_for
from deployments.pages.long_term.months import actual_months, with_last_year
from storage.tables import OUTLOOKS
from tasks.report.charts import CHART_SIZE, Picture
from tasks.report.site_state import Subject
from tasks.report.wording import NOTHING, counted, day_text, percent, time_text

_PAST_MONTHS_SHOWN = 12
Table = list[dict[str, str]]


@dataclass(frozen=True)
class OutlookSection:
    issued: str
    status: str
    reason: str | None
    energy: Picture
    peak: Picture
    ahead: Table
    past: Table  # each month that is over, in the last outlook that was issued before it began
    record: list[str]  # of all earlier outlooks


def outlook_section(subject: Subject) -> OutlookSection | None:
    """Return the section, or None without a stored outlook. Replays are shown only if there is no live one."""
    rows = subject.store.current(OUTLOOKS)
    if rows.empty:
        return None
    if not rows["replayed"].all():
        rows = rows[~rows["replayed"]]
    newest = with_last_year(subject, rows[rows["issued_at"] == rows["issued_at"].max()])
    first = newest.iloc[0]
    actual = actual_months(
        subject, rows["month"].min(), first["month"] + pd.DateOffset(years=2), first["interval_minutes"]
    )
    past = rows[rows["sites_missing"] == 0].join(actual.add_prefix("actual_"), on="month", how="inner")
    return OutlookSection(
        time_text(first["issued_at"], subject.site.timezone) + " in a replay" * bool(first["replayed"]),
        first["status"],
        None if pd.isna(first["reason"]) else first["reason"],
        months_chart(CHART_SIZE, newest, "energy", newest["last_energy_mwh"]),
        months_chart(CHART_SIZE, newest, "peak", newest["last_peak_mw"]),
        _table(newest, "last", "Last year's"),
        _past_table(past.drop_duplicates("month", keep="last").sort_values("month")[-_PAST_MONTHS_SHOWN:], subject),
        [_record(past, figure) for figure in FIGURES] if len(past) else [],
    )


def _table(rows: pd.DataFrame, other: str, other_heading: str) -> Table:
    """Return the cells of each month, with the columns that begin with `other` beside the outlook's."""
    columns = {"Month": [f"{month:%b %Y}" for month in rows["month"]]}
    for figure, suffix in FIGURES.items():
        unit = unit_for(rows[f"{figure}_{suffix}"])
        names = (f"{figure}_{suffix}", f"{figure}_lower_80_{suffix}", f"{figure}_upper_80_{suffix}")
        expected, lower, upper, others = (
            [NOTHING if pd.isna(value) else unit.number(value) for value in rows[name]]
            for name in (*names, f"{other}_{figure}_{suffix}")
        )
        columns[f"{figure.capitalize()}, {unit.name}{'h' * (suffix == 'mwh')}"] = expected
        columns[f"{figure.capitalize()}, 80%"] = [f"{low} to {high}" for low, high in zip(lower, upper, strict=True)]
        columns[f"{other_heading} {figure}"] = others
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _past_table(rows: pd.DataFrame, subject: Subject) -> Table:
    issued = ({"Issued": day_text(subject.site.instant(each))} for each in rows["issued_at"])
    return [cells | more for cells, more in zip(_table(rows, "actual", "Actual"), issued, strict=True)]


def _record(past: pd.DataFrame, figure: str) -> str:
    suffix = FIGURES[figure]
    actual = past[f"actual_{figure}_{suffix}"]
    error_pct = 100 * (past[f"{figure}_{suffix}"] - actual).abs().sum() / max(actual.abs().sum(), 1e-12)
    inside = actual.between(past[f"{figure}_lower_80_{suffix}"], past[f"{figure}_upper_80_{suffix}"])
    return (
        f"Over {counted(past['month'].nunique(), 'month')} in {counted(past['issued_at'].nunique(), 'outlook')}, the "
        f"{figure} was off by {percent(error_pct)} on average, and inside its 80% prediction interval in "
        f"{inside.sum():,} of {counted(len(past), 'case')}."
    )
