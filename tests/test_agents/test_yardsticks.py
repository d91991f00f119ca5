"""What a run is measured against: at real rates, on raw traces, and past the solvers' limits."""

import json
import math
import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import baselines
import macgym
from agents import AGENTS, Settings, load_run, train
from agents.learner import Task
from agents.loops import training
from agents.loops.teams import derived_seed
from macgym import InputError, LimitError, Scenario, Terminal
from macgym.solver import clairvoyant_bound, forget_solutions
from macgym.solver.real import simulated
from macgym_lab.comparison import compare
from macgym_lab.describe.training import training_json, training_table
from macgym_lab.output.console import as_text
from macgym_lab.plots.learning import learning_figure
from tests.helpers import cli, cli_json

LONE = Scenario([Terminal([0, 1, 2], [1, 4], 2)])
LONG = Scenario([Terminal([0, 1], [1, 4], 30)], name="long")
SMALL_PPO = {"n_envs": 4, "n_steps": 25, "batch_size": 50, "n_epochs": 1}
SLOTS = 20_000


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(simulated, "TUNING_SLOTS", 4000)
    for name, value in {"ROUNDS": 3, "CURVE_SLOTS": 2000, "FINAL_SLOTS": SLOTS}.items():
        monkeypatch.setattr(training, name, value)


def legend(runs):
    return " ".join(learning_figure(runs).axes[0].get_legend_handles_labels()[1])


def recorded(second_half):
    first_half = np.random.default_rng(0).exponential(0.4, 1500)
    return Scenario([Terminal({"trace": np.append(first_half, second_half)}, [1, 4], 2)], 0.25)


def test_a_grid_run_stands_beside_its_untrained_self_dd_and_both_optima():
    result = train(LONE, Settings("q-learning", seed=4, steps=20_000)).result
    grid, real, dd = (
        macgym.solve(LONE),
        macgym.solve(LONE, rates="real"),
        baselines.build("dd", LONE),
    )
    fresh = AGENTS["q-learning"].build(Task(LONE, 0, grid.law, 20_000, derived_seed(4, 0)))
    assert result.untrained == macgym.evaluate(LONE, fresh.scheduler(), grid.law).power
    assert result.untrained > result.power
    plain = macgym.evaluate(LONE, dd.schedulers, dd.law, seed=5)
    assert result.dd == pytest.approx(plain.power, abs=plain.ci95 + result.dd_ci95)
    assert result.gap == pytest.approx(result.power / grid.power - 1)
    assert result.real_gap == pytest.approx(result.power / real.power - 1)
    assert (result.lower_bound, result.lower_bound_kind) == (real.lower_bound, "real")
    assert (result.law_from, result.no_optimum, result.watts) == ("solver", None, None)


def test_real_rates_train_under_the_real_law_and_are_scored_with_its_control(tmp_path):
    run = train(LONE, Settings(steps=300, hyperparameters=SMALL_PPO, rates="real"), tmp_path)
    assert run.law.to_dict() == macgym.solve(LONE, rates="real").law.to_dict()
    saved = load_run(tmp_path)
    plain = macgym.evaluate(LONE, saved.schedulers, saved.law, slots=SLOTS)
    assert saved.result.ci95 < plain.ci95
    assert saved.result.power == pytest.approx(plain.power, abs=2 * plain.ci95)
    assert "The law comes from the solver" in as_text(training_table([run], tmp_path))
    assert "the grid's optimum" in legend([run])


@pytest.mark.parametrize(
    "settings",
    [Settings("pathwise", steps=40_000), Settings(steps=300, hyperparameters=SMALL_PPO)],
    ids=["pathwise", "grid-ppo"],
)
def test_past_the_limits_it_simulates_and_says_why(settings, tmp_path):
    run = train(LONG, settings, tmp_path, bound="clairvoyant")
    result = json.loads((tmp_path / "result.json").read_text())
    assert [result[key] for key in ("optimum", "gap", "real_gap", "proved")] == [None] * 4
    assert result["lower_bound"] == clairvoyant_bound(LONG, slots=SLOTS).power
    assert result["lower_bound"] < min(result["power"], result["dd"])
    assert 0 < result["dd_difference_ci95"] < result["ci95"] + result["dd_ci95"]
    assert (result["outages"], result["late"], result["exact"]) == (0, 0, False)
    assert load_run(tmp_path).result == run.result
    text = as_text(training_table([run], tmp_path))
    assert all(words in text for words in ("over bound", "over DD", "untrained", "too many states"))
    assert "clairvoyant" in legend([run])


