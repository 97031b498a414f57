"""Decide which columns make up the load: a single one, or a sum of tariffs, phases or zones minus exports."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from loadfc.io.cells.column_names import KEYWORD, OWN_NAME, USUAL_NAME, words
from loadfc.io.cells.energy_flows import REGISTER, Flow, is_total, is_written_negative, part_of
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.terms import Term

_NO_AMOUNT = re.compile(r"\b(?:flag|quality|status|code|id|type|units?|number|no|nr|serial|date|time)\b")
_MAX_SUMMED = 12
# In units of power and in the same rows, these names mean an interval's highest and lowest load, not tariffs.
_EXTREMES = {("tariff", word) for word in ("peak", "high", "low")}

_GRID_LOAD = re.compile(r"load|demand|last\b|需要")  # A grid's load is already net of exports.
_SUM_TOLERANCE = 0.01  # Totals and their parts are rounded separately.
_ALONE_SHARE = 0.85  # Two tariffs are both non-zero in the interval in which the tariff changes.


def load_columns(table: Table, time_columns: Collection[Heading]) -> dict[Heading, Term]:
    if "load" in table.settings.columns:
        signs = table.set_columns("load")
        terms = _drawn_terms(table, [heading for heading, sign in signs.items() if sign > 0])
        return {heading: terms.get(heading) or _term(heading, -1) for heading in signs}
    terms = _inferred(table, time_columns)
    named = [heading for heading in _plainly_named(table) if heading not in time_columns]
    if len(named) == 1 and list(terms) != named:
        added, taken = ([heading for heading, term in terms.items() if term.sign == sign] for sign in (1, -1))
        less = f", minus {labels_of(taken)}" if taken else ""
        reading = f"The load is taken from {labels_of(added)}{less}, and not from {quoted(named[0].label)} alone."
        fixes = [_sum_fix(table, added, taken, "if that is right"), _sum_fix(table, named, [], "for it alone")]
        table.findings.infer("inferred_load_columns", reading, fixes, "Any `load` in `columns` ends this warning.")
    return terms


def amount_columns(table: Table) -> list[Heading]:
    return [heading for heading in table.headings if _is_amount(table, heading)]


def flow_of_table(table: Table) -> Flow:
    """Return "export" for a table of nothing else, and "import" for one from which exports are still to be taken."""
    amounts = amount_columns(table)
    flows = {heading.flow for heading in amounts if heading.flow or heading.role}
    if flows == {"export"}:
        return "export"
    is_gross = amounts and flows <= {"", "import"} and all(_is_gross_of_exports(each, amounts) for each in amounts)
    return "import" if is_gross else ""


def _plainly_named(table: Table) -> list[Heading]:
    """Return the columns whose names fit best, ignoring any known layout."""
    headings = [replace(heading, meaning="", is_ignored=False) for heading in table.headings]
    plain = replace(table, header=replace(table.header, headings=headings))
    return [table.headings[headings.index(heading)] for heading in plain.best_named("load")]


def _inferred(table: Table, time_columns: Collection[Heading]) -> dict[Heading, Term]:
    best = [heading for heading in table.best_named("load") if heading not in time_columns]
    if len(best) == 1 and best[0].role == ("load", OWN_NAME):
        return {best[0]: _term(best[0])}
    amounts = [heading for heading in amount_columns(table) if heading not in time_columns]
    exports = [heading for heading in amounts if heading.flow == "export"]
    drawn = [heading for heading in amounts if heading.flow in ("", "import", "net")]
    is_chosen = table.term.label or table.settings.sheet or table.settings.table
    if is_chosen and flow_of_table(table) == "export":
        if len(exports) > 1 and not _family(exports):
            raise table.choice(exports, "load")
        return {heading: _term(heading) for heading in _family(exports) or exports}
    by_name = [heading for heading in best if len(best) == 1 and not np.isnan(table.sample_numbers(heading)).all()]
    named = [heading for heading in drawn if heading.role and heading.role[0] == "load"]
    best = [heading for heading in named if heading.role == min(other.role or () for other in named)] or (
        [] if drawn else [heading for heading in best if heading not in exports]
    )
    chosen = _drawn(table, best, drawn, exports) or [table.value_column("load", [*time_columns, *exports])]
    # The best name suggests gas or production, for example.
    if len(by_name) == 1 and by_name[0] not in (*drawn, *chosen):
        table.findings.ask("load_column_unclear", table.choice([*chosen, *by_name], "load"))
        chosen = by_name
    if len(chosen) == 1:  # A controlled load has its own register, in addition to the general supply.
        circuits = [heading for heading in drawn if part_of(heading.text) == ("tariff", "controlled")]
        chosen += [heading for heading in circuits if heading not in chosen and not is_total(chosen[0].text)]
    if len(chosen) == 1 and not _GRID_LOAD.search(words(chosen[0].text)):
        chosen = _at_the_meter(table, chosen[0], amounts, exports)
    terms = _drawn_terms(table, chosen)
    if exports and _is_gross_of_exports(chosen[0], amounts):
        alike = [heading for heading in exports if _is_energy(heading) == _is_energy(chosen[0])] or exports
        whole = [heading for heading in alike if not part_of(heading.text)]
        taken = whole if len(whole) == 1 else _family(alike) or alike
        if len(taken) > 1 and not _family(alike) and len(taken) != len(chosen):
            table.findings.ask("exports_unclear", _choice(table, chosen, taken))
            return terms
        terms |= {heading: Term(heading.label, -1, True, True) for heading in taken}
    return terms


def _drawn_terms(table: Table, chosen: list[Heading]) -> dict[Heading, Term]:
    alternate = len(chosen) > 1 and chosen == _alternating_columns(table, chosen, chosen)
    return {heading: Term(heading.label, may_be_absent=True) if alternate else _term(heading) for heading in chosen}


def _term(heading: Heading, sign: int = 1) -> Term:
    may_be_absent = sign < 0 or heading.flow == "export" or (part_of(heading.text) or ("",))[0] == "tariff"
    return Term(heading.label, sign, may_be_absent)


def _is_amount(table: Table, heading: Heading) -> bool:
    """Whether the column holds numbers that may be electricity."""
    is_free = not heading.role or heading.role[0] in ("load", "other") or heading.name.lower() in ("day", "high", "low")
    if not (heading.name and is_free) or heading.is_ignored or heading.flow == "foreign":
        return False
    if _NO_AMOUNT.search(words(heading.text)) and heading.role != ("load", KEYWORD):
        return False
    return not np.isnan(table.sample_numbers(heading)).all()


def _drawn(table: Table, best: list[Heading], drawn: list[Heading], exports: list[Heading]) -> list[Heading]:
    """Return the columns that hold the site's consumption, or none if the names do not show it."""
    family = _family(drawn) or _unnamed_tariffs(table, best, drawn)
    extremes = [heading for heading in family if not _is_energy(heading) and part_of(heading.text) in _EXTREMES]
    if len(extremes) > 1 and extremes != _alternating_columns(table, extremes, extremes):
        drawn, family = [heading for heading in drawn if heading not in extremes], []
        if not drawn:
            raise table.choice(extremes, "load")
        best = [heading for heading in best if heading in drawn] or drawn
    wholes = [heading for heading in best if heading not in family]
    if family and not wholes:
        return _total_of(table, [heading for heading in drawn if heading not in family], family) or family
    if family:
        best = _total_of(table, wholes, family) or (wholes if len(best) == 1 else best)
    best = best or [heading for heading in drawn if REGISTER.search(heading.text) or heading.flow]
    if len(best) == 1:
        _ask_if_a_part(table, best[0], drawn)
        return best
    candidates = best or [heading for heading in drawn if not heading.role]
    if len(candidates) > 2:
        for heading in candidates:
            if total := _total_of(table, [heading], [other for other in candidates if other != heading]):
                return total
    if not best:
        return []
    if len(left := _narrow_by_values(table, best)) > 1:
        raise _choice(table, left, exports)
    table.assume(f"Of {labels_of(best)}, the values point to {quoted(left[0].label)}.")
    return left


