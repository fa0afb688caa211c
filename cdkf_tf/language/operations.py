"""What each operation does, on plain numbers and on tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf


class Operation(NamedTuple):
    """One function, in both libraries."""

    on_numbers: Callable[..., Any]
    on_tensors: Callable[..., Any]


def _logistic(x: Any) -> Any:
    return np.exp(-np.logaddexp(0, -x))


COMPARISONS = {
    "<": Operation(np.less, tf.less),
    "<=": Operation(np.less_equal, tf.less_equal),
    ">": Operation(np.greater, tf.greater),
    ">=": Operation(np.greater_equal, tf.greater_equal),
    "==": Operation(np.equal, tf.equal),
    "!=": Operation(np.not_equal, tf.not_equal),
}
_OF_ONE = {
    "exp": Operation(np.exp, tf.exp),
    "log": Operation(np.log, tf.math.log),
    "sqrt": Operation(np.sqrt, tf.sqrt),
    "sin": Operation(np.sin, tf.sin),
    "cos": Operation(np.cos, tf.cos),
    "tan": Operation(np.tan, tf.tan),
    "tanh": Operation(np.tanh, tf.tanh),
    "abs": Operation(np.abs, tf.abs),
    "sign": Operation(np.sign, tf.sign),
    "logistic": Operation(_logistic, tf.sigmoid),
    "softplus": Operation(lambda x: np.logaddexp(0, x), tf.math.softplus),
}
OPERATIONS = {
    **COMPARISONS,
    **_OF_ONE,
    "+": Operation(np.add, tf.add),
    "-": Operation(np.subtract, tf.subtract),
    "*": Operation(np.multiply, tf.multiply),
    "/": Operation(np.divide, tf.realdiv),
    "^": Operation(np.power, tf.pow),
    "floor": Operation(np.floor, tf.floor),
    "negative": Operation(np.negative, tf.negative),
    "square": Operation(np.square, tf.square),
    "atan2": Operation(np.arctan2, tf.atan2),
    "min": Operation(np.minimum, tf.minimum),
    "max": Operation(np.maximum, tf.maximum),
    "where": Operation(np.where, tf.where),
}

FUNCTIONS = {
    **dict.fromkeys(_OF_ONE, ("x",)),
    "atan2": ("y", "x"),
    "min": ("a", "b", "..."),
    "max": ("a", "b", "..."),
    "clip": ("x", "low", "high"),
    "where": ("condition", "a", "b"),
    "delayed": ("input", "time"),
}
"""The functions that a text may call, with their arguments."""
SUMS = {"total": ("rate",), "average": ("x",)}
"""Those that only a reading may call. They run from the row before."""
