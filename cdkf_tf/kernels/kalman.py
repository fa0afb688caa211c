"""Kalman's filter in covariance form, as three pure functions: start, predict and update."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import invert, product, symmetric, transpose

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """A normal distribution of the state."""

    x: tf.Tensor
    """The mean, n×1."""
    P: tf.Tensor
    """The covariance, n×n."""


class Update(NamedTuple):
    """What one more sample does."""

    state: Gaussian
    K: tf.Tensor
    """The gain, n×m, with zero columns for missing outputs."""
    inverse_B: tf.Tensor
    """The inverse of the innovation's covariance, m×m, with zeros for missing outputs."""
    pivots: tf.Tensor
    """Each output's variance given those before it, m×1, or 1 if it is missing."""
    chi: tf.Tensor
    """The sample's term of the criterion."""


def start(x0: tf.Tensor, P0: tf.Tensor) -> Gaussian:
    """The state before any reading."""
    return Gaussian(x0, symmetric(P0))


def predict(state: Gaussian, Phi: tf.Tensor, drive: tf.Tensor, Q: tf.Tensor) -> Gaussian:
    """The state after the step x ← Φ x + drive + N(0, Q)."""
    return Gaussian(product(Phi, state.x) + drive, propagate(state.P, Phi, Q))


def update(
    state: Gaussian, e: tf.Tensor, H: tf.Tensor, R: tf.Tensor, observed: tf.Tensor
) -> Update:
    """Condition on the finite innovation e of y = H x + N(0, R).

    `observed` is m×1: 1, or 0 where the output is missing.
    """
    x, P = state
    both = observed * transpose(observed)
    HP = product(H, P)
    B = (product(HP, transpose(H)) + R) * both + np.eye(R.shape[0]) * (1 - observed)
    inverse_B, pivots = invert(B)
    inverse_B *= both
    K = product(transpose(HP), inverse_B)
    # Joseph's form, so an error in K reaches P only in second order. The second line also removes
    # the first one's rounding from what was read, so a reading may be far more exact than x.
    P -= product(K, HP)
    P -= product(product(P, transpose(H)) - product(K, R), transpose(K))
    after = Gaussian(x + product(K, e), symmetric(P))
    return Update(after, K, inverse_B, pivots, surprise(e, inverse_B, pivots, observed))


def propagate(P: tf.Tensor, Phi: tf.Tensor, Q: tf.Tensor) -> tf.Tensor:
    """The covariance one step later: Φ P Φᵀ + Q."""
    return product(Phi, P, transpose(Phi)) + Q


def surprise(
    e: tf.Tensor, inverse_B: tf.Tensor, pivots: tf.Tensor, observed: tf.Tensor
) -> tf.Tensor:
    """One sample's term of chi: (m ln 2π + eᵀ B⁻¹ e + ln det B) / 2."""
    terms = observed * LOG_2PI + e * product(inverse_B, e) + tf.math.log(pivots)
    return 0.5 * tf.reduce_sum(terms)
