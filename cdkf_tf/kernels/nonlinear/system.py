"""What the nonlinear kernels take: a model's traced functions, and data laid out for their loops.

n states, r inputs, m outputs, p parameters, L steps with padding. Vectors are columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear.inputs import Past
from cdkf_tf.kernels.system import Sample

TIME_ROUNDING = 4 * np.finfo(float).eps


class Declared(NamedTuple):
    """What depends on the parameters alone. A matrix that depends on more is () here."""

    x0_mean: Any
    x0_cov: Any
    G: Any
    w_cov: Any
    v_cov: Any
    delay: Any
    """Of each input, flat, or () if the model has none."""


class Law(Protocol):
    """A function of (t, x, u, values) that gives a column."""

    def __call__(self, *arguments: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The column, and its Jacobian by x."""

    def first(self, *arguments: Any) -> tf.Tensor:
        """The column alone."""


class Piecewise(Protocol):
    """A law whose switches can be locked, each in one mode. Each formula takes those modes last."""

    count: int
    whole: np.ndarray
    """Whether each mode is the whole part of its argument. Otherwise it is the sign."""
    reads: set[str]
    """Which of "t", "u" and "x" the switches depend on."""
    has_roots: bool

    @property
    def locked(self) -> Any:
        """The law."""

    @property
    def arguments(self) -> Callable[..., tf.Tensor]:
        """Those of the switches."""

    @property
    def settled(self) -> Callable[..., tf.Tensor]:
        """The modes that the arguments give, but unchanged between the two further vectors."""

    def has_root_of_zero(self, x: Any, values: Any) -> bool:
        """Whether it takes a root of something that depends on the state, and is zero at x."""


class Laws(NamedTuple):
    """A model. The first takes the p values, and the others take (t, x, u, values)."""

    declared: Any
    """A Formula that gives a Declared."""
    drift: Law
    output: Law
    G: Callable[..., tf.Tensor] | None
    v_cov: Callable[..., tf.Tensor] | None
    r: int
    drift_switches: Piecewise
    G_switches: Piecewise | None
    nonnegative: np.ndarray
    """For each state."""
    is_delayed: bool
    written: dict[str, Any]
    """Each function of the state as the user wrote it, by name, for messages."""
    readings: Any = None
    """Readings, unless they are simply the output with its Gaussian noise."""

    @property
    def n(self) -> int:
        """The number of states."""
        return self.nonnegative.size


class Belief(NamedTuple):
    """The state is N(x, P). A kernel that needs them also carries the others."""

    x: tf.Tensor
    P: tf.Tensor
    Phi: Any = ()
    """How the state depends on that at the beginning of the step."""
    Q: Any = ()
    """The part of P that is due to the noise since then."""
    clock: Any = ()
    """How far its own time is ahead, and the rate of that. Only their derivatives are not zero."""


class Records(NamedTuple):
    """The rows of a kernel's outer loop: each record at each point, point after point."""

    values: Any
    spans: tf.Tensor
    """For each row, its record's first step and the one after its last. A point begins at 0."""
    count: tf.Tensor
    pieces: Any
    """The records' inputs for a model with dead times, or ()."""


class Steps(NamedTuple):
    """One step of a batch, or a stack of L of them."""

    time: tf.Tensor
    """When it ends."""
    length: tf.Tensor
    sample: Sample
    rows: Any
    """The first and the last of its record's pieces, or ()."""
    marks: Any = ()
    """Marks, if the model has Readings."""


class Control(NamedTuple):
    """How a solver is to work. These are tensors, so that changing them compiles nothing."""

    tolerance: tf.Tensor
    """For the error over one interval, relative to the size of the state."""
    max_steps: tf.Tensor
    """In one interval."""
    budget: tf.Tensor
    """The most steps for all the records of one point."""


class Modes(NamedTuple):
    """The branches that are in force. Each is () if there is no choice."""

    drift: Any = ()
    G: Any = ()
    """These two have a row for each of the filter's points."""
    pieces: Any = ()
    """The row of each delayed input."""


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
    past: Any
    """A Past for a model with dead times, or ()."""
    modes: Modes = Modes()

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
        return Interval(self.length * share, first, self.span * share, polynomial, *self[-2:])


class Reading(NamedTuple):
    """What is known at the end of a step. `y` and the next two are as in a Sample."""

    time: tf.Tensor
    u: tf.Tensor
    y: tf.Tensor
    observed: tf.Tensor
    variance: tf.Tensor
    past: Any
    marks: Any = ()


class Event(NamedTuple):
    """One step: an impulse, or () if the batch has none, then an interval, then a reading."""

    impulse: Any
    interval: Interval
    reading: Reading


def event_of(step: Steps, r: int, order: int, pieces: Any) -> Event:
    """Unpack a step, for a model that reads the first r inputs. `order` is the batch's."""
    sample = step.sample
    inputs = sample.u.shape[0] - 1
    width = (order + 1) * inputs
    polynomial = tuple(sample.v[i * inputs : i * inputs + r] for i in range(order + 1))
    has_impulses = r > 0 and sample.v.shape[0] > width + 1
    past = Past(pieces, *tf.unstack(step.rows)) if pieces else ()
    margin = tf.minimum(TIME_ROUNDING * (tf.abs(step.time) + step.length), step.length / 4)
    first, span = step.time - step.length + margin, step.length - 2 * margin
    return Event(
        sample.v[width : width + r] if has_impulses else (),
        Interval(step.length, first, span, polynomial, past),
        Reading(step.time, sample.u[:r], *sample[2:], past, step.marks),
    )
