"""Explains the forecast of a site or a total for one day. Nothing is written to the store."""

from collections.abc import Iterable
from datetime import date

from deployments.pages.explaining.site import Explanation, Published, counted_forecasts, earlier_forecast, explain_site
from deployments.pages.explaining.total import explain_total
from tasks.report.site_state import Subject


def explain_day(
    subject: Subject, day: date, explained: Iterable[Explanation] = (), compare: bool = True
) -> Explanation | None:
    """Explain a site's or total's forecast for a delivery day. Return None if it has no day-ahead forecast.

    This reads the site's history and makes its forecast again, which takes about as long as a day-ahead run. A total
    does that for each of its sites, except those that are already `explained`. Without `compare`, only the error
    is explained, and not the change from the day before.
    """
    forecasts = counted_forecasts(subject, day)
    if day not in forecasts:
        return None
    if subject.is_total:
        return explain_total(
            subject, day, forecasts, {each.name: each for each in explained if each.day == day}, compare
        )
    published = Published(subject, forecasts[day])
    return explain_site(published, day, earlier_forecast(forecasts, day, published.due_for) if compare else None)
