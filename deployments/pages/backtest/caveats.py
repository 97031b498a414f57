"""The ways in which a backtest differs from live service."""

from datetime import timedelta

from loadfc.data.input_kinds import own_name
from loadfc.evaluation.review import Review
from loadfc.models.registry import MODELS
from tasks.report.wording import counted, span_text

_YEAR_DAYS = 360  # a year that lacks a few days still covers every season
_OBSERVED = (
    "Observed weather is used, because no weather forecasts are archived for these days. Live errors will be "
    "larger, and prediction intervals wider. Add past forecasts as weather_forecast to see by how much."
)


def warnings(review: Review) -> list[str]:
    """Return the warnings that are shown beside the verdict."""
    rows, found = review.rows, []
    if _uses_observed_weather(review):
        found.append(_OBSERVED + " The reference did not have this advantage." * review.has_reference)
    if (days := rows.dropna(subset="actual_mw")["target_date"].nunique()) < _YEAR_DAYS:
        found.append(f"Only {counted(days, 'day')} {'is' if days == 1 else 'are'} scored. Other seasons may differ.")
    fallbacks = rows[rows["status"] == "fallback"]
    if len(fallbacks):
        found.append(
            f"{len(fallbacks):,} of {len(rows):,} intervals are fallbacks, and are scored with the rest. "
            f"The first, on {fallbacks['target_date'].iloc[0]}: {fallbacks['reason'].iloc[0]}."
        )
    return found


def assumptions(review: Review) -> list[str]:
    """Return the backtest's optimistic assumptions, because of which live forecasts may do worse."""
    rows, site = review.rows, review.site
    found = ["The weather is known beforehand."] if _uses_observed_weather(review) else []
    delay = f"{span_text(site.delay)} after" if site.delay > timedelta(0) else "as soon as"
    found.append(
        f"No run fails and no source is down. Unless the data says otherwise, each reading is known {delay} its "
        "interval ends, with any later correction already made."
    )
    if unread := int(rows["actual_mw"].isna().sum()):
        found.append(f"{unread:,} of {len(rows):,} intervals are not scored, as their readings are missing or flagged.")
    for series in review.undated:
        if series == "events":
            found.append("Events without announced_at count as known ten days ahead, even if nobody foresaw them.")
        elif series == "reference":
            found.append("A reference without issued_at counts as known at the issue time, even if it came out later.")
        else:
            found.append(
                f"Values of the driver {own_name(series)!r} without issued_at count as known ten days ahead. "
                "If they are what happened, and not what was planned, the forecast has had hindsight."
            )
    if rows["reference_mw"].any():
        found.append("The forecast blends in the reference, which is itself scored as given, bad values included.")
    return found


def _uses_observed_weather(review: Review) -> bool:
    return review.observed_weather and any(MODELS[model].uses_weather for model in review.rows["model"].unique())
