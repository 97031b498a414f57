"""What weather, the calendar and infections add to a day's load, on the compressed scale."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from loadfc.data.history import History
from loadfc.errors import TooLittleHistoryError
from loadfc.models.adaptive.calendar_terms import calendar_columns, known_holidays
from loadfc.models.adaptive.estimation import Problem, hourly_slots, solve
from loadfc.models.adaptive.load_transform import compress
from loadfc.models.adaptive.weather_surface import SLOT_FUNCTIONS, Surface, gates_of, mildest, penalty_of, slot_basis
from loadfc.models.adaptive.weather_terms import GATES, terms_for
from loadfc.models.base import Fit, Hyperparameters
from loadfc.models.infection_term import infection_basis
from loadfc.numerics.arrays import Floats, Ints, known_mean

TRAINING_DAYS = 1461  # four years; the limit keeps the cost of a fit constant
_MIN_DAYS = 7
_YOUNG_DAYS = 270  # with fewer, a site has not seen every season and gets the smaller model
_SETTLED_DAYS = 60  # until then, a site's first festival cannot be distinguished from a level shift
_INFECTION_RIDGE = 1e-3
# A working day whose date moves its load by less than this share is an ordinary one.
_NOTABLE_DATE = 0.03


class Effects(NamedTuple):
    """The regression's terms on the compressed scale, each [day, slot]."""

    weather: Floats  # above that of mild weather, so it can be a little below zero
    calendar: Floats  # relative to an ordinary working day
    infections: Floats
    ordinary: Floats  # what an ordinary working day has in mild weather
    temp_c: Floats  # the temperature from which the terms were computed

    @property
    def total(self) -> Floats:
        """The sum of the terms, [day, slot]. Compressed load minus this is the level."""
        return self.weather + self.calendar + self.infections + self.ordinary


def training_days(history: History) -> Ints:
    """Return the days before today that have observed weather and at least half their usual readings."""
    shares = history.known_shares[: history.today]
    days = np.flatnonzero((shares >= 0.5) & history.weather.observed[: history.today])
    if len(days) < _MIN_DAYS:
        raise TooLittleHistoryError(
            f"Too little history: only {len(days)} days have both load and observed weather. Supply {_MIN_DAYS}."
        )
    return days[-TRAINING_DAYS:]


def fit_effects(
    history: History,
    days: Ints,
    covariates: dict[str, Floats],
    hyperparameters: Hyperparameters,
    infections: bool,
    start: Fit | None,
) -> Fit:
    """Regress the compressed load of the training `days` on their weather, calendar and, if asked, infections.

    A day's weight halves every `half_life_days`, and is proportional to the fourth power of the share of its readings
    that are known. `start` is an earlier fit, which gives the solver its starting point.
    """
    young = len(days) < _YOUNG_DAYS
    terms = terms_for(history.weather.variables, young)
    ranges = np.array([(covariates[term.covariate].min(), covariates[term.covariate].max()) for term in terms])
    surface = Surface(terms, ranges)
    gates = gates_of(history.days, days)
    bounded, penalty = surface.design(covariates, gates, hourly_slots(history.slot_count)), penalty_of(terms)
    weather_count, load_mw = bounded.shape[2], history.load_mw[days]
    fit = {
        "typical_mw": np.maximum(known_mean(np.abs(load_mw[-365:])), history.typical_mw / 10),
        "bend": np.array(hyperparameters["bend"]),
        "young": np.array(young),
        "ranges": ranges,
        **known_holidays(history, days),
    }
    if infections and history.infections is not None:
        case_means = history.infections[(days - 1).clip(0)]
        fit["most_cases"] = np.array(case_means.max())
        basis = infection_basis(case_means, float(fit["most_cases"]))
        bounded = np.concatenate([bounded, np.repeat(basis[:, None], 24, axis=1)], axis=2, dtype=np.float32)
        penalty = block_diag(penalty, _INFECTION_RIDGE * np.eye(basis.shape[1] * SLOT_FUNCTIONS))
    columns = calendar_columns(history, days, fit)
    seen, ages = columns.dated.any(axis=0), days[-1] - days
    problem = Problem(
        load=compress(without_gaps(load_mw, history.days.off[days]), fit),
        bounded=bounded,
        penalty=penalty,
        slot_basis=slot_basis(history.slot_count),
        calendar=np.hstack([columns.ordinary, columns.unusual]),
        dated=columns.dated[:, seen],
        festive=(columns.festive & columns.dated[ages > _SETTLED_DAYS].any(axis=0))[seen],
        holidays=history.days.holiday[days],
        years=ages // 365,
        weights=0.5 ** (ages / float(hyperparameters["half_life_days"])) * history.known_shares[days] ** 4,
    )
    solution = solve(problem, None if start is None else np.resize(start["weather"], len(penalty)))
    fit["weather"], fit["infections"] = np.split(solution.bounded, [weather_count])
    fit["ordinary"], fit["unusual"] = np.split(solution.calendar, [columns.ordinary.shape[1]])
    fit["dated"] = np.zeros((columns.dated.shape[1], history.slot_count), np.float32)
    fit["dated"][seen] = solution.dated
    # The last year has every season, and is enough to find mild weather in.
    last_year = {name: values[-365:] for name, values in covariates.items()}
    fit["mild"] = mildest(surface.effects(fit["weather"] @ problem.slot_basis.T, last_year), gates[-365:])
    return fit


