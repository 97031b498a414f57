"""Recognise units, and give their conversion factors to MW, °C, W/m² and m/s."""

import re
import unicodedata
from collections.abc import Collection

_POWER_MW = {"MW": 1.0, "kW": 1e-3, "GW": 1e3, "W": 1e-6, "万kW": 10.0}
# Factors to MW, or to MWh per interval if the name ends in "h".
LOAD_UNITS = _POWER_MW | {f"{name}h": factor for name, factor in _POWER_MW.items()} | {"千kW": 1.0, "千kWh": 1.0}
# The value at 0 °C, and the size of 1 °C.
TEMPERATURE_UNITS = {"°C": (0.0, 1.0), "°F": (32.0, 1.8), "K": (273.15, 1.0)}
WIND_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600}
# The first is already W/m². The others are factors to J/m² per interval.
RADIATION_UNITS = {"W/m2": 1.0, "MJ/m2": 1e6, "kJ/m2": 1e3, "J/m2": 1.0, "J/cm2": 1e4, "kWh/m2": 3.6e6, "Wh/m2": 3.6e3}

_SPELLINGS = {name.casefold(): name for name in (*LOAD_UNITS, *TEMPERATURE_UNITS, *WIND_UNITS, *RADIATION_UNITS, "%")}
_SPELLINGS |= dict.fromkeys(("c", "degc", "celsius"), "°C") | dict.fromkeys(("f", "degf", "fahrenheit"), "°F")
_SPELLINGS |= dict.fromkeys(("kmh", "kph"), "km/h") | dict.fromkeys(("kt", "kts", "knots"), "kn")
_SPELLINGS |= {"kelvin": "K", "mp/h": "mph", "watts": "W", "kilowatts": "kW", "megawatts": "MW"}
_SPELLINGS |= {"kilowatthours": "kWh", "megawatthours": "MWh", "watthours": "Wh", "kwh/h": "kW", "mwh/h": "MW"}
_SPELLINGS |= {"kilowattstunden": "kWh", "kilowatt": "kW", "megawatt": "MW", "watt": "W", "m/sec": "m/s"}
_SPELLINGS |= {"watts/m2": "W/m2"}
_SCALES = {  # The ways in which a header states a multiple of its unit.
    r"(?<![\d.,])0[.,]1 ?(?:deg|grad|°|m/s|[ck]\b|[km]?w)|\btenths?\b|zehntel|\b1/10\b": 0.1,
    r"(?<![\d.,])0[.,]01 ?(?:deg|grad|°|m/s|[ck]\b|[km]?w)|\bhundredths?\b": 0.01,
    r"\bthousands? (?:of )?[km]?w|[(\[] ?(?:x ?)?1[, ]?000 ?[km]?w": 1000.0,
}
_LONGEST_FIRST = sorted(_SPELLINGS, key=len, reverse=True)
_UNIT = re.compile(f"(?<![a-zß-ÿ])(?:{'|'.join(map(re.escape, _LONGEST_FIRST))})(?![a-zß-ÿ])")

# The place where a unit follows a name with no space, as in "usageKwh", "TemperatureF" and "windspeedmph".
GLUED_UNIT = re.compile(
    r"(?<=[a-z]{2})(?=(?:[kKM]W|Kw|Mw)[hH]?(?![a-z]))"
    r"|(?i:(?<=[a-z]{3})(?=(?:[km]wh|kw|km/?h|kph|mph|kts|knots|m/s|(?:[km]?j|k?wh|w|watts)/c?m\^?[2²])(?![a-z]))(?<!kilo)(?<!mega))"
    r"|(?i:(?:(?<=temp)|(?<=temperature))(?=(?:deg)?[cfk](?![a-z])))"
    r"|(?:(?<=[Mm]ax)|(?<=[Mm]in)|(?<=Avg)|(?<=Mean)|(?<=High)|(?<=Low))(?=[CF](?![A-Za-z]))"
)


def _folded(text: str) -> str:
    text = GLUED_UNIT.sub(" ", text)
    text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("˚", "°")).casefold()
    text = re.sub(
        r"\b(?:deg(?:rees?)?|grad(?:en)?)[. _]+([cf])\b", r"°\1", re.sub(r"watt[- ]hours?", "watthours", text)
    )
    # "K Wh" means kWh.
    text = re.sub(r"(?<![^\W_])([kmg])[ _-](wh?)(?![a-z])", r"\1\2", re.sub(r"kwatts?", "kw", text))
    text = re.sub(r"(?<![a-z])([kmg]w)[-_ .·⋅*]?h(?:rs?|ours?)?(?![^\W_])", r"\1h", text)  # So does "kW-hr".
    text = re.sub(r"([jwh])[_ ](c?m2)", r"\1/\2", text.replace("^", ""))
    return text.replace("km_h", "km/h").replace("m_s", "m/s").replace("° ", "°")


def unit_named(text: str) -> str | None:
    """Return the unit if the text consists of nothing else."""
    return _SPELLINGS.get(_folded(text).strip(" ()[]"))


def units_in(text: str, among: Collection[str] | None = None) -> list[str]:
    """Return the distinct units that the text mentions, restricted to `among` if that is given."""
    found = (_SPELLINGS[spelling] for spelling in _UNIT.findall(_folded(text)))
    return list(dict.fromkeys(unit for unit in found if among is None or unit in among))


def scale_in(text: str) -> float:
    """Return the multiple that the text states, such as 0.1 for "in 0.1 °C" or "tenths of a degree", or else 1."""
    folded = _folded(text)
    return next((scale for pattern, scale in _SCALES.items() if re.search(pattern, folded)), 1.0)


def scaled_unit(unit: str, scale: float) -> str:
    """Return a text such as "kWh" or "0.1 °C"."""
    return unit if scale == 1 else f"{scale:g} {unit}"


def without_units(text: str) -> str:
    return _UNIT.sub(" ", _folded(text))
