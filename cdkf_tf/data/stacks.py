"""Lay a batch's records side by side, for a kernel that gives each its own Transitions."""

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch, Steps, Tensors, grid_of
from cdkf_tf.kernels.linear.points import ROOM
from cdkf_tf.kernels.system import Data, Grid, Sample
from cdkf_tf.runtime.compilation import padded_length

_SHORTEST = 16


def stack_length(batch: Batch) -> int:
    """How many steps of each record the stacks have room for."""
    longest = int(_step_counts(batch).max())
    return _SHORTEST if longest <= _SHORTEST else padded_length(longest)


def stacked(batch: Batch) -> list[Tensors]:
    """Each record's Grid and Data along a new first axis, in stacks of ROOM records."""
    firsts, length = batch.step_of[batch.starts], stack_length(batch)
    own = [
        Steps.of(lengths, None, np.array([0]))
        for lengths in np.split(batch.step_lengths, firsts[1:])
    ]
    rows = max(steps.lengths.size for steps in own)
    grid = Grid(
        np.array([grid_of(steps.lengths, rows).lengths for steps in own]),
        np.array([steps.lengths.size for steps in own], np.int32),
    )
    counts = _step_counts(batch).astype(np.int32)
    data = Data(
        Sample(*(by_record(batch, part) for part in batch.samples)),
        np.array([np.pad(steps.rows, (0, length - steps.rows.size)) for steps in own], np.int32),
        counts,
        counts,
    )
    stacks = [split(part) for part in tf.nest.flatten((grid, data))]
    return [tf.nest.pack_sequence_as(Tensors(grid, data), one) for one in zip(*stacks, strict=True)]


def by_record(batch: Batch, by_step: np.ndarray) -> np.ndarray:
    """An array over the batch's steps as one over records and their steps, padded with zeros."""
    steps = np.arange(stack_length(batch))
    found = by_step[np.minimum(batch.step_of[batch.starts][:, None] + steps, batch.count - 1)]
    found[steps >= _step_counts(batch)[:, None]] = 0
    return found


def split(array: np.ndarray) -> list[tf.Tensor]:
    """An array over the records as stacks of ROOM."""
    padded = np.pad(array, [(0, -len(array) % ROOM)] + [(0, 0)] * (array.ndim - 1))
    return [tf.constant(part) for part in np.split(padded, len(padded) // ROOM)]


def _step_counts(batch: Batch) -> np.ndarray:
    return np.diff(batch.step_of[batch.starts], append=batch.count)
