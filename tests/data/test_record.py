import datetime
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import CdkfWarning, Record
from cdkf_tf.data.record import batch_of
from tests.fixtures import named


def frame(**columns):
    return pd.DataFrame({"y": [1.0, 2, 3], "u": [0, 1, 0]} | columns)


def test_a_record_copies_and_never_changes():
    y = np.array([1.0, 2])
    record = Record([0, 1], None, y)
    y[0] = 9
    assert record.y.tolist() == [[1, 2]] and record.u is None
    with pytest.raises(ValueError, match="read-only"):
        record.y[0, 0] = 9
    with pytest.raises(AttributeError):
        record.y = y
    named().loglik(driven := Record([0, 1], [1, 1], y))
    copy = pickle.loads(pickle.dumps(driven))
    assert_array_equal(copy.y, driven.y)
    assert not copy.y.flags.writeable


def test_names_and_the_index():
    record = Record.from_frame(
        frame(v=[4, 5, 6]).set_index(pd.Index([5, 6, 8], name="day")), ["v", "y"], "u"
    )
    assert (record.y_names, record.u_names, record.t_name) == (("v", "y"), ("u",), "day")
    assert record.t.tolist() == [5, 6, 8] and record.y.tolist() == [[4, 5, 6], [1, 2, 3]]
    assert Record([0, 1, 2], None, frame(T=[1, 2, 3])["T"]).y_names == ("T",)


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1, None, 3], "Int64"),
        pd.array([1, None, 3], "Float32"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.Series([1, None, 3], dtype=object),
        pd.Categorical([1, None, 3]),
    ],
)
def test_every_kind_of_missing_value(column):
    assert_array_equal(Record.from_frame(frame(y=column), "y").y, [[1, np.nan, 3]])
    assert_array_equal(Record([0, 1, 2], None, column).y, [[1, np.nan, 3]])
    with pytest.raises(ValueError, match=r"column 'u' is NaN in row 1.*ffill"):
        Record.from_frame(frame(u=column), "y", "u")


def test_masked_values_are_missing():
    assert_array_equal(Record([0, 1], None, np.ma.masked_equal([1, -99], -99)).y, [[1, np.nan]])
    rows = [np.ma.masked_equal([1, -99], -99), np.ma.masked_equal([-99, 2], -99)]
    assert_array_equal(Record([0, 1], None, rows).y, [[1, np.nan], [np.nan, 2]])


SPRING = pd.to_datetime(["2024-03-31 00:00", "2024-03-31 01:00", "2024-03-31 04:00"])
LOCAL = SPRING.tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (SPRING, [0, 1, 4]),
        (SPRING.as_unit("s"), [0, 1, 4]),
        (SPRING.as_unit("ns"), [0, 1, 4]),
        (LOCAL, [0, 1, 3]),
        (
            pd.Index([datetime.datetime.fromisoformat(t.isoformat()) for t in LOCAL], object),
            [0, 1, 3],
        ),
        (pd.to_timedelta([30, 90, 120], "min"), [0, 1, 1.5]),
        (pd.period_range("2024-02", periods=3, freq="M"), [0, 29 * 24, 60 * 24]),
        (pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 4)]), [0, 24, 72]),
        (pd.Index([7, 8, 10]), [7, 8, 10]),
    ],
)
def test_clocks(times, hours):
    assert_allclose(Record.from_frame(frame(when=times), "y", t="when", time_unit="h").t, hours)
    assert_allclose(Record.from_frame(frame().set_index(times), "y", time_unit="h").t, hours)


def test_dates_serve_for_smoothing_and_forecasting():
    record = Record.from_frame(frame(when=LOCAL), "y", "u", "when", "h")
    assert named().smooth(record, t=LOCAL[1] + pd.Timedelta("30min")).t.tolist() == [1.5]
    assert named().forecast(record, LOCAL[2:] + pd.Timedelta("1h"), [1]).t.tolist() == [4]
    with pytest.raises(TypeError, match="does not match the record's own times"):
        named().smooth(record, t=SPRING)


