"""poisson(mean): a count."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import (
    ONE,
    TINY,
    Family,
    Notes,
    Shortcut,
    Solved,
    count_faults,
    count_log,
    first_above,
)
from cdkf_tf.kernels.readings.gamma import log_factorial, log_gamma_tail

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_POWERS = _WEIGHTS / _WEIGHTS.sum() * _NODES ** np.arange(4)[:, None]
# Added to the variance of the log mean, so that its root has a slope. It is lost in rounding.
_LEAST_VARIANCE = 1e-22
# Newton's last step is this short, so that a few terms give the exp of it to rounding.
_NEAR = 0.03
_EXP_SERIES = [np.float64(1 / math.factorial(k)) for k in reversed(range(8))]


def log_density(y: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
    """ln P(y), about the peak, where large terms would cancel."""
    size = tf.maximum(y, ONE)
    peak = y * tf.math.log(size) - y - tf.math.lgamma(y + 1)
    return count_log(y, mean / size) + (y - tf.maximum(mean, 0)) + peak


def log_tail(y: tf.Tensor, side: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    return log_gamma_tail(first_above(y, side), mean, side)


def moments(mean: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance."""
    return tf.maximum(mean, 0), tf.maximum(mean, 0)


def blur(mean: tf.Tensor) -> tf.Tensor:
    """The variance."""
    return tf.abs(mean)


def draw(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Readings."""
    return random.poisson(np.maximum(mean, 0)).astype(float)


def solve(
    y: tf.Tensor, _: Any, mean: tf.Tensor, variance: tf.Tensor, factor: tf.Tensor, *, notes: Notes
) -> Solved:
    """For a normal log mean: Gauss–Hermite nodes about the mode (Liu and Pierce, 1994)."""
    mean += tf.math.log(tf.where(factor == 0, TINY, factor))
    B = variance + _LEAST_VARIANCE
    near, near_rate = notes(lambda: _near_the_mode(y, mean, B))
    pull = _newton(y, mean, B, near, near_rate)
    centre = mean + B * pull
    rate = near_rate * tf.math.polyval(_EXP_SERIES, centre - near)
    narrowing = 1 / (1 + B * rate)
    shape = slope, rate, width = y - rate - pull, rate, tf.sqrt(B * narrowing)

    # The sums come with their derivatives, so the way back needs no node.
    sums = tf.unstack(notes(lambda: _sums(slope, rate, width)))
    by_slope, by_rate, by_width = (one - tf.stop_gradient(one) for one in shape)
    total, first, second = (
        sums[k] + by_slope * width * sums[k + 1] + by_rate * sums[4 + k] + by_width * sums[9 + k]
        for k in range(3)
    )
    first /= total
    at_centre = y * centre - rate - log_factorial(y) - B * tf.square(pull) / 2
    return Solved(
        at_centre + tf.math.log(tf.square(total) * narrowing) / 2,
        B,
        B * pull + width * first,
        B * narrowing * (second / total - tf.square(first)) + _LEAST_VARIANCE,
    )


def _sums(slope: tf.Tensor, rate: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Four moments of the nodes each: plain, by the rate, and by the offsets from the centre."""
    offsets = width * _NODES
    beyond_line = tf.exp(offsets) - 1 - offsets
    beyond_square = beyond_line - tf.square(offsets) / 2
    weights = tf.exp(slope * offsets - rate * beyond_square)
    terms = tf.stack([weights, -weights * beyond_square, weights * (slope - rate * beyond_line)])
    return tf.reshape(tf.reduce_sum(terms[:, None] * _POWERS, -1), [-1])


def _newton(
    y: tf.Tensor, mean: tf.Tensor, B: tf.Tensor, at: tf.Tensor, rate: tf.Tensor
) -> tf.Tensor:
    """The mode by one step from `at`, whose exp is `rate`, as its distance from the mean over B."""
    return (y - rate + rate * (at - mean)) / (1 + B * rate)


def _near_the_mode(y: tf.Tensor, mean: tf.Tensor, B: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A point with its exp. The slope is concave, so after the first step all go one way."""
    mean, B = tf.stop_gradient(mean), tf.stop_gradient(B)

    def step(_: Any, __: Any, at: tf.Tensor) -> tuple[tf.Tensor, ...]:
        rate = tf.exp(at)
        return at, rate, mean + B * _newton(y, mean, B, at, rate)

    first = mean + B * _newton(y, mean, B, tf.math.log(y + 0.5), y + 0.5)
    return tf.while_loop(lambda at, _, to: at - to > _NEAR, step, step(None, None, first))[:2]


POISSON = Family(
    "poisson",
    ("mean",),
    log_density,
    log_tail,
    moments,
    blur,
    draw,
    edges=(0.0,),
    faults=count_faults,
    is_count=True,
    shortcut=Shortcut("exp", solve, is_closed=False),
)
