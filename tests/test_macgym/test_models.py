"""Each standard model against its definition, through SciPy's distributions or a simulation."""

import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from macgym import InputError, Scenario, Terminal
from macgym.sources.paths import sample_paths

LINK = {"bandwidth": "1 MHz", "slot": "1 ms"}
#: Each model's keys, and the distribution of its amplitude at a mean power of 1.
FADING = {
    "rayleigh": ({}, stats.rayleigh(scale=0.5**0.5)),
    "rician": ({"k": 4}, stats.rice(8**0.5, scale=0.1**0.5)),
    "nakagami": ({"m": 2.5}, stats.nakagami(2.5)),
}


def gain(link=None, **table):
    return Terminal(0, table, link=link).gain


def arrivals(link=LINK, step=None, **table):
    scenario = Scenario([{"arrivals": table, "deadline": 1}], step, link=link)
    return scenario, scenario.terminals[0].arrivals


@pytest.mark.parametrize("model", FADING)
@pytest.mark.parametrize(("levels", "floor"), [(2, 0.01), (6, 0.01), (6, 0.5), (40, 0.001)])
def test_fading_keeps_the_mean_gain_and_the_mean_of_its_inverse(model, levels, floor):
    keys, amplitude = FADING[model]
    source = gain(model=model, mean="-100 dB", floor=floor, levels=levels, **keys)
    for power in (1, -1):
        above = amplitude.expect(lambda a, power=power: a ** (2 * power), lb=floor**0.5)
        expected = above + amplitude.cdf(floor**0.5) * floor**power
        assert source.probabilities @ (source.values / 1e-10) ** power == pytest.approx(expected)
    assert len(source) == levels
    assert source.smallest >= floor * 1e-10 * (1 - 1e-12)
    assert np.all(np.diff(source.values) > 0)
    assert not source.has_memory


def test_many_levels_give_the_variance_too():
    source = gain(model="nakagami", m=2, floor="-40 dB", levels=48)
    assert source.probabilities @ (source.values - 1) ** 2 == pytest.approx(1 / 2, rel=0.02)


def test_rayleigh_is_a_case_of_the_other_two():
    sources = [
        gain(model=model, floor="-20 dB", doppler=0.01, **keys)
        for model, keys in (("Rayleigh", {}), ("rician", {"k": 0}), ("nakagami", {"m": 1}))
    ]
    for source in sources[1:]:
        assert source.values == pytest.approx(sources[0].values, rel=1e-2)
        assert source.transitions == pytest.approx(sources[0].transitions, abs=2e-3)


@pytest.mark.parametrize("levels", [{"levels": 5}, {"thresholds": ["-10 dB", 0.5, 1, 2]}])
def test_slow_rayleigh_is_wang_and_moayeris_chain(levels):
    source = gain(LINK, model="slow-rayleigh", floor="-20 dB", doppler="10 Hz", **levels)
    x = -np.log1p(-np.cumsum(source.probabilities)[:-1])
    if "thresholds" in levels:
        assert x == pytest.approx([0.1, 0.5, 1, 2])
    crossings = np.sqrt(2 * np.pi * x) * 10 * np.exp(-x) * 1e-3
    assert np.diag(source.transitions, 1) == pytest.approx(crossings / source.probabilities[:-1])
    assert np.diag(source.transitions, -1) == pytest.approx(crossings / source.probabilities[1:])
    assert np.count_nonzero(source.transitions) == 13
    assert np.array_equal(np.searchsorted(x, source.values), range(5))


