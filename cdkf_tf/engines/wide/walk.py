"""The kernel: a filter's walk along many records at once, with the gradient."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.wide.scalars import VARIES, Entries, closure, packed, pattern_of, unpacked
from cdkf_tf.kernels.scan import Step, scan

WIDTH = 256
"""The problems in one call. A state of that many stays in the processor's nearest cache."""


class Place(NamedTuple):
    """Where a turn of the loop stands in its step. Past the record's end all four are 0."""

    begin: Any
    share: Any
    """It covers this share of the interval, after the share `begin`."""
    opens: Any
    closes: Any
    """1 for the step's first turn, and for its last. Else 0."""


class Walk(Protocol):
    """A filter on Entries. With `only_pattern`, a method writes nothing into a graph."""

    divides: bool
    """Whether a step takes several turns, and more of them make it more accurate."""

    def begin(self, values: Entries, *, only_pattern: bool) -> list[Entries]:
        """A record's constants, and its state at the start."""

    def turn(
        self,
        constants: Entries,
        state: Entries,
        row: Entries,
        place: Entries,
        *,
        only_pattern: bool,
    ) -> list[Entries]:
        """The new state, the term of chi, and some strains with the sizes that they count by."""

    def cost(self, constants: Entries, state: Entries, row: Entries) -> int:
        """How many operations a turn holds."""


class Patterns(NamedTuple):
    """Which numbers are the same for all problems, and at all steps."""

    constants: Entries
    state: Entries
    row: Entries

    @classmethod
    def of(cls, walk: Walk, parameters: int, row: Entries) -> "Patterns":
        """For a table whose rows have this pattern."""
        constants, start = walk.begin([VARIES] * parameters, only_pattern=True)
        place = [VARIES] * len(Place._fields)
        state = closure(
            lambda state: walk.turn(constants, state, row, place, only_pattern=True)[0], start
        )
        return cls(constants, state, row)


def criterion(
    walk: Walk,
    patterns: Patterns,
    free: np.ndarray,
    capacity: int,
    problems: tf.Tensor,
    turns: tf.Tensor,
    parts: tf.Tensor,
    columns: tuple[tf.Tensor, ...],
) -> tf.Tensor:
    """A column for each problem: chi, its largest strain, and the gradient by the `free` values.

    A column of `problems` holds the values, the record's first step and the one after its last,
    the factor on each step's `parts`, and 1 if the gradient is wanted. `columns` is the table of
    the steps. The loop takes `turns` turns, which are at most `capacity`.
    """
    *values, first, end, factor, wanted = tf.unstack(problems)
    zeros = tf.zeros(WIDTH, tf.float64)

    def turn(carried: Any, shared: Any, _: Any, count: tf.Tensor) -> Step:
        state, position = carried
        step, part = map(tf.stop_gradient, position or (first + count, zeros))
        active = tf.cast(step < end, tf.float64)
        index = tf.cast(tf.minimum(step, end - 1), tf.int32)
        place = Place(0.0, active, active, active)
        if walk.divides:
            many = tf.gather(parts, index) * factor
            last = tf.cast(part + 1 >= many, tf.float64)
            opens = active * tf.cast(part == 0, tf.float64)
            place = Place(part / many, active / many, opens, active * last)
            position = step + last, (part + 1) * (1 - last)
        after, (chi,), strains, sizes = walk.turn(
            unpacked(shared, patterns.constants),
            unpacked(state, patterns.state),
            unpacked([tf.gather(column, index) for column in columns], patterns.row),
            list(place),
            only_pattern=False,
        )
        kept = pattern_of(strains)
        peaks = packed(strains, kept, WIDTH), packed(sizes, kept, WIDTH)
        return Step((packed(after, patterns.state, WIDTH), position), chi + zeros, peak=peaks)

    watched = [values[i] for i in free]
    with tf.GradientTape() as tape:
        tape.watch(watched)
        constants, start = walk.begin(values, only_pattern=False)
        found = scan(
            turn,
            (packed(start, patterns.state, WIDTH), (first, zeros) if walk.divides else ()),
            turns,
            shared=packed(constants, patterns.constants, WIDTH),
            data=tf.range(capacity, dtype=tf.float64),
        )
    gradient = tape.gradient(found.total, watched, wanted, tf.UnconnectedGradients.ZERO)
    strain = tf.reduce_max([zeros, *map(tf.math.divide_no_nan, *found.peak)], 0)
    return tf.stack([found.total, strain, *gradient])
