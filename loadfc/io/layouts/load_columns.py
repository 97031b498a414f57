"""Which columns make up the load: one, or tariffs, phases or zones added up, less what is exported."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from loadfc.io.cells.column_names import KEYWORD, OWN_NAME, USUAL_NAME, words
from loadfc.io.cells.flows import REGISTER, is_total, is_written_negative, part_of
from loadfc.io.cells.units import LOAD_UNITS, units_in
from loadfc.io.faults import Offer, Question, listed, quoted
from loadfc.io.layouts.column_evidence import (
    GRID_LOAD,
    SUM_TOLERANCE,
    ask_if_a_part,
    is_energy,
    on_evidence,
    taking_turns,
    total_of,
)
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table

_NO_AMOUNT = re.compile(r"\b(?:flag|quality|status|code|id|type|units?|number|no|nr|serial|date|time)\b")
_MOST_SUMMED = 12
# As power in the same rows, these are an interval's highest and lowest load, and no tariffs.
_EXTREMES = {("tariff", word) for word in ("peak", "high", "low")}


@dataclass(frozen=True)
class Term:
    """A column, or the rows with one label, as a part of the load."""

    label: str
    sign: int = 1
    may_lapse: bool = False  # where it has no value it adds nothing, as a night tariff by day
    is_inferred_export: bool = False


def load_columns(table: Table, time_columns: Collection[Heading]) -> dict[Heading, Term]:
    if "load" in table.settings.columns:
        signs = table.set_columns("load")
        terms = _drawn_terms(table, [heading for heading, sign in signs.items() if sign > 0])
        return {heading: terms.get(heading) or _term(heading, -1) for heading in signs}
    terms = _inferred(table, time_columns)
    named = [heading for heading in _plainly_named(table) if heading not in time_columns]
    if len(named) == 1 and list(terms) != named:
        added, taken = ([heading for heading, term in terms.items() if term.sign == sign] for sign in (1, -1))
        less = f", less {listed(heading.label for heading in taken)}" if taken else ""
        table.findings.infer(
            "inferred_load_columns",
            f"The load is taken from {listed(heading.label for heading in added)}{less}, "
            f"and not from {quoted(named[0].label)} alone.",
            [
                _sum_offer(table, added, taken, "if that is right"),
                _sum_offer(table, named, [], "for it alone"),
            ],
            "Any `load` in `columns` ends this warning.",
        )
    return terms


def _plainly_named(table: Table) -> list[Heading]:
    """The best columns by their names alone, whatever a known layout says."""
    headings = [replace(heading, meaning="", is_ignored=False) for heading in table.headings]
    plain = replace(table, header=replace(table.header, headings=headings))
    return [table.headings[headings.index(heading)] for heading in plain.best_named("load")]


def _inferred(table: Table, time_columns: Collection[Heading]) -> dict[Heading, Term]:
    best = [heading for heading in table.best_named("load") if heading not in time_columns]
    if len(best) == 1 and best[0].role == ("load", OWN_NAME):
        return {best[0]: _term(best[0])}
    amounts = [heading for heading in table.headings if heading not in time_columns and _is_amount(table, heading)]
    exports = [heading for heading in amounts if heading.flow == "export"]
    drawn = [heading for heading in amounts if heading.flow in ("", "import", "net")]
    by_name = (
        [heading for heading in best if not np.isnan(table.sample_numbers(heading)).all()] if len(best) == 1 else []
    )
    named = [heading for heading in drawn if heading.role and heading.role[0] == "load"]
    best = [heading for heading in named if heading.role == min(other.role or () for other in named)] or (
        [] if drawn else [heading for heading in best if heading not in exports]
    )
    chosen = _drawn(table, best, drawn, exports) or [table.value_column("load", [*time_columns, *exports])]
    if len(by_name) == 1 and by_name[0] not in (*drawn, *chosen):  # the best name says gas, say, or production
        table.findings.ask("load_column_unclear", table.choice([*chosen, *by_name], "load"))
        chosen = by_name
    if len(chosen) == 1:  # a controlled load has its own register, beside the general supply
        circuits = [heading for heading in drawn if part_of(heading.text) == ("tariff", "controlled")]
        chosen += [heading for heading in circuits if heading not in chosen and not is_total(chosen[0].text)]
    if len(chosen) == 1 and not GRID_LOAD.search(words(chosen[0].text)):
        chosen = _at_the_meter(table, chosen[0], amounts, exports)
    terms = _drawn_terms(table, chosen)
    if exports and _is_gross_of_exports(chosen[0], amounts):
        alike = [heading for heading in exports if is_energy(heading) == is_energy(chosen[0])] or exports
        whole = [heading for heading in alike if not part_of(heading.text)]
        taken = whole if len(whole) == 1 else _family(alike) or alike
        if len(taken) > 1 and not _family(alike) and len(taken) != len(chosen):
            table.findings.ask("exports_unclear", _choice(table, chosen, taken))
            return terms
        terms |= {heading: Term(heading.label, -1, True, True) for heading in taken}
    return terms


def _drawn_terms(table: Table, chosen: list[Heading]) -> dict[Heading, Term]:
    in_turn = len(chosen) > 1 and chosen == taking_turns(table, chosen, chosen)
    return {heading: Term(heading.label, may_lapse=True) if in_turn else _term(heading) for heading in chosen}


def _term(heading: Heading, sign: int = 1) -> Term:
    may_lapse = sign < 0 or heading.flow == "export" or (part_of(heading.text) or ("",))[0] == "tariff"
    return Term(heading.label, sign, may_lapse)


def _is_amount(table: Table, heading: Heading) -> bool:
    """Whether the column holds numbers that may be electricity."""
    is_free = not heading.role or heading.role[0] in ("load", "other") or heading.name.lower() in ("day", "high", "low")
    if not (heading.name and is_free) or heading.is_ignored or heading.flow == "foreign":
        return False
    if _NO_AMOUNT.search(words(heading.text)) and heading.role != ("load", KEYWORD):
        return False
    return not np.isnan(table.sample_numbers(heading)).all()


def _drawn(table: Table, best: list[Heading], drawn: list[Heading], exports: list[Heading]) -> list[Heading]:
    """The columns of what the site draws; none if no name tells."""
    family = _family(drawn) or _unnamed_tariffs(table, best, drawn)
    extremes = [heading for heading in family if not is_energy(heading) and part_of(heading.text) in _EXTREMES]
    if len(extremes) > 1 and extremes != taking_turns(table, extremes, extremes):
        drawn, family = [heading for heading in drawn if heading not in extremes], []
        if not drawn:
            raise table.choice(extremes, "load")
        best = [heading for heading in best if heading in drawn] or drawn
    wholes = [heading for heading in best if heading not in family]
    if family and not wholes:
        return total_of(table, [heading for heading in drawn if heading not in family], family) or family
    if family:
        best = total_of(table, wholes, family) or (wholes if len(best) == 1 else best)
    best = best or [heading for heading in drawn if REGISTER.search(heading.text) or heading.flow]
    if len(best) == 1:
        ask_if_a_part(table, best[0], drawn)
        return best
    candidates = best or [heading for heading in drawn if not heading.role]
    if len(candidates) > 2:
        for heading in candidates:
            if total := total_of(table, [heading], [other for other in candidates if other != heading]):
                return total
    if not best:
        return []
    if len(left := on_evidence(table, best)) > 1:
        raise _choice(table, left, exports)
    table.assume(f"Of {listed(heading.label for heading in best)}, the values point to {quoted(left[0].label)}.")
    return left


def _unnamed_tariffs(table: Table, best: list[Heading], drawn: list[Heading]) -> list[Heading]:
    """Columns that take turns. So do import and export, so a name must tell which these are; else it is asked."""
    turns = taking_turns(table, best, drawn)
    if all(heading.flow == "import" for heading in turns) or any(part_of(heading.text) for heading in turns):
        return turns
    offers = [
        _sum_offer(table, turns, [], "if they are tariffs"),
        _sum_offer(table, turns[:1], turns[1:], "if only the first is drawn, and the rest is given back"),
    ]
    table.findings.ask(
        "alternating_columns", Question(f"{listed(heading.label for heading in turns)} take turns.", offers)
    )
    return []


def _family(headings: list[Heading]) -> list[Heading]:
    """Columns in one unit that name different tariffs, phases or zones."""
    families: dict[tuple[bool, str, str], list[Heading]] = {}
    for heading in headings:
        if part := part_of(heading.text):
            unit = "".join(units_in(heading.text, LOAD_UNITS))
            families.setdefault((not is_energy(heading), unit or "~", part[0]), []).append(heading)
    for _, family in sorted(families.items(), key=lambda item: item[0]):
        if 1 < len(family) == len({part_of(heading.text) for heading in family}):
            return family
    return []


def _at_the_meter(table: Table, chosen: Heading, amounts: list[Heading], exports: list[Heading]) -> list[Heading]:
    """A site with panels has its own use, and its exchange with the grid. The net column stands; else it is asked."""
    flows = {heading: heading.flow for heading in amounts if heading != chosen}
    given = [table.sample_numbers(heading) for heading, flow in flows.items() if flow in ("export", "production")]
    for heading in (heading for heading, flow in flows.items() if flow == "net"):
        difference = table.sample_numbers(chosen) - table.sample_numbers(heading)
        if any(np.allclose(difference, values, rtol=SUM_TOLERANCE, atol=0.002, equal_nan=True) for values in given):
            table.assume(f"{quoted(heading.label)} is {quoted(chosen.label)} less what was given back.")
            return [heading]
    imports = [heading for heading, flow in flows.items() if flow == "import"]
    if imports and exports and not chosen.flow and chosen.role != ("load", USUAL_NAME):
        table.findings.ask("load_column_unclear", _choice(table, [chosen, *imports], exports))
    return [chosen]


def _is_gross_of_exports(chosen: Heading, amounts: list[Heading]) -> bool:
    """Whether the column is what came in through the meter, and not a grid's load or a household's whole use."""
    if flow := chosen.flow:
        return flow == "import"
    has_other_sources = any(heading.flow in ("production", "import") for heading in amounts)
    is_large = any(unit[0] in "MG" for unit in units_in(chosen.text, LOAD_UNITS))
    return not (has_other_sources or is_large or GRID_LOAD.search(words(chosen.text)))


def _choice(table: Table, candidates: list[Heading], exports: list[Heading]) -> Question:
    question = table.choice(candidates, "load")
    if exports:
        imports = [heading for heading in candidates if heading.flow == "import"]
        question.offers.append(_sum_offer(table, imports or candidates[:1], exports, "for the balance"))
    elif len(candidates) <= _MOST_SUMMED:
        question.offers.append(_sum_offer(table, candidates, [], "for their sum"))
    return question


def _sum_offer(table: Table, added: list[Heading], exports: list[Heading], when: str) -> Offer:
    """An export that is already written as negative is added."""
    names = [table.reference(heading) for heading in added]
    for heading in exports:
        name, is_negative = table.reference(heading), is_written_negative(table.sample_numbers(heading))
        names.append(name if is_negative else -name if isinstance(name, int) else f"-{name}")
    return Offer({"columns": {"load": names if len(names) > 1 else names[0]}}, when)
