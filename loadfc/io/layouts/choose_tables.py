"""Choose among a file's sheets and stacked tables, and decide which of them are added and which subtracted."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from loadfc.errors import InputError
from loadfc.io.cells.energy_flows import flow_of
from loadfc.io.errors import Fix, Question, correct_setting, listed, quoted
from loadfc.io.formats.workbook import sheet_signs
from loadfc.io.grid import Grid
from loadfc.io.layouts.load_columns import flow_of_table
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.terms import WHOLE, Term
from loadfc.io.options import ReadOptions

Key = TypeVar("Key", str, int)

_MIN_ROWS = 5  # A shorter table next to a longer one is taken to be a summary.
_MAX_FIXES = 6
_MAX_SUMMED = 24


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
    signed = [
        f"-{name}" if is_load and "export" in (flow_of(name), flow_of_table(firsts[name])) else name for name in names
    ]
    if len(names) <= _MAX_SUMMED:
        fixes.append(Fix({"sheet": signed}, "for the net load" if signed != names else "to combine them"))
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


def _term(label: str, sign: int) -> Term:
    return Term(label, int(sign), may_be_absent=sign < 0)


def _as_part(tables: list[Table], number: int, term: Term) -> Table:
    """Give a table its term, and the lines above the first table, which may state the unit and the zone for all."""
    table = tables[number - 1]
    return replace(table, header=replace(table.header, preamble=tables[0].header.preamble), term=term)


def _import_and_export(tables: dict[Key, Table]) -> tuple[Key, Key] | None:
    """Return the only table of load and the only table of exports, if their columns say that they are that."""
    if len(tables) < 2 or any("load" in table.settings.columns for table in tables.values()):
        return None
    flows = {key: flow_of_table(table) for key, table in tables.items()}
    given = [key for key, flow in flows.items() if flow == "export"]
    others = [key for key, table in tables.items() if key not in given and (table.header.recognised or flows[key])]
    return (others[0], given[0]) if len(others) == len(given) == 1 and flows[others[0]] else None


def _report_netting(table: Table, setting: str, drawn: str | int, both: list[str] | list[int]) -> None:
    fixes = [Fix({setting: both}, "if that is right"), Fix({setting: drawn}, "for the import alone")]
    reading = f"The exports in another {setting} are subtracted from {setting} {quoted(str(drawn))}."
    table.findings.infer("inferred_load_tables", reading, fixes)


def _table_fixes(tables: dict[int, Table], is_load: bool) -> list[Fix]:
    fixes = [Fix({"table": number}, f"for the one from line {table.body.lines[0]}") for number, table in tables.items()]
    numbers = list(tables)
    signed = [-number if is_load and flow_of_table(tables[number]) == "export" else number for number in numbers]
    sums = [Fix({"table": signed}, "for the net load" if signed != numbers else "to combine them")]
    if is_load and signed == numbers and len(numbers) == 2:
        sums.append(Fix({"table": [numbers[0], -numbers[1]]}, "if the second is exported"))
    return fixes[:_MAX_FIXES] + (sums if len(numbers) <= _MAX_SUMMED else [])


def _follow_on(headers: list[list[str]]) -> bool:
    """Return True if the tables are one series whose header gained or lost trailing columns."""
    width = min(map(len, headers))
    has_one_start = len({tuple(names[:width]) for names in headers}) == 1
    return has_one_start and len(set(map(len, headers))) == len(headers) and width > 1
