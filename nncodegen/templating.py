"""Renders the templates that ship with the package."""

from functools import cache

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from nncodegen.resources import data_folder


@cache
def _environment() -> Environment:
    return Environment(
        loader=FileSystemLoader(data_folder("templates")),
        autoescape=lambda name: ".html" in (name or ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, /, **values: object) -> str:
    """The text of a template under templates/. In an HTML template every value is escaped."""
    return _environment().get_template(template).render(values)
