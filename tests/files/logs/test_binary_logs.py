"""Arrays in memory, and files that NumPy, SciPy, h5py and openpyxl write."""

import datetime
import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from casadi_fim.files.table import decoding
from tests.files.logs.run import ANGLES, DRIVEN, TIMES, TORQUES, check_run

pytestmark = pytest.mark.filterwarnings("error")

RUN = {"time": TIMES, "angle": ANGLES, "torque": TORQUES}
MATRIX = np.column_stack(list(RUN.values()))
POSITIONS = {"time": 0, "outputs": 1, "inputs": 2}
MATLAB_OWN = Path(scipy.io.matlab.__file__).parent / "tests" / "data"  # Written by MATLAB itself.


def saved(write, *arguments, **named):
    write(file := io.BytesIO(), *arguments, **named)
    return io.BytesIO(file.getvalue())


def test_arrays_in_memory():
    check_run(RUN | {"title": "run 7", "ragged": [[1], [2, 3]]}, DRIVEN)
    check_run({"log": RUN}, DRIVEN)
    check_run({"gain": 3, "data": MATRIX}, DRIVEN, **POSITIONS)
    check_run(MATRIX, DRIVEN, **POSITIONS)
    check_run(np.rec.fromarrays(MATRIX.T, names=list(RUN)), DRIVEN)
    check_run({"t": TIMES, "q": MATRIX[:, 1:].T}, DRIVEN, outputs="q[0]", inputs="q[1]")
    check_run({"angle": np.ma.masked_equal([1.5, 9, -2.25, 9, 3.125], 9)}, rate=4)
    assert_array_equal(cf.read_signal(RUN, ["torque", 1]).values, MATRIX[:, :0:-1])


def test_data_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(RUN)
    deltas = pd.to_timedelta(TIMES, unit="s")
    moments = pd.Timestamp("2024-03-31 01:59:59.5", tz="Europe/Berlin") + deltas  # The clocks go forward.
    check_run(frame, DRIVEN)
    check_run(frame.convert_dtypes(), DRIVEN)
    check_run(frame.astype(str), DRIVEN)
    check_run(frame.set_index("time"), DRIVEN)
    check_run(frame.set_index("time")["angle"])
    check_run(pd.DataFrame(MATRIX), DRIVEN, **POSITIONS)
    check_run(frame.assign(time=deltas), DRIVEN)
    check_run(frame.assign(time=moments), DRIVEN, time_zero=moments[0])
    check_run(frame.drop(columns="time").set_index(moments), DRIVEN, time_zero="first")
    check_run(pd.concat({"a": 2 * frame, "b": frame}, names=["run", "row"]), DRIVEN, where={"run": "b"})
    check_run(pd.DataFrame({"angle": pd.array([1.5, None, -2.25, pd.NA, 3.125], dtype="Float64")}), rate=4)
    with pytest.raises(cf.FimError, match="no column is named 'time'"):
        check_run(frame.drop(columns="time"))


def test_numpy_files(tmp_path):
    check_run(saved(np.savez_compressed, **RUN), DRIVEN)
    check_run(saved(np.save, MATRIX), DRIVEN, **POSITIONS)
    np.savez(tmp_path / "run.npz", **RUN)
    with np.load(tmp_path / "run.npz") as arrays:
        check_run(arrays, DRIVEN)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


def test_pickles_are_never_loaded():
    trap = np.array([Trap()] * 3)
    check_run(saved(np.savez, notes=trap, **RUN), DRIVEN)
    for file in (saved(np.savez, time=TIMES, angle=trap), saved(np.save, trap), io.BytesIO(pickle.dumps(Trap()))):
        with pytest.raises(cf.FimError, match="pickl"):
            check_run(file)


