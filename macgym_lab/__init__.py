"""The `macgym` command, comparisons, studies, sweeps, curves, plots and the report."""

import sys
from importlib.machinery import ModuleSpec


class _ReleasedPaths:
    """Asks the aliases only once an import has failed, because they load all of `macgym`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("macgym_lab."):
            return None
        from macgym.support.aliases import IMPORTER

        return IMPORTER.find_spec(name)


sys.meta_path.append(_ReleasedPaths())
