import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import macgym
from macgym import InputError, Scenario, Terminal
from tests.helpers import traced_scenario


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return Scenario.load(tmp_path / "mine.toml")

    return from_text


def second_terminal(lines, top=""):
    return f"{top}\n[[terminal]]\narrivals = 1\ndeadline = 1\n[[terminal]]\n{lines}\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_as_people_type_it(load, encoding):
    scenario = load(
        "step\u00a0= 0.1 # café\r\n[[terminal]]\r\n"
        'arrivals = { values = [0.3, "1/10", 0.30000000000000004, 7], '
        "probabilities = [0.33, 0.33, 0.33, 0] }\r\n"
        'gain = ["-10 dB", 2, 2, 2]\r\ndeadline = 2.0\r\n',
        encoding,
    )
    terminal = scenario.terminals[0]
    assert terminal.arrivals.values.tolist() == [0.1, 0.3]
    assert terminal.arrivals.probabilities == pytest.approx([1 / 3, 2 / 3])
    assert terminal.gain.values == pytest.approx([0.1, 2])
    assert terminal.gain.probabilities.tolist() == [0.25, 0.75]
    assert (terminal.max_units, scenario.name) == (6, "mine")
    assert scenario.notes == [
        "terminal 0: arrivals: the probabilities summed to 0.99 and were normalised"
    ]


def test_a_table_of_gains_in_db():
    gain = {"values": [0, 20], "probabilities": ["25%", "3/4"], "unit": "db"}
    assert Terminal(1, gain).gain.mean == pytest.approx(75.25)


@pytest.mark.parametrize(
    ("arrivals", "step"),
    [([2, 4], 1), ([0], 1), ([0.5, 2], 0.5), ([0.4, 0.8], 0.4), (["1/3", 1], 1 / 3), ([1.5], 0.75)],
)
def test_the_default_step(arrivals, step):
    assert Scenario([{"arrivals": arrivals, "deadline": 2}]).step == step


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("arrivals = 1\ndeadlin = 2", "unknown key 'deadlin'. Did you mean 'deadline'?"),
        ("arrivals = 1", "the key 'deadline' is missing"),
        ("arrivals = 1\ndeadline = 0", "deadline: should be greater than or equal to 1"),
        ("arrivals = 1\ndeadline = 1.5", "deadline: expected a whole number"),
        ("arrivals = 1\ndeadline = true", "deadline: expected a number"),
        ("arrivals = 1\ndeadline = 1\nweight = -1", "weight: should be greater than 0"),
        ("arrivals = [1, -1]\ndeadline = 1", "arrivals: -1 is negative"),
        ("arrivals = []\ndeadline = 1", "arrivals: values: needs at least one"),
        ("arrivals = nan\ndeadline = 1", "arrivals: expected a finite number"),
        ('arrivals = "1/0"\ndeadline = 1', "arrivals: expected a number"),
        (
            "arrivals = 1\ngain = -3\ndeadline = 1",
            'gain: -3 is not positive; for decibels write "-3 dB"',
        ),
        (
            "arrivals = {values = [1, 2], probabilities = [0.5, 0.4]}\ndeadline = 1",
            "arrivals: probabilities: they sum to 0.9",
        ),
        (
            "arrivals = {values = [1, 2], probabilities = [1]}\ndeadline = 1",
            "arrivals: probabilities: there are 1 for 2",
        ),
        (
            "arrivals = {value = [1]}\ndeadline = 1",
            "arrivals: unknown key 'value'. Did you mean 'values'?",
        ),
        (
            'arrivals = {trase = "a"}\ndeadline = 1',
            "arrivals: unknown key 'trase'. Did you mean 'trace'?",
        ),
        (
            "arrivals = {trace = [1], mean = 1, scale = 2}\ndeadline = 1",
            "arrivals: give `mean` or `scale`",
        ),
        (
            "arrivals = [0.25]\ndeadline = 1",
            "arrivals: 0.25 is not a multiple of step 1; step = 0.25 fits",
        ),
        (
            'arrivals = "1/3"\ndeadline = 1',
            'arrivals: 0.333333333333 is not a multiple of step 1; step = "1/3" fits',
        ),
    ],
)
def test_errors_name_the_file_the_terminal_and_the_key(load, lines, message):
    with pytest.raises(InputError, match=re.escape(f"mine.toml: terminal 1: {message}")):
        load(second_terminal(lines, "step = 1"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'terminal' is missing"),
        ("step = 1/3", "need quotes"),
        ("[[terminals]]", "Did you mean 'terminal'"),
    ],
)
def test_errors_in_the_file_as_a_whole(load, text, message):
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load(text)


