"""lognormal(log_mean, sd): ln y is normal. The density is that of y itself."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import normal
from cdkf_tf.kernels.readings.family import NEVER, Family, Shortcut, Solved


def _log_of_nothing(log_mean: tf.Tensor) -> tf.Tensor:
    """The logarithm of an amount that has gone below zero counts as that of zero."""
    return tf.where(tf.math.is_nan(log_mean), NEVER, log_mean)


def log_density(y: tf.Tensor, log_mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """ln p(y)."""
    return normal.log_density(tf.math.log(y), log_mean, sd) - tf.math.log(y)


def log_tail(y: tf.Tensor, side: tf.Tensor, log_mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    return normal.log_tail(tf.math.log(y), side, _log_of_nothing(log_mean), sd)


def moments(log_mean: tf.Tensor, sd: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance."""
    mean = tf.exp(_log_of_nothing(log_mean) + tf.square(sd) / 2)
    return mean, tf.square(mean) * tf.math.expm1(tf.square(sd))


def draw(random: np.random.Generator, log_mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Readings."""
    return np.exp(normal.draw(random, log_mean, sd))


def faults(y: np.ndarray, *_: Any) -> dict[str, Any]:
    """What no such reading can be."""
    return {"a lognormal reading is above 0. For one too small to measure, use below=": y <= 0}


def solve(y: tf.Tensor, side: Any, *rest: tf.Tensor) -> Solved:
    """The update for a normal reading of ln y."""
    found, log_y = normal.solve(tf.math.log(y), side, *rest), tf.math.log(y)
    stretch = log_y if side is None else log_y * (1 - tf.abs(side))
    return found._replace(log_chance=found.log_chance - stretch)


LOGNORMAL = Family(
    "lognormal",
    ("log_mean", "sd"),
    log_density,
    log_tail,
    moments,
    normal.blur,
    draw,
    faults=faults,
    shortcut=Shortcut("linear", solve, is_closed=True),
)
