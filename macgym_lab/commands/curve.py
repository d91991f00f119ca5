"""macgym curve"""

from pathlib import Path
from typing import Any

from macgym import InputError
from macgym_lab.commands.inputs import load_scenario
from macgym_lab.experiments.curve import run_curve
from macgym_lab.experiments.curve_table import curve_table
from macgym_lab.experiments.variation import Variation
from macgym_lab.output.console import emit, progress_bar, say, show
from macgym_lab.output.folders import OutFolder, new_folder
from macgym_lab.report.curve import CURVE_FILES, save_curve


def run(name: str, variation: Variation, out: Path | None, as_json: bool, **options: Any) -> None:
    """Make a curve, save it and print it. `options` are those of `run_curve`."""
    scenario = load_scenario(name, None, as_json, options.get("raw", False))
    out = OutFolder(out or new_folder(scenario.name, variation.key), CURVE_FILES).path
    source = name if "." in variation.key else scenario  # A table's key is edited in the file.
    try:
        with progress_bar("curve") as update:
            curve = run_curve(source, variation, out, progress=update, **options)
    except KeyboardInterrupt:
        say(f"Interrupted. To go on, repeat the command with: --out {out}", as_json=True)
        raise
    if curve.points:
        save_curve(curve, out)
        if as_json:
            emit({**curve.to_dict(), "reused": curve.reused, "out": str(out)})
        else:
            table = curve_table(curve)
            reused = f"{curve.reused} points were reused. " if curve.reused else ""
            table.notes.append(f"{reused}Saved in {out}: {', '.join(CURVE_FILES)}.")
            show(table)
    if curve.failures:
        label, error = next(iter(curve.failures.items()))
        raise InputError(
            f"{len(curve.failures)} of {len(variation.values)} points failed. At "
            f"{variation.key} = {label}: {error}"
        )
