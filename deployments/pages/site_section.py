"""Reads from the store everything that the report shows for one site or total."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd

from deployments.pages.explaining.day import explain_day
from deployments.pages.explaining.sentences import comparison_sentences, miss_sentences
from deployments.pages.explaining.site import Explanation
from deployments.pages.long_term.section import OutlookSection, outlook_section
from deployments.pages.track_record import TrackRecord, track_record
from loadfc.errors import LoadfcError
from loadfc.models.naive import Naive
from storage.published import newest_issue
from storage.records.alerts import Alert, read_alerts
from storage.store import SiteStore
from storage.tables import MODELS, TUNINGS, WEATHER_EFFECTS, WEATHER_WEIGHTS
from tasks.report.charts import CHART_SIZE, Picture, weather_effects_chart
from tasks.report.forecast_summary import ForecastSummary, Review, review_last_day, stored_history, summarize, unit_of
from tasks.report.health import data_health
from tasks.report.hyperparameters import MEANINGS, hyperparameters_text
from tasks.report.issues import ISSUE_COLUMNS, DeliveryDay, rows_of
from tasks.report.scoring import day_to_review, stored_measure
from tasks.report.site_state import SiteState, Subject
from tasks.report.wording import Unit, counted, day_text, percent, time_text
from tasks.secrets import redact

_CLEARED_ALERTS_SHOWN = 10
_MAX_EXPLAINED = 50  # explaining a total makes the forecast of each of its sites again
_RANKS_SHOWN = 3


@dataclass(frozen=True)
class ModelCard:
    facts: dict[str, str]
    ranking: list[tuple[str, str]]  # the best hyperparameters and their scores, starting with the chosen ones
    score_name: str
    meanings: dict[str, str]  # of the hyperparameters, by name
    weather_effects: Picture | None
    stations: dict[str, str]  # each one's weight, the largest first
    vendors: dict[str, dict[int, str]]  # each one's weight by days ahead


@dataclass
class SiteSection:
    state: SiteState
    errors: list[str]
    cleared_alerts: list[Alert] = field(default_factory=list)
    # For the newest day: the gate forecast, any forecast issued after the gate, then any newer intraday update.
    summaries: list[ForecastSummary] = field(default_factory=list)
    expired: bool = False  # True if all intervals of the first of these are in the past
    why_it_changed: list[str] = field(default_factory=list)
    last_day: Review | None = None
    why_it_missed: tuple[str, list[str]] | None = None  # the day, and the sentences
    health: dict[str, str] = field(default_factory=dict)
    record: TrackRecord | None = None
    model: ModelCard | None = None
    outlook: OutlookSection | None = None

    @contextmanager
    def catch_errors(self, part: str) -> Iterator[None]:
        try:
            yield
        except LoadfcError as error:
            self.errors += [str(error)] * (str(error) not in self.errors)
        except Exception as error:  # a bug in one part must not hide the rest of the page
            self.errors.append(f"The {part} could not be shown: {redact(repr(error))}.")


def site_section(
    state: SiteState, daily_scores: pd.DataFrame | None, now: pd.Timestamp, explained: list[Explanation]
) -> SiteSection:
    """Build a site's section. A part that cannot be read or drawn is named in `errors`, and the rest is shown.

    `explained` collects the explanations of a report, so that a total does not make its sites' forecasts again.
    """
    subject, store, section = state.subject, state.subject.store, SiteSection(state, list(state.errors))
    forecasts, history = [], None
    with section.catch_errors("alerts"):
        section.cleared_alerts = _cleared_alerts(subject)
    with section.catch_errors("data health"):
        if history := stored_history(subject, state.last_issued_at, or_later=True):
            section.health = data_health(store, history, max(state.as_of, history.as_of))
    with section.catch_errors("forecasts"):
        forecasts = _newest_forecasts(subject)
        section.summaries = [summarize(subject, rows, history, CHART_SIZE) for rows in forecasts]
    with section.catch_errors("outlook"):
        section.outlook = outlook_section(subject)
    if not forecasts:
        return section
    first = forecasts[0].iloc[0]
    section.expired = forecasts[0]["target_start"].iloc[-1] < now
    known_at = history.as_of if history else state.last_issued_at
    if history or subject.is_total:
        with section.catch_errors("accuracy"):
            section.last_day = review_last_day(subject, known_at, CHART_SIZE)
            if daily_scores is not None:
                section.record = track_record(daily_scores)
    if history:
        with section.catch_errors("model"):
            section.model = model_card(store, first["model_id"], subject.site.timezone, unit_of(history))
    if len(subject.members) > _MAX_EXPLAINED:
        section.why_it_changed = [f"For a total of over {_MAX_EXPLAINED} sites, use `loadfc explain`."]
    elif history or subject.is_total:
        with section.catch_errors("explanation"):
            if first["kind"] == "day_ahead" and (found := explain_day(subject, first["target_date"].date(), explained)):
                explained.append(found)
                section.why_it_changed = comparison_sentences(found)
            past_day = day_to_review(subject, known_at)
            if (found := explain_day(subject, past_day, explained, compare=False)) and found.miss:
                explained.append(found)
                section.why_it_missed = day_text(past_day), miss_sentences(found)
    return section


def _newest_forecasts(subject: Subject) -> list[pd.DataFrame]:
    newest = subject.store.versions(subject.table, columns=("kind",)).groupby("kind")["issued_at"].max()
    site, forecasts = subject.site, []
    if "day_ahead" in newest:
        rows = subject.read_forecasts(newest["day_ahead"] - pd.Timedelta(days=site.horizon_days + 1), ISSUE_COLUMNS)
        day = DeliveryDay.of(rows, site, newest_issue(rows_of(rows, "day_ahead"))["target_date"].iloc[0].date())
        for issue in filter(None, (day.at_gate, day.after_gate)):
            whole = subject.read_issue("day_ahead", issue.issued_at, issue.published_at)
            forecasts.append(whole[whole["target_date"] >= pd.Timestamp(day.day)])
    if "intraday" in newest and newest["intraday"] == newest.max():
        forecasts.append(subject.read_issue("intraday", newest["intraday"]))
    return forecasts


def _cleared_alerts(subject: Subject) -> list[Alert]:
    newest_first = sorted(read_alerts(subject.store), key=lambda alert: (alert.opened_at, alert.alert_id))[::-1]
    return [alert for alert in newest_first if not alert.is_open][:_CLEARED_ALERTS_SHOWN]


def model_card(store: SiteStore, model_id: str, timezone: str, unit: Unit) -> ModelCard | None:
    """Describe the fit with this id. Return None if the store has no such fit."""
    fits = store.current(MODELS)
    fits = fits[fits["model_id"] == model_id]
    if fits.empty:
        return None
    fit = fits.iloc[-1]
    tunings, effects = store.current(TUNINGS), store.current(WEATHER_EFFECTS, fit["fitted_at"])
    tunings, effects = tunings[tunings["tuning_id"] == fit["tuning_id"]], effects[effects["model_id"] == model_id]
    facts = {
        "Fit": model_id,
        "Trained on": f"{counted(fit['training_days'], 'day')}, "
        f"{day_text(fit['training_start'])} to {day_text(fit['training_end'])}",
        "Infection term": "in use" if fit["uses_infections"] else "not in use",
    }
    if fit["model"] == Naive.name:
        facts["Trained on"] = "nothing: it repeats recent days"
    for tuning in tunings.head(1).itertuples():
        scored = tuning.note if isinstance(tuning.note, str) else f"scored on {counted(tuning.scored_days, 'day')}"
        facts["Tuned"] = f"as of {time_text(tuning.tuned_at, timezone)}; {scored}"
    best, in_percent = tunings[:_RANKS_SHOWN], stored_measure(store).in_percent
    settings = [json.loads(each) for each in best["settings"]]
    return ModelCard(
        facts,
        list(zip(map(hyperparameters_text, settings), _rank_scores(best["score_mape_pct"], in_percent), strict=True)),
        "Out-of-sample MAPE" if in_percent else "Error relative to the best",
        {name: text for name, text in MEANINGS.items() if any(name in each for each in settings)},
        weather_effects_chart(effects, unit) if len(effects) else None,
        *_weather_weights(store, fit["tuning_id"]),
    )


def _weather_weights(store: SiteStore, tuning_id: str) -> tuple[dict[str, str], dict[str, dict[int, str]]]:
    stations: dict[str, str] = {}
    vendors: dict[str, dict[int, str]] = {}
    rows = store.current(WEATHER_WEIGHTS)
    for row in rows[rows["tuning_id"] == tuning_id].sort_values("weight", ascending=False, kind="stable").itertuples():
        if row.kind == "station":
            stations[row.name] = percent(100 * row.weight)
        else:
            vendors.setdefault(row.name, {})[int(row.lead_days)] = percent(100 * row.weight)
    return stations, dict(sorted(vendors.items()))


def _rank_scores(mapes_pct: pd.Series, in_percent: bool) -> list[str]:
    """Load near zero inflates the percentage errors that rank the settings, so then only their ratios are given."""
    if in_percent:
        return [percent(each, 2) for each in mapes_pct]
    return [percent(each) for each in 100 * mapes_pct / mapes_pct.min()]
