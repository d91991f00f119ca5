import os
import re
import shutil
import subprocess

import pytest
import typer

from agents import AGENTS
from macgym_lab.cli import app
from macgym_lab.cli.options import AGENT_NAMES
from macgym_lab.cli.wording import with_flags
from tests.helpers import COMMAND, DATA, ROOT, cli

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_every_option_in_a_group_and_no_python_type(name, capsys):
    status, page, _ = cli(capsys, name, "--help")
    assert status == 0
    assert not re.search(r"<\w+>|None|TEXT|INTEGER", page)
    for option in COMMANDS[name].params:
        if option.param_type_name == "option":
            group = page.partition(f"\n{option.rich_help_panel}:\n")[2].partition("\n\n")[0]
            assert f"  {option.opts[0]} " in group


def test_help_lists_the_commands_and_agents(capsys):
    status, page, _ = cli(capsys)
    assert status == 2
    assert all(f"\n  {name} " in page for name in COMMANDS)
    assert set(AGENT_NAMES) == set(AGENTS)


@pytest.mark.parametrize(
    ("command", "library", "shown"),
    [
        ("train", "use `resume=True` or `force=True`", "use --resume or --force"),
        ("online", "`switch_to` and `switch_at` go together", "--switch-to and --at go together"),
        ("solve", 'try `rates="real"` or `time_limit`', "try --rates real or --time-limit"),
        ("compare", "train again with `force=True`", "train again with --force"),
        ("train", "bad `hyperparameters`", "bad --set"),
        ("online", "a coarser `step`, `levels` or `memory`", None),
        ("online", 'an environment takes `law="deadline-1"`', None),
        ("solve", "`slots` is no flag of this command", None),
    ],
)
def test_python_arguments_become_flags(command, library, shown):
    assert with_flags(library, COMMANDS, command) == (shown or library)


def beside_another_package(folder, package, *arguments):
    """Runs the command with a distribution called `rival` in front of macgym on the path."""
    (folder / "rival-1.dist-info").mkdir(parents=True, exist_ok=True)
    (folder / "rival-1.dist-info/METADATA").write_text("Name: rival\nVersion: 1\n")
    (folder / "rival-1.dist-info/top_level.txt").write_text(package)
    (folder / package).mkdir(exist_ok=True)
    (folder / package / "__init__.py").write_text("raise SystemExit('the rival ran')")
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=folder.parent,
        env={**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"},
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("package", "overwritten", "arguments"),
    [
        ("agents", False, ["train", "twins"]),
        ("agents", True, ["compare", "fading-2", "--run", DATA / "run-format-1-ppo"]),
        ("baselines", True, ["compare", "twins"]),
    ],
)
def test_a_clash_of_packages_gives_one_message(package, overwritten, arguments, tmp_path):
    if overwritten:
        shutil.copytree(ROOT / package, tmp_path / "site" / package)
    done = beside_another_package(tmp_path / "site", package, *arguments)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"rival and macgym both install a package named '{package}'" in done.stderr
    assert ("has overwritten" if overwritten else "hides") in done.stderr
    assert "pip uninstall rival" in done.stderr


def test_commands_without_agents_work_in_spite_of_a_clash(tmp_path):
    arguments = ["compare", "twins", "--scheme", "optimal", "--out", "c"]
    done = beside_another_package(tmp_path / "site", "agents", *arguments)
    assert done.returncode == 0, done.stderr
    assert "33.44444" in done.stdout
