"""Help pages with options in groups.

Typer's own pages print a Python type beside every flag and argument, whatever its metavar.
"""

import inspect
from typing import Any

from typer.core import TyperCommand, TyperGroup


class GroupedCommand(TyperCommand):
    """A command whose help lists each option under the heading of its `rich_help_panel`."""

    def format_usage(self, ctx: Any, formatter: Any) -> None:
        arguments = [
            each.metavar if each.required else f"[{each.metavar}]"
            for each in self.params
            if each.param_type_name == "argument"
        ]
        formatter.write_usage(ctx.command_path, " ".join(["[OPTIONS]", *map(str, arguments)]))

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_page(self, ctx, formatter)


class GroupedApp(TyperGroup):
    """The top-level command, with its help in the same form."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args:
            print(ctx.get_help())
            ctx.exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_page(self, ctx, formatter)
        summaries = [
            (name, (command.help or "").partition("\n")[0])
            for name, command in self.commands.items()
        ]
        with formatter.section("Commands"):
            formatter.write_dl(summaries)


def _write_page(command: Any, context: Any, formatter: Any) -> None:
    command.format_usage(context, formatter)
    formatter.write_paragraph()
    with formatter.indentation():
        formatter.write_text(inspect.cleandoc(command.help))
    groups: dict[str, list[tuple[str, str]]] = {}
    for parameter in command.get_params(context):
        if parameter.param_type_name == "argument":
            groups.setdefault("Arguments", []).append((parameter.metavar, parameter.help or ""))
        else:
            heading = getattr(parameter, "rich_help_panel", None) or "General"
            groups.setdefault(heading, []).append(_entry(parameter))
    for heading, entries in groups.items():
        with formatter.section(heading):
            formatter.write_dl(entries, col_max=24)


def _entry(option: Any) -> tuple[str, str]:
    spelling = ", ".join(sorted(option.opts, key=len))
    if option.is_flag:
        return spelling, option.help
    default = "" if option.default is None else f" Default: {option.default}."
    return f"{spelling} {option.metavar}", option.help + (
        " Required." if option.required else default
    )
