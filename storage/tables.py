"""The stored tables, declared once for writing, for the views and for the docs."""

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from loadfc.data.input_kinds import INPUT_KINDS, Declaration, InputKind
from loadfc.numerics.metrics import LEVELS

_INSTANT = pa.timestamp("us", "UTC")
_TEXT, _NUMBER, _COUNT, _DATE, _YES_NO = pa.string(), pa.float64(), pa.int64(), pa.date32(), pa.bool_()

COLUMNS: dict[str, tuple[pa.DataType, str]] = {
    "site": (_TEXT, "The site's name in the settings"),
    "available_at": (_INSTANT, "When the value became known"),
    "fetched_at": (_INSTANT, "When the row was fetched, by the real clock"),
    "written_at": (_INSTANT, "When the row was written, by the real clock"),
    "interval_start": (_INSTANT, "The start of the reading's interval"),
    "interval_minutes": (_COUNT, "The interval's length"),
    "load_mw": (_NUMBER, "Mean load over the interval"),
    "flag": (_TEXT, "Null if the reading is accepted, otherwise the reason for rejecting it"),
    "meter": (_TEXT, "The meter's name in its source"),
    "estimated": (_YES_NO, "Whether the reading is an estimate"),
    "start": (_DATE, "The first day of supply"),
    "end": (_DATE, "The last day of supply; null if there is none yet"),
    "annual_mwh": (_NUMBER, "The meter's expected energy in a year; null if that is not given"),
    "withdrawn": (_YES_NO, "Whether the contract has left its source"),
    "implied": (_YES_NO, "Whether the row only makes a meter a site, because the settings have no contracts"),
    "valid_at": (_INSTANT, "The time that the row describes; local midnight in a daily row"),
    "date": (_DATE, "The local day; for weekly counts, the last day of the week"),
    "daily": (_YES_NO, "Whether the row summarizes a whole day"),
    "temp_c": (_NUMBER, "Temperature; in a forecast, the one that the model was given"),
    "temp_max_c": (_NUMBER, "The day's maximum temperature"),
    "temp_min_c": (_NUMBER, "The day's minimum temperature"),
    "temp_mean_c": (_NUMBER, "The day's mean temperature"),
    "humidity_pct": (_NUMBER, "Relative humidity"),
    "radiation_w_m2": (_NUMBER, "Global horizontal irradiance"),
    "wind_m_s": (_NUMBER, "Wind speed"),
    "cloud_pct": (_NUMBER, "The share of the sky that is covered"),
    "source": (_TEXT, "The source that the row came from; null in rows stored before that was recorded"),
    "station": (_TEXT, "The weather station; empty if the row describes the site as a whole"),
    "stations": (_COUNT, "How many stations have a row for this time"),
    "weight": (_NUMBER, "The station's or the vendor's share, from 0 to 1"),
    "lead_days": (_COUNT, "How many days ahead a vendor's weight applies; null for a station"),
    "vendor": (_TEXT, "The weather forecast's name in the settings; empty if it has none"),
    "event_start": (_INSTANT, "When the event begins"),
    "duration_h": (_NUMBER, "How long the event lasts"),
    "name": (_TEXT, "The name of the event, the driver, the station or the vendor"),
    "event_mw": (_NUMBER, "What the event adds to the load; null if that is not given"),
    "announced_at": (_INSTANT, "When the event was announced"),
    "value": (_NUMBER, "The driver's value, in its own unit"),
    "period_days": (_COUNT, "How many days the count covers"),
    "measure": (_TEXT, "What was counted; counts of different measures are not comparable"),
    "cases": (_NUMBER, "The count over the period"),
    "kind": (_TEXT, "day_ahead or intraday; for a weight, station or vendor"),
    "issued_at": (_INSTANT, "When the forecast was issued; it uses no later data"),
    "target_start": (_INSTANT, "The start of the forecast interval"),
    "target_local": (pa.timestamp("us"), "The interval's start in local time, in which an hour repeats in autumn"),
    "target_date": (_DATE, "The delivery day"),
    **{
        f"{side}_{level}_mw": (_NUMBER, f"The {side} bound of the {level}% prediction interval")
        for level in LEVELS
        for side in ("lower", "upper")
    },
    "energy_mwh": (_NUMBER, "The day's or the month's energy: the sum over its intervals"),
    "month": (_DATE, "The first day of the month"),
    "peak_mw": (_NUMBER, "The load of the day's or the month's highest interval"),
    **{
        f"{figure}_{side}_{level}_{unit}": (_NUMBER, f"The {side} bound of the {figure}'s {level}% prediction interval")
        for figure, unit in (("energy", "mwh"), ("peak", "mw"))
        for level in LEVELS
        for side in ("lower", "upper")
    },
    "peak_start": (_INSTANT, "The start of the clock hour in which the peak most likely falls"),
    "peak_start_pct": (_NUMBER, "The probability that the peak falls in that hour"),
    "over_limit_pct": (_NUMBER, "The probability that an interval of the day is above limit_mw; null without one"),
    "limit_mw": (_NUMBER, "The limit in the settings at the time"),
    "mw_per_c": (_NUMBER, "The peak's change if the day is 1 °C warmer; null if the model takes no weather"),
    "timezone": (_TEXT, "The site's time zone"),
    "country": (_TEXT, "The country whose public holidays apply"),
    "gate": (pa.time64("us"), "When the day-ahead market closes, in the market's time zone"),
    "market_timezone": (_TEXT, "The time zone of the delivery day and the gate"),
    "baseline_mw": (_NUMBER, "The part that an ordinary working day in mild weather would have"),
    "weather_mw": (_NUMBER, "The part that is due to the weather"),
    "calendar_mw": (_NUMBER, "The part that is due to the kind of day"),
    "infections_mw": (_NUMBER, "The part that is due to infections; never positive"),
    "intraday_mw": (_NUMBER, "The correction from the newest readings"),
    "drivers_mw": (_NUMBER, "The part that is due to the site's drivers"),
    "events_mw": (_NUMBER, "The part that is due to listed events"),
    "reference_mw": (_NUMBER, "The adjustment towards the reference forecast"),
    "override_mw": (_NUMBER, "The part that is due to overrides"),
    "second_opinion_mw": (_NUMBER, "The adjustment towards the second opinion"),
    "profile_mw": (_NUMBER, "The mean load at this time of day in the four weeks before the issue"),
    "model": (_TEXT, "The name of the model"),
    "model_id": (_TEXT, "The id of the fit"),
    "status": (_TEXT, "ok, degraded or fallback"),
    "reason": (_TEXT, "Why the forecast is degraded, a fallback or late, if it is; why an override was entered"),
    "run_id": (_TEXT, "The Prefect flow run"),
    "published_at": (_INSTANT, "When the forecast was stored, by the real clock"),
    "replayed": (_YES_NO, "Whether the run was given --as-of"),
    "before_gate": (_YES_NO, "Whether this day-ahead row was published before the gate for its day"),
    "tuning_id": (_TEXT, "The id of the retuning"),
    "tuned_at": (_INSTANT, "The time of the retuning; it uses no later data"),
    "fitted_at": (_INSTANT, "The time of the fit; it uses no later data"),
    "rank": (_COUNT, "1 for the chosen settings, then the runners-up"),
    "settings": (_TEXT, "The model's settings, as JSON"),
    "score_mape_pct": (_NUMBER, "The settings' out-of-sample error over the year before the retuning"),
    "scored_days": (_COUNT, "How many days that score covers"),
    "note": (_TEXT, "A warning if less than a year could be scored"),
    "training_start": (_DATE, "The first day of the training data"),
    "training_end": (_DATE, "The last day of the training data"),
    "training_days": (_COUNT, "The number of usable days in the training data"),
    "uses_infections": (_YES_NO, "Whether the infection term is in use"),
    "day_type": (_TEXT, "The kind of day"),
    "time_of_day": (_TEXT, "The start of the interval in local time, as HH:MM"),
    "alert_id": (_TEXT, "The id of the alert, the same from when it opens until it clears"),
    "code": (_TEXT, "The kind of fault"),
    "subject": (_TEXT, "What has the fault, such as an input series, forecast, or a day"),
    "severity": (_TEXT, "warning or critical"),
    "message": (_TEXT, "The cause, and what to do"),
    "opened_at": (_INSTANT, "When the fault was found"),
    "resolved_at": (_INSTANT, "When the alert cleared; null while it is open"),
    "opening_sent_to": (pa.list_(_TEXT), "Digests of the addresses that were notified that it opened"),
    "clearing_sent_to": (pa.list_(_TEXT), "Digests of the addresses that were notified that it cleared"),
    "notices_due": (_YES_NO, "Whether a notification is still to be sent"),
    "acknowledged_at": (_INSTANT, "When the alert was acknowledged; null if it was not, or if that has ended"),
    "acknowledged_by": (_TEXT, "Who acknowledged the alert"),
    "acknowledged_reason": (_TEXT, "Why the alert was acknowledged"),
    "acknowledged_until": (_INSTANT, "When the acknowledgement ends; null if it lasts until the alert clears"),
    "series": (_TEXT, f"The kind of input: {', '.join(INPUT_KINDS)}"),
    "source_id": (_TEXT, "A digest of the source's settings"),
    "asked_as_of": (_INSTANT, "The time of the run that made the request"),
    "sites_missing": (_COUNT, "How many of its sites the total lacks"),
    "delivery_id": (_TEXT, "A digest of the delivery's settings"),
    "destination": (_TEXT, "Where the forecast was sent, without any credentials"),
    "attempted_at": (_INSTANT, "When the attempt ended, by the real clock"),
    "unit": (_TEXT, "The unit of the values that were sent"),
    "result": (_TEXT, "delivered or failed"),
    "error": (_TEXT, "Why the attempt failed; null if it succeeded"),
    "causes": (_TEXT, "The codes of the causes, separated by spaces"),
    "error_correlation": (_NUMBER, "How strongly errors are correlated within the interval's hour, from 0 to 1"),
    "members_id": (_TEXT, "A digest of the names of the total's sites"),
    "member_names": (
        _TEXT,
        "The names of the sites that a total adds up, as JSON; in an update, null if as in the row before",
    ),
    "settings_id": (_TEXT, "A digest of the path of the settings file whose run wrote the row"),
    "override_id": (_TEXT, "The id of the override, which its withdrawal shares"),
    "action": (_TEXT, "add, set, scale or withdraw"),
    "start_at": (_INSTANT, "The start of the overridden span"),
    "end_at": (_INSTANT, "The end of the overridden span, which is not part of it"),
    "add_mw": (_NUMBER, "What the override adds to the forecast"),
    "set_mw": (_NUMBER, "What the override sets the forecast to"),
    "scale": (_NUMBER, "What the override multiplies the forecast by"),
    "author": (_TEXT, "Who entered the override or the withdrawal"),
    "entered_at": (_INSTANT, "When it was entered; it changes no interval that began earlier"),
    "unadjusted_mw": (pa.list_(_NUMBER), "The load, bounds and override_mw before the name's own overrides, if any"),
    "is_set": (_YES_NO, "Whether an override has replaced the load throughout the interval"),
    "override_entries": (_TEXT, "The overrides and withdrawals that were applied, separated by spaces"),
    "first_issued_at": (_INSTANT, "In a revision for overrides, the issued_at of the forecast that the model made"),
    "first_published_at": (_INSTANT, "In a revision for overrides, the published_at of that forecast"),
    "finished_month": (_DATE, "The first day of a past month that has been fetched completely"),
}


