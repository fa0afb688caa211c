"""normal(mean, sd). Only the square of sd counts."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import LOG_2PI
from cdkf_tf.kernels.readings.family import Family, Shortcut, Solved

# From here on erfc nears underflow, and five terms of its asymptotic series give twelve digits.
_FAR = np.float64(-35)


def log_cdf(z: tf.Tensor) -> tf.Tensor:
    """ln Φ(z), far into the tail."""
    near, far = tf.where(z < _FAR, _FAR, z), tf.where(z < _FAR, z, _FAR)
    v = 1 / tf.square(far)
    series = 1 - v * (1 - 3 * v * (1 - 5 * v * (1 - 7 * v)))
    tail = tf.math.log(-series / far) - (tf.square(far) + LOG_2PI) / 2
    return tf.where(z < _FAR, tail, tf.math.log(tf.math.erfc(-near / math.sqrt(2)) / 2))


def log_density(y: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """ln p(y)."""
    return -(tf.square((y - mean) / sd) + LOG_2PI) / 2 - tf.math.log(tf.abs(sd))


def log_tail(y: tf.Tensor, side: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    return log_cdf(side * (mean - y) / tf.abs(sd))


def moments(mean: tf.Tensor, sd: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance."""
    return mean, tf.square(sd)


def blur(_: tf.Tensor, sd: tf.Tensor, *__: tf.Tensor) -> tf.Tensor:
    """The variance."""
    return tf.square(sd)


def draw(random: np.random.Generator, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Readings."""
    return mean + sd * random.standard_normal(mean.shape)


def solve(
    y: tf.Tensor, side: Any, mean: tf.Tensor, variance: tf.Tensor, _: tf.Tensor, sd: tf.Tensor
) -> Solved:
    """Kalman's update. At a limit, the innovation has the moments of a truncated normal."""
    R, e = tf.square(sd), y - mean
    B = variance + R
    plain = Solved(-(tf.square(e) / B + LOG_2PI + tf.math.log(B)) / 2, B, e, R)
    if side is None:
        return plain
    z = -side * e * tf.math.rsqrt(B)
    log_chance = log_cdf(z)
    hazard = tf.exp(-(tf.square(z) + LOG_2PI) / 2 - log_chance)
    left = tf.maximum(1 - hazard * (hazard + z), 0)
    cut = Solved(log_chance, B, side * hazard * tf.sqrt(B), R + B * left)
    return Solved(*(tf.where(side == 0, a, b) for a, b in zip(plain, cut, strict=True)))


NORMAL = Family(
    "normal",
    ("mean", "sd"),
    log_density,
    log_tail,
    moments,
    blur,
    draw,
    takes_y_sd=True,
    shortcut=Shortcut("linear", solve, is_closed=True),
)
