"""Convert a weather column to °C, %, W/m² or m/s, and check that temperatures suit the latitude and the season."""

import re
from functools import lru_cache
from importlib.resources import files

import numpy as np

from loadfc.errors import InputError
from loadfc.io.cells.column_names import OWN_NAME
from loadfc.io.cells.units import (
    GLUED_UNIT,
    RADIATION_UNITS,
    TEMPERATURE_UNITS,
    WIND_UNITS,
    scale_in,
    scaled_unit,
    units_in,
)
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.stated_units import effective_scale, own_statement, report_inferred_unit, unit_of
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.values import read_values, without_codes
from loadfc.site import Site

_MISSING_CODES = (-99, -99.9, -999, -999.9, -9999, -9999.9, -99999, 999.9, 9999, 9999.9, 99999)
_CLOUD_SCALES = {  # The pattern in a header, and the value for a fully overcast sky.
    "%": (r"%|percent|pct", 100),
    "oktas": (r"o[kc]tas?|eighths|achtel|/8", 8),
    "tenths": (r"tenths|10分比|雲量", 10),
    "fractions": (r"fraction|0 ?(?:-|to|\.\.) ?1\b", 1),
}
_HOTTEST_C = 57
_LEEWAY_C = 5  # This extra margin applies if the unit is stated, or the column has the documented name.
_OTHER_READINGS = [
    Fix({"unit": "°F"}),
    Fix({"unit": "°C", "scale": 0.1}, "for tenths of a degree"),
    Fix({"unit": "K"}),
    Fix({"unit": "°C"}, "to take the values as they are"),
]

# Limits on the daily mean temperature over several weeks, in °C, by latitude. They lie well outside any real climate.
_LATITUDES = (0, 20, 26, 35, 45, 55, 65, 90)
_WARMEST_WINTER = (38, 35, 30, 26, 23, 19, 14, 5)
_WARMEST_SUMMER = (38, 43, 43, 43, 37, 32, 28, 15)
_COLDEST_WINTER = (0, -5, -15, -25, -40, -50, -60, -70)
_COLDEST_SUMMER = (0, 0, 0, 0, -2, -5, -10, -45)
_HOT_DAY_C = 5  # The warmest tenth of the values may exceed the limits by this much.
_MIDWINTER_DAY = 20  # The day of the year, in the northern hemisphere.
_ABOVE_MEAN_C = {"temp_max": 5, "temp_min": -5}
# A site may be this far from the city that names its time zone. New York's zone includes Miami, for example.
_ZONE_SPREAD_DEGREES = {"Europe": 7}
_WIDEST_SPREAD_DEGREES = 15


def temperatures_c(table: Table, role: str, heading: Heading, days: np.ndarray, site: Site) -> np.ndarray:
    values, _, beside = read_values(table, heading, may_be_thousands=False)
    unit, scale = unit_of(table, heading, beside, TEMPERATURE_UNITS)
    layout, settings = table.header.layout, table.settings
    if layout and settings.unit and not settings.scale and scale == 1 != scale_in(heading.meaning):
        problem = f"In {layout.name}, {quoted(heading.label)} is {heading.meaning}, but `unit` says {unit}."
        table.findings.implausible("unit_contradicts_layout", Question(problem, [], "Remove `unit`."), serious=False)
    scale = effective_scale(table, heading, scale)
    values = without_codes(table, values, _codes(scale)) * scale
    if not unit and layout and layout.whole_degrees and not any("." in text for text in table.sample(heading)):
        unit = layout.whole_degrees
        table.assume(f"Temperatures are whole numbers, which {layout.name} writes in {unit}.")
        report_inferred_unit(table, heading, unit)
    _note_source(table, role, heading, unit, "°C", scale)
    table.findings.interpret(unit=scaled_unit(unit or "°C", scale))
    zero, degree = TEMPERATURE_UNITS[unit or "°C"]
    temps_c = (values - zero) / degree
    if table.settings.sense_check:
        real_c = np.where(np.isin(values / scale, _codes(scale)), np.nan, temps_c)  # Ignore missing-value codes.
        _check(table, role, heading, unit, real_c, _excess_c(real_c, days, role, site))
    return temps_c


