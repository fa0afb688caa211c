"""Where a trial step crosses a switch, from the switches' arguments at five nodes.

The polynomial through those stands for each argument, so a crossing and a return within one step
are found too. This follows Shampine, Gladwell and Brankin, "Reliable solution of special event
location problems for ODEs", ACM TOMS 17, 1991.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

NODES = 0.5 + np.array([-0.5, -math.sqrt(3 / 28), 0, math.sqrt(3 / 28), 0.5])
"""Lobatto's, as shares of the step. No period divides all their distances."""

_DEGREE = NODES.size - 1
_POWERS = np.arange(NODES.size)
_TO_POWERS = np.linalg.inv(NODES[:, None] ** _POWERS)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, _DEGREE))
# A polynomial stays between the least and the largest of its Bernstein coefficients.
_TO_BERNSTEIN = np.linalg.inv(
    [[math.comb(_DEGREE, i) * s**i * (1 - s) ** (_DEGREE - i) for i in _POWERS] for s in NODES]
)
# The polynomial's last term may be this share of the argument's range and distance from a switch.
# A sine then gets about three steps for each period.
_RESOLUTION = 0.01
# The term before it stands in, at this weight, where symmetry makes the last one vanish.
_CUBIC_WEIGHT = 0.1
# The sums of the sizes of these matrices' rows are at most this, so noise grows no more.
_NOISE_GROWTH = 16
_BISECTIONS = 50
_ZERO, _ONE = np.float64(0), np.float64(1)


class Sighting(NamedTuple):
    """What a trial step shows."""

    error: tf.Tensor
    """Above 1, the step is too long to tell."""
    crossed: tf.Tensor
    share: tf.Tensor
    """Of the step, before its first crossing."""
    which: tf.Tensor
    rise: tf.Tensor
    """Of that switch's argument, up to the first node that lies beyond."""


def sight(arguments: tf.Tensor, noise: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> Sighting:
    """Judge arguments, nodes × switches, which are uncertain by `noise`, against their bounds.

    An argument that begins beyond a bound crosses only if it goes further.
    """
    change = arguments - arguments[0]
    low, high = tf.minimum(low - arguments[0], 0), tf.maximum(high - arguments[0], 0)
    beyond = (change < low - noise) | (change > high + noise)
    crossed = tf.reduce_any(beyond, 0)

    terms = tf.abs(_times(_TO_CHEBYSHEV[-2:], change))
    doubt = _CUBIC_WEIGHT * terms[0] + terms[1]
    least, most = tf.reduce_min(change, 0), tf.reduce_max(change, 0)
    room = tf.maximum(tf.minimum(least - low, high - most), 0)
    noise *= _NOISE_GROWTH
    error = doubt / (_RESOLUTION * (most - least + room) + noise)
    hull = _times(_TO_BERNSTEIN[1:-1], change)
    dips = tf.reduce_any((hull - doubt < low - noise) | (hull + doubt > high + noise), 0)
    # A dip that no node shows asks for half the step.
    error = tf.maximum(error, tf.where(dips & ~crossed, np.float64(2**_DEGREE), _ZERO))
    error, any_crossed = tf.reduce_max(error), tf.reduce_any(crossed)
    found = tf.cond(
        any_crossed,
        lambda: _first(change, beyond, low, high),
        lambda: (tf.constant(_ONE), tf.constant(0), tf.constant(_ZERO)),
    )
    return Sighting(error, any_crossed, *found)


def _times(matrix: np.ndarray, columns: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(matrix[:, :, None] * columns, 1)


def _first(change: tf.Tensor, beyond: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> tuple:
    """Bisect each crossing's polynomial, between the start and the first node that lies beyond."""
    upper = tf.reduce_min(tf.where(beyond, NODES[:, None], 2 * _ONE), 0)
    rise = tf.reduce_sum(tf.where(NODES[:, None] == upper, change, _ZERO), 0)
    way, level = tf.sign(rise), tf.where(rise > 0, high, low)
    coefficients = tf.unstack(_times(_TO_POWERS[1:], change))

    def bisect(i: tf.Tensor, lower: tf.Tensor, upper: tf.Tensor) -> tuple[tf.Tensor, ...]:
        middle, value = (lower + upper) / 2, _ZERO
        for coefficient in reversed(coefficients):
            value = (value + coefficient) * middle
        past = way * (value - level) > 0
        return i + 1, tf.where(past, lower, middle), tf.where(past, middle, upper)

    shares = tf.while_loop(lambda i, *_: i < _BISECTIONS, bisect, (0, 0 * upper, upper))[2]
    which = tf.argmin(shares, output_type=tf.int32)
    return tf.gather(shares, which), which, tf.gather(rise, which)
