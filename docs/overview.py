"""Draws overview.png, the README's figure: `make figure`."""

from pathlib import Path

import macgym
from agents import Settings, train
from baselines import Scheme
from macgym_lab.comparison import compare
from macgym_lab.plots import COLOURS, panels, png
from macgym_lab.plots.comparison import draw_gaps
from macgym_lab.plots.solution import draw_shares

SCENARIO = "fading-3"
SCHEMES = ["real-optimal", "optimal", "dd", "robust", "tdma-best"]

rounds = []
best = macgym.solve(SCENARIO, rates="real", progress=lambda _, *bracket: rounds.append(bracket))
run = train(SCENARIO, Settings("pathwise"))
figure, (bracket, shares, gaps) = panels(3, 4.3, 3.7)

powers, bounds = zip(*rounds, strict=True)
bracket.plot(range(1, len(rounds) + 1), powers, color=COLOURS[0], label="a real scheme's power")
bracket.plot(range(1, len(rounds) + 1), bounds, color=COLOURS[1], label="bound on every scheme")
bracket.axhline(macgym.solve(SCENARIO).power, color=COLOURS[6], ls=":", label="the grid's optimum")
bracket.set(xlabel="round", ylabel="average sum-power", ylim=(0.6 * best.power, 1.7 * best.power))
bracket.legend(frameon=False, fontsize=8, loc="lower right")
bracket.set_title("1. Prove the optimum at real rates")

draw_shares(shares, best)
shares.set_title("2. Get its law of shared layers")

learned = {"pathwise, learned": Scheme(run.schedulers, run.law)}
draw_gaps(gaps, compare(SCENARIO, learned, schemes=SCHEMES))
gaps.set_title("3. Measure any scheme against it")
Path(__file__).with_suffix(".png").write_bytes(png(figure))