def test_a_limit_names_the_file_too(load):
    with pytest.raises(InputError, match=r"mine\.toml: terminal 1: `arrivals`"):
        macgym.solve(load(second_terminal("arrivals = 1e6\ndeadline = 1")).with_step(0.5))


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'near-far'"):
        Scenario.load("nearfar")


def test_a_trace_is_found_beside_its_file_and_rounded_safely(load, tmp_path):
    readings = np.random.default_rng(0).lognormal(size=3000)
    np.savetxt(tmp_path / "t.txt", readings)
    lines = 'arrivals = {trace = "t.txt", mean = 0.5, levels = 4}\n'
    lines += 'gain = {trace = "t.txt", unit = "dB", levels = 3}'
    terminal = load(second_terminal(f"{lines}\ndeadline = 2", "step = 0.25")).terminals[1]
    arrivals, gain = terminal.arrivals, terminal.gain
    assert (len(arrivals), len(gain)) == (4, 3)
    assert np.all(arrivals.values[arrivals.series] >= readings * 0.5 / readings.mean())
    assert np.all(gain.values[gain.series] <= 10 ** (readings / 10))
    assert np.all(arrivals.values % 0.25 == 0)
    assert terminal.trace_reports()["arrivals"].rounding_added == pytest.approx(
        arrivals.mean / 0.5 - 1
    )


def test_another_step_rounds_the_original_readings_again():
    scenario = Scenario([Terminal({"trace": [0.2, 0.3, 0.7]})])
    assert scenario.terminals[0].arrivals.values.tolist() == [1]
    assert scenario.with_step(0.1).terminals[0].arrivals.values == pytest.approx([0.2, 0.3, 0.7])


@pytest.mark.parametrize(
    "scenario", [traced_scenario(), *map(Scenario.load, macgym.builtin_names())]
)
def test_a_scenario_survives_being_written(scenario, tmp_path):
    for name, content in scenario.to_files().items():
        (tmp_path / name).write_bytes(content)
    again = Scenario.load(tmp_path)
    assert again.resembles(scenario)
    assert again.name == scenario.name
    assert np.array_equal(again.terminals[0].gain.series, scenario.terminals[0].gain.series)


_scalars = st.one_of(
    st.integers(-2, 5),
    st.integers(),
    st.floats(),
    st.booleans(),
    st.text(max_size=4),
    st.sampled_from(["1/3", "3 dB", "dB", "1e400", "50%", 0.5, 0.1, ",", "."]),
)
_keys = st.sampled_from(
    [
        "values",
        "probabilities",
        "unit",
        "trace",
        "levels",
        "mean",
        "scale",
        "column",
        "time",
        "slot",
    ]
)
_lists = st.lists(_scalars, max_size=3)
_values = (
    _scalars
    | _lists
    | st.dictionaries(_keys, _scalars | _lists | st.lists(_lists, max_size=3), max_size=3)
)


@settings(max_examples=15 * settings().max_examples)
@given(_values, st.just(1) | _values, st.just(2) | _scalars, st.none() | _scalars)
@pytest.mark.filterwarnings("error")
def test_any_table_gives_a_scenario_or_an_input_error(arrivals, gain, deadline, step):
    with contextlib.suppress(InputError):
        scenario = Scenario([{"arrivals": arrivals, "gain": gain, "deadline": deadline}], step)
        assert scenario.terminals[0].arrivals.probabilities.sum() == pytest.approx(1)
        assert scenario.terminals[0].gain.smallest > 0
        if not 2000 < macgym.estimate(scenario).states < 1e8:
            assert np.isfinite(macgym.solve(scenario).power)


@settings(max_examples=5 * settings().max_examples)
@given(st.integers(0, 250), st.integers(0, 5), st.binary(max_size=4))
def test_any_damage_to_a_file_gives_a_scenario_or_an_input_error(tmp_path, place, length, insert):
    content = Scenario.load("twins").to_files()["scenario.toml"]
    (tmp_path / "s.toml").write_bytes(content[:place] + insert + content[place + length :])
    with contextlib.suppress(InputError):
        assert len(Scenario.load(tmp_path / "s.toml")) >= 1
