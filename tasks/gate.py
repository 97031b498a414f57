"""Whether a day-ahead forecast was out before the market's gate closed."""

from dataclasses import replace

import pandas as pd

from storage.records.forecasts import was_live
from tasks.run.context import SiteRun

_LATE = "published after the gate"


def judge_against_gate(run: SiteRun, rows: pd.DataFrame, issued_at: pd.Timestamp, now: pd.Timestamp) -> pd.DataFrame:
    """The rows with `before_gate`, and with lateness among their reasons."""
    # A replay keeps its own clock, except on days when the site was running live: there it could pose as on time.
    stores = (replace(run.store, name=name) for name in run.members or (run.name,))
    on_real_clock = not run.replay_at or any(was_live(store, issued_at) for store in stores)
    stood_from = max(now, issued_at) if on_real_clock else issued_at
    in_time = {day: stood_from <= run.site.gate_for(day) for day in rows["target_date"].unique()}
    before_gate = rows["target_date"].map(in_time).astype(bool)
    late_reason = (rows["reason"] + f"; {_LATE}").fillna(_LATE)
    return rows.assign(before_gate=before_gate, reason=rows["reason"].where(before_gate, late_reason))
