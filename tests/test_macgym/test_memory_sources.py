"""Chains in scenarios: stated, fitted to a trace, split for raw play, and saved."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macgym import InputError, Scenario, Terminal
from macgym.sources.fitting import cluster_starts, fit_arrivals, fit_gains
from macgym.sources.paths import sample_paths
from tests.helpers import traced_scenario

readings = st.lists(st.integers(0, 400).map(lambda n: n / 97), min_size=1, max_size=60).map(
    np.array
)


def reloaded(scenario, folder):
    for name, content in scenario.to_files().items():
        (folder / name).write_bytes(content)
    return Scenario.load(folder)


def test_a_stated_chain_is_sorted_with_its_rows():
    table = {"values": ["6 dB", 1], "transitions": [["2/3", "1/3"], [0.1, 0.89]]}
    terminal = Terminal(1, table)
    assert terminal.gain.transitions == pytest.approx(
        np.array([[89 / 99, 10 / 99], [1 / 3, 2 / 3]])
    )
    assert terminal.notes == ["gain: row 1 summed to 0.99 and was normalised"]
    assert terminal.has_memory
    assert Terminal(1, terminal.gain).key == terminal.key
    independent = Terminal(
        1, {"values": terminal.gain.values, "probabilities": terminal.gain.probabilities}
    )
    assert not independent.has_memory
    assert not independent.resembles(terminal)
    assert independent.key != terminal.key


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"transitions": [[0.5, 0.5], [0.5, 0.2]]}, "transitions: row 1 (from 2) sums to 0.7"),
        ({"transitions": [[0.5, 0.5], [0.5, "x"]]}, "transitions: row 1: expected a number"),
        ({"transitions": [[1, 0], [0, 1]]}, "2 closed classes"),
        ({"transitions": [[0, 1], [1, 0]], "probabilities": [0.5, 0.5]}, "not both"),
    ],
)
def test_a_bad_matrix(table, message):
    with pytest.raises(InputError, match=f"arrivals: .*{re.escape(message)}"):
        Terminal({"values": [1, 2]} | table)


def test_two_chains_locked_in_phase_are_refused():
    cycle = {"values": [1, 2], "transitions": [[0, 1], [1, 0]]}
    with pytest.raises(InputError, match="closed classes together"):
        Terminal(cycle, cycle)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=25), st.integers(1, 4))
def test_levels_have_the_least_squared_error(numbers, levels):
    values, counts = np.unique(np.array(numbers, float), return_counts=True)

    def error(cuts):
        parts = map(np.repeat, np.split(values, cuts), np.split(counts, cuts))
        return sum(part.var() * len(part) for part in parts)

    choices = itertools.combinations(range(1, len(values)), min(levels, len(values)) - 1)
    found = error(cluster_starts(values, counts, levels)[1:])
    assert found == pytest.approx(min(error(list(cuts)) for cuts in choices), abs=1e-9)


def settles_at(source):
    return np.linalg.matrix_power((source.rows + np.eye(len(source))) / 2, 2**20)[0]


@given(readings, st.integers(1, 8), st.sampled_from([1, 0.25, 0.1, 2**-12]))
def test_fitted_arrivals_sit_on_the_grid_and_keep_the_mean(series, levels, step):
    source = fit_arrivals(series, levels, step)
    assert settles_at(source) @ source.values == pytest.approx(series.mean())
    assert source.values / step == pytest.approx(np.rint(source.values / step))
    assert len(source) <= max(levels, 2)
    assert source.rows.min() >= 0


@given(readings, st.integers(1, 6))
def test_fitted_gains_keep_the_mean_of_their_inverse(decades, levels):
    source = fit_gains(10 ** (decades - 10), levels)
    assert settles_at(source) @ (1 / source.values) == pytest.approx(np.mean(10 ** (10 - decades)))


def test_a_fit_finds_the_chain_that_made_the_trace():
    truth = Scenario.load("bursts-and-fades")
    path, made = sample_paths(truth, 50_000)[0], truth.terminals[0]
    noise = 10 ** np.random.default_rng(0).normal(0, 0.02, 50_000)
    arrivals = {"trace": path.arrivals, "memory": True}
    gain = {"trace": path.gains * noise, "memory": True, "levels": 2}
    found = Scenario([Terminal(arrivals, gain)], 0.5).terminals[0]
    for own, true in ((found.arrivals, made.arrivals), (found.gain, made.gain)):
        assert own.values == pytest.approx(true.values, rel=0.01)
        assert own.transitions == pytest.approx(true.transitions, abs=0.015)
    assert np.array_equal(found.arrivals.values[found.arrivals.series], path.arrivals)
    # A move that never happened gets its share of the one pseudo-observation.
    pseudo = np.mean(path.arrivals == 1.5) / (np.sum(path.arrivals == 0) + 1)
    assert found.arrivals.transitions[0, 2] == pytest.approx(pseudo, rel=0.01)


def test_a_raw_split_fits_the_first_halves_and_holds_out_the_second():
    scenario = traced_scenario()
    whole = scenario.terminals[0]
    fitted, held_out = scenario.raw_split()
    own = fitted.terminals[0]
    assert (len(own.arrivals), len(own.gain), own.has_memory) == (8, 6, True)
    assert own.arrivals.mean == pytest.approx(whole.arrivals.readings[:300].mean())
    assert own.gain.probabilities @ (1 / own.gain.values) == pytest.approx(
        np.mean(1 / whole.gain.readings[:105])
    )
    assert np.array_equal(own.arrivals.readings, whole.arrivals.readings[:300])
    assert np.array_equal(held_out[0].arrivals, whole.arrivals.readings[300:])
    assert np.array_equal(held_out[0].gains, np.tile(whole.gain.readings[105:], 3)[:300])
    assert fitted.terminals[1].arrivals.values.tolist() == [0, 1]
    assert not np.array_equal(held_out[1].arrivals, scenario.raw_split(1).held_out[1].arrivals)


def test_nothing_of_the_second_half_reaches_the_fit():
    first = np.random.default_rng(0).exponential(size=100)
    one, other = (
        Scenario([Terminal({"trace": [*first, *first * scale], "memory": True})]).raw_split().fitted
        for scale in (1, 9)
    )
    assert one.key == other.key


def test_a_raw_split_needs_a_trace_to_cut():
    with pytest.raises(InputError, match="there are none"):
        Scenario.load("twins").raw_split()
    with pytest.raises(InputError, match="terminal 0: arrivals: a trace of one reading"):
        Scenario([Terminal({"trace": [1]})]).raw_split()


def linked_traces():
    generator = np.random.default_rng(0)
    arrivals = {"trace": generator.integers(0, 9000, 80), "unit": "bytes", "memory": True}
    gain = {"trace": generator.normal(-100, 4, 50), "unit": "dB", "levels": 3}
    terminal = {"arrivals": arrivals, "gain": gain, "deadline": "2 ms"}
    return Scenario([terminal], link={"bandwidth": "1.4 MHz", "slot": "1 ms"})


@pytest.mark.parametrize("make", [traced_scenario, linked_traces])
def test_saving_keeps_chains_link_and_readings(make, tmp_path):
    scenario = make()
    again = reloaded(scenario, tmp_path)
    assert again.key == scenario.key
    assert again.raw_split().fitted.key == scenario.raw_split().fitted.key
    fitted = scenario.raw_split().fitted
    saved = reloaded(fitted, tmp_path)
    assert saved.resembles(fitted)
    assert np.array_equal(saved.terminals[0].gain.readings, fitted.terminals[0].gain.readings)
    assert np.array_equal(saved.terminals[0].gain.series, fitted.terminals[0].gain.series)


def test_readings_tell_scenarios_apart_unless_one_kept_only_the_rounded_ones():
    one, other, rounded = (
        Scenario([Terminal({"trace": trace})]) for trace in ([0.2, 1.5], [0.3, 1.5], [1, 2])
    )
    assert one.key != other.key
    assert not one.resembles(other)
    assert one.resembles(rounded)
    assert rounded.resembles(other)


SCENARIO = 'name = "{}" # {}\n[[terminal]]\narrivals = 1\ndeadline = 1\n'


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("東京", "cp932"),
        ("lab 北京", "gbk"),
        ("Ω", "cp1253"),
    ],
)
def test_a_name_in_a_legacy_code_page_is_never_garbled(tmp_path, name, page):
    file = tmp_path / "s.toml"
    file.write_bytes(SCENARIO.format(name, "").encode(page))
    unmarked = Scenario.load(file)
    assert unmarked.name == "s"
    assert re.search(r"line 1: .*UTF-8.*encoding =", unmarked.notes[0])
    for top in (f'encoding = "{page}"\n', f"# -*- coding: {page} -*-\n"):
        file.write_bytes((top + SCENARIO.format(name, "")).encode(page))
        assert Scenario.load(file).name == name
    file.write_bytes(SCENARIO.format("plain", name).encode(page))
    assert Scenario.load(file).notes == []


def test_a_character_that_hides_a_backslash_points_to_the_encoding(tmp_path):
    (tmp_path / "s.toml").write_bytes(SCENARIO.format("表示", "").encode("cp932"))
    with pytest.raises(InputError, match="encoding ="):
        Scenario.load(tmp_path / "s.toml")
    content = 'encoding = "cp932"\n' + SCENARIO.format("表示", "")
    (tmp_path / "s.toml").write_bytes(content.encode("cp932"))
    assert Scenario.load(tmp_path / "s.toml").name == "表示"


def test_a_western_name_is_read_with_a_note(tmp_path):
    (tmp_path / "s.toml").write_bytes(SCENARIO.format("Größe café", "").encode("cp1252"))
    scenario = Scenario.load(tmp_path / "s.toml")
    assert scenario.name == "Größe café"
    assert "Windows-1252" in scenario.notes[0]
