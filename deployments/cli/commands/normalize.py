"""`loadfc normalize`."""

from argparse import Namespace
from datetime import timedelta
from functools import partial

import pandas as pd

import loadfc
from deployments.cli.console import text_table
from deployments.cli.long_term.output import Result, in_unit, share_pct
from deployments.cli.long_term.past import for_each_site
from loadfc.long_term.long_history import WEATHER_DAYS
from loadfc.long_term.restatement import LATER_LOAD


def normalize(arguments: Namespace) -> int:
    return for_each_site(
        arguments, partial(_result, arguments), weather_before=timedelta(days=WEATHER_DAYS), after=LATER_LOAD
    )


def _result(arguments: Namespace, name: str, inputs: loadfc.Inputs) -> Result:
    made = loadfc.normalize(inputs, arguments.start, arguments.end)
    months = made.months.assign(month=[f"{month:%Y-%m}" for month in made.months["month"]])
    sums = months[["actual_mwh", "normalized_mwh"]].sum().to_dict()
    table = pd.concat([months, pd.DataFrame([{"month": "all", **sums}])], ignore_index=True)
    table["weather_mwh"] = table["actual_mwh"] - table["normalized_mwh"]
    headings = {"actual_mwh": "actual {}", "normalized_mwh": "normalized {}", "weather_mwh": "due to weather {}"}
    shown = table[["month"]].join(in_unit(table, "mwh", headings))
    shown["%"] = pd.Series(map(share_pct, table["weather_mwh"], table["normalized_mwh"]), dtype=float)
    text = f"{name}: {arguments.start} to {arguments.end}, restated for normal weather\n{text_table(shown)}"
    period = {"start": arguments.start.isoformat(), "end": arguments.end.isoformat()}
    return Result(
        f"{text}\nNormalized load is {made.normal}.",
        lambda charts: [charts.normalized_chart(charts.FILE_SIZE, made.months)],
        period | sums | {"normal": made.normal, "months": months.to_dict("records")},
        made.warnings,
    )
