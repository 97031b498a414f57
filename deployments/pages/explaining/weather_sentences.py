"""Names the weather variables behind a change or a miss, from the effects that the model attributes to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from loadfc.evaluation.weather_causes import PATTERN, Cause, mean_effects_mw
from loadfc.numerics.arrays import Ints
from tasks.report.wording import Unit, number

# What is left of a change, and of a miss, once the difference in the day's weather is accounted for.
_RESPONSE, _ADAPTATION = "response", "adaptation"
_MEAN = "a mean of "
_MAX_DECIMALS = 3
_MAX_LISTED = 4
_SMALLEST_LISTED_SHARE = 0.1  # of the effects' summed sizes


class _Words(NamedTuple):
    more: str  # the name of a rise
    less: str
    mean: str = ""  # what precedes the value
    unit: str = " °C"
    decimals: int = 1


_WORDS = {
    "peak": _Words("a higher peak temperature", "a lower peak temperature"),
    "low": _Words("a higher minimum temperature", "a lower minimum temperature"),
    "mean": _Words("a higher mean temperature", "a lower mean temperature"),
    "between": _Words("warmer hours between the extremes", "cooler hours between the extremes", "a daily mean of "),
    "day_before": _Words("a warmer day before", "a cooler day before", _MEAN),
    "days_before": _Words(
        "warmer weather two and three days before", "cooler weather two and three days before", _MEAN
    ),
    "humidity": _Words("higher humidity", "lower humidity", _MEAN, "%", 0),
    "wind": _Words("more wind", "less wind", _MEAN, " m/s"),
    "cloud": _Words("more cloud", "less cloud", "a daytime mean of ", "%", 0),
    "sun": _Words("more sun", "less sun", _MEAN, " W/m²", 0),
}
_UNQUOTED = {
    PATTERN: "the timing of the weather within the day",
    _RESPONSE: "the model's response to the same weather",
    _ADAPTATION: "the model's adaptation to recent weather",
}


@dataclass(frozen=True)
class _Split:
    """An effect of the weather, and its split among the figures that caused it."""

    whole_mw: float  # as it is printed
    effects_mw: dict[str, float]
    causes: Sequence[Cause]
    where: Ints | slice
    other_is: str = ""  # what follows the value that the day's own is compared with

    @property
    def main(self) -> str:
        """The figure with the largest effect in the direction of the whole."""
        return max(self.effects_mw, key=lambda figure: self.effects_mw[figure] * self.whole_mw)

    def named(self, figure: str) -> str:
        """Such as "a higher peak temperature"."""
        if figure not in _WORDS:
            return _UNQUOTED[figure]
        cause = self._largest(figure)
        return _WORDS[figure].more if cause.value > cause.other else _WORDS[figure].less

    def quoted(self, figure: str) -> str:
        """Such as "35.2 °C against 30.3 °C", or nothing for a cause that has no values."""
        if figure not in _WORDS:
            return ""
        words, cause = _WORDS[figure], self._largest(figure)
        decimals = words.decimals
        while decimals < _MAX_DECIMALS and number(cause.value, decimals) == number(cause.other, decimals):
            decimals += 1
        now, then = (number(value, decimals) + words.unit for value in (cause.value, cause.other))
        ending = self.other_is + " with the same extremes" * (figure == "between")
        return f"{f'at {cause.site}, ' if cause.site else ''}{words.mean}{now} against {then}{ending}"

    @property
    def because(self) -> str:
        """Such as "mainly because of more sun". It says "partly" if the main figure causes under half of the whole."""
        is_most = abs(self.effects_mw[self.main]) >= abs(self.whole_mw) / 2
        return f"{'mainly' if is_most else 'partly'} because of {self.named(self.main)}"

    def main_text(self) -> str:
        quoted = self.quoted(self.main)
        return self.because + (f": {quoted}" if quoted else "")

    def breakdown(self, unit: Unit) -> list[str]:
        """List the largest effects, so that they add up to the whole. Nothing is listed if one accounts for it."""
        sizes_mw = {figure: abs(effect_mw) for figure, effect_mw in self.effects_mw.items()}
        largest = sorted(sizes_mw, key=lambda figure: (figure != self.main, -sizes_mw[figure]))[:_MAX_LISTED]
        listed = [each for each in largest if sizes_mw[each] >= _SMALLEST_LISTED_SHARE * sum(sizes_mw.values())]
        if len(listed) < 2:
            return []
        effects_mw = [self.effects_mw[figure] for figure in listed]
        *shown_mw, rest_mw = unit.parts([*effects_mw, self.whole_mw - sum(effects_mw)], as_errors=True)
        items = []
        for figure, effect_mw in zip(listed, shown_mw, strict=True):
            # The values of a figure that works against the whole would seem to contradict it.
            quoted = self.quoted(figure) if figure != self.main and effect_mw * self.whole_mw > 0 else ""
            items.append(f"{_signed(effect_mw, unit)} from {self.named(figure)}" + (f" ({quoted})" if quoted else ""))
        items += [f"{_signed(rest_mw, unit)} from the rest"] * bool(rest_mw)
        return [f"That {_signed(self.whole_mw, unit)} is made of: {'; '.join(items)}."]

    def _largest(self, figure: str) -> Cause:
        """Return the site, issue or local day that contributes most to a figure's effect."""
        causes = (each for each in self.causes if each.figure == figure)
        return max(causes, key=lambda each: self.effects_mw[figure] * each.effect_mw[self.where].mean())


