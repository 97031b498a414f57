"""Advice that is true: a setting is offered only if the files then read, and make sense."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from loadfc.errors import InputError
from loadfc.io.faults import Offer, Question, masked
from loadfc.io.options import ReadOptions

_MOST_SETTINGS = 4  # that one file may need before it reads
_MOST_TRIALS = 40
_FEWEST_TRIALS = 5
_TRIAL_BYTES = 200_000_000  # read in all the trials together, so that a large file is still refused promptly


@dataclass
class Adviser:
    """Tries the offers of a question. `is_plausible` reads the files with other settings."""

    settings: ReadOptions
    is_plausible: Callable[[ReadOptions], bool]
    trials_left: int

    @classmethod
    def for_files(cls, settings: ReadOptions, is_plausible: Callable[[ReadOptions], bool], size: int) -> "Adviser":
        return cls(settings, is_plausible, min(_MOST_TRIALS, max(_FEWEST_TRIALS, _TRIAL_BYTES // max(size, 1))))

    def message(self, question: Question) -> str:
        """The question, and those of its offers that work."""
        working = self._working(question, self.settings, _MOST_SETTINGS, len(question.offers))
        choices = [f"{self._written(offer)} {offer.when}".strip() for offer in working]
        advice = f"Set {', or '.join(choices)}." if choices else ""
        place = question.file_name + (f", line {question.line}" if question.line else "")
        remedy = f"{advice} {question.otherwise}".strip()
        if not remedy:
            remedy = "No setting that was tried makes it readable. Correct the file, or export it again."
        return masked(f"{place}: {question}\n{remedy}")

    def _working(self, question: Question, settings: ReadOptions, depth: int, enough: int) -> list[Offer]:
        working: list[Offer] = []
        for offer in question.offers:
            if len(working) < enough and (whole := self._completed(offer, settings, depth)):
                working.append(whole)
        return working

    def _completed(self, offer: Offer, settings: ReadOptions, depth: int) -> Offer | None:
        """The offer, with any further setting that it needs and that leaves no choice; None if it is no help."""
        changed = _with(settings, offer.settings)
        if not depth or self.trials_left <= 0 or changed == settings:
            return None
        self.trials_left -= 1
        try:
            return offer if self.is_plausible(changed) else None
        except Question as further:
            if further.keys & offer.settings.keys() - {"columns", "where"}:
                return None
            answers = self._working(further, changed, depth - 1, enough=2)
        except InputError:
            return None
        if len(answers) == 1:
            return Offer(_merged(offer.settings, answers[0].settings), offer.when)
        return offer if answers else None

    def _written(self, offer: Offer) -> str:
        changed = _with(self.settings, offer.settings)
        values = {
            key: getattr(changed, key) if isinstance(value, dict) else value for key, value in offer.settings.items()
        }
        return " and ".join(f"{key} = {_toml(value)}" for key, value in values.items())


def _merged(settings: dict, more: dict) -> dict:
    return settings | {
        key: settings.get(key, {}) | value if isinstance(value, dict) else value for key, value in more.items()
    }


def _with(settings: ReadOptions, changes: dict) -> ReadOptions:
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    return type(settings).model_validate(_merged(given, changes))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if key.isascii() and key.isidentifier() else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
