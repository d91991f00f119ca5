import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import macgym
from macgym import InputError, LimitError, Scenario, Tariff, Terminal, real_response, solve
from macgym.law import law_from_dict
from macgym.scheduling.buffer import send_legal
from macgym.sources.paths import sample_paths
from tests.strategies import seeds, shared_law

LINK = {"bandwidth": "1 MHz", "slot": "1 ms"}
FADES = {"values": [0.05, 0.5, 2], "probabilities": [0.1, 0.4, 0.5]}


def pair(first, second=None):
    return Scenario(
        [Terminal([0, 0.5, 1], FADES, 3, **first), Terminal([0, 1], [1, 4], 2, **(second or {}))]
    )


# From a separate solver: the least cost lies between these.
BRACKETS = {
    "priced-loss": (pair({"loss_price": 30}, {"loss_price": 30}), 3.30658, 3.30805),
    "priced-loss-limits": (pair({"max_loss": 0.015941}, {"max_loss": 0}), 3.06747, 3.06894),
    "capped": (
        pair({"max_power": 4, "loss_price": 100}, {"max_power": 3, "loss_price": 100}),
        4.31083,
        4.33295,
    ),
    "capped-limits": (
        pair({"max_power": 4, "max_loss": 0.01205}, {"max_power": 3, "max_loss": 0.0086}),
        3.27833,
        3.30051,
    ),
    "hurried": (pair({"delay_price": 1.5}, {"delay_price": 1}), 4.06293, 4.06717),
    "hurried-limits": (pair({"mean_delay": 0.47675}, {"mean_delay": 0.35198}), 3.52937, 3.53362),
    "all-three": (pair({"max_power": 4, "loss_price": 60, "delay_price": 0.5}), 3.65626, 3.65866),
    "all-three-limits": (
        pair({"max_power": 4, "max_loss": 0.008701, "mean_delay": 0.563449}),
        3.25437,
        3.25678,
    ),
}
tariffs = st.builds(
    Tariff,
    st.sampled_from([0.3, 4, np.inf]),
    st.sampled_from([0.5, 10, 1000]),
    st.sampled_from([0.0, 0.7]),
)


@pytest.mark.parametrize("name", BRACKETS)
def test_the_reference_brackets_are_met(name):
    scenario, at_least, at_most = BRACKETS[name]
    best = solve(scenario, rates="real")
    assert best.cost >= at_least and best.lower_bound <= at_most
    assert best.proved and best.max_gap <= (1e-3 if name in ("priced-loss", "hurried") else 5e-3)
    assert (best.cost == best.power) == name.endswith("limits")
    assert sum(each.cost for each in best.terminals) == pytest.approx(best.cost, rel=1e-9)
    for terminal, figures in zip(scenario.terminals, best.terminals, strict=True):
        assert figures.peak_power <= terminal.radio.max_power
        assert figures.loss <= (terminal.radio.max_loss or terminal.radio.may_lose) + 1e-12
        assert figures.delay <= (terminal.radio.mean_delay or terminal.deadline) + 1e-12


@pytest.mark.parametrize("name", ["capped-limits", "all-three"])
def test_playing_the_solution_gives_its_figures(name):
    best = solve(BRACKETS[name][0], rates="real")
    terminal, figures = best.scenario.terminals[0], best.terminals[0]
    path = sample_paths(best.scenario, 400_000)[0]
    rates = best.schedulers[0].run(terminal, path)
    slots = best.law.cost_curve(0).play(rates, path.gains)
    assert slots.power.mean() == pytest.approx(figures.power, rel=0.01)
    assert slots.lost.mean() / 0.5 == pytest.approx(figures.loss, rel=0.06)
    assert np.cumsum(path.arrivals - rates).mean() / 0.5 == pytest.approx(figures.delay, rel=0.01)


@given(seeds, tariffs, st.floats(0.01, 10), st.floats(0, 3))
def test_the_slot_sends_what_costs_least(seed, tariff, gain, rate):
    law = shared_law(2, seed).with_tariffs([tariff] * 2)
    tried = np.linspace(0, rate, 4001)
    powers = law.power(0, tried, gain)
    costs = np.where(
        powers <= tariff.max_power, powers + tariff.loss_price * (rate - tried), np.inf
    )
    slot = law.cost_curve(0).play(rate, gain, carried=2)
    assert slot.sent == pytest.approx(tried[costs.argmin()], abs=1e-3)
    assert slot.power == pytest.approx(law.power(0, slot.sent, gain), rel=1e-9)
    spent = slot.power + tariff.loss_price * (rate - slot.sent)
    assert spent <= costs.min() + 1e-9
    assert slot.cost == pytest.approx(spent + 2 * tariff.delay_price)


