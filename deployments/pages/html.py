"""Renders the offline pages. Each template extends `base.html`, and may use the macros in `macros.html`."""

import re

from tasks.report.escaping import split_code
from tasks.report.wording import NOTHING, counted, time_text

_LONGEST_UNBROKEN = 20  # characters of a name
_AFTER_SEPARATOR = re.compile(r"(?<=[_./:])")


def name_pieces(name: str) -> list[str]:
    """Split a long name at the places where a line may break, besides the spaces and hyphens that browsers know."""
    return _AFTER_SEPARATOR.split(name) if len(name) > _LONGEST_UNBROKEN else [name]


def render_page(template: str, **values: object) -> str:
    """Render a template from `templates/`. All values are escaped, and a missing value is an error.

    The filter `prose` is for messages, and `breakable` is for names.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined  # imported late, as most commands make no page
    from markupsafe import Markup

    def prose(text: str) -> Markup:
        pieces = enumerate(split_code(text))
        return Markup().join(Markup("<code>{}</code>").format(piece) if place % 2 else piece for place, piece in pieces)

    templates = Environment(
        loader=PackageLoader("deployments.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"prose": prose, "breakable": lambda name: Markup("<wbr>").join(name_pieces(name))}
    return templates.get_template(template).render(counted=counted, nothing=NOTHING, time_text=time_text, **values)