@pytest.mark.parametrize(("model", "keys"), [("rician", {"k": 3}), ("nakagami", {"m": 2})])
def test_crossing_rates_match_a_sum_of_sinusoids(model, keys):
    generator, doppler, slots = np.random.default_rng(0), 0.02, np.arange(100_000)

    def scattered():
        angles = np.pi * (np.arange(40) + generator.random()) / 40
        waves = (2 * np.pi * (doppler * np.cos(a) * slots + generator.random()) for a in angles)
        return sum(np.exp(1j * wave) for wave in waves) / 40**0.5

    if model == "rician":
        power = np.abs(3**0.5 + scattered()) ** 2 / 4
    else:
        power = (np.abs(scattered()) ** 2 + np.abs(scattered()) ** 2) / 2
    source = gain(model=model, floor=0.01, thresholds=[0.6], doppler=doppler, **keys)
    falls = np.mean((power[:-1] > 0.6) & (power[1:] <= 0.6))
    assert source.probabilities[1] * source.transitions[1, 0] == pytest.approx(falls, rel=0.08)


def test_gilbert_elliott():
    source = gain(model="Gilbert Elliott", good="10 dB", bad=1, to_bad=0.1, to_good="30%")
    assert source.values.tolist() == [1, 10]
    assert source.transitions == pytest.approx(np.array([[0.7, 0.3], [0.1, 0.9]]))
    assert source.probabilities == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("rate", ["1500 Hz", "1.5 /slot", "1.5 Mbit/s"])
def test_poisson_packets(rate):
    scenario, source = arrivals(model="poisson", size="125 bytes", rate=rate, largest=3)
    assert source.values.tolist() == [0, 0.5, 1, 1.5]
    expected = [*stats.poisson.pmf(range(3), 1.5), stats.poisson.sf(2, 1.5)]
    assert source.probabilities == pytest.approx(expected)
    assert "loses 6.0%" in scenario.notes[0]


def test_voice_in_slots_of_its_own_period():
    scenario, source = arrivals(LINK | {"slot": "20 ms"}, model="voice")
    assert scenario.link.bits(source.values) == pytest.approx([0, 320])
    assert source.transitions == pytest.approx(np.array([[0.99, 0.01], [0.01, 0.99]]))


@pytest.mark.parametrize("period", [1, 4, 2.5])
def test_spurts_keep_their_lengths_in_shorter_slots(period):
    scenario, source = arrivals(None, model="on-off", size=1, period=period, to_off=0.2, to_on=0.1)
    assert source.mean == pytest.approx(1 / 3 / period)
    intervals = np.diff(np.flatnonzero(sample_paths(scenario, 200_000)[0].arrivals))
    within = intervals <= math.ceil(period)
    assert within.mean() == pytest.approx(0.8, abs=0.01)
    assert intervals[within].mean() == pytest.approx(period, abs=0.02)
    assert intervals.min() == math.floor(period)


@pytest.mark.parametrize(
    ("slot", "intervals"), [("1 ms", {16, 17}), ("1/240 s", {4}), ("1/60 s", {1})]
)
def test_xr_video(slot, intervals):
    scenario, source = arrivals({"bandwidth": "20 MHz", "slot": slot}, model="xr")
    link = scenario.link
    assert link.bits(source.mean) / link.slot == pytest.approx(10e6)
    frames = source.values > 0
    sizes, chances = link.bits(source.values[frames]), source.probabilities[frames]
    assert chances.sum() / link.slot == pytest.approx(60)
    spread = np.average((sizes / (10e6 / 60) - 1) ** 2, weights=chances) ** 0.5
    assert spread == pytest.approx(stats.truncnorm.std(-0.5 / 0.105, 0.5 / 0.105, scale=0.105))
    path = sample_paths(scenario, 5000)[0].arrivals
    assert set(np.diff(np.flatnonzero(path)).tolist()) == intervals


@pytest.mark.parametrize("step", [1, 0.7, 0.3, 0.05, 0.001])
@pytest.mark.parametrize("levels", [1, 2, 3, 7])
def test_frames_keep_their_mean_on_any_grid(step, levels):
    _, source = arrivals(None, step, model="xr", size=1.1, period=3, deviation=0.3, levels=levels)
    assert source.mean == pytest.approx(1.1 / 3)
    assert source.values / step == pytest.approx(np.rint(source.values / step))
    assert source.values[2] > 0.55 - step
    assert source.largest < 1.65 + step
    assert len(source) <= 2 + max(levels, 2)