@dataclass(frozen=True, eq=False)
class Table:
    """Rows are never changed. A correction is a new row with the same `key` and a later `version`."""

    name: str
    columns: tuple[str, ...]
    key: tuple[str, ...]  # the first is the time by which files are sorted and skipped
    version: str
    # The columns that older files may lack, each with its default value. They come last in the schema. Readers and
    # views supply the default, so adding one rewrites no file.
    added: tuple[tuple[str, float | str | None], ...] = ()
    # Columns that only runs read. No view shows them, so any file may lack them, and they are then null.
    internal: tuple[str, ...] = ()
    owner: str = "site"  # the first column, which says whose row it is

    @cached_property
    def stand_ins(self) -> dict[str, float | str | None]:
        """The default value of each column that a file may lack."""
        return dict(self.added) | dict.fromkeys(self.internal)

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, COLUMNS[name][0]) for name in (self.owner, *self.columns, *self.internal)])


def _table(name: str, columns: str, key: str, version: str, internal: str = "", **added: float | str | None) -> Table:
    names = (*columns.split(), *added)
    return Table(name, names, tuple(key.split()), version, tuple(added.items()), tuple(internal.split()))


def _input_table(kind: Declaration) -> Table:
    later = {"cloud_pct": None, "source": None, "station": "", "vendor": ""}
    added = {name: default for name, default in later.items() if name in (*kind.columns, "source")}
    columns, key = [name for name in kind.columns if name not in added], list(kind.key)
    if kind.is_weather:  # these tables also have the local day, and a flag for impossible values
        columns.insert(columns.index("valid_at") + 1, "date")
        columns.append("flag")
        if kind.is_issued:
            key.insert(1, "date")
    return _table(
        kind.table, " ".join([*columns, "available_at", "fetched_at"]), " ".join(key), "fetched_at", "", **added
    )