def _unnamed_tariffs(table: Table, best: list[Heading], drawn: list[Heading]) -> list[Heading]:
    """Return alternating columns if their names show them to be tariffs. Otherwise ask: one may be an export."""
    alternating = _alternating_columns(table, best, drawn)
    are_imports = all(heading.flow == "import" for heading in alternating)
    if are_imports or any(part_of(heading.text) for heading in alternating):
        return alternating
    fixes = [
        _sum_fix(table, alternating, [], "if they are tariffs"),
        _sum_fix(table, alternating[:1], alternating[1:], "if the first is imported and the rest exported"),
    ]
    table.findings.ask("alternating_columns", Question(f"{labels_of(alternating)} alternate.", fixes))
    return []


def _family(headings: list[Heading]) -> list[Heading]:
    """Return a set of columns in one unit that name different tariffs, phases or zones."""
    families: dict[tuple[bool, str, str], list[Heading]] = {}
    for heading in headings:
        if part := part_of(heading.text):
            unit = "".join(heading.load_units)
            families.setdefault((not _is_energy(heading), unit or "~", part[0]), []).append(heading)
    for _, family in sorted(families.items(), key=lambda item: item[0]):
        if 1 < len(family) == len({part_of(heading.text) for heading in family}):
            return family
    return []


def _at_the_meter(table: Table, chosen: Heading, amounts: list[Heading], exports: list[Heading]) -> list[Heading]:
    """Choose between a generating site's own consumption and its grid exchange: use a net column, or else ask."""
    flows = {heading: heading.flow for heading in amounts if heading != chosen}
    given = [table.sample_numbers(heading) for heading, flow in flows.items() if flow in ("export", "production")]
    for heading in (heading for heading, flow in flows.items() if flow == "net"):
        difference = table.sample_numbers(chosen) - table.sample_numbers(heading)
        if any(np.allclose(difference, values, rtol=_SUM_TOLERANCE, atol=0.002, equal_nan=True) for values in given):
            table.assume(f"{quoted(heading.label)} is {quoted(chosen.label)} minus export or production.")
            return [heading]
    imports = [heading for heading, flow in flows.items() if flow == "import"]
    if imports and exports and not chosen.flow and chosen.role != ("load", USUAL_NAME):
        table.findings.ask("load_column_unclear", _choice(table, [chosen, *imports], exports))
    return [chosen]


