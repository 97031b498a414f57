"""Decide which rows make up the load, when each row is labelled with a register, tariff, phase or zone."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.energy_flows import (
    component_of,
    flow_of,
    flows_of,
    is_total,
    is_written_negative,
    part_of,
    without_covered,
)
from loadfc.io.cells.units import LOAD_UNITS, units_in
from loadfc.io.errors import Fix, NoRowsError, Question, listed, quoted
from loadfc.io.grid import distinct
from loadfc.io.layouts.find_table import where_signs
from loadfc.io.layouts.header import Heading, folded
from loadfc.io.layouts.overlaps import find_total
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.terms import WHOLE, Term

_PART_COLUMN = re.compile(r"\b(?:tarif+e?|tarief|phase|fase)\b")
_ZONE_COLUMN = re.compile(r"^(?!time).*\b(?:zone|area|subregion)\b")
_MAX_LABELS = 100
_MIN_METER_ROWS = 24  # A column whose labels have fewer rows on average does not name meters.
_REPEATED_SHARE = 0.2  # A clock change or two overlapping exports repeat far fewer timestamps.
_SUM_TOLERANCE = 0.005


@dataclass(frozen=True)
class Labelled:
    """The load's terms, and each row's index among them, or -1 if the row is not part of the load."""

    terms: list[Term]
    codes: np.ndarray


def load_rows(table: Table, taken: Collection[Heading], walls: np.ndarray, values: np.ndarray) -> Labelled:
    """Group the rows by recognised labels. Other repeats, such as a second meter, raise a conflict later."""
    result = Labelled([WHOLE], np.zeros(len(walls), np.int64))
    repeats = not (walls[1:] > walls[:-1]).all() and 1 - len(pd.unique(walls)) / len(walls) > _REPEATED_SHARE
    named = {table.named(name, "where"): name for name in table.settings.where}
    for heading in table.headings:
        if heading in named:
            found = _as_set(table, heading, named[heading])
        elif table.body.details is not None and heading.name != "meter":
            found = _as_channels(table, heading) if heading.name == "channel" else None
        elif heading in taken or not (repeats or any(map(_is_export_label, table.sample(heading)))):
            continue
        else:
            found = _as_labelled(table, heading, result, walls if repeats else None, values)
        result = _crossed(result, found) if found else result
    return result


def meter_labels(table: Table, taken: Collection[Heading], walls: np.ndarray, terms: np.ndarray) -> np.ndarray | None:
    """Return each row's cell in the column that tells apart the rows that have one time and one term."""
    for heading in table.headings:
        if heading not in taken:
            texts, codes = distinct(table.body.column(heading.index))
            if 1 < len(texts) <= len(walls) / _MIN_METER_ROWS and _distinguishes(walls, terms, codes):
                return np.array(texts, object)[codes]
    return None


def _is_export_label(label: str) -> bool:
    return not label[:1].isdigit() and flow_of(label) == "export"


def _as_set(table: Table, heading: Heading, name: str) -> Labelled | None:
    if not isinstance(table.settings.where[name], list):
        return None
    texts, codes = distinct(table.body.column(heading.index))
    signs = where_signs(table, name)[np.unique(codes, return_index=True)[1]]
    terms = [
        Term(text, int(sign), sign < 0 or _is_tariff(table, text), identity=folded(text))
        for text, sign in zip(texts, signs, strict=True)
    ]
    return Labelled(terms, codes)


def _as_channels(table: Table, heading: Heading) -> Labelled:
    """Return the terms of a metering standard, whose channels always state their direction."""
    texts, codes = distinct(table.body.column(heading.index))
    kept = without_covered(texts)
    terms = [
        Term(text, -1, True, True, component_of(text))
        if flow_of(text) == "export"
        else Term(text, 1, _is_tariff(table, text), identity=component_of(text))
        for text in kept
    ]
    return _labelled_by(table, terms, texts, codes)


def _labelled_by(table: Table, terms: list[Term], texts: list[str], codes: np.ndarray) -> Labelled:
    places = {term.label: place for place, term in enumerate(terms)}
    if unused := [text for text in texts if text not in places]:
        table.assume(f"Rows of {listed(unused)} are left out.")
    return Labelled(terms, np.array([places.get(text, -1) for text in texts])[codes])


