"""The two halves of a Kalman filter's step, in covariance form."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import invert, product, symmetric, transpose

LOG_2PI = math.log(2 * math.pi)


class Update(NamedTuple):
    """The state given one more sample."""

    x: tf.Tensor
    """The mean, n×1."""
    P: tf.Tensor
    """The covariance, n×n."""
    K: tf.Tensor
    """The gain, n×m, with zero columns for missing outputs."""
    inverse_B: tf.Tensor
    """The inverse of the innovation's covariance, m×m, with zeros for missing outputs."""
    pivots: tf.Tensor
    """Each output's variance given those before it, m×1, or 1 if it is missing."""
    chi: tf.Tensor
    """The sample's term of the criterion."""


def propagate(P: tf.Tensor, Phi: tf.Tensor, Q: tf.Tensor) -> tf.Tensor:
    """The covariance one step later: Φ P Φᵀ + Q."""
    return product(Phi, P, transpose(Phi)) + Q


def update(
    x: tf.Tensor,
    P: tf.Tensor,
    e: tf.Tensor,
    H: tf.Tensor,
    R: tf.Tensor,
    observed: tf.Tensor | None = None,
) -> Update:
    """Condition N(x, P) on the finite innovation e. `observed` is m×1: 1, or 0 where missing."""
    m = H.shape[0]
    if observed is None:
        observed = tf.ones((m, 1), tf.float64)
    both = observed * transpose(observed)
    HP = product(H, P)
    B = (product(HP, transpose(H)) + R) * both + np.eye(m) * (1 - observed)
    inverse_B, pivots = invert(B)
    inverse_B *= both
    K = product(transpose(HP), inverse_B)
    # Joseph's form, multiplied out: an error in K reaches P only in second order.
    P = symmetric(P - product(K, 2 * HP - product(B, transpose(K))))
    return Update(
        x + product(K, e), P, K, inverse_B, pivots, surprise(e, inverse_B, pivots, observed)
    )


def surprise(
    e: tf.Tensor, inverse_B: tf.Tensor, pivots: tf.Tensor, observed: tf.Tensor
) -> tf.Tensor:
    """One sample's term of chi: (m ln 2π + eᵀ B⁻¹ e + ln det B) / 2."""
    return 0.5 * tf.reduce_sum(observed * LOG_2PI + e * product(inverse_B, e) + tf.math.log(pivots))
