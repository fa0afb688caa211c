"""Bookkeeping for a diffuse start: x = mean + A δ + noise, where nothing is known of δ.

An observation that depends on δ fixes one direction of it, and adds to chi only the logarithm of
how strongly it does so. No large number stands in for infinity. `flat_prior` completes chi.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import product, transpose

ROUNDING = 1e-10
"""An effect of δ below this share of the terms that make it up is taken for rounding."""


class Unknown(NamedTuple):
    """What is needed to tell a real entry of A from rounding."""

    whole: tf.Tensor
    """What A would be if nothing had been observed, n×n. Zero once δ is known."""
    left: tf.Tensor
    """How many directions of δ are not yet fixed."""


def initial(Phi: tf.Tensor, H: tf.Tensor, diffuse: tf.Tensor) -> tf.Tensor:
    """A at a record's start, from the stack of Φ. `diffuse` is 1 for each such state, else 0.

    Any regular A gives the same results. This one measures each state by its largest effect on an
    output, so that `depends` is not misled by the states' units.
    """
    n = H.shape[1]
    coupling = tf.minimum(tf.reduce_max(tf.abs(Phi), 0), np.where(np.eye(n), 0, np.inf))
    _, effect = tf.while_loop(
        lambda turn, _: turn < n - 1,
        lambda turn, e: (turn + 1, tf.maximum(e, tf.reduce_max(e[:, None] * coupling, 0))),
        (0, tf.stop_gradient(tf.reduce_max(tf.abs(H), 0))),
    )
    return diffuse * np.eye(n) / tf.where(effect > 0, effect, np.float64(1))


def nothing(n: int) -> Unknown:
    """The bookkeeping before the first record."""
    return Unknown(tf.zeros((n, n), tf.float64), tf.zeros((), tf.float64))


def advance(unknown: Unknown, Phi: tf.Tensor, start: tf.Tensor, A0: tf.Tensor) -> Unknown:
    """Go to the next sample. `start` is 1 if it is the first of a record, where Φ = 0."""
    whole = product(Phi, unknown.whole) * tf.sign(unknown.left) + start * A0
    left = (1 - start) * unknown.left + start * tf.reduce_sum(tf.sign(A0))
    return Unknown(tf.stop_gradient(whole), tf.stop_gradient(left))


def floor(unknown: Unknown, M: tf.Tensor) -> tf.Tensor:
    """For each row of M A, the squared norm up to which it is only rounding."""
    size = tf.reduce_sum(tf.square(unknown.whole), -1, keepdims=True)
    return tf.stop_gradient(ROUNDING**2 * product(tf.square(M), size))


def depends(rows: tf.Tensor, floor: tf.Tensor, left: tf.Tensor) -> tf.Tensor:
    """Whether each of the `rows` of M A really depends on δ, as a column."""
    return (tf.reduce_sum(tf.square(rows), -1, keepdims=True) > floor) & (left > 0)


def covariance(A: tf.Tensor, S: tf.Tensor, floor: tf.Tensor, left: tf.Tensor) -> tf.Tensor:
    """The covariance of A δ + S z: that is S Sᵀ, or ±infinity where δ shows."""
    shows = depends(A, floor, left)
    flat = product(A, transpose(A))
    size = tf.norm(A, axis=-1, keepdims=True)
    infinite = shows & transpose(shows) & (tf.abs(flat) > ROUNDING * size * transpose(size))
    return tf.where(infinite, tf.sign(flat) * np.inf, product(S, transpose(S)))
