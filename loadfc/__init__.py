"""Interpretable electricity load forecasting. The names in `__all__` are the public interface.

A forecast passes through `data` (with `quality` and `weather`), `models`, `training` and `forecasting`, and
`evaluation` backtests it. `long_term` runs the fitted effects on other weather.
Array shapes are written as [day, slot], where a slot is an interval of the local day. A
constant "chosen on development years" was set by experiments on the data that docs/benchmarks.md lists.
"""

from loadfc.data.inputs import Inputs
from loadfc.errors import FitError, InputError, LoadfcError, TooLittleHistoryError
from loadfc.evaluation.backtesting import backtest
from loadfc.forecasting.pipeline import Forecast, forecast
from loadfc.long_term.outlook import outlook
from loadfc.long_term.restatement import normalize, what_if
from loadfc.long_term.savings import savings
from loadfc.numerics.metrics import score
from loadfc.site import PaperOptions, Site

__version__ = "0.1.0"  # pyproject.toml reads it from here

__all__ = [
    "FitError",
    "Forecast",
    "InputError",
    "Inputs",
    "LoadfcError",
    "PaperOptions",
    "Site",
    "TooLittleHistoryError",
    "backtest",
    "forecast",
    "normalize",
    "outlook",
    "savings",
    "score",
    "what_if",
]
