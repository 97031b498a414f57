"""The step that follows once every site is done."""

from tasks.config.settings import Settings
from tasks.context import SiteResult, SiteRun


def add_up(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    return results