@pytest.mark.parametrize("options", [{}, {"do_compression": True, "oned_as": "column"}])
def test_matlab_5(options):
    check_run(saved(scipy.io.savemat, RUN | {"title": "run 7"}, **options), DRIVEN)
    check_run(saved(scipy.io.savemat, {"log": RUN}, **options), DRIVEN)
    clocks = {"a": {"time": TIMES, "angle": ANGLES}, "b": {"time": [0, 0.6, 1.1, 2], "torque": [*TORQUES, 6]}}
    check_run(saved(scipy.io.savemat, clocks, **options), DRIVEN)
    signals = np.array([(ANGLES, "a"), (TORQUES, "b")], dtype=[("values", object), ("label", object)])
    simulink = saved(scipy.io.savemat, {"out": {"time": TIMES, "signals": signals}}, **options)
    check_run(simulink, DRIVEN, outputs="out.signals[0].values", inputs="out.signals[1].values")


@pytest.mark.parametrize(
    "name",
    ["testdouble_7.4_GLNX86.mat", "testdouble_4.2c_SOL2.mat", "testdouble_6.1_SOL2.mat", "testhdf5_7.4_GLNX86.mat"],
)
def test_files_that_matlab_wrote(name):
    pytest.importorskip("h5py")
    if not (MATLAB_OWN / name).exists():
        pytest.skip("SciPy is installed without its test data")
    assert_allclose(cf.read_signal(MATLAB_OWN / name, "testdouble", rate=1).values.ravel(), np.arange(9) * np.pi / 4)


def test_matlab_4():
    check_run(saved(scipy.io.savemat, RUN, format="4"), DRIVEN)


def test_matlab_73(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "run.mat", "w", userblock_size=512) as file:
        for name, values, kind in [
            ("log/time", [TIMES], "double"),
            ("log/q", MATRIX.T, "double"),
            ("s", [7] * 3, "char"),
        ]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    check_run(tmp_path / "run.mat", DRIVEN, outputs="q[1]", inputs="log.q[2]")
    with pytest.raises(cf.FimError, match="'s' is a MATLAB char array"):
        check_run(tmp_path / "run.mat", outputs="s")


def test_arrays_of_structs_in_matlab_73(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "run.mat", "w", userblock_size=512) as file:

        def stored(value, name=None):
            name = name or f"#refs#/{len(file.require_group('#refs#'))}"
            if not isinstance(value, dict | tuple):
                file.create_dataset(name, data=np.reshape(value, (-1, 1))).attrs["MATLAB_class"] = np.bytes_("double")
                return file[name].ref
            file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    stored(value[field], f"{name}/{field}")
                else:
                    file[f"{name}/{field}"] = np.array([[stored(entry[field])] for entry in value], h5py.ref_dtype)
            return file[name].ref

        channels = tuple({"Data": data, "Raw": {"Data": data}} for data in (TORQUES, ANGLES))
        stored({"X": {"Data": TIMES}, "Y": channels}, "rec")
        stored(tuple({"at": t, "value": y} for t, y in zip(TIMES, ANGLES, strict=True)), "samples")
    check_run(tmp_path / "run.mat", DRIVEN, time="rec.X.Data", outputs="rec.Y[1].Data", inputs="rec.Y[0].Raw.Data")
    check_run(tmp_path / "run.mat", time="X.Data", outputs="Y[1].Data")
    check_run(tmp_path / "run.mat", time="samples.at", outputs="samples.value")
    with pytest.raises(cf.FimError, match=r"'Raw\.Data' could be columns"):
        check_run(tmp_path / "run.mat", time="X.Data", outputs="Raw.Data")


def test_a_compressed_struct_over_the_limit_is_refused_before_it_is_loaded(monkeypatch):
    file = saved(scipy.io.savemat, {"log": RUN | {"video": np.zeros(2**17)}}, do_compression=True)
    monkeypatch.setattr(decoding, "MAX_BYTES", 2**20)
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: pytest.fail("It was loaded."))
    with pytest.raises(cf.FimError, match="over the limit"):
        check_run(file)


