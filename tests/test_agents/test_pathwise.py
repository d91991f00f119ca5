"""The differentiable buffer and law, the gradient, and what the pathwise agent learns."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import macgym
from agents.learner import Task
from agents.pathwise.differentiable import DifferentiableBuffer, DifferentiableLaw
from agents.pathwise.finish import finished_law
from agents.pathwise.gradient import marginal_costs, price
from agents.pathwise.learner import Pathwise
from agents.pathwise.network import Networks
from agents.pathwise.samples import Sampler
from agents.pathwise.scheduler import (
    FIXED_FEATURES,
    MAX_HORIZONS,
    ROBUST,
    PathwiseScheduler,
    Rollout,
    View,
    horizons_for,
    roll_out,
)
from baselines import Robust
from macgym import InputError, Scenario, Scheduler, Terminal
from macgym.law import count_outages
from macgym.scheduling.buffer import send_legal
from macgym.sources.paths import sample_paths
from tests.helpers import ROOT, python, traced_scenario

SEEDS = st.integers(0, 2**31)


def random_law(generator, terminals, layers=6):
    law = DifferentiableLaw(terminals, layers, generator.uniform(0.1, 0.6))
    law.logits.data[:] = torch.from_numpy(generator.normal(0, 2, (layers, terminals)))
    return law


def random_networks(generator, deadline):
    view = View(0.8, 0.1, 0.7, horizons_for(deadline))
    inputs = FIXED_FEATURES + len(view.horizons)
    networks = Networks(np.eye(inputs)[[ROBUST]], 8, generator)
    for parameter in (networks.last, networks.bias):
        parameter.data[:] = torch.from_numpy(generator.normal(0, 0.15, parameter.shape))
    return view, networks


def trained(scenario, steps, raw=False, **hyperparameters):
    law = macgym.SharedLaw([np.full(len(scenario), 1 / len(scenario))], 1)
    learner = Pathwise(Task(scenario, 0, law, max(steps, 1), 0, hyperparameters, raw=raw))
    learner.learn(steps, [1])
    return learner


@given(SEEDS, st.integers(1, 5))
def test_the_buffer_does_what_the_real_one_does(seed, deadline):
    generator = np.random.default_rng(seed)
    buffer, real = DifferentiableBuffer(deadline, (), torch.float64), np.zeros(deadline)
    for arrival, wanted in generator.choice([0, 0.3, 1, 2.5], (12, 2)) - [0, 0.2]:
        real[-1] = arrival
        buffer.arrive(torch.tensor(arrival))
        assert buffer.entries.numpy() == pytest.approx(real, abs=1e-12)
        assert buffer.steady_rates.max().item() == pytest.approx(Robust()(real), abs=1e-12)
        sent = buffer.send(torch.tensor(wanted)).item()
        assert sent == pytest.approx(send_legal(real, wanted), abs=1e-12)


@given(SEEDS, st.integers(1, 4))
def test_the_law_prices_as_its_export_does_and_has_no_outage(seed, terminals):
    generator = np.random.default_rng(seed)
    law = random_law(generator, terminals)
    rates = generator.uniform(-0.3, 3, (terminals, 30)).clip(0)
    received = law(torch.from_numpy(rates)).detach().numpy()
    assert received == pytest.approx(law.export().slot_received(rates, rates), rel=1e-9)
    assert count_outages(rates, received) == 0


def test_autograd_through_buffer_and_law_agrees_with_finite_differences():
    generator = np.random.default_rng(0)
    law = random_law(generator, 2)
    arrivals, gains = torch.from_numpy(generator.uniform(0.1, 1.5, (2, 8, 2, 3)))

    def power(tilt, logits):
        def policy(buffer, gain):
            return tilt[0] * buffer.steady_rates.amax(-1) + tilt[1] * gain.log()

        rates = DifferentiableBuffer(3, (2, 3), torch.float64).play(policy, arrivals, gains)
        received = torch.func.functional_call(law, {"logits": logits}, rates.transpose(0, 1))
        return (received / gains.transpose(0, 1)).mean()

    tilt = torch.tensor([1.1, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(power, (tilt, law.logits))


@pytest.mark.parametrize("deadline", [2, 4, 30])
def test_the_agents_gradient_is_that_of_autograd_through_the_buffer(deadline):
    generator, slots, windows = np.random.default_rng(deadline), 70, 3
    (view, networks), law = random_networks(generator, deadline), random_law(generator, 1)
    arrivals, gains = generator.uniform(0.05, 2, (2, slots, windows))
    features = np.zeros((slots, windows, networks.direct.shape[1]), np.float32)
    record = Rollout(features, *np.zeros((3, slots, windows)))
    roll_out(view, networks.weights(0), arrivals, gains, record)
    priced = price(law, record.sent[None], 1 / gains[None])
    costs = marginal_costs(priced.prices, record.catching_up[None], np.zeros((1, windows)))
    signal = torch.from_numpy(costs * (record.excess == 0) * view.rate_unit).float().flatten(1)
    asked = networks(torch.from_numpy(features[None]).flatten(1, 2))
    swept = torch.autograd.grad(asked, list(networks.parameters()), signal)

    newest = iter(torch.from_numpy(arrivals))

    def policy(buffer, gain):
        steady, ones = buffer.steady_rates / view.rate_unit, torch.ones_like(gain)
        level = (gain.log() - view.mean_log_gain) / view.log_gain_unit
        fixed = [ones, steady.amax(-1), level, (next(newest) / view.rate_unit).sqrt(), 0 * ones]
        seen = torch.cat([torch.stack(fixed, -1), steady[:, view.horizons - 1]], -1)
        return networks(seen.float()[None])[0].double() * view.rate_unit

    buffer = DifferentiableBuffer(deadline, (windows,), torch.float64)
    rates = buffer.play(policy, torch.from_numpy(arrivals), torch.from_numpy(gains))
    power = (law(rates[None]) / torch.from_numpy(gains)).sum()
    assert power.item() == pytest.approx(priced.power, rel=1e-5)
    for ours, plain in zip(swept, torch.autograd.grad(power, networks.parameters()), strict=True):
        assert (ours - plain).norm() < 1e-3 * plain.norm()


@pytest.mark.parametrize("deadline", [1, 3, 40])
def test_the_compiled_scheduler_runs_as_it_answers_and_survives_its_arrays(deadline):
    view, networks = random_networks(np.random.default_rng(0), deadline)
    terminal = Terminal([0, 1, 3], [0.5, 2], deadline)
    arrays = PathwiseScheduler(view, networks.weights(0)).to_arrays()
    scheduler = PathwiseScheduler.from_arrays(arrays, terminal)
    (path,) = sample_paths(Scenario([terminal]), 300)
    slot_by_slot = Scheduler.run(scheduler, terminal, path)
    assert scheduler.run(terminal, path) == pytest.approx(slot_by_slot, abs=1e-4)
    with pytest.raises(InputError, match="not for buffers of 2"):
        scheduler([1, 1])
    for name, damaged in {
        "horizons": view.horizons + 1,
        "second": arrays["second"][1:],
        "last": arrays["last"] * np.nan,
        "rate_unit": 0,
    }.items():
        with pytest.raises(ValueError, match="does not fit"):
            PathwiseScheduler.from_arrays({**arrays, name: damaged}, terminal)


@given(st.integers(1, 100_000))
def test_horizons_are_few_and_rise_to_the_deadline(deadline):
    horizons = horizons_for(deadline)
    assert (horizons[0], horizons[-1], len(horizons)) == (1, deadline, min(deadline, MAX_HORIZONS))
    assert np.all(np.diff(horizons) > 0)


def test_it_comes_near_the_real_optimum_under_memory_at_any_scale_of_gain():
    chain = [[0.8, 0.2], [0.05, 0.95]]
    scenario = Scenario(
        [
            Terminal([0, 1, 2], {"values": [5e-13, 4e-12], "transitions": chain}, 3),
            Terminal([0, 1], [1e-12, 3e-12], 2, weight=3),
        ]
    )
    best = macgym.solve(scenario, rates="real")
    before, after = (
        macgym.evaluate(
            scenario, each.schedulers(), each.law, slots=50_000, control=best.schedulers
        )
        for each in (trained(scenario, 0), trained(scenario, 600_000))
    )
    assert best.lower_bound - after.ci95 < after.power < 1.015 * best.power < 0.85 * before.power
    assert (after.outages, after.late) == (0, 0)


def test_at_deadline_one_it_learns_the_sorted_law():
    scenario = Scenario.load("unit-delay")
    learner = trained(scenario, 1_500_000, width=1)
    soft, final = (
        macgym.evaluate(scenario, learner.schedulers(), law).power
        for law in (learner._law.export(), learner.law)
    )
    assert 90 <= soft < 90.5 and final == pytest.approx(90)


@pytest.mark.parametrize(
    "terminals",
    [
        [Terminal(0, 1, 2)],
        [Terminal([0, 1e-6], [1e-90, 1e-80], 3, 1e50), Terminal(0), Terminal([0, 1], 1, 2)],
        [Terminal([0, 40], [1, 4], 3), Terminal([10, 30], 1, 1)],
        [Terminal([0, 3], [1, 4], 200)],
        [Terminal([0, 0.25], [1, 1 + index], 2) for index in range(30)],
    ],
    ids=["idle", "tiny", "large", "deadline-200", "30-terminals"],
)
def test_extreme_scenarios_train_without_outage_or_late_bit(terminals):
    scenario = Scenario(terminals)
    learner = trained(scenario, 20_000)
    score = macgym.evaluate(scenario, learner.schedulers(), learner.law, exact=False, slots=2000)
    assert np.isfinite(score.power)
    assert (score.outages, score.late) == (0, 0)


def test_the_last_sort_replaces_a_soft_law_but_not_a_best_one():
    scenario = Scenario.load("unit-delay")
    paths, best = sample_paths(scenario, 20_000), macgym.solve(scenario).law
    rates, gains = np.reshape(
        [(path.arrivals, path.gains) for path in paths], (2, 2, 50, -1)
    ).swapaxes(0, 1)
    sort = finished_law(macgym.SharedLaw([[0.5, 0.5]], 1), [1, 1], rates, gains)
    assert macgym.evaluate(scenario, Robust(), sort, paths=paths).power == pytest.approx(
        macgym.evaluate(scenario, Robust(), best, paths=paths).power
    )
    assert finished_law(best, [1, 1], rates, gains) is best


def test_a_seed_gives_one_result_whatever_the_threads():
    before, states = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        states.append(trained(Scenario.load("fading-2"), 10_000).save())
    torch.set_num_threads(before)
    assert states[0] == states[1]


def test_windows_of_a_recording_come_from_its_first_half_and_never_repeat():
    readings = np.concatenate([np.linspace(1, 2, 50), np.full(50, 9.0)])
    fitted = Scenario([Terminal({"trace": readings}, {"trace": readings}, 2)]).raw_split().fitted
    task = Task(fitted, 0, None, 1, 0, raw=True)
    arrivals, gains = Sampler(task, 0.0, np.random.default_rng(0)).windows(20, 200)
    assert set(arrivals.ravel()) == set(gains.ravel()) == set(readings[:50])
    assert abs(np.corrcoef(arrivals.ravel(), gains.ravel())[0, 1]) < 0.2
    arrivals, _ = Sampler(task, 0.1, np.random.default_rng(0)).windows(20, 200)
    assert len(set(arrivals[0, 0])) > 190


def test_it_gains_on_the_unseen_half_of_a_short_recording():
    scenario = traced_scenario()
    split = scenario.raw_split()
    before, after = (
        macgym.evaluate(scenario, each.schedulers(), each.law, paths=split.held_out).power
        for each in (trained(split.fitted, steps, raw=True) for steps in (0, 200_000))
    )
    assert after < 0.97 * before


@pytest.mark.parametrize(
    ("hyperparameters", "message"),
    [
        ({"widht": 8}, "Did you mean 'width'"),
        ({"layers": 0}, "layers must be"),
        ({"batch_size": 10**9}, "batch_size must be"),
        ({"learning_rate": "fast"}, "learning_rate must be"),
        ({"jitter": float("nan")}, "jitter must be"),
    ],
)
def test_bad_hyperparameters_are_named(hyperparameters, message):
    with pytest.raises(InputError, match=message):
        trained(Scenario.load("twins"), 1, **hyperparameters)


def test_the_example_beats_the_grid():
    printed = python((ROOT / "examples" / "your_own_network.py").read_text())
    own, grid = (int(re.search(rf"{words} (\d+)", printed)[1]) for words in ("spend", "optimum is"))
    assert 185 < own < 0.95 * grid