def _is_gross_of_exports(chosen: Heading, amounts: list[Heading]) -> bool:
    """Return True if the column is a meter's import, and not a grid's load or a household's total consumption."""
    if flow := chosen.flow:
        return flow == "import"
    has_other_sources = any(heading.flow in ("production", "import") for heading in amounts)
    is_large = any(unit[0] in "MG" for unit in chosen.load_units)
    return not (has_other_sources or is_large or _GRID_LOAD.search(words(chosen.text)))


def _choice(table: Table, candidates: list[Heading], exports: list[Heading]) -> Question:
    question = table.choice(candidates, "load")
    if exports:
        imports = [heading for heading in candidates if heading.flow == "import"]
        question.fixes.append(_sum_fix(table, imports or candidates[:1], exports, "for the net load"))
        if len(imports) == len(exports) > 1:  # The same flows may be given both before and after netting.
            pairs = zip(imports, exports, strict=True)
            question.fixes += [_sum_fix(table, [drawn], [given], "for that pair") for drawn, given in pairs]
    elif len(candidates) <= _MAX_SUMMED:
        question.fixes.append(_sum_fix(table, candidates, [], "for their sum"))
    return question


def _sum_fix(table: Table, added: list[Heading], exports: list[Heading], when: str) -> Fix:
    """Suggest a sum of columns minus exports. An export that is already negative is added instead."""
    names = [table.reference(heading) for heading in added]
    for heading in exports:
        name, is_negative = table.reference(heading), is_written_negative(table.sample_numbers(heading))
        names.append(name if is_negative else -name if isinstance(name, int) else f"-{name}")
    return Fix({"columns": {"load": names if len(names) > 1 else names[0]}}, when)


