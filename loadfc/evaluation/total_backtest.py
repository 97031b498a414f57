"""The backtest of a total: its sites' backtests, added up by the function that live runs use."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

import pandas as pd

from loadfc.errors import TooLittleHistoryError
from loadfc.evaluation.backtesting import Backtest
from loadfc.evaluation.totals import as_readings, summed_load_mw
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.totals import Member, add_forecasts
from loadfc.site import Site
from loadfc.timekeeping.clock import local_dates


def add_backtests(sites: Mapping[str, Backtest], total: Site, kind: ForecastKind, lead: timedelta) -> pd.DataFrame:
    """Return the total's rows, with `actual_mw` and, in `summed`, the sites that each row adds up.

    The prediction intervals need the sites' fits. A day's intraday rows are added up together.
    """
    is_day_ahead = kind == "day_ahead"
    groups = {name: _groups(made.rows, total, is_day_ahead) for name, made in sites.items()}
    pieces = []
    for day in sorted(set().union(*groups.values())):
        members = [_member(name, made, groups[name].get(day, made.rows[:0])) for name, made in sites.items()]
        if added := add_forecasts(members, total, kind, total.issue_at(day.date())):
            pieces.append(added.rows.assign(summed=added.summed))
    if not pieces:
        raise TooLittleHistoryError("None of the total's sites has enough history for these days. Choose later days.")
    rows = pd.concat(pieces, ignore_index=True)
    if not is_day_ahead:
        rows["issued_at"] = rows["target_start"] - lead
    actual_mw = summed_load_mw(rows, rows["summed"].tolist(), lambda name: as_readings(sites[name].rows, "actual_mw"))
    return rows.assign(actual_mw=actual_mw)


def _groups(rows: pd.DataFrame, total: Site, is_day_ahead: bool) -> dict[pd.Timestamp, pd.DataFrame]:
    """Group a site's day-ahead rows by issue day, within the total's horizon, or its updates by delivery day."""
    if rows.empty:
        return {}
    days = pd.to_datetime(rows["target_date"])
    if is_day_ahead:
        issue_days = local_dates(rows["issued_at"], total.market_zone)
        days = issue_days.where((days - issue_days).dt.days <= total.horizon_days)
    return {pd.Timestamp(str(day)): own for day, own in rows.groupby(days)}


def _member(name: str, made: Backtest, rows: pd.DataFrame) -> Member:
    fitted = made.fits.get(rows["issued_at"].iloc[0]) if len(rows) else None
    hindcast = replace(fitted).hindcast if fitted else None  # the copy keeps a year of errors out of each stored fit
    return Member(name, made.inputs.site, rows, hindcast)
