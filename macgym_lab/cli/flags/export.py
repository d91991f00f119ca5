"""The flags of `macgym export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from macgym_lab.clashes import require_own
from macgym_lab.cli.options import OUTPUT, PROBLEM, Json, Step, option


def export(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A saved run's folder, or a scenario to solve.")
    ],
    rates: Annotated[
        str | None,
        option(PROBLEM, "grid|real", "A scenario's solution. Default: grid, but real with radios."),
    ] = None,
    step: Step = None,
    out: Annotated[
        Path | None, option(OUTPUT, "DIR", "Where the files go. Default: a new folder in runs/.")
    ] = None,
    json: Json = False,
) -> None:
    """Write schedulers and their law as ONNX and CSV, for another simulator."""
    require_own("agents", "baselines")
    from macgym_lab.commands.export import run

    run(source, rates, step, out, json)
