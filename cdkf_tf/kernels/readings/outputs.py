"""A model's readings, as the kernels take them.

The filter's own outputs are here called *signals*: the states, or what H or `output` makes of them.
A reading's arguments depend on those only through a few linear *features*.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings.family import ONE, Family

IMPOSSIBLE = (
    "the model gives the reading at {} no chance, as where the mean of a count is not above 0, a "
    "logarithm is not defined, or neither the reading nor the state has any noise"
)


class Setting(NamedTuple):
    """All but the signals that a reading's arguments may depend on."""

    t: Any
    span: Any
    """The time since the row before."""
    u: Any
    """A sequence of the inputs."""
    values: Any
    """A sequence of all the parameters."""


class Output(Hashable, Protocol):
    """One reading. Its functions work entry by entry, and so broadcast."""

    @property
    def family(self) -> Family:
        """Its kind."""

    @property
    def link(self) -> str | None:
        """As in a Shortcut, if its one feature enters the location alone, and in that way."""

    @property
    def is_summed(self) -> bool:
        """Whether it holds a total or an average."""

    def features(self, setting: Setting, signals: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """They are linear in the signals."""

    def arguments(self, setting: Setting, features: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """The family's."""


class Readings(NamedTuple):
    """All of a model's."""

    outputs: tuple[Output, ...]
    totals: int = 0
    """So many states, the last, are sums that start again at each row. So are the last signals."""
    is_noisy: bool = False
    """Whether the signals have normal noise of their own."""
    is_certain: bool = False
    """Whether the signals never have a variance, so that there is nothing to integrate."""


class Seen(NamedTuple):
    """One reading, as scalars."""

    y: tf.Tensor
    side: Any = None
    """-1 if it was below y, 1 if above, and 0 if it was y. None is always 0, and quicker."""
    variance: Any = None
    """What `y_sd` adds, or None."""


def arguments_of(
    output: Output, setting: Setting, features: Sequence[tf.Tensor], seen: Seen
) -> list[tf.Tensor]:
    """A reading's arguments, with its known error."""
    *others, last = (tf.convert_to_tensor(one) for one in output.arguments(setting, features))
    if seen.variance is not None and output.family.takes_y_sd:
        known = seen.variance > 0
        last = tf.where(known, tf.sqrt(tf.square(last) + tf.where(known, seen.variance, ONE)), last)
    return [*others, last]


def log_chance(family: Family, seen: Seen, arguments: Sequence[tf.Tensor]) -> tf.Tensor:
    """The log density of a reading, or the log chance of lying past its limit."""
    if seen.side is None:
        return family.log_density(seen.y, *arguments)
    exact = seen.side == 0
    # The branch that is not taken must not send a NaN into the gradient.
    held = [tf.stop_gradient(one) for one in arguments]
    plain = [tf.where(exact, a, b) for a, b in zip(arguments, held, strict=True)]
    cut = [tf.where(exact, b, a) for a, b in zip(arguments, held, strict=True)]
    tail = family.log_tail(seen.y, tf.where(exact, np.float64(1), seen.side), *cut)
    return tf.where(exact, family.log_density(seen.y, *plain), tail)


def log_chance_at(
    output: Output, setting: Setting, signals: Sequence[tf.Tensor], seen: Seen
) -> tf.Tensor:
    """The same, given the signals."""
    features = output.features(setting, signals)
    return log_chance(output.family, seen, arguments_of(output, setting, features, seen))
