"""Finds what two set-ups do and do not have in common, and compares their backtests."""

import os
from dataclasses import fields, replace

from deployments.cli.backtesting.setups import Outcome, SetUp
from deployments.pages.backtest.against import Against
from loadfc.errors import InputError, some_names
from loadfc.site import Site
from tasks.settings.ownership import located
from tasks.settings.settings import Settings

_KEYS = {"contracted": "the days under contract"}  # the fields of `Site` that are not keys of the settings


def setup_names(own: Settings, other: Settings, model: str | None) -> list[str]:
    """Return the files' names, with as much of their paths as distinguishes them."""
    paths = [each.path.resolve() for each in (own, other)]
    folder = os.path.commonpath([path.parent for path in paths])
    name, other_name = (str(path.relative_to(folder)) for path in paths)
    name += f" --model {model}" if model else ""
    return [name, other_name + " again" * (name == other_name)]


def common_names(
    own: Settings, other: Settings, wanted: list[str] | None, labels: list[str]
) -> tuple[list[str], list[str]]:
    """Return the sites and totals to compare, and a sentence for each set-up that has further ones."""
    names = [[*each.sites, *each.totals] for each in (own, other)]
    for settings, known in zip((own, other), names, strict=True):
        if lacking := [name for name in wanted or () if name not in known]:
            raise InputError(f"{settings.path} has no site or total {lacking[0]!r}. It has {some_names(known, 20)}.")
    shared = set(names[0]).intersection(names[1])
    if not shared:
        raise InputError(
            f"{own.path} and {other.path} have no site or total in common. Give the same one the same name."
        )
    only = {label: [name for name in known if name not in shared] for label, known in zip(labels, names, strict=True)}
    notes = [f"Not compared, because only {label} has them: {some_names(own)}." for label, own in only.items() if own]
    return (wanted, []) if wanted else ([name for name in names[0] if name in shared], notes)


def compare(setups: list[SetUp], outcomes: list[Outcome], labels: list[str]) -> Against:
    own, other = outcomes
    warnings = []
    for label, one, rest in zip(labels, outcomes, outcomes[::-1], strict=True):
        if one.is_total and (only := [name for name in one.sites if name not in rest.sites]):
            warnings.append(f"Only in {label} does it add up {some_names(only)}.")
        if one.uses_observed_weather and not rest.uses_observed_weather:
            warnings.append(f"Only {label} uses observed weather in place of forecasts, which favours it.")
        if one.site.local_issue_time > rest.site.local_issue_time:
            warnings.append(f"{label} issues its forecasts later in the day, and so knows more.")
    minutes = sorted({each.rows["interval_minutes"].max() for each in outcomes})
    if len(minutes) > 1:
        warnings.append(f"Their resolutions differ, so both are scored on {minutes[-1]}-minute means.")
    keys = _different_keys(setups, outcomes)
    differences = f"Their settings differ in: {', '.join(keys)}." if keys else ""
    measure = replace(own.measure, in_percent=own.measure.in_percent and other.measure.in_percent)
    return Against.of([own.rows, other.rows], labels, measure, differences, warnings)


def _different_keys(setups: list[SetUp], outcomes: list[Outcome]) -> list[str]:
    """Name the settings that differ at any site that both have. Their values may be secret."""
    keys = []
    for name in (name for name in outcomes[0].sites if name in outcomes[1].sites):
        site, other_site = (each.sites[name].made.inputs.site for each in outcomes)
        keys += [each.name for each in fields(Site) if getattr(site, each.name) != getattr(other_site, each.name)]
        sources, others = (
            {series: located(source, run.folder) for series, source in run.sources.items()}
            for run in (each.runs[name] for each in setups)
        )
        keys += [series for series in sources | others if sources.get(series) != others.get(series)]
    return [_KEYS.get(key, key) for key in dict.fromkeys(keys)]
