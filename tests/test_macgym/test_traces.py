import contextlib
import gzip
import io
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macgym import InputError, read_trace
from macgym.traces.levels import covering_levels

SIZES = np.random.default_rng(0).integers(10, 3000, 200) * np.random.default_rng(1).choice(
    [1, 10], 200
)
SWAP_MARKS = str.maketrans(",.", ".,")


@pytest.fixture
def read(tmp_path):
    def from_content(content, *arguments, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / "t.csv", *arguments, **options)

    return from_content


def table(delimiter=",", number=str, header=("time", "Größe"), end="\n"):
    rows = [[number(index + 0.25), number(size)] for index, size in enumerate(SIZES.tolist())]
    return "".join(delimiter.join(row) + end for row in ([header] if header else []) + rows)


def european(value):
    return f"{value:,}".translate(SWAP_MARKS)


FORMS = {
    "clean": table(),
    **{
        name: table().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": table(end="\r\n"),
    "old mac line ends": table(end="\r"),
    "no last line end": table().rstrip(),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "spaces": table("   "),
    "spaces after commas": table(", "),
    "decimal commas": table(";", lambda value: str(float(value)).replace(".", ",")),
    "decimal commas and spaces": table(" ", lambda value: str(float(value)).replace(".", ",")),
    "quoted decimal commas": table(",", lambda value: f'"{value:.2f}"'.replace(".", ",")),
    "quoted": table(",", lambda value: f'"{value}"'),
    "quoted thousands": table(",", lambda value: f'"{value:,}"'),
    "thousands with points": table(";", european),
    "thousands with spaces": table(",", lambda value: f"{value:,}".replace(",", " ")),
    "thousands with narrow spaces": table(" ", lambda value: f"{value:,}".replace(",", "\u202f")),
    "thousands with apostrophes": table(";", lambda value: f"{value:,}".replace(",", "'")),
    "exponents": table(",", lambda value: f"{value:.6E}"),
    "comments": '# a "note, 1\n' + table().replace("\n7.25", "\n# 5,5\n7.25") + "% end\n",
    "commented header": "# " + table(),
    "title": "Export of 2024, day 3\n\n" + table(),
    "padded title": "Export;\n;\n" + table(";"),
    "empty rows": "\n" + table().replace("\n7.25", "\n\n,\n  \n7.25") + "\n\n",
    "trailing separator": table(end=",\n"),
    "other case": table(header=(" TIME ", " größe ")),
    "gzip": gzip.compress(table().encode("utf-16")),
}


@pytest.mark.parametrize("column", ["Größe", 2])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(read, form, column):
    readings = read(FORMS[form], column)
    assert readings.values.tolist() == SIZES.tolist()
    assert (readings.rows, readings.skipped) == (len(SIZES), 0)


@pytest.mark.parametrize("top", ["", "bytes\n", "A title\n\nbytes\n"])
@pytest.mark.parametrize(
    "number",
    [
        str,
        '"{}"'.format,
        "{:,}".format,
        european,
        "{},00".format,
        "{};".format,
        "{},".format,
        lambda v: f"{v:,}".replace(",", " "),
    ],
)
def test_one_column(read, top, number):
    assert read(top + "\n".join(map(number, SIZES.tolist()))).values.tolist() == SIZES.tolist()


def test_no_header_npy_and_arrays(read):
    stream = io.BytesIO()
    np.save(stream, SIZES)
    results = [
        read(table(header=None), 2),
        read(stream.getvalue()),
        read(gzip.compress(stream.getvalue())),
        read_trace(SIZES.tolist()),
        read_trace(np.column_stack([-SIZES, SIZES]), 2),
    ]
    assert all(readings.values.tolist() == SIZES.tolist() for readings in results)


def test_missing_readings_are_counted(read):
    readings = read("a,b\n1,-\n2,5\n\n3,\n4,NaN\n5,#N/A\n6,7\n7\n", "b")
    assert readings.values.tolist() == [5, 7]
    assert (readings.rows, readings.skipped, readings.blank) == (7, 5, 1)
    assert read("-\n1\n2\n").skipped == 1
    assert "'about 7'" in read("about 7\n1\n2\n").notes[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("size\n1\n\n# note\noops\n", {}, "line 5: 'oops' is not a number"),
        ("a,b\n1,2\n3,4\nTotal,6\n", {"column": "b"}, "line 4: a row of totals"),
        ("#DIV/0!\n5\n6\n", {}, "line 1: '#DIV/0!' is not a number"),
        ("12x\n5\n6\n", {}, "line 1: '12x' is not a number"),
        ("1,oops\n2,5\n3,6\n", {"column": 2}, "line 1: 'oops' is not a number"),
        ("a,b\n1,2\n3,4\noops\n5,6\n", {"column": "b"}, "line 4"),
        ("a,b\n1,2\n3,4\n5,1,234\n", {"column": "b"}, "line 4: .* has 3 columns"),
        ('a,b\n1,2\n3,"4\n5,6\n7,8\n', {"column": "a"}, "line 3: a quote opens"),
        ("1\n2\n-3\n", {"sign": "non-negative"}, "line 3: -3 is a negative arrival"),
        ("1\n0\n", {"sign": "positive"}, 'line 2: .*unit = "dB"'),
        ("1\ninf\n", {}, "line 2: inf is out of range"),
        ("a,b\n1,2\n", {}, r"column: there are 2 columns \(a, b\)"),
        ("a,size\n1,2\n", {"column": "sise"}, "Did you mean 'size'"),
        ("a,a\n1,2\n", {"column": "a"}, "2 columns are named"),
        ("1;2\n3;4\n", {"column": "a"}, "no header"),
        ("1;2\n3;4\n", {"column": 0}, "must be 1 to 2"),
        ("size\n1,234\n5,678\n", {}, "decimal ="),
        ("a;b\n1.234;1\n5.678;2\n", {"column": 1}, "decimal ="),
        ("1,5\n2,5\n", {}, 'delimiter = "none"'),
        ("47,086,0.5\n48,100,0.5\n", {"column": 1}, "both columns and thousands"),
        ("0.5\n1.25\n2.5\n1,5\n", {}, "line 4"),
        ("", {}, "holds no numbers"),
        ("a\n-\n", {}, "holds no"),
        (b"PK\x03\x04", {}, "workbook"),
        (gzip.compress(b"1\n2\n", mtime=0)[:-5], {}, "damaged gzip"),
        ("t,s\n0,1\n", {"time": "t"}, "both `time` and `slot`"),
        ("t,s\n0,1\n1e9,1\n", {"column": "s", "time": "t", "slot": 0.01}, "slot: "),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        read(content, **options)


def test_the_keys_settle_an_ambiguity(read):
    assert read("size\n1,234\n5,678\n", decimal=",").values.tolist() == [1.234, 5.678]
    assert read("size\n1,234\n5,678\n", decimal=".").values.tolist() == [1234, 5678]
    assert read("1,5\n2,5\n", delimiter="none").values.tolist() == [1.5, 2.5]
    assert read("1,5\n2,5\n", 2).values.tolist() == [5, 5]
    assert read("1.234\n5.678\n").values.tolist() == [1.234, 5.678]
    assert read("Δ,β\n1,2\n".encode("cp1253"), "β", encoding="cp1253").values.tolist() == [2]


def test_a_packet_log_is_summed_into_slots(read):
    packets = [(0.26, 60), (0.2699, 40), (0.29, 1500), (0.28, 7)]
    log = '"No.","Time","Length","Info"\n' + "".join(
        f'"1","{t}","{n}","443 → 80 [SYN, ACK]"\n' for t, n in packets
    )
    readings = read(log, time="Time", slot=0.01)
    assert (readings.values.tolist(), readings.rows) == ([100, 0, 7, 1500], 4)
    stamped = "when;bytes\n2024-05-01 10:00:00.1;5\n2024-05-01 10:00:02.9;6\n"
    assert read(stamped, "bytes", time="when", slot=1).values.tolist() == [5, 0, 6]


def test_line_numbers_hold_across_blocks(read):
    with pytest.raises(InputError, match="line 400001:"):
        read("12345\n" * 400_000 + "oops\n")


@given(st.lists(st.integers(0, 30), min_size=1, max_size=40), st.integers(1, 4))
def test_levels_add_the_least_possible(readings, levels):
    values, counts = np.unique(np.array(readings, float), return_counts=True)

    def total(kept):
        return np.array(kept)[np.searchsorted(kept, values)] @ counts

    choices = itertools.combinations(values[:-1], min(levels, len(values)) - 1)
    assert total(values[covering_levels(values, counts, levels)]) == min(
        total([*c, values[-1]]) for c in choices
    )


_pieces = st.sampled_from(
    [*'0123,.;\t \n\n\n"#-ae\r\0²', "1,5", "2.500", "nan", "1e999", "12:00", "\u00a0"]
)
_columns = st.sampled_from([None, 1, 2, 0, "a", "", "2"])


@pytest.mark.slow
@settings(max_examples=25 * settings().max_examples)
@given(
    st.lists(_pieces, max_size=30).map("".join)
    | st.binary(max_size=20)
    | st.binary(max_size=20).map(b"\x93NUMPY".__add__),
    _columns,
    st.fixed_dictionaries(
        {},
        optional={
            "delimiter": st.sampled_from([",", "space", "none", "", "\n", "5"]),
            "decimal": st.sampled_from([".", ","]),
            "encoding": st.sampled_from(["utf-16", "hex", "x", "\0"]),
        },
    )
    | st.fixed_dictionaries({"time": _columns, "slot": st.sampled_from([1, 1e-300, 1e300])}),
)
@pytest.mark.filterwarnings("error")
def test_any_file_gives_readings_or_an_input_error(read, content, column, options):
    with contextlib.suppress(InputError):
        values = read(content, column, **options).values
        assert len(values)
        assert np.isfinite(values).all()
