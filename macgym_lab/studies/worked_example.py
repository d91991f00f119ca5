"""The paper's worked example: its rate-power curve and its two schedulers."""

from typing import Any

import numpy as np

from macgym import solve
from macgym_lab.describe import layers_table, scheduler_table
from macgym_lab.output.tables import facts
from macgym_lab.plots import COLOURS, panels
from macgym_lab.plots.solution import draw_scheduler, draw_stack
from macgym_lab.studies.curves import Findings


def worked_example() -> Findings:
    solution = solve("near-far", interruptible=False)
    figure, (stack, curve, *maps) = panels(4, 3.6, 3.8)
    draw_stack(stack, solution)
    stack.set_xlabel("terminal")
    rows: list[dict[str, Any]] = []
    for index, (terminal, scheduler) in enumerate(
        zip(solution.scenario.terminals, solution.schedulers, strict=True)
    ):
        gain, whole, real = terminal.gain.largest, np.arange(4.0), np.linspace(0, 3, 121)
        curve.plot(
            real,
            solution.law.power(index, real, gain),
            color=COLOURS[index],
            label=f"terminal {index}",
        )
        curve.plot(whole, solution.law.power(index, whole, gain), "o:", color=COLOURS[index], ms=4)
        draw_scheduler(maps[index], index, scheduler, 0)
        buffers, gains = scheduler.space.describe(np.arange(scheduler.space.size))
        rates = scheduler.rates(buffers, gains)
        for (due, arrival), rate in sorted(zip(buffers.tolist(), rates.tolist(), strict=True)):
            power = solution.law.power(index, rate, gain)
            rows.append(
                {
                    "terminal": index,
                    "carried": due,
                    "arrival": arrival,
                    "rate": rate,
                    "power": power,
                }
            )
    curve.set(
        xlabel="rate (dotted: chords)", ylabel="transmit power", title="The rate-power curves"
    )
    curve.legend(frameon=False)
    tables = [
        scheduler_table(scheduler, index, 4) for index, scheduler in enumerate(solution.schedulers)
    ]
    real_best = solve("near-far", rates="real", interruptible=False)
    powers = {
        "on the paper's whole-number rates": f"{solution.power:.6g}",
        "at real rates": f"{real_best.lower_bound:.5g} to {real_best.power:.5g}",
    }
    return Findings(
        rows, figure, [facts("The optimum", powers), layers_table(solution.law), *tables]
    )
