"""angle(mean, sd): radians, with a normal error that is taken round the circle."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import normal
from cdkf_tf.kernels.readings.family import ONE, ZERO, Family, Shortcut, Solved

TURN = 2 * math.pi
# Up to this sd three turns give the density to eight digits, and beyond it four harmonics do.
_WIDE = np.float64(1.5)


def wrapped(angle: tf.Tensor) -> tf.Tensor:
    """The same direction, between -π and π."""
    return angle - TURN * tf.stop_gradient(tf.floor(angle / TURN + 0.5))


def _other_turns(e: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The densities of e + 2π and of e - 2π, over that of e."""
    return tf.exp(-TURN * (math.pi + e) / variance), tf.exp(-TURN * (math.pi - e) / variance)


def log_density(y: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """ln p(y), of the wrapped normal distribution."""
    e, sd = wrapped(y - mean), tf.abs(sd)
    narrow = normal.log_density(e, ZERO, sd) + tf.math.log1p(sum(_other_turns(e, tf.square(sd))))
    variance = tf.square(tf.maximum(sd, _WIDE))
    harmonics = sum(tf.exp(-k * k * variance / 2) * tf.cos(k * e) for k in range(1, 5))
    return tf.where(sd > _WIDE, tf.math.log((1 + 2 * harmonics) / TURN), narrow)


def log_tail(y: tf.Tensor, side: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y, with the circle cut opposite the mean."""
    e, sd = side * wrapped(mean - y), tf.abs(sd)
    variance = tf.square(tf.maximum(sd, _WIDE))
    harmonics = sum(tf.exp(-k * k * variance / 2) * tf.sin(k * e) / k for k in range(1, 5))
    wide = tf.math.log(tf.maximum(0.5 + (e + 2 * harmonics) / TURN, 1e-300))
    nearest = normal.log_cdf(e / sd)
    below, above = (tf.exp(normal.log_cdf(z / sd) - nearest) for z in (e - TURN, -e - TURN))
    narrow = nearest + tf.math.log(tf.maximum(1 + below - above, 1e-300))
    return tf.where(sd > _WIDE, wide, narrow)


def draw(random: np.random.Generator, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Readings, between -π and π."""
    return (normal.draw(random, mean, sd) + math.pi) % TURN - math.pi


def solve(
    y: tf.Tensor, side: Any, mean: tf.Tensor, variance: tf.Tensor, _: tf.Tensor, sd: tf.Tensor
) -> Solved:
    """Kalman's update, mixed over the turns that the reading may have come from.

    A state that is vague by half a turn or more takes the nearest turn alone. One normal
    distribution over several would stay as vague for ever.
    """
    e = wrapped(y - mean)
    plain = normal.solve(e, side, ZERO, variance, _, sd)
    mixing = tf.clip_by_value((math.pi**2 - variance) / (0.75 * math.pi**2), ZERO, ONE)
    up, down = (mixing * one for one in _other_turns(e, plain.B))
    shift, square = (TURN**k * (up + (-1) ** k * down) / (1 + up + down) for k in (1, 2))
    spread = tf.sqrt(plain.B)
    mixed = Solved(log_density(y, mean, spread), plain.B, e + shift, plain.R + square - shift**2)
    if side is None:
        return mixed
    cut = plain._replace(log_chance=log_tail(y, side, mean, spread))
    return Solved(*(tf.where(side == 0, a, b) for a, b in zip(mixed, cut, strict=True)))


ANGLE = Family(
    "angle",
    ("mean", "sd"),
    log_density,
    log_tail,
    normal.moments,
    normal.blur,
    draw,
    period=TURN,
    takes_y_sd=True,
    shortcut=Shortcut("linear", solve, is_closed=True),
)
