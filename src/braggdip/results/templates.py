"""The files that pages are made from."""

import functools
from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jinja2


def page_file(name: str) -> str:
    return (resources.files("braggdip.results.report") / name).read_text("utf-8")


def render(name: str, **values: object) -> str:
    """Every value is escaped, unless the template says otherwise."""
    return _template(name).render(**values)


@functools.cache
def _template(name: str) -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    return environment.from_string(page_file(name))
