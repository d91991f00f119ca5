import os
import shutil
import subprocess
import sys

from tests.helpers import ROOT

CALLER = """
from macgym.callee import number
from macgym.support.arrays import compiled

@compiled
def call(offset):
    return number() + offset
"""
CALLEE = """
from macgym.support.arrays import compiled

@compiled
def number():
    return {}
"""
PROGRAM = "from macgym.caller import call; print(call(0), len(call.stats.cache_hits))"


def test_the_cache_serves_neither_stale_nor_damaged_code(tmp_path):
    package = tmp_path / "macgym"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "macgym" / "support", package / "support", ignore=ignored)
    shutil.copy(ROOT / "macgym" / "errors.py", package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))

    def result_and_hits():
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "numba"), "PYTHONPATH": ""}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert result_and_hits() == ["1", "0"]
    (package / "callee.py").write_text(CALLEE.format(2))
    assert result_and_hits() == ["2", "0"]
    for path in (tmp_path / "numba").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:100])
    assert result_and_hits() == ["2", "0"]
    assert result_and_hits() == ["2", "1"]
