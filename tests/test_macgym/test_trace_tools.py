"""What measuring tools write: iperf's reports, JSON, radio captures and complex coefficients."""

import json
import struct

import numpy as np
import pytest
from scipy.io import savemat

from macgym import InputError, Scenario, Terminal, read_trace

dpkt, h5py, pd = map(pytest.importorskip, ("dpkt", "h5py", "pandas"))

RATES = [16.8, 21.0, 6.3, 12.6, 18.9, 4.2, 14.7, 10.5, 23.1, 16.8, 12.6, 21.0]
CONNECTED = "[  5] local 192.0.2.1 port 5201 connected to 192.0.2.7 port 40002\n"
HEADER = "[ ID] Interval           Transfer     Bandwidth\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, *arguments, **options):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / "t", *arguments, **options)

    return from_content


def line(start, end, rate, stream="[  5]", rest=""):
    size = rate * 1e6 * (end - start) / 8 / 1024
    shown = f"{size:.0f} KBytes" if size < 1024 else f"{size / 1024:.2f} MBytes"
    return f"{stream} {start:5.2f}-{end:<5.2f} sec  {shown}  {rate:.1f} Mbits/sec  {rest}\n"


def lines(*streams):
    return "".join(
        line(second, second + 1, rate * share, stream)
        for second, rate in enumerate(RATES)
        for stream, share in streams or [("[  5]", 1)]
    )


SERVER = f"Server listening on 5201\n{CONNECTED}{HEADER}{lines()}- - -\n{HEADER}"
SERVER += line(0, 12, 14.9, rest="receiver")
PARALLEL = lines(("[  5]", 0.5), ("[  7]", 0.5), ("[SUM]", 1))
REPORTS = {
    "iperf 3": SERVER,
    "windows": SERVER.replace("\n", "\r\n").encode("utf-16"),
    "timestamps": "".join(f"Mon Jan  1 10:00:00 2024 {each}\n" for each in SERVER.splitlines()),
    "omitted": CONNECTED + line(0, 1, 99, rest="(omitted)") + lines(),
    "parallel": CONNECTED + PARALLEL + line(0, 12, 14.9, "[SUM]", "sender"),
    "small unit": SERVER.replace("6.3 Mbits", "6300 Kbits"),
    "iperf 2": CONNECTED
    + lines()
    + line(0, 12.1, 14.9)
    + "[  5] Server Report:\n"
    + line(0, 11.9, 14),
    "iperf 2 parallel": PARALLEL + line(0, 12, 7.4, "[  7]") + line(0, 12, 14.9, "[SUM]"),
}


@pytest.mark.parametrize("form", REPORTS)
def test_the_text_of_iperf(read, form):
    for column in ("Bandwidth", "bitrate", None):
        readings = read(REPORTS[form], column)
        assert (readings.values.tolist(), readings.unit) == (pytest.approx(RATES), "Mbit/s")
    assert readings.values.mean() == pytest.approx(14.88, abs=0.01)
    sizes = read(REPORTS[form], "Transfer", unit="Mbit", slot="500 ms").values
    assert sizes == pytest.approx(np.repeat(RATES, 2) / 2, rel=0.005)


@pytest.mark.parametrize(
    ("content", "where"),
    [
        (lines(("[  5][TX-C]", 1), ("[  7][RX-C]", 2)), {"Role": "TX"}),
        (lines(("[  5]", 1), ("[  7]", 2)), {"ID": 5}),
        (CONNECTED + line(0, 1, 5) + line(1, 2, 5) + SERVER, {"Test": 2}),
        (lines() + lines(), {"Test": 2}),
    ],
    ids=["both ways", "two clients", "two tests", "two tests filtered"],
)
def test_unlike_rows_of_iperf_are_not_mixed(read, content, where):
    with pytest.raises(InputError, match=f"where = {{ {next(iter(where))} = "):
        read(content)
    assert read(content, where=where).values == pytest.approx(RATES)


