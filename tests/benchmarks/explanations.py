"""Whether the weather that an explanation quotes points the way of its effect: python -m tests.benchmarks.explanations

Prints Markdown for a year of `nyc`. The check reads only the printed sentences and the data set's own files, and knows
nothing of the model or the attribution. It asks how the metered load of 2015 to 2018 moved with that variable:

- For a temperature, by the load's smoothed curve against it. The verdict is open where that is flatter than 10 MW/°C.
- For humidity, wind and cloud, by a regression among days about as warm. The verdict is open unless |t| > 2.

Both allow for the season, the year and weekends.
As a control, the same check is applied to the daily mean temperature, quoted whatever the cause.
"""

import argparse
import re
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deployments.pages.explaining.sentences import change_sentences, miss_sentences
from deployments.pages.explaining.site import Comparison, Earlier, Explanation
from loadfc.evaluation.differences import change_by_part, split_miss
from loadfc.evaluation.weather_causes import weather_causes
from loadfc.evaluation.weather_error import observed_weather, weather_error
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.numerics.metrics import Measure
from tasks.report.scoring import with_readings
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row

VERDICTS = ("same way", "open", "no variable quoted", "opposite way")
_FLAT_MW_PER_C, _CURVE_WIDTH_C, _ALIKE_WIDTH_C = 10.0, 2.0, 3.0
_NUMBER = r"(−?[\d,]+\.?\d*)"
_EFFECT = rf"weather (?:itself )?(?:(adds|takes off) {_NUMBER} MW|caused {_NUMBER} MW (more|less) load than expected)"
_QUOTE = rf", (?:mainly|partly) because of ([^:,.]+): \D*?{_NUMBER}\D*? against {_NUMBER}"
# A phrase in the name of a cause, and the column of `record` that it means.
_COLUMNS = {
    "peak": "peak",
    "minimum": "low",
    "between the extremes": "mean",
    "mean temperature": "mean",
    "day before": "day_before",
    "days before": "days_before",
    "humidity": "humidity",
    "wind": "wind",
    "cloud": "cloud",
}


@cache
def record():
    """Each day's weather and mean load, from the files."""

    def by_day(file):
        rows = datasets.read("nyc", file)
        return rows.set_index(pd.to_datetime(rows.pop("timestamp").str[:19]))

    weather = by_day("weather_hourly")
    days = weather[["humidity", "wind"]].resample("D").mean()
    days[["peak", "low", "mean"]] = weather["temp"].resample("D").agg(["max", "min", "mean"])
    return days.assign(
        cloud=weather["cloud"].between_time("08:00", "16:59").resample("D").mean(),
        day_before=days["mean"].shift(1),
        days_before=days["mean"].shift(2).rolling(2).mean(),
        load=by_day("load")["load"].resample("D").mean(),
    )


def metered_direction(column, now, then, day):
    """Which way the metered load goes as a variable goes from `then` to `now`: 1, -1, or 0 if the record is unclear."""
    past = record()[:"2018"].dropna()
    season = 2 * np.pi * past.index.day_of_year / 365.25  # cool days are also short ones, with more lighting
    others = [np.ones(len(past)), past.index.day_of_week >= 5, past.index.year - 2017, np.sin(season), np.cos(season)]

    def fit(columns, distances):
        roots = np.exp(-0.25 * distances.to_numpy() ** 2)
        design, load = np.column_stack([*columns, *others]) * roots[:, None], past["load"].to_numpy() * roots
        slopes, inverse = np.linalg.lstsq(design, load)[0], np.linalg.inv(design.T @ design)
        scores = design * (load - design @ slopes)[:, None]
        return slopes, np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))

    if column in ("humidity", "wind", "cloud"):
        distances = (past["mean"] - record()["mean"][pd.Timestamp(day)]) / _ALIKE_WIDTH_C
        slopes, errors = fit([past[column], past["mean"], past["day_before"]], distances)
        return np.sign(slopes[0] * (now - then)) * (abs(slopes[0]) > 2 * errors[0])
    # The curve is continued in a straight line where the record has few days.
    steps_c = np.linspace(then, now, 9).clip(*past[column].quantile([0.01, 0.99]))
    slope = np.mean([fit([past[column]], (past[column] - each) / _CURVE_WIDTH_C)[0][0] for each in steps_c])
    return np.sign(slope * (now - then)) * (abs(slope) > _FLAT_MW_PER_C)


