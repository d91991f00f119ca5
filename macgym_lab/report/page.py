"""One self-contained HTML page."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import jinja2

from macgym_lab.output.tables import Table


@dataclass(frozen=True)
class Section:
    """One part of a report.

    Args:
        title: Its heading.
        about: A paragraph under the heading.
        image: A PNG file's content.
        tables: What follows the image.
        folded: Keep the tables closed until the reader opens them.
    """

    title: str
    about: str = ""
    image: bytes = b""
    tables: Sequence[Table] = ()
    folded: bool = False


def render(title: str, sections: Sequence[Section]) -> str:
    """Make a report.

    Args:
        title: Its heading.
        sections: Its parts, in order.

    Returns:
        One HTML page that holds its images, loads nothing and runs no script.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("macgym_lab", "report"), autoescape=True, trim_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template("report.html").render(title=title, sections=sections)