@pytest.mark.parametrize(
    ("kind", "table", "message"),
    [
        ("gain", {"model": "raleigh"}, "Did you mean 'rayleigh'"),
        ("gain", {"modell": "rayleigh"}, "'model' is missing"),
        ("gain", {"model": "rayleigh"}, "'floor' is missing"),
        (
            "gain",
            {"model": "rayleigh", "mean": "-100 dB", "floor": "-120 dB"},
            "relative to `mean`",
        ),
        ("gain", {"model": "rayleigh", "floor": -20}, "floor: -20 is not positive; for decibels"),
        ("gain", {"model": "rayleigh", "floor": 0.01, "chain": "joint"}, "needs `doppler`"),
        ("gain", {"model": "rayleigh", "floor": 0.01, "doppler": 10}, "doppler: 10 has no unit"),
        ("gain", {"model": "rayleigh", "floor": 0.1, "thresholds": [1, 0.5]}, "must rise"),
        ("gain", {"model": "rayleigh", "floor": 0.1, "thresholds": [1, 90]}, "next to never"),
        ("gain", {"model": "slow-rayleigh", "floor": 0.01}, "'doppler' is missing"),
        ("gain", {"model": "nakagami", "floor": 0.01, "m": 0.2}, "m: should be greater"),
        ("gain", {"model": "poisson"}, "a model of `arrivals`"),
        ("arrivals", {"model": "poisson", "size": "1 kB", "rate": "1 Hz"}, "'largest' is missing"),
        ("arrivals", {"model": "xr", "fps": 2000}, "use a shorter slot"),
        ("arrivals", {"model": "xr", "rate": 10}, "rate: expected a data rate with its unit"),
        ("arrivals", {"model": "voice", "period": "2 s"}, "use a longer slot"),
    ],
)
def test_errors_name_the_key(kind, table, message):
    with pytest.raises(InputError, match=f"{kind}: .*{re.escape(message)}"):
        Terminal(**{"arrivals": 0, kind: table}, link=LINK)


_amounts = st.sampled_from(
    [0, 1, 2, 7, 0.5, 0.999, 1e-5, 1e-30, 1e30, -1, "x", "-20 dB", "40 dB", "1 kB", "3 ms", "5 Hz"]
)
_VALID = [
    ("gain", {"model": "rician", "k": 3, "floor": 0.1, "mean": 1, "levels": 3}),
    ("gain", {"model": "nakagami", "m": 2, "floor": 0.1, "doppler": "0.01 /slot", "levels": 3}),
    ("gain", {"model": "rayleigh", "floor": 0.1, "thresholds": 0.5}),
    ("gain", {"model": "gilbert-elliott", "good": 2, "bad": 1, "to_bad": 0.1, "to_good": 0.2}),
    ("arrivals", {"model": "poisson", "size": 1, "rate": "1 /slot", "largest": 3}),
    ("arrivals", {"model": "on-off", "size": 1, "period": 2.5, "to_off": 0.1, "to_on": 0.1}),
    ("arrivals", {"model": "xr", "size": 1, "period": 3, "deviation": 0.1, "levels": 3}),
]


@settings(max_examples=5 * settings().max_examples)
@given(st.sampled_from(_VALID), st.sampled_from([None, LINK]), st.data())
@pytest.mark.filterwarnings("error")
def test_any_keys_give_a_source_or_an_input_error(valid, link, data):
    kind, table = valid
    changes = data.draw(st.dictionaries(st.sampled_from(list(table)[1:]), _amounts, max_size=2))
    with contextlib.suppress(InputError):
        terminal = {"arrivals": 0, "deadline": 1, kind: table | changes}
        source = getattr(Scenario([terminal], link=link).terminals[0], kind)
        assert source.rows.sum(axis=1) == pytest.approx(1)
        assert source.probabilities.min() > 0
        assert np.all(np.diff(source.values[source.repeats :]) > 0)
