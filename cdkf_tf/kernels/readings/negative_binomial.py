"""negative_binomial(mean, size): a count with the variance mean + mean² / size."""

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import (
    Family,
    count_faults,
    count_log,
    first_above,
    positive,
)
from cdkf_tf.kernels.readings.gamma import log_beta_tail, log_rising


def log_density(y: tf.Tensor, mean: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    """ln P(y). It goes smoothly over into Poisson's as the size grows."""
    mean, size = tf.maximum(mean, 0), positive(size)
    ways = log_rising(size, y) - tf.math.lgamma(y + 1)
    return ways + count_log(y, mean) - (size + y) * tf.math.log1p(mean / size)


def log_tail(y: tf.Tensor, side: tf.Tensor, mean: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    mean, size, first = tf.maximum(mean, 0), positive(size), first_above(y, side)
    a, b = tf.where(side < 0, size, first), tf.where(side < 0, first, size)
    return log_beta_tail(a, b, tf.where(side < 0, size, mean) / (size + mean))


def moments(mean: tf.Tensor, size: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance."""
    mean = tf.maximum(mean, 0)
    return mean, mean + tf.square(mean) / positive(size)


def blur(mean: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    """The variance."""
    return moments(tf.abs(mean), size)[1]


def draw(random: np.random.Generator, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Readings."""
    return random.poisson(np.maximum(mean, 0) * random.gamma(size) / size).astype(float)


NEGATIVE_BINOMIAL = Family(
    "negative_binomial",
    ("mean", "size"),
    log_density,
    log_tail,
    moments,
    blur,
    draw,
    edges=(0.0,),
    faults=count_faults,
    is_count=True,
)
