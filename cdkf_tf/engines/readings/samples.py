"""What readings need to know of a batch's samples, and the check of the readings themselves."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.kernels.readings.outputs import Readings, Setting
from cdkf_tf.kernels.readings.update import Marks
from cdkf_tf.support.arrays import Array


class Rows(NamedTuple):
    """For each sample."""

    span: Array
    """The time since the row before, which is 0 at a record's first."""
    is_row: np.ndarray
    """False for a time that was only added to be looked at."""


def rows_of(batch: Batch) -> Rows:
    """Where the totals start again."""
    is_row = np.concatenate(
        [np.ones(one.t.size, bool) if one.is_row is None else one.is_row for one in batch.records]
    )
    latest = np.maximum.accumulate(np.where(is_row, np.arange(is_row.size), 0))
    span = batch.t - batch.t[np.append(0, latest[:-1])]
    span[batch.starts] = 0
    return Rows(span, is_row)


def marks_of(steps: Batch) -> Marks:
    """The padded Marks, as tensors."""

    def lay_out() -> Marks:
        span, is_row = rows_of(steps)
        t, span, is_row = steps.spread(np.column_stack([steps.t, span, is_row]))[:, :, 0].T
        side = steps.spread(steps.side.T) if steps.has_limits else ()
        marks = Marks(t, np.where(span > 0, span, 1), is_row, side)
        return tf.nest.map_structure(tf.constant, marks)

    return steps.memo.get(Marks, lay_out)


def by_sample(batch: Batch, values: Array) -> Array:
    """A row or a table of values, as a row for each sample."""
    table = np.atleast_2d(values)
    if len(table) == 1:
        return np.broadcast_to(table, (batch.t.size, table.shape[1]))
    return np.repeat(table, batch.sizes, 0)


def without_span(readings: Readings, batch: Batch) -> np.ndarray:
    """Where a total or an average has no interval, m×N."""
    return np.outer([output.is_summed for output in readings.outputs], rows_of(batch).span == 0)


def arguments_at(
    readings: Readings, batch: Batch, u: Array, values: Array, signals: Array
) -> list[list[Array]]:
    """Each reading's arguments at each sample. The inputs and the signals are rows."""
    span, found = rows_of(batch).span, []
    rows = (batch.t, np.where(span > 0, span, 1), list(u), list(by_sample(batch, values).T))
    setting: Any = tf.nest.map_structure(tf.constant, Setting(*rows))
    for output in readings.outputs:
        features = output.features(setting, list(map(tf.constant, signals)))
        found.append([np.broadcast_to(a, span.shape) for a in output.arguments(setting, features)])
    return found


def require_readings(readings: Readings, signals: int, batch: Batch, values: Array) -> None:
    """Refuse data that these readings cannot have given. A batch is looked at once."""
    if batch.m != len(readings.outputs):
        raise ValueError(
            f"y has {batch.m} rows but the model has {len(readings.outputs)} readings: each needs "
            "a row of y"
        )
    batch.memo.get(readings.outputs, lambda: _check(readings, signals, batch, values))


def _check(readings: Readings, signals: int, batch: Batch, values: Array) -> None:
    u = np.hstack([record.u for record in batch.records])
    arguments = arguments_at(readings, batch, u, values, np.full((signals, batch.t.size), np.nan))
    no_span = without_span(readings, batch)
    for j, output in enumerate(readings.outputs):
        family, y = output.family, batch.y[j]
        faults = family.faults(y, batch.side[j], *arguments[j]) if family.faults else {}
        faults[
            "a total or an average runs from the row before, and no time has passed since one. "
            "Add a row without a reading, at the time when that interval began"
        ] = no_span[j]
        if not family.takes_y_sd:
            faults[f"y_sd cannot apply to a {family.name} reading: give it 0"] = batch.y_sd[j] > 0
        for cause, where in faults.items():
            for k in np.flatnonzero(where & ~np.isnan(y))[:1]:
                place = batch.describe_step(int(batch.step_of[k]))
                raise ValueError(f"y[{j}] is {y[k]:.15g} at {place}, but {cause}")
