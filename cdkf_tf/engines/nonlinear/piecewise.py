"""The operations that switch between smooth branches, each written with its branch given.

Every switch has an argument and a mode. The mode of a comparison is the sign of the argument,
which is the difference of the two sides. The mode of a rounding is the argument's whole part.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

Decide = Callable[[tf.Tensor, bool], tf.Tensor]
"""Gives the modes for a tensor of arguments, and is told whether they are whole parts."""


class Modes:
    """Asks for each switch once, however many operations compare the same two things."""

    def __init__(self, decide: Decide) -> None:
        self._decide = decide
        self._known: dict[Any, tuple[tf.Tensor, Any]] = {}

    def sign(self, a: tf.Tensor, b: Any = 0.0) -> tf.Tensor:
        """The mode of a - b."""
        key = _identity(a), _identity(b)
        if key[::-1] in self._known:
            return -self._known[key[::-1]][0]
        if key not in self._known:
            # The operands are kept, so that no other tensor can take their identities.
            self._known[key] = self._decide(a - b, False), (a, b)
        return self._known[key][0]

    def floor(self, a: tf.Tensor) -> tf.Tensor:
        """The whole part of a."""
        return self._decide(a, True)

    def maximum(self, a: tf.Tensor, b: Any) -> tf.Tensor:
        """At a tie this has the slope of a, as TensorFlow's has."""
        return tf.where(self.sign(a, b) >= 0, a, b)

    def minimum(self, a: tf.Tensor, b: Any) -> tf.Tensor:
        """Likewise."""
        return tf.where(self.sign(a, b) <= 0, a, b)


def _identity(operand: Any) -> Any:
    is_number = isinstance(operand, float) or operand.shape.rank == 0
    value = tf.get_static_value(operand) if is_number else None
    return ("tensor", id(operand)) if value is None else float(value)


def _rounded(modes: Modes, a: tf.Tensor) -> tf.Tensor:
    """Halves go to the even neighbour."""
    above = modes.floor(a + 0.5)
    return tf.where((above == a + 0.5) & (above % 2 == 1), above - 1, above)


def _truncated(modes: Modes, a: tf.Tensor) -> tf.Tensor:
    below = modes.floor(a)
    return tf.where((below < 0) & (below != a), below + 1, below)


def _angle(modes: Modes, y: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """The angle goes on past ±π until the mode changes."""
    side = modes.sign(y)
    return tf.atan2(y, x) + tf.where((x < 0) & (side * y < 0), 2 * np.pi * side, np.float64(0))


def _passed(counts: Callable[[tf.Tensor], tf.Tensor]) -> Callable[..., tf.Tensor]:
    """`tf.searchsorted`, as the number of points that each value has passed."""

    def rule(modes: Modes, points: tf.Tensor, values: tf.Tensor, out_type: Any) -> tf.Tensor:
        sides = modes.sign(values[:, :, None], points[:, None])
        return tf.reduce_sum(tf.cast(counts(sides), out_type), -1)

    return rule


def _extreme(direction: int, *, position: bool) -> Callable[..., tf.Tensor]:
    """The largest or smallest along some axes, or where it stands, by a chain of comparisons."""

    def rule(modes: Modes, a: tf.Tensor, axes: tf.Tensor, **options: Any) -> tf.Tensor:
        reduced = [int(axis) % a.shape.rank for axis in np.ravel(tf.get_static_value(axes))]
        kept = [axis for axis in range(a.shape.rank) if axis not in reduced]
        shape = [a.shape[axis] for axis in kept]
        best, *others = tf.unstack(tf.reshape(tf.transpose(a, reduced + kept), [-1, *shape]))
        index = tf.zeros(shape, tf.int32)
        for i, other in enumerate(others, 1):
            better = direction * modes.sign(other, best) > 0
            best, index = tf.where(better, other, best), tf.where(better, i, index)
        if position:
            return tf.cast(index, options["output_type"])
        return tf.reshape(best, tf.reduce_max(a, reduced, options["keep_dims"]).shape)

    return rule


_ZERO, _SIX = np.float64(0), np.float64(6)

RULES: dict[str, Callable[..., tf.Tensor]] = {
    "Greater": lambda modes, a, b: modes.sign(a, b) > 0,
    "GreaterEqual": lambda modes, a, b: modes.sign(a, b) >= 0,
    "Less": lambda modes, a, b: modes.sign(a, b) < 0,
    "LessEqual": lambda modes, a, b: modes.sign(a, b) <= 0,
    "Sign": Modes.sign,
    "Abs": lambda modes, a: modes.sign(a) * a,
    "Maximum": Modes.maximum,
    "Minimum": Modes.minimum,
    "ClipByValue": lambda modes, a, low, high: modes.maximum(modes.minimum(a, high), low),
    "Relu": lambda modes, a: tf.where(modes.sign(a) > 0, a, _ZERO),
    "Relu6": lambda modes, a: modes.minimum(tf.where(modes.sign(a) > 0, a, _ZERO), _SIX),
    "LeakyRelu": lambda modes, a, alpha: tf.where(modes.sign(a) > 0, a, alpha * a),
    "Floor": Modes.floor,
    "Ceil": lambda modes, a: -modes.floor(-a),
    "Round": _rounded,
    "Rint": _rounded,
    "FloorDiv": lambda modes, a, b: modes.floor(a / b),
    "FloorMod": lambda modes, a, b: a - b * modes.floor(a / b),
    "Cast": lambda modes, a, DstT, **_: tf.cast(_truncated(modes, a), DstT),
    "Atan2": _angle,
    "UpperBound": _passed(lambda side: side >= 0),
    "LowerBound": _passed(lambda side: side > 0),
    "Max": _extreme(1, position=False),
    "Min": _extreme(-1, position=False),
    "ArgMax": _extreme(1, position=True),
    "ArgMin": _extreme(-1, position=True),
}
"""By TensorFlow's name for the op. Each takes the Modes, the op's inputs, and its attributes."""


def switches(kind: str, inputs: list[Any], attributes: dict[str, Any]) -> bool:
    """Whether this op can switch as real numbers pass through it."""
    return (
        kind in RULES
        and inputs[0].dtype == tf.float64
        and (kind != "Cast" or attributes["DstT"].is_integer)
    )
