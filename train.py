"""`macgym train` as a script: python train.py near-far --agent ppo"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

if __name__ == "__main__":
    # After `make install` the libraries are in .venv, which may not be activated.
    venv = Path(__file__).resolve().parent / ".venv"
    python = venv / "bin" / "python"
    if not find_spec("sb3_contrib") and python.exists() and Path(sys.prefix) != venv:
        os.execv(python, [str(python), *sys.argv])

    from macgym_lab.cli import main

    main(["train", *sys.argv[1:]])
