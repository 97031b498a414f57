"""Prints the scores of a backtest, and its comparison with another set-up."""

from argparse import Namespace

import pandas as pd

import loadfc
from deployments.cli.backtesting.setups import Outcome
from deployments.cli.console import text_table, warn
from deployments.pages.backtest.against import Against
from loadfc.numerics.metrics import Measure
from tasks.report.wording import counted

_OPTIMISTIC = "No weather forecasts are archived for these days. Observed weather is used, so errors are optimistic."


def print_scores(outcome: Outcome, arguments: Namespace, label: str = "") -> None:
    rows, kind = outcome.rows, arguments.kind
    subject = f"total of {counted(len(outcome.sites), 'site')}, " * outcome.is_total + outcome.model
    print(
        f"\n{label}{outcome.name}: {subject}, {kind}, refitted {arguments.refit}, {arguments.start} to {arguments.end}"
    )
    if outcome.model != "naive":
        print(_OPTIMISTIC if outcome.uses_observed_weather else "Archived weather forecasts are used.")
    if any(each.made.inputs.site.second_opinion for each in outcome.sites.values()):
        is_used = rows.groupby("target_date")["second_opinion_mw"].any()
        print(f"The second opinion has a weight on {is_used.sum():,} of {counted(len(is_used), 'day')}.")
    if not outcome.measure.in_percent:
        print("The load comes near zero, where percentage errors mislead, so errors are in MW.")
    by_lead = kind == "day_ahead" and outcome.site.horizon_days > 1
    print(text_table(_scores(rows, outcome.naive, outcome.measure, by_lead)))
    for status, labelled in rows[rows["status"] != "ok"].groupby("status"):
        warn(f"{len(labelled):,} of {len(rows):,} rows are {status}; the first because: {labelled['reason'].iloc[0]}")


def print_comparison(name: str, against: Against) -> None:
    print(f"\n{name}: {' against '.join(against.scale.names.values())}")
    if len(against.pair):
        measure = "mape_pct" if against.scale.in_percent else "mae_mw"
        print(text_table(against.by_period.rename(columns={"error": measure, "other_error": f"other_{measure}"})))
    print("\n".join(filter(None, [*against.sentences, against.differences, *against.warnings])))


def _scores(rows: pd.DataFrame, naive: pd.DataFrame, measure: Measure, by_lead: bool) -> pd.DataFrame:
    def groups(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        days = pd.to_datetime(frame["target_date"])
        found = dict(list(frame.groupby(days.dt.strftime("%Y-%m"))))
        if by_lead:
            leads = (days - frame["issued_at"].dt.tz_localize(None).dt.normalize()).dt.days
            found |= {f"day +{lead}": part for lead, part in frame.groupby(leads)}
        return found | {"overall": frame}

    def error(part: pd.DataFrame) -> float:
        return float(measure.errors(part, ["load_mw"])["load_mw"].mean())

    name, naive_groups, lines = "mape_pct" if measure.in_percent else "mae_mw", groups(naive), []
    for period, part in groups(rows).items():
        scores = loadfc.score(part)
        first = {
            "intervals": scores["intervals"],
            name: error(part),
            f"naive_{name}": error(naive_groups.get(period, naive[:0])),
        }
        others = {key: value for key, value in scores.items() if key not in (*first, "mape_pct")}
        lines.append({"period": period} | first | others)
    return pd.DataFrame(lines)
