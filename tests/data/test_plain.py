"""Copies of a record: as data alone, and with other readings."""

import json

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import Record
from cdkf_tf.data.plain import from_plain, to_plain
from cdkf_tf.data.record import blanked, description_of, digest_of, signals_of, with_readings

HOURS = pd.date_range("2024-03-30", periods=3, freq="h")


def full(dates=HOURS):
    table = pd.DataFrame({"a": 1.0, "b": [2, 0, 0], "y": [1, np.nan, 3], "e": 0.1, "k": 4}, dates)
    hold = ["foh", "impulse"]
    return Record.from_frame(table, "y", ["a", "b"], None, "h", hold, y_sd="e", known="k", name=7)


def restored(record):
    plain, arrays = to_plain(record)
    return from_plain(json.loads(json.dumps(plain, allow_nan=False)), arrays)


def assert_same_experiment(copy, record):
    for name in ("t", "u", "y_sd", "hold", "known", "name", "y_names", "u_names", "t_name"):
        assert_array_equal(getattr(copy, name), getattr(record, name))
    dates = (description_of(one).clock.dates([0, 5000]) for one in (copy, record))
    pd.testing.assert_index_equal(*dates)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "UTC", "+05:30", "durations"])
def test_all_of_a_record_comes_back(zone):
    record = full(HOURS - HOURS[1] if zone == "durations" else HOURS.tz_localize(zone))
    assert_same_experiment(restored(record), record)
    assert digest_of(restored(record)) == digest_of(record)


def test_copies_with_other_readings():
    record = full()
    fewer, other = blanked(record, np.array([True, False, False])), with_readings(record, [4, 5, 6])
    assert_array_equal([*fewer.y, *other.y], [[np.nan, np.nan, 3], [4, 5, 6]])
    assert digest_of(restored(fewer)) == digest_of(record) != digest_of(other)
    assert_same_experiment(fewer, record)
    assert_same_experiment(other, record)


def driven():
    def u(t):
        return [tf.sin(5 * t), tf.cast(t > 1.3, tf.float64)]

    return Record([0, 1, 1, 4], u, np.ones(4))


def test_an_input_function_is_still_known_between_the_samples():
    signals, times = signals_of(restored(driven())), np.linspace(0.01, 3.99, 50)
    longer, where = signals.including(times)
    assert_allclose(longer.u[:, where], [np.sin(5 * times), times > 1.3], atol=1e-9)
    with pytest.raises(ValueError, match="only up to t = 4"):
        signals.including(np.array([5.0]))


@pytest.mark.parametrize(
    ("in_plain", "in_arrays"),
    [
        ({"hold": "quartic"}, {}),
        ({"known": [1]}, {}),
        ({"y_names": ["a", "b"]}, {}),
        ({"clock": {"unit": "h"}}, {}),
        ({"clock": to_plain(full(HOURS.tz_localize("UTC")))[0]["clock"] | {"zone": "Mars"}}, {}),
        ({}, {"t": np.arange(3.0)}),
        ({}, {"u": np.array(1.0)}),
        ({}, {"share": np.ones(3)}),
    ],
)
def test_damage_is_refused(in_plain, in_arrays):
    plain, arrays = to_plain(driven())
    with pytest.raises(ValueError, match=r"hold|names|damaged|samples"):
        from_plain(plain | in_plain, arrays | in_arrays)
