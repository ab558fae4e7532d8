"""Filling the HTML templates that lie beside this file."""

from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    """Return a template filled with those values. All text is escaped, so a user's text is never markup."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    return templates.get_template(template).render(values)