def _is_tariff(table: Table, label: str) -> bool:
    """Return True for a tariff label. NEM12's E1 and E2 are circuits, each with a reading in every interval."""
    kind, mark = part_of(label) or ("", "")
    return kind == "tariff" and not (table.body.details is not None and mark.startswith("e"))


def _as_labelled(
    table: Table, heading: Heading, known: Labelled, walls: np.ndarray | None, values: np.ndarray
) -> Labelled | None:
    texts, codes = distinct(table.body.column(heading.index))
    if not 1 < len(texts) <= _MAX_LABELS:
        return None
    # A label that was retyped in another case is the same label.
    _, firsts, spellings = np.unique(
        [folded(text).rstrip(".") for text in texts], return_index=True, return_inverse=True
    )
    order = np.argsort(firsts)
    texts, codes = [texts[first] for first in firsts[order]], np.argsort(order)[spellings][codes]
    if walls is not None and not _distinguishes(walls, known.codes, codes):
        return None
    flows = flows_of(texts)
    kept = [text for text, flow in flows.items() if flow != "foreign"]
    drawn = [text for text in kept if flows[text] in ("", "import", "net")]
    if not kept:
        raise NoRowsError(f"{quoted(heading.label)} has only {listed(texts)}. Export active electricity instead.")
    rule = table.settings.duplicates
    if not drawn or (len(drawn) == len(texts) and not _are_parts(table, heading, drawn)):
        if walls is not None and (rule == "mean" or (rule == "sum" and _overlap(texts, texts, codes, walls, values))):
            _warn_of_merging(table, heading, texts)
        return None
    nets = [text for text in drawn if flow_of(text) == "net"]
    chosen = nets or _whole(drawn, texts, codes, values)
    is_unclear = len(chosen) > 1 and (bool(nets) or not _are_parts(table, heading, chosen))
    exports = [] if nets else [text for text in kept if flow_of(text) == "export"]
    is_unclear |= not nets and not exports and "production" in flows.values()
    if (
        walls is not None
        and heading.name != _zones(table)
        and (overlap := _overlap(chosen, texts, codes, walls, values))
    ):
        raise _total_or_rest(heading, chosen, *overlap)
    # `duplicates` is for repeats of one label. It merges labels only if their meaning is unclear, or it is meant to.
    if rule and (is_unclear or (rule in ("sum", "mean") and len(chosen) == len(texts))):
        if exports or rule != "sum":
            _warn_of_merging(table, heading, texts)
        return None
    if is_unclear:
        raise _choice(table, heading, chosen, exports or [text for text in kept if flow_of(text) == "production"])
    if len(chosen) > 1 and _ZONE_COLUMN.search(words(heading.name)):
        choices = (chosen, "if that is right"), (chosen[0], "for one")
        fixes = [Fix({"where": {heading.name: labels}}, when) for labels, when in choices]
        table.findings.warn("zones_summed", f"The load is taken as the sum of {listed(chosen)}.", fixes)
    is_tariff = bool(re.search("tari", words(heading.name)))
    terms = [Term(text, 1, is_tariff or _is_tariff(table, text)) for text in chosen]
    terms += [Term(text, -1, True, True) for text in exports]
    if walls is None or (rule and heading.name != _zones(table)):  # Otherwise the rows conflict at face value.
        less = f", minus {listed(exports)}" if exports else ""
        negative = [text for text in exports if is_written_negative(values[codes == texts.index(text)])]
        signed = [*chosen, *(text if text in negative else f"-{text}" for text in exports)]
        reading = f"The load is taken as the rows of {listed(chosen)}{less}."
        fix = Fix({"where": {heading.name: signed}}, "if that is right")
        table.findings.infer("inferred_load_rows", reading, [fix], "If not, list the rows that are meant in `where`.")
    return _labelled_by(table, terms, texts, codes)


def _warn_of_merging(table: Table, heading: Heading, labels: list[str]) -> None:
    problem = f"`duplicates` merges rows that {quoted(heading.label)} distinguishes: {listed(labels)}."
    remedy = "Remove `duplicates`, and choose rows with `where` if need be."
    table.findings.warn("labelled_rows_merged", problem, [], remedy)
    table.findings.may_sum_wrongly = True


def _zones(table: Table) -> str | None:
    return table.header.layout.zones or None if table.header.layout else None