def test_iperf_as_json_and_csv(read, tmp_path):
    sums = [
        {"start": at, "end": at + 1, "bytes": rate * 125e3, "bits_per_second": rate * 1e6}
        for at, rate in enumerate(RATES)
    ]
    intervals = [{"streams": [each | {"socket": 5}], "sum": each} for each in sums]
    intervals.insert(0, {"streams": [], "sum": sums[0] | {"omitted": True}})
    events = [
        {"event": "start", "data": {}},
        *({"event": "interval", "data": each} for each in intervals),
    ]
    spans = [*((at, at + 1, rate) for at, rate in enumerate(RATES)), (0, 12, 14.9)]
    for content in (
        json.dumps({"start": {}, "intervals": intervals, "end": {"streams": []}}, indent=1),
        "\n".join(map(json.dumps, events)),
        *(
            "".join(
                f"20240101100000,192.0.2.1,5001,192.0.2.7,40002,3,{start:.1f}{dash}{end:.1f},"
                f"{rate * 125e3:.0f},{rate * 1e6:.0f}\n"
                for start, end, rate in spans
            )
            for dash in "-,"
        ),
    ):
        assert read(content, unit="Mbit/s").values == pytest.approx(RATES)
        for column in ("bits_per_second", "bytes"):
            terminal = {"arrivals": {"trace": tmp_path / "t", "column": column}, "deadline": 1}
            scenario = Scenario([terminal], link={"bandwidth": "20 MHz", "slot": "100 ms"})
            series = scenario.link.bits(scenario.terminals[0].traces["arrivals"].series)
            assert series == pytest.approx(np.repeat(RATES, 10) * 1e5)


RSSI = [-101, -99, -104, -100]
RECORDS = [{"t": at, "rssi": rssi, "snr": 7.5} for at, rssi in enumerate(RSSI)]
ORIENTS = ("records", "columns", "index", "split", "table")
JSON = {
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "commented": "# Day 3\n" + ",\n".join(map(json.dumps, RECORDS)),
    "nested": json.dumps({"log": [{"t": t, "cell": {"rssi": x}} for t, x in enumerate(RSSI)]}),
    "columns": json.dumps({"fs": 1, "t": [0, 1, 2, 3], "rssi": RSSI}),
    "two lists": json.dumps({"devices": [{"id": 1}], "log": RECORDS}, indent=2),
    "texts": json.dumps([{"t": each["t"], "rssi": f"{each['rssi']} dBm"} for each in RECORDS]),
    "rows": json.dumps([["t", "rssi"], *enumerate(RSSI)]),
    "other events": json.dumps([{"event": "start"}, *RECORDS, {"t": None, "rssi": None}]),
    **{f"pandas {each}": pd.DataFrame(RECORDS).to_json(orient=each) for each in ORIENTS},
}


@pytest.mark.parametrize("form", JSON)
def test_json(read, form):
    assert read(JSON[form], "rssi").values.tolist() == RSSI
    assert (
        read(JSON[form], "rssi", time="t", slot=0.5).values.tolist() == np.repeat(RSSI, 2).tolist()
    )


def test_json_that_needs_a_key_or_is_broken(read):
    both = json.dumps({"up": RECORDS[:2], "down": RECORDS[2:]})
    with pytest.raises(InputError, match=r"'up', 'down'.*`variable`"):
        read(both, "rssi")
    assert read(both, "rssi", variable="down").values.tolist() == RSSI[2:]
    assert read(json.dumps([*enumerate(RSSI)]), 2).values.tolist() == RSSI
    with pytest.raises(InputError, match=r"not valid JSON.*line 4"):
        read(JSON["lines"][:-5], "rssi")


PHONE, POINT = bytes([2, 0, 0, 0, 0, 7]), bytes([2, 0, 0, 0, 0, 1])
SNAP = bytes.fromhex("aaaa030000000800")
RADIOTAP = struct.pack("<2BHI", 0, 0, 12, 2) + bytes(4)


def wifi(control, extra=0):
    return bytes.fromhex(control) + bytes(2) + POINT + PHONE + POINT + bytes(2 + extra)