def verdict(text, day):
    """Judge the sentence on the weather's effect, or return None if there is none."""
    if not (found := re.search(_EFFECT + _QUOTE, text)):
        return "no variable quoted" if re.search(_EFFECT, text) else None
    verb, _, _, amount, name, *values = found.groups()
    now, then = (float(each.replace("−", "-")) for each in values)
    said = 1 if re.search("higher|warmer|more", name) else -1 if re.search("lower|cooler|less", name) else None
    if now == then or said not in (None, np.sign(now - then)):
        return "opposite way"
    column = next(column for phrase, column in _COLUMNS.items() if phrase in name)
    effect = 1 if (verb or amount) in ("adds", "more") else -1
    return {1: "same way", 0: "open", -1: "opposite way"}[effect * metered_direction(column, now, then, day)]


def explanations(model, first, last):
    """Explain each day, with a daily refit as in a live run."""
    inputs = datasets.inputs("nyc", hourly=True, forecasts=True, model=model)
    site, earlier, tuning_cache = inputs.site, None, {}
    observations = observed_weather(inputs, site.at(pd.Timestamp(last).date() + timedelta(days=1)))
    for day in pd.date_range(pd.Timestamp(first) - timedelta(days=1), last).date:
        tunings = [earlier[1].fitted.tuning] if earlier and day.day != 2 else []
        made = issue_forecast(
            inputs, site.issue_at(day - timedelta(days=1)), "day_ahead", tunings=tunings, cache=tuning_cache
        )
        rows = with_readings(made.rows, inputs).assign(replayed=True, before_gate=True)
        if earlier:
            causes = weather_causes(rows, made, earlier[1].history, "weather_mw", 1)
            change = replace(change_by_part(rows, earlier[0]), weather_causes=causes)
            measure = Measure.suiting(made.history.load_mw)
            miss = split_miss(rows, weather_error(rows, made, inputs, observations), measure)
            comparison = Comparison(Earlier(day - timedelta(days=1), earlier[0], True), change)
            yield Explanation("nyc", site, day, rows, measure, comparison, miss)
        earlier = rows, made


def texts(explanation):
    """The sentences to judge, by what they explain."""
    comparison = explanation.comparison
    now_c, then_c = (rows["temp_c"].mean() for rows in (explanation.rows, comparison.earlier.rows))
    part_mw = comparison.change.parts_mw["weather_mw"]
    return {
        "Change": " ".join(change_sentences(explanation)),
        "Miss": " ".join(miss_sentences(explanation)),
        "Control": f"The weather {'adds' if part_mw > 0 else 'takes off'} {abs(part_mw):.1f} MW, mainly because of "
        + f"the mean temperature: {now_c:.1f} °C against {then_c:.1f} °C".replace("-", "−"),
    }


def tally(judged):
    """Count the verdicts on pairs of a day and its `texts`, and print the explanations that fail."""
    counts = {}
    for day, by_kind in judged:
        for kind, text in by_kind.items():
            counts.setdefault(kind, Counter())[found := verdict(text, day)] += 1
            if found == "opposite way" and kind != "Control":
                print(f"{day}: {text[re.search(_EFFECT, text).start() :]}\n")
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2019)
    year = parser.parse_args().year
    counts = {
        model: tally((each.day, texts(each)) for each in explanations(model, f"{year}-01-01", f"{year}-12-31"))
        for model in ("adaptive", "paper")
    }
    print_header(f"Days of {year}", "Model", "Explanation", *(each.capitalize() for each in VERDICTS))
    for model, by_kind in counts.items():
        for kind, count in by_kind.items():
            print_row(model, kind, *(str(count[each]) for each in VERDICTS))
    # `paper` is only reported: an explanation repeats a model's curves even where they are wrong.
    assert not any(counts["adaptive"][kind]["opposite way"] for kind in ("Change", "Miss"))
    assert counts["adaptive"]["Control"]["opposite way"], "the check cannot fail"


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
