"""Frames as spreadsheets leave them, and long frames."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdkf_tf import CdkfWarning, Record
from cdkf_tf.data.record import description_of, times_in

DAYS = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-03-01"])


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def test_a_frame_as_a_spreadsheet_leaves_it():
    when = ["2024-01-01 00:00", "2024-01-01 01:00", None, "2024-01-01 03:00"]
    table = pd.DataFrame({"Time": when, " Ti ": [18.0, 19, np.nan, 20]})
    before = table.copy()
    record = Record.from_frame(table, "Ti", t="time", time_unit="h")
    assert record.t.tolist() == [0, 1, 3] and record.y.tolist() == [[18, 19, 20]]
    assert record.y_names == ("Ti",) and description_of(record).t_column == "time"
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("empty", [",,", " , , "])
@pytest.mark.parametrize("index_col", [None, 0])
def test_empty_rows_go_but_missing_readings_stay(empty, index_col):
    table = csv(f"t,u,y\n{empty}\n0,1,2\n1,3,\n{empty}\n4,5,6\n{empty}\n", index_col=index_col)
    record = Record.from_frame(table, "y", "u", "t" if index_col is None else None)
    assert_array_equal([record.t, *record.u, *record.y], [[0, 1, 4], [1, 3, 5], [2, np.nan, 6]])


def test_an_empty_row_keeps_its_number():
    table = csv("u,y\n1,2\n,\n3,4\n")
    assert Record.from_frame(table, "y").t.tolist() == [0, 1, 2]
    assert Record.from_frame(table, "y", "u").t.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("texts", "hours"),
    [
        (["2024-01-01", " 2024-01-01 06:00 ", "2024-01-02T00:00:01.8"], [0, 6, 24.0005]),
        (["2024/1/1", "2024/1/2", "2024/01/04"], [0, 24, 72]),
        (["2024-02", "2024-03", "2024-04"], [0, 29 * 24, 60 * 24]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:00Z"], [0, 1, 3]),
        ([datetime.datetime(2024, 1, 1), "2024-01-02", datetime.date(2024, 1, 3)], [0, 24, 48]),
        (pd.Categorical(["2024-01-01", "2024-01-02", "2024-01-04"]), [0, 24, 72]),
    ],
)
def test_iso_dates_as_text(texts, hours):
    table = pd.DataFrame({"t": texts, "y": 1.0})
    assert Record.from_frame(table, "y", t="t", time_unit="h").t == pytest.approx(hours)
    assert Record.from_frame(table.set_index("t"), "y", time_unit="h").t == pytest.approx(hours)


@pytest.mark.parametrize("when", [DAYS, DAYS.to_period("D"), DAYS.date, DAYS.astype(str)])
def test_row_numbers_beside_any_kind_of_date_draw_a_warning(when):
    with pytest.warns(CdkfWarning, match="t='when'"):
        Record.from_frame(pd.DataFrame({"note": "a", "when": when, "y": 1.0}), "y")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("t,y\n2024-01-01,1\n2024-01-02,2\nTotal,3", {}, "'Total' in row 2"),
        ("t,y\n0,1\n1,2\nTotal,3", {}, "'Total' in row 2"),
        ("t,y\n0,1\n1,2\n,3", {}, r"no time \(NaN\) in row 2"),
        ("t,y\n2024-01-01,1\n2024-02-30,2", {}, "'2024-02-30' in row 1"),
        ("t,y\n2024-01-01,1\nnow,2", {}, "'now' in row 1"),
        ("t,y\n2024-01-01 00:00,1\n2024-01-02 00:00Z,2", {}, "row 1.*time zone"),
        ("t,y\n0,1\n1,broken", {}, "'broken' in row 1.*na_values"),
        ("t,y\n0,1\n1,inf", {}, "infinite in row 1"),
        ("t;y\n0;1", {}, "sep=';'"),
        ("Logger 7,\nt,y\n0,1", {}, "skiprows"),
        ("t,Y,y \n0,1,2", {}, r"\['Y', 'y '\] are alike"),
        ("T,y\n0,1", {"u": "T"}, "'T' and 't' would both be"),
        ("t,y,u\n0,1,1\n1,,", {"u": "u"}, r"'u' is NaN in row 1.*ffill.*interpolate.*fillna\(0\)"),
        ("t,y\n0,1\n1,1\n0,1\n1,1", {}, "row 2: the times start again.*from_groups"),
        ("t,y,run\n5,1,a\n6,1,a\n1,1,b\n2,1,b", {}, "from_groups, by 'run'$"),
        ("t,y\n3,1\n2,1\n1,1\n0,1", {}, "sort the rows"),
        ("t,y\n2,1\n3,1\n0,1\n1,1", {}, "sort the rows"),
        ("t,y,e\n0,1,1\n1,1,-1", {"y_sd": "e"}, "'e' is negative in row 1"),
        ("t,y,e\n0,1,1\n1,1,", {"y_sd": "e"}, "'e' is NaN in row 1"),
        ("t,y,e\n0,1,1", {"y_sd": ["e", "e"]}, "y_sd names 2 columns but y names 1"),
        ("t,y,k\n0,1,4\n1,1,5", {"known": "k"}, "'k' varies, from 4 in row 0 to 5 in row 1"),
        ("t,y,k\n0,1,", {"known": "k"}, "'k' is empty"),
        ("t,y,u\n0,1,1", {"u": "u", "hold": {"v": "foh"}}, "hold names 'v'"),
        ("t,y\n,\n,", {}, "every row of the frame is empty"),
    ],
)
def test_the_message_shows_the_cell_at_fault(text, arguments, message):
    with pytest.raises(ValueError, match=message):
        Record.from_frame(csv(text), "y", t="t", **arguments)


def test_digits_that_read_csv_left_as_text_are_not_guessed_at():
    with pytest.raises(ValueError, match=r"numbers as text, such as '1\.234' in row 0"):
        Record.from_frame(csv("y\n1.234\n2.500", sep=";", decimal=","), "y")


def test_arrays_get_the_same_advice():
    with pytest.raises(ValueError, match="from_groups"):
        Record([0, 1, 2, 0, 1], None, np.ones(5))
    with pytest.raises(ValueError, match=r"u\[1\] is NaN.*fill in"):
        Record([0, 1], [1, np.nan], [1, 1])


LONG = """who,t,dose,heat,a,b,a_sd,weight
7,0,4,1,0.1,1.1,0.5,70
2,0,5,2,0.2,1.2,0.6,80
,,,,,,,
7,1,0,3,,1.3,,70
5,9,6,4,0.4,1.4,0.7,90
2,3,0,5,0.5,1.5,0.8,
"""


def test_interleaved_groups_and_a_group_of_one_row():
    records = Record.from_groups(
        csv(LONG), "who", ["b", "a"], ["heat", "dose"], "t",
        hold={"dose": "impulse"}, y_sd=[None, "a_sd"], known={"w": "weight", "g": 9.8},
    )  # fmt: skip
    assert [record.name for record in records] == ["7", "2", "5"]
    assert [record.t.tolist() for record in records] == [[0, 1], [0, 3], [9]]
    assert [record.known for record in records] == [{"w": w, "g": 9.8} for w in (70, 80, 90)]
    first = records[0]
    assert_array_equal(first.y, [[1.1, 1.3], [0.1, np.nan]])
    assert first.u.tolist() == [[1, 3], [4, 0]] and first.y_sd.tolist() == [[0, 0], [0.5, 0]]
    assert first.hold == ("zoh", "impulse") and "'7'" in repr(first)


def test_groups_in_the_index_and_by_several_columns():
    table = pd.DataFrame({"site": list("aabb"), "run": [1, 1, 1, 2], "y": [1.0, 2, 3, 4]})
    table["when"] = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-02-01", "2024-03-01"])
    for df, t in [(table, "when"), (table.set_index(["site", "run", "when"]), None)]:
        records = Record.from_groups(df, ["site", "run"], "y", t=t, time_unit="D", y_sd=0.1)
        assert [record.name for record in records] == ["a, 1", "b, 1", "b, 2"]
        assert [record.t.tolist() for record in records] == [[0, 2], [0], [0]]
        assert description_of(records[2]).clock.dates([1])[0] == pd.Timestamp("2024-03-02")
        assert records[0].y_sd.tolist() == [[0.1, 0.1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g,t,y,k\na,0,1,1\n,1,1,1", "'g' names no group in row 1"),
        ("g,t,y,k\na,0,1,1\nb,0,1,2\nb,1,1,3", "in the group 'b', column 'k' varies"),
        ("g,t,y,k\na,1,1,1\nb,0,1,1\na,0,1,1", "in the group 'a'.*row 2: sort"),
        ("g,t,y,k,day\na,0,1,1,1\na,1,1,1,1\na,0,1,1,2\na,1,1,1,2", "add 'day' to by"),
    ],
)
def test_bad_groups(text, message):
    with pytest.raises(ValueError, match=message):
        Record.from_groups(csv(text), "g", "y", t="t", known="k")


def test_row_numbers_of_interleaved_groups_draw_a_warning():
    with pytest.warns(CdkfWarning, match="interleaved"):
        Record.from_groups(csv("g,y\na,1\nb,1\na,1"), "g", "y")


@pytest.mark.parametrize(
    ("rooms", "count"),
    [(["north", "NORTH", "north "], 2), (["Room 1", "room1", "ß", "SS"], 4)],
)
def test_groups_with_like_names_draw_one_warning(rooms, count):
    table = pd.DataFrame({"room": rooms, "day": 1, "t": range(len(rooms)), "y": 1.0})
    for by in ("room", ["day", "room"]):
        with pytest.warns(CdkfWarning, match=f"{rooms[1]}'] differ only in case") as caught:
            assert len(Record.from_groups(table, by, "y", t="t")) == count
        assert len(caught) == 1


def test_a_row_of_totals_draws_a_warning_and_accents_have_one_spelling():
    table = csv("g,t,y\nZo\u00eb,0,1\nZoe\u0308 ,1,1\nTotal,1,2")
    with pytest.warns(CdkfWarning, match="row 2 becomes a record of its own, named 'Total'"):
        records = Record.from_groups(table, "g", "y", t="t")
    assert [record.t.size for record in records] == [2, 1]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024-03-30", periods=999, freq="7min", tz="Europe/Berlin"),
        pd.date_range("2024-01-01 00:00:00.000000007", periods=99, freq="13ns"),
        pd.date_range("1500-01-01", periods=600, freq="YS", unit="s"),
        pd.to_timedelta(np.arange(5, 99), "ms"),
    ],
)
def test_times_turn_back_into_their_dates(dates):
    record = Record.from_frame(pd.DataFrame({"y": 1.0}, dates), "y", time_unit="h")
    found = description_of(record).clock.dates(record.t)
    assert found.equals(dates) and found.dtype == dates.dtype


def test_text_names_a_time_in_the_records_own_zone():
    dates = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin")
    record = Record.from_frame(pd.DataFrame({"y": 1.0}, dates), "y", time_unit="h")
    assert times_in(record, "2024-03-31 04:00").tolist() == [3]
    assert times_in(record, "2024-03-31 04:00Z").tolist() == [5]
