"""Use the values of several candidate columns to decide which one is the load."""

import re

import numpy as np

from loadfc.io.cells.column_names import KEYWORD, words
from loadfc.io.cells.energy_flows import REGISTER, is_total
from loadfc.io.cells.units import LOAD_UNITS, units_in
from loadfc.io.errors import quoted
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table

GRID_LOAD = re.compile(r"load|demand|last\b|需要")  # A grid's load is already net of exports.
SUM_TOLERANCE = 0.01  # Totals and their parts are rounded separately.
_ALONE_SHARE = 0.85  # Two tariffs are both non-zero in the interval in which the tariff changes.


def is_energy(heading: Heading) -> bool:
    return any(unit.endswith("h") for unit in units_in(heading.text, LOAD_UNITS))


def alternating_columns(table: Table, best: list[Heading], drawn: list[Heading]) -> list[Heading]:
    """Return columns in one unit of which nearly always exactly one is non-zero, as with tariff registers."""
    units = [units_in(heading.text, LOAD_UNITS) for heading in best[:1]]
    alike = [heading for heading in drawn if [units_in(heading.text, LOAD_UNITS)] == units and heading.role]
    if len(alike) < 2:
        return []
    runs = np.nan_to_num([table.sample_numbers(heading) for heading in alike]) != 0
    is_alone = runs.sum(axis=0) == 1
    return alike if is_alone.mean() > _ALONE_SHARE and (runs & is_alone).any(axis=1).all() else []


def total_of(table: Table, candidates: list[Heading], parts: list[Heading]) -> list[Heading]:
    """Return the candidate whose values are the sum of the parts, as a list of one or none."""
    summed = np.nansum([table.sample_numbers(heading) for heading in parts], axis=0)
    for heading in candidates:
        values = np.nan_to_num(table.sample_numbers(heading))
        if np.abs(values - summed).sum() < SUM_TOLERANCE * np.abs(summed).sum():
            table.assume(f"{quoted(heading.label)} is the sum of {len(parts)} other columns, and so the whole load.")
            return [heading]
    return []


def narrow_by_values(table: Table, best: list[Heading]) -> list[Heading]:
    """Narrow the candidates by dropping running totals and copies of the same values in another unit."""
    samples = {heading: np.nan_to_num(table.sample_numbers(heading)) for heading in best}
    moving = [
        heading for heading in best if (np.diff(samples[heading]) < 0).any() and (np.diff(samples[heading]) > 0).any()
    ]
    rising = [heading for heading in best if heading not in moving and REGISTER.search(heading.text)]
    left = [heading for heading in best if heading not in rising] if moving else best
    # A meter's net column is its load. A grid's "net demand" excludes wind and solar, and may not be what is wanted.
    nets = [heading for heading in left if heading.flow == "net" and not GRID_LOAD.search(words(heading.text))]
    left = [heading for heading in left if heading in nets or is_total(heading.text)] or left
    units = [tuple(units_in(heading.text, LOAD_UNITS)) for heading in left]
    if all(units) and len(set(units)) == len(left) and all(samples[heading].any() for heading in left):
        shapes = [samples[heading] / np.abs(samples[heading]).sum() for heading in left]
        if all(np.abs(shape - shapes[0]).sum() < SUM_TOLERANCE for shape in shapes):
            return [max(left, key=is_energy)]
    return left


def ask_if_a_part(table: Table, chosen: Heading, drawn: list[Heading]) -> None:
    """Ask the user if a weakly matching column looks like a part of a larger column with an unrecognised name."""
    if chosen.role != ("load", KEYWORD) or units_in(chosen.text, LOAD_UNITS):
        return
    own = table.sample_numbers(chosen)
    for other in drawn:
        with np.errstate(all="ignore"):
            ratios = table.sample_numbers(other) / own
        ratios = ratios[np.isfinite(ratios)]
        if not other.role and len(ratios) > 4 and 1 < ratios.min() <= ratios.max() < min(3, 1.2 * ratios.min()):
            table.findings.ask("load_column_unclear", table.choice([chosen, other], "load"))
            return
