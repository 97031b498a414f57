"""How a forecast's values are given in a delivery, an export or an API reply.

The web server imports this module, so it must not import pandas.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Unit = Literal["MW", "kW", "MWh", "kWh"]
Resolution = Literal["5min", "15min", "30min", "60min", "1h"]


class Shape(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    unit: Unit = Field(default="MW", description="MW or kW for the mean load; MWh or kWh for each interval's energy")
    quantile: float | None = Field(
        default=None, ge=0.025, le=0.975, description="Give this quantile as `value`, in place of the forecast"
    )
    resolution: Resolution | None = Field(
        default=None, description="The length of an interval; by default, that of the forecast"
    )

    @property
    def minutes(self) -> int | None:
        return int(self.resolution.replace("1h", "60").removesuffix("min")) if self.resolution else None
