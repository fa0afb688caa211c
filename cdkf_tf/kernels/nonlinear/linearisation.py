"""The only place where the two filters differ: how they make a function of N(x, P) linear."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.nonlinear.system import Law

_ROUNDING = 64 * np.finfo(float).eps
_LEAST_SHARE = 1e-12
_TINY = 1e-280
_UNROLL_UP_TO = 2


class Function(NamedTuple):
    """A function of x."""

    with_slope: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
    value: Callable[[tf.Tensor], tf.Tensor]

    @classmethod
    def of(cls, law: Law, t: tf.Tensor, u: tf.Tensor, values: tf.Tensor) -> "Function":
        """The law with its other arguments given."""
        return cls(lambda x: law(t, x, u, values), lambda x: law.first(t, x, u, values))


class Line(NamedTuple):
    """function(z) is about mean + slope (z - x), with an error whose covariance is `scatter`."""

    mean: tf.Tensor
    slope: tf.Tensor
    scatter: Any = 0.0


def extended(function: Function, x: tf.Tensor, _: tf.Tensor) -> Line:
    """The tangent at the mean."""
    return Line(*function.with_slope(x))


def unscented(function: Function, x: tf.Tensor, P: tf.Tensor) -> Line:
    """The regression on 2n + 1 sigma points, at x and √max(3, n) standard deviations from it.

    That distance gives a Gaussian's fourth moment if it can do so with no negative weight. The
    points correct the tangent, which therefore holds in the directions where P is zero.
    """
    n = x.shape[0]
    reach = np.sqrt(max(3, n))
    value, tangent = function.with_slope(x)
    S, inverse_S = _root(P)
    offsets = reach * transpose(S)[:, :, None]
    points = tf.concat([x + offsets, x - offsets], 0)
    if n <= _UNROLL_UP_TO:
        values = tf.stack([function.value(point) for point in tf.unstack(points)])
    else:
        values = tf.vectorized_map(function.value, points, warn=False)
    above, below = transpose(values[:n, :, 0]), transpose(values[n:, :, 0])

    odd = (above - below) / (2 * reach) - product(tangent, S)
    # A small S would magnify what is only rounding.
    noise = _ROUNDING * (tf.abs(above) + tf.abs(below) + product(tf.abs(tangent), tf.abs(x)))
    odd -= tf.stop_gradient(tf.where(tf.abs(odd) <= noise, odd, np.float64(0)))
    even = (above + below) / 2 - value
    shift = tf.reduce_sum(even, 1, keepdims=True) / reach**2
    scatter = product(even, transpose(even)) / reach**2 - shift * transpose(shift)
    return Line(value + shift, tangent + product(odd, inverse_S), scatter)


def _root(P: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Cholesky's factor S with zero columns where P is singular, and a T with T S = I elsewhere.

    Within a solver's step P may be slightly indefinite, so no entry may pass twice its bound.
    """
    n = P.shape[0]
    variance = tf.stop_gradient(tf.abs(diagonal(P)))
    bound = 2 * tf.sqrt(variance)
    rest, residuals = P, tf.eye(n, dtype=tf.float64)
    columns, rows = [], []
    for j in range(n):
        pivot = rest[j, j]
        real = pivot > _LEAST_SHARE * variance[j, 0] + _TINY
        weight = tf.where(real, tf.math.rsqrt(tf.where(real, pivot, np.float64(1))), np.float64(0))
        column = rest[:, j : j + 1] * weight * (np.arange(n)[:, None] >= j)
        column = tf.where(tf.abs(column) <= bound, column, tf.sign(column) * bound)
        row = residuals[j : j + 1] * weight
        rest -= column * transpose(column)
        residuals -= column * row
        columns.append(column)
        rows.append(row)
    return tf.concat(columns, 1), tf.concat(rows, 0)


FILTERS: dict[str, Callable[[Function, tf.Tensor, tf.Tensor], Line]] = {
    "ekf": extended,
    "ukf": unscented,
}
