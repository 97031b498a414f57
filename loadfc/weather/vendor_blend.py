"""Combines several vendors' corrected forecasts, without those that are late or that the others contradict."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints, known_mean
from loadfc.timekeeping.clock import HOUR_US
from loadfc.weather.vendor_weights import RECENT_DAYS, contradicted, error_covariance, weights_of
from loadfc.weather.weather_grid import ANOMALY_KEPT_PER_DAY, WeatherGrid, WeatherRows, has_temperature
from loadfc.weather.weights import WeatherFault, forecast_noun

# A forecast is late if it is this old at the issue time, while another vendor's is newer by half as much.
_LATE_US = 23 * HOUR_US + HOUR_US // 2
_USUAL_DAYS = 28


class Evidence(NamedTuple):
    """The climate of one variable, and its past on the days from `first` on."""

    normal: Floats  # [day, column], on every day of the grid
    spread: Floats  # the standard deviation about normal, [column] or for all columns
    first: int
    errors: Floats  # [vendor, day, column], at one lead, in units of `spread`
    observed: Floats  # [day, column]


class Blend(NamedTuple):
    values: Floats  # [issue, column]
    covariance: Floats  # [issue, vendor, vendor]
    usable: Bools  # [issue, vendor]: it had a forecast in time
    rejected: Bools  # [issue, vendor]: another vendor contradicted it


@dataclass(frozen=True)
class VendorBlend:
    """The vendors' forecasts on the days of a grid. Nothing that became known after an issue changes its result."""

    grid: WeatherGrid
    vendors: Mapping[str, WeatherRows]
    issues_us: Ints  # when each day's load forecast is issued
    settled_us: Ints  # when each day's observations last changed
    _issued: dict[int | None, Ints] = field(default_factory=dict, repr=False, compare=False)

    def combine(self, forecasts: Floats, evidence: Evidence, days: Ints, issues: Ints, lead_days: int | None) -> Blend:
        """Combine the forecasts, [vendor, issue, column], for `days` as issued `lead_days` before, or the newest."""
        first = max(int(issues.min()) - RECENT_DAYS, evidence.first)
        own = slice(first - evidence.first, int(issues.max()) + 1 - evidence.first)
        settled_us, issues_us = self.settled_us[first:], self.issues_us[issues]
        covariance = error_covariance(evidence.errors[:, own], issues - first, settled_us, issues_us)

        normal, spread = np.nan_to_num(evidence.normal[days]), evidence.spread
        anomalies = ((forecasts - normal) / spread).swapaxes(0, 1)
        known = np.isfinite(anomalies)
        usable = _in_time(np.where(known.any(axis=2), self._issued_us(lead_days)[days], -1), issues_us)
        before = (issues - first - 1).clip(0)
        observed = (evidence.observed[own][before] - evidence.normal[first + before]) / spread
        seen = np.where(settled_us[before] <= issues_us, known_mean(observed, axis=1), 0.0)
        expected = np.nan_to_num(seen) * ANOMALY_KEPT_PER_DAY ** np.abs(days - issues + 1)
        rejected = contradicted(np.where(usable[:, :, None], anomalies, np.nan), covariance, expected)

        weights = weights_of(covariance, usable & ~rejected)[:, :, None] * known
        totals = weights.sum(axis=1)
        combined = (weights * np.nan_to_num(anomalies)).sum(axis=1) / np.where(totals > 0, totals, np.nan)
        return Blend(normal + combined * spread, covariance, usable, rejected)

    def usual_weights(self, blend: Blend, day: int, lead_days: int) -> Floats:
        """Return the weights, [vendor], that the `blend` for one day would have if no usual vendor had failed."""
        return weights_of(blend.covariance, blend.usable | self._usual(day, lead_days))[0]

    def error_growth(self, blend: Blend, day: int, lead_days: int) -> float:
        """Return the expected error of the `blend` for one day, as a multiple of that with the `usual_weights`."""
        used = weights_of(blend.covariance, blend.usable & ~blend.rejected)[0]
        now, usual = (each @ blend.covariance[0] @ each for each in (used, self.usual_weights(blend, day, lead_days)))
        return float(np.sqrt(now / usual)) if usual else 1.0

    def faults(self, blend: Blend, day: int, lead_days: int, doubts: Mapping[str, str]) -> list[WeatherFault]:
        """Return the vendors that the `blend` for one day lacks, although they usually forecast this far ahead.

        `doubts` has the reason for each vendor that failed a plausibility check. Such a vendor counts as replaced only
        if a sound one is in the blend, since that one would have contradicted a wrong forecast.
        """
        missing = self._usual(day, lead_days) & ~blend.usable[0] & blend.usable.any()
        has_sound_vendor = (blend.usable[0] & ~blend.rejected[0] & [name not in doubts for name in self.vendors]).any()
        shares, faults = self.usual_weights(blend, day, lead_days).tolist(), []
        for place, (name, share) in enumerate(zip(self.vendors, shares, strict=True)):
            if name in doubts:
                faults += [WeatherFault("vendor_implausible", name, doubts[name], share)] if has_sound_vendor else []
            elif missing[place]:
                reason = f"{forecast_noun(name)} is missing or late: the other vendors' are used"
                faults.append(WeatherFault("vendor_missing", name, reason, share))
            elif blend.rejected[0, place]:
                reason = f"{forecast_noun(name)} is too far from the other vendors': it is left out"
                faults.append(WeatherFault("vendor_implausible", name, reason, share))
        return faults

    def _usual(self, day: int, lead_days: int) -> Bools:
        """Mark the vendors that were in time at this lead on most of the last days on which any was."""
        days = np.arange(max(day - _USUAL_DAYS, lead_days), day)
        issued_us = self._issued_us(lead_days)[days]
        in_time = _in_time(np.where(issued_us > 0, issued_us, -1), self.issues_us[days - lead_days])
        return 2 * in_time.sum(axis=0) > in_time.any(axis=1).sum()

    def _issued_us(self, lead_days: int | None) -> Ints:
        """Return when the forecast for each day's afternoon was issued, [day, vendor], or 0 if there was none."""
        if lead_days not in self._issued:
            grid = self.grid
            issued_us = np.zeros((grid.day_count + 1, len(self.vendors)), np.int64)
            for place, rows in enumerate(self.vendors.values()):
                for versions, from_us in ((rows.readings, 12 * HOUR_US), (rows.summaries, 0)):
                    days = grid.days_of(versions.time_us)  # those off the grid fall into the extra row
                    used = versions.time_us >= grid.slots_us[:, 0].take(days, mode="clip") + from_us
                    if lead_days is not None:
                        used &= versions.available_us <= self.issues_us.take(days - lead_days, mode="clip")
                    used &= has_temperature(versions)
                    np.maximum.at(issued_us[:, place], days[used], versions["issued_us"][used])
            self._issued[lead_days] = issued_us[:-1]
        return self._issued[lead_days]


def _in_time(issued_us: Ints, issues_us: Ints) -> Bools:
    """Mark the forecasts, [issue, vendor], that are not late. An issue time of -1 means that there is none."""
    behind = issued_us <= issued_us.max(axis=1, keepdims=True) - _LATE_US // 2
    return (issued_us >= 0) & ~(behind & (issued_us <= issues_us[:, None] - _LATE_US))
