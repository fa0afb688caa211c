"""A file as people save it gives the clean one's record, or a message that names the cause."""

import datetime
import functools
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cdkf_tf import CdkfWarning, Model, from_equations

DATES = [datetime.datetime(2024, 1, 31, 22, 30) + datetime.timedelta(hours=h) for h in (0, 1.5, 15)]
HEAT, INDOOR = [1500.0, 0.0, 2.25], [18.125, np.nan, -0.5]
CLEAN = (
    "time,heat,indoor,note\n2024-01-31 22:30:00,1500,18.125,café\n2024-02-01 00:00:00,0,,\n"
    "2024-02-01 13:30:00,2.25,-0.5,x\n"
)
SEMICOLONS = CLEAN.replace(",", ";")
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


@functools.cache
def model():
    return from_equations("dx = (heat - x) * dt + dw\nx(0) = 0\nindoor ~ normal(x, 1)", "heat")


def read(content, t="time", **options):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return model().read(stream, t, **{"time_unit": "h", **options})


def assert_clean(record, first=DATES[0]):
    np.testing.assert_array_equal([record.t, *record.u, *record.y], [[0, 1.5, 15], HEAT, INDOOR])
    assert (record.u_names, record.y_names) == (("heat",), ("indoor",))
    assert first is None or f"since {first}" in record.t_name


def with_times(times):
    rows = (f'"{time}",{row.partition(",")[2]}' for time, row in zip(times, ROWS, strict=True))
    return HEAD + "".join(rows)


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{i}")
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


SHEET = [["Time ", "HEAT", "indoor"], *zip(DATES, HEAT, [18.125, None, -0.5], strict=True)]
SAVED = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("1500", "1.500,0"),
    "thousands by spaces": SEMICOLONS.replace(".", ",").replace("1500", "1\u202f500"),
    "quoted commas": "".join(f'"{row}"\n' for row in SEMICOLONS.split("\n")[:-1])
    .replace(";", '","')
    .replace(".", ","),
    "quoted thousands": CLEAN.replace("1500", '"1,500.00"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "# " + CLEAN.replace(" ", "T").replace(",,", ",NA,NA").replace(",", "   "),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "Latin-1": CLEAN.replace("indoor", "indoor [°C]").encode("latin-1"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title": 'Room 3, "north"\nheat: on\n\n' + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "units": HEAD + "UTC,W,°C,\n,avg,avg,\n" + BODY,
    "case and spaces": " TIME , Heat,INDOOR ,note\n" + BODY,
    "empty rows": HEAD + "\n" + ROWS[0] + "  \n,,,\n" + ROWS[1] + "\n" + ROWS[2] + ",,,\n\n",
    "trailing separators": HEAD + BODY.replace("\n", ",\n"),
    "joined logs": HEAD + ROWS[0] + "# restarted\n" + HEAD + ROWS[1] + ROWS[2] + "End of file\n",
    "a typeset minus": CLEAN.replace("-0.5", "−0.5"),
    **{
        word: CLEAN.replace("0,,", f"0,{word},")
        for word in ("NA", "n/a", "-", ".", "#N/A", " Null ")
    },
    "Excel": workbook(SHEET),
    "Excel with extras": workbook(
        [["notes"]], [["Room 3"], [], SHEET[0], ["", "W", "°C"], SHEET[1], [], *SHEET[2:]]
    ),
    "Excel with text": workbook(
        [SHEET[0], SHEET[1], ["2024-02-01", "0", "n/a"], [DATES[2], "2,25", -0.5]]
    ),
}


@pytest.mark.parametrize("kind", SAVED)
def test_as_people_save_it(kind, tmp_path):
    content, path = SAVED[kind], tmp_path / "log (2).DAT"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert_clean(model().read(path, t="time", time_unit="h"))


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d.%m.%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y %I:%M:%S %p",
    ],
)
def test_spellings_of_dates(form):
    assert_clean(read(with_times(f"{date:{form}}" for date in DATES)))


