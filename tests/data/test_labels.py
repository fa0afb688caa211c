"""The labels of pandas objects are matched by name, or said to differ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdkf_tf import CdkfWarning, Model, Record
from cdkf_tf.data.record import batch_of, inputs_for

TABLE = pd.DataFrame({"t": [0.0, 1, 2], "a": [1.0, 2, 3], "b": [0.0, 5, 0], "y": [0.1, 0.5, 0.9]})
RECORD = Record.from_frame(TABLE, "y", ["a", "b"], "t")
RIGHT = [[1, 2, 3], [0, 5, 0]]
AHEAD = [3, 4, 5]


def test_a_forecast_takes_labelled_inputs_by_name():
    model = Model(-1, [[1, 10]], 1, 1, 0, 1, 1, 0.1)
    right = model.forecast(RECORD, AHEAD, RIGHT).y_mean
    for u in (TABLE[["b", "a"]].T, TABLE):
        assert_array_equal(model.forecast(RECORD, AHEAD, u).y_mean, right)


@pytest.mark.parametrize(
    "u",
    [
        [TABLE.b, TABLE.a],
        {"b": [0, 5, 0], "a": [1, 2, 3]},
        TABLE.rename(columns={"a": " A"}),
        TABLE.T,
        TABLE.assign(t=AHEAD).set_index("t")[::-1],
    ],
)
def test_every_kind_of_labelled_input(u):
    assert_array_equal(inputs_for(RECORD, u, AHEAD), RIGHT)


def test_a_square_frame_and_a_single_row():
    for u in (TABLE[["b", "a"]][:2], TABLE[["b", "a"]][:2].T):
        assert_array_equal(inputs_for(RECORD, u, [3, 4]), [[1, 2], [0, 5]])
    assert_array_equal(inputs_for(RECORD, TABLE[["b", "a"]].iloc[1], 3), [[2], [5]])


def test_inputs_with_other_names():
    for u in (TABLE[["a", "y"]], TABLE[["b", "y"]].T, {"a": [1, 2, 3]}):
        with pytest.raises(ValueError, match=r"but \['a', 'b'\] are needed"):
            inputs_for(RECORD, u, AHEAD)
    with pytest.warns(CdkfWarning, match="taken by position"):
        u = inputs_for(RECORD, TABLE[["t", "y"]].T, AHEAD)
    assert_array_equal(u, TABLE[["t", "y"]].T)
    unnamed = Record(RECORD.t, RECORD.u, RECORD.y)
    assert_array_equal(inputs_for(unnamed, TABLE[["a", "b"]].T, AHEAD), RIGHT)


def test_dated_inputs_are_taken_at_their_dates():
    dates = pd.date_range("2024-01-01", periods=6, freq="h")
    whole = pd.DataFrame({"a": np.arange(6.0), "y": 1.0}, dates)
    record = Record.from_frame(whole[:3], "y", "a", time_unit="h")
    for u in (whole, whole[::-1].a, whole[3:]):
        assert_array_equal(inputs_for(record, u, dates[3:]), [[3, 4, 5]])
    with pytest.warns(CdkfWarning, match="labelled 2024-01-01 00:00:00"):
        inputs_for(record, whole[:3], dates[3:])


@pytest.mark.parametrize("which", ["t", "u", "y", "y_sd"])
def test_series_in_different_orders_are_not_paired_in_silence(which):
    series = dict.fromkeys(["t", "u", "y", "y_sd"], TABLE.t)
    Record(**series)
    with pytest.warns(CdkfWarning, match="sample 0 is labelled"):
        Record(**series | {which: TABLE.t.set_axis([2, 0, 1])})


def test_other_pairs_of_labels():
    timed = TABLE.set_index("t")
    Record(timed.index, TABLE.a.to_numpy(), timed.y)
    Record(pd.Index([5, 6, 7]), TABLE.a, TABLE.y)
    with pytest.warns(CdkfWarning, match="t and y"):
        Record(timed.index, None, timed.y[::-1])
    with pytest.warns(CdkfWarning, match="the rows of u"):
        Record(AHEAD, [TABLE.a, TABLE.b[::-1]], AHEAD)
    with pytest.warns(CdkfWarning, match="u and y"):
        Record(AHEAD, TABLE[["a", "b"]][::-1].T, TABLE.y)


def test_names_come_from_the_labels():
    record = Record(TABLE.t, [TABLE.b, TABLE.t], TABLE[["y", "a"]].T, {"t": "foh"})
    assert (record.u_names, record.y_names) == (("b", "t"), ("y", "a"))
    assert record.hold == ("zoh", "foh")
    with pytest.warns(CdkfWarning, match="y_names calls those rows"):
        Record(TABLE.t, None, TABLE[["y", "a"]].T, y_names=["a", "y"])


def test_errors_follow_their_outputs():
    y, errors = TABLE[["a", "b"]].T, TABLE[["b", "a"]]
    assert_array_equal(Record(TABLE.t, None, y, y_sd=errors.T).y_sd, RIGHT)
    Record(TABLE.t, None, y, y_sd=TABLE[["a", "b"]].add_suffix(" error").T)
    with pytest.warns(CdkfWarning, match="y_sd is labelled"):
        Record(TABLE.t, None, y, y_sd=errors.add_suffix(" error").T)


def test_lists_of_records():
    def taking(y, u):
        return Record.from_frame(TABLE, y, u, "t")

    unnamed = Record(RECORD.t, RECORD.u, RECORD.y)
    batch_of([unnamed, RECORD, taking("Y", ["A", "b"])])
    batch_of([taking("a", None), taking("b", None)])
    with pytest.raises(ValueError, match=r"record 2 has u = \['b', 'a'\] but record 1"):
        batch_of([unnamed, RECORD, Record(TABLE.t, TABLE[["b", "a"]].T, TABLE.y)])
    for other in ([RECORD, taking("y", ["b", "t"])], [taking("a", "b"), taking("b", "a")]):
        with pytest.warns(CdkfWarning, match="paired by position"):
            batch_of(other)
