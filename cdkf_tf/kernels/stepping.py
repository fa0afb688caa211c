"""What a running filter's kernels share: a few steps at a time, from a state that is handed in.

A call's cost lies in its arguments and results, so they travel as one vector each way.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear.points import pack
from cdkf_tf.kernels.readings.update import Marks
from cdkf_tf.kernels.scan import read
from cdkf_tf.kernels.system import Sample
from cdkf_tf.runtime.compilation import Graph, in_one_loop

ROOM = 32
"""The most steps in one call."""


class Row(NamedTuple):
    """One step, or a stack of them."""

    time: Any
    """When it ends."""
    length: Any
    first: Any
    """1 if it starts the record, else 0."""
    span: Any
    """The time since the sample before, or 0 if the step ends between samples."""
    sample: Sample
    """With the inputs as they arrive, after any dead time."""
    side: Any

    @property
    def marks(self) -> Marks:
        """What readings of any kind need beside the Sample."""
        passed = self.span > 0
        span = tf.where(passed, self.span, np.float64(1))
        return Marks(self.time, span, tf.cast(passed, tf.float64), self.side)


class Form(NamedTuple):
    """What a kernel is compiled for, beside the model."""

    r: int
    m: int
    order: int
    """The degree of the inputs between samples."""
    impulses: bool

    @property
    def row(self) -> Row:
        """Zeros in the shapes of a step."""
        between = (self.order + 1 + self.impulses) * self.r
        sample = Sample(*(np.zeros((size, 1)) for size in (between + 1, self.r + 1, *[self.m] * 3)))
        time, length, first, span = np.zeros(4)
        return Row(time, length, first, span, sample, sample.y)


class Report(NamedTuple):
    """How a call went."""

    chi: Any
    """Of all its steps."""
    failed: Any
    """The first that failed, or -1."""
    cause: Any
    """What the engine needs to tell why."""
    found: Any
    """What the last one found."""


Advance = Callable[[Any, Any, Row, tf.Tensor], tuple[Any, Report]]
"""From the constants, the state, ROOM steps and how many of them count, to the state after."""


def looped(
    step: Callable[[Any, Any, Row], tuple[Any, Report]],
    constants: Any,
    state: Any,
    rows: Row,
    count: tf.Tensor,
) -> tuple[Any, Report]:
    """An Advance from a single step. That has failed if its cause is not 0, or it is not finite."""
    one = Graph(step, (constants, state, read(rows, 0)), jit=False)
    like = one.outputs[1]

    def turn(k: tf.Tensor, state: Any, before: tf.Tensor) -> tuple[tf.Tensor, Any, tf.Tensor]:
        state, report = one(*tf.nest.flatten((constants, state, read(rows, k))))
        sound = tf.math.is_finite(tf.reduce_sum(pack((state, report.chi)))) & (report.cause == 0)
        report = report._replace(chi=before[0] + report.chi, failed=tf.where(sound, -1, k))
        return tf.where(sound, k + 1, count), state, pack(report)

    nothing = tf.zeros(size_of(like), tf.float64)
    _, state, report = tf.while_loop(lambda k, *_: k < count, turn, (0, state, nothing))
    return state, unpack(report, like)


def size_of(like: Any) -> int:
    """How many numbers nested arrays hold."""
    return sum(math.prod(part.shape) for part in tf.nest.flatten(like))


def unpack(vector: tf.Tensor, like: Any) -> Any:
    """The reverse of `pack`, along the last axis."""
    parts = tf.nest.flatten(like)
    pieces = tf.split(vector, [math.prod(part.shape) for part in parts], -1)
    shapes = ([*vector.shape[:-1], *part.shape] for part in parts)
    return tf.nest.pack_sequence_as(like, list(map(tf.reshape, pieces, shapes)))


def compiled(advance: Advance, constants: Any, state: Any, form: Form) -> tuple[Graph, Report]:
    """The kernel for arguments of these shapes, and zeros in the shapes of its Report.

    It takes the constants, and a vector with the count, the state and the steps. It gives one with
    the state and the Report.
    """
    sizes, reports = [1, size_of(state), ROOM * size_of(form.row)], []

    def whole(arguments: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        given, vector = arguments
        count, start, rows = tf.split(vector, sizes)
        after, report = advance(
            unpack(given, constants),
            unpack(start, state),
            unpack(tf.reshape(rows, [ROOM, -1]), form.row),
            tf.cast(count[0], tf.int32),
        )
        reports.append(tf.nest.map_structure(lambda part: np.zeros(part.shape), report))
        return pack((after, report))

    def kernel(given: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
        return in_one_loop(whole, (given, vector), tf.cast(vector[0], tf.int32))

    return Graph(kernel, (np.zeros(size_of(constants)), np.zeros(sum(sizes))), jit=True), reports[0]
