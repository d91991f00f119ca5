"""Scenario files: finding, reading and writing them."""

import io
import os
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from macgym.errors import InputError, unknown
from macgym.scenario.amounts import MODEL_UNIT
from macgym.scenario.entries import Kind
from macgym.scenario.terminal import Terminal
from macgym.sources.distribution import Distribution
from macgym.support.arrays import Floats, Ints
from macgym.traces.decoding import decode, read_bytes

BUILTIN_FOLDER = Path(__file__).parent / "builtin"
FILE_NAME = "scenario.toml"


def builtin_names() -> list[str]:
    """The names of the scenarios that come with macgym.

    Returns:
        The names, sorted. Each works wherever a scenario is wanted.
    """
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    """The file behind a built-in name or a path. A built-in name wins over a file of that name.

    Args:
        source: A built-in name, a TOML file, or a folder that holds `scenario.toml`.

    Returns:
        The path of the TOML file.

    Raises:
        InputError: If there is no such file or name.
    """
    if source in builtin_names():
        return BUILTIN_FOLDER / f"{source}.toml"
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        path /= FILE_NAME
    if os.path.exists(path):
        return path
    if path.suffix == ".toml" or len(path.parts) > 1:
        raise InputError(f"{path}: no such scenario file")
    raise unknown("scenario", str(source), builtin_names())


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(text.replace("\u00a0", " "))  # As pasted from a web page.
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'not valid TOML: {error}. Fractions and decibels need quotes, as in "1/3" and "3 dB".'
        ) from None


def dump(name: str, step: float, terminals: Sequence[Terminal]) -> dict[str, bytes]:
    """A scenario as files that give it again, wherever they are put.

    Args:
        name: The scenario's name.
        step: Its grid.
        terminals: Its terminals, which hold its link.

    Returns:
        The content of `scenario.toml`, and of each trace's unrounded readings, by file name.
    """
    files: dict[str, bytes] = {}
    link = terminals[0].link

    def saved(file_name: str, array: Floats | Ints) -> str:
        stream = io.BytesIO()
        np.save(stream, array)
        files[file_name] = stream.getvalue()
        return file_name

    def entry(terminal: Terminal, kind: Kind, stem: str) -> dict[str, Any]:
        unit = {"unit": MODEL_UNIT} if link and kind == "arrivals" else {}
        if trace := terminal.traces.get(kind):
            table = {"trace": saved(f"{stem}.npy", trace.series), "levels": trace.levels}
            return table | unit | ({"memory": True} if trace.memory else {})
        source: Distribution = getattr(terminal, kind)
        table = {"values": source.values.tolist(), **unit}
        if source.transitions is None:
            table["probabilities"] = source.probabilities.tolist()
        else:
            table["transitions"] = source.transitions.tolist()
        for key, array in (("series", source.series), ("readings", source.readings)):
            if array is not None:
                table[key] = saved(f"{stem}.{key}.npy", array)
        return table

    tables = [
        {
            "deadline": terminal.deadline,
            "weight": terminal.weight,
            "arrivals": entry(terminal, "arrivals", f"terminal_{index}.arrivals"),
            "gain": entry(terminal, "gain", f"terminal_{index}.gain"),
        }
        for index, terminal in enumerate(terminals)
    ]
    top = {"link": link.to_table()} if link else {}
    document = tomli_w.dumps({"name": name, "step": step, **top, "terminal": tables})
    return {FILE_NAME: document.encode(errors="replace"), **files}
