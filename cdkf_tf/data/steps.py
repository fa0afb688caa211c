"""Lay samples out for a running filter, as flat `Row`s."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.delays import Delayed
from cdkf_tf.kernels.stepping import Form
from cdkf_tf.support.arrays import Array


class Reading(NamedTuple):
    """A sample's m readings."""

    y: Array
    """NaN where missing."""
    y_sd: Array | None = None
    side: Array | None = None
    """As in Signals."""

    def write(self, row: Array) -> None:
        """Put them into a step that has none."""
        y, observed, variance, side = row[-4 * self.y.size :].reshape(4, -1)
        observed[:] = seen = ~np.isnan(self.y)
        np.copyto(y, self.y, where=seen)
        if self.y_sd is not None:
            variance[:] = np.square(self.y_sd)
        if self.side is not None:
            side[:] = self.side


def form_of(batch: Batch) -> Form:
    """What the kernel for a batch's steps is compiled for."""
    return Form(batch.r, batch.m, batch.order, batch.has_impulses)


def rows_of(batch: Batch, delays: Array) -> tuple[Array, np.ndarray]:
    """All the steps of one record, and for each sample how many there are up to its own."""
    steps = Delayed(batch, np.pad(delays, (0, batch.r - delays.size))) if delays.any() else batch
    v, u, y, observed, variance = (part[: steps.count, :, 0] for part in steps.samples)
    own = np.zeros((steps.count, 1 + batch.m))
    own[steps.step_of] = np.column_stack([np.diff(batch.t, prepend=batch.t[0]), batch.side.T])
    columns = [
        *(steps.step_times, steps.step_lengths, steps.index == 0, own[:, 0]),
        *(v, u[:, : batch.r], u[:, -1], y, observed),
        *(variance if batch.has_errors else np.zeros(y.shape), own[:, 1:]),
    ]
    return np.column_stack(columns), steps.step_of + 1


class Holds:
    """Makes the one step between two samples, which a Batch would take ten times as long for."""

    def __init__(self, holds: tuple[str, ...], m: int) -> None:
        self._linear = np.array([hold == "foh" for hold in holds], float)
        self._lasting = np.array([hold != "impulse" for hold in holds], float)
        self._has_slopes, self._has_impulses = "foh" in holds, "impulse" in holds
        self._unread = np.append(1, np.zeros(4 * m))

    def row(self, t: Array, u: Array) -> Array:
        """The step to the last of the samples, as yet with no reading."""
        first, now = t.size == 1, u[:, -1]
        before, length = (0 * now, 0) if first else (u[:, -2], t[-1] - t[-2])
        parts = [(t[-1], length, first, length), before * self._lasting]
        if self._has_slopes:
            parts.append((now - before) * self._linear * (not first))
        if self._has_impulses:
            parts.append(before * (1 - self._lasting))
        return np.concatenate([*parts, (1,), now * self._lasting, self._unread])[None]
