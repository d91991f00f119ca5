"""What a scheme does to each terminal, as a table."""

import math
from collections.abc import Sequence

from macgym import Scenario, TerminalFigures
from macgym_lab.output.tables import MISSING, Table, dbm_text


def terminals_table(
    scenario: Scenario, figures: Sequence[TerminalFigures], title: str = "Each terminal"
) -> Table:
    """Each terminal's mean and peak power, loss and delay, beside its limits.

    Args:
        scenario: With a link, powers are in dBm and delays in milliseconds.
        figures: One for each terminal.
        title: What stands above it.

    Returns:
        The table. Powers are without the terminals' weights.
    """
    link = scenario.link
    slot, time, unit = (1e3 * link.slot, "ms", ", dBm") if link else (1.0, "slots", "")

    def power(value: float | None) -> str:
        if value is None:
            return MISSING
        return dbm_text(link.watts(value)) if link else f"{value:.5g}"

    def beside(
        value: float | None, ci95: float, limit: float | None, scale: float, sign: str = ""
    ) -> str:
        if value is None:
            return MISSING
        width = f" ± {scale * ci95:.2g}" if 0 < ci95 < math.inf else ""
        most = "" if limit is None else f" of {scale * limit:.3g}{sign}"
        return f"{scale * value:.3g}{width}{sign}{most}"

    headings = ["", f"mean power{unit}", f"peak{unit}", "loss", f"delay, {time}", "99%", "limits"]
    rows = [
        [
            str(index),
            power(own.power),
            power(own.peak_power),
            beside(own.loss, own.loss_ci95, terminal.radio.max_loss, 100, "%"),
            beside(own.delay, own.delay_ci95, terminal.radio.mean_delay, slot),
            beside(own.delay_p99, 0, None, slot),
            "met" if own.meets_limits else "MISSED",
        ]
        for index, (terminal, own) in enumerate(zip(scenario.terminals, figures, strict=True))
    ]
    shown = slice(None if scenario.has_limits else -1)
    return Table(title, headings[shown], [row[shown] for row in rows], ("", "limits"), [])
