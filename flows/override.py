"""The flow that enters or withdraws an override, and publishes and delivers the result."""

from collections.abc import Callable
from dataclasses import replace

from prefect.runtime import flow_run

from flows import stages
from flows.forms import form_flow
from flows.runs import running
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.overrides import Action
from tasks.forecast import overriding
from tasks.run.state import Run
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings


@form_flow("override")
def override(
    config: str,
    site: str,
    reason: str,
    start: str = "",
    end: str = "",
    add_mw: float | None = None,
    set_mw: float | None = None,
    scale: float | None = None,
    by: str = "",
    yes: bool = False,
    withdraw: str = "",
) -> str:
    """Correct the forecast of a site or total for a span of time. Before the gate, the result is delivered at once.

    Args:
        config: The path of the settings file, on the machine that runs the flow.
        site: The name of the site or total.
        reason: What you know that the model does not. It is stored with the override.
        start: When the override starts, such as 2025-01-17T08:00, in the site's local time unless it has an offset.
        end: When it ends, such as 2025-01-17T12:00. An interval that starts at this time is not changed.
        add_mw: The MW to add to the forecast; a negative number lowers it. Give one of these three amounts: choose
            "float" to enter it, and leave the others at "None".
        set_mw: The MW to put in the forecast's place, such as 0 for a shutdown.
        scale: The factor to multiply the forecast by, such as 1.1 for 10% more.
        by: Your name. If it is empty, the account that runs the service is recorded.
        yes: Confirms an override that was refused as out of proportion.
        withdraw: To take an override back, give its id, such as ov-1a2b3c4d, and leave the span and the amounts empty.
    """
    lines: list[str] = []
    amounts: dict[Action, float | None] = {"add": add_mw, "set": set_mw, "scale": scale}
    try:
        enter(read_settings(config), lines.append, site, (start, end), amounts, reason, by, withdraw, yes=yes)
    except UnfinishedError as error:
        raise UnfinishedError(" ".join([*map(_sentence, lines), str(error)])) from None
    return " ".join(map(_sentence, lines))


class UnfinishedError(LoadfcError):
    """The entry is stored, but it has not been published or delivered everywhere."""


def enter(
    settings: Settings,
    say: Callable[[str], None],
    site: str | None,
    span: tuple[str | None, str | None],
    amounts: dict[Action, float | None],
    reason: str | None,
    by: str | None,
    withdraw: str | None,
    *,
    yes: bool = False,
    as_of: str | None = None,
) -> None:
    """Record an override or a withdrawal, then publish and deliver what it changes. `say` is told of each step."""
    given, (start, end) = {action: amount for action, amount in amounts.items() if amount is not None}, span
    if withdraw:
        if given or start or end:
            raise InputError("A withdrawal takes back a whole override. Leave out the span and the amounts.")
        site, entry = overriding.find_override(settings, withdraw.strip(), site)
    elif not (site and start and end and reason):
        lacking = [
            name for name, text in {"site": site, "start": start, "end": end, "reason": reason}.items() if not text
        ]
        raise InputError(f"The override has no {' and no '.join(lacking)}. Give each, or an override's id to withdraw.")
    run, subject = overriding.open_override_run(settings, site, as_of, flow_run.id)
    at = subject.now() if as_of else subject.started_at
    with running(run):
        if withdraw:
            lines = overriding.record_withdrawal(subject, entry, at, reason, by)
            entry = replace(entry, withdrawn_at=at)
        else:
            entry = overriding.new_override(subject, at, (start or "", end or ""), given, reason or "", by)
            if (doubts := overriding.doubts(run, subject, entry)) and not yes:
                raise InputError(
                    f"The override {' and '.join(doubts)}, so nothing is stored. Check the amount, its unit and the "
                    'dates. If you mean it, confirm with --yes, or with "yes" in the form.'
                )
            lines = overriding.record_override(subject, entry)
        for line in lines:
            say(line)
        stages.revise(run)
        stages.add_totals(run)
        stages.deliver(run)
        stages.notify(run)
        stages.retry_deliveries(run)
    for result in run.results:
        if result.summary:
            say(f"{result.site}: {result.summary}")
    warnings = [*overriding.effect_notes(subject, entry), *(text for each in run.results for text in each.warnings)]
    for warning in dict.fromkeys([*warnings, *run.warnings]):
        say(warning)
    if failures := _failures(run):
        raise UnfinishedError(f"The entry is stored, so do not repeat it, but it is not complete. {' '.join(failures)}")


def _failures(run: Run) -> list[str]:
    errors = [*run.stage_errors.values(), *(result.error for result in run.results)]
    undelivered = [text for each in run.sites_and_totals for text in overriding.failed_deliveries(each)]
    return list(dict.fromkeys([*map(str, filter(None, errors)), *undelivered]))


def _sentence(line: str) -> str:
    return line if line.endswith((".", "!", "?")) else f"{line}."
