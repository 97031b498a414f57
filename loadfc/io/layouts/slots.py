"""Read times of day from a column that is separate from the date."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pyarrow as pa

from loadfc.io.cells.clocks import DAY_SECONDS
from loadfc.io.cells.column_names import words
from loadfc.io.cells.stamps import Stamps, with_clocks
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.grid import distinct
from loadfc.io.options import ReadOptions

_SLOT_MINUTES = (60, 30, 15, 10, 5)
_HOUR_NAME = re.compile(r"^(?:hour|hr|he|stunde|hora|heure|ora|時)(?: ending| beginning)?$")


def with_times(stamps: Stamps, cells: pa.Array, name: str, settings: ReadOptions, zone: tzinfo) -> Stamps:
    """Add times of day to dates. A cell may be 13:30, 1330, a fraction of a day, or the number of an hour or slot."""
    texts, codes = distinct(cells)
    texts = [re.sub(r"^(?:HE ?)?([0-9]{1,3}) ?[*ABXabx]?$", r"\1", text) for text in texts]  # "2*" is a repeated hour
    if all(re.fullmatch(r"[01]|0[.,][0-9]+", text) for text in texts) and max(map(len, texts)) > 1:
        minutes = np.array([round(float(text.replace(",", ".")) * 1440) for text in texts])
        return replace(stamps, seconds=minutes[codes] * 60, has_clock=True)
    if not all(re.fullmatch(r"[0-9]{1,4}(?:\.0)?", text) for text in texts):
        return with_clocks(stamps, cells, zone, has_date=False)
    numbers = np.array([int(float(text)) for text in texts])
    if numbers.max() > 300 or min(map(len, texts)) == 4 == max(len(text.removesuffix(".0")) for text in texts):
        return with_clocks(stamps, pa.array([f"{number:04}" for number in numbers]).take(codes), zone, has_date=False)
    return _with_slot_numbers(stamps, numbers[codes], name, settings)


def _with_slot_numbers(stamps: Stamps, numbers: np.ndarray, name: str, settings: ReadOptions) -> Stamps:
    """Convert slot numbers to times. Numbering from 0 marks each slot's start, and numbering from 1 its end."""
    from_one = int(numbers.min() > 0)
    count = numbers.max() + 1 - from_one
    fitting = [minutes for minutes in _SLOT_MINUTES if count * minutes in (23 * 60, 24 * 60, 25 * 60)]
    if stamps.days.min() == stamps.days.max() and stamps.lines[0] != stamps.lines[-1]:
        fitting = []  # A single day may still be incomplete.
    is_hour = bool(_HOUR_NAME.match(words(name)))
    minutes = settings.interval_minutes or next(iter(fitting), 60 if is_hour else None)
    line = stamps.lines[numbers.argmax()]
    if minutes is None or count * minutes * 60 > DAY_SECONDS + 3600:
        raise Question(
            f"{quoted(name)} counts up to {numbers.max()}, which does not show how long a slot is.",
            [Fix({"interval": f"{length}min"}) for length in _SLOT_MINUTES[:3]],
            "Correct the number if it is wrong.",
            line=line,
        )
    is_partial_day = from_one and is_hour and count < 24 and words(name) not in ("he", "hour ending")
    if is_partial_day and not settings.stamps:
        fixes = [Fix({"stamps": "end"}, "if hour 1 ends at 01:00"), Fix({"stamps": "start"}, "if it starts then")]
        raise Question(f"{quoted(name)} has neither 0 nor 24.", fixes, line=line)
    side = "end" if from_one else "start"
    return replace(stamps, seconds=numbers * minutes * 60, has_clock=True, side=side, slot_seconds=minutes * 60)