def _is_energy(heading: Heading) -> bool:
    return any(unit.endswith("h") for unit in heading.load_units)


def _alternating_columns(table: Table, best: list[Heading], drawn: list[Heading]) -> list[Heading]:
    """Return columns in one unit of which nearly always exactly one is non-zero, as with tariff registers."""
    units = [heading.load_units for heading in best[:1]]
    alike = [heading for heading in drawn if [heading.load_units] == units and heading.role]
    if len(alike) < 2:
        return []
    runs = np.nan_to_num([table.sample_numbers(heading) for heading in alike]) != 0
    is_alone = runs.sum(axis=0) == 1
    return alike if is_alone.mean() > _ALONE_SHARE and (runs & is_alone).any(axis=1).all() else []


def _total_of(table: Table, candidates: list[Heading], parts: list[Heading]) -> list[Heading]:
    """Return the candidate whose values are the sum of the parts, as a list of one or none."""
    summed = np.nansum([table.sample_numbers(heading) for heading in parts], axis=0)
    for heading in candidates:
        values = np.nan_to_num(table.sample_numbers(heading))
        if np.abs(values - summed).sum() < _SUM_TOLERANCE * np.abs(summed).sum():
            table.assume(f"{quoted(heading.label)} is the sum of {len(parts)} other columns, and so the whole load.")
            return [heading]
    return []


def _narrow_by_values(table: Table, best: list[Heading]) -> list[Heading]:
    """Narrow the candidates by dropping running totals and copies of the same values in another unit."""
    samples = {heading: np.nan_to_num(table.sample_numbers(heading)) for heading in best}
    moving = [heading for heading, values in samples.items() if {-1, 1} <= set(np.sign(np.diff(values)))]
    rising = [heading for heading in best if heading not in moving and REGISTER.search(heading.text)]
    left = [heading for heading in best if heading not in rising] if moving else best
    # A meter's net column is its load. A grid's "net demand" excludes wind and solar, and may not be what is wanted.
    nets = [heading for heading in left if heading.flow == "net" and not _GRID_LOAD.search(words(heading.text))]
    left = [heading for heading in left if heading in nets or is_total(heading.text)] or left
    units = [tuple(heading.load_units) for heading in left]
    if all(units) and len(set(units)) == len(left) and all(samples[heading].any() for heading in left):
        shapes = [samples[heading] / np.abs(samples[heading]).sum() for heading in left]
        if all(np.abs(shape - shapes[0]).sum() < _SUM_TOLERANCE for shape in shapes):
            return [max(left, key=_is_energy)]
    return left


def _ask_if_a_part(table: Table, chosen: Heading, drawn: list[Heading]) -> None:
    """Ask the user if a weakly matching column looks like a part of a larger column with an unrecognised name."""
    if chosen.role != ("load", KEYWORD) or chosen.load_units:
        return
    own = table.sample_numbers(chosen)
    for other in drawn:
        with np.errstate(all="ignore"):
            ratios = table.sample_numbers(other) / own
        ratios = ratios[np.isfinite(ratios)]
        if not other.role and len(ratios) > 4 and 1 < ratios.min() <= ratios.max() < min(3, 1.2 * ratios.min()):
            table.findings.ask("load_column_unclear", table.choice([chosen, other], "load"))
            return
