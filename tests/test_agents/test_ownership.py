"""A run replaces and deletes its own files, and no others."""

import json
import os
import shutil

import pytest

from agents import Settings, load_run
from agents.store.records import CurvePoint
from agents.store.runs import Run, RunFolder
from macgym import InputError, Scenario, Terminal, solve
from macgym.support.storage import LEDGER
from tests.helpers import DATA

BEST = solve(Scenario([Terminal([0, 1], 1, 2)]))
MINE = [
    "notes.txt",
    "checkpoint-500/model.safetensors",
    "checkpoint-501/law.json",
    "checkpoint-1/model.safetensors",
    "checkpoint-20/notes.txt",
    "tensorboard/PPO_1/events.out.tfevents.1",
    "tensorboard/score/notes.txt",
    ".download.partial",
    ".run.json.partial",
]


def train(path, force=True, rounds=3, **settings):
    """What training does to its folder."""
    folder, run = RunFolder(path), Run(BEST.scenario, Settings("plug-in", **settings), BEST.law)
    folder.check_free(force)
    folder.start(run)
    run.schedulers = list(BEST.schedulers)
    for number in range(rounds):
        if settings.get("tensorboard"):
            put(path, [f"tensorboard/score/events.out.tfevents.{number}"])
        run.curve.append(CurvePoint(number, 1.0, 0.0, True, 0.0, 0.0))
        folder.save(run, [{"state.npz": b"learned"}])


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != LEDGER)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture(params=["none", "format 1", "format 2", "copied", "damaged 1", "damaged 2"])
def folder(request, tmp_path):
    path = tmp_path / "run"
    if request.param.endswith("1"):
        shutil.copytree(DATA / "run-format-1-plug-in", path)
        (path / "curve.png").write_bytes(b"plot")
    elif request.param != "none":
        train(path, rounds=20)
    if request.param == "copied":
        (path / LEDGER).unlink()
    if request.param.startswith("damaged"):
        (path / "run.json").write_text("{")
        (path / "scenario.toml").write_text("")
    return path


def test_force_replaces_all_of_a_run_and_nothing_else(folder, tmp_path):
    put(folder, MINE)
    train(folder)
    train(tmp_path / "clean")
    assert files(folder) == files(tmp_path / "clean") | {
        name: f"my {name}".encode() for name in MINE
    }
    assert len(load_run(folder).curve) == 3


@pytest.mark.parametrize(
    "name",
    [
        "scenario.toml",
        "result.json",
        "curve.csv",
        "run.json",
        "checkpoint-7/law.json",
        "checkpoint-7",
    ],
)
def test_a_folder_that_is_no_run_is_refused_and_left_whole(name, tmp_path):
    put(tmp_path, [name, "checkpoint-500/model.safetensors"])
    before = files(tmp_path)
    with pytest.raises(InputError, match=f"would overwrite its {name}"):
        train(tmp_path)
    assert files(tmp_path) == before
    assert not (tmp_path / LEDGER).exists()


def test_another_programs_manifest_is_no_run(tmp_path):
    put(tmp_path, ["result.json"])
    (tmp_path / "run.json").write_text(json.dumps({"format": 1, "sha256": {"result.json": ""}}))
    with pytest.raises(InputError, match="no part of a run"):
        train(tmp_path)
    with pytest.raises(InputError, match="not that of a macgym run"):
        load_run(tmp_path)


def test_a_users_file_stops_an_unfinished_run_before_it_is_overwritten(tmp_path):
    train(tmp_path)
    put(tmp_path, ["result.json"])
    folder = RunFolder(tmp_path)
    with pytest.raises(InputError, match=r"result\.json"):
        folder.save(folder.load(), [{}])
    with pytest.raises(InputError, match=r"result\.json"):
        train(tmp_path)
    assert len(load_run(tmp_path).curve) == 3


def test_a_copy_of_a_checkpoint_is_the_users(tmp_path):
    train(tmp_path)
    kept = files(shutil.copytree(tmp_path / "checkpoint-3", tmp_path / "checkpoint-300"))
    train(tmp_path, rounds=1)
    assert files(tmp_path / "checkpoint-300") == kept
    assert not (tmp_path / "checkpoint-3").exists()


@pytest.mark.parametrize("name", ["checkpoint-3", "scenario.toml", "tensorboard", LEDGER])
def test_no_link_is_followed_or_replaced(name, tmp_path):
    run, away = tmp_path / "run", tmp_path / "away"
    train(run, tensorboard=True)
    away.mkdir()
    (run / name).symlink_to((run / name).rename(away / name))
    before = files(tmp_path)
    with pytest.raises(InputError, match=name):
        train(run, tensorboard=True)
    assert (run / name).is_symlink()
    assert files(tmp_path) == before


def test_a_manifest_cannot_name_files_outside_the_run(tmp_path):
    run = shutil.copytree(DATA / "run-format-1-plug-in", tmp_path / "run")
    put(tmp_path, ["thesis.tex", "run/notes.txt"])
    manifest = json.loads((run / "run.json").read_text())
    manifest["sha256"] |= dict.fromkeys(
        ["../thesis.tex", str(tmp_path / "thesis.tex"), "notes.txt"], ""
    )
    (run / "run.json").write_text(json.dumps(manifest))
    train(run)
    assert (tmp_path / "thesis.tex").exists()
    assert (run / "notes.txt").exists()


def test_a_runs_own_logs_and_half_written_files_go(tmp_path):
    train(tmp_path, tensorboard=True)
    put(tmp_path, ["checkpoint-3/.law.json.77.partial", ".run.json.77.partial"])
    train(tmp_path, rounds=1)
    assert sorted(os.listdir(tmp_path)) == [LEDGER, "checkpoint-1", "run.json", "scenario.toml"]


@pytest.mark.parametrize("operation", ["replace", "unlink"])
def test_a_kill_at_any_moment_of_a_replacement_leaves_it_replaceable(
    operation, tmp_path, monkeypatch
):
    train(tmp_path / "clean", rounds=1)
    real, budget = getattr(os, operation), [-1]

    def failing(*arguments, **keywords):
        budget[0] -= 1
        if budget[0] == -1:
            raise KeyboardInterrupt
        real(*arguments, **keywords)

    monkeypatch.setattr(os, operation, failing)
    for survived in range(100):
        run = shutil.copytree(DATA / "run-format-1-plug-in", tmp_path / str(survived))
        put(run, MINE[:2])
        budget[0] = survived
        try:
            train(run, rounds=1)
            break
        except KeyboardInterrupt:
            train(run, rounds=1)
        assert files(run).keys() == {*files(tmp_path / "clean"), *MINE[:2]}
    assert 7 < survived < 99
