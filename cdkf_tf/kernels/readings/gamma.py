"""Ratios of gamma functions that keep their digits where the arguments are large."""

import numpy as np
import tensorflow as tf

# From here on three terms of Stirling's series give fourteen digits.
_LARGE = np.float64(40)


def _remainder(a: tf.Tensor) -> tf.Tensor:
    v = 1 / tf.square(a)
    return (1 / 12 - v * (1 / 360 - v / 1260)) / a


def log_rising(a: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """ln(Γ(a + k) / Γ(a) / aᵏ), which goes to 0 as a grows."""
    small, large = tf.where(a > _LARGE, _LARGE, a), tf.where(a > _LARGE, a, _LARGE)
    direct = tf.math.lgamma(small + k) - tf.math.lgamma(small) - k * tf.math.log(small)
    series = (large + k - 0.5) * tf.math.log1p(k / large) - k
    return tf.where(a > _LARGE, series + _remainder(large + k) - _remainder(large), direct)