@given(seeds, tariffs, st.floats(0.01, 10), st.floats(0.01, 3))
def test_the_slope_is_the_costs_derivative_and_has_an_inverse(seed, tariff, gain, rate):
    curve = shared_law(2, seed).with_tariffs([tariff] * 2).cost_curve(1)
    slope = curve.slope(rate, gain)
    below = (curve.cost(rate, gain) - curve.cost(rate - 1e-7, gain)) / 1e-7
    assert slope == pytest.approx(below, rel=1e-4)
    assert curve.rate(slope * (1 - 1e-6), gain) <= rate <= curve.rate(slope * (1 + 1e-6), gain)


@given(seeds, st.lists(tariffs, min_size=3, max_size=3))
def test_any_rates_keep_the_limit_the_bits_and_the_channel(seed, own):
    generator, law = np.random.default_rng(seed), shared_law(3, seed).with_tariffs(own)
    sent, received = np.empty((2, 3, 50))
    for index in range(3):
        arrivals, wishes, gains = generator.exponential(0.5, (3, 50))
        buffer, rates = np.zeros(3), np.empty(50)
        for slot in range(50):
            buffer[-1] = arrivals[slot]
            rates[slot] = send_legal(buffer, wishes[slot])
        slots = law.cost_curve(index).play(rates, gains)
        assert slots.power.max() <= own[index].max_power and slots.lost.min() >= 0
        assert slots.sent.sum() + slots.lost.sum() + buffer.sum() == pytest.approx(arrivals.sum())
        sent[index], received[index] = slots.sent, slots.power * gains
    for subset in map(np.array, itertools.product([0, 1], repeat=3)):
        assert np.all(subset @ received >= (4 ** (subset @ sent) - 1) * (1 - 1e-9))


@settings(max_examples=4)
@given(
    st.sampled_from([0.02, 0.05]),
    st.sampled_from([0.3, 0.5]),
    st.sampled_from([5, 9]),
    st.integers(0, 2),
)
def test_a_looser_limit_never_costs_more(max_loss, mean_delay, max_power, loosened):
    limits = {"max_loss": max_loss, "mean_delay": mean_delay, "max_power": max_power}
    key = list(limits)[loosened]
    tight, loose = (
        solve(pair(each), rates="real") for each in (limits, limits | {key: 1.5 * limits[key]})
    )
    assert loose.lower_bound <= tight.cost
    assert loose.cost <= tight.cost * (1 + loose.tolerance)


def test_a_long_deadline_agrees_with_a_programme_over_the_queue():
    """Berry and Gallager's model, in which the state is the queue alone."""
    gains, steps, max_power, loss_price, delay_price = np.array([0.25, 2]), 128, 6, 20, 4
    queue = np.arange(4 * steps + 1) / steps
    sent = np.minimum(
        queue,
        np.log(np.minimum(1 + max_power * gains, loss_price * gains / np.log(4)))[:, None]
        / np.log(4),
    )
    slot = (4**sent - 1) / gains[:, None] + loss_price * (queue - sent)
    leaving = np.arange(len(queue))[:, None] - np.arange(3 * steps + 1)
    options = np.where(leaving >= 0, slot[:, np.maximum(leaving, 0)], np.inf)
    values = np.zeros(3 * steps + 1)
    for _ in range(60):
        best = (options + values + delay_price * queue[: len(values)]).min(axis=2).mean(axis=0)
        swept = (best[: len(values)] + best[steps:]) / 2
        average, values = swept[0], swept - swept[0]
    radio = {"max_power": max_power, "loss_price": loss_price, "delay_price": delay_price}
    best = solve(Scenario([Terminal([0, 1], gains, 8, **radio)]), rates="real", tolerance=1e-3)
    assert best.lower_bound <= average
    assert best.cost == pytest.approx(average, rel=2e-3)


def test_deadline_one_agrees_with_a_programme_from_the_outage_inequalities():
    sizes, gains, caps, allowed = (1.0, 0.5), np.array([[0.2, 2], [0.5, 1]]), (6, 5), (0.25, 0.1)

    def slack(unknowns):
        sent, power = unknowns.reshape(2, 2, 2)
        received = power * gains
        both = received[0][:, None] + received[1] + 1 - 4 ** (sent[0][:, None] + sent[1])
        kept = sent.mean(axis=1) - np.multiply(sizes, np.subtract(1, allowed))
        return np.concatenate([both.ravel(), (received + 1 - 4**sent).ravel(), kept])

    bounds = [(0, most) for most in (*sizes, *caps) for _ in range(2)]
    plain = optimize.minimize(
        lambda unknowns: unknowns[4:].sum() / 2,
        np.zeros(8),
        bounds=bounds,
        constraints={"type": "ineq", "fun": slack},
    )
    terminals = [
        Terminal(size, own, max_power=cap, max_loss=loss)
        for size, own, cap, loss in zip(sizes, gains, caps, allowed, strict=True)
    ]
    best = solve(Scenario(terminals), rates="real")
    assert plain.success and best.proved
    assert best.lower_bound <= plain.fun * (1 + 1e-6) <= best.cost * (1 + 2e-6)