@pytest.mark.parametrize(
    ("times", "options", "first"),
    [
        (["31/1/2024 22:30", "1/2/2024", "1/2/2024 13:30:00.000"], {}, DATES[0]),
        (
            ["01/02/2024 00:00", "01/02/2024 01:30", "01/02/2024 15:00"],
            {"dayfirst": False},
            "2024-01-02",
        ),
        (
            ["01/02/2024 00:00", "01/02/2024 01:30", "01/02/2024 15:00"],
            {"dayfirst": True},
            "2024-02-01",
        ),
        (
            ["2024-03-31 00:00+01:00", "2024-03-31 01:30+0100", "2024-03-31 16:00+02:00"],
            {},
            "2024-03-31",
        ),
        (
            ["2024-03-31 00:00", "2024-03-31 01:30", "2024-03-31 16:00"],
            {"time_zone": "Europe/Berlin"},
            "2024-03-31",
        ),
        (["31.01.2024 22:30", "31.01.2024 24:00", "01.02.2024 13:30"], {}, DATES[0]),
        (["10:00:00", "11:30:00", "25:00:00"], {}, None),
        (["01:00", "02:30", "16:00"], {"date_format": "%H:%M"}, None),
        ([45322.9375, 45323, 45323.5625], {"date_format": "excel"}, DATES[0]),
        ([1706740200, 1706745600, 1706794200], {"date_format": "unix"}, DATES[0]),
        ([202401312230, 202402010000, 202402011330], {"date_format": "%Y%m%d%H%M"}, DATES[0]),
        ([0, 1.5, 15], {}, None),
    ],
)
def test_other_times(times, options, first):
    assert_clean(read(with_times(times), **options), first)


def test_the_hour_that_repeats_when_the_clocks_go_back():
    text = with_times(["2024-10-27 02:30", "2024-10-27 02:00", "2024-10-27 03:00"])
    with pytest.raises(ValueError, match=r"decreases .* in row 3: .* time_zone="):
        read(text)
    np.testing.assert_array_equal(read(text, time_zone="Europe/Berlin").t, [0, 0.5, 1.5])


