"""Choose among a file's sheets and stacked tables, and decide which of them are added and which subtracted."""

from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from loadfc.errors import InputError
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.cells.energy_flows import flow_of, is_written_negative
from loadfc.io.cells.units import LOAD_UNITS, units_in
from loadfc.io.errors import Fix, Question, correct_setting, listed, quoted
from loadfc.io.formats.workbook import sheet_signs
from loadfc.io.grid import Grid
from loadfc.io.layouts.load_columns import amount_columns, flow_of_table
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.terms import WHOLE, Term
from loadfc.io.options import ReadOptions

Key = TypeVar("Key", str, int)

_MIN_ROWS = 5  # A shorter table next to a longer one is taken to be a summary.
_MAX_FIXES = 6
_MAX_SUMMED = 24
_COMPARED_ROWS = 20


def chosen_sheets(sheets: dict[str, list[Table]], settings: ReadOptions, is_load: bool) -> dict[str, Term]:
    """Return the sheets to read, each with its part in the load. `sheets` has the tables on each."""
    if isinstance(settings.sheet, list) and "" not in sheets:
        return {name: _term(f"sheet {name}", sign) for name, sign in sheet_signs(list(sheets), settings.sheet).items()}
    firsts = {name: tables[0] for name, tables in sheets.items()}
    if is_load and (pair := _import_and_export(firsts)):
        _report_netting(firsts[pair[0]], "sheet", pair[0], [pair[0], f"-{pair[1]}"])
        return {pair[0]: Term(f"sheet {pair[0]}"), pair[1]: Term(f"sheet {pair[1]}", -1, True, True)}
    names = [name for name, table in firsts.items() if table.header.recognised] or list(sheets)
    if len(names) == 1:
        return {names[0]: WHOLE}
    fixes = [Fix({"sheet": name}) for name in names[:_MAX_FIXES]]
    fixes += _sum_fixes("sheet", {name: firsts[name] for name in names}, names, is_load)
    raise Question(f"The sheets {listed(names)} each hold a table.", fixes)


def chosen_tables(tables: list[Table], grid: Grid, is_load: bool) -> list[Table]:
    """Return the tables to read among those on one sheet, each with its `term`."""
    settings, findings = tables[0].settings, tables[0].findings
    numbered = dict(enumerate(tables, 1))
    if settings.table:
        numbers = settings.table if isinstance(settings.table, list) else [settings.table]
        if (highest := max(map(abs, numbers))) > len(tables):
            remedy = correct_setting("table", findings.established)
            raise InputError(f"There is no table {highest}, only {len(tables)}. {remedy}.", code="missing_table")
        if not isinstance(settings.table, list):
            return [numbered[settings.table]]
        return [_as_part(tables, abs(number), _term(f"table {abs(number)}", np.sign(number))) for number in numbers]
    long = {number: table for number, table in numbered.items() if len(table.body) >= _MIN_ROWS}
    if is_load and (pair := _import_and_export(long)):
        drawn, given = pair
        _report_netting(numbered[drawn], "table", drawn, [drawn, -given])
        terms = {drawn: Term(f"table {drawn}"), given: Term(f"table {given}", -1, True, True)}
        return [_as_part(tables, number, term) for number, term in terms.items()]
    fitting = [number for number, table in numbered.items() if table.header.recognised] or list(numbered)
    fitting = [number for number in fitting if number in long] or fitting
    first = numbered[fitting[0]]
    if len(fitting) == 1:
        if len(tables) > 1:
            findings.assume(
                f"Of {len(tables)} tables, only the one from line {first.body.lines[0]} has the wanted values."
            )
        return [first]
    headers = [numbered[number].header.names for number in fitting]
    if not _follow_on(headers):
        problem = f"There are {len(fitting)} tables below one another, and nothing says which is wanted."
        fixes = _table_fixes({number: numbered[number] for number in fitting}, is_load)
        if len(set(map(tuple, headers))) < len(headers) or len({names[0] for names in headers}) > 1:
            raise Question(problem, fixes)
        findings.ask("several_tables", Question(problem, fixes, "If they are one series, give them one header."))
    rows = np.concatenate([np.searchsorted(grid.lines, numbered[number].body.lines) for number in fitting])
    return [replace(first, body=grid.select(rows))]


def netting_columns(tables: list[Table]) -> list[Fix]:
    """Suggest `columns` if the tables of several files have one column of import and one of export between them."""
    signs = {
        heading.name: "-" * (heading.flow == "export" and not _is_negative(table))
        for table in tables
        for heading in amount_columns(table)
        if heading.flow or heading.role
    }
    if len(signs) != 2 or set(map(flow_of_table, tables)) != {"import", "export"}:
        return []
    names = [sign + name for name, sign in sorted(signs.items(), key=lambda item: item[1])]
    return [Fix({"columns": {"load": names}}, "for the net load")]


