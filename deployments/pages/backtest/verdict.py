"""A backtest's result in a few figures and sentences."""

from dataclasses import dataclass

import pandas as pd

from deployments.pages.backtest.scale import Scale
from deployments.pages.explanation import too_high_or_low
from loadfc.evaluation.review import Review
from loadfc.evaluation.rivals import NAIVE, OWN, REFERENCE
from loadfc.numerics.metrics import score
from loadfc.training.comparison import clearly_lower
from tasks.report.wording import NOTHING, counted, percent

_BENCHMARKS = {REFERENCE: "the reference", NAIVE: "naive"}


@dataclass(frozen=True)
class Verdict:
    figures: dict[str, str]  # by label
    sentences: list[str]
    overview: dict[str, str]  # the same figures, under headings that are the same for all sites


def verdict(review: Review, scale: Scale) -> Verdict:
    """Summarize a backtest. It must have at least one reading to score."""
    rows, measure = review.rows.dropna(subset="actual_mw"), review.measure
    scores, errors = score(rows), measure.errors(rows, [OWN])
    figures, sentences = {f"{scale.measure} of {review.site.model}": scale.text(errors[OWN].mean())}, []
    overview = {"Measure": scale.measure, "Error": scale.text(errors[OWN].mean())}
    for column, name in _BENCHMARKS.items():
        head = f"Error of {name}"
        overview[head] = NOTHING
        pair = measure.errors(rows, [OWN, column])
        if len(pair) and name != review.site.model:
            where = "" if len(pair) == len(rows) else f", on {len(pair):,} intervals"
            figures[f"{scale.measure} of {name}{where}"] = overview[head] = scale.text(pair[column].mean())
            sentences.append(_against(name, pair, rows, scale))
        elif column == REFERENCE and review.has_reference:
            sentences.append("The reference cannot be scored: none of its values had come out by the issue time.")
    figures["Readings inside the 80% prediction interval"] = overview["Inside 80%"] = percent(scores["coverage_80_pct"])
    daily = errors[OWN].groupby(rows["target_date"]).mean()
    bias = too_high_or_low((rows["load_mw"] - rows["actual_mw"]).mean(), scale.unit)
    sentences.append(
        f"The mean absolute error is {scale.unit.error(scores['mae_mw'])}, on a load of typically "
        f"{scale.unit.power(measure.typical_mw)}, and the forecast is on average {bias}. "
        f"The median day has an error of {scale.text(daily.median())}, and the worst {scale.text(daily.max())}."
    )
    if not scale.in_percent:
        sentences.append(
            f"The load comes near or below zero, where percentages mislead, so errors are in {scale.unit.name}."
        )
    return Verdict(figures, sentences, overview)


def _against(name: str, pair: pd.DataFrame, rows: pd.DataFrame, scale: Scale) -> str:
    """Compare the site's forecast with the benchmark `name`. `pair` has their errors, in that order."""
    own, rival = pair.mean()
    own_days, rival_days = pair.groupby(rows["target_date"]).mean().to_numpy().T
    if own == rival:
        return f"The error is the same as that of {name}."
    subject = "The error"
    if len(pair) < len(rows):
        subject = f"On the {len(pair):,} of {len(rows):,} intervals that {name} has, the error, {scale.text(own)},"
    size = f"{percent(100 * abs(own / rival - 1), 0)} " if rival else ""
    is_clear = clearly_lower(own_days, rival_days) if own < rival else clearly_lower(rival_days, own_days)
    return (
        f"{subject} is {size}{'lower' if own < rival else 'higher'} than that of {name}"
        f"{'' if is_clear else ', which could be luck'}. "
        f"It is lower on {(own_days < rival_days).sum():,} of {counted(len(own_days), 'day')}."
    )
