"""Offline pages. A template extends `base.html`, and may import `chart` and `facts` from `macros.html`."""

from tasks.report.wording import NOTHING, counted


def render_page(template: str, **values: object) -> str:
    """Fill a template of `templates/`. Every value is escaped, and one that is missing is an error."""
    from jinja2 import Environment, PackageLoader, StrictUndefined  # only now, since most commands make no page

    templates = Environment(
        loader=PackageLoader("deployments.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(template).render(counted=counted, nothing=NOTHING, **values)