def other_values(table: Table, role: str, heading: Heading, span_seconds: int) -> np.ndarray:
    """Read a column of humidity, cloud cover, wind speed or radiation."""
    values, _, beside = read_values(table, heading, may_be_thousands=role == "radiation")
    said = f"{beside or ''} {own_statement(table, heading)}"
    scale = 1.0 if role == "cloud" else scale_in(said)
    values = without_codes(table, values, _codes(scale)) * scale
    is_own = heading.role == (role, OWN_NAME)
    if role == "cloud":
        unit = next((name for name, (word, _) in _CLOUD_SCALES.items() if re.search(word, said, re.IGNORECASE)), None)
        if not unit and not is_own and not (values > 10).any():
            raise InputError("It could be in oktas, tenths or fractions, and its header does not say.")
        full = _CLOUD_SCALES[unit or "%"][1]
        # 9 oktas means an obscured sky.
        values = np.where((unit == "oktas") & (values == 9), full, values) * 100 / full
        usual = "%"
    elif role == "humidity":
        is_fraction = "%" not in said and not (values > 1).any()
        unit, usual = "%" if "%" in said else None, "fractions" if is_fraction else "%"
        values = values * (100 if is_fraction else 1)
    else:
        factors = WIND_UNITS if role == "wind" else RADIATION_UNITS
        unit, usual = next(iter(units_in(said, factors)), None), next(iter(factors))
        is_energy = role == "radiation" and (unit or usual) != usual
        values = values * factors[unit or usual] / (span_seconds if is_energy else 1)
    is_converted = scale != 1 or usual == "fractions" or (role == "wind" and unit not in (None, usual))
    is_in_header = scale == 1 and unit in units_in(f"{beside or ''} {heading.text}", WIND_UNITS)
    is_in_header &= not GLUED_UNIT.search(heading.text)
    if is_converted and not is_in_header and role not in table.settings.columns:
        fix = Fix({"columns": {role: table.reference(heading)}}, "to accept that")
        reading = f"{quoted(heading.label)} is read in {scaled_unit(unit or usual, scale)}."
        table.findings.infer(
            "inferred_weather_unit", reading, [fix], "If it is wrong, give the true unit in its header."
        )
    _note_source(table, role, heading, unit, usual, scale)
    return values


def _codes(scale: float) -> list[float]:
    return [code for code in _MISSING_CODES if scale == 1 or code != -99]  # In tenths, -99 is a valid -9.9 °C.


def _note_source(table: Table, role: str, heading: Heading, unit: str | None, usual: str, scale: float) -> None:
    in_unit = f", in {scaled_unit(unit, scale)}" if unit else ""
    table.note(f"`{role}` is from {quoted(heading.label)}{in_unit}.")
    if not unit:
        table.assume(f"{quoted(heading.label)} is in {usual}: the file gives no unit.")


def _check(table: Table, role: str, heading: Heading, unit: str | None, temps_c: np.ndarray, excess: float) -> None:
    known = temps_c[np.abs(temps_c) < 500]
    if not len(known):
        return
    is_too_hot = (known > _HOTTEST_C).mean() > 0.1 or np.median(known) > 47
    is_plain = heading.role == (role, OWN_NAME)
    if not is_too_hot and abs(excess) <= (_LEEWAY_C if unit else 0):
        return
    how = f"Read in {unit}" if unit else "The file gives no unit. Read in °C"
    question = Question(
        f"{how}, {quoted(heading.label)} is typically {np.median(known):.0f} °C and reaches {known.max():.0f} °C, "
        f"which is too {'cold' if excess < 0 else 'hot'} for the place and the season.",
        _OTHER_READINGS,
        "If the site's timezone or latitude is wrong, correct that; if all is right, set `sense_check` to false.",
    )
    if is_too_hot and not unit:
        raise question
    table.findings.implausible("implausible_temperature", question, serious=not unit and excess > _LEEWAY_C * is_plain)


def _excess_c(temps_c: np.ndarray, days: np.ndarray, role: str, site: Site) -> float:
    """Return how far the typical value is too warm (positive) or too cold (negative), or 0. `days` count from 1970."""
    known = ~np.isnan(temps_c)
    if not known.any():
        return 0.0
    latitude, spread = site.latitude, 0
    if latitude is None:
        latitude = _zone_latitudes().get(site.timezone)
        spread = _ZONE_SPREAD_DEGREES.get(site.timezone.partition("/")[0], _WIDEST_SPREAD_DEGREES)
    means = temps_c[known] - _ABOVE_MEAN_C.get(role, 0)
    if latitude is None:
        warmest, coldest = np.array(max(_WARMEST_SUMMER)), np.array(min(_COLDEST_WINTER))
    else:
        winter = (1 + np.sign(latitude) * np.cos(2 * np.pi * (days[known] - _MIDWINTER_DAY) / 365.25)) / 2

        def limit(at: float, in_winter: tuple[int, ...], in_summer: tuple[int, ...]) -> np.ndarray:
            return winter * np.interp(at, _LATITUDES, in_winter) + (1 - winter) * np.interp(at, _LATITUDES, in_summer)

        warmest = limit(abs(latitude) - spread, _WARMEST_WINTER, _WARMEST_SUMMER)
        coldest = limit(abs(latitude) + spread, _COLDEST_WINTER, _COLDEST_SUMMER)
    usual, high = np.quantile(means - warmest, [0.5, 0.9])
    return float(max(usual, high - _HOT_DAY_C, 0) + min(np.median(means - coldest), 0))


@lru_cache(maxsize=1)
def _zone_latitudes() -> dict[str, float]:
    """Return the latitude of each zone's city, in whole degrees, from the tz database."""
    table = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    return {zone: float(degrees) for degrees, zone in re.findall(r"(?m)^\w\w\t([-+]\d\d)\S+\t(\S+)", table)}
