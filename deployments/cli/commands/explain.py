"""`loadfc explain`."""

import json
from argparse import Namespace

from deployments.cli.console import warn
from loadfc.evaluation.change import day_mean
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from storage.store import Store
from tasks.config.settings_file import read_settings
from tasks.explain import Explanation, explain_day
from tasks.reports.explanation import change_sentences, miss_sentences


def explain(arguments: Namespace) -> int:
    """Exit 1 if a site has no day-ahead forecast for the day."""
    settings, day = read_settings(arguments.config), arguments.date
    sites = settings.select(arguments.site)
    store = Store.open(settings.store)
    found = {each.name: explain_day(store.site(each.name), each.site, each.sources, day) for each in sites}
    explanations = [each for each in found.values() if each]
    if arguments.format == "json":
        print(json.dumps([_record(each) for each in explanations], indent=2, ensure_ascii=False, allow_nan=False))
    elif explanations:
        print("\n\n".join(map(_text, explanations)))
    for name in (name for name, each in found.items() if each is None):
        warn(f"{name}: no day-ahead forecast was published for {day}. `gate_forecasts` lists the days that have one.")
    return int(len(explanations) < len(found))


def _text(explanation: Explanation) -> str:
    paragraphs = (change_sentences(explanation), miss_sentences(explanation))
    return f"{explanation.name}\n" + "\n\n".join("\n".join(f"  {line}" for line in each) for each in paragraphs)


def _record(explanation: Explanation) -> dict[str, object]:
    """Always the same keys, with null for what is not known."""
    rows, comparison, miss = explanation.rows, explanation.comparison, explanation.miss
    return {
        "site": explanation.name,
        "date": explanation.day.isoformat(),
        "issued_at": explanation.site.instant(rows["issued_at"].iloc[0]).isoformat(),
        "before_gate": bool(rows["before_gate"].iloc[0]),
        "intervals": len(rows),
        "forecast_mw": day_mean(rows, "load_mw"),
        "compared_date": comparison and comparison.day.isoformat(),
        "compared_published": comparison and comparison.published,
        "change_mw": comparison and comparison.change.change_mw,
        **{f"change_{name}": comparison and comparison.change.parts_mw[name] for name in (*PARTS, *USER_PARTS)},
        "scored_intervals": miss.intervals if miss else 0,
        **{
            name: miss and getattr(miss, name)
            for name in ("actual_mw", "mape_pct", "error_mw", "from_weather_mw", "other_mw")
        },
        "sentences": change_sentences(explanation) + miss_sentences(explanation),
    }
