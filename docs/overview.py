"""Draws overview.png, the README's figure: `make figure`."""

from pathlib import Path

import macgym
from agents import Settings, train
from macgym_lab.comparison import compare
from macgym_lab.plots import panels, png
from macgym_lab.plots.comparison import draw_gaps
from macgym_lab.plots.learning import draw_learning
from macgym_lab.plots.solution import draw_stack

SCENARIO = "smooth"
SCHEMES = ["optimal", "dd", "tdma-best", "robust", "spread", "immediate"]

run = train(SCENARIO, Settings("ppo"))
figure, (stack, learning, gaps) = panels(3, 4.3, 3.7)
draw_stack(stack, macgym.solve(SCENARIO))
draw_learning(learning, [run])
draw_gaps(gaps, compare(SCENARIO, {"ppo": run.schedulers}, schemes=SCHEMES))
stack.set_title("1. Solve for the optimal power law")
learning.set_title("2. Train, and measure the exact gap")
gaps.set_title("3. Compare with known schemes")
Path(__file__).with_suffix(".png").write_bytes(png(figure))
