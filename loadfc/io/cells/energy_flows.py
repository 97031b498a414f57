"""Classify a column name or row label: the direction of its energy, and the tariff, phase or zone that it covers."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Literal

import numpy as np

from loadfc.io.cells.column_names import words
from loadfc.io.cells.units import LOAD_UNITS, units_in

Flow = Literal["import", "export", "net", "production", "foreign", ""]

# In OBIS codes (IEC 62056-61), 1.x.x is active import, 2.x.x active export, and 3 to 8 are reactive.
_OBIS = re.compile(r"(?<![\d.])([1-8])[._](8|9|29|5|6|7)[._](\d)(?![\d.])")
FOREIGN_UNITS = r"\b(?:[km]?varh?|[km]?vah?|therms?|m3|[cm]cf|gal(?:lons?)?|lit(?:re|er)s?|volts?|amps?|hz)\b"
_FLOWS: dict[Flow, str] = {  # in the order tried
    "foreign": rf"{FOREIGN_UNITS}|rea[ck]ti|blind|indu[ck]ti|[ck]apa[cz]it|apparent|schein|\bgas\b|\bwater\b|voltage"
    r"|current\b(?! (?:demand|load|power|consumption|usage))"
    r"|spannung|frequen|\bfactor|price|prij?s|preis|cost|kosten|\bcharges?\b|\b(?:eur|usd|gbp|co2|v)\b"
    r"|\bexport (?:limit|cap)"
    r"|forecast|predict|progno|previs|\b(?:max\w*|min|minim\w*|residual\w*|temp\w*)\b|^r[ie]$|予測|予想|率|最大",
    "export": r"export|inje[ck]|inyec|return|terug|einspeis|feed ?in|surplus|exceden|vertid|to grid|\breceived\b"
    r"|\bsold\b|immess|oddan|\bret\b|^ae$|(?:\b|ruck)lieferung"
    r"|\breverse|売電|逆潮",
    "production": r"generat|\bgen\b|produ[ck]|erzeug|opwek|solar|\bpv\b|batter|発電",
    "net": r"\bnet(?:to|ted)?\b|saldo",
    "import": r"import|offtake|afname|bezug|deliver|levering|from grid|soutir|preliev|prelev|pobran|^ai$|purchas|買電",
}
_PARTS = {
    "tariff": r"\b(?:t ?[1-6]|(?:tarif+e?|tarief|rate|register) ?[1-6]|[hn]t|h[pc]|(?:off|on|mid) ?peak|peak|shoulder"
    r"|day|night|dag|nacht|tag|dal|piek|low|high|normal|normaal|laag|hoog|(?:hoch|nieder)tarif|pleines|creuses"
    r"|punta|llano|valle|controlled|general|e[1-9])\b",
    "phase": r"\b(?:l ?[123]|(?:ph|phase|fase) ?[123abcrst])\b|^[abc]\b",
    "zone": r"\b(?:zone|area|region) \w+|\w+ (?:zone|area|region)\b",
}
_TOTAL = re.compile(r"\b(?:total\w*|totaal|sum|summe|gesamt\w*|all|rto)\b|合計")
REGISTER = re.compile(r"read|total|cumul|regist|index|counter|stand\b|\b[12]\.8\.\d|積算|指示", re.IGNORECASE)


@lru_cache(maxsize=4096)
def flow_of(label: str) -> Flow:
    """Return the direction of the energy: "foreign" if it is not measured active electricity, and "" if unstated."""
    if obis := _OBIS.search(label):
        return "foreign" if obis[1] > "2" or obis[2] == "6" else "import" if obis[1] == "1" else "export"
    if signed := re.search(r"(?<![\w-])(?:([-+])[AP]|[AP]([-+]))(?![\w-])", label):  # Meters write "+A" or "A-".
        return "import" if "+" in signed.groups() else "export"
    text = words(re.sub(r"\bM3\b", "", label) if units_in(label, LOAD_UNITS) else label)  # "M3 (kWh)" is a meter.
    return next((flow for flow, pattern in _FLOWS.items() if re.search(pattern, text)), "")


def flows_of(labels: Collection[str]) -> dict[str, Flow]:
    """Return the flow of each label of one column. Beside "M2", "M3" is a meter and not a volume of gas."""
    are_numbered = any(re.fullmatch("[Mm][124]", label) for label in labels)
    return {label: "" if are_numbered and label.lower() == "m3" else flow_of(label) for label in labels}


@lru_cache(maxsize=4096)
def part_of(label: str) -> tuple[str, str] | None:
    """Return the kind of load component that a label names, and which one it is, such as ("tariff", "night")."""
    if (obis := _OBIS.search(label)) and obis[3] != "0":
        return "tariff", obis[3]
    text = " ".join(re.findall(r"[^\W_]+", label.casefold()))  # `words` would drop phase "C" as a unit.
    for kind, pattern in _PARTS.items():
        if marks := re.findall(pattern, text):
            return kind, " ".join(marks)
    return None


def component_of(channel: str) -> str:
    """Return what a metering standard's channel measures. OBIS codes of one flow and tariff give one text."""
    if not _OBIS.search(channel):
        return channel
    return " ".join([flow_of(channel), *(part_of(channel) or ())])


def without_covered(channels: Collection[str]) -> list[str]:
    """Drop the channels that another includes: "net" includes all, and a flow's total includes its tariffs."""
    components = set(map(component_of, channels))
    return [channel for channel in channels if not (components - {component_of(channel)}) & {"net", flow_of(channel)}]


def is_written_negative(exports: np.ndarray) -> bool:
    """Return True if the file already writes exports as negative numbers."""
    return bool((exports < 0).any() and not (exports > 0).any())


def is_total(label: str) -> bool:
    return bool(_TOTAL.search(words(label))) and not part_of(label)
