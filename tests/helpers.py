import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from macgym import Scenario, Terminal
from macgym_lab.cli import main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "macgym_lab"]


def python(code, **options):
    """What a new Python process prints."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def cli(capsys, *arguments):
    """The exit status, standard output and standard error of the command."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code, *capsys.readouterr()
    raise AssertionError("the command did not exit")


def cli_json(capsys, *arguments):
    status, out, err = cli(capsys, *arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def traced_scenario():
    """Correlated traces of unlike lengths, beside a terminal that has none."""
    generator = np.random.default_rng(1)
    arrivals = {"trace": generator.exponential(size=150).repeat(4), "mean": 0.4, "levels": 4}
    gain = {"trace": generator.normal(0, 4, 70).repeat(3), "unit": "dB", "levels": 3}
    return Scenario([Terminal(arrivals, gain, 3), Terminal([0, 1], 2, 2)], 0.25, "traced")
