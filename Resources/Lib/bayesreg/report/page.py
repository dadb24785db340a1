"""Filling a template, with everything that comes from users' files escaped."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

import bayesreg


def render_page(template: str, path: Path, **values: Any) -> None:
    """Write a template that extends base.html, which needs `title` and `warnings`."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    path.write_text(environment.get_template(template).render(version=bayesreg.__version__, **values), "utf-8")
