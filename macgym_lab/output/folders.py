"""The folders that results go into."""

import itertools
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

from macgym import InputError
from macgym.support.storage import Ledger

_STUDIES = (
    "weak-gain gain-ratio arrival-ratio worked-example whole-numbers robust steps dd-fading "
    "iteropt-excess"
)
#: Folders from before the ledger: a witness, what its text holds, and the files written with it.
_RELEASED = [
    (
        "comparison.json",
        r'\A{\s+"scenario": .*\s+"optimum": .*\s+"proved": .*\s+"replay": ',
        ["comparison.csv", "comparison.png"],
    ),
    ("report.html", r"<title>.* · macgym</title>", []),
    (
        "report.html",
        r"<title>Studies · macgym</title>",
        [f"{name}.{kind}" for name in _STUDIES.split() for kind in ("png", "csv")],
    ),
    (
        "online.json",
        r'\A{\s+"scenario": .*\s+"agent": .*\s+"law": .*\s+"out": ',
        ["online.csv", "online.png"],
    ),
    ("results.csv", r"\A(scenario,agent,seed,power,optimum,gap,exact,ci95,.*,seconds\s|\s*\Z)", []),
    ("summary.json", r'\A{\s+"scenario": .*\s+"agent": .*\s+"out": .*\s+"power": ', ["curve.png"]),
    ("run.json", r'\A{\s+"format": 1,\s+"settings": (?s:.*)"result": {', ["curve.png"]),
]


def slug(name: str) -> str:
    """A name that is safe as one part of a path."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "scenario"


def new_folder(*parts: str) -> Path:
    """A path in runs/ that does not exist yet."""
    name = "-".join(map(slug, parts))
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(
        path for path in (Path("runs", each) for each in names) if not os.path.lexists(path)
    )


class OutFolder:
    """A folder for a command's results, in which it replaces only what macgym itself wrote.

    Make it before the work starts, so that a refusal costs nothing. It creates nothing until
    `write`. A file that was edited since macgym wrote it counts as the user's.

    Args:
        path: The folder, which need not exist.
        names: The files that the command will write there.

    Raises:
        InputError: If `path` is a file or cannot be written, or one of `names` is taken by
            something else.
    """

    def __init__(self, path: str | os.PathLike[str], names: Iterable[str] = ()) -> None:
        self.path = Path(path)
        self._ledger = Ledger(self.path)
        nearest = next(each for each in (self.path, *self.path.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, not a folder")
        try:  # Permissions do not tell of full disks, special folders or names that are too long.
            with tempfile.TemporaryDirectory(prefix=".", dir=nearest) as trial:
                for part in self.path.relative_to(nearest).parts:
                    Path(trial, part).mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        for name in names:
            self._check(name)

    def write(self, name: str, content: bytes | str) -> None:
        """Write one file, whole or not at all.

        Raises:
            InputError: If the name is taken by something else, or the file cannot be written.
        """
        self._check(name)
        self._ledger.adopt(self._released_files())
        self._ledger.write({name: content})

    def remove(self, pattern: str) -> None:
        """Delete the files whose names match, if they are just as macgym wrote them."""
        listed = [name for name in self._ledger.entries() if re.fullmatch(pattern, name)]
        if listed:
            self._ledger.remove(filter(self._ledger.is_untouched, listed))

    def _check(self, name: str) -> None:
        ledger = self._ledger
        if not (
            ledger.is_vacant(name) or ledger.is_untouched(name) or name in self._released_files()
        ):
            whose = (
                "has changed since macgym wrote it"
                if name in ledger.entries()
                else "is not macgym's"
            )
            raise InputError(
                f"{self.path / name} {whose}, and would be overwritten. Move it, or choose another "
                "folder."
            )

    def _released_files(self) -> set[str]:
        listed, found = self._ledger.entries(), set()
        for witness, text, others in _RELEASED:
            if witness not in listed and self._ledger.is_plain_file(witness):
                with open(self.path / witness, encoding="utf-8", errors="replace") as file:
                    if re.search(text, file.read(10_000)):
                        found |= {witness, *others}
        return set(filter(self._ledger.is_plain_file, found - {*listed, "run.json"}))