def _distinguishes(walls: np.ndarray, known: np.ndarray, codes: np.ndarray) -> bool:
    keys = pd.DataFrame({"wall": walls, "known": known, "code": codes})[known >= 0]
    resolved = keys.duplicated(["wall", "known"]).sum() - keys.duplicated().sum()
    return resolved > _REPEATED_SHARE / 2 * keys["wall"].nunique()


def _are_parts(table: Table, heading: Heading, labels: list[str]) -> bool:
    """Whether the labels, or their column's name, say that they add up."""
    name = words(heading.name)
    if heading.name == _zones(table) or _PART_COLUMN.search(name) or _ZONE_COLUMN.search(name):
        return True
    parts = [part_of(label) for label in labels if not is_total(label)]
    in_one_unit = len({tuple(units_in(label, LOAD_UNITS)) for label in labels}) == 1
    is_of_meters = bool(re.search(r"meter|\bid\b|account|site|building|customer", name))
    return in_one_unit and not is_of_meters and all(parts) and len(set(parts)) == len(parts)


def _whole(drawn: list[str], texts: list[str], codes: np.ndarray, values: np.ndarray) -> list[str]:
    """Return the label whose rows are the total of the others, judging by name or values, or else all labels."""
    if len(totals := [text for text in drawn if is_total(text)]) == 1:
        return totals
    sums = dict(zip(texts, np.bincount(codes, np.nan_to_num(values)), strict=True))
    half = sum(sums[text] for text in drawn) / 2
    totals = [text for text in drawn if abs(sums[text] - half) < _SUM_TOLERANCE * abs(half)]
    if len(drawn) > 2 and len(totals) == 1:
        own = values[codes == texts.index(totals[0])]
        rest = [values[codes == texts.index(text)] for text in drawn if text != totals[0]]
        if all(len(part) == len(own) for part in rest) and np.allclose(
            np.nansum(rest, axis=0), own, 0.02, equal_nan=True
        ):
            return totals
    return drawn


def _overlap(
    labels: list[str], texts: list[str], codes: np.ndarray, walls: np.ndarray, values: np.ndarray
) -> tuple[str, list[str]] | None:
    """Return a label whose rows are the total of some of the other labels, and those labels."""
    if len(labels) < 3:
        return None
    times, places = np.unique(walls, return_inverse=True)
    by_label = np.full((len(times), len(texts)), np.nan)
    by_label[places, codes] = values
    if found := find_total(by_label[:, [texts.index(label) for label in labels]]):
        return labels[found[0]], [labels[part] for part in found[1]]
    totals = [label for label in labels if is_total(label)]
    return (totals[0], [label for label in labels if label != totals[0]]) if totals else None


def _total_or_rest(heading: Heading, labels: list[str], total: str, parts: list[str]) -> Question:
    fixes = [Fix({"where": {heading.name: total}}, "for that total")]
    if len(rest := [label for label in labels if label not in parts]) > 1:
        fixes.append(Fix({"where": {heading.name: rest}}, "to add the others to it"))
    problem = f"In {quoted(heading.label)}, {quoted(total)} is the total of {listed(parts)}."
    return Question(f"{problem} Adding all rows would count that load twice.", fixes)


def _choice(table: Table, heading: Heading, drawn: list[str], given: list[str]) -> Question:
    fixes = [Fix({"where": {heading.name: label}}) for label in drawn[:4]]
    gross = [label for label in drawn if flow_of(label) != "net"]
    fixes.append(
        Fix({"where": {heading.name: [*(gross or drawn), *(f"-{label}" for label in given)]}}, "for the net load")
    )
    return Question(
        f"{quoted(heading.label)} has {listed([*drawn, *given])}, and it is unclear which make up the load.", fixes
    )


def _crossed(one: Labelled, other: Labelled) -> Labelled:
    """Combine two labellings into one term for each pair that occurs, such as each zone's import and export."""
    is_used = (one.codes >= 0) & (other.codes >= 0)
    if not is_used.any():
        raise InputError("No row is labelled as load. Choose the rows with `where`.")
    pairs, places = np.unique((one.codes * len(other.terms) + other.codes)[is_used], return_inverse=True)
    codes = np.full(len(is_used), -1)
    codes[is_used] = places
    both = [(one.terms[pair // len(other.terms)], other.terms[pair % len(other.terms)]) for pair in pairs]
    return Labelled([a.within(b, f"{a.label} {b.label}", min(a.sign, b.sign)) for a, b in both], codes)
