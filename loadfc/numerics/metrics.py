"""Error measures for point forecasts and prediction intervals."""

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Floats, known_mean

LEVELS = (50, 80, 95)  # the nominal coverage of the prediction intervals, in %
# The divisor of a percentage error is at least this share of the mean load, so that load near zero cannot dominate.
SMALLEST_DIVISOR_SHARE = 0.1
_PINBALL_QUANTILES = {
    "lower_95_mw": 0.025,
    "lower_80_mw": 0.1,
    "load_mw": 0.5,
    "upper_80_mw": 0.9,
    "upper_95_mw": 0.975,
}


def percent_errors(actual_mw: Floats, forecast_mw: Floats, typical_mw: float) -> Floats:
    """Return absolute errors in % of the actual load, or of a tenth of the typical load if that is more."""
    return 100 * np.abs(actual_mw - forecast_mw) / np.maximum(np.abs(actual_mw), SMALLEST_DIVISOR_SHARE * typical_mw)


def score(rows: pd.DataFrame) -> dict[str, float]:
    """Return MAPE, MAE, pinball loss and prediction interval coverage for the backtest rows that have `actual_mw`.

    Pinball loss is the mean over five quantiles, in % of the mean absolute load, with the point forecast as the median.
    It is the loss of Koenker and Bassett (1978), "Regression quantiles".
    """
    rows = rows[rows["actual_mw"].notna()]
    actual_mw, forecast_mw = rows["actual_mw"].to_numpy(), rows["load_mw"].to_numpy()
    typical_mw = max(float(known_mean(np.abs(actual_mw))), 1e-9)
    misses_mw = actual_mw[:, None] - rows[list(_PINBALL_QUANTILES)].to_numpy()
    quantiles = np.array(list(_PINBALL_QUANTILES.values()))
    pinball_mw = float(known_mean(np.maximum(quantiles * misses_mw, (quantiles - 1) * misses_mw)))
    covered = {n: rows["actual_mw"].between(rows[f"lower_{n}_mw"], rows[f"upper_{n}_mw"]) for n in LEVELS}
    return {
        "intervals": len(rows),
        "mape_pct": float(known_mean(percent_errors(actual_mw, forecast_mw, typical_mw))),
        "mae_mw": float(known_mean(np.abs(actual_mw - forecast_mw))),
        "pinball_pct": 100 * pinball_mw / typical_mw,
        **{f"coverage_{level}_pct": 100 * float(inside.mean()) for level, inside in covered.items()},
    }