def _bounds(prefix: str = "", unit: str = "mw") -> str:
    return " ".join(f"{prefix}{side}_{level}_{unit}" for level in LEVELS for side in ("lower", "upper"))


INPUT_TABLES: dict[InputKind, Table] = {name: _input_table(kind) for name, kind in INPUT_KINDS.items()}
LOADS = INPUT_TABLES["load"]
LOAD_FLAGS = _table("load_flags", "interval_start flag written_at", "interval_start", "written_at")
_PARTS_OF_FORMAT_3 = {"override_mw": 0.0, "second_opinion_mw": 0.0}
_OVERRIDING = ("unadjusted_mw", "is_set", "override_entries")
FORECASTS = _table(
    "forecasts",
    f"kind issued_at target_start target_date interval_minutes load_mw {_bounds()} baseline_mw weather_mw calendar_mw "
    "infections_mw intraday_mw model model_id status reason run_id published_at replayed before_gate",
    "issued_at kind target_date target_start",
    "published_at",
    internal=f"causes error_correlation {' '.join(_OVERRIDING)} first_issued_at first_published_at",
    drivers_mw=0.0,
    events_mw=0.0,
    reference_mw=0.0,
    target_local=None,
    temp_c=None,
    **_PARTS_OF_FORMAT_3,
)
TOTAL_FORECASTS = Table(
    "total_forecasts",
    (*(name for name in FORECASTS.columns if name not in _PARTS_OF_FORMAT_3), "sites_missing", *_PARTS_OF_FORMAT_3),
    FORECASTS.key,
    FORECASTS.version,
    added=tuple(_PARTS_OF_FORMAT_3.items()),
    internal=("members_id", "member_names", "error_correlation", *_OVERRIDING),
)
_DAILY = (
    f"kind issued_at target_date energy_mwh {_bounds('energy_', 'mwh')} peak_mw {_bounds('peak_')} "
    "peak_start peak_start_pct over_limit_pct {} limit_mw status reason run_id published_at replayed before_gate"
)
DAILY_FORECASTS = _table("daily_forecasts", _DAILY.format("mw_per_c"), "issued_at kind target_date", "published_at")
DAILY_TOTALS = _table("daily_totals", _DAILY.format("sites_missing"), "issued_at kind target_date", "published_at")
OUTLOOKS = _table(
    "outlooks",
    f"issued_at month interval_minutes energy_mwh {_bounds('energy_', 'mwh')} peak_mw {_bounds('peak_')} "
    "status reason sites_missing run_id published_at replayed",
    "issued_at month",
    "published_at",
)
SITES = _table("sites", "timezone country gate market_timezone written_at", "written_at", "written_at")
DELIVERIES = _table(
    "deliveries",
    "delivery_id destination kind issued_at target_date unit attempted_at result error run_id",
    "issued_at kind target_date delivery_id attempted_at",
    "attempted_at",
    internal="causes",
)
OVERRIDES = _table(
    "overrides",
    "override_id action start_at end_at add_mw set_mw scale reason author entered_at written_at",
    "end_at override_id action",
    "written_at",
)
MODELS = _table(
    "models",
    "model_id model fitted_at tuning_id settings score_mape_pct training_start training_end training_days "
    "uses_infections written_at",
    "fitted_at model_id",
    "written_at",
)
TUNINGS = _table(
    "tunings",
    "tuning_id model tuned_at rank settings score_mape_pct scored_days note written_at",
    "tuned_at tuning_id rank",
    "written_at",
)
WEATHER_EFFECTS = _table(
    "weather_effects",
    "model_id fitted_at day_type temp_max_c time_of_day weather_mw written_at",
    "fitted_at model_id day_type temp_max_c time_of_day",
    "written_at",
)
WEATHER_WEIGHTS = _table(
    "weather_weights",
    "name weight kind lead_days tuning_id tuned_at written_at",
    "tuned_at tuning_id kind lead_days name",
    "written_at",
)
SECOND_OPINIONS = _table(
    "second_opinions",
    "issued_at target_local interval_minutes load_mw model available_at written_at",
    "issued_at target_local model available_at",
    "written_at",
    internal="profile_mw",
)
ALERTS = _table(
    "alerts",
    "alert_id code subject severity message opened_at resolved_at notices_due opening_sent_to clearing_sent_to "
    "written_at",
    "opened_at alert_id",
    "written_at",
    internal="causes settings_id run_id",
    acknowledged_at=None,
    acknowledged_by=None,
    acknowledged_reason=None,
    acknowledged_until=None,
)
FETCHES = _table(
    "fetches",
    "asked_as_of series source_id finished_month written_at",
    "asked_as_of series source_id finished_month",
    "written_at",
)
METER_LOADS = Table(
    "meter_loads",
    ("interval_start", "interval_minutes", "load_mw", "estimated", "available_at", "fetched_at"),
    ("interval_start", "available_at"),
    "fetched_at",
    owner="meter",
)
CONTRACTS = Table(
    "contracts",
    ("start", "end", "site", "annual_mwh", "withdrawn", "implied", "available_at", "fetched_at"),
    ("start", "available_at"),
    "fetched_at",
    owner="meter",
)

TABLES = (
    METER_LOADS,
    CONTRACTS,
    *INPUT_TABLES.values(),
    LOAD_FLAGS,
    FORECASTS,
    MODELS,
    TUNINGS,
    WEATHER_EFFECTS,
    WEATHER_WEIGHTS,
    ALERTS,
    FETCHES,
    DAILY_FORECASTS,
    TOTAL_FORECASTS,
    DAILY_TOTALS,
    SITES,
    DELIVERIES,
    OVERRIDES,
    OUTLOOKS,
    SECOND_OPINIONS,
)