def test_a_response_finds_its_own_prices_and_agrees_with_the_optimum():
    scenario = BRACKETS["all-three-limits"][0]
    best = solve(scenario, rates="real")
    response = real_response(scenario, 0, best.law.with_tariffs([Tariff()] * 2), 3e-3)
    assert response.lower_bound <= best.terminals[0].cost <= response.cost * 1.01
    assert response.cost <= response.lower_bound * 1.003
    assert response.tariff.max_power == 4 and 0 < response.tariff.delay_price < 1


def test_a_limit_out_of_reach_is_refused_with_the_least_loss():
    # At most half a bit gets through in a slot, of the one that comes.
    scenario = Scenario([Terminal(1, 1, 2, max_power=1, max_loss="1%")])
    with pytest.raises(LimitError, match="`max_loss` is 1%, but the least loss reached is 50%"):
        solve(scenario, rates="real")
    with pytest.raises(LimitError, match="least loss reached is 50%"):
        real_response(scenario, 0, macgym.tdma_law(scenario))


def test_the_grid_points_to_real_rates():
    scenario = BRACKETS["hurried"][0]
    with pytest.raises(LimitError, match=r"`delay_price`.*--rates real"):
        solve(scenario)
    with pytest.raises(LimitError, match="--rates real"):
        macgym.best_response(scenario, 0, macgym.tdma_law(scenario))


def test_units_and_saving(tmp_path):
    keys = {"max_power": "-14 dBm", "loss_price": "2 nJ/bit", "mean_delay": "2.5 ms"}
    scenario = Scenario(
        [{"arrivals": "125 bytes", "gain": "-100 dB", "deadline": 4, **keys}], link=LINK
    )
    radio = scenario.terminals[0].radio
    assert (radio.max_power, radio.mean_delay) == (pytest.approx(1e10), 2.5)
    # Losing a slot's 1,000 bits then costs 2 microjoules, which is 2 mW for that millisecond.
    assert scenario.link.watts(radio.charges(0.5, 0)) == pytest.approx(2e-3)
    assert Terminal(1, link=LINK, delay_price="2 uW/bit").radio.delay_price == pytest.approx(
        radio.loss_price
    )
    for name, content in scenario.to_files().items():
        (tmp_path / name).write_bytes(content)
    assert Scenario.load(tmp_path).terminals[0].radio == radio
    assert not scenario.resembles(Scenario([scenario.terminals[0].replace(max_loss="1%")]))
    law = solve(BRACKETS["all-three-limits"][0], rates="real").law
    assert (
        law_from_dict(json.loads(json.dumps(law.to_dict(), allow_nan=False))).tariffs == law.tariffs
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_power": 4}, "give `max_loss`"),
        ({"max_loss": 0.1, "loss_price": 1}, "not both"),
        ({"mean_delay": 1, "delay_price": 1}, "not both"),
        ({"max_loss": 1}, "max_loss: it is a share below 1"),
        ({"max_loss": "-1%"}, "max_loss: must be 0 or more"),
        ({"loss_price": 0}, "loss_price: must be above 0"),
        ({"delay_price": float("nan")}, "delay_price: expected a finite number"),
        ({"max_power": "23 dBm", "max_loss": 0.1}, r"max_power: .* needs a \[link\]"),
        ({"max_power": "23 dB", "max_loss": 0.1, "link": LINK}, "max_power: unknown unit"),
        ({"loss_price": "1 J", "link": LINK}, "an energy or a power for a size"),
    ],
)
def test_errors_name_the_key(keys, message):
    with pytest.raises(InputError, match=message):
        Terminal(1, **keys)


def test_only_what_passes_a_limit_is_charged_at_its_multiplier():
    radio = Terminal([0, 1], 1, 3, max_loss=0.1, mean_delay=1).radio
    prices = Tariff(loss_price=10, delay_price=3)
    assert radio.excess_charge(prices, 0.5, loss=0.3, delay=0.2) == pytest.approx(1)
    assert radio.excess_charge(prices, 0.5, loss=0.3, delay=2) == pytest.approx(2.5)
    assert radio.excess_charge(Tariff(), 0.5, loss=0.1, delay=1) == 0
    assert Terminal([0, 1], 1, 3, loss_price=10).radio.excess_charge(prices, 0.5, 0.3, 2) == 0
