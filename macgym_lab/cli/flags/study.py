"""The flags of `macgym study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from macgym_lab.clashes import require_own
from macgym_lab.cli.options import OUTPUT, Json, flag, option


def study(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="One study. Default: all of them.")
    ] = None,
    out: Annotated[Path, option(OUTPUT, "DIR", "Where figures, CSV and the report go.")] = Path(
        "studies"
    ),
    list_only: Annotated[bool, flag(OUTPUT, "--list", "Only list the studies.")] = False,
    json: Json = False,
) -> None:
    """Redraw the paper's studies as figures, CSV and one HTML report."""
    require_own("baselines")
    from macgym_lab.commands.study import run

    run(name, out, list_only, json)
