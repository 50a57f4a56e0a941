import codecs
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from casadi_fim import FimError, FimWarning
from casadi_fim.files.table import decoding, read_table

CLEAN = "time,y\n0,1.5\n0.5,-2.25\n1,1234.5\n"
SEMICOLONS = "time;y\n0;1,5\n0,5;-2,25\n1;1234,5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=("time", "y"), **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, **options)

    return read


def with_header(header):
    return CLEAN.replace("time,y", header)


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  time    y\n   0   1.5\n 0.5 \t-2.25  \n   1 1234.5\n",
    "aligned with tabs": "time\ty\n0\t\t1.5\n0.5\t\t-2.25\n1\t1234.5\n",
    "decimal commas": SEMICOLONS,
    "decimal commas and spaces": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": 'time,y\n0,"1,5"\n"0,5","-2,25"\n1,"1234,5"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands with points": SEMICOLONS.replace("1234", "1.234"),
    "thousands with gaps": SEMICOLONS.replace("1234", "1\u00a0234"),
    "other spellings": "time,y\n+0.,15E-1\n.5,\u22122.25\n1e0,1.2345D+03\n",
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\r")},
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "code page": with_header("time,y (°C)").encode("cp1252"),
    "padding after a power cut": CLEAN + "\0" * 500,
    "title": "Run 7, by the lab\nRate;100\n\n" + CLEAN,
    "title with the names": "time and y\n" + CLEAN,
    "comment with the names": "# time y\n" + with_header("time,y\n# time, y"),
    "title with a stray quote": '"Run 7\n' + CLEAN,
    "numbers above": "100,2\n3,4\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "comments": '# a "note\ntime,y\n0,1.5\n\n% 7,7\n  // x\n0.5,-2.25\n#9,9\n,\n1,1234.5\n,,,\n',
    "header in a comment": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "label before the names": "Data:  " + CLEAN.replace(",", "  "),
    "label in a comment": "# Columns: " + CLEAN,
    "name that looks like a label": with_header("run: time y").replace(",", " ").replace("\n", "\n7 ")[:-2],
    "unit rows": with_header("time,y\ns,1/s\n---,---"),
    "units in the names": with_header("Time (s),y [m]"),
    "units between spaces": with_header("time (s),y [m]").replace(",", " "),
    "case and padding": with_header(" TIME , Y "),
    "quotes": '"time", "y"\n"0","1.5" \n0.5, "-2.25"\n1,1234.5\n',
    "line break in a name": with_header('"time\n(s)",y'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below": CLEAN.replace("5\n", "5,\n"),
    "text columns": 'note,y,,time\n"a, ""b""",1.5,x,0\n"two\nlines",-2.25,,0.5\n5" pipe,1234.5,,1\n',
    "a column named #": "#,time,y\n1,0,1.5\n#N/A,0.5,-2.25\n3,1,1234.5\n",
    "quoted text between spaces": 'time "a note" y\n0 "a b" 1.5\n0.5 c -2.25\n1 "" 1234.5\n',
    "repeated header": CLEAN.replace("\n1,", "\ntime,y\n1,"),
    "an exact name wins": "Y,time,y\n9,0,1.5\n9,0.5,-2.25\n9,1,1234.5\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_every_form_gives_the_clean_result(read, form):
    table = read(SAME_AS_CLEAN[form])
    assert_array_equal([table["time"], table["y"]], [[0, 0.5, 1], [1.5, -2.25, 1234.5]])


REFUSED = [
    ("", "empty"),
    ("time,y\n", "line 1: there are no rows"),
    ("time,y\nNA,\n", "line 1: there are no rows"),
    ("0,1\n1,2\n", "no line of column names"),
    ("A title\nTime,T1,Q 1\n0,1,2\n", "line 2: no column is named 'y'. The columns found are 'Time', 'T1', 'Q 1'"),
    ("A title\na;b\ns;m\n0;1\n", "line 2: no column is named 'time', 'y'. The columns found are 'a', 'b'"),
    ("# time against y\na b c\n0 1 2\n", "line 2: 'a' in column 'time'"),
    ("time,y,y\n0,1,2\n", "line 1: 'y' could be columns 2 .* and 3"),
    ("time,y (m),y (mm)\n0,1,2\n", "line 1: 'y' could be columns"),
    ("time,y\n0,1\n0,5,1,5\n", "line 3: .*this row has 4.*commas"),
    ("time,y,\n0,1,\n1,1,5,\n", "line 3: .*this row has 4"),
    ("time x y\n0 1 2\n1 3\n2 4 5\n", "line 3: .*this row has 2"),
    ("time,y\r\r\n0,1\r\r\n1,oops\r\r\n", "line 3: 'oops' in column 'y'"),
    ("time,y\n0,oops\n1,2\n", "line 2: 'oops'"),
    ("time,y\nzero,2\n1,2\n", "line 2: 'zero'"),
    *(
        (f"time;y\n0;0\n1;{cell}\n", "line 3: .* not a finite number")
        for cell in ("inf", "1e999", "1_0", "1 2", "1.2.3", "5%", "3 V", "0x10", "#DIV/0!", "1,23,456", "\u0663")
    ),
    ("time;y\n0;1,234\n1;950\n", "line 2: '1,234' may be 1.234 or 1234"),
    ("time\ty\n0\t950\n1\t1.234\n", "line 3: '1.234' may be 1.234 or 1234"),
    ('time,y\n0.5,"1,234"\n', "line 2: '1,234' has another decimal mark than '0.5'"),
    ("time;y\n0,5;1\n1;2.5\n", "line 3: '2.5' has another decimal mark"),
    ('time,y,note\n0,1,"\n1,2,x\n2,3,"\n', "line 2: a quotation mark"),
    ('time,y,note\n0,1,"\n1,2,"\n', "line 2: a quotation mark"),
    ('note,time,y\n",0,1\n",1,2\n', "line 2: a quotation mark"),
    ("time,y\n0,1\n1,\0\0002\n2,3\n", "line 3: found binary data"),
    (b"PK\x03\x04", "workbook"),
    ("x" * 2**21, "line 1: the line is over the limit"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_doubtful_files_are_refused_with_line_and_cause(read, content, message):
    with pytest.raises(FimError, match=rf"run\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("cell", ["", " ", '""', "NaN", "nan", "NA", "N/A", "#N/A", "null", "None", "-", "<NA>"])
def test_missing_values(read, cell):
    table = read(f"y,time\n{cell},0\n2,1\n{cell},2\n")
    assert_array_equal(table["y"], [np.nan, 2, np.nan])
    with pytest.raises(FimError, match="line 2: column 'y' has no value"):
        table.complete("y")


@pytest.mark.parametrize(
    ("cell", "decimal", "value"), [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234)]
)
def test_a_stated_decimal_mark_settles_the_doubt(read, cell, decimal, value):
    assert read(f"time;y\n0;{cell}\n", decimal=decimal)["y"] == [value]


def test_a_stated_decimal_mark_is_held_to(read):
    with pytest.raises(FimError, match=r"line 2: '1\.5'.*decimal=','"):
        read("time;y\n0;1.5\n", decimal=",")


def test_the_decimal_mark_is_judged_over_the_whole_file(read):
    doubtful = "time;y\n" + "1;1,234\n" * 5000
    assert read(doubtful + "2;0,5\n")["y"][0] == 1.234
    with pytest.raises(FimError, match="line 5002"):
        read(doubtful + "2;0.5\n")


@pytest.mark.parametrize(("name", "code"), [("Время", "cp1251"), ("温度", "cp932"), ("θ", "cp1253"), ("°C", "cp850")])
def test_names_are_found_in_legacy_code_pages(read, name, code):
    assert read(f"time,{name}\n0,7\n".encode(code), ["time", name])[name] == [7]


def test_names_that_differ_by_case_never_share_a_column(read):
    assert read("T,t\n1,2\n", ["t", "T"])["t"] == [2]
    with pytest.raises(FimError, match="no column is named 'T'"):
        read("t,x\n1,2\n", ["t", "T"])
    with pytest.raises(FimError, match="could be 'ab' or 'AB'"):
        read("Ab,x\n1,2\n", ["ab", "AB"])


def test_units_lines_and_optional_columns(read):
    table = read("title\ntime (ms),y,z\n,[m],V\n\n0,1,2\n", optional=["z", "absent"])
    assert table.units == {"time": "ms", "y": "m", "z": "V"}
    assert table.lines == [5]
    assert set(table.columns) == {"time", "y", "z"}


def test_a_row_cut_off_by_a_crash_is_left_out_with_a_notice(read):
    with pytest.warns(FimWarning, match="line 5: the file ends in the middle"):
        assert len(read(CLEAN + "1.")["y"]) == 3


def test_a_label_that_looks_like_a_comment_gets_a_notice(read):
    with pytest.warns(FimWarning, match="line 2: a row that begins with a comment mark"):
        assert read("label,time,y\n#1,0,5\nb,1,6\n")["y"] == [6]


def test_a_file_over_the_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(FimError, match="limit of 256 MiB"):
        read_table(tmp_path / "huge.csv", ["time"])


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(FimError, match="cannot be read"):
            read_table(path, ["time"])


def test_a_long_file_keeps_every_bit_and_line_number(read):
    values = np.random.default_rng(0).normal(size=(30_000, 2)) * 10.0 ** np.array([-20, 3])
    table = read("time;y\n" + "".join(f"{t!r};{y!r}\n".replace(".", ",") for t, y in values.tolist()))
    assert_array_equal(np.column_stack([table["time"], table["y"]]), values)
    assert_array_equal(table.lines, np.arange(len(values)) + 2)


@pytest.mark.filterwarnings("ignore::casadi_fim.FimWarning")
def test_damaged_files_give_a_table_or_a_fim_error(read):
    rng = random.Random(0)
    forms = [form.encode() if isinstance(form, str) else form for form in SAME_AS_CLEAN.values()]
    for _ in range(1000):
        data = bytearray(rng.choice(forms))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = bytes([rng.choice(b'",;.\t \n\r#e-:(\0\xff1')])
        try:
            table = read(bytes(data), clock="time")
        except FimError as error:
            assert "run.csv" in str(error)
        else:
            assert len(table["time"]) == len(table["y"]) == len(table.lines) > 0


def test_a_nist_file_with_its_long_preamble(shared_data, read):
    text = (shared_data / "nist" / "Misra1a.dat").read_text().replace("Data:   y", "y")
    table = read(text, ["x", "y"])
    assert (len(table["x"]), table["x"][0], table["y"][-1]) == (14, 77.6, 81.78)
