"""Text in the layouts that instruments, loggers and statistics packages write. The numbers are made up."""

import bz2
import gzip
import io
import lzma
import random
import warnings
import zipfile

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import casadi_fim as cf
from tests.files.logs.run import ANGLES, DRIVEN, FREE, TIMES, check_run, integrators

pytestmark = pytest.mark.filterwarnings("error")

FIRST = {"time_zero": "first"}
POSITIONS = {"time": 0, "outputs": [1]}


def table(head, row, clock=TIMES, tail=""):
    """`row` has {t}, {y} and {k}, the row's count."""
    return (
        head
        + "".join(row.format(t=t, y=y, k=k) + "\n" for k, (t, y) in enumerate(zip(clock, ANGLES, strict=True)))
        + tail
    )


def stamped(*clock):
    return table("time;angle\n", "{t};{y}", clock)


CLEAN = table("time,angle\n", "{t},{y}")
LABVIEW = "LabVIEW Measurement\t\nSeparator\tTab\nTime\t17:18:18.9\n***End_of_Header***\t\n\t\n"
SEGMENT = (
    "Channels\t1\t\nSamples\t3\t\nDate\t2024/03/04\t\nX0\t0.0E+0\t\nDelta_X\t0.500000\t\n***End_of_Header***\t\t\n"
)
SEGMENT += "X_Value\tangle\tComment\n"
RIGOL = table("X,CH1,Start,Increment,\nSequence,Volt,-6.0e+00,5.0e-01\n", "{k},{y},")
SCOPE = {"outputs": "CH1", **FIRST}
STACKED = "subject,dose,time,angle\nA,2,0,9\nA,2,4,9\n" + table("", "B,3,{t},{y}") + "C,4,0,9\nC,4,1,9\n"

