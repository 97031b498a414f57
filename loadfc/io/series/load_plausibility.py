"""Check that the size of the load is plausible, and whether it is safe to assume MW when no unit is given."""

import re

import numpy as np

from loadfc.io.cells.column_names import OWN_NAME, words
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.findings import Findings
from loadfc.io.series.channels import Channel

# All thresholds are in MW.
_ANY_GRID = 2_000_000  # This is above China's peak.
_MOST_GRIDS = 300_000  # Only China and whole continents use more.
_ANY_METER = 3_000  # This is above the largest smelters.
_SURELY_A_GRID = 5_000  # This applies to a name that is typical of meters, such as "consumption".
_LIKELY_A_GRID = 100  # This applies to any other name.
_ONE_WATT = 1e-6

_OF_GRIDS = re.compile(r"load|demand|last\b|需要|実績")
_OF_METERS = re.compile(r"consum|consom|usage|energ|electric|import|verbr|bezug|forbru|kulutus|volume|使用")
_UNITS = {"kWh": "for energy in each interval", "kW": "for mean power", "Wh": "", "W": "", "MW": ""}


def check_size(load_mw: np.ndarray, channels: list[Channel], findings: Findings) -> None:
    sizes = np.abs(load_mw[np.abs(load_mw) > 0])
    channel = next((channel for channel in channels if not channel.unit), channels[0])
    if not channel.unit:
        findings.assume("Load is in MW: the file gives no unit, and `unit` is not set.")
    if not len(sizes) or not channel.settings.sense_check:
        return
    typical, name = float(np.median(sizes)), quoted(channel.column.label)
    is_plain = channel.column.role == ("load", OWN_NAME)
    largest = _ANY_METER if channel.is_metered and not is_plain else _ANY_GRID if channel.unit else _MOST_GRIDS
    fixes = [Fix({"unit": unit}, when) for unit, when in _UNITS.items()]
    if not _ONE_WATT <= typical <= largest:
        kind = "meter" if largest == _ANY_METER or typical < _ONE_WATT else "grid"
        problem = (
            f"Read in {channel.unit or 'MW'}, {name} is typically {typical:,.6g} MW, which hardly any {kind} draws."
        )
        question = Question(problem, fixes, "If it is right, set `sense_check` to false.")
        findings.implausible("implausible_load", question, serious=not channel.unit)
    elif not channel.unit and not is_plain:
        problem = f"{name} has no unit. Taken as MW, it is typically {typical:,.6g} MW."
        if _may_be_a_meter(channel, typical):
            findings.ask("missing_unit", Question(problem, fixes))
        else:
            findings.warn(
                "missing_unit",
                Question(problem, [Fix({"unit": "MW"}, "if so")], "If not, set `unit` to the true one."),
            )


def _may_be_a_meter(channel: Channel, typical: float) -> bool:
    name = words(channel.column.text)
    if channel.is_metered or _OF_GRIDS.search(name):
        return channel.is_metered
    return typical < (_SURELY_A_GRID if _OF_METERS.search(name) else _LIKELY_A_GRID)
