"""What each past month's energy and peak were, to set beside an outlook."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.evaluation.totals import summed_load_mw
from storage.records.readings import accepted_readings
from tasks.report.site_state import Subject

_KNOWN_SHARE = 0.95  # of a month's intervals; the others are taken to be at the mean of these


def actual_months(subject: Subject, first: pd.Timestamp, after: pd.Timestamp, interval_minutes: int) -> pd.DataFrame:
    """Return `energy_mwh` and `peak_mw` of the days of supply, for each month that has nearly all its readings."""
    site, members = subject.site, subject.members or (subject,)
    start, end = (site.market_at(each.date()) for each in (first, after))
    starts = pd.date_range(start, end, freq=f"{interval_minutes}min", inclusive="left")
    dates = starts.tz_convert(site.market_zone).tz_localize(None).normalize()
    rows = pd.DataFrame({"target_start": starts, "interval_minutes": interval_minutes, "month": dates.to_period("M")})
    places, days = pd.factorize(dates)
    supplied = np.transpose([each.site.supply.mask(days) for each in members])
    by_day = [tuple(each.name for each, is_in in zip(members, own, strict=True) if is_in) for own in supplied]
    rows["load_mw"] = summed_load_mw(
        rows,
        [by_day[place] for place in places],
        lambda name: accepted_readings(replace(subject.store, name=name), start),
    )
    by_month = rows[supplied[places].any(axis=1)].groupby("month")["load_mw"]
    figures = {"energy_mwh": by_month.mean() * by_month.size() * interval_minutes / 60, "peak_mw": by_month.max()}
    return pd.DataFrame(figures)[by_month.count() >= _KNOWN_SHARE * by_month.size()].to_timestamp()


def with_last_year(subject: Subject, months: pd.DataFrame) -> pd.DataFrame:
    """Add `last_energy_mwh` and `last_peak_mw` to one outlook's rows: the newest such month that was over at issue."""
    current = pd.Period(subject.site.market_date(months["issued_at"].iloc[0]), "M")
    ahead = pd.PeriodIndex(pd.to_datetime(months["month"]), freq="M")
    earlier = [(current - 12 + (each - current).n % 12).to_timestamp() for each in ahead]
    minutes = int(months["interval_minutes"].iloc[0])
    actual = actual_months(subject, (current - 12).to_timestamp(), current.to_timestamp(), minutes)
    return months.join(actual.reindex(earlier).set_axis(months.index).add_prefix("last_"))
