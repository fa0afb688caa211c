"""The only place where the two filters differ: how they make a function of N(x, P) linear."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.nonlinear.system import Law
from cdkf_tf.runtime.compilation import stored

_ROUNDING = 64 * np.finfo(float).eps
_LEAST_SHARE = 1e-12
# A variance below this is zero. The gradient holds its power -3/2, which must be far from overflow.
_TINY = 1e-100
_UNROLL_UP_TO = 2


class Function(NamedTuple):
    """A function of x, and of the point's own row of each stack in `modes`."""

    with_slope: Callable[..., tuple[tf.Tensor, tf.Tensor]]
    value: Callable[..., tf.Tensor]
    modes: Sequence[tf.Tensor] = ()

    @classmethod
    def of(cls, law: Law, t: tf.Tensor, u: tf.Tensor, values: Any, *modes: tf.Tensor) -> "Function":
        """The law with its other arguments given."""
        return cls(
            lambda x, *own: law(t, x, u, values, *own),
            lambda x, *own: law.first(t, x, u, values, *own),
            modes,
        )


class Line(NamedTuple):
    """function(z) is about mean + slope (z - x), with an error whose covariance is `scatter`."""

    mean: tf.Tensor
    slope: tf.Tensor
    scatter: Any = 0.0


class Extended:
    """Its one point is the mean."""

    def count(self, n: int) -> int:
        """How many points it has for n states."""
        return 1

    def at_points(self, function: Any, x: tf.Tensor, P: tf.Tensor, modes: Any = ()) -> tf.Tensor:
        """A stack of the function's values. It also takes its point's row of each of `modes`."""
        return function(x, *(stack[0] for stack in modes))[None]

    def noise(self, function: Any, x: tf.Tensor, P: tf.Tensor, modes: Any = ()) -> tf.Tensor:
        """The mean of a covariance that depends on the state."""
        return function(x, *(stack[0] for stack in modes))

    def line(self, function: Function, x: tf.Tensor, P: tf.Tensor) -> Line:
        """The tangent at the mean."""
        return Line(*function.with_slope(x, *(stack[0] for stack in function.modes)))


class Unscented(Extended):
    """Its 2n + 1 sigma points lie at x, and √max(3, n) standard deviations from it.

    That distance gives a Gaussian's fourth moment if it can do so with no negative weight.
    """

    def count(self, n: int) -> int:
        return 2 * n + 1

    def at_points(self, function: Any, x: tf.Tensor, P: tf.Tensor, modes: Any = ()) -> tf.Tensor:
        return _mapped(function, tf.concat([x[None], _around(x, _root(P)[0])], 0), modes)

    def noise(self, function: Any, x: tf.Tensor, P: tf.Tensor, modes: Any = ()) -> tf.Tensor:
        """A point beyond the mean has no noise where it has no variance, as for a root below 0."""
        stack = self.at_points(function, x, P, modes)
        negative = ~(diagonal(stack[1:]) >= 0)
        others = tf.where(negative | transpose(negative), np.float64(0), stack[1:])
        return stack[0] + tf.reduce_sum(others - stack[0], 0) / (2 * _reach(x) ** 2)

    def line(self, function: Function, x: tf.Tensor, P: tf.Tensor) -> Line:
        return _regression(function, super().line(function, x, P), x, P)


def _reach(x: tf.Tensor) -> float:
    return np.sqrt(max(3, x.shape[0]))


def _around(x: tf.Tensor, S: tf.Tensor) -> tf.Tensor:
    offsets = _reach(x) * transpose(S)[:, :, None]
    return tf.concat([x + offsets, x - offsets], 0)


def _mapped(function: Any, points: tf.Tensor, modes: Any) -> tf.Tensor:
    if points.shape[1] > _UNROLL_UP_TO:
        return tf.vectorized_map(lambda own: function(*own), (points, *modes), warn=False)
    rows = zip(*map(tf.unstack, (points, *modes)), strict=True)
    return tf.stack([function(*own) for own in rows])


def _regression(function: Function, at_mean: Line, x: tf.Tensor, P: tf.Tensor) -> Line:
    """The sigma points correct the tangent, which so holds in the directions where P is zero."""
    n, reach, (value, tangent, _) = x.shape[0], _reach(x), at_mean
    S, inverse_S = _root(P)
    values = _mapped(function.value, _around(x, S), [stack[1:] for stack in function.modes])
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
        if n > _UNROLL_UP_TO:  # Each later column would otherwise work this one out again.
            column, row = stored(column, row)
        rest -= column * transpose(column)
        residuals -= column * row
        columns.append(column)
        rows.append(row)
    return tf.concat(columns, 1), tf.concat(rows, 0)


FILTERS = {"ekf": Extended(), "ukf": Unscented()}
