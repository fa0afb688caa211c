"""What the nonlinear kernels take: a model's traced functions, and data laid out for their loops.

n states, r inputs, m outputs, p parameters, L steps with padding. Vectors are columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.system import Sample

_TIME_ROUNDING = 4 * np.finfo(float).eps


class Declared(NamedTuple):
    """What depends on the parameters alone. A matrix that depends on more is () here."""

    x0_mean: Any
    x0_cov: Any
    G: Any
    w_cov: Any
    v_cov: Any


class Law(Protocol):
    """A function of (t, x, u, values) that gives a column."""

    def __call__(self, *arguments: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The column, and its Jacobian by x."""

    def first(self, *arguments: Any) -> tf.Tensor:
        """The column alone."""


class Laws(NamedTuple):
    """A model. The first takes the p values, and the others take (t, x, u, values)."""

    declared: Callable[..., Declared]
    drift: Law
    output: Law
    G: Callable[..., tf.Tensor] | None
    v_cov: Callable[..., tf.Tensor] | None
    r: int


class Belief(NamedTuple):
    """The state is N(x, P). A kernel that needs them also carries the last two."""

    x: tf.Tensor
    P: tf.Tensor
    Phi: Any = ()
    """How the state depends on that at the beginning of the step."""
    Q: Any = ()
    """The part of P that is due to the noise since then."""


class Records(NamedTuple):
    """The rows of a kernel's outer loop: each record at each point, point after point."""

    values: Any
    spans: tf.Tensor
    """For each row, its record's first step and the one after its last. A point begins at 0."""
    count: tf.Tensor


class Steps(NamedTuple):
    """One step of a batch, or a stack of L of them."""

    time: tf.Tensor
    """When it ends."""
    length: tf.Tensor
    sample: Sample


class Control(NamedTuple):
    """How a solver is to work. These are tensors, so that changing them compiles nothing."""

    tolerance: tf.Tensor
    """For the error over one interval, relative to the size of the state."""
    max_steps: tf.Tensor
    """In one interval."""
    budget: tf.Tensor
    """The most steps for all the records of one point."""


class Interval(NamedTuple):
    """The stretch of time that a step covers, and the input over it."""

    length: tf.Tensor
    first: tf.Tensor
    span: tf.Tensor
    """The model sees the times from `first` to `first + span`, which lie just inside the ends.

    So a drift that switches at a sample's time does so between two intervals, and not within one.
    """
    polynomial: tuple[tf.Tensor, ...]
    """The input on [0, 1], by rising power."""

    def at(self, s: tf.Tensor | float) -> tuple[tf.Tensor, tf.Tensor]:
        """The time and the input, after the share s of the interval."""
        u = self.polynomial[-1]
        for coefficient in reversed(self.polynomial[:-1]):
            u = u * s + coefficient
        return self.first + self.span * s, u

    def part(self, begin: tf.Tensor, share: tf.Tensor) -> "Interval":
        """The `share` of this interval that follows the share `begin`."""
        shifted = list(self.polynomial)
        for lowest in range(len(shifted) - 1):
            for power in range(len(shifted) - 2, lowest - 1, -1):
                shifted[power] += begin * shifted[power + 1]
        polynomial = tuple(term * share**power for power, term in enumerate(shifted))
        first = self.first + self.span * begin
        return Interval(self.length * share, first, self.span * share, polynomial)


class Reading(NamedTuple):
    """What is known at the end of a step. The last three are as in a Sample."""

    time: tf.Tensor
    u: tf.Tensor
    y: tf.Tensor
    observed: tf.Tensor
    variance: tf.Tensor


class Event(NamedTuple):
    """One step: an impulse, or () if the batch has none, then an interval, then a reading."""

    impulse: Any
    interval: Interval
    reading: Reading


def event_of(step: Steps, r: int, order: int) -> Event:
    """Unpack a step, for a model that reads the first r inputs. `order` is the batch's."""
    sample = step.sample
    inputs = sample.u.shape[0] - 1
    width = (order + 1) * inputs
    polynomial = tuple(sample.v[i * inputs : i * inputs + r] for i in range(order + 1))
    has_impulses = r > 0 and sample.v.shape[0] > width + 1
    margin = tf.minimum(_TIME_ROUNDING * (tf.abs(step.time) + step.length), step.length / 4)
    first, span = step.time - step.length + margin, step.length - 2 * margin
    return Event(
        sample.v[width : width + r] if has_impulses else (),
        Interval(step.length, first, span, polynomial),
        Reading(step.time, sample.u[:r], sample.y, sample.observed, sample.variance),
    )
