"""The default model: load = weather + calendar + infections + level, on an inverse hyperbolic sine scale.

It grew from Hirose (2020), "Interpretable modeling for short- and medium-term electricity load forecasting": fit a
smooth, non-negative weather effect, take it out of recent load, and put it back for the day ahead.
It adds the asinh transform (`load_transform`), P-splines in weather covariates (`weather_terms`, `weather_surface`),
calendar regressors (`calendar_terms`, `festivals`), Cochrane-Orcutt prewhitening and Huber weights (`estimation`),
learned lag weights (`level`), cycles that do not keep to the day (`cycles`), and three ways to follow a change
(`gains`, `level_shifts`, `short_memory`), which `forecast` puts together. Those modules give the references, and
docs/models.md the equations.
"""

from loadfc.models.adaptive.model import Adaptive

__all__ = ["Adaptive"]
