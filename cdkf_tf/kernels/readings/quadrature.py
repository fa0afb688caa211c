"""Nodes for the integral of a reading's density against a standard normal one.

Along a line, Gauss–Legendre panels lie both around the prediction and around the peak that the
reading makes, however sharp that is. So two modes, a cliff and heavy tails are all resolved. Across
the lines, where a reading tells little, a few Gauss–Hermite nodes do.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import NEVER, ONE, ZERO

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The panels' ends in standard deviations. Eight nodes give each panel about ten digits.
_AROUND_PREDICTION = np.array([-8, -4.5, -2, 0, 2, 4.5, 8])
_AROUND_PEAK = np.array([1.5, 3.5, 6.5])
_FURTHER = np.arange(1, 5) / 4
# With no prior to cut them off, tails are followed for this many of the peak's widths.
_FLAT_REACH = 1e3
_WINDOW = np.arange(-4.0, 5.0)
# The peak is found once the log density bends this little between neighbours in the window.
_LEVEL = 1e-4
# Each turn widens or narrows the window fourfold, so this covers any scale.
_MOST_TURNS = 100


@functools.cache
def normal_rule(dimensions: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, a row for each dimension, and weights for a standard normal vector.

    They are a grid of about `most` Gauss–Hermite nodes, or two on each axis if that is too coarse.
    """
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    count = min(round(most ** (1 / dimensions)), 32)
    if count < 3:
        axes = np.sqrt(dimensions) * np.eye(dimensions)
        return np.hstack([axes, -axes]), np.full(2 * dimensions, 0.5 / dimensions)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    chosen = np.array(list(itertools.product(range(count), repeat=dimensions))).T
    return nodes[chosen], (weights / weights.sum())[chosen].prod(0)


def peak(height: Callable[[tf.Tensor], tf.Tensor], lines: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Where a log density is highest on each line, and its width there, as columns.

    A window of points closes in on it. That needs no derivative, and bears NaN and kinks.
    """
    offsets = tf.constant(_WINDOW[None])

    def turn(k: tf.Tensor, centre: tf.Tensor, step: tf.Tensor, width: tf.Tensor) -> tuple:
        values = height(centre + step * offsets)
        values = tf.where(tf.math.is_finite(values), values, NEVER)
        top = tf.reduce_max(values, 1, keepdims=True)
        best = tf.reduce_min(tf.where(values == top, offsets, np.float64(np.inf)), 1, True)
        best = tf.where(top > NEVER, best, ZERO)
        left, right = (
            tf.reduce_sum(tf.where(offsets == best + side, top - values, ZERO), 1, True)
            for side in (-1, 1)
        )
        outside = (tf.abs(best) == _WINDOW[-1]) | (top == NEVER)
        bend = left + right
        level = ~outside & (bend <= _LEVEL + 1e-12 * tf.abs(top))
        bend = tf.maximum(bend, 1e-8 * _LEVEL)
        moved = centre + step * (best + tf.where(level, (left - right) / (2 * bend), ZERO))
        searching = width == 0
        return (
            k + 1,
            tf.where(searching, moved, centre),
            tf.where(searching & ~level, tf.where(outside, 4 * step, step / 4), step),
            tf.where(searching & level, step * tf.math.rsqrt(bend), width),
        )

    zeros = tf.zeros((lines, 1), tf.float64)
    _, centre, _, width = tf.while_loop(
        lambda k, _, __, width: (k < _MOST_TURNS) & (tf.reduce_min(width) == 0),
        turn,
        (0, zeros, zeros + 1, zeros),
    )
    found = width > 0
    return tf.where(found, centre, ZERO), tf.where(found, width, ONE)


def panels(
    centre: tf.Tensor, width: tf.Tensor, kinks: Sequence[tf.Tensor], flat: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Nodes and weights on each line. A panel also ends on each of the `kinks`."""
    width = tf.where(flat, width, tf.minimum(width, 1))
    inner = width * _AROUND_PEAK[-1]
    reach = tf.where(flat, _FLAT_REACH * width, np.float64(_AROUND_PREDICTION[-1]))
    further = inner * tf.exp(tf.math.log(reach / inner) * _FURTHER)
    offsets = tf.concat([width * _AROUND_PEAK, further], 1)
    usual = tf.where(flat, centre + 4 * width * _AROUND_PREDICTION, _AROUND_PREDICTION)
    kinks = [tf.where(tf.abs(kink - centre) < reach, kink, centre) for kink in kinks]
    ends = _sorted(tf.concat([centre - offsets, centre, centre + offsets, usual, *kinks], 1))
    half = (ends[:, 1:, None] - ends[:, :-1, None]) / 2
    shape = (centre.shape[0], -1)
    nodes = ends[:, :-1, None] + half * (1 + _NODES)
    return tf.reshape(nodes, shape), tf.reshape(half * _WEIGHTS, shape)


def _sorted(rows: tf.Tensor) -> tf.Tensor:
    """Each row in order, by counting. XLA's own sort would split the loop around it."""
    place = np.arange(rows.shape[1])
    own, other = rows[:, :, None], rows[:, None, :]
    before = (other < own) | ((other == own) & (place < place[:, None]))
    rank = tf.reduce_sum(tf.cast(before, tf.float64), 2)
    return tf.reduce_sum(tf.where(rank[:, None, :] == place[:, None].astype(float), other, ZERO), 2)
