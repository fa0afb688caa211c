"""Lay a batch's records side by side, for a kernel that gives each its own Transitions."""

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch, Steps, Tensors, grid_of
from cdkf_tf.kernels.system import Data, Sample
from cdkf_tf.runtime.compilation import padded_length

_SMALLEST = 16


def stack_shape(batch: Batch) -> tuple[int, int]:
    """How many records the stacks have room for, and how many steps of each."""
    return _padded(len(batch.records)), _padded(int(_step_counts(batch).max()))


def stacked(batch: Batch) -> Tensors:
    """Each record's Grid and Data, in stacks along a new first axis."""
    records, length = stack_shape(batch)
    firsts, counts = batch.step_of[batch.starts], _step_counts(batch)
    own = [
        Steps.of(lengths, None, np.array([0]))
        for lengths in np.split(batch.step_lengths, firsts[1:])
    ]
    rows = max(steps.lengths.size for steps in own)
    grids = [grid_of(steps.lengths, rows) for steps in own]
    # Past its own count, a record holds its neighbours' samples, which no loop reads.
    positions = np.minimum(firsts[:, None] + np.arange(length), batch.count - 1)
    data = Data(
        Sample(*(part[positions] for part in batch.samples)),
        np.array([np.pad(steps.rows, (0, length - steps.rows.size)) for steps in own], np.int32),
        counts.astype(np.int32),
        counts.astype(np.int32),
    )
    grid = grids[0]._replace(
        lengths=np.array([grid.lengths for grid in grids]),
        used=np.array([grid.used for grid in grids], np.int32),
    )

    def pad(stack: np.ndarray) -> tf.Tensor:
        widths = [(0, records - len(stack))] + [(0, 0)] * (stack.ndim - 1)
        return tf.constant(np.pad(stack, widths))

    return tf.nest.map_structure(pad, Tensors(grid, data))


def _step_counts(batch: Batch) -> np.ndarray:
    return np.diff(batch.step_of[batch.starts], append=batch.count)


def _padded(count: int) -> int:
    return _SMALLEST if count <= _SMALLEST else padded_length(count)
