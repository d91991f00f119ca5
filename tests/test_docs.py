"""Every code sample in the manual and in examples/ runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def shared_cache(tmp_path_factory, monkeypatch):
    """As for a reader, a yardstick that one page worked out serves the next."""
    monkeypatch.setenv("MACGYM_CACHE", str(tmp_path_factory.getbasetemp() / "manual-cache"))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_in_order(page, tmp_path):
    """A block with a file name is written to that file. Set-up and benchmark lines are skipped."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    (tmp_path / "train.py").symlink_to(ROOT / "train.py")
    program = ""
    for language, name, body in _BLOCK.findall(page.read_text()):
        assert name or language in ("python", "sh", "text")
        if name:
            (tmp_path / name).write_text(body)
        elif language == "python":
            program += body
        elif language == "sh":
            script = re.sub(r"(?m)^(make |source |pip ).*$", "", body)
            done = subprocess.run(
                ["bash", "-ec", script],
                cwd=tmp_path,
                env={**os.environ, "PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stderr
    printed = python(program, cwd=tmp_path).splitlines()
    for promised in re.findall(r"(?m)^print\(.*\)  # (.+)$", program):
        assert promised in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", _BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("drive_with_a_baseline.py", r"DD spent \d\d\.\d a slot"),
        ("your_own_scheduler.py", r"steady +140\.6 +\+84\.8\d% .* exact"),
        ("your_own_agent.py", r"my agent +1[45]\d"),
    ],
)
def test_examples(example, expected, tmp_path):
    assert re.search(expected, python((ROOT / "examples" / example).read_text(), cwd=tmp_path))
