"""A command replaces only the files that macgym wrote."""

import shutil

import pytest

from macgym import InputError
from macgym.support.storage import to_json
from macgym_lab.output.folders import OutFolder
from tests.helpers import DATA, cli

QUICK = ["unit-delay", "--agent", "plug-in"]


def test_its_own_files_are_replaced_until_someone_edits_them(tmp_path):
    for content in ("first", "second"):
        OutFolder(tmp_path / "out", ["a.csv"]).write("a.csv", content)
    assert (tmp_path / "out/a.csv").read_text() == "second"
    folder = OutFolder(tmp_path / "out", ["a.csv"])
    (tmp_path / "out/a.csv").write_text("second, with my notes")
    with pytest.raises(InputError, match="has changed since macgym wrote it"):
        folder.write("a.csv", "third")


def test_links_folders_and_files_are_in_the_way(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    (tmp_path / "folder").mkdir()
    for name in ("file", "link", "folder"):
        with pytest.raises(InputError, match=f"{name} is not macgym's"):
            OutFolder(tmp_path, [name])
    with pytest.raises(InputError, match="file is a file"):
        OutFolder(tmp_path / "file/out")


@pytest.mark.parametrize(
    "released",
    [
        {
            "comparison.json": to_json(dict.fromkeys(["scenario", "optimum", "proved", "replay"])),
            "comparison.csv": "",
            "report.html": "<title>twins · macgym</title>",
        },
        {"report.html": "<title>Studies · macgym</title>", "steps.png": "", "robust.csv": ""},
        {
            "online.json": to_json(dict.fromkeys(["scenario", "agent", "law", "out"])),
            "online.png": "",
        },
        {
            "summary.json": to_json(dict.fromkeys(["scenario", "agent", "out", "power"])),
            "curve.png": "",
        },
        {"results.csv": "scenario,agent,seed,power,optimum,gap,exact,ci95,steps,seconds\r\n"},
    ],
)
def test_a_folder_from_before_the_ledger_is_still_replaced(released, tmp_path):
    for name, content in released.items():
        (tmp_path / name).write_text(content, "utf-8")
    for name in released:
        OutFolder(tmp_path, released).write(name, "new")
    assert {(tmp_path / name).read_text() for name in released} == {"new"}


def test_the_plot_of_a_format_1_run_is_its_own(tmp_path):
    run = shutil.copytree(DATA / "run-format-1-plug-in", tmp_path / "run")
    (run / "curve.png").write_text("old")
    OutFolder(run, ["curve.png"]).write("curve.png", "new")
    with pytest.raises(InputError, match="not macgym's"):
        OutFolder(run, ["run.json"])


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("report.html", ["compare", "unit-delay"]),
        ("comparison.json", ["compare", "unit-delay"]),
        ("steps.csv", ["study", "steps"]),
        ("online.csv", ["online", *QUICK, "--force"]),
        ("online.json", ["online", *QUICK, "--force"]),
        ("results.csv", ["sweep", *QUICK]),
        ("report.html", ["suite", "--agent", "pathwise", "--seeds", "1"]),
        ("curve.png", ["train", *QUICK, "--force"]),
        ("summary.json", ["train", *QUICK, "--seeds", "2", "--force"]),
        ("seed-1/result.json", ["train", *QUICK, "--seeds", "2", "--force"]),
    ],
)
def test_each_command_refuses_before_it_works(name, command, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    status, _, err = cli(capsys, *command, "--out", tmp_path)
    assert (status, name.split("/")[-1] in "".join(err.split())) == (2, True)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]
