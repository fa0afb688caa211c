"""binomial(trials, p): a count out of so many."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import (
    NEVER,
    ONE,
    ZERO,
    Family,
    count_faults,
    count_log,
    first_above,
)
from cdkf_tf.kernels.readings.gamma import log_beta_tail

# A p that has rounded to 1 is this far from it, so that one failure is unlikely but possible.
_ROUNDING = np.finfo(float).epsneg


def log_density(y: tf.Tensor, trials: tf.Tensor, p: tf.Tensor) -> tf.Tensor:
    """ln P(y)."""
    rest = tf.maximum(trials - y, ZERO)
    ways = tf.math.lgamma(trials + 1) - tf.math.lgamma(y + 1) - tf.math.lgamma(rest + 1)
    q = tf.where(p == 1, _ROUNDING, 1 - tf.maximum(p, 0))
    found = ways + count_log(y, tf.minimum(p, 1)) + count_log(rest, q)
    return tf.where(y > trials, NEVER, found)


def log_tail(y: tf.Tensor, side: tf.Tensor, trials: tf.Tensor, p: tf.Tensor) -> tf.Tensor:
    """The log chance of lying on that side of y."""
    p, first = tf.clip_by_value(p, ZERO, ONE), first_above(y, side)
    rest = tf.maximum(trials - first + 1, ONE)
    a, b = tf.where(side < 0, rest, first), tf.where(side < 0, first, rest)
    found = log_beta_tail(a, b, tf.where(side < 0, 1 - p, p))
    return tf.where(first > trials, tf.where(side < 0, ZERO, NEVER), found)


def moments(trials: tf.Tensor, p: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance."""
    p = tf.clip_by_value(p, ZERO, ONE)
    return trials * p, trials * p * (1 - p)


def blur(trials: tf.Tensor, p: tf.Tensor) -> tf.Tensor:
    """The variance of the share."""
    return tf.abs(p * (1 - p)) / trials


def draw(random: np.random.Generator, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Readings. Trials that follow the state are rounded."""
    return random.binomial(np.rint(trials).astype(np.int64), np.clip(p, 0, 1)).astype(float)


def faults(y: np.ndarray, side: np.ndarray, trials: np.ndarray, _: Any) -> dict[str, Any]:
    """What no such count can be."""
    return {
        **count_faults(y, side),
        "a count cannot exceed its trials": (side >= 0) & (y + side > trials),
        "the number of trials must be whole": np.abs(trials - np.rint(trials)) > 1e-9 * trials,
    }


BINOMIAL = Family(
    "binomial",
    ("trials", "p"),
    log_density,
    log_tail,
    moments,
    blur,
    draw,
    location=1,
    edges=(0.0, 1.0),
    faults=faults,
    is_count=True,
)
