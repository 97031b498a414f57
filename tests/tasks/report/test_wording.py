import pandas as pd

from tasks.report.wording import label_of


def test_a_forecast_is_labelled_by_the_worst_hour_of_its_first_day():
    rows = pd.DataFrame(
        {
            "target_date": [1, 1, 2],
            "model": "adaptive",
            "status": ["ok", "degraded", "fallback"],
            "reason": [None, "lost hours", "no weather"],
        }
    )
    assert (label_of(rows), label_of(rows[:1])) == ("adaptive, degraded: lost hours", "adaptive, ok")
