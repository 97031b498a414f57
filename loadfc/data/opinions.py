"""The forecasts that a site's second opinion has made."""

from dataclasses import dataclass

from loadfc.numerics.arrays import Floats


@dataclass(frozen=True)
class Opinion:
    """One day-ahead forecast of the second opinion, from what was known at `issued_us`."""

    model: str
    day_number: int  # of the local day on which it was issued
    issued_us: int
    available_us: int  # the time of the run that computed it, which is later for a hindcast
    load_mw: Floats  # [lead - 1, slot]; NaN if there was no recent load to forecast from
    profile_mw: Floats  # [slot]: the mean day of the weeks before it, which shows if that load is later replaced
