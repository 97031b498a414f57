"""The rounds that follow a delivery's first, and the pauses between them. The constants were chosen by hand."""

import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from tasks.delivery.rounds import Round, Share, make_round

_ROUND_SECONDS = 30.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
_LAST_TRY_BEFORE_GATE = timedelta(seconds=5)
_INTRADAY_SHARE = 0.5  # of the run's time, so that it ends before the next begins
_TOO_SLOW = "The run's time was up before its turn came. Check the receiver's speed, or send the sites in one file."


def later_rounds(share: Share, retry_end: float) -> Iterator[Round]:
    """Failures are tried again until the gate, or `retry_end` by `time.monotonic`; the rest while the run has time."""
    run, pause = share.own[0], _FIRST_PAUSE_SECONDS
    time.sleep(pause)
    while True:
        done = make_round(share, _ROUND_SECONDS, insists=True)
        if done.waiting and run.deadline.seconds_left(_INTRADAY_SHARE if run.flow == "intraday" else 1) <= 0:
            done = replace(done, errors=dict.fromkeys(done.waiting, _TOO_SLOW) | done.errors, waiting=set())
        yield done
        if done.waiting.intersection(own.name for own in share.own):
            continue
        until_gate = done.retry_until - _LAST_TRY_BEFORE_GATE - run.now() if done.retry_until else timedelta(0)
        if (left := min(retry_end - time.monotonic(), until_gate.total_seconds())) <= 0:
            return
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        time.sleep(min(pause, left))
