"""The library's messages in the command's words: `force=True` becomes --force."""

import re
from collections.abc import Mapping
from typing import Any

#: The Python arguments whose flag has another name.
_RENAMED = {
    "switch_at": "at",
    "hyperparameters": "overrides",
    "schemes": "scheme",
    "runs": "run",
    "tasks": "task",
    "address": "scheduler",
}
#: Keys of a scenario file too, where the flag would be the wrong advice.
_FILE_KEYS = {"step", "memory", "rows"}
_ARGUMENT = re.compile(r"`([a-z_]+)(?:=([^`\s]+))?`")


def with_flags(message: str, commands: Mapping[str, Any], command: str | None) -> str:
    """Put flags in place of the Python arguments that a message names in backticks.

    A bare name becomes a flag only if this command has it. A name with a value may be another
    command's, as when `compare` advises training again.

    Args:
        message: An error's text.
        commands: Every command, by name.
        command: The name of the one that was run.

    Returns:
        The message, with any other text in backticks left as it was.
    """
    options = {
        name: {each.name: each for each in found.params if each.param_type_name == "option"}
        for name, found in commands.items()
    }
    own = options.get(command or "", {})
    every = {name: each for found in options.values() for name, each in found.items()} | own

    def reword(match: re.Match[str]) -> str:
        name, value = _RENAMED.get(match[1], match[1]), (match[2] or "").strip("\"'")
        option = (every if value else own).get(name)
        if option is None or (name in _FILE_KEYS and not value.isdigit()):
            return match[0]
        spelling = str(max(option.opts, key=len))
        if option.is_flag:
            return f"no {spelling}" if value == "False" else spelling
        if value and "|" in option.metavar and value not in option.metavar.split("|"):
            return match[0]
        return f"{spelling} {value}".strip()

    return _ARGUMENT.sub(reword, message)
