"""The `[fetch]` table of the settings."""

from datetime import timedelta
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from loadfc.timekeeping.durations import parse_duration

Duration = Annotated[timedelta, BeforeValidator(parse_duration)]


class FetchPolicy(BaseModel):
    """Timeouts and retries for HTTP requests, and how long raw replies are kept."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    timeout: Duration = Field(default=timedelta(seconds=30), gt=timedelta(0))  # The longest wait for any data.
    retries: int = Field(default=3, ge=0, le=10)  # The number of attempts after the first.
    backoff: Duration = timedelta(seconds=2)  # The wait before the first retry. It doubles each time.
    keep_raw_days: int = Field(default=14, ge=0, le=3_660)