AUTUMN = pd.to_datetime(["2024-10-27 02:30", "2024-10-27 02:00", "2024-10-27 02:30"])


@pytest.mark.parametrize(
    ("df", "arguments", "message"),
    [
        (pd.read_csv(io.StringIO("y;u\n1;0\n1,5;1"), sep=";"), {}, r"column 'y'.*'1,5'.*decimal="),
        (frame(t=["01/02/2024"] * 3), {"t": "t"}, "column 't'.*'01/02/2024'.*to_datetime"),
        (frame(), {"u": "U1"}, r"no column 'U1'.*\['y', 'u'\]"),
        (frame(t=AUTUMN), {"t": "t"}, "decreases.*tz_localize"),
        (frame(t=[0, 2, 1]), {"t": "t"}, "column 't' decreases"),
        (frame(t=[SPRING[0], pd.NaT, SPRING[2]]), {"t": "t"}, r"no time \(NaT\) in row 1"),
        (frame(u=SPRING), {"u": "u", "t": "u"}, "column 'u' holds dates"),
        (frame(y=[1, np.inf, 3]), {}, "column 'y'.*infinite"),
        (frame()[:0], {}, "no rows"),
        (frame(), {"time_unit": "m"}, "time_unit is 'm'"),
        (frame().rename(columns={"u": "y"}), {}, "several columns named 'y'"),
        (frame(v=1), {"u": {"u", "v"}}, "set, which has no order"),
        (frame(), {"t": ["u"]}, "name one column"),
        (frame(v=1).set_index(["u", "v"]), {}, "several levels"),
        ("data.csv", {}, "read_csv"),
    ],
)
def test_bad_frames(df, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Record.from_frame(df, "y", **arguments)


def test_signals_in_another_order_are_refused():
    df = frame(v=[4, 5, 6])
    with pytest.raises(ValueError, match="same order"):
        named().loglik([Record.from_frame(df, ["y", "v"]), Record.from_frame(df, ["v", "y"])])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"cdkf_tf\[pandas\]"):
        Record.from_frame(None, "y")


@pytest.mark.parametrize(
    ("t", "lengths"),
    [
        (np.linspace(0, 10, 1000), 1),
        (np.linspace(-7, 10, 1000), 1),
        (1.7e9 + 0.1 * np.arange(1000), 1),
        (np.cumsum([0, 1, 1.01, 0.99, 1, 0, 1 + 1e-9]), 5),
        (1e9 + np.cumsum(1 + 2**-22 * np.arange(50)), 49),
    ],
)
def test_lengths_that_differ_only_by_rounding_are_one(t, lengths):
    grid, _ = batch_of(Record(t, None, t)).tensors
    assert int(grid.used) - 1 == lengths


def test_frames_that_could_be_misread():
    with pytest.warns(CdkfWarning, match="row numbers.*t='when'"):
        Record.from_frame(frame(when=SPRING), "y")
    with pytest.raises(ValueError, match="square data frame"):
        Record([0, 1], frame()[:2], [1, 2])
    with pytest.raises(ValueError, match=r"time units \['h', 's'\]"):
        named().loglik(
            [Record.from_frame(frame(when=SPRING), "y", "u", "when", unit) for unit in "sh"]
        )


def test_a_record_keeps_the_input_function_it_was_built_with():
    level = [1.0]
    record = Record([0, 1, 3], lambda t: level[0] + 0 * t, [0.1, 0.2, 0.3])
    level[0] = 5.0
    held = Record(record.t, [1, 1, 1], record.y)
    assert named().loglik([record, held]) == pytest.approx(2 * named().loglik(held), rel=1e-10)
    with pytest.raises(ValueError, match="u refers to a variable that changed"):
        named().smooth(record, t=[0.5])
