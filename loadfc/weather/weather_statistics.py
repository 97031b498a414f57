"""Statistics of a site's full weather record, stored with a fit so that an intraday update needs only recent rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loadfc.numerics.arrays import Floats
from loadfc.weather.climatology import Climatology, Layout
from loadfc.weather.weather_grid import Weather

_CLIMATOLOGY_ARRAYS = ("harmonics", "spread", "covariance", "day_count")
_COEFFICIENTS = "coefficients"  # followed by the vendor's name, which is empty for a single one


@dataclass(frozen=True)
class CorrectionFit:
    """The regression that corrects weather forecasts, with the climatology in whose units it works."""

    climatology: Climatology
    coefficients: Mapping[str, Floats]  # by vendor, [lead, predictor, column]


@dataclass(frozen=True)
class WeatherStatistics:
    harmonics: Weather  # of normal weather, for each variable
    climatology: Climatology
    correction: CorrectionFit | None  # None if there were no forecasts

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays by name, for storing."""
        arrays = {f"normal.{name}": values for name, values in self.harmonics.items()}
        arrays |= {"hourly": np.array(self.climatology.layout.hourly), **_arrays("climate.", self.climatology)}
        if self.correction:
            arrays |= _arrays("period.", self.correction.climatology)
            arrays |= {_COEFFICIENTS + vendor: own for vendor, own in self.correction.coefficients.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "WeatherStatistics":
        """Rebuild the statistics from the result of `arrays`."""
        harmonics = {name.removeprefix("normal."): own for name, own in arrays.items() if name.startswith("normal.")}
        layout = Layout(tuple(harmonics), bool(arrays["hourly"]))

        def climatology(prefix: str) -> Climatology:
            normal, spread, covariance, day_count = (arrays[prefix + name] for name in _CLIMATOLOGY_ARRAYS)
            return Climatology(layout, normal, spread, covariance, int(day_count))

        vendors = {name.removeprefix(_COEFFICIENTS): arrays[name] for name in arrays if name.startswith(_COEFFICIENTS)}
        correction = CorrectionFit(climatology("period."), vendors) if vendors else None
        return cls(harmonics, climatology("climate."), correction)


def _arrays(prefix: str, climatology: Climatology) -> dict[str, np.ndarray]:
    return {prefix + name: np.asarray(getattr(climatology, name)) for name in _CLIMATOLOGY_ARRAYS}
