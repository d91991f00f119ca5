import numpy as np
import pytest

import macgym
from macgym import LimitError, Scenario, Terminal, solve

LINK = {"bandwidth": "1 MHz", "slot": "5 ms"}
PACKETS = {"arrivals": ["64 bytes", "1500 bytes"], "gain": "-110 dB", "deadline": 3}
STEPS = (None, "500 bytes", "1000 bytes")


def test_the_optimum_at_real_rates_is_the_same_at_every_step():
    powers = [solve(Scenario([PACKETS], step, link=LINK), rates="real").power for step in STEPS]
    assert powers == pytest.approx([1.54e11] * 3, rel=3e-3)
    assert powers == pytest.approx([powers[0]] * 3, rel=1e-12)


@pytest.mark.parametrize("memory", [False, True])
def test_so_is_that_of_a_trace(memory):
    trace = {"trace": np.random.default_rng(0).random(300), "levels": 3, "memory": memory}
    coarse, fine = (Scenario([Terminal(trace, 1, 2)], step) for step in (0.5, 0.125))
    assert coarse.stated.terminals[0].arrivals.mean == pytest.approx(trace["trace"].mean())
    assert solve(coarse, rates="real").power == solve(fine, rates="real").power


def test_frames_have_their_stated_deviation():
    arrivals = Scenario.load("xr-video").stated.terminals[0].arrivals
    sizes, chances = (
        each[arrivals.values > 0] for each in (arrivals.values, arrivals.probabilities)
    )
    mean = np.average(sizes, weights=chances)
    assert np.average((sizes / mean - 1) ** 2, weights=chances) ** 0.5 == pytest.approx(
        0.105, rel=1e-3
    )


def test_the_grid_keeps_its_own_sizes_and_its_own_bound():
    scenario = Scenario([PACKETS], "1000 bytes", link=LINK)
    for view in (scenario, scenario.stated.on_grid, scenario.rounded.stated):
        assert view.terminals[0].arrivals.values == pytest.approx([0.8, 1.6])
    assert solve(scenario.stated).power == solve(scenario).power
    assert solve(scenario.rounded, rates="real").power == pytest.approx(4.34e11, rel=3e-3)


@pytest.mark.parametrize("view", ["on_grid", "stated", "rounded"])
@pytest.mark.parametrize("given", [Scenario([PACKETS], "500 bytes", link=LINK), "xr-video"])
def test_saved_files_keep_both_views(given, view, tmp_path):
    scenario = getattr(Scenario.load(given), view)
    for name, content in scenario.to_files().items():
        (tmp_path / name).write_bytes(content)
    for each in ("stated", "on_grid"):
        saved, kept = (
            getattr(one, each).terminals[0].arrivals for one in (Scenario.load(tmp_path), scenario)
        )
        assert saved.values == pytest.approx(kept.values) and saved.rows == pytest.approx(kept.rows)


def test_an_overloaded_band_is_named():
    phone = {"arrivals": {"model": "xr"}, "gain": "-100 dB", "deadline": "30 ms"}
    scenario = Scenario([phone] * 8, link=LINK)
    assert "80 Mbit/s in 1 MHz" in scenario.notes[0]
    with pytest.raises(LimitError, match="the load is too high for the band"):
        solve(scenario)


def test_sizes_and_decibels_take_what_users_have():
    assert macgym.estimate("twins") == macgym.estimate(Scenario.load("twins"))
    link = macgym.Link.of({"bandwidth": "1 MHz", "slot": "1 ms"})
    for powers in (np.array([1e10, 1e11]), [1e10, 1e11]):
        assert link.dbm(powers) == pytest.approx([-14, -4])
