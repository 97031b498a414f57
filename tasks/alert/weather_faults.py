"""The alerts for weather stations and vendors that a forecast had to do without."""

from collections.abc import Iterable

from loadfc.data.input_kinds import vendor_series
from loadfc.weather.weights import WeatherFault
from storage.files.layout import slug
from tasks.run.findings import Code, Finding, Findings

# For each kind of fault: the alert's code and subject, and the remedy.
_ALERTS: dict[str, tuple[Code, str, str]] = {
    "station_missing": (
        "missing_data",
        "weather stations",
        "Supply the rows at the source if they exist. If a station was removed, this alert clears within seven weeks.",
    ),
    "station_implausible": (
        "implausible",
        "weather stations",
        "Check the station and its unit. If it has moved, give it a new name. If a vendor is always wrong there, "
        "leave the station out of that forecast.",
    ),
    "stations_unmatched": ("doubtful_input", "weather stations", "Give each station the same name in both sources."),
    "vendor_missing": ("missing_data", "weather vendors", "Check that the source covers the days that are forecast."),
    "vendor_implausible": ("implausible", "weather vendors", "Check the source and its unit."),
}


def weather_findings(faults: Iterable[WeatherFault], of_inputs: Findings) -> Findings:
    """Return a finding for each kind of fault. A vendor that is stale has an alert of its own in `of_inputs`."""
    faults = [
        fault
        for fault in faults
        if not (fault.code == "vendor_missing" and of_inputs.get(("stale_data", vendor_series(fault.name))))
    ]
    return {
        (code, subject): _finding([fault for fault in faults if fault.code == kind], remedy)
        for kind, (code, subject, remedy) in _ALERTS.items()
    }


def _finding(faults: list[WeatherFault], remedy: str) -> Finding | None:
    if not faults:
        return None
    reasons = "; ".join(dict.fromkeys(fault.reason for fault in faults))
    return Finding(
        "warning",
        f"{reasons[0].upper()}{reasons[1:]}. {remedy}",
        frozenset(slug(fault.name) for fault in faults),
        quiet=not any(fault.share for fault in faults),
    )