def test_only_a_tabular_agent_refuses_for_size(tmp_path):
    with pytest.raises(LimitError, match=r"lists every state.*ppo, sac, pathwise"):
        train(LONG, Settings("plug-in"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "settings",
    [
        Settings("pathwise", steps=12_000, raw=True),
        Settings(steps=300, hyperparameters=SMALL_PPO, raw=True),
    ],
    ids=["pathwise", "ppo"],
)
def test_raw_learns_from_the_first_half_and_is_scored_on_the_second(settings, tmp_path):
    calm, busy = (recorded(np.random.default_rng(1).exponential(mean, 1500)) for mean in (0.2, 0.6))
    other, run = train(calm, settings), train(busy, settings, tmp_path)
    saved, held_out = load_run(tmp_path), busy.raw_split().held_out
    scores = [
        macgym.evaluate(busy, each.schedulers, each.law, paths=held_out).power
        for each in (other, run, saved)
    ]
    assert scores == [run.result.power] * 3
    assert other.result.power < run.result.power / 2
    assert other.result.dd < run.result.dd / 2
    assert run.result.lower_bound == clairvoyant_bound(busy, held_out).power
    assert (run.settings.rates, run.result.optimum, run.result.real_gap) == ("real", None, None)


def test_a_link_adds_watts_and_dbm(capsys, tmp_path):
    (tmp_path / "link.toml").write_text(
        '[link]\nbandwidth = "1 MHz"\nslot = "1 ms"\nnoise = "-174 dBm/Hz"\n'
        '[[terminal]]\narrivals = "125 bytes"\ngain = "-100 dB"\ndeadline = "1 ms"\n'
    )
    command = ["train", tmp_path / "link.toml", "--agent", "pathwise", "--steps", 1]
    summary = cli_json(capsys, *command, "--out", tmp_path / "run")
    assert summary["watts"] == pytest.approx(39.81e-6, rel=1e-3)
    assert (summary["rates"], summary["law_from"]) == ("real", "learned")
    assert "-14.00" in cli(capsys, "train", "--resume", "--out", tmp_path / "run")[1]


def test_several_seeds_give_medians_and_nulls(tmp_path):
    settings = [Settings("pathwise", seed, steps=20_000) for seed in range(3)]
    runs = [train(LONG, each, bound="clairvoyant") for each in settings]
    summary, powers = training_json(runs, tmp_path), sorted(run.result.power for run in runs)
    assert summary["power"] == powers[1] > powers[0]
    assert max(powers[2] - powers[1], powers[1] - powers[0]) <= summary["ci95"] < math.inf
    assert [summary[key] for key in ("gap", "real_gap", "worst_gap", "gap_interval")] == [None] * 4
    assert "Over 3 seeds, against tuned DD" in as_text(training_table(runs, tmp_path))


def test_an_optimum_that_is_not_proved_is_called_so(tmp_path, monkeypatch):
    monkeypatch.setattr(macgym.Solution, "proved", False)
    run = train(LONE, Settings("plug-in", steps=100))
    text = as_text(training_table([run], tmp_path))
    assert (run.result.proved, "not proved" in text, "grid optimum" in text) == (False, True, False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (Settings(rates="rael"), "Did you mean 'real'"),
        (Settings("dqn", rates="real"), 'For `rates="real"`, choose an `agent` from: ppo, sac'),
        (Settings("plug-in", raw=True), "For `raw=True`"),
        (Settings(raw=True, replay=True), "choose one"),
        (Settings("pathwise", refit=True), "always learns its law"),
        (Settings("pathwise", raw=True), "trace"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(LONE, settings, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_command_refuses_before_it_trains(capsys, tmp_path):
    status, _, err = cli(capsys, "train", "twins", "--agent", "pathwise", "--rates", "grid")
    assert (status, "does not go with --rates grid" in err) == (2, True)
    (tmp_path / "curve.png").write_text("mine")
    status, _, err = cli(capsys, "train", "twins", "--out", tmp_path, "--force")
    assert (status, "curve.png" in err) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_train_and_compare_have_one_yardstick():
    quick = {"bound": "clairvoyant"}
    result = train(LONG, Settings("pathwise", steps=2000), **quick).result
    found = compare(LONG, schemes=["dd"], slots=SLOTS, **quick)
    assert (result.dd, result.lower_bound) == (found.rows[0].power, found.lower_bound)


def test_a_scenario_with_radios_trains_at_real_rates_and_says_so(capsys, tmp_path):
    (path := tmp_path / "radio.toml").write_text(
        "[[terminal]]\narrivals = [0, 1]\ngain = [0.5, 4]\ndeadline = 2\nmax_power = 3\n"
        "loss_price = 9\ndelay_price = 0.1\n"
    )
    small = [f"--set={name}={value}" for name, value in SMALL_PPO.items()]
    status, out, err = cli(
        capsys, "train", path, "--steps", 300, *small, "--out", tmp_path / "run", "--json"
    )
    summary, real = json.loads(out), macgym.solve(path, rates="real")
    (own,) = summary["terminals"]
    assert (status, summary["rates"], "trains at real rates" in err) == (0, "real", True)
    assert own["peak_power"] <= 3
    charges = 0.5 * (9 * own["loss"] + 0.1 * own["delay"])
    assert summary["cost"] == pytest.approx(own["power"] + charges, rel=0.01)
    assert summary["real_gap"] == pytest.approx(summary["cost"] / real.cost - 1)
    assert summary["cost"] + summary["cost_ci95"] > real.lower_bound
    assert "Each terminal" in cli(capsys, "train", "--resume", "--out", tmp_path / "run")[1]
    for flags, message in [
        ("--rates=grid", "does not go with"),
        ("--agent=plug-in", "real radios"),
    ]:
        status, _, err = cli(capsys, "train", path, flags)
        assert (status, message in err) == (2, True)


def test_a_seed_that_misses_a_limit_is_marked_and_ranks_last(tmp_path):
    run = train(LONE, Settings("plug-in", steps=100))
    results = [replace(run.result, gap=gap, meets_limits=gap > 0) for gap in (-0.5, 0.1, 0.2)]
    runs = [replace(run, result=result) for result in results]
    summary = training_json(runs, tmp_path)
    assert (summary["gap"], summary["meets_limits"]) == (0.2, False)
    assert as_text(training_table(runs, tmp_path)).count("MISSES A LIMIT") == 1


def test_training_leaves_the_callers_generators_alone():
    def seed():
        random.seed(1), np.random.seed(2), torch.manual_seed(3)  # noqa: NPY002

    def draw(run=None):
        drawn.append((random.random(), np.random.rand(), torch.rand(1).item()))  # noqa: NPY002

    seed()
    drawn = []
    train(LONE, Settings(steps=300, hyperparameters=SMALL_PPO), progress=draw)
    draw()
    seed()
    for _ in range(4):
        draw()
    assert drawn[:4] == drawn[4:]


def test_q_learning_refuses_its_size_before_anything_is_solved(monkeypatch):
    monkeypatch.setattr(training, "first_law", None)
    with pytest.raises(LimitError, match="q-learning would need"):
        train(Scenario([Terminal([0, 1, 2], 1, 7)], 1 / 64), Settings("q-learning"))


@pytest.mark.slow
def test_past_the_solver_the_bracket_is_learned_once_and_serves_every_command(
    cache_folder, monkeypatch, request
):
    request.addfinalizer(forget_solutions)
    monkeypatch.setattr(agents.reference, "EFFORT", 0.01)
    scenario = Scenario([Terminal([0, 1], [1, 4], 25)])
    first = agents.yardstick(scenario)
    bound, law = first.bound, first.bracket.law
    assert first.clairvoyant.power < bound.cost == first.bracket.lower_bound < first.bracket.cost
    other = agents.bracket_under(scenario, macgym.tdma_law(scenario))
    forget_solutions()
    monkeypatch.setattr(agents.yardsticks, "learn_reference", None)
    assert agents.yardstick(scenario).bound == macgym.Yardstick(scenario).bound == bound
    run = train(scenario, Settings("pathwise", steps=2000))
    assert run.result.lower_bound_kind == "foresight"
    assert 0 < run.result.bound_gap_ci95 < run.result.ci95 / run.result.power
    assert "holds at 95%" in as_text(training_table([run], cache_folder))
    for own, bracket in ((law, first.bracket), (other.law, other)):
        env = gym.make_vec(macgym.ENV_ID, 4, scenario=scenario, continuous=True, law=own)
        result = macgym.score(lambda seen: np.ones((len(seen), 1)), env, slots=2000)
        assert result.lower_bound == bracket.terminal_bounds[0]
