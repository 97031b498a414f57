"""`loadfc savings`."""

import math
from argparse import Namespace
from functools import partial

import pandas as pd

import loadfc
from deployments.cli.console import text_table
from deployments.cli.long_term.output import Result, in_unit, share_pct
from deployments.cli.long_term.past import for_each_site
from loadfc.long_term.periods import period_of
from tasks.report.wording import percent

_ENERGIES = {
    "baseline_mwh": "baseline",
    "actual_mwh": "actual",
    "saved_mwh": "saved",
    "saved_lower_80_mwh": "  80% from",
    "saved_upper_80_mwh": "  80% to",
}


def savings(arguments: Namespace) -> int:
    return for_each_site(arguments, partial(_result, arguments))


def _result(arguments: Namespace, name: str, inputs: loadfc.Inputs) -> Result:
    made, site = loadfc.savings(inputs, arguments.start, arguments.end), inputs.site
    start, end = period_of(site, arguments.start, arguments.end)
    energies = {key: getattr(made, key) for key in _ENERGIES}
    table = pd.DataFrame({"energy": _ENERGIES.values(), "mwh": energies.values()})
    shown = table[["energy"]].join(in_unit(table, "mwh", {"mwh": "{}"}))
    shown["% of baseline"] = pd.Series([share_pct(each, made.baseline_mwh) for each in table["mwh"]], dtype=float)
    lines = [f"{name}: savings from {start:%Y-%m-%d %H:%M} until {end:%Y-%m-%d %H:%M}", text_table(shown)]
    accuracy = {"cv_rmse_pct": made.cv_rmse_pct, "bias_pct": made.bias_pct}
    if is_tested := not math.isnan(made.cv_rmse_pct):
        lines.append(
            f"Tested on days before the start that it had not seen, the baseline has a CV(RMSE) of "
            f"{percent(made.cv_rmse_pct)} and a bias of {percent(made.bias_pct)}."
        )
    minutes = (end - start) // len(made.rows) // pd.Timedelta(minutes=1)
    period = {"start": arguments.start, "end": arguments.end}
    return Result(
        "\n".join(lines),
        lambda charts: charts.savings_charts(charts.FILE_SIZE, made.rows, minutes, site.timezone),
        period | energies | (accuracy if is_tested else dict.fromkeys(accuracy)),
        made.warnings,
        made.rows,
    )
