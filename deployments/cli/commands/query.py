"""`loadfc query`."""

import json
import math
from argparse import Namespace
from decimal import Decimal

import pandas as pd

from deployments.cli.console import csv_text, text_table, warn
from loadfc.site import check_timezone
from storage import query as store_query
from storage.store import Store
from tasks.settings.settings_file import read_settings


def query(arguments: Namespace) -> int:
    settings = read_settings(arguments.config)
    zones = {chosen.site.timezone for chosen in settings.sites.values()}
    timezone = arguments.timezone or (next(iter(zones)) if len(zones) == 1 else "UTC")
    check_timezone(timezone)
    rows = store_query.query(Store.open(settings.store, to_read=True), arguments.sql, timezone=timezone)
    if len(zones) > 1 and not arguments.timezone:
        warn(
            "The sites are in several zones, so times, and dates taken from them, are in UTC. --timezone sets another."
        )
    if arguments.format == "json":
        print(json.dumps(_plain(rows.to_pylist()), ensure_ascii=False, indent=1))
        return 0
    cell_type = object if arguments.format == "csv" else None
    frame = pd.concat([pd.Series(column.to_pylist(), dtype=cell_type) for column in rows.columns], axis=1)
    frame.columns = rows.column_names
    print(csv_text(frame).removesuffix("\n") if arguments.format == "csv" else text_table(frame))
    return 0


def _plain(value: object) -> object:
    """Convert a value to one that JSON can represent."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
