"""The bands of the total of GEFCom2012's 20 zones: python -m tests.benchmarks.totals [--year 2006] [--retune-months N]

Prints Markdown. The zones' forecasts go through `add_forecasts`, as a run's do, and are scored against the sum of the
zones' files.
"""

import argparse

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from loadfc.forecasting.daily_figures import daily_figures
from loadfc.forecasting.totals import Member, add_forecasts
from loadfc.numerics.metrics import LEVELS
from tests.benchmarks.issues import issues
from tests.benchmarks.markdown import print_header, print_row

ZONES = [f"zone{3 if number == 7 else number:02}" for number in range(1, 21)]  # those two files are the same
_BOUNDS = [f"{side}_{level}_mw" for level in LEVELS for side in ("lower", "upper")]


def totals(year, retune_months, names=ZONES):
    """The total's rows, with `actual_mw` and the sums of the zones' bounds; and its daily figures."""
    days = (f"{year}-01-01", f"{year}-12-31")
    zones = [issues("gefcom2012", *days, retune_months, hourly=True, building=zone) for zone in names]
    site, groups = zones[0][0], [rows.groupby(["kind", "place"]) for _, rows, _ in zones]
    rows, figures = [], []
    for kind, place in groups[0].groups:
        members = [
            Member(str(number), site, own.get_group((kind, place)), hindcasts[place])
            for number, (own, (_, _, hindcasts)) in enumerate(zip(groups, zones, strict=True))
        ]
        made = add_forecasts(members, site, kind, members[0].rows["issued_at"].iloc[0])
        sums = np.sum([each.rows[["actual_mw", *_BOUNDS]].to_numpy() for each in members], axis=0).T
        rows.append(
            made.rows.assign(actual_mw=sums[0], **{f"summed_{n}": s for n, s in zip(_BOUNDS, sums[1:], strict=True)})
        )
        if kind == "day_ahead":
            figures.append(
                daily_figures(made.rows, made.scenarios_mw, site).assign(mwh=sums[0].sum(), mw=sums[0].max())
            )
    return pd.concat(rows).dropna(subset="actual_mw"), pd.concat(figures).dropna(subset="mwh")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, choices=(2006, 2007), default=2007)
    parser.add_argument("--retune-months", type=int, default=1, help="3 nearly halves the time; a live site's is 1")
    arguments = parser.parse_args()
    rows, days = totals(arguments.year, arguments.retune_months)
    columns = ("Forecast", "Hours", "Band", "Covers, %", "Width, MW", "Zones' bands summed: cover, %", "Width, MW")
    print_header(f"The total of 20 zones in {arguments.year}", *columns)
    soon = rows["target_start"] - rows["issued_at"] < pd.Timedelta(hours=3)
    cases = {kind: rows["kind"] == kind for kind in ("day_ahead", "intraday")}
    for name, chosen in (cases | {"intraday, first 3 h": cases["intraday"] & soon}).items():
        for level in LEVELS:
            own, cells = rows[chosen], []
            for prefix in ("", "summed_"):
                lower, upper = (own[f"{prefix}{side}_{level}_mw"] for side in ("lower", "upper"))
                cells += [100 * own["actual_mw"].between(lower, upper).mean(), (upper - lower).mean()]
            print_row(name, str(len(own)), f"{level}%", *cells)
    print_header("Coverage of its daily figures, in %", "Figure", *(f"In {level}" for level in LEVELS))
    for figure, unit in (("energy", "mwh"), ("peak", "mw")):
        bounds = ([days[f"{figure}_{side}_{level}_{unit}"] for side in ("lower", "upper")] for level in LEVELS)
        print_row(figure, *(100 * days[unit].between(*each).mean() for each in bounds))
    ahead = rows[cases["day_ahead"]]
    assert 0.76 <= ahead["actual_mw"].between(ahead["lower_80_mw"], ahead["upper_80_mw"]).mean() <= 0.84


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
