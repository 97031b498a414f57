"""Checks what a person enters in a command or a form, to be stored with their decision."""

import getpass

from loadfc.errors import InputError
from tasks.run.context import SiteRun, make_site_runs, make_total_runs
from tasks.secrets import redact
from tasks.settings.keys import suggestion
from tasks.settings.settings import Settings

_LONGEST_TEXT = 500


def named_run(settings: Settings, name: str) -> SiteRun:
    """Return the context of the site or total with this name."""
    names = [*(each.name for each in settings.select(None)), *settings.totals]
    if name not in names:
        raise InputError(f"{settings.path} has no site or total {name!r}. {suggestion(name, names)}")
    site_runs = make_site_runs(settings, [settings.totals[name].sites[0] if name in settings.totals else name])
    return next(run for run in (*site_runs, *make_total_runs(settings, site_runs)) if run.name == name)


def checked_text(text: str, what: str) -> str:
    """Return the text as one line, with any known secret masked. `what` names it in an error."""
    line = " ".join(text.split())
    if not line:
        raise InputError(f"The {what} is empty. Give one, so that others can understand the decision.")
    if len(line) > _LONGEST_TEXT:
        raise InputError(f"The {what} has {len(line):,} characters. Shorten it to {_LONGEST_TEXT}.")
    if unprintable := next((letter for letter in line if not letter.isprintable()), None):
        raise InputError(f"The {what} has the unprintable character {unprintable!a}. Remove it.")
    return redact(line)


def author(name: str | None) -> str:
    """Return the given name, or else that of the account which runs this process."""
    try:
        return checked_text(name or getpass.getuser(), "author's name")
    except (KeyError, OSError):
        raise InputError("This account has no name. Give yours with --by.") from None
