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
from macgym.scenario.terminal import Terminal
from macgym.sources.distribution import Distribution
from macgym.traces.decoding import decode, read_bytes

BUILTIN_FOLDER = Path(__file__).parent / "builtin"
FILE_NAME = "scenario.toml"


def builtin_names() -> list[str]:
    """The names of the scenarios that come with macgym."""
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    """The file behind a built-in name or a path. A built-in name wins over a file of that name."""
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
    files: dict[str, bytes] = {}

    def entry(source: Distribution, file_name: str) -> dict[str, Any]:
        if source.transitions is not None:
            return {"values": source.values.tolist(), "transitions": source.transitions.tolist()}
        if source.series is None:
            return {
                "values": source.values.tolist(),
                "probabilities": source.probabilities.tolist(),
            }
        stream = io.BytesIO()
        np.save(stream, source.values[source.series])
        files[file_name] = stream.getvalue()
        return {"trace": file_name, "levels": len(source)}

    tables = [
        {
            "deadline": terminal.deadline,
            "weight": terminal.weight,
            "arrivals": entry(terminal.arrivals, f"terminal_{index}.arrivals.npy"),
            "gain": entry(terminal.gain, f"terminal_{index}.gain.npy"),
        }
        for index, terminal in enumerate(terminals)
    ]
    document = tomli_w.dumps({"name": name, "step": step, "terminal": tables})
    return {FILE_NAME: document.encode(errors="replace"), **files}