LINKS = {
    "802.11": (105, wifi("0801") + SNAP),
    "with QoS and HT control": (105, wifi("8881", 6) + SNAP),
    "radiotap, padded": (127, RADIOTAP + wifi("8801", 4) + SNAP),
    "PPI": (192, struct.pack("<2BHI", 0, 0, 8, 105) + wifi("0801") + SNAP),
    "cooked": (113, struct.pack(">3H8sH", 4, 1, 6, PHONE, 0x800)),
    "cooked 2": (276, struct.pack(">2HIH2B8s", 0x800, 0, 2, 1, 4, 6, PHONE)),
    "raw": (101, b""),
    "loopback": (0, struct.pack("<I", 2)),
}


def capture(link_type, packets):
    records = (
        struct.pack("<4I", 100, time, len(content), length) + content
        for time, length, content in packets
    )
    return struct.pack("<I2H4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kept", [28, 99], ids=["cut", "whole"])
def test_captures_on_other_links(read, link, kept):
    link_type, header = LINKS[link]

    def packet(host):
        inner = dpkt.tcp.TCP(sport=4000 + host)
        network = dpkt.ip.IP(src=bytes([192, 0, 2, host]), dst=bytes(4), p=6, data=inner)
        return header + bytes(network)[:kept]

    sent = [(0, 160, 7), (4000, 900, 9), (12_000, 260, 7), (25_000, 100, 7)]
    content = capture(link_type, [(time, size, packet(host)) for time, size, host in sent])
    for where in ({"Source": "192.0.2.7"}, {"Source port": 4007, "Protocol": "TCP"}):
        assert read(content, slot="10 ms", where=where).values.tolist() == [160, 260, 100]


def test_encrypted_frames_have_their_mac_addresses(read):
    frames = [wifi("0841") + bytes(40), bytes.fromhex("d4000000") + PHONE, b"\x08"]
    content = capture(
        105, [(0, size, frame) for size, frame in zip((64, 10, 1), frames, strict=True)]
    )
    for name in ("Source", "Source MAC"):
        assert read(content, slot=1, where={name: PHONE.hex(":")}).values.tolist() == [64]


COEFFICIENTS = np.array([3 + 4j, -1 - 1j, 0.5j, -2])
POWERS = [25, 2, 0.25, 4]


def save_as_matlab_7_3(path):
    with h5py.File(path, "w") as file:
        file["h"] = np.rec.fromarrays([COEFFICIENTS.real, COEFFICIENTS.imag], names="real,imag")


WRITERS = {
    "h.npy": lambda path: np.save(path, COEFFICIENTS.astype(np.complex64)),
    "h.mat": lambda path: savemat(path, {"h": COEFFICIENTS}),
    "h.h5": save_as_matlab_7_3,
    "numpy.txt": lambda path: np.savetxt(path, COEFFICIENTS),
    "pandas.csv": lambda path: pd.Series(COEFFICIENTS, name="h").to_csv(path),
    "matlab.csv": lambda path: path.write_text("3+4i\n-1-1i\n0+0.5i\n-2\n"),
    "printed.txt": lambda path: path.write_text("3 + 4i\n-1 - 1i\n0 + 0.5i\n-2 + 0i\n"),
    "row.csv": lambda path: path.write_text("3+4i,-1-1i,0+0.5i,-2+0i\n"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_complex_coefficients_give_their_squared_size(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert Terminal(1, {"trace": path}).traces["gain"].series == pytest.approx(POWERS)
    for arrivals, gain in (({"trace": path}, 1), (1, {"trace": path, "unit": "dB"})):
        with pytest.raises(InputError, match="only be linear gains"):
            Terminal(arrivals, gain)


def test_coefficients_in_two_columns(read):
    content = pd.DataFrame({"re": COEFFICIENTS.real, "im": COEFFICIENTS.imag}).to_csv()
    with pytest.raises(InputError, match="`imaginary`"):
        read(content, "re", sign="gain")
    assert read(content, "re", imaginary="im", sign="gain").values.tolist() == POWERS
