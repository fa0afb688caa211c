"""Quantile residuals, which are standard normal if the model is right (Dunn and Smyth, 1996).

A count, or a reading past a limit, takes a random place within its own chance. One seed for all
data would shift the residuals of every record of one length alike, and the tests would not keep
their rate. So the seed follows the readings so far, but only in what rounding and units cannot
change: the counts, and which readings are past a limit.
"""

import hashlib
import zlib
from collections.abc import Sequence

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.kernels.readings.outputs import Output
from cdkf_tf.support.arrays import Array


def seeds_of(outputs: Sequence[Output], batch: Batch, first: int = 0, seed: int = 0) -> list[int]:
    """Each sample's seed. The samples may go on from so many others, which left that `seed`."""
    is_count = np.array([[output.family.is_count] for output in outputs])
    is_drawn = (is_count | (batch.side != 0)) & ~np.isnan(batch.y)
    counts = np.where(is_count & is_drawn, batch.y + 1, 0)
    rows = np.vstack([first + np.arange(batch.t.size), counts, batch.side * is_drawn])
    seeds = []
    for row, draws in zip(rows.T.astype("<i8", order="C"), is_drawn.any(0), strict=True):
        seed = zlib.crc32(row.tobytes(), seed) if draws else seed
        seeds.append(seed)
    return seeds


def quantile_residuals(chances: Array, seeds: Sequence[int]) -> Array:
    """`chances` stacks the log chances of lying below each reading, at it and above it."""
    from scipy.special import ndtri_exp

    below, at, above = chances
    share = _uniform(seeds, len(at))
    with np.errstate(all="ignore"):
        lower = np.logaddexp(below, at + np.log(share))
        upper = np.logaddexp(above, at + np.log1p(-share))
        # Below this a chance underflows.
        size = -ndtri_exp(np.maximum(np.minimum(lower, upper), np.log(np.finfo(float).tiny)))
        return np.where(lower < upper, -size, size)


def _uniform(seeds: Sequence[int], m: int) -> Array:
    """A column of m numbers between 0 and 1 for each seed, far sooner than by a Generator each."""
    bits = b"".join(hashlib.shake_128(seed.to_bytes(4)).digest(4 * m) for seed in seeds)
    return (np.frombuffer(bits, "<u4").reshape(-1, m).T + 0.5) / 2**32
