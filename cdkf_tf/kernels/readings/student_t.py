"""student_t(mean, scale, df): a reading with heavy tails."""

import math

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import normal
from cdkf_tf.kernels.readings.family import Family, positive
from cdkf_tf.kernels.readings.gamma import log_beta_tail, log_rising


def log_density(y: tf.Tensor, mean: tf.Tensor, scale: tf.Tensor, df: tf.Tensor) -> tf.Tensor:
    """ln p(y)."""
    df = positive(df)
    peak = log_rising(df / 2, np.float64(0.5)) - math.log(2 * math.pi) / 2
    fall = (df + 1) / 2 * tf.math.log1p(tf.square((y - mean) / scale) / df)
    return peak - tf.math.log(tf.abs(scale)) - fall


def log_tail(
    y: tf.Tensor, side: tf.Tensor, mean: tf.Tensor, scale: tf.Tensor, df: tf.Tensor
) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    z = side * (mean - y) / tf.abs(scale)
    beyond = log_beta_tail(positive(df) / 2, np.float64(0.5), df / (df + tf.square(z))) - math.log(
        2
    )
    # At the centre that has lost its digits, and its slope is 0 / 0.
    centre = tf.exp(log_density(0 * z, 0 * z, np.float64(1), df)) * tf.clip_by_value(z, -1, 1)
    found = tf.where(z < 0, beyond, tf.math.log1p(-tf.exp(beyond)))
    return tf.where(tf.abs(z) < 1e-3, tf.math.log(0.5 + centre), found)


def moments(mean: tf.Tensor, scale: tf.Tensor, df: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The centre, and the variance, which is infinite up to two degrees of freedom."""
    return mean, tf.square(scale) * df / tf.maximum(df - 2, 0)


def guide(y: tf.Tensor, mean: tf.Tensor, scale: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
    """The normal log density."""
    return normal.log_density(y, mean, scale)


def draw(
    random: np.random.Generator, mean: np.ndarray, scale: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """Readings."""
    return mean + scale * random.standard_t(df)


STUDENT_T = Family(
    "student_t",
    ("mean", "scale", "df"),
    log_density,
    log_tail,
    moments,
    normal.blur,
    draw,
    guide=guide,
)