FORMS = {
    "no header": (table("", "{t},{y}"), POSITIONS),
    "no header, spaces and a title": (table("Run 7\nrate 2\n", "  {t}   {y}  0"), POSITIONS),
    "no header, decimal commas": (table("", "{t};{y}").replace(".", ","), POSITIONS),
    "no header, decimal commas and spaces": (table("", "{t} {y}").replace(".", ","), POSITIONS),
    "no header, stamps and labels": (table("", "ok,14:05:0{t},{y}"), {"time": 1, "outputs": 2, **FIRST}),
    "positions under a header": (table("a,b\ns,rad\n", "{t},{y}"), POSITIONS),
    "a line break in the first row": ('0,1.5,"a\nb"\n0.5,-2.25,c\n1,3.125,d\n', POSITIONS),
    "a damaged cell that is not wanted": ("0,1.5,oops\n0.5,-2.25,1\n1,3.125,1\n", POSITIONS),
    "a name and a position": (table("time,x,x\n", "{t},0,{y}"), {"outputs": {"angle": np.int64(2)}}),
    "a rate": (table("angle,other\n", "{y},0"), {"rate": 2}),
    "a rate and one column": (table("angle\n", "{y}"), {"rate": 2}),
    "a rate and a name of two words": (table("my angle\n", "{y}"), {"rate": 2, "outputs": "my angle"}),
    "a rate and no header": (table("", "{y}"), {"rate": 2, "outputs": 0}),
    "a rate and an empty row": ("angle,x\n1.5,0\n,0\n-2.25,0\n,\n3.125,0\n", {"rate": 4}),
    "LabVIEW": (table(LABVIEW + SEGMENT, "{t}\t{y}"), {}),
    "LabVIEW, named clock": (table(LABVIEW + SEGMENT, "{t}\t{y}"), {"time": "X_Value"}),
    "LabVIEW by position": (table(LABVIEW + SEGMENT, "{t}\t{y}"), POSITIONS),
    "LabVIEW, one comment": (LABVIEW + SEGMENT + "0\t1.5\tstart\n0.5\t-2.25\n1\t3.125\n", {}),
    "LabVIEW, empty clock": (table(LABVIEW + SEGMENT, "\t{y}"), {}),
    "LabVIEW, empty named clock": (table(LABVIEW + SEGMENT, "\t{y}").replace(".", ","), {"time": "X_Value"}),
    "LabVIEW, empty clock and a rate": (table("X_Value\tangle\tComment\n", "\t{y}"), {"rate": 2}),
    "LabVIEW, segments": (LABVIEW + SEGMENT + "0\t1.5\n0.5\t-2.25\n\t\n" + SEGMENT + "1\t3.125\n", {}),
    "LabVIEW, a clock each": (table("X_Value\tforce\tX_Value\tangle\tComment\n", "7{k}\t0\t{t}\t{y}"), {}),
    "Rigol": (RIGOL, SCOPE),
    "Rigol, its own zero": (RIGOL.replace("-6.0", "0.0"), {"outputs": "CH1"}),
    "Rigol, named clock": (RIGOL, {"time": "X", **SCOPE}),
    "Rigol, scaled count": (RIGOL, {"time": "X", "time_scale": 0.5, "outputs": "CH1"}),
    "Rigol by position": (RIGOL, POSITIONS | FIRST),
    "Rigol, no count": (table("CH1,Start,Increment,\nVolt,-6.0e+00,5.0e-01\n", "{y},"), SCOPE),
    "Rigol, tInc": (table("CH1,t0 =-6.0e+00s, tInc = 5.0e-01,\n", "{y},,"), SCOPE),
    "Keysight": (table("x-axis,1,2\nsecond,Volt,Volt\n", "+{t}E+00,{y},0"), {"outputs": "1"}),
    "Keysight by position": (table("x-axis,1,2\nsecond,Volt,Volt\n", "+{t}E+00,{y},0"), POSITIONS),
    "Siglent": (
        table("Record Length,Analog:3\nSample Interval,CH1:0.5\nSource,CH1\nSecond,Volt\n", "{t},{y}"),
        POSITIONS,
    ),
    "Tektronix MSO": (table("Model,MSO\nHorizontal Units,s\nSample Interval,0.5\n,\nTIME,CH1\n", "{t},{y}"), SCOPE),
    "Tektronix TDS": (
        "Record Length,2.5e+03,,0.0,1.5,\nSource,CH1,,0.5,-2.25,\n,,,1.0,3.125,\n",
        {"time": 3, "outputs": 4},
    ),
    "Yokogawa": (
        table('"Model","DLM"\n"HResolution",5.0E-01\n"HOffset",0.0E+00\n"HUnit","s"\n', ",{y}"),
        {"outputs": 1},
    ),
    "PicoScope": (table("Time,Channel A\n(s),(V)\n\n", "{t},{y}"), {"outputs": "Channel A"}),
    "BioLogic": (table("EC-Lab ASCII FILE\nChannel : angle\n\nmode\ttime/s\tangle/rad\t\n", "3\t{t}\t{y}"), {}),
    "Campbell": (
        table(
            '"TOA5","CR1000"\n"TIMESTAMP","RECORD","angle"\n"TS","RN","rad"\n"","","Smp"\n',
            '"2024-03-04 14:05:0{t}",{k},{y}',
        ),
        FIRST,
    ),
    "HOBO": (
        table(
            '"Plot Title: 1"\n"#","Date Time, GMT-05:00","angle, rad (LGR S/N: 1)"\n',
            "{k},03/04/24 02:05:0{t:.1f} PM,{y}",
        ),
        {"time_format": "%m/%d/%y %I:%M:%S.%f %p", **FIRST},
    ),
    "date and time columns": (
        table("Date,Time,angle\n", "2024/03/04,14:05:0{t},{y}"),
        {"time": ("Date", "Time"), **FIRST},
    ),
    "Arduino": (table("14:05:00.120 -> time,angle\n", "14:05:0{t:.3f} -> {t},{y}"), {}),
    "Arduino, no header": (table("14:05:00.120 -> ready\n", "14:05:0{t:.3f} -> {t},{y}"), POSITIONS),
    "Arduino, no clock": (table("14:05:00.000 -> angle\n", "14:05:0{t:.3f} -> {y}"), FIRST),
    "Arduino, values alone": (table("", "14:05:0{t:.3f} -> {y}"), {"outputs": 0, **FIRST}),
    "terminal": (table("[2024-03-04 14:05:00.000] time angle\n", "[2024-03-04 14:05:0{t:.3f}] {t} {y}"), {}),
    "serial plotter": (table("ready\n", "t:{t},angle:{y},other:0"), {}),
    "serial plotter with prefix": (table("", "14:05:0{t:.3f} -> angle: {y}\tother: 0"), FIRST),
    "rostopic": (
        table("%time,field.header.seq,field.angle\n", "{t},{k},{y}", [17 * 10**17 + k * 5 * 10**8 for k in range(3)]),
        {"time_scale": 1e-9, **FIRST},
    ),
    "milliseconds": (table("time_ms,angle\n", "{t},{y}", [0, 500, 1000]), {"time_scale": 1e-3}),
    "R with row names": (table('"time" "angle"\n', '"{k}" {t} {y}'), {}),
    "R's CSV": (table('"","time","angle"\n', '"{k}",{t},{y}'), {}),
    "rows that stop short": (table("time,angle,spare,status\n", "{t},{y}"), {}),
    "repeated header with units": ("time,angle\ns,rad\n0,1.5\nRestarted\ntime,angle\ns,rad\n0.5,-2.25\n1,3.125\n", {}),
    "stacked, by position": (STACKED, {"run": 1}),
    "stacked, by label": (STACKED, {"where": {"subject": "B"}}),
    "stacked, by number": (STACKED, {"where": {"dose": 3.0}}),
    "stacked under titles": ("Run 1\ntime,angle\n0,9\n3,9\n\nRun 2\n" + CLEAN, {"run": 1}),
    "unsorted": ("time,angle\n1,3.125\n0,1.5\n0.5,-2.25\n", {"run": "all"}),
    "midnight": (stamped("23:59:59.5", "00:00:00", "00:00:00.5"), FIRST),
    "midnight, from a stamp": (stamped("23:59:59.5", "00:00:00", "00:00:00.5"), {"time_zero": "23:59:59.5"}),
    "noon": (stamped("11:59:59.5 AM", "12:00:00 PM", "12:00:00.5 PM"), FIRST),
    "elapsed": (stamped("0:00:00", "0:00:00.5", "0 days 00:00:01"), {}),
    "minutes and seconds": (stamped("00:00.0", "00:00.5", "00:01.0"), {"time_format": "%M:%S.%f"}),
    "stamps that begin with a word": (stamped("T+0.0", "T+0.5", "T+1.0"), {"time_format": "T+%S.%f"}),
    "a unit beside a ratio": (table("time,angle/max,angle (rad)\n", "{t},0,{y}"), {}),
    "a date as zero": (
        stamped("2024-03-04 14:05:00", "2024-03-04 14:05:00.5", "2024-03-04 14:05:01"),
        {"time_zero": "2024-03-04 14:05"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_run(form):
    text, options = FORMS[form]
    check_run(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y/%m/%d %H:%M:%S", "%Y.%m.%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d_%H:%M:%S:000", "%Y-%m-%d %H:%M UTC"),
        *("%d-%b-%Y %H:%M:%S", "%d %B %Y %H:%M", "%b %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%d-%b-%y %H:%M"),
        *("%a, %d %b %Y %H:%M:%S +0000", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_agree_with_numpy(pattern):
    moments = np.array(["2023-12-01T00:10", "2023-12-31T12:30", "2024-03-01T23:59"], dtype="datetime64[s]")
    text = stamped(*(moment.strftime(pattern) for moment in moments.tolist()))
    check_run(io.StringIO(text), times=moments.astype(float), time_zero=0)


def test_days_from_dates_alone():
    text = stamped("2024-02-28", "2024-02-29", "2024-03-02")
    check_run(io.StringIO(text), times=[0, 1, 3], time_scale=1 / 86400, **FIRST)


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("run.csv", data)
    return file.getvalue()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files(tmp_path, compress):
    (tmp_path / "run").write_bytes(compress(CLEAN.encode("utf-16")))
    check_run(tmp_path / "run")
    with pytest.raises(cf.FimError, match="damaged or cut short"):
        check_run(io.BytesIO(compress(CLEAN.encode())[:-12]))


def test_a_small_archive_of_a_huge_file_is_refused():
    with pytest.raises(cf.FimError, match="over the limit"):
        check_run(io.BytesIO(gzip.compress(bytes(2**20)) * 300))


def test_topics_in_rows_of_their_own():
    wide = "__time,/j/angle,/j/torque\n" + "".join(
        f"{1.7e9 + t},{y},\n{1.7e9 + t + 0.1},,{4 + 2 * t}\n" for t, y in zip(TIMES, ANGLES, strict=True)
    )
    check_run(io.StringIO(wide), DRIVEN, **FIRST)
    long = "time,topic,value\n" + "".join(
        f"{t},a,{y}\n{t},note,ok\n{t + 0.1},u,{4 + 2 * t}\n" for t, y in zip(TIMES, ANGLES, strict=True)
    )
    run = check_run(io.StringIO(long), DRIVEN, outputs=("value", {"topic": "a"}), inputs=[("value", {"topic": "u"})])
    assert_array_equal(run.times, TIMES)
    two_clocks = "X_Value\tangle\tX_Value\ttorque\n0\t1.5\t0\t4\n0.5\t-2.25\t0.6\t5\n1\t3.125\t1.1\t6\n\t\t1.6\t6\n"
    assert check_run(io.StringIO(two_clocks), DRIVEN).experiment.duration == 1.6


@pytest.mark.parametrize(
    ("head", "row", "options", "scale"),
    [
        ("time (ms),angle\n", "{t},{y}", {}, "0.001"),
        ("time,angle\n[µs],V\n", "{t},{y}", {}, "1e-06"),
        ("a,b\nmin,V\n", "{t},{y}", POSITIONS, "60"),
        ("Time/h,angle\n", "{t},{y}", {}, "3600"),
        ("TimeUS,angle\n", "{t},{y}", {}, "1e-06"),
        ("millis,angle\n", "{t},{y}", {}, "0.001"),
        ("days,angle\n", "{t},{y}", {"time": "days"}, "86400"),
        ("time,angle\n", "170000000000{t},{y}", FIRST, "0.001"),
        ("14:05:00.000 -> time,angle\n", "14:05:00.00{k} -> {t},{y}", {}, "0.001"),
    ],
)
def test_times_that_are_not_seconds_get_a_notice(head, row, options, scale):
    with pytest.warns(cf.FimWarning, match=f"time_scale={scale} for seconds"):
        check_run(io.StringIO(table(head, row)), **options)
    check_run(io.StringIO(table(head, row)), time_scale=1, **options)


def test_scaled_times_are_the_numbers_that_one_would_type():
    signal = cf.read_signal({"time": np.arange(100), "u": np.zeros(100)}, "u", time_scale=1e-3)
    assert_array_equal(signal.times, [float(f"0.{k:03}") for k in range(100)])


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4e}", "{:.0f}"])
def test_a_last_row_cut_at_any_character_is_never_misread(form):
    values = [125.125, 250.25, 375.375]
    whole = "time,angle\n" + "\n".join(f"{k},{form.format(value)}" for k, value in enumerate(values))
    assert len(cf.read_recording(io.StringIO(whole), FREE, initial_state=[0]).times) == 3
    for end in range(whole.rindex(",") + 2, len(whole)):
        with pytest.warns(cf.FimWarning, match="line 4: the file ends in the middle"):
            assert len(cf.read_recording(io.StringIO(whole[:end]), FREE, initial_state=[0]).times) == 2


def test_a_last_number_that_may_be_cut_is_kept_with_a_notice():
    with pytest.warns(cf.FimWarning, match="line 5: the file ends at '3.1' with no line end"):
        assert cf.read_signal(io.StringIO("time,u\n0,1.5\n1,2.25\n2,1.125\n3,3.1"), "u").values[-1] == 3.1


@pytest.mark.parametrize("footer", ["End of data\n", "mean,0.79\nmax,3.125\n", "\nStopped by the user\n,\n"])
def test_a_footer_is_left_out_with_a_notice(footer):
    with pytest.warns(cf.FimWarning, match="the rows end here"):
        check_run(io.StringIO(CLEAN + footer))


@pytest.mark.parametrize("head", ["0,1\n", "#DIV/0!,7\n", "a,b\nabout 0,7\n"])
def test_a_doubtful_line_over_columns_by_position_gets_a_notice(head):
    with pytest.warns(cf.FimWarning, match="taken for a header"):
        check_run(io.StringIO(table(head, "{t},{y}")), **POSITIONS)


def test_one_topic_may_be_read_by_itself():
    with pytest.warns(cf.FimWarning, match="line 2: column 'u' has no value"):
        signal = cf.read_signal(io.StringIO("time,y,u\n0,1,\n1,,5\n2,1,\n3,,7\n4,1,\n"), "u")
    assert_array_equal(signal([0, 2, 4]).ravel(), [5, 6, 7])


def test_a_damaged_row_before_a_repeated_header_gets_a_notice():
    with pytest.warns(cf.FimWarning, match="line 3: this line is taken for a title"):
        check_run(io.StringIO(CLEAN.replace("0.5,", "x0.2,7\ntime,angle\n0.5,")))


def test_a_blank_line_among_counted_rows_gets_a_notice():
    with pytest.warns(cf.FimWarning, match="line 5: .*timed by their count"):
        check_run(io.StringIO("angle\n1.5\n-2.25\n\n3.125\n"), rate=2)


def test_settings_come_from_numbers_or_columns():
    model = integrators(["angle"], [], settings=[ca.SX.sym("dose")])
    for settings, dose in [(None, 3), ({"dose": "dose"}, 3), ({"dose": 7}, 7)]:
        assert check_run(io.StringIO(STACKED), model, run=1, settings=settings).experiment.settings == {"dose": dose}
    with pytest.raises(cf.FimError, match="setting dose must have one value in a run"):
        check_run(io.StringIO(STACKED), model, run="all")
    with pytest.raises(cf.FimError, match="no column 'dose' for the model's setting"):
        check_run(io.StringIO(CLEAN), model)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("", "{t},{y}"), {}, "no line of column names.*by position"),
        (table("Run 7\n", "{t},{y}"), {}, "no line of column names.*by position"),
        (table("", "{t},{y}"), {"time": 0, "outputs": 2}, "no column is at position 2"),
        (table("", "{t},{y}"), {"time": 0, "outputs": 0}, "both as the time and as a value"),
        ("time,angle,u\n0,1,\n1,1,2\n2,1,3\n", {"model": DRIVEN, "inputs": "u"}, "no value at the start"),
        ("0,oops\n" + table("", "{t},{y}"), POSITIONS, "line 1: 'oops'"),
        ("0,1\n1,2\nnoise\n2,3\n", POSITIONS, "line 3: most rows have 2 columns"),
        (table("angle,x\n", "{y},0"), {}, "no column is named 'time'.*pass rate="),
        (CLEAN, {"rate": 2, "time": "t"}, "either time=.* or rate="),
        (CLEAN, {"time_scale": 0}, "time_scale must be"),
        (CLEAN, {"sheet": 0}, "no workbook"),
        (table(LABVIEW + SEGMENT, "{t}\t{y}"), {"outputs": "y"}, "line 12: .*found are 'X_Value', 'angle', 'Comment'"),
        (FORMS["BioLogic"][0], {"outputs": "y"}, "found are 'mode', 'time/s', 'angle/rad'"),
        (RIGOL, {}, "found are 'X', 'CH1', 'Start'"),
        (RIGOL, {"outputs": "CH1"}, "clock starts at -6"),
        (table("time,angle,angle\n", "{t},{y},0"), {}, "by position from 0: 1 or 2"),
        (table("time,time,angle\n", "{t},0,{y}"), {}, "'time' could be columns"),
        (table("T,angle\n", "{t},{y}"), {}, "no column is named 'time'"),
        (STACKED, {}, "line 4: time goes back.*stacks 3 runs"),
        (STACKED, {"run": 3}, "from 0 to 2"),
        (STACKED, {"where": {"subject": "b"}}, "'subject' holds 'A', 'B', 'C'"),
        (stamped("03/04/2024 10:00", "03/04/2024 10:01", "03/05/2024 10:00"), FIRST, "line 2: .*time_format="),
        (stamped("2024-02-30 10:00", "2024-03-01 10:01", "2024-03-01 10:02"), FIRST, "line 2: .*is no time"),
        (stamped("12:59:59", "01:00:00", "01:00:01"), FIRST, "time goes back"),
        (FORMS["rostopic"][0], {}, "time_zero='first'.*time_scale=1e-09"),
        ("time,angle\n0,1\nSensor lost\n1,2\n", {}, "line 3: "),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(cf.FimError, match=message):
        check_run(io.StringIO(text), **options)


def test_damaged_logs_give_a_recording_or_a_fim_error():
    warnings.simplefilter("ignore", cf.FimWarning)
    rng, read = random.Random(0), 0
    for _ in range(1500):
        text, options = rng.choice(list(FORMS.values()))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice('",;.\t \n#e-:/<(1') + text[at + rng.randint(0, 4) :]
        try:
            run = cf.read_recording(io.StringIO(text), FREE, initial_state=[0], **options)
        except cf.FimError:
            continue
        read += 1
        assert np.isfinite(run.measurements).any()
    assert read > 300


@pytest.mark.parametrize(
    "settings",
    [
        "limit   Time   angle   Time   angle\nvalue   10   4.2   60   2.5\nslack   1   0.1   1   0.1\n",
        "limit\tTime\tangle\nvalue\t10\t4.2\nunit\ts\tV\n",
        "Time,angle\n10,4.2\n",
    ],
)
def test_settings_that_repeat_the_words_of_the_header(settings):
    rows = "".join(f"0\t{t}\t{y}\n" for t, y in zip(TIMES, ANGLES, strict=True))
    check_run(io.StringIO(f"Cycler export\n{settings}\nstep\ttime/s\tangle/V\n{rows}"), decimal=".")


PLATE = "Plate\nWavelength,600,nm\n\nCycle Nr.,1,2,3\nTime [s],0,0.5,1\nangle,1.5,-2.25,3.125\ntorque,4,5,6\n"


def test_time_that_runs_along_a_row():
    check_run(io.StringIO(PLATE), DRIVEN)
    check_run(io.StringIO(PLATE.replace(",", ";").replace(".", ",")), DRIVEN)
    with pytest.raises(cf.FimError, match="in column 3, 'OVER'"):
        check_run(io.StringIO(PLATE.replace("-2.25", "OVER")))
    with pytest.raises(cf.FimError, match="begins lines 6 and 13"):
        check_run(io.StringIO(2 * PLATE))


def test_one_block_of_columns_under_another():
    blocks = (
        "Time,A1,angle\n0,7,1.5\n0.5,7,-2.25\n\nTime,torque,B2\n0,4,8\n0.5,5,8\n1,6,8\n\nTime,A1,angle\n1,7,3.125\n"
    )
    for model in (FREE, DRIVEN):
        with pytest.warns(cf.FimWarning, match="heads a table of other columns"):
            check_run(io.StringIO(blocks), model)
    with pytest.raises(cf.FimError, match="line 5"):  # The same columns in another order are no other table.
        check_run(io.StringIO(blocks.replace("torque", "angle")))
