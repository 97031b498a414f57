"""Which sites of meters a run has. A replay has those of the contracts that were known at its time."""

from dataclasses import replace

from tasks.run.context import SiteRun, make_site_runs
from tasks.run.flow_kinds import FlowKind
from tasks.settings.settings import Settings
from tasks.settings.settings_file import parse_settings


def template_run(settings: Settings, as_of: str | None, flow: FlowKind) -> SiteRun:
    """Return the context of a site of meters with only the `[defaults]`, for the work that those sites share."""
    assert settings.meters
    template = settings.meters.template
    return make_site_runs(replace(settings, sites={template.name: template}), None, as_of, flow=flow)[0]


def as_known_at(settings: Settings, as_of: str | None, flow: FlowKind) -> Settings:
    if not (settings.meters and as_of):
        return settings
    earlier = parse_settings(settings.text, settings.path, template_run(settings, as_of, flow).now())
    return replace(earlier, fault=settings.fault)
