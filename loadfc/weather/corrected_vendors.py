"""The forecasts of all of a site's vendors as one: each is corrected by its own record, and then they are combined."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadfc.numerics.arrays import Bools, Floats, Ints
from loadfc.weather.forecast_correction import ForecastCorrection
from loadfc.weather.forecast_record import ForecastRecord
from loadfc.weather.vendor_blend import Blend, Evidence, VendorBlend
from loadfc.weather.weather_statistics import CorrectionFit


@dataclass(frozen=True)
class CorrectedVendors:
    """Tables are [day, column], as in `ForecastCorrection`. A single vendor's are returned as they are."""

    corrections: Mapping[str, ForecastCorrection]

    @property
    def record(self) -> ForecastRecord:
        """A record from which to take the grid and the observations, which all vendors share."""
        return self._any.record

    @cached_property
    def blend(self) -> VendorBlend:
        """The rules by which the vendors are combined, on the record's grid."""
        vendors = {name: each.record.forecasts for name, each in self.corrections.items()}
        return VendorBlend(self.record.grid, vendors, self.record.issues_us, self.record.settled_us)

    @cached_property
    def supplied(self) -> Bools:
        """The columns that some vendor's last forecasts give."""
        return np.any([each.record.supplied for each in self.corrections.values()], axis=0)

    @cached_property
    def has_forecast(self) -> Bools:
        """The days for which some vendor has any value."""
        return np.any([np.isfinite(each.record.newest).any(axis=1) for each in self.corrections.values()], axis=0)

    def as_issued(self, issues: Ints, lead_days: int) -> Floats:
        """Return the forecast as issued on these rows, or NaN if there was none."""
        tables = np.array([each.as_issued(issues, lead_days) for each in self.corrections.values()])
        if len(tables) == 1:
            return tables[0]
        table = np.full(tables.shape[1:], np.nan)
        starts = np.where(np.isfinite(tables).any(axis=(0, 2)), self._any.starts[issues.clip(0)], -1)
        for start in np.unique(starts[starts >= 0]).tolist():
            own = starts == start
            table[own] = self._combined(tables[:, own], issues[own] + lead_days, issues[own], lead_days, start)[0]
        return table

    def newest(self, rows: Ints, lead_days: int) -> Floats:
        """Return the newest forecast for these rows, with what today knows of the vendors at this lead."""
        if len(self.corrections) == 1:
            return self._any.newest(rows, lead_days)
        return self.newest_blend(rows, lead_days)[0]

    def newest_blend(self, rows: Ints, lead_days: int) -> tuple[Floats, Blend]:
        """Return `newest`, and how its temperature was combined."""
        tables = np.array([each.newest(rows, lead_days) for each in self.corrections.values()])
        return self._combined(tables, rows, np.full(len(rows), self._any.today), lead_days, None)

    def lacking(self, row: int, lead_days: int) -> Bools:
        """Return the columns that the vendors usually give, but that none has a plausible value for on this row."""
        layout = self.record.layout
        hourly_temperatures = layout.names == "temp_c"
        lacking, given = np.zeros((2, len(layout.names)), bool)
        present = [each for each in self.corrections.values() if np.isfinite(each.record.newest[row]).any()]
        for each in present or self.corrections.values():
            usual = each.record.usual(row, lead_days)
            if np.isfinite(each.record.newest[row, hourly_temperatures]).any():
                usual = hourly_temperatures | (usual & (layout.hours >= 0))
            lacking, given = lacking | usual, given | np.isfinite(each.plausible(np.array([row]))[0])
        return lacking & ~given

    def learned(self, longest_lead_days: int) -> CorrectionFit:
        """Return the fit by which today's forecasts are corrected."""
        coefficients = {name: each.coefficients(longest_lead_days) for name, each in self.corrections.items()}
        return CorrectionFit(self._any.past(0, None).climatology, coefficients)

    def _combined(
        self, tables: Floats, rows: Ints, issues: Ints, lead_days: int, start: int | None
    ) -> tuple[Floats, Blend]:
        """Combine each variable by the errors of the fit made on the row `start`, or else of today's."""
        record, pasts = self.record, [each.past(lead_days, start) for each in self.corrections.values()]
        climatology, past_rows, errors = pasts[0].climatology, pasts[0].rows, np.array([each.errors for each in pasts])
        normal, observed = climatology.normal(record.grid.day_numbers), record.observed[past_rows]
        table, blends, lead = np.empty(tables.shape[1:]), [], None if start is None else lead_days
        variables = np.where(record.layout.temperatures, "", record.layout.names)
        for own in variables == np.unique(variables)[:, None]:
            evidence = Evidence(
                normal[:, own], climatology.spread[own], int(past_rows[0]), errors[:, :, own], observed[:, own]
            )
            blends.append(self.blend.combine(tables[:, :, own], evidence, rows, issues, lead))
            table[:, own] = blends[-1].values
        return table, blends[0]

    @property
    def _any(self) -> ForecastCorrection:
        return next(iter(self.corrections.values()))
