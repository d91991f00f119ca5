"""Text files as common tools write them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from macgym import InputError, Terminal, read_trace
from tests.helpers import DATA

pd = pytest.importorskip("pandas")

SNR = [12.5, 14.5, 9.5, 11.5]
SIZES = [400, 600, 800, 200]
NINE = [410, 520, 630, 740, 850, 960, 170, 280, 390]


@pytest.fixture
def read(tmp_path):
    def from_content(content, *arguments, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / "t.csv", *arguments, **options)

    return from_content


def said(readings, text):
    return any(text in note for note in readings.notes)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("times-only.txt", {"time": 1, "slot": 10}, [3, 1, 3, 1]),
        ("times-only.txt", {"column": 1, "time": 1, "slot": 10}, [3, 1, 3, 1]),
        ("pandas-series.csv", {}, SIZES),
        ("pandas-series.csv", {"column": 2}, SIZES),
        ("pandas-gains.csv", {"column": 2}, SNR),
        ("r-table.txt", {"column": "snr"}, SNR),
        ("r-table.txt", {"column": "rsrp"}, [-91, -89, -95, -92]),
        ("midnight.csv", {"time": "Time", "slot": 1}, [100, 200, 300, 400]),
        ("one-row.csv", {}, [0.5, 1.25, 2.5, 0.75, 1.5, 2.5]),
        ("wrapped.txt", {"flatten": True}, NINE),
        ("ragged.csv", {"column": 3}, [4000, 1000, 2000, 3000]),
        ("two-users.txt", {"column": "sinrLinear", "where": {"IMSI": 1}}, [2, 4]),
        ("decibel-header.csv", {"column": "SINR(dB)"}, [10, 20, 10, 20]),
        (
            "gaps.csv",
            {"column": "bytes", "time": "gap", "slot": 1, "gaps": True},
            [100, 200, 300, 400, 500],
        ),
        (
            "dotted-dates.csv",
            {"column": "Bytes", "time": "Timestamp", "slot": 1},
            [100, 200, 0, 300],
        ),
    ],
)
def test_the_sample_files(name, options, expected):
    assert read_trace(DATA / "traces" / name, **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("wrapped.txt", {}, "`flatten`"),
        ("gaps.csv", {"column": "bytes", "time": "gap", "slot": 1}, "`gaps`"),
        ("two-users.txt", {"column": "sinrLiner"}, "Did you mean 'sinrLinear'"),
        ("two-users.txt", {"column": 5, "where": {"IMSY": 1}}, "where: .*Did you mean 'IMSI'"),
        ("two-users.txt", {"column": 5, "where": {"IMSI": 3}}, r"IMSI = 3 \(it holds 1, 2\)"),
    ],
)
def test_the_sample_files_name_the_key(name, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(DATA / "traces" / name, **options)


def test_a_header_in_decibels_makes_gains_of_them():
    table = {"trace": DATA / "traces" / "decibel-header.csv", "column": "SINR(dB)"}
    terminal = Terminal(1, table)
    assert terminal.gain.values == pytest.approx([10, 100])
    assert said(terminal.trace_reports()["gain"], "decibels")
    assert Terminal(1, table | {"unit": "linear"}).gain.values.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[(name, "dB") for name in ("SNR [dB]", "snr_db", "snrDb", "SINRdB", "SNR in dB", "dB")],
        *[("sinr/dB", "dB"), ("RSRP (dBm)", "dBm"), ("pathLoss_dB", "dB loss")],
        *[("size_bytes", "bytes"), ("Size (kB)", "kB"), ("rate [Mbit/s]", "Mbit/s")],
        *[("DL_kbps", "kbps"), ("frameBytes", "Bytes"), ("Size (B)", "B")],
        *[(name, None) for name in ("sinrLinear", "feedback", "user_b", "b", "snr_min", "mongodb")],
    ],
)
def test_units_that_a_header_states(read, name, unit):
    assert read(f"t;{name}\n5;-3\n7;4\n", 2).unit == unit


@pytest.mark.parametrize(
    "content",
    [
        "time,snr\ns,dB\n0.5,-3\n1.5,4\n",
        "time,snr\n[s],[dB]\n0.5,-3\n1.5,4\n",
        "time snr (dB)\n0.5 -3\n1.5 4\n",
        "# time,snr [dB]\n0.5,-3\n1.5,4\n",
        "time,snr\n0.5,-3 dB\n1.5,4 dB\n",
    ],
)
@pytest.mark.parametrize("column", ["snr", 2])
def test_units_elsewhere(read, content, column):
    readings = read(content, column, sign="gain")
    assert (readings.values.tolist(), readings.unit) == ([-3, 4], "dB")


INDEXES = {
    "counted": None,
    "filtered": [3, 8, 9, 20],
    "named": pd.RangeIndex(4, name="slot"),
    "dated": pd.date_range("2024-01-01", periods=4, freq="s"),
    "labelled": list("wxyz"),
    "seconds": [0.0, 0.5, 1.0, 1.5],
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", [None, "value"])
@pytest.mark.parametrize("values", [SIZES, SNR], ids=["whole", "real"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_series_saved_by_pandas(read, index, name, values, separator):
    content = pd.Series(values, INDEXES[index], name=name).to_csv(sep=separator)
    assert read(content).values.tolist() == values
    assert read(content, 2).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (",0,1\n0,5,400\n1,6,600\n2,7,800\n3,9,200\n", {"column": 3}),
        ("0,1,2\n5,1,400\n6,1,600\n4,1,800\n9,1,200\n", {"column": 3}),
        ("0,1\n5.0,400\n6.5,600\n4.5,800\n9.5,200\n", {"column": 2}),
        ("0\n400.0\n600.0\n800.0\n200.0\n", {}),
        ("0\n400\n600\n800\n200\n", {"header": True}),
        ("time,2400,5800\n0.1,400,1\n0.2,600,2\n0.3,800,3\n0.4,200,4\n", {"column": 2}),
        ("time,2400,5800\n0.1,400,1\n0.2,600,2\n0.3,800,3\n0.4,200,4\n", {"column": "2400"}),
        ('"2400","5800"\n400,1\n600,2\n800,3\n200,4\n', {"column": 1}),
        ("2400,5800\n400,1\n600,2\n800,3\n200,4\n", {"column": 2400}),
        ('"x"\n"1" 400\n"2" 600\n"3" 800\n"4" 200\n', {}),
        ('"x"\n"1",400\n"2",600\n"3",800\n"4",200\n', {}),
        ('"","x"\n"1",400\n"2",600\n"3",800\n"4",200\n', {}),
        ("size\tsnr\n1\t400\t5\n2\t600\t5\n3\t800\t5\n4\t200\t5\n", {"column": "size"}),
        ('"size" "snr"\n"4" 400 5\n"7" 600 5\n"8" 800 5\n"12" 200 5\n', {"column": "size"}),
        ("size snr\nw 400 5\nx 600 5\ny 800 5\nz 200 5\n", {"column": "size"}),
        ("id,size\n1,400,a\n2,600,b\n3,800,c\n4,200,d\n", {"column": "size"}),
        ("t,size\n1,400\n2,600\nt,size\n1,800\n2,200\n", {"column": "size"}),
        ("a,b\n400,2\n600,2\n800,1\n200,3\n", {"column": "1"}),
        ("7;2\n400;1\n600;1\n800;5\n200;1\n", {"column": "1", "header": True}),
    ],
)
def test_indexes_and_headers_of_numbers(read, content, options):
    assert read(content, **options).values.tolist() == SIZES


def test_doubt_about_the_first_row_or_column_is_said(read):
    readings = read("0\n400\n600\n800\n200\n")
    assert readings.values.tolist() == [0, *SIZES]
    assert said(readings, "`header`")
    assert read("0\n400.0\n600.0\n", header=False).values.tolist() == [0, 400, 600]
    assert said(read(",0\n0,400\n1,600\n", 1), "number the rows")
    assert read("gain\n0,5\n1,25\n2,5\n").values.tolist() == [0.5, 1.25, 2.5]
    assert read(pd.Series(NINE).to_csv(header=False)).values.tolist() == NINE


@pytest.mark.parametrize(
    "content",
    [
        *(separator.join(map(str, NINE)) for separator in (",", ", ", " ", ";", "\t")),
        "My sizes\n# made today\n" + ",".join(map(str, NINE)) + ",\n",
        "size," + ",".join(map(str, NINE)),
        ",".join(f'"{size}"' for size in NINE),
        str(NINE),
        str([np.int64(size) for size in NINE]),
        "[\n" + ",\n".join(map(str, NINE)) + "\n]\n",
        np.array2string(np.array(NINE, float), max_line_width=22),
        np.array_repr(np.array(NINE, np.int32), max_line_width=22),
        "x = [410 520 630 740 850\n960 170 280 390];",
        "x <- c(410, 520, 630, 740,\n850, 960, 170, 280, 390)",
        "[1] 410 520 630 740\n[5] 850 960 170 280\n[9] 390\n",
        "x =\n\n  Columns 1 through 5\n\n  410 520 630 740 850\n\n  Columns 6 through 9\n\n"
        "  960 170 280 390\n",
        "x =\n\n   1.0e+03 *\n\n  Columns 1 through 8\n\n  0.41 0.52 0.63 0.74 0.85 0.96 0.17 0.28"
        "\n\n  Column 9\n\n  0.39\n",
    ],
)
def test_a_vector_along_the_lines(read, content):
    readings = read(content)
    assert readings.values == pytest.approx(NINE)
    assert said(readings, "one vector of 9")


def test_vectors_that_need_a_key(read):
    wrapped = "410, 520, 630, 740,\n850, 960, 170, 280,\n390\n"
    with pytest.raises(InputError, match="`flatten`"):
        read(wrapped)
    assert read(wrapped, flatten=True).values.tolist() == NINE
    assert read("0,5;1,25\n2,5\n", flatten=True).values.tolist() == [0.5, 1.25, 2.5]
    assert read("0,5 1,25 2,5\n").values.tolist() == [0.5, 1.25, 2.5]
    with pytest.raises(InputError, match=r"'\.\.\.'"):
        read(str(np.arange(2000)))
    rows = "1,2,3,4,5,6\n7,5,9,1,2,8\n"
    assert said(read(rows, 2), "`transpose`")
    assert read(rows, 2, transpose=True).values.tolist() == [7, 5, 9, 1, 2, 8]
    assert read("time,0,1,2,3\nsize,400,600,800,200\n", "size").values.tolist() == SIZES


def test_extra_fields_are_left_out_unless_a_cell_may_have_split(read):
    assert read("0.1 400\n0.2 600 7 8\n0.3 800\n0.4 200\n", 2).values.tolist() == SIZES
    assert read("0.1,400\n0.2,600,7,8\n0.3,800\n0.4,200\n", 2).values.tolist() == SIZES
    assert read("a,b,c\n1,400,x\n2,600,y, z\n3,800,x\n4,200,x\n", "b").values.tolist() == SIZES
    for shifted in ("2,y, z,600", "2,y,1,600", "2,y,1,600,note"):
        with pytest.raises(InputError, match=r"line 3: .*`ragged`"):
            read(f"a,b,c\n1,x,400\n{shifted}\n3,x,800\n4,x,200\n", "c")
    assert read("1,400\n2,600,100\n3,800\n4,200\n", 2, ragged=True).values.tolist() == SIZES


LOG = "t,dir,ue,size\n0.5,UL,1,400\n0.6,DL,1,-1\n1.5,ul,2,600\n1.7,DL,2,oops\n2.5,UL,1.0,800\n"


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"dir": "UL"}, [400, 600, 800]),
        ({"dir": "UL", "ue": 1}, [400, 800]),
        ({"2": "UL", "UE": ["2", 7]}, [600]),
    ],
)
def test_where_keeps_some_rows_and_ignores_the_faults_of_others(read, where, expected):
    readings = read(LOG, "size", where=where, sign="non-negative")
    assert (readings.values.tolist(), readings.rows, readings.skipped) == (
        expected,
        len(expected),
        0,
    )


def test_where_in_logs(read):
    assert said(read("ue,size\n1,5\n2,6\n1,7\n", "size"), "`where`")
    gaps = "gap,ue,size\n0.5,1,400\n1,2,7\n1,1,600\n"
    options = {"time": "gap", "slot": 1, "gaps": True, "where": {"ue": 1}}
    assert read(gaps, "size", **options).values.tolist() == [400, 0, 600]
    assert read("ip.src,size\na,5\nb,6\n", "size", where={"ip": {"src": "b"}}).values.tolist() == [
        6
    ]
    frames = "frame,0.0,400\nside_data,\nframe,0.1,600\nframe,0.2,800\n"
    assert read(frames, 3, where={1: "frame"}).values.tolist() == [400, 600, 800]


MOMENTS = [datetime(2021, 3, 4, 23, 59, 58) + timedelta(seconds=each) for each in (0, 1, 3)]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S,%f", "%Y/%m/%d %H:%M:%S", "%Y%m%d%H%M%S"),
        *("%Y.%m.%d_%H.%M.%S", "%Y-%m-%d_%H-%M-%S", "%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S"),
        *("%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%m-%y %H:%M:%S"),
        *("%y/%m/%d %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%b %d, %Y %H:%M:%S.%f123 CET"),
        *("[%d/%b/%Y:%H:%M:%S +0100]", "%a %b %d %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT"),
        *("%b %d %H:%M:%S", "%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S UTC", "%d %B %Y %H:%M:%S"),
        *("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S:%f", "%H.%M.%S", "%M:%S.%f"),
    ],
)
def test_spellings_of_times_across_midnight(read, spelling):
    times = [moment.strftime(spelling) for moment in MOMENTS]
    rows = [f"{time};{size}\n" for time, size in zip(times, SIZES, strict=False)]
    for ordered in (rows, rows[::-1]):
        readings = read("when;size\n" + "".join(ordered), "size", time="when", slot=1)
        assert readings.values.tolist() == [400, 600, 0, 800]
    assert read("\n".join(times), time=1, slot=1).values.tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["86398.5", "86399.5", "1.5"], {"slot": 1}),
        (["0 days 23:59:58", "0 days 23:59:59", "1 days 00:00:01"], {"slot": 1}),
        (["+0.5s", "+1500ms", "+3.5e+09ns"], {"slot": 1}),
        (["5", "15", "35"], {"slot": "10 ms", "time_unit": "ms"}),
        (["1700000000005", "1700000000015", "1700000000035"], {"slot": "10 ms"}),
        (["04.03.2021", "05.03.2021", "07.03.2021"], {"slot": 86400}),
        (["235958", "235959", "000001"], {"slot": 1, "time_format": "%H%M%S"}),
        (
            ["2021-03-28T01:59:58+01:00", "28/03/2021 00:59:59", "2021-03-28 03:00:01+02"],
            {"slot": 1},
        ),
        (["NaN", "1", "2"], {"slot": 1, "gaps": True}),
        (["1", "2", "9"], {"slot": 1, "gaps": "next"}),
    ],
)
def test_other_clocks(read, times, options):
    rows = "".join(f"{time};{size}\n" for time, size in zip(times, SIZES, strict=False))
    assert read(f"t;size\n{rows}", 2, time=1, **options).values.tolist() == [400, 600, 0, 800]


def test_a_date_and_a_clock_parted_by_the_delimiter(read):
    log = "when size\n2021-03-04 23:59:59 400\n2021-03-05 00:00:00 600\n"
    assert read(log, "size", time="when", slot=1).values.tolist() == [400, 600]


def test_a_long_pause_in_one_day_is_no_midnight(read):
    log = "t,size\n08:00:00,400\n21:00:00,600\n"
    assert len(read(log, "size", time="t", slot=3600).values) == 14


def test_gaps_are_told_from_shuffled_times(read):
    generator = np.random.default_rng(0)
    gaps = generator.exponential(0.1, 500).round(4)
    times = generator.permutation(gaps.cumsum())
    for column in (gaps, np.full(500, 0.02)):
        with pytest.raises(InputError, match="`gaps`"):
            read_trace(column, time=1, slot=0.01)
    expected = np.bincount(gaps.cumsum().round(4).astype(int)).tolist()
    assert read_trace(gaps, time=1, slot=1, gaps=True).values.tolist() == expected
    assert read_trace(times, time=1, slot=1).values.tolist() == expected
    assert len(read_trace(gaps, time=1, slot=1, gaps=False).values) == 1
    even = read_trace(np.full(100_000, 0.1), time=1, slot=0.1, gaps=True)
    assert set(even.values.tolist()) == {1}


def test_times_that_were_read_as_readings_get_a_note():
    assert said(read_trace(DATA / "traces" / "times-only.txt"), "`time`")


@pytest.mark.parametrize(
    ("name", "page"), [("Размер", "cp1251"), ("大小", "gbk"), ("Délka", "cp1250")]
)
def test_a_name_finds_its_code_page(read, name, page):
    assert read(f"t;{name}\n5;400\n7;600\n".encode(page), name).values.tolist() == [400, 600]


@pytest.mark.parametrize("header", ["Time,Way,Size\n", ""])
@pytest.mark.parametrize("date", ["2024-03-15", "15 Mar 2024", "Fri Mar 15 2024"])
@pytest.mark.parametrize("missing", ["", "NaN"])
def test_spaces_in_dates_do_not_part_columns(read, header, date, missing):
    sizes = [400, missing, 800, 200]
    rows = [f"{date} 10:00:0{second}.5,up,{size}" for second, size in enumerate(sizes)]
    readings = read(header + "\n".join(rows), 3, time=1, slot=1)
    assert (readings.values.tolist(), readings.skipped) == ([400, 0, 800, 200], 1)


def test_a_comma_in_a_clock_does_not_part_columns(read):
    rows = [f"10:00:0{second},125 {size}" for second, size in enumerate(SIZES)]
    readings = read("\n".join(rows), 2, time=1, slot=1)
    assert readings.values.tolist() == SIZES and said(readings, "`delimiter`")


def test_column_numbers_above_whole_readings_are_a_header(read):
    frame = pd.DataFrame(np.transpose([SIZES[::-1], SIZES]))
    readings = read(frame.to_csv(index=False), 2)
    assert readings.values.tolist() == SIZES and said(readings, "`header`")
    assert read("0,1\n30,400\n60,600\n90,800", 2).values.tolist() == [1, 400, 600, 800]


def test_names_settle_that_commas_part_columns(read):
    content = "Time,Size\n10:00:00,400\n10:00:01,\n10:00:02,800\n10:00:03,200"
    assert read(content, "Size", time="Time", slot=1).values.tolist() == [400, 0, 800, 200]


def test_a_spreadsheets_serial_dates(read):
    days = [f"{45355 + (86398 + second) / 86400:.10f}" for second in (0, 1, 1, 3)]
    with pytest.raises(InputError, match="`time_unit`"):
        read("\n".join(days), time=1, slot=1)
    readings = read("\n".join(days), time=1, slot="1 s", time_unit="days")
    assert readings.values.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize(
    "content",
    [
        "```csv\nt,Größe 1\n5,400\n7,600\n```\n",
        "t,größe_1\n5,'400\n7,\uff16\uff10\uff10\n",
        "# é\n".encode("cp1252") + "# süß\nt,Größe 1\n5,400\n7,600\n".encode(),
    ],
)
def test_text_that_was_pasted_or_patched(read, content):
    assert read(content, "Größe 1").values.tolist() == [400, 600]


def test_a_wrapped_vector_is_not_taken_for_thousands(read):
    wrapped = "410 520 630 740\n850 960 170 280\n390\n"
    with pytest.raises(InputError, match="one number or several; `flatten`"):
        read(wrapped)
    assert read(wrapped, flatten=True).values.tolist() == NINE
    assert said(read("1 410\n520\n12 630\n"), "read as one number")


def test_a_date_in_the_column_before_the_clock_counts(read):
    log = "Date,Time,Length\n04.03.2021,18:00:00,400\n06.03.2021,08:00:00,600\n"
    assert read(log, time="Time", slot=43_200).values.tolist() == [400, 0, 0, 600]


def test_a_frame_of_reals_saved_without_its_index(read):
    content = pd.DataFrame(np.array([SNR, SNR]).T).to_csv(index=False)
    assert read(content, 2).values.tolist() == SNR
    assert read("0,1\n0.1,0.5\n0.2,0.7\n0.3,0.6\n", 2).values.tolist() == [1, 0.5, 0.7, 0.6]
