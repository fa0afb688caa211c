"""What a kind of reading must provide. Its functions work entry by entry, and so broadcast."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

ZERO, ONE, NEVER = np.float64(0), np.float64(1), np.float64(-np.inf)
TINY = np.float64(1e-300)


class Solved(NamedTuple):
    """A reading of one normal quantity, as the step of a Kalman filter that has the same effect."""

    log_chance: tf.Tensor
    B: tf.Tensor
    """The gain is the state's covariance with the quantity, over this."""
    e: tf.Tensor
    """The innovation."""
    R: tf.Tensor
    """The variance in Joseph's form."""


class Notes:
    """Costly results that carry no gradient, kept from a step's way forward for its way back."""

    def __init__(self, kept: Sequence[Any] | None = None) -> None:
        self._kept = kept
        self.taken: list[Any] = []

    def __call__(self, work: Callable[[], Any]) -> Any:
        """The result of `work`, or the next of those that were kept."""
        found = work() if self._kept is None else self._kept[len(self.taken)]
        self.taken.append(tf.nest.map_structure(tf.stop_gradient, found))
        return self.taken[-1]


class Shortcut(NamedTuple):
    """A quicker way than the general quadrature, where only the location follows the state."""

    link: str
    """The location is a linear function of the state, or a multiple of the "exp" of one."""
    solve: Callable[..., Solved]
    """Of y, the side or None, that function's moments, and the arguments where it is 0."""
    is_closed: bool
    """Whether it also serves at a limit, and after a diffuse start. If not, it takes `notes`."""


class Family(NamedTuple):
    """A kind of reading. Each function takes the reading's arguments last."""

    name: str
    arguments: tuple[str, ...]
    log_density: Callable[..., tf.Tensor]
    """Of y."""
    log_tail: Callable[..., tf.Tensor]
    """Of y and a side: ln P(Y < y) for -1, and ln P(Y > y) for 1."""
    moments: Callable[..., tuple[tf.Tensor, tf.Tensor]]
    """The mean and the variance."""
    blur: Callable[..., tf.Tensor]
    """About the variance with which one reading tells the location."""
    draw: Callable[..., np.ndarray]
    """Of a NumPy generator. Its arguments are arrays."""
    location: int = 0
    """The argument that a reading is mostly about."""
    edges: tuple[float, ...] = ()
    """The ends of the location's range. Beyond one, it counts as at that end."""
    guide: Callable[..., tf.Tensor] | None = None
    """A log density with the same peak and light tails, if its own are heavy."""
    faults: Callable[..., dict[str, Any]] | None = None
    """Of arrays of y, the sides and the arguments: each thing that is wrong, with where."""
    is_count: bool = False
    period: float = 0.0
    takes_y_sd: bool = False
    """Whether a known error adds to the last argument, as variances do."""
    shortcut: Shortcut | None = None


def positive(value: tf.Tensor) -> tf.Tensor:
    """The value, or NaN unless it is above zero."""
    return tf.where(value > 0, value, np.float64(np.nan))


def count_log(count: tf.Tensor, chance: tf.Tensor) -> tf.Tensor:
    """count × ln(chance), where a chance below zero is zero, and 0 ln 0 = 0."""
    none = chance <= 0
    return tf.where(none & (count > 0), NEVER, count * tf.math.log(tf.where(none, ONE, chance)))


def first_above(y: tf.Tensor, side: tf.Tensor) -> tf.Tensor:
    """The least count that is not below y, for the side -1, or that is above y."""
    return tf.where(side < 0, tf.math.ceil(y), tf.floor(y) + 1)


def count_faults(y: np.ndarray, side: np.ndarray, *_: Any) -> dict[str, Any]:
    """What no count can be."""
    return {
        "a count cannot be negative": y < 0,
        "a count must be a whole number": (side == 0) & (y % 1 > 0),
        "no count is below 0": (side < 0) & (y == 0),
    }