def effects_on(fit: Fit, history: History, days: Ints, covariates: dict[str, Floats], issue_days: Ints) -> Effects:
    """Return the effects on these days, given the covariates of their weather and the cases known at issue."""
    gates, columns = gates_of(history.days, days), calendar_columns(history, days, fit)
    dated = columns.dated @ fit["dated"].astype(float)  # in float32, a day's figure may depend on the other rows
    notable = columns.unusual.any(axis=1) | (np.abs(dated.mean(axis=1)) >= _NOTABLE_DATE)
    mild_off = np.outer(history.days.off[days], fit["mild"][GATES.index("off")])
    infections = np.zeros_like(dated)
    if "most_cases" in fit and history.infections is not None:
        basis = infection_basis(history.infections[issue_days], float(fit["most_cases"]))
        infections = basis @ fit["infections"] @ slot_basis(history.slot_count).T
    return Effects(
        weather=weather_above_mild(fit, history, covariates, gates),
        calendar=columns.unusual @ fit["unusual"] + dated * notable[:, None] + mild_off,
        infections=infections,
        ordinary=columns.ordinary @ fit["ordinary"] + dated * ~notable[:, None] + gates @ fit["mild"] - mild_off,
        temp_c=covariates["now"],
    )


def weather_above_mild(fit: Fit, history: History, covariates: dict[str, Floats], gates: Floats) -> Floats:
    """Return the weather effect minus that of mild weather, [..., day, slot], for `gates` as [..., day, gate]."""
    surface = Surface(terms_for(history.weather.variables, bool(fit["young"])), fit["ranges"])
    effects = surface.effects(fit["weather"] @ slot_basis(history.slot_count).T, covariates)
    return np.einsum("dgs,...dg->...ds", effects - fit["mild"], gates)


def without_gaps(load_mw: Floats, off: np.ndarray) -> Floats:
    """Fill the gaps of load, [day, slot], by interpolating its departure from the working-day or day-off profile."""
    known = np.isfinite(load_mw)
    if known.all():
        return load_mw
    profiles_mw = np.array([known_mean(load_mw[off == kind], axis=0) for kind in (False, True)])
    usual_mw = np.nan_to_num(profiles_mw, nan=float(known_mean(load_mw)))[off.astype(int)]
    above_mw = np.interp(np.arange(known.size), np.flatnonzero(known), (load_mw - usual_mw)[known])
    return usual_mw + above_mw.reshape(load_mw.shape)
