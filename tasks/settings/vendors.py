"""Turns a site's `weather_forecast` into one table for each vendor."""

from itertools import chain

from loadfc.data.input_kinds import UNNAMED, InputKind, vendor_series
from loadfc.errors import InputError
from tasks.settings.keys import Table, check_name, explained

_MAX_VENDORS = 20
_EXAMPLE = '[{ name = "vendor_a", source = "file", path = "a.csv" }]'


def vendor_tables(value: object, where: str) -> dict[InputKind, Table]:
    """`value` is one table or a list of named ones. A table with a list of Open-Meteo's models is a vendor for each."""
    given = [{"name": UNNAMED} | value] if isinstance(value, dict) else value
    tables: dict[InputKind, Table] = {}
    with explained(f"{where}.weather_forecast"):
        if not isinstance(given, list) or not all(isinstance(table, dict) for table in given):
            raise InputError(f"This must be a table, or a list of tables such as {_EXAMPLE}.")
        for table in chain.from_iterable(map(_for_each_model, given)):
            if not isinstance(name := table.get("name"), str):
                raise InputError(f"Give each vendor a name in quotes, as in {_EXAMPLE}.")
            check_name(name, "vendor")
            if (series := vendor_series(name)) in tables:
                raise InputError(f"Two vendors are called {name!r}. Give each a different name.")
            tables[series] = {key: own for key, own in table.items() if key != "name"}
        if len(tables) > _MAX_VENDORS:
            raise InputError(f"There are {len(tables)} vendors. List at most {_MAX_VENDORS}.")
    return tables


def _for_each_model(table: Table) -> list[Table]:
    if not isinstance(models := table.get("model"), list):
        return [table]
    if not models or table.get("name", UNNAMED) != UNNAMED:
        raise InputError("Each model in a list is a vendor of that name. List at least one, and remove `name`.")
    return [table | {"name": model, "model": model} for model in models]
