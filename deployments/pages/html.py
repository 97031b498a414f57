"""Renders the offline pages. Each template extends `base.html`, and may use the macros in `macros.html`."""

from tasks.report.wording import NOTHING, counted, time_text


def render_page(template: str, **values: object) -> str:
    """Render a template from `templates/`. All values are escaped, and a missing value is an error."""
    from jinja2 import Environment, PackageLoader, StrictUndefined  # imported late, as most commands make no page

    templates = Environment(
        loader=PackageLoader("deployments.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(template).render(counted=counted, nothing=NOTHING, time_text=time_text, **values)