def test_dates_and_times_of_day_in_two_columns():
    rows = [[f"{date:%d.%m.%Y}", f"{date:%H:%M}", *rest] for date, *rest in SHEET[1:]]
    frame = pd.DataFrame(rows, columns=["Date", "Time", "heat", "indoor"])
    assert_clean(read(frame.to_csv(), ["date", "time"]))
    cells = [[date.date(), date.time(), *rest] for date, *rest in SHEET[1:]]
    assert_clean(read(workbook([list(frame), *cells]), ["date", "time"]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            with_times(["01/02/2024", "02/02/2024", "03/02/2024"]),
            "order of day and month.*dayfirst=",
        ),
        (with_times(["13/02/2024", "02/14/2024", "02/15/2024"]), "'13/02/2024' in row 2"),
        (with_times(["2024-02-28", "2024-02-30", "2024-03-01"]), "'2024-02-30' in row 3"),
        (with_times(["2024-02-01 10:00Z", "2024-02-01 11:00", "2024-02-02"]), "row 3"),
        (with_times(["01:00", "02:30", "16:00"]), "date_format='%H:%M' or '%M:%S'"),
        (with_times([45322.9375, 45323, 45323.5625]), "date_format='excel'"),
        (with_times([1706740200, 1706745600, 1706794200]), "date_format='unix'"),
        (with_times([20240130, 20240131, 20240201]), "date_format='%Y%m%d'"),
        (with_times(["2024-02-28", "0000-02-01", "2024-03-01"]), "'0000-02-01' in row 3"),
        (with_times(["Jan 2024", "Feb 2024 Mar", "Apr 2024"]), "'Feb 2024 Mar' in row 3"),
        (CLEAN.replace("-0.5", "-e5"), "'-e5' in row 4"),
        (with_times([0, "", 2]), "no time in row 3"),
        ("time;heat;indoor\n0;1,500;2\n1;2,250;3\n", "'1,500' in row 2.*decimal="),
        ("time;heat;indoor\n0;1.500;2\n1;950;3\n", "'1.500' in row 2.*decimal="),
        ('time,heat,indoor\n0,"1,500",2.5\n1,950,3\n', "'1,500' in row 2.*decimal="),
        ("time;heat;indoor\n0;1,5;2\n1;2;3.125\n", "'3.125' in row 3.*decimal="),
        ("time;heat;indoor\n0;1,5;2\n1;2.5;3\n", "both '2.5' and '1,5'"),
        (CLEAN.replace("2.25", "2,25"), "row 4 .* more cells"),
        ("time,heat,indoor\n" + "0,1,2\n" * 400 + "0,1,2,5\n", "row 402 .* more cells"),
        ("time heat indoor\n0 1 2\n1   3\n", "row 3 .* fewer cells"),
        (CLEAN.replace("café", '"caf'), "row 2 .* quote"),
        (CLEAN.replace("2.25", "ca. 2"), "'heat' holds 'ca. 2' in row 4.*na_values="),
        (CLEAN.replace("-0.5", "#DIV/0!"), "'#DIV/0!' in row 4"),
        (CLEAN.replace("-0.5", "inf"), "infinite in row 4"),
        (CLEAN.replace("2.25", ""), "'heat' is NaN in row 4.*fill=True"),
        (CLEAN.replace("indoor", "indor"), r"no column 'indoor' \(did you mean 'indor'.*columns="),
        ("Log\n" + SEMICOLONS.replace("heat", "Q"), r"no column 'heat'.*\['time', 'Q', 'indoor'"),
        (CLEAN.replace("note", "heat"), "several columns"),
        (CLEAN + BODY, "by="),
        ("0,1,2\n1,2,3\n", "no header"),
        (HEAD, "no data"),
        ("", "is empty"),
        (CLEAN + "\0\0", "zero byte in row 5"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (workbook(SHEET, SHEET), "sheet="),
        (workbook(SHEET)[:-30], "damaged workbook"),
        (workbook([*SHEET, [DATES[2], 1, "#VALUE!"]]), "'#VALUE!' in row 5"),
    ],
    ids=lambda value: str(value)[-24:] if isinstance(value, str) else "",
)
def test_a_message_names_the_cause(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_the_keywords_settle_it():
    for mark, values in ((",", [1.5, 2.25]), (".", [1500, 2250])):
        record = read("time;heat;indoor\n0;1,500;2\n1;2,250;3\n", decimal=mark)
        np.testing.assert_array_equal(record.u, [values])
    assert_clean(read(workbook(SHEET[:2], SHEET), sheet="s1"))
    assert_clean(read(CLEAN.replace("0,,", "0,BLQ,"), na_values=["BLQ", -1]))
    assert_clean(read(CLEAN.replace(",", "^"), sep="^"))
    text = CLEAN.replace("café", "").replace("heat", "тепло").encode("cp1251")
    assert_clean(read(text, encoding="cp1251", columns={"heat": "Тепло"}))
    assert read(with_times([45322, 45323, 45324]), date_format="number").t[0] == 45322


def test_what_is_doubtful_draws_a_warning():
    with pytest.warns(CdkfWarning, match="row 5 is left out.*Total"):
        assert_clean(read(CLEAN + "Total,1502.25,17.625,\n"))
    with pytest.warns(CdkfWarning, match="na_values=-999"):
        read(CLEAN.replace("0,,", "0,-999,"))
    assert_clean(read(CLEAN.replace("0,,", "0,-999.0,"), na_values=-999))
    with pytest.warns(CdkfWarning, match="row numbers.*t='time'"):
        np.testing.assert_array_equal(read(CLEAN + "\n", None).t, [0, 1, 2])
    assert_clean(read(CLEAN.replace("time", "t"), None))


def test_a_long_file_with_notes_at_its_end():
    lines = [f"{k},1,{k % 7}.5\r\n" for k in range(50_000)]
    with pytest.warns(CdkfWarning, match="row 50003 is left out.*Total"):
        record = read("time,heat,indoor\r\n" + "".join(lines) + "\r\nTotal,50000,9\r\nEnd")
    np.testing.assert_array_equal([record.t, *record.y], [range(50_000), record.t % 7 + 0.5])


def test_a_frame_is_read_and_left_alone():
    frame = pd.DataFrame({" Heat": HEAT, "INDOOR": INDOOR}, pd.Index(DATES, name="time"))
    spelt = frame.set_axis([f"{date:%d/%m/%Y %H:%M}" for date in DATES]).astype(str)
    for source, t in ((frame, None), (frame, "time"), (frame.reset_index(), "time"), (spelt, None)):
        before = source.copy()
        assert_clean(model().read(source, t, "h", fill=True))
        pd.testing.assert_frame_equal(source, before)


PANEL = (
    "id;time;heat;indoor;sd;size\nNA;0;1;5;0,1;70\n7.0;0;4;6;0,2;80\nNA;1;;7;0,3;\n7;2;;8;0,4;\n"
)
PANEL += "NA;4;9;;;\n7;4;2;1;0,5;\n"


@pytest.mark.parametrize(
    ("hold", "filled"), [("zoh", [1, 4]), ("foh", [3, 3]), ("impulse", [0, 0])]
)
def test_a_panel_with_gaps_in_its_input(hold, filled):
    a, b = read(PANEL, hold=hold, by="ID", y_sd="sd", known={"V": "size"}, fill=True)
    assert (a.name, a.known, b.name, b.known) == ("NA", {"V": 70}, "7", {"V": 80})
    np.testing.assert_array_equal([*a.u, *b.u], [[1, filled[0], 9], [4, filled[1], 2]])
    np.testing.assert_array_equal([b.t, *b.y, *b.y_sd], [[0, 2, 4], [6, 8, 1], [0.2, 0.4, 0.5]])


def test_a_workbook_that_unpacks_past_the_memory_limit_is_refused(monkeypatch):
    stream = io.BytesIO(workbook(SHEET))
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", b" " * 20_000_000)
    monkeypatch.setenv("CDKF_TF_MAX_GB", "0.01")
    with pytest.raises(ValueError, match=r"unpacks to 20.*CDKF_TF_MAX_GB"):
        read(stream.getvalue())


def test_a_model_without_names_cannot_read():
    with pytest.raises(ValueError, match="from_equations"):
        Model(-1, None, 1, 1, 0, 1, 1, 1).read("log.csv")


@pytest.mark.parametrize("flag", ["MDV", "AMT"])
def test_a_long_file_of_doses_with_a_flag_for_the_rows_without_a_reading(flag, tmp_path):
    text = "dx = (AMT - x) * dt\nx(0) = 0\nDV ~ normal(x, 1)"
    rows = ["ID,TIME,AMT,DV,MDV", "1,0,25,0,1", "1,2,.,17.3,0", "1,9,.,0,0", "1,9,3.5,.,1"]
    (tmp_path / "trial.csv").write_text("\n".join([*rows, "2,0,15,0,1", "2,4,0,9.7,0"]))
    model = from_equations(text, "AMT")
    options = {"t": "TIME", "by": "ID", "hold": "impulse", "fill": True, "na_values": "."}
    first, second = model.read(tmp_path / "trial.csv", missing=flag, **options)
    assert first.u.tolist() == [[25, 0, 0, 3.5]]
    assert first.y[0] == pytest.approx([np.nan, 17.3, 0, np.nan], nan_ok=True)
    assert second.y[0] == pytest.approx([np.nan, 9.7], nan_ok=True)
    with pytest.raises(ValueError, match="EVID"):
        model.read(tmp_path / "trial.csv", missing="EVID", **options)
