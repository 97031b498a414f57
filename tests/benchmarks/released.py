"""This tree's forecasts beside a release's: python -m tests.benchmarks.released [COMMIT] [--models MODEL ...]

Each side backtests a few days of two real sets in a process of its own. Prints Markdown, and exits with 1 if any MW
column differs by more than rounding, or the rows, models or statuses differ. A `model_id` is a digest of a fit's
bytes, which rounding alone can change, so it is only reported.
"""

import argparse
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import loadfc
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row
from tests.promises.checkout import ROOT, check_out, imported_from, start_on

MODELS = ("adaptive", "paper", "naive")
KINDS = ("day_ahead", "intraday")
# Tokyo's days are in a wave of infections. Victoria's clocks go back on 6 April.
SETS = {
    "tepco": ({"forecasts": True, "infections": True}, "2022-08-09", "2022-08-12"),
    "vic_elec": ({"hourly": True}, "2014-04-05", "2014-04-07"),
}
# Of the peak load. Intraday figures are rounded to about 1e-7, so that they take less room in the store.
ROUNDING_SHARES = {"day_ahead": 1e-8, "intraday": 2e-7}
_KEY = ["issued_at", "target_start"]


def write_forecasts(tree, path, models):
    """One side's work, in the process that imports `tree`."""
    runs = {}
    for name, model in product(SETS, models):
        options, start, end = SETS[name]
        inputs = datasets.inputs(name, model=model, **options)
        for kind in KINDS:
            rows = loadfc.backtest(inputs, start, end, kind=kind, observed_weather=not options.get("forecasts"))
            if set(rows["model"]) != {model}:
                sys.exit(f"{model} fell back on {name}, so it would not be compared: {rows['reason'].dropna().iloc[0]}")
            runs[name, model, kind] = rows
    pd.to_pickle((f"{imported_from(tree)} modules, all from {Path(loadfc.__file__).parent}", runs), path)


def largest_difference_mw(released, present):
    """Infinite if a row or a column is lacking, or only one side has a value."""
    columns = list(released.filter(regex="_mw$"))
    if not (set(columns) <= set(present) and released[_KEY].equals(present[_KEY])):
        return np.inf
    was, now = released[columns].to_numpy(float), present[columns].to_numpy(float)
    return np.nanmax(np.abs(was - now)) if (np.isnan(was) == np.isnan(now)).all() else np.inf


def compare(commit, released_runs, present_runs):
    """Print the table. Returns whether every run agrees."""
    print_header(f"Beside {commit}", "Set", "Model", "Kind", "Rows", "Largest difference, MW", "model_id", "status")
    agreed = True
    for run, released in released_runs.items():
        present = present_runs[run]
        difference_mw = largest_difference_mw(released, present)
        same = {name: list(released[name]) == list(present[name]) for name in ("model_id", "status")}
        words = ["same" if equal else "differs" for equal in same.values()]
        print_row(*run, str(len(released)), f"{difference_mw:.2g}", *words)
        agreed &= bool(same["status"] and difference_mw <= ROUNDING_SHARES[run[-1]] * released["load_mw"].abs().max())
    return agreed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="489a638", metavar="COMMIT", help="default: %(default)s")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--side", nargs=2, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        return write_forecasts(*arguments.side, arguments.models)
    if not datasets.DATA.is_dir():
        return f"The data sets are not in {datasets.DATA}."
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        commit = check_out(arguments.commit, work / "release")
        trees = {work / "released.pickle": work / "release", work / "present.pickle": ROOT}
        sides = [
            start_on(tree, __spec__.name, "--side", tree, path, "--models", *arguments.models)
            for path, tree in trees.items()
        ]
        if {side.wait() for side in sides} != {0}:
            return "A side failed, so nothing was compared."
        (released_origin, released), (present_origin, present) = map(pd.read_pickle, trees)
    print(f"- {commit}: {released_origin}\n- This tree: {present_origin}")
    return 0 if compare(commit, released, present) else "The forecasts differ beyond rounding."


if __name__ == "__main__":
    sys.exit(main())
