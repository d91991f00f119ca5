"""Online learning at real rates: regret, your own agents, causality, and the command."""

import csv
import pickle

import numpy as np
import pytest

import macgym
from agents import OnlineSettings, compare_online, run_online
from agents.online import planning
from benchmarks.online import cases
from macgym import Change, InputError, Scenario, Terminal
from tests.helpers import cli, cli_json

PAIR = Scenario([Terminal([0, 1], [1, 4], 2), Terminal([0, 0.5], 1, 2, weight=2)], name="pair")
HEAVIER = Scenario([Terminal([0, 1], [8, 32], 2), Terminal([0.5, 1.5], 1, 2, weight=2)], name="b")


def at_once(deadline, rng):
    return lambda buffer, gain, law: buffer.sum()


def test_regret_is_against_the_real_optimum_on_the_same_draws():
    result = run_online(PAIR, OnlineSettings(at_once, slots=2000, seed=3))
    best, paths = macgym.solve(PAIR, rates="real"), result.course.paths
    spent = optimal = 0
    for index, (terminal, path) in enumerate(zip(PAIR.terminals, paths, strict=True)):
        rates = best.schedulers[index].run(terminal, path)
        spent += terminal.weight * best.law.power(index, path.arrivals, path.gains)
        optimal += terminal.weight * best.law.power(index, rates, path.gains)
    assert result.real_regret == pytest.approx(spent.sum() - optimal.sum())
    assert result.excess == pytest.approx(spent.sum() / optimal.sum() - 1)
    assert result.final_excess == pytest.approx(spent[1000:].sum() / optimal[1000:].sum() - 1)
    assert 0 < result.dd_excess < result.excess
    assert pickle.loads(pickle.dumps(result)).comparisons() == result.comparisons()


def test_a_run_on_the_grid_shows_what_real_rates_would_save():
    grid = run_online("near-far", OnlineSettings("dd", slots=3000))
    assert grid.curve[-1].regret < 0 < 0.6 < grid.excess < 0.8


@pytest.mark.parametrize("law", ["fixed", "learned"])
def test_adaptive_nears_the_optimum_and_beats_the_rules(law):
    settings = OnlineSettings(law=law, slots=2500)
    adaptive, *rules = runs = compare_online(PAIR, ["adaptive", "dd", "lyapunov"], settings)
    assert abs(adaptive.final_excess) < 0.01
    assert all(adaptive.excess < each.excess < 0.3 for each in rules)
    assert {(each.outages, each.late, each.rates) for each in runs} == {(0, 0, "real")}
    # Each source has at most 2 levels and no memory: 3 + 2 * 8 + 2 * 2 bytes, or 4 more as a chain.
    assert 0 < adaptive.largest_message <= 54 if law == "learned" else not adaptive.message_bytes


def test_the_future_moves_no_earlier_rate_or_law():
    agents, settings = ["adaptive", "lyapunov"], {"law": "learned", "slots": 120}
    steady = compare_online(PAIR, agents, OnlineSettings(**settings))
    switched = compare_online(
        PAIR, agents, OnlineSettings(changes=[Change(HEAVIER, 77)], **settings)
    )
    for one, other in zip(steady, switched, strict=True):
        early, late = (
            [
                [(slot, law.to_dict()) for slot, law in run.ledger.laws if (slot < 77) == before]
                for run in (one, other)
            ]
            for before in (True, False)
        )
        assert early[0] == early[1] and len(early[0]) > 3 and late[0] != late[1]
        assert np.array_equal(one.ledger.rates[:, :77], other.ledger.rates[:, :77])
        assert (other.outages, other.late) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["switches", "drift"])
def test_adaptive_follows_changes_untold(case):
    result = run_online(*cases(None)[case])
    assert (result.memory, result.outages, result.late) == (None, 0, 0)
    assert result.excess < result.dd_excess
    own, best = (each.costs[8500:].sum() for each in (result.ledger, result.course.reference))
    assert own < 1.02 * best


def test_an_own_agent_sees_one_slot_at_a_time_and_its_cost_curve():
    seen = []

    def make(deadline, rng):
        seen.append(own := [deadline, rng.random()])
        return lambda buffer, gain, law: own.append((buffer, gain, law)) or rng.normal(0, 3)

    result = run_online(PAIR, OnlineSettings(make, "learned", 40))
    assert (result.outages, result.late, result.agent) == (0, 0, "make")
    assert seen[0][0] == 2 and seen[0][1] != seen[1][1]
    costs = np.zeros(40)
    for own, path, rates, weight in zip(
        seen, result.course.paths, result.ledger.rates, (1, 2), strict=True
    ):
        buffers, gains, laws = zip(*own[2:], strict=True)
        assert np.array_equal([np.array(buffers)[:, -1], gains], [path.arrivals, path.gains])
        costs += [weight * law.cost(*each) for law, *each in zip(laws, rates, gains, strict=True)]
    assert costs == pytest.approx(result.ledger.costs)


