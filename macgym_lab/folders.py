"""Names for the folders that results go into."""

import itertools
import re
from pathlib import Path


def slug(name: str) -> str:
    """A name that is safe as one part of a path."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "scenario"


def new_folder(*parts: str) -> Path:
    """A path in runs/ that does not exist yet."""
    name = "-".join(map(slug, parts))
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(path for path in (Path("runs", each) for each in names) if not path.exists())
