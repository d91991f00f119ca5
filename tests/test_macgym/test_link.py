"""Physical units."""

import re

import numpy as np
import pytest

import macgym
from macgym import InputError, Scenario, Terminal

LINK = {"bandwidth": "1 MHz", "slot": "1 ms", "noise": "-174 dBm/Hz"}


def linked(arrivals="125 bytes", gain="-100 dB", deadline="1 ms", step=None, **link):
    terminal = {"arrivals": arrivals, "gain": gain, "deadline": deadline}
    return Scenario([terminal], step, link=LINK | link)


def test_125_bytes_a_millisecond_at_minus_100_db_take_39_81_microwatts(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[link]\nbandwidth = "1 MHz"\nslot = "1 ms"\nnoise = "-174 dBm/Hz"\n'
        '[[terminal]]\narrivals = "125 bytes"\ngain = "-100 dB"\ndeadline = "1 ms"\n'
    )
    scenario = Scenario.load(tmp_path / "s.toml")
    power = macgym.solve(scenario).power
    assert scenario.link.watts(power) == pytest.approx(39.81e-6, rel=1e-4)
    assert scenario.link.dbm(power) == pytest.approx(-14)
    assert scenario.notes == []


@pytest.mark.parametrize(
    ("arrivals", "bits"),
    [
        *[("1000 bits", 1000), ("1kb", 1000), ("1 kB", 8000), ("1 KiB", 8192), ("1 Mbit/s", 1000)],
        *[("0.001 Mb", 1000), ("0.001 MB", 8000), ("1 MBps", 8000), ("1e3 b", 1000), (0.5, 1000)],
        ({"values": [125], "unit": "bytes"}, 1000),
    ],
)
def test_sizes(arrivals, bits):
    assert linked(arrivals).terminals[0].arrivals.mean == pytest.approx(bits / 2000)


@pytest.mark.parametrize("noise", ["-114 dBm", "−204 dBW / Hz", "3.98107e-21 W/Hz"])
def test_noise_as_a_density_or_a_power(noise):
    assert linked(noise=noise).link.noise == pytest.approx(3.98107e-21, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bandwidth": 1e6}, "link: bandwidth: expected a frequency with its unit"),
        ({"bandwidth": "1 mhz"}, "did you mean 'MHz'"),
        ({"bandwidth": "1 ms"}, "bandwidth: unknown unit 'ms'"),
        ({"slot": "1"}, "slot: expected a duration with its unit"),
        ({"slot": "0 ms"}, "slot: must be"),
        ({"noise": -174}, "noise: -174 has no unit"),
        ({"noise": "-174 dB"}, "noise: unknown unit 'dB'"),
        ({"bandwith": "1 MHz"}, "Did you mean 'bandwidth'"),
        ({"arrivals": "1 mb"}, "did you mean 'Mb' or 'MB'"),
        ({"arrivals": "3 packets"}, "arrivals: unknown unit 'packets'"),
        ({"arrivals": [0, 125]}, "arrivals: 125 has no unit"),
        ({"arrivals": "3 dB"}, "only gains can be in dB"),
        ({"arrivals": {"trace": [125, 250]}}, "have no unit; set `unit`"),
        ({"arrivals": {"trace": [1, 2], "time": 1}}, "has no sizes"),
        ({"gain": "-100 dBm"}, "gain: unknown unit 'dBm'"),
        ({"deadline": "2.5 ms"}, "deadline: '2.5 ms' is 2.5 slots"),
        ({"deadline": "2 Hz"}, "deadline: unknown unit 'Hz'"),
    ],
)
def test_a_missing_or_unknown_unit_gets_a_message(given, message):
    with pytest.raises(InputError, match=re.escape(message)):
        linked(**given)


@pytest.mark.parametrize(
    "given",
    [{"arrivals": "1 kB"}, {"deadline": "1 ms"}, {"arrivals": {"trace": [1], "unit": "bytes"}}],
)
def test_physical_units_need_a_link(given):
    with pytest.raises(InputError, match=r"needs a \[link\]"):
        Terminal(**{"arrivals": 1} | given)


def test_terminals_bring_their_link_and_must_agree():
    terminal = Terminal("125 bytes", "-100 dB", "3 ms", link=LINK)
    scenario = Scenario([terminal, Terminal(0.5)]).with_step("25 bytes")
    assert (scenario.link.slot, scenario.step, terminal.deadline) == (1e-3, 0.1, 3)
    assert Scenario(scenario.terminals[1:]).link == scenario.link
    assert "path gain" in scenario.notes[0]
    with pytest.raises(InputError, match="terminal 0: link: it has 1 MHz"):
        Scenario([terminal], link=LINK | {"bandwidth": "2 MHz"})
    assert linked().key != linked(noise="-170 dBm/Hz").key
    assert not linked().resembles(linked(noise="-170 dBm/Hz"))


@pytest.mark.parametrize("bandwidth", ["180 kHz", "98.28 MHz", "1.23457 GHz"])
def test_the_default_step_fits_sizes_in_bytes(bandwidth):
    scenario = linked([0, "41 bytes", "82 bytes"], bandwidth=bandwidth, slot="20 ms", deadline=2)
    assert scenario.terminals[0].arrival_units.tolist() == [0, 2, 4]
    assert scenario.notes == []


def test_awkward_sizes_are_exact_by_default_and_round_up_on_a_coarser_grid():
    scenario = linked(["64 bytes", "1500 bytes"])
    assert scenario.terminals[0].arrival_units.tolist() == [16, 375]
    assert "a coarser `step`" in scenario.notes[0]
    coarse = scenario.with_step("100 bytes")
    assert coarse.terminals[0].arrival_units.tolist() == [1, 15]
    assert "added 2.30% to the mean" in coarse.notes[0]


def test_traces_in_bytes_and_decibels(tmp_path):
    (log := tmp_path / "t.csv").write_text(
        "time (ms),size (bytes),path loss (dB)\n0.2,10,100\n0.7,15,110\n2.1,5,100\n"
    )
    scenario = linked(
        {"trace": log, "column": "size", "time": "time"}, {"trace": log, "column": "path loss"}
    )
    terminal = scenario.terminals[0]
    assert terminal.arrivals.readings == pytest.approx([0.1, 0, 0.02])
    assert terminal.gain.readings == pytest.approx([1e-10, 1e-11, 1e-10], abs=0)
    assert terminal.trace_reports()["arrivals"].rounding_added < 0.2
    for table in ({"unit": "kbit/s"}, {"mean": "1.5 Mbit/s"}):
        source = linked({"trace": [1000, 2000]} | table).terminals[0].arrivals
        assert source.readings == pytest.approx([0.5, 1])
    with pytest.raises(InputError, match=r"slot: it is 0\.002 s, and the link's is 0\.001 s"):
        linked({"trace": log, "column": 2, "time": 1, "slot": 2})


@pytest.mark.parametrize("rates", ["grid", "real"])
def test_path_gains_only_scale_the_optimum(rates):
    plain = Scenario.load("slow-fades")
    weak = Scenario(
        Terminal(
            each.arrivals,
            {"values": each.gain.values * 1e-13, "transitions": each.gain.transitions},
            each.deadline,
        )
        for each in plain.terminals
    )
    expected, found = (macgym.solve(each, rates=rates) for each in (plain, weak))
    assert found.power * 1e-13 == pytest.approx(
        expected.power, rel=1e-9 if rates == "grid" else 1e-3
    )
    assert np.isclose(found.lower_bound, found.power, rtol=1e-3)
