"""`loadfc explain`."""

import json
from argparse import Namespace

from deployments.cli.console import warn
from deployments.pages.explaining.day import explain_day
from deployments.pages.explaining.sentences import change_sentences, miss_sentences
from deployments.pages.explaining.site import Explanation
from deployments.pages.explaining.total import sites_missing
from loadfc.evaluation.differences import MEMBERSHIP, day_mean
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from storage.store import Store
from tasks.report.site_state import subjects_of
from tasks.report.wording import worst_row
from tasks.settings.settings_file import read_settings


def explain(arguments: Namespace) -> int:
    """Exit 1 if a site or total has no day-ahead forecast for the day."""
    settings, day = read_settings(arguments.config), arguments.date
    store = Store.open(settings.store, to_read=True) if settings.store.exists() else Store(settings.store)
    found: dict[str, Explanation | None] = {}
    for subject in subjects_of(settings, store, arguments.site):  # the totals come last
        found[subject.name] = explain_day(subject, day, filter(None, found.values()))
    explanations = [each for each in found.values() if each]
    if arguments.format == "json":
        print(json.dumps([_record(each) for each in explanations], indent=2, ensure_ascii=False, allow_nan=False))
    elif explanations:
        print("\n\n".join(map(_text, explanations)))
    for name in (name for name, each in found.items() if each is None):
        view = "gate_totals" if name in settings.totals else "gate_forecasts"
        warn(f"{name}: no day-ahead forecast was published for {day}. `{view}` lists the days that have one.")
    return int(len(explanations) < len(found))


def _text(explanation: Explanation) -> str:
    paragraphs = (change_sentences(explanation), miss_sentences(explanation))
    return f"{explanation.name}\n" + "\n\n".join("\n".join(f"  {line}" for line in each) for each in paragraphs)


def _record(explanation: Explanation) -> dict[str, object]:
    """Return the JSON object for an explanation. It always has the same keys, with null for unknown values."""
    rows, comparison, miss = explanation.rows, explanation.comparison, explanation.miss
    parts_mw = comparison.change.parts_mw if comparison else {}
    return {
        "site": explanation.name,
        "date": explanation.day.isoformat(),
        "issued_at": explanation.site.instant(rows["issued_at"].iloc[0]).isoformat(),
        "before_gate": bool(rows["before_gate"].iloc[0]),
        "replayed": bool(rows["replayed"].iloc[0]),
        "status": worst_row(rows)["status"],
        "sites_missing": sites_missing(rows),
        "intervals": len(rows),
        "forecast_mw": day_mean(rows, "load_mw"),
        "compared_date": comparison and comparison.earlier.day.isoformat(),
        "compared_published": comparison and comparison.earlier.published,
        "change_mw": comparison and comparison.change.change_mw,
        **{f"change_{name}": parts_mw.get(name) for name in (*PARTS, *USER_PARTS, MEMBERSHIP)},
        "scored_intervals": miss.intervals if miss else 0,
        **{
            name: miss and getattr(miss, name)
            for name in ("actual_mw", "mape_pct", "mae_mw", "error_mw", "from_weather_mw", "other_mw", "worst_error_mw")
        },
        "worst_start": miss and explanation.site.instant(rows["target_start"].iloc[miss.worst]).isoformat(),
        "sentences": change_sentences(explanation) + miss_sentences(explanation),
    }
