"""Input signals as expressions in t and as tables of samples."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.expressions.signals import parse_signal
from nlmodes.readers.samples import read_samples
from nlmodes.system import System

CLEAN = "t,u\n0,-1.25\n0.5,1234.5\n1,0.002\n"
SAMPLES = [0, 0.5, 1], [[-1.25], [1234.5], [0.002]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("signals") / "u.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", NlmodesWarning)
            times, values = read_samples(path, **options)
        read.said = " ".join(str(each.message) for each in said)
        return times.tolist(), values.tolist()

    return read


def test_expressions_in_t():
    t = np.linspace(0, 9, 7)
    signal = pickle.loads(pickle.dumps(parse_signal("0.2*t*sin(2*pi*t/12)")))
    np.testing.assert_allclose(signal(t), 0.2 * t * np.sin(np.pi * t / 6))
    assert isinstance(signal(3), float)
    np.testing.assert_array_equal(parse_signal("2")(t), np.full(7, 2))
    np.testing.assert_array_equal(parse_signal("t > 1; 0")(t[:2]), [[0, 0], [1, 0]])
    with pytest.raises(NlmodesError, match="input signal: unknown name 'w'"):
        parse_signal("sin(w*t)")
    with pytest.raises(NlmodesError, match="decimal mark"):
        parse_signal("0,5*t")


def test_both_kinds_drive_a_simulation(read):
    lag, t = System.from_equations({"x": "u - x"}, inputs=["u"]), np.linspace(0, 2, 5)
    for ramp in parse_signal("t"), read("0,0\n2,2"):
        np.testing.assert_allclose(lag.simulate(t, u=ramp).x[:, 0], t - 1 + np.exp(-t), atol=1e-7)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding, newline):
    assert read(CLEAN.replace("u", "µN").replace("\n", newline).encode(encoding)) == SAMPLES


@pytest.mark.parametrize(
    "text",
    [
        CLEAN[4:].strip(),
        "t;u\n0;-1,25\n0,5;1234,5\n1;0,002\n",
        "sep=;\nZeit;Kraft\n0;-1,25\n0,5;1.234,5\n1;2,0E-03\n",
        "t;u\n0;-1.25\n0.5;1'234.5\n1;0.002\n",
        "t\tu\n0\t−1,25\n0,5\t1\u202f234,5\n1\t0,002\n",
        '"t","u"\n"0","-1,25"\n"0,5","1234,5"\n"1","0,002"\n',
        't,u\n0,-1.25\n0.5,"1,234.5"\n1,0.002\n',
        '# t u\n  0   -1.25\n  .5 \t1234.5\n# a "note\n  1.  2D-3\n',
        "0 -1,25\n0,5 1234,5\n1 0,002\n",
        "Shaker test 3,,\n,,\nt, u,\ns,N,\n0, -1.25,\n\n0.5, 1234.5,\n,,\n  \n1, 0.002,\n,,\n",
        "Run 3, in May, by hand\nrate: 2\n" + CLEAN,
        ",t,u\n0,0,-1.25\n1,0.5,1234.5\n2,1,0.002\n",
        ",u\n0,-1.25\n0.5,1234.5\n1,0.002\n",
        ",,\n,t,u\n,0,-1.25\n,0.5,1234.5\n,1,0.002\n",
        "u,Time (s)\n-1.25,0\n1234.5,0.5\n0.002,1\n",
        "t,u,note\n0,-1.25,start\n0.5,1234.5\n1,0.002,end\n",
        "Sample rate,2\nChannels,1\n" + CLEAN,
    ],
)
def test_tables_as_spreadsheets_and_programs_save_them(read, text):
    assert read(text) == SAMPLES


def test_columns_are_matched_to_inputs_by_their_headings(read):
    text = "t,B (N),other,a\n0,1,2,3\n1,4,5,6"
    assert read(text)[1] == [[1, 2, 3], [4, 5, 6]]
    assert read(text, inputs=["a", "b"])[1] == [[3, 1], [6, 4]]
    assert read(CLEAN, inputs=["torque"]) == SAMPLES
    with pytest.raises(NlmodesError, match="'a' is out of order"):
        read(text, inputs=["a", "c", "d"])
    with pytest.raises(NlmodesError, match="'u1' is out of order"):
        read("t,u1,u2\n0,1,2\n1,3,4", inputs=["u0", "u1"])
    with pytest.raises(NlmodesError, match="3 columns of numbers, but the inputs are u"):
        read(text, inputs=["u"])


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


COUNT, (TIMES, VALUES), RISING = [1, 2, 3], SAMPLES, [20.5, 21, 22]
U = [value for (value,) in VALUES]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table("t,u", TIMES, U), ""),
        (table("Time [s],U (N)", TIMES, U), ""),
        (table("u_N,time_s", U, TIMES), ""),
        (table("T (s),u", TIMES, U), ""),
        (table("", TIMES, U), "The time is column 1; u is column 2."),
        (table("seconds,T_amb", TIMES, U), "u is column 2 ('T_amb')"),
        (table("Dauer,T", TIMES, U), "The time is column 1 ('Dauer'); u is column 2 ('T')"),
        (table("seconds,T (degC),u", TIMES, RISING, U), "Not used: column 2 ('T (degC)')"),
        (table("T,t,u", RISING, TIMES, U), "Not used: column 1 ('T')"),
        (table("tau,t_wall,u", TIMES, RISING, U), "Not used: column 2"),
        (table("Sample,Seconds,u", COUNT, TIMES, U), "Not used: column 1 ('Sample')"),
        (table("Scan No.,tau,force", COUNT, TIMES, U), "The time is column 2 ('tau')"),
        (table("index,Zeit,u", [0, 1, 2], TIMES, U), "Not used: column 1 ('index')"),
        (table(",Timestamp,u", [0, 1, 2], TIMES, U), "The time is column 2 ('Timestamp')"),
        (table('"","x","y"', ['"1"', '"2"', '"3"'], TIMES, U), "The time is column 2 ('x')"),
        (table('"t","u"', ['"1"', '"2"', '"3"'], TIMES, U), "Not used: column 1"),
        (table("t,u_ref,u", TIMES, RISING, U), "Not used: column 2 ('u_ref')"),
        (table("t,Drive u,load", TIMES, U, RISING), "u is column 2 ('Drive u')"),
        (table("t,u", ["23:59:58", "23:59:58.5", "23:59:59"], U), "seconds from the first"),
        (table(",Date,u", COUNT, [f"2024-02-29T00:00:0{t}" for t in TIMES], U), "seconds from"),
    ],
)
def test_a_choice_of_columns_is_announced_unless_the_headings_settle_it(read, text, said):
    assert read(text, inputs=["u"]) == SAMPLES
    assert said in read.said and bool(said) == bool(read.said)


@pytest.mark.parametrize(
    "header",
    ["t/s,moment/Nm,force/N", "time_s,moment_Nm,force_N", "t,Moment in Nm,applied force (N)"]
    + ["t,torque,force [N]"],
)
def test_inputs_are_found_by_name_under_units(read, header):
    assert read(table(header, TIMES, COUNT, U), inputs=["force", "moment"])[1][0] == [-1.25, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("Messung,tau,u", COUNT, TIMES, U), "The time could be column 1 .* or column 2"),
        (table("", COUNT, TIMES, U), "The time could be column 1 or column 2"),
        (table("depth,wall time,u", RISING, TIMES, U), "The time could be"),
        (table("u (N),t,u (lbf)", COUNT, TIMES, U), "The input u could be column 1 .* column 3"),
    ],
)
def test_an_ambiguous_table_asks_and_takes_the_answer(read, text, message):
    with pytest.raises(NlmodesError, match=f"{message}.*--columns"):
        read(text, inputs=["u"])
    assert read(text, inputs=["u"], columns=["2", "3"]) == SAMPLES
    assert not read.said


def test_a_number_that_reads_both_ways_needs_the_decimal_mark(read):
    text = "t;u\n0;1,500\n1;2\n"
    with pytest.raises(NlmodesError, match="Line 2, column 2 .* ambiguous: 1500 or 1.5"):
        read(text)
    assert read(text, decimal=",")[1] == [[1.5], [2]]
    assert read(text, decimal=".")[1] == [[1500], [2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,u\n0,0,1,5\n1,5,2,5\n", "commas are decimal marks"),
        ("0,1\n0,5,2,5\n1,3\n", "Line 1 has 2 of 4 cells"),
        ("t;u\n0;0,25\n0.5;0.75\n", "another decimal mark"),
        ("t,u\n0,NaN\n1,2\n2,3\n", "Line 2, column 2 holds 'NaN'"),
        ("t,u\n0,\n1,2\n2,3\n", "Line 2, column 2 holds ''"),
        ("t,u\n0,1\n#N/A,2\n2,3\n", "Line 3, column 1"),
        ("t,u\n0,1\n1,2 N\n", "Line 3, column 2"),
        ("t,u\n0,1\n1,1e999\n", "too large"),
        ("t,u\n1/2/2024,1\n2/2/2024,2\n", "Line 2, column 1"),
        ("t,u\n0,1\n1,2\ntotal,3\n", "Line 4, column 1"),
        ("t,u\n0,1\n1,2\n1,3\n", "line 4 the time goes from 1 to 1"),
        ("t,u\n", "fewer than two rows"),
        ("1\n2\n3\n", "a time and a value"),
        ("", "fewer than two rows"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08", "from a spreadsheet, as CSV"),
    ],
)
def test_bad_tables_name_the_cause(read, content, message):
    with pytest.raises(NlmodesError, match=f"u.csv: .*{message}"):
        read(content)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
    st.booleans(),
)
def test_numbers_read_back_exactly(read, values, marks, header):
    rows = [f"{j / 4!r}|{value!r}" for j, value in enumerate(values)]
    text = "\n".join(["t|u"] * header + rows).replace(".", marks[1]).replace("|", marks[0])
    assert read(text)[1] == [[value] for value in values]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.one_of(st.binary(max_size=30), st.text('0112.,,;\t \n\n\n"#-etu٣', max_size=30)))
def test_any_file_gives_samples_or_an_error(read, content):
    try:
        times, values = read(content)
    except NlmodesError:
        return
    assert len(times) == len(values) > 1
    assert np.all(np.diff(times) > 0) and np.isfinite(values).all()
