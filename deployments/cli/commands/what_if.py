"""`loadfc what-if`."""

from argparse import Namespace
from datetime import date
from functools import cache, partial

import numpy as np
import pandas as pd

from deployments.cli.console import text_table
from deployments.cli.long_term.output import Output, Result, in_unit, share_pct
from deployments.pages.explaining.site import Published, day_ahead_rows
from loadfc.errors import LoadfcError
from loadfc.evaluation.totals import on_grid
from loadfc.forecasting.overrides import with_overrides, without_overrides
from loadfc.long_term.restatement import check_shift, shifted
from loadfc.numerics.arrays import Floats
from storage.published import counted_issue
from storage.records.overrides import applied_overrides
from storage.store import Store
from tasks.report.site_state import Subject, subjects_of
from tasks.settings.settings_file import read_settings


def what_if(arguments: Namespace) -> int:
    check_shift(arguments.temp_shift_c)
    settings, day, shift_c = read_settings(arguments.config), arguments.date, arguments.temp_shift_c
    store = Store.open(settings.store, to_read=True) if settings.store.exists() else Store(settings.store)
    subjects = subjects_of(settings, store, arguments.site)
    subjects = [each for each in subjects if arguments.site or day in each.site.supply]
    output = Output(arguments, settings, [each.name for each in subjects])
    sites = {site.name: site for each in subjects for site in each.members or [each]}

    @cache
    def site_rows(name: str) -> pd.DataFrame:
        site, rows = sites[name], _published(sites[name], day)
        history = Published(site, rows).knowledge.history()
        restated = shifted(without_overrides(rows), history, shift_c)
        return _changed(site, rows, (restated["what_if_mw"] - restated["load_mw"]).to_numpy())

    def result_of(subject: Subject) -> Result:
        if not subject.is_total:
            return _result(subject, site_rows(subject.name), day, shift_c, ())
        rows, warnings = _published(subject, day), []
        change_mw = np.zeros(len(rows))
        for name in (each.name for each in subject.members if day in each.site.supply):
            try:
                own = site_rows(name)
                change_mw += np.nan_to_num(on_grid(own["what_if_mw"] - own["load_mw"], own, rows))
            except LoadfcError as error:
                warnings.append(f"the change leaves out {name}. {error}")
        if len(warnings) == sum(day in each.site.supply for each in subject.members):
            raise LoadfcError(f"No site of the total can be restated: {warnings[0]}")
        return _result(subject, _changed(subject, rows, change_mw), day, shift_c, tuple(warnings))

    output.add_each((each.name, partial(result_of, each)) for each in subjects)
    return output.finish()


def _published(subject: Subject, day: date) -> pd.DataFrame:
    if (rows := day_ahead_rows(subject, day, "unadjusted_mw", "override_entries").get(day)) is None:
        view = "gate_totals" if subject.is_total else "gate_forecasts"
        raise LoadfcError(f"No day-ahead forecast was published for {day}. `{view}` lists the days that have one.")
    return counted_issue(rows).reset_index(drop=True)


def _changed(subject: Subject, rows: pd.DataFrame, change_mw: Floats) -> pd.DataFrame:
    """Add `what_if_mw` to published rows. Their own overrides act on the changed load as they did on the forecast."""
    entries = rows["override_entries"].dropna()
    overrides = applied_overrides(subject.store, entries.iloc[0]) if len(entries) else []
    if overrides:
        plain = with_overrides(rows, [], subject.site)
        before, after = (
            with_overrides(plain.assign(load_mw=plain["load_mw"] + each), overrides, subject.site)["load_mw"]
            for each in (0.0, change_mw)
        )
        change_mw = (after - before).to_numpy()
    return rows.assign(what_if_mw=rows["load_mw"] + change_mw)


def _result(subject: Subject, rows: pd.DataFrame, day: date, shift_c: float, warnings: tuple[str, ...]) -> Result:
    loads_mw, hours, zone = rows[["load_mw", "what_if_mw"]], rows["interval_minutes"] / 60, subject.site.timezone
    record: dict[str, object] = {"date": day.isoformat(), "temp_shift_c": shift_c}
    lines, flawed = [], rows[rows["status"] != "ok"]
    if len(flawed):
        warnings = ("the published forecast has the status {status}: {reason}".format(**flawed.iloc[0]), *warnings)
    for figure, suffix, values in (
        ("energy", "mwh", loads_mw.mul(hours, axis=0).sum()),
        ("peak", "mw", loads_mw.max()),
    ):
        before, after = values.tolist()
        figures = {f"{figure}_{suffix}": before, f"what_if_{figure}_{suffix}": after}
        figures[f"change_{figure}_{suffix}"] = after - before
        record |= figures
        line = in_unit(pd.DataFrame([figures]), suffix, dict.fromkeys(figures, "{}"))
        lines.append([f"{figure}, {line.columns[0]}", *line.iloc[0], share_pct(after - before, before)])
    table = pd.DataFrame(lines, columns=["figure", "published", f"at {shift_c:+g} °C", "change", "%"])
    starts = [each.isoformat() for each in rows["target_start"].dt.tz_convert(zone)]
    record["intervals"] = loads_mw.assign(target_start=starts)[["target_start", *loads_mw]].to_dict("records")
    return Result(
        f"{subject.name}: the forecast for {day}, with temperatures shifted by {shift_c:+g} °C\n{text_table(table)}",
        lambda charts: [charts.what_if_chart(charts.FILE_SIZE, rows, shift_c, zone)],
        record,
        warnings,
    )