def test_a_sheet_with_a_far_cell_is_refused_before_it_is_loaded():
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.load_workbook(workbook(**{"a & b": [list(RUN), *MATRIX.tolist()], "notes": []}))
    book["notes"]["XFD1000000"] = "stray"  # Sixteen billion cells, whose allocation would end the process.
    book["a & b"]["XFD1000000"].number_format = "0.0"
    check_run(saved(book.save))
    book["a & b"]["XFD1000000"] = 1
    with pytest.raises(cf.FimError, match="row 1000000 and column 16384, which is over the limit"):
        check_run(saved(book.save))


def ods(last_cell):
    pytest.importorskip("python_calamine")
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = ["".join(map(text.format, RUN)), *("".join(map(number.format, row)) for row in MATRIX)]
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="run">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        + '<table:table-row table:number-rows-repeated="99996"><table:table-cell table:number-columns-repeated="999"/>'
        + f"{last_cell}</table:table-row></table:table></office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", content)
    return io.BytesIO(file.getvalue())


def test_repeated_cells_of_an_ods_sheet_count_only_up_to_the_last_value():
    check_run(ods(""), DRIVEN)
    with pytest.raises(cf.FimError, match="row 100000 and column 1000, which is over the limit"):
        check_run(ods('<table:table-cell office:value-type="float" office:value="1"/>'))


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    pytest.importorskip("python_calamine")
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_workbooks():
    rows = [
        ["Run 7, by the lab"],
        [],
        [None, *RUN],
        [None, "s", "rad", "N m"],
        *([None, *row] for row in MATRIX.tolist()),
    ]
    check_run(workbook(notes=[["nothing", 1]], data=rows), DRIVEN)
    check_run(workbook(data=rows), DRIVEN, time=1, outputs=2, inputs=3, decimal=",")
    other = [list(RUN), *(2 * MATRIX).tolist()]
    check_run(workbook(first=other, second=rows), sheet="second")
    with pytest.warns(cf.FimWarning, match="sheet 'first' is read, but 'second' could be meant"):
        check_run(workbook(first=rows, second=other))
    with pytest.raises(cf.FimError, match="sheet 'data', row 8: 'oops'"):
        check_run(workbook(data=[*rows, [None, 2, "oops", 1]]))
    with pytest.raises(cf.FimError, match="sheet 'data', row 3: no column is named 'y'"):
        check_run(workbook(data=rows), outputs="y")


@pytest.mark.parametrize("kind", ["date", "time", "duration"])
def test_a_workbooks_times(kind):
    spans = [datetime.timedelta(seconds=time) for time in TIMES]
    moments = [datetime.datetime(2024, 2, 29, 23, 59, 59, 500000) + span for span in spans]
    clock = {"date": moments, "time": [moment.time() for moment in moments], "duration": spans}[kind]
    check_run(workbook(data=[["time", "angle"], *zip(clock, ANGLES, strict=True)]), time_zero="first")


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("python_calamine", b"\xd0\xcf\x11\xe0", "excel"),
        ("h5py", b"\x89HDF\r\n\x1a\n", "matlab"),
        ("rosbags.highlevel", b"#ROSBAG V2.0\n", "ros"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cf.FimError, match=rf'pip install "\.\[{extra}\]"'):
        check_run(io.BytesIO(content))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"time": TIMES, "angle": [1, 2]}, "'time' has 3, 'angle' has 2"),
        ({"time": TIMES, "angle": [1, np.inf, 2]}, "row 1: 'angle' is infinite"),
        ({"time": TIMES, "angle": [1j, 2, 3]}, "not real numbers"),
        ({"time": TIMES, "angle": MATRIX}, r"could be columns.*'angle\[0\]'"),
        ({"time": TIMES, "theta": ANGLES}, "found are 'time', 'theta'"),
        ({"time": [], "angle": []}, "no rows"),
        ([TIMES, ANGLES], "path must be"),
        (io.BytesIO(saved(scipy.io.savemat, RUN).read()[:200]), "damaged or cut short"),
        (io.BytesIO(b"PAR1\0"), "Parquet"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(cf.FimError, match=message):
        check_run(source)
