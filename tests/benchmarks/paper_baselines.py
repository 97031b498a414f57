"""The paper's four baselines: a model for each hour, from the day's maximum temperature and T earlier loads.

The paper's formula gives them the previous calendar days and no day type. That is a handicap, so they are also run
`by_type`: with the lags that `paper` gets (days of the same type) and a flag for days off.

As in the paper, each month uses the candidate with the least error over the year before. To save time, the grids are
those below, candidates are scored on three hours of the day, and models are refitted every three months.
"""

from functools import cache
from itertools import product

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from loadfc.models.paper.day_table import DayTable, find_lags

TUNING_HOURS = (4, 12, 20)
LAG_COUNTS = (2, 4)
GRIDS = {
    "SVM": [
        TransformedTargetRegressor(
            make_pipeline(StandardScaler(), SVR(gamma=sigma, C=cost, epsilon=0.1)), transformer=StandardScaler()
        )
        for sigma, cost in ((0.01, 10), (0.1, 1), (0.1, 10))
    ],
    "Random forest": [
        RandomForestRegressor(50, max_features=sampled, min_samples_leaf=5, random_state=0) for sampled in (2, 3)
    ],
    "Lasso": [make_pipeline(StandardScaler(), Lasso(penalty, max_iter=10_000)) for penalty in (0.01, 1, 10, 50, 200)],
    "LightGBM": [
        LGBMRegressor(n_estimators=rounds, learning_rate=rate, n_jobs=1, verbose=-1)
        for rounds, rate in ((50, 0.05), (50, 0.1), (100, 0.05))
    ],
}


def baseline_errors_pct(history, method, scored_days, *, by_type):
    """The errors on `scored_days`, [day, hour], for a history that holds them, the year before and its training."""
    table = DayTable.of(history)
    months = history.days.numbers.astype("datetime64[D]").astype("datetime64[M]").astype(int)
    days = np.arange(scored_days[0] - 365, scored_days[-1] + 1)

    @cache
    def quarter_errors_pct(candidate, quarter, hour):
        return _errors_pct(table, *candidate, days[months[days] // 3 == quarter], hour, by_type)

    def errors_pct(candidate, wanted, hours):
        quarters = np.unique(months[wanted] // 3)
        columns = [np.concatenate([quarter_errors_pct(candidate, one, hour) for one in quarters]) for hour in hours]
        return np.column_stack(columns)[np.isin(days[np.isin(months[days] // 3, quarters)], wanted)]

    by_month = []
    for month in np.unique(months[scored_days]):
        wanted = scored_days[months[scored_days] == month]
        past_year = np.arange(wanted[0] - 365, wanted[0] - table.usual_days_back)
        trials = {one: errors_pct(one, past_year, TUNING_HOURS).mean() for one in product(GRIDS[method], LAG_COUNTS)}
        by_month.append(errors_pct(min(trials, key=trials.get), wanted, range(history.slot_count)))
    return np.concatenate(by_month)


def _errors_pct(table, regressor, lag_count, days, hour, by_type):
    """Fit on what was known when the first of `days` was forecast, and forecast them all."""
    every_day = np.arange(len(table.types))
    kinds = table.types if by_type else np.zeros_like(table.types)
    lags = find_lags(table.whole, [kinds], every_day, every_day - 1 - table.usual_days_back, lag_count, "mean")
    training = table.in_training(every_day, days[:1] - 1)[0] & (lags.weights > 0).all(axis=1)
    load_mw = table.load_mw[:, hour]
    features = np.column_stack([table.covariates, load_mw[lags.days], *([table.off] if by_type else [])])
    forecast_mw = regressor.fit(features[training], load_mw[training]).predict(features[days])
    return 100 * np.abs(forecast_mw / load_mw[days] - 1)
