"""Logs whose numbers are not what they seem: other periods, codes, totals and units."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import macgym
from macgym import InputError, Scenario, read_trace

LINK = {"bandwidth": "1 MHz", "slot": "10 ms"}
BYTES = [1000, 1500, 500, 1000, 2000, 1000, 500, 500]
RSSI = [-71, -74, -69, -72, -75, -70, -73, -72]
SLOW = [-100, -100, -110, -110] * 2


@pytest.fixture
def log(tmp_path):
    def write(header, values, times=None):
        times = range(len(values)) if times is None else times
        rows = [f"{time},{value}" for time, value in zip(times, values, strict=True)]
        (path := tmp_path / "log.csv").write_text("\n".join([header] * bool(header) + rows))
        return path

    return write


def linked(kind, path, **keys):
    table = {"trace": path, "column": 2, "memory": True} | keys
    terminal = {"arrivals": "100 bytes", "gain": "-100 dB", "deadline": 2, kind: table}
    return Scenario([terminal], link=LINK)


def bits(path, **keys):
    scenario = linked("arrivals", path, **keys)
    return scenario.link.bits(scenario.terminals[0].traces["arrivals"].series)


def decibels(path, **keys):
    return 10 * np.log10(linked("gain", path, **keys).terminals[0].traces["gain"].series)


def test_bytes_each_second(log):
    path = log("time_s,bytes", BYTES)
    with pytest.raises(
        InputError, match=r"1 s apart, and the link's slots 0\.01 s. Set spread = t"
    ):
        bits(path)
    assert bits(path, spread=True).mean() * 100 == pytest.approx(8000)
    assert bits(path, spread=True, time="time_s") == pytest.approx(np.repeat(BYTES, 100) * 0.08)
    assert bits(path, time=False) == pytest.approx(np.multiply(BYTES, 8))
    assert "spread = true" in read_trace(path, 2, time=1, slot="10 ms").notes[0]


def test_a_slow_gain_is_held(log):
    path = log("time_s,gain_dB", SLOW)
    with pytest.raises(InputError, match='Set time = "time_s"'):
        decibels(path)
    assert decibels(path, time="time_s") == pytest.approx(np.repeat(SLOW, 100))
    chain = linked("gain", path, time="time_s").terminals[0].gain
    changes = 1 - chain.probabilities @ chain.transitions.diagonal()
    assert changes == pytest.approx(0.005, abs=0.0015)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", range(8)),
        ("Timestamp", [f"2019.12.16_12.27.0{each}" for each in range(8)]),
        ("when", [f"10:00:0{each}" for each in range(8)]),
        ("ts", range(1_700_000_000_000, 1_700_000_008_000, 1000)),
        ("elapsed (ms)", range(0, 8000, 1000)),
        ("", np.arange(8) + 0.5),
    ],
)
def test_any_column_of_times_is_noticed(log, name, times):
    path = log(name and f"{name},value", SLOW, times)
    with pytest.raises(InputError, match="1 s apart"):
        decibels(path, unit="dB")
    assert decibels(path, unit="dB", time=1) == pytest.approx(np.repeat(SLOW, 100))
    path = log(name and f"{name},value", BYTES, times)
    assert bits(path, unit="bytes", spread=True).mean() == pytest.approx(80)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        *[(name, range(8)) for name in ("n", "step", "timeslot", "t", "")],
        ("time", np.arange(8) / 100),
        ("time", range(0, 80, 10)),
        ("time_ms", [0, 11, 19, 30, 42, 50, 59, 70]),
        ("rtt_ms", range(20, 28)),
        ("date", ["2024-01-01"] * 8),
    ],
)
def test_rows_that_are_slots_are_left_alone(log, name, times):
    assert bits(log(name and f"{name},size", BYTES, times), unit="bits") == pytest.approx(BYTES)


def test_a_damaged_time_does_not_hide_its_column(log):
    path = log("time_s,gain_dB", SLOW, [0, "#REF!", *range(2, 8)])
    with pytest.raises(InputError, match=r"seems to hold times, but in line 3.*time = false"):
        decibels(path)


def test_where_picks_the_rows_whose_times_count(tmp_path):
    rows = [f"{row // 2 / 100},{size},{row % 2}" for row, size in enumerate(BYTES)]
    (path := tmp_path / "t.csv").write_text("\n".join(["time,bits,ue", *rows]))
    assert bits(path, where={"ue": 1}) == pytest.approx(BYTES[1::2])
    with pytest.raises(InputError, match=r"0\.005 s apart"):
        bits(path)


@pytest.mark.parametrize(
    ("name", "times", "values", "keys", "expected"),
    [
        ("snr_dB", [0, 2, 3, 5], [1, "-", 3, 4], {}, [1, 1, 1, 3, 3, 4, 4]),
        ("snr_dB", [4, 2, 0], [3, 2, 1], {}, [1, 1, 2, 2, 3, 3]),
        ("snr_dB", [0, 0, 2, 2], [1, 2, 3, 4], {}, [1, 2, 3, 4]),
        ("snr_dB", [0, 0.5, 1, 1.5], [1, 2, 3, 4], {}, [2, 4]),
        ("rate_kbps", [0, 0.5, 1, 1.5], [1, 2, 3, 4], {}, [1.5, 3.5]),
        ("DL_bitrate", [0, 2], [5, 7], {}, [5, 5, 7, 7]),
        ("level", [0, 2], [5, 7], {"hold": True}, [5, 5, 7, 7]),
        ("bytes", [0, 2, 4], [4, "", 8], {"spread": True}, [2, 2, 4, 4]),
        ("bytes", [0, 0, 2], [1, 3, 8], {"spread": True}, [2, 2, 4, 4]),
        ("bytes", [2, 4, 5, 7], [2, 4, 5, 6], {"spread": "before"}, [1, 1, 2, 2, 5, 3, 3]),
        ("bytes", [2, 4, 4], [2, 1, 3], {"spread": "before"}, [1, 1, 2, 2]),
        ("bytes", [0, 2, 3, 5], [7, 9, "", 18], {"cumulative": True}, [1, 1, 3, 3, 3]),
        ("bytes", [0, 2, 4, 4], [7, 9, 11, 15], {"cumulative": True}, [1, 1, 3, 3]),
    ],
)
def test_uneven_rows_on_slots(log, name, times, values, keys, expected):
    readings = read_trace(log(f"time_s,{name}", values, times), 2, time=1, slot=1, **keys)
    assert readings.values == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_spreading_is_summing_fine_packets(seed):
    generator = np.random.default_rng(seed)
    ticks, sizes = generator.integers(1, 40, 31), generator.integers(0, 999, 31)
    ticks[generator.permutation(30)[:16]] = ticks[-1]  # The last row lasts the usual period.
    table = {"time_ms": ticks.cumsum() - ticks, "bytes": sizes}
    fine = np.repeat(sizes / ticks, ticks)
    found = read_trace(table, "bytes", slot="7 ms", spread=True).values
    assert found == pytest.approx(np.bincount(np.arange(len(fine)) // 7, fine))


def test_a_clock_that_starts_again_is_not_held(log):
    with pytest.raises(InputError, match=r"line 10: the time goes back by 7; .*`where`"):
        decibels(log("time,gain_dB", SLOW * 2, [*range(8)] * 2), time=1)


def test_a_code_for_no_signal(log):
    path = log("second,rssi_dBm", [*RSSI[:2], -200, *RSSI[2:4], -200, *RSSI[4:]])
    with pytest.raises(InputError, match=r"line 4: -200, in 2 of .*missing = \[-200\]"):
        decibels(path)
    scenario = linked("gain", path, missing=[-200])
    assert scenario.terminals[0].trace_reports()["gain"].skipped == 2
    power = macgym.solve(scenario, rates="real").power
    assert scenario.link.dbm(power) == pytest.approx(-55.21, abs=0.01)
    assert decibels(path, missing=[]).min() == pytest.approx(-200)


@pytest.mark.parametrize(
    ("name", "values", "codes"),
    [
        ("rssi", RSSI, [0, 0]),
        ("rssi", RSSI, [-999, -9999, 32767]),
        ("RSRP", RSSI, [2147483647]),
        ("rssi", [-70, -71], [-200] * 9),
        ("snr", [5, -3, 12, 30, 0], [-128, -128]),
        ("path_loss", [80, 95, 101, 120], [0, 0]),
        ("gain", [0.5, 1.2, 0.1, 2], [9999, 9999]),
        ("bytes", BYTES, [32767, 32767]),
        ("bytes", BYTES, [4294967295]),
        ("bytes", BYTES, [-9999]),
    ],
)
def test_codes_are_named_and_skipped(log, name, values, codes):
    path = log(f"n,{name}", [*values[:1], *codes, *values[1:]])
    listed = sorted(set(codes))
    with pytest.raises(InputError) as refusal:
        read_trace(path, 2)
    assert f"missing = {listed}" in str(refusal.value)
    assert read_trace(path, 2, missing=listed).values.tolist() == values


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("gain_dB", [-70, -110] * 5),
        ("gain_dB", [0, -40, -80, -120] * 5),
        ("rsrp", [*RSSI, -110, -111, -112] * 2),
        ("rsrp", [-80, -95, -110, -118, -140, -140]),
        ("bytes", [40, 52, 60, 1500, 1500, 0, 0]),
        ("bytes", [0, 0, 0, 65535, 65535]),
        ("bytes", [100, 120, 90, 250_000]),
        ("size", list(range(30))),
        ("PINGLOSS", [0, 10, 20, 40, 100, 100]),
        ("bytes", np.repeat([1, 2, 4, 8, 16], 100).tolist()),
        ("rx_bytes", BYTES),
        ("rate_kbps", [1, 2, 4, 8, 16, 30, 50, 70, 80, 85, 90]),
    ],
)
def test_real_readings_raise_no_alarm(log, name, values):
    assert read_trace(log(f"n,{name}", values), 2).values.tolist() == values


def test_fading_and_bursts_raise_no_alarm():
    generator = np.random.default_rng(0)
    for length in (12, 50, 2000) * 40:
        fading = (10 * np.log10(generator.exponential(size=length))).round() - 90
        assert len(read_trace({"rssi": fading}).values) == length
        assert len(read_trace({"bytes": (100 * generator.pareto(1.2, length)).round()}).values)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("bytes", range(0, 3000, 100), "keep rising"),
        ("tx_bytes", np.cumsum(BYTES * 2)[::-1], "newest row first"),
        ("bytes", np.cumsum([BYTES * 2, [9000] * 16], axis=1).T.ravel(), "2 running totals"),
    ],
)
def test_other_running_totals_are_noticed(log, name, values, message):
    with pytest.raises(InputError, match=message):
        read_trace(log(f"n,{name}", values), 2)


def test_a_word_for_no_reading(log):
    path = log("n,rssi", [-70, "No Signal", -72])
    with pytest.raises(InputError, match="`missing`"):
        read_trace(path, 2)
    assert read_trace(path, 2, missing="no signal").values.tolist() == [-70, -72]


def test_a_running_total(log):
    steps = [0, 1200, 0, 0, 3000, 0, 500, 0, 0, 1300]
    totals = np.cumsum([5000, *steps]).tolist()
    for name in ("rx_bytes", "received"):
        path = log(f"second,{name}", totals)
        with pytest.raises(InputError, match="cumulative = true"):
            read_trace(path, name)
        assert read_trace(path, name, cumulative=True).values.tolist() == steps
        assert read_trace(path, name, cumulative=False).values.tolist() == totals
    assert bits(path, unit="bits", cumulative=True) == pytest.approx(np.repeat(steps, 100) / 100)


@pytest.mark.parametrize(
    ("start", "wrap", "lowest"),
    [(2**32 - 9000, 2**32, 0), (60_000, 2**16, 0), (2**31 - 9000, 2**32, -(2**31))],
)
def test_a_total_that_wraps_round(log, start, wrap, lowest):
    path = log("n,ifInOctets", (np.cumsum([start, *BYTES * 2]) - lowest) % wrap + lowest)
    with pytest.raises(InputError, match="cumulative = true"):
        read_trace(path, 2)
    for cumulative in (True, wrap):
        assert read_trace(path, 2, cumulative=cumulative).values.tolist() == BYTES * 2


def test_a_total_that_starts_again_or_drops_out(log):
    totals = np.cumsum([10**6, *BYTES]).tolist()
    path = log("n,total", [*totals, *np.cumsum(BYTES)])
    assert read_trace(path, 2, cumulative=True).values.tolist() == BYTES * 2
    path = log("n,total", [*totals[:3], 0, *totals[4:]])
    with pytest.raises(InputError, match=r"line 5: the total falls .*`missing`"):
        read_trace(path, 2, cumulative=True)
    found = read_trace(path, 2, cumulative=True, missing=0).values.tolist()
    assert found == [*BYTES[:2], 750, 750, *BYTES[4:]]
    path = log("n,total", [58_000, 59_000, 60_000, 100])
    with pytest.raises(InputError, match='cumulative = "reset"'):
        read_trace(path, 2, cumulative=True)
    assert read_trace(path, 2, cumulative="reset").values.tolist() == [1000, 1000, 100]


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("time size unit\n1 1.50 MBytes\n2 512 KBytes\n3 2.00 MBytes\n4 768 KBytes\n", "size"),
        ("t,size\n1,1.5 MiB\n2,512 KiB\n3,2 MiB\n4,768 KiB\n", "size"),
        ("1;1,5;MiB\n2;512;KiB\n3;2;MiB\n4;768;KiB\n", 2),
        ("unit,t,value\nMiB,1,1.5\nKiB,2,512\nMiB,3,2\nKiB,4,768\n", "value"),
        (
            "a b size\n1 kB 1 kB 1.5 MiB\n1 kB 2 kB 512 KiB\n1 kB 1 MB 2 MiB\n1 B 1 B 768 KiB",
            "size",
        ),
        (json.dumps({"size": [1.5, 512, 2, 768], "unit": ["MiB", "KiB"] * 2}), "size"),
    ],
)
def test_a_unit_that_changes_from_row_to_row(tmp_path, content, column):
    (path := tmp_path / "t.txt").write_text(content)
    readings = read_trace(path, column)
    assert (readings.values.tolist(), readings.unit) == ([1.5, 0.5, 2, 0.75], "MiB")
    for keys in ({}, {"unit": "kB"}):
        assert bits(path, column=column, time=False, **keys) == pytest.approx(
            readings.values * 2**23
        )


def test_a_column_beside_the_readings(log):
    with pytest.raises(InputError, match=r"dBm, mW.*`where`"):
        read_trace(log("power,unit", ["dBm", "mW"], [-70, 2]), 1)
    assert read_trace(log("size,frame", "BBB", [5, 7, 6]), 1).unit is None
    assert read_trace(log("size,frame", ["5,B", "7,B"], [1, 2]), "size").values.tolist() == [5, 7]
    path = log("metric,value,unit", ["9,ms", "2,Mbps", "500,kbps"], ["rtt", "rate", "rate"])
    assert read_trace(path, "value", where={"metric": "rate"}).values.tolist() == [2, 0.5]


@pytest.mark.parametrize(
    ("name", "worth"),
    [
        *[(name, 1e6) for name in ("throughput_mbps", "Rate (mbps)", "DLMbps", "mbps_down")],
        *[("TPUT_MBPS", 1e6), ("rate_mbit_s", 1e6), ("rate_MBps", 8e6), ("rxkB/s", 8e3)],
        *[("uplinkKbps", 1e3), ("rate_Bps", 8), ("bits_per_second", 1), ("linkBytesPerSec", 8)],
    ],
)
def test_rates_in_names(log, name, worth):
    assert bits(log(f"n,{name}", [2.0, 4.0, 3.0, 1.0, 5.0])).mean() * 100 == pytest.approx(
        3 * worth
    )


@pytest.mark.parametrize(
    "name", ["uplinkThroughputBps", "uplinkBps", "RATE_BPS", "rate mb/s", "throughput", "size_kb"]
)
def test_names_that_could_mean_bits_or_bytes(log, name):
    path = log(f"n,{name}", [80_000, 120_000, 40_000, 160_000])
    with pytest.raises(InputError, match="in doubt; set `unit`"):
        bits(path)
    assert bits(path, unit="bit/s").mean() * 100 == pytest.approx(100_000)


@pytest.mark.parametrize("name", ["path_loss", "PathLoss", "PL", "Attenuation", "couplingLoss"])
def test_a_loss_is_never_read_as_a_gain(log, name):
    losses = [80, 90, *[80] * 6]
    path = log(f"step,{name}", losses)
    for keys in ({}, {"unit": "dB"}):
        with pytest.raises(InputError, match='Set unit = "dB loss"'):
            decibels(path, mean="-100 dB", **keys)
    found = decibels(path, unit="dB loss", mean="-100 dB")
    assert found - found[0] == pytest.approx([0, -10, *[0] * 6])
    assert decibels(path, unit="dB gain") == pytest.approx(losses)
    path = log(f"step,{name} (dB)", [-80, -90])
    with pytest.raises(InputError, match='Set unit = "dB" '):
        decibels(path)
    assert decibels(path, unit="dB") == pytest.approx([-80, -90])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spread": "yes"}, "spread: give"),
        ({"cumulative": 0.5}, "cumulative: give"),
        ({"missing": True}, "missing: give"),
        ({"time": True}, "time: give"),
        ({"time": False, "spread": True}, "makes each row a slot"),
        ({"hold": True, "cumulative": True}, "give one"),
        ({"spread": True, "unit": "kbit/s"}, "do not add up"),
        ({"imaginary": 2}, "imaginary: give another"),
    ],
)
def test_keys_that_mean_nothing(log, keys, message):
    with pytest.raises(InputError, match=message):
        bits(log("time_s,bytes", BYTES), **keys)


def test_settled_traces_are_saved_and_split_as_slots(log, tmp_path):
    log("time_s,gain_dB", [*RSSI, -200, -200]).rename(tmp_path / "gain.csv")
    log("time_s,bytes", np.cumsum([0, 100, 300, 400, 700, 900, 1600, 2500, 2600, 3100, 4000]))
    (tmp_path / "s.toml").write_text(
        '[link]\nbandwidth = "1 MHz"\nslot = "1 s"\n[[terminal]]\ndeadline = 2\n'
        'arrivals = { trace = "log.csv", column = "bytes", cumulative = true, time = false }\n'
        'gain = { trace = "gain.csv", column = 2, time = 1, missing = [] }\n'
    )
    scenario = Scenario.load(tmp_path / "s.toml")
    for name, content in scenario.to_files().items():
        (tmp_path / name).write_bytes(content)
    (held_out,) = Scenario.load(tmp_path / "scenario.toml").raw_split().held_out
    assert scenario.link.bits(held_out.arrivals) / 8 == pytest.approx(
        [1600, 2500, 2600, 3100, 4000]
    )
    assert 10 * np.log10(held_out.gains) == pytest.approx([*RSSI[5:], -200, -200])


_cells = st.sampled_from([0, 1, 2, 2.5, 7, 100, -3, -200, 65535, np.nan])


@settings(max_examples=5 * settings().max_examples)
@given(
    st.lists(st.tuples(_cells, _cells), min_size=1, max_size=8),
    st.sampled_from(["bytes", "snr_dB", "kbps", "path_loss"]),
    st.fixed_dictionaries(
        {"link_slot": st.sampled_from([0.4, 3])},
        optional={
            "time": st.sampled_from([1, False]),
            "sign": st.sampled_from(["gain", "non-negative"]),
            "missing": st.sampled_from([[], 0]),
            "cumulative": st.sampled_from([True, "reset", 256]),
            "spread": st.sampled_from([True, False, "before"]),
        },
    ),
)
@pytest.mark.filterwarnings("error")
def test_any_log_gives_readings_or_an_input_error(rows, name, keys):
    with contextlib.suppress(InputError):
        log = np.rec.fromarrays(np.transpose(rows), names=["time", name])
        values = read_trace(log, name, **keys).values
        assert len(values)
        assert np.isfinite(values).all()
        assert keys.get("sign") != "non-negative" or values.min() >= 0
