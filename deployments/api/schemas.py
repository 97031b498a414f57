"""The API's parameters and replies. The replies' models only describe them, for the OpenAPI description."""

import datetime as dt
import re
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

from tasks.settings.shape import Shape, Unit

MOST_ROWS = 100_000


class ApiError(Exception):
    """A request cannot be answered. The arguments are the HTTP status and the message."""


def _written_as_day(text: str) -> str:
    """pydantic would also read a number of seconds, or a time, as a date."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        raise ValueError("Input should be a date, written like 2025-01-16")
    return text


Day = Annotated[dt.date, BeforeValidator(_written_as_day)]
Name = Annotated[str, Field(min_length=1, max_length=100)]


class Query(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    site: Name | None = Field(default=None, description="Only this site or total; by default, all")
    format: Literal["json", "csv"] = "json"


class SitesQuery(Query):
    pass


class AlertsQuery(Query):
    pass


class ForecastsQuery(Shape, Query):
    site: Name = Field(description="A site or a total")
    date: Day = Field(description="The delivery day")
    which: Literal["gate", "latest"] = Field(
        default="gate", description="The forecast that met the gate, or the newest one for each interval"
    )


class LoadsQuery(Query):
    site: Name = Field(description="A site")
    start: Day = Field(description="The first delivery day")
    end: Day = Field(description="The last delivery day, included. It must not be before `start`.")


class Problem(BaseModel):
    detail: str = Field(description="The cause and the remedy. If a parameter is wrong, its name comes first.")


class ForecastRow(BaseModel):
    """One interval, as in a delivered file. The bounds are those of the 50, 80 and 95% prediction intervals."""

    site: str
    start_local: AwareDatetime
    start_utc: AwareDatetime
    value: float = Field(description="The forecast, or the `quantile` that was asked for")
    lower_50: float
    upper_50: float
    lower_80: float
    upper_80: float
    lower_95: float
    upper_95: float
    unit: Unit
    status: str = Field(
        description="ok, overridden, degraded or fallback; or incomplete, for a total that lacks a site"
    )
    issued_at: AwareDatetime


class LoadRow(BaseModel):
    """The newest version of one reading, as in the table `loads`."""

    site: str
    interval_start: AwareDatetime = Field(description="In UTC")
    start_local: AwareDatetime
    interval_minutes: int
    load_mw: float
    flag: str | None = Field(description="Null if the reading is accepted, otherwise the reason for rejecting it")


class AlertRow(BaseModel):
    """An open alert. The last four fields are null unless it is acknowledged."""

    site: str
    severity: Literal["warning", "critical"]
    code: str
    subject: str
    message: str
    opened_at: AwareDatetime
    acknowledged_at: AwareDatetime | None
    acknowledged_by: str | None
    acknowledged_reason: str | None
    acknowledged_until: AwareDatetime | None


class SiteRow(BaseModel):
    site: str
    is_total: bool
    timezone: str
    state: str = Field(description="ok, due, warning, degraded, fallback, late, failed, missing or unreadable")
    needs_attention: bool
    as_of: AwareDatetime
    next_gate: AwareDatetime


class SiteDetails(SiteRow):
    """A site or a total, as in `loadfc status --format json`. CSV has only the fields up to `next_gate`."""

    replayed: bool
    today: dict[str, Any] = Field(description="The `date`, the forecast `at_gate`, and any forecast `after_gate`")
    tomorrow: dict[str, Any] = Field(description="As `today`")
    intraday: dict[str, Any] | None = Field(description="The newest update")
    deliveries: list[dict[str, Any]]
    alerts: list[dict[str, Any]]
    errors: list[str] = Field(description="Why parts of the store could not be read")


class Sites(BaseModel):
    as_of: AwareDatetime
    needing_attention: int
    sites: list[SiteDetails] = Field(description="The worst state comes first")