def _term(label: str, sign: int) -> Term:
    return Term(label, int(sign), may_be_absent=sign < 0)


def _as_part(tables: list[Table], number: int, term: Term) -> Table:
    """Give a table its term, and the lines above the first table, which may state the unit and the zone for all."""
    table = tables[number - 1]
    shared = tables[0].header.preamble if number > 1 else []
    if units_in(table.header.title, LOAD_UNITS):
        shared = [row for row in shared if not units_in(" ".join(row), LOAD_UNITS)]
    return replace(table, header=replace(table.header, preamble=shared + table.header.preamble), term=term)


def _import_and_export(tables: dict[Key, Table]) -> tuple[Key, Key] | None:
    """Return the only table of load and the only table of exports, if their columns say that they are that."""
    if len(tables) < 2 or any("load" in table.settings.columns for table in tables.values()):
        return None
    flows = {key: flow_of_table(table) for key, table in tables.items()}
    given = [key for key, flow in flows.items() if flow == "export"]
    others = [key for key, table in tables.items() if key not in given and (table.header.recognised or flows[key])]
    if not (len(others) == len(given) == 1 and flows[others[0]]):
        return None
    if _are_counterparts(tables[others[0]], tables[given[0]]):
        return others[0], given[0]
    tables[given[0]].assume("A table of exports has other times or no unit, and is not subtracted from the load.")
    return None


def _are_counterparts(drawn: Table, given: Table) -> bool:
    """Return True if the exports are readings like the load's, and not a summary, a price or another period."""
    has_units = [any(heading.load_units for heading in amount_columns(table)) for table in (drawn, given)]
    if has_units[0] and not has_units[1]:
        return False
    drawn_times, given_times = _time_texts(drawn), _time_texts(given)
    steps = set(pairwise(drawn_times))
    are_shared = [step in steps for step in pairwise(given_times)]
    return 2 * sum(are_shared) > min(len(are_shared), len(steps))


def _time_texts(table: Table) -> list[tuple[str, ...]]:
    """Return the cells of each row that hold its date and time of day."""
    columns = (table.body.column(heading.index) for heading in table.headings)
    timed = (
        cells.to_pylist()
        for cells in columns
        if any(":" in cell or looks_like_date(cell) for cell in cells[:_COMPARED_ROWS].to_pylist())
    )
    return list(zip(*timed, strict=True))


def _report_netting(table: Table, setting: str, drawn: str | int, both: list[str] | list[int]) -> None:
    fixes = [Fix({setting: both}, "if that is right"), Fix({setting: drawn}, "for the import alone")]
    reading = f"The exports in another {setting} are subtracted from {setting} {quoted(str(drawn))}."
    table.findings.infer("inferred_load_tables", reading, fixes)


def _table_fixes(tables: dict[int, Table], is_load: bool) -> list[Fix]:
    fixes = [Fix({"table": number}, f"for the one from line {table.body.lines[0]}") for number, table in tables.items()]
    titles = [table.header.title.strip().rpartition("\n")[2] for table in tables.values()]
    return fixes[:_MAX_FIXES] + _sum_fixes("table", tables, titles, is_load)


def _sum_fixes(setting: str, tables: dict[Key, Table], titles: list[str], is_load: bool) -> list[Fix]:
    """Suggest lists of all the tables, in which the exports have the sign that nets them."""

    def netting(exports: list[Key]) -> dict[str, list[str | int]]:
        taken = [key for key in exports if not _is_negative(tables[key])]
        return {setting: [key if key not in taken else -key if isinstance(key, int) else f"-{key}" for key in tables]}

    if len(tables) > _MAX_SUMMED:
        return []
    if not is_load:
        return [Fix(netting([]), "to combine them")]
    exports = [key for key, table in tables.items() if flow_of_table(table) == "export"]
    exports = exports or [key for key, title in zip(tables, titles, strict=True) if flow_of(title) == "export"]
    if 0 < len(exports) < len(tables):
        return [Fix(netting(exports), "for the net load")]
    fixes = [Fix(netting([]), "if all are consumption")]
    if len(tables) == 2 and not _is_negative(tables[(second := list(tables)[1])]):
        fixes.append(Fix(netting([second]), "if the second is exported"))
    return fixes


def _is_negative(table: Table) -> bool:
    return any(is_written_negative(table.sample_numbers(heading)) for heading in amount_columns(table))


def _follow_on(headers: list[list[str]]) -> bool:
    """Return True if the tables are one series whose header gained or lost trailing columns."""
    width = min(map(len, headers))
    has_one_start = len({tuple(names[:width]) for names in headers}) == 1
    return has_one_start and len(set(map(len, headers))) == len(headers) and width > 1