def change_causes(whole_mw: float, causes: Sequence[Cause], unit: Unit, kinds_of_day: str) -> tuple[str, list[str]]:
    """Explain a change of the weather part. Return a clause with its main cause, and any further sentences."""
    effects_mw = mean_effects_mw(causes)
    (itself_mw,) = unit.parts([sum(effects_mw.values())], as_errors=True)
    split = _Split(whole_mw, effects_mw | {_RESPONSE: whole_mw - itself_mw}, causes, slice(None))
    if split.main != _RESPONSE:
        return f", {split.main_text()}", split.breakdown(unit)
    clause = (
        " in the model, mostly not because the weather differs, "
        f"but because the model's response to it varies with recent load and the kind of day{kinds_of_day}"
    )
    if not itself_mw:
        return clause, []
    split = _Split(itself_mw, effects_mw, causes, slice(None))
    itself = f"The difference in the weather itself {moves(itself_mw, unit)}, {split.main_text()}."
    return clause, [itself, *split.breakdown(unit)]


def miss_causes(error_mw: float, causes: Sequence[Cause], where: Ints, unit: Unit) -> list[str]:
    """Explain the weather forecast's share of the mean error in the rows `where`, as load that was not expected."""
    split = _surprise(error_mw, causes, where)
    return [
        f"The weather {_more_or_less(error_mw, unit)}, {split.main_text()}.",
        *split.breakdown(unit),
    ]


def worst_cause(error_mw: float, causes: Sequence[Cause], row: int, unit: Unit) -> str:
    """Explain the weather forecast's share of the error in one row."""
    split = _surprise(error_mw, causes, np.array([row]))
    return f"At that time the weather {_more_or_less(error_mw, unit)}, {split.because}."


def moves(part_mw: float, unit: Unit, past: bool = False) -> str:
    verbs = ("added", "took off") if past else ("adds", "takes off")
    return f"{verbs[part_mw < 0]} {unit.error(abs(part_mw))}"


def _surprise(error_mw: float, causes: Sequence[Cause], where: Ints) -> _Split:
    """Split the load that the observed weather adds to that of the expected weather."""
    turned = [replace(each, effect_mw=-each.effect_mw, value=each.other, other=each.value) for each in causes]
    effects_mw = mean_effects_mw(turned, where)
    effects_mw[_ADAPTATION] = -error_mw - sum(effects_mw.values())
    return _Split(-error_mw, effects_mw, turned, where, " expected")


def _more_or_less(error_mw: float, unit: Unit) -> str:
    return f"caused {unit.error(abs(error_mw))} {'more' if error_mw < 0 else 'less'} load than expected"


def _signed(effect_mw: float, unit: Unit) -> str:
    return "+" * (effect_mw > 0) + unit.error(effect_mw)
