"""Draw paths of the state given a whole record, for any kind of model."""

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.kernels import smoother
from cdkf_tf.kernels.smoother import History
from cdkf_tf.support.arrays import Array

AT_A_TIME = 32
"""Paths are drawn this many at a time, so that their number is not compiled in."""


def draw(
    steps: Batch, history: History, means: Array, draws: int, random: np.random.Generator
) -> Array:
    """Paths, draws×n×N, from the filter's history and its N×n×1 means at the samples."""
    noise = np.zeros((steps.length + 1, history.filtered.S.shape[-1], AT_A_TIME))
    shifts = []
    for _ in range(0, draws, AT_A_TIME):
        random.standard_normal(out=noise[: steps.count + 1])
        found = smoother.drawn(history, np.int32(steps.count), noise[0], noise[1:])
        shifts.append(steps.collect(found))
    return np.ascontiguousarray((means + np.concatenate(shifts, axis=-1)[..., :draws]).T)