def test_a_scheduler_is_never_shown_the_slots_to_come():
    class Peeking(macgym.Scheduler):
        def __call__(self, buffer, gain=1.0):
            return sum(buffer)

        def resume(self, path, buffer):
            raise AssertionError("it saw ahead")

    first, second = compare_online(PAIR, [Peeking(), at_once], OnlineSettings(slots=50))
    assert first.excess == second.excess


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (OnlineSettings(lambda deadline, rng: 3), "must return act"),
        (OnlineSettings(lambda: None), "raised TypeError"),
        (OnlineSettings(lambda deadline, rng: lambda *_: 1 / 0), "ZeroDivisionError.*line"),
        (OnlineSettings(lambda deadline, rng: lambda *_: np.nan), "not a rate"),
        (OnlineSettings("no_such_module:make"), "no module"),
        (OnlineSettings("plug-in", rates="real"), "adaptive"),
        (OnlineSettings("adaptive", rates="grid"), "knows no grid"),
        (OnlineSettings("dd", raw=True), "there are none"),
        (OnlineSettings("dd", bound="tight"), "unknown bound"),
    ],
)
def test_what_cannot_be_played_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        run_online(PAIR, settings)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["fixed", "learned"])
def test_radios_keep_to_their_limits_and_pay_their_prices(law):
    capped = Terminal([0, 1], [0.1, 2], 2, max_power=3, max_loss=0.22)
    scenario = Scenario([capped, Terminal([0, 1], 1, 2, delay_price=0.5)])
    result = run_online(scenario, OnlineSettings("adaptive", law, 20_000))
    first, second = result.ledger.terminals
    assert (result.outages, result.late) == (0, 0)
    assert first.peak_power <= 3 and first.loss == pytest.approx(0.22, abs=0.02)
    assert second.cost > second.power
    assert result.ledger.costs.mean() == pytest.approx(first.power + second.cost)
    assert abs(result.final_excess) < 0.1


@pytest.mark.slow
def test_past_the_solver_plans_are_learned(monkeypatch):
    monkeypatch.setattr(planning, "_MOST_STEPS", 100_000)
    settings = OnlineSettings("adaptive", "learned", 1500, bound="clairvoyant")
    result = run_online("patient", settings)
    assert (result.excess, result.outages, result.late) == (None, 0, 0)
    assert result.over_dd < 0


def test_raw_traces_are_played_whole_and_unrounded():
    trace = np.random.default_rng(0).exponential(0.3, 400)
    scenario = Scenario([Terminal({"trace": trace}, 1, 2)], 0.5)
    result = run_online(scenario, OnlineSettings(at_once, raw=True))
    assert result.ledger.rates[0] == pytest.approx(trace)
    assert result.average_power == pytest.approx(np.mean(4**trace - 1))
    assert result.excess > 0.1


def test_the_command_compares_agents_on_the_same_draws(capsys, tmp_path):
    (tmp_path / "pair.toml").write_bytes(PAIR.to_files()["scenario.toml"])
    (tmp_path / "online_mine.py").write_text(
        "def make(deadline, rng):\n    print('hello')\n    return lambda b, gain, law: b.sum()\n"
    )
    names = ["dd", f"{tmp_path}/online_mine.py:make", "plug-in"]
    command = ["online", tmp_path / "pair.toml", "--slots", 300, "--out", tmp_path / "out"]
    command += [part for name in names for part in ("--agent", name)]
    agents = cli_json(capsys, *command)["agents"]
    assert [(each["agent"], each["rates"]) for each in agents] == [
        *zip(names, ["real", "real", "grid"], strict=True)
    ]
    assert len({each["dd_excess"] for each in agents}) == 1
    assert agents[1]["excess"] == run_online(PAIR, OnlineSettings(at_once, slots=300)).excess
    with open(tmp_path / "out/online.csv") as file:
        last = {row["agent"]: float(row["real_regret"]) for row in csv.DictReader(file)}
    assert last == pytest.approx({each["agent"]: each["real_regret"] for each in agents})
    assert "tuned DD" in cli(capsys, *command, "--force")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("twins --switch-to twins --at 5 --at 9", "once for each change"),
        ("twins --over 5", "--over once"),
        ("patient --agent dd", "--rates real"),
        ("fading-3 --step 0.005 --agent q-learning", "q-learning would need"),
        ("twins --out /dev/null/run", "not a folder"),
    ],
)
def test_the_command_refuses_before_any_work(capsys, monkeypatch, flags, message):
    for name in ("grid", "real"):
        monkeypatch.setattr(macgym.Yardstick, name, property(lambda _: pytest.fail("it solved")))
    status, _, error = cli(capsys, "online", *flags.split())
    assert (status, message in " ".join(error.split())) == (2, True), error
