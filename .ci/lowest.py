"""Print the lowest version that pyproject.toml allows of each library, or of those named."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["export"] + extras["files"] + extras["sweep"]:
    floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if floor is None:
        sys.exit(f"{requirement} states no lowest version")
    if floor[1] in sys.argv[1:] or not sys.argv[1:]:
        print(f"{floor[1]}=={floor[2]}")
