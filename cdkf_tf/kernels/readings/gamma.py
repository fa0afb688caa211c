"""Gamma and beta functions that stay accurate and quick where their arguments are large."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import LOG_2PI
from cdkf_tf.kernels.readings.family import NEVER, ONE, TINY, ZERO
from cdkf_tf.kernels.readings.normal import log_cdf
from cdkf_tf.runtime.compilation import with_gradient

# From here on three terms of Stirling's series give fourteen digits.
_LARGE = np.float64(40)
# From here on the saddlepoint has a tail to about six digits, and the series take many terms.
_HUGE = np.float64(1000)
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(int(_LARGE) + 1)])
_HALF = np.float64(0.5)


def _remainder(a: tf.Tensor) -> tf.Tensor:
    v = 1 / tf.square(a)
    return (1 / 12 - v * (1 / 360 - v / 1260)) / a


def log_factorial(count: tf.Tensor) -> tf.Tensor:
    """Of a whole number. It takes a fraction of the time of `lgamma`."""
    large = tf.maximum(count, _LARGE)
    series = (large + 0.5) * tf.math.log(large) - large + LOG_2PI / 2 + _remainder(large)
    listed = tf.gather(_LOG_FACTORIALS, tf.cast(tf.clip_by_value(count, 0, _LARGE), tf.int32))
    return tf.where(count > _LARGE, series, listed)


def log_rising(a: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """ln(Γ(a + k) / Γ(a) / aᵏ), which goes to 0 as a grows."""
    small, large = tf.where(a > _LARGE, _LARGE, a), tf.where(a > _LARGE, a, _LARGE)
    direct = tf.math.lgamma(small + k) - tf.math.lgamma(small) - k * tf.math.log(small)
    series = (large + k - 0.5) * tf.math.log1p(k / large) - k
    return tf.where(a > _LARGE, series + _remainder(large + k) - _remainder(large), direct)


def log_gamma_tail(a: tf.Tensor, x: tf.Tensor, side: tf.Tensor) -> tf.Tensor:
    """ln of the regularised incomplete gamma function: the lower for the side 1, else the upper.

    It has no derivative by a.
    """
    x, is_huge = tf.maximum(x, TINY), a > _HUGE
    small, held = tf.where(is_huge, ONE, a) + tf.zeros_like(x), tf.stop_gradient(x)
    chance = tf.where(side < 0, tf.math.igammac(small, held), tf.math.igamma(small, held))
    slope = side * tf.exp((small - 1) * tf.math.log(held) - held - tf.math.lgamma(small))
    ratio, root = tf.maximum(x / a, TINY), tf.sqrt(a)
    deviance = 2 * a * (ratio - 1 - tf.math.log(ratio))
    z = _saddlepoint(deviance, (ratio - 1) * root, 1 / (3 * root))
    return tf.where(is_huge, log_cdf(side * z), _log_or_never(chance + slope * (x - held)))


def log_beta_tail(a: tf.Tensor, b: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """ln of the regularised incomplete beta function."""
    zeros = tf.zeros_like(tf.stop_gradient(a + b + x))
    a, b, x = a + zeros, b + zeros, x + zeros
    inside, is_huge = (x > 0) & (x < 1), tf.minimum(a, b) > _HUGE
    safe, p = tf.where(inside, x, _HALF), a / (a + b)
    deviance = -2 * (a * tf.math.log(safe / p) + b * tf.math.log((1 - safe) / (1 - p)))
    root = tf.sqrt(a * (1 - p))
    z = _saddlepoint(deviance, (safe - p) * (a + b) / root, (1 - 2 * p) / (3 * root))
    chance = with_gradient(_beta, (tf.where(is_huge, ONE, a), tf.where(is_huge, ONE, b), safe))
    found = tf.where(is_huge, log_cdf(z), _log_or_never(chance))
    return tf.where(inside, found, tf.where(x >= 1, ZERO, tf.math.log(tf.stop_gradient(x))))


def _beta(inputs: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, Any]:
    """TensorFlow has no derivatives by a and b. These are central differences, to nine digits."""
    a, b, x = inputs

    def gradient(cotangent: tf.Tensor) -> tuple[tf.Tensor, ...]:
        da, db = 1e-5 * a, 1e-5 * b
        shifted = [a + da, a - da, a, a], [b, b, b + db, b - db], [x] * 4
        beside = tf.unstack(tf.math.betainc(*map(tf.stack, shifted)))
        log_beta = tf.math.lgamma(a) + tf.math.lgamma(b) - tf.math.lgamma(a + b)
        by_x = tf.exp((a - 1) * tf.math.log(x) + (b - 1) * tf.math.log1p(-x) - log_beta)
        by_a, by_b = (beside[0] - beside[1]) / (2 * da), (beside[2] - beside[3]) / (2 * db)
        return cotangent * by_a, cotangent * by_b, cotangent * by_x

    return tf.math.betainc(a, b, x), gradient


def _saddlepoint(deviance: tf.Tensor, score: tf.Tensor, skew: tf.Tensor) -> tf.Tensor:
    """Barndorff-Nielsen's r*, a normal deviate. At the centre it has the limit `skew`."""
    near = tf.abs(score) < 0.01
    r = tf.where(near, ONE, tf.sign(score)) * tf.sqrt(tf.where(near, ONE, deviance))
    far = r + tf.math.log(tf.where(near, ONE, score) / r) / r
    return tf.where(near, score + skew * (1 - tf.square(score)), far)


def _log_or_never(chance: tf.Tensor) -> tf.Tensor:
    """The logarithm, with a finite gradient where the chance underflows."""
    return tf.where(chance < TINY, NEVER, tf.math.log(tf.where(chance < TINY, ONE, chance)))
