"""poisson(mean): a count."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import (
    ONE,
    TINY,
    Family,
    Shortcut,
    Solved,
    count_faults,
    count_log,
    first_above,
)
from cdkf_tf.kernels.readings.gamma import log_gamma_tail

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Added to the variance of the log mean, so that its root has a slope. It is lost in rounding.
_LEAST_VARIANCE = 1e-22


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


def solve(y: tf.Tensor, _: Any, mean: tf.Tensor, variance: tf.Tensor, factor: tf.Tensor) -> Solved:
    """For a normal log mean: Gauss–Hermite nodes about the mode (Liu and Pierce, 1994)."""
    mean += tf.math.log(tf.where(factor == 0, TINY, factor))
    B = variance + _LEAST_VARIANCE

    def newton(shift: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        """The next estimate of the mode, as its distance from the mean over B."""
        return (y - rate + rate * shift) / (1 + B * rate)

    # The mode is Lambert's W. Winitzki's formula has that to 2 %, and each step squares the error.
    size = tf.math.softplus(tf.maximum(tf.math.log(B) + mean + B * y, -600))
    rate = size * (1 - tf.math.log1p(size) / (2 + size)) / B
    shift = tf.stop_gradient(B * newton(tf.math.log(rate) - mean, rate))
    pull = newton(shift, tf.exp(mean + shift))
    centre = mean + B * pull
    rate = tf.exp(centre)

    narrowing = tf.math.rsqrt(1 + B * rate)
    offsets = tf.sqrt(B) * narrowing * _NODES
    beyond_square = tf.exp(offsets) - 1 - offsets - tf.square(offsets) / 2
    weights = _WEIGHTS * tf.exp((y - rate - pull) * offsets - rate * beyond_square)
    total, first, second = (tf.reduce_sum(weights * _NODES**power) for power in range(3))
    first, width = first / total, tf.sqrt(B) * narrowing
    at_centre = y * centre - rate - tf.math.lgamma(y + 1) - B * tf.square(pull) / 2
    return Solved(
        at_centre + tf.math.log(total * narrowing),
        B,
        B * pull + width * first,
        tf.square(width) * (second / total - tf.square(first)) + _LEAST_VARIANCE,
    )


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
