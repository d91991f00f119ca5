"""The flags of `macgym scenarios`."""

from typing import Annotated

from typer import Argument

from macgym_lab.cli.options import Json


def scenarios(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="Print this one as a file to start from.")
    ] = None,
    json: Json = False,
) -> None:
    """List the built-in scenarios, or print one."""
    from macgym_lab.commands.scenarios import run

    run(name, json)
