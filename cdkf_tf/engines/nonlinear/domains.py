"""Roots, powers, logarithms and quotients, written so that their derivatives are always finite.

A state that rests at zero does not depend on the parameters, and a branch that is not taken does
not count. But the chain rule multiplies such a zero by an infinite slope, and gives NaN.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

_ZERO, _ONE = np.float64(0), np.float64(1)
# What stands for zero at a pole. The fourth power of its inverse can still be squared.
_BESIDE_POLE = np.float64(1e-30)
_BESIDE_ROOT = np.float64(1e-200)


def _root_where(usual: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
    return tf.where(usual, tf.sqrt(tf.where(usual, a, _ONE)), _ZERO)


def root_flat_at_zero(a: tf.Tensor) -> tf.Tensor:
    """The root, with no slope at zero. Below zero it is still NaN."""
    return _root_where(a != 0, a)


def root_of_variance(a: tf.Tensor) -> tf.Tensor:
    """The root just beside zero, so that its square keeps the slope of the variance."""
    return _root_where(a >= 0, a + tf.where(a == 0, _BESIDE_ROOT, _ZERO))


def _power(a: tf.Tensor, p: tf.Tensor) -> tf.Tensor:
    usual = (a > 0) | ((a < 0) & (p == tf.floor(p)))
    at_zero = tf.where(p < 0, _BESIDE_POLE**-4, tf.cast(p == 0, tf.float64))
    at_zero += tf.where(p == 1, a, tf.where(p == 2, a * a, _ZERO))
    return tf.where(usual, tf.pow(tf.where(usual, a, _ONE), p), at_zero)


def _off_zero(a: tf.Tensor) -> tf.Tensor:
    return tf.where(a == 0, _BESIDE_POLE, a)


def _positive(a: tf.Tensor) -> tf.Tensor:
    return tf.where(a > 0, a, _BESIDE_POLE)


EXTENDED: dict[str, Callable[..., tf.Tensor]] = {
    "Sqrt": lambda a: _root_where(a > 0, a),
    "Pow": _power,
    "Rsqrt": lambda a: tf.math.rsqrt(_positive(a)),
    "Log": lambda a: tf.math.log(_positive(a)),
    "RealDiv": lambda a, b: a / _off_zero(b),
    "Reciprocal": lambda a: 1 / _off_zero(a),
}
"""Each is finite beyond its domain too, so the plain function must say where there is no value."""
