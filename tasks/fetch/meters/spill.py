"""Groups a source's records by meter in bounded memory, by an external sort."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from loadfc.io.series.meter_rows import RECORD, Records


class _Run(NamedTuple):
    """One piece in the file, sorted by meter."""

    names: np.ndarray
    bounds: np.ndarray  # where each meter's records begin in the file, and where the last one's end


@dataclass
class Spill:
    file: IO[bytes]
    counts: Counter[str] = field(default_factory=Counter)
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)  # each meter's first and last timestamp as written
    _runs: list[_Run] = field(default_factory=list)

    def add(self, records: Records) -> None:
        if not len(records.rows):
            return
        names, ranks = np.unique(np.array(list(map(sys.intern, records.names)), object), return_inverse=True)
        codes = ranks.astype(np.min_scalar_type(len(names)))[records.codes]  # NumPy sorts 16-bit numbers fastest
        rows = records.rows if (codes[1:] >= codes[:-1]).all() else _take(records.rows, codes.argsort(kind="stable"))
        counts = np.bincount(codes, minlength=len(names))
        names, counts = names[counts > 0], counts[counts > 0]
        bounds = np.append(0, counts.cumsum())
        firsts, lasts = (extreme.reduceat(rows["wall"], bounds[:-1]).tolist() for extreme in (np.minimum, np.maximum))
        for name, count, first, last in zip(names, counts.tolist(), firsts, lasts, strict=True):
            before = self.spans.get(name, (first, last))
            self.spans[name] = min(first, before[0]), max(last, before[1])
            self.counts[name] += count
        self._runs.append(_Run(names, bounds + self.file.tell() // RECORD.itemsize))
        self.file.write(rows.view(np.uint8).data)

    def records_of(self, names: list[str]) -> list[np.ndarray]:
        """Return each meter's records in the source's order. `names` must be consecutive among the sorted names."""
        rows = np.empty(sum(self.counts[name] for name in names), RECORD)
        codes, wanted, filled = np.empty(len(rows), np.min_scalar_type(len(names))), np.array(names, object), 0
        for run in self._runs:
            first, end = run.names.searchsorted(names[0]), run.names.searchsorted(names[-1], "right")
            bounds = run.bounds[first : end + 1]
            part = slice(filled, filled := filled + bounds[-1] - bounds[0])
            self.file.seek(bounds[0] * RECORD.itemsize)
            self.file.readinto(rows[part].view(np.uint8))  # type: ignore[attr-defined]
            codes[part] = np.repeat(wanted.searchsorted(run.names[first:end]), np.diff(bounds))
        rows = _take(rows, codes.argsort(kind="stable"))
        return np.split(rows, np.cumsum([self.counts[name] for name in names[:-1]], dtype=int))


def _take(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """NumPy copies records field by field, and plain bytes several times faster."""
    return rows.view(f"V{RECORD.itemsize}").take(places).view(RECORD)
