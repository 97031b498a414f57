"""Splits the days of an outlook by the meters that are under contract, so that a changing book needs few fits."""

from dataclasses import dataclass

import numpy as np

from loadfc.data.portfolio.contracts import Members
from loadfc.data.portfolio.meter_grid import MeterGrid
from loadfc.numerics.arrays import Floats, known_mean

# Meters that join or leave get a fit of their own once they are this share of the load. Until then they only scale it.
_REFIT_SHARE = 0.05
_SIZE_DAYS = 365


@dataclass(frozen=True)
class ContractSpan:
    """Consecutive days that are projected from the history of `members`, which are None at an ordinary site."""

    first_day_number: int
    members: Members | None
    scales: list[float]  # for each day, the size of its own meters over that of `members`; 0 if it has none


def contract_spans(meters: MeterGrid | None, day_numbers: range) -> list[ContractSpan]:
    """Cover these days with spans, by the contracts that the meters came with."""
    if meters is None:
        return [ContractSpan(day_numbers[0], None, [1.0] * len(day_numbers))]
    last_year = meters.days > meters.days[-1] - _SIZE_DAYS
    sizes_mw: Floats = np.nan_to_num([known_mean(np.abs(own[last_year])) for own in meters.load_mw]) + 1e-12
    supplied = meters.contracts.supplied(meters.names, np.array(day_numbers))
    first = int(supplied.any(axis=0).argmax())
    # If no day has a meter, former ones stand in, and are scaled to nothing.
    members = meters.contracts.members(day_numbers[first]) or meters.contracts.members()
    spans, fitted = [ContractSpan(day_numbers[0], members, [])], supplied[:, first]
    for number, own in zip(day_numbers, supplied.T, strict=True):
        if own.any() and sizes_mw @ (own != fitted) >= _REFIT_SHARE * (sizes_mw @ fitted):
            spans.append(ContractSpan(number, meters.contracts.members(number), []))
            fitted = own
        spans[-1].scales.append(float(sizes_mw @ own / (sizes_mw @ fitted)) if own.any() else 0.0)
    return spans
