"""Many problems in one call: for each the solver, the table and the filter, and the gradient.

A problem is one point's matrices on one record. How many there are is not compiled in. They are
turns of a loop, so each has its own solver's steps and its own steady gain, and gives the same bits
alone as among others.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear import flat_prior, transitions
from cdkf_tf.kernels.linear.criterion import criterion
from cdkf_tf.kernels.linear.flow import Tolerances
from cdkf_tf.kernels.linear.transitions import Form, Stationary
from cdkf_tf.kernels.scan import read, write
from cdkf_tf.kernels.system import SAFE_LOSS, Criterion, Data, Dynamics, Grid, Sensor
from cdkf_tf.runtime.compilation import compiled

ROOM = 64
"""The most problems in one call, and the most records in a stack."""
HEADER = 1 + len(Criterion._fields)
"""A result begins with its Standing, and its Criterion, whose loss includes the stiffness."""

_ZERO = tf.UnconnectedGradients.ZERO


class Standing(enum.IntEnum):
    """What is known of a problem."""

    DEFINED = 0
    UNDEFINED = 1
    ILL_CONDITIONED = 2
    """Only the square-root filter can tell."""
    UNTRIED = 3


class Recipe(NamedTuple):
    """The Python values that the kernel is compiled for."""

    shapes: tuple[tuple[int, ...], ...]
    """Of the Dynamics' matrices, and then of the Sensor's."""
    form: Form
    path: str
    """The filter, unless the start is diffuse."""


def pack(parts: Any) -> tf.Tensor:
    """Nested tensors as one vector. Each argument and result adds to the cost of a call."""
    flat = tf.nest.flatten(parts)
    return tf.concat([tf.reshape(tf.cast(part, tf.float64), [-1]) for part in flat], 0)


def _unpack(vector: tf.Tensor, recipe: Recipe) -> tuple[Dynamics, Sensor]:
    sizes = [int(np.prod(shape)) for shape in recipe.shapes]
    parts = list(map(tf.reshape, tf.split(vector, sizes), recipe.shapes))
    return Dynamics(*parts[: len(Dynamics._fields)]), Sensor(*parts[len(Dynamics._fields) :])


@compiled
def evaluate(
    problems: tf.Tensor,
    settings: tf.Tensor,
    grid: Grid,
    data: Data,
    chosen: Any,
    *,
    recipe: Recipe,
) -> tf.Tensor:
    """A row for each problem: the HEADER, and the gradient by the Dynamics and the Sensor.

    A row of `problems` holds the packed Dynamics and Sensor, the Stationary's horizon, 1 if the
    gradient is wanted or 0, and its record. That is -1 in the rows at the end that are not used.
    `settings` holds the Tolerances, then 1 or 0 for each stationary state and each diffuse one.
    `chosen` marks the anchors of a diffuse start, or is (). It may be a stack by record, with the
    Grid and the Data.
    """
    n = recipe.shapes[0][0]

    def one(
        problem: tf.Tensor, settings: tf.Tensor, grid: Grid, data: Data, chosen: Any
    ) -> tf.Tensor:
        tolerances = Tolerances(settings[0], settings[1], tf.cast(settings[2], tf.int32))
        stationary, diffuse = settings[3 : 3 + n, None], settings[3 + n :]
        (dynamics, sensor), wanted = _unpack(problem[:-3], recipe), problem[-2]
        start = Stationary(problem[-3], stationary)
        with tf.GradientTape() as tape:
            tape.watch(dynamics)
            table, status = transitions.discretise(dynamics, grid, tolerances, start, recipe.form)
        if tf.is_tensor(chosen):
            found = flat_prior.in_one_kernel((table, sensor), wanted, data, chosen, diffuse)
        else:
            found = criterion((table, sensor), wanted, data, path=recipe.path)
        result, (by_table, by_sensor) = found
        by_dynamics = tape.gradient(table, dynamics, list(by_table), _ZERO)
        finite = tf.math.is_finite(tf.add_n([tf.reduce_sum(part) for part in (problem, *table)]))
        sound = result.singular_at < 0 if tf.is_tensor(chosen) else result.loss <= SAFE_LOSS
        standing = tf.where(
            finite & (status.finished > 0),
            tf.where(sound & tf.math.is_finite(result.chi), 0, int(Standing.ILL_CONDITIONED)),
            int(Standing.UNDEFINED),
        )
        result = result._replace(loss=tf.maximum(result.loss, status.stiffness))
        return pack((standing, result, by_dynamics, by_sensor))

    def turn(k: tf.Tensor, results: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        problem = read(problems, k)
        record = tf.cast(problem[-1], tf.int32)

        def varying(part: tf.Tensor) -> tf.Tensor:
            # XLA would move work on these out of the loop, and wake threads for the loose ops.
            return tf.where(record >= 0, part, tf.zeros_like(part))

        if data.count.shape.rank:
            own = read((grid, data, chosen), record)
        else:
            counted = data._replace(count=varying(data.count))
            own = (tf.nest.map_structure(varying, grid), counted, chosen)
        return k + 1, write(results, k, one(problem, varying(settings), *own))

    def is_used(k: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
        return (k < ROOM) & (read(problems, tf.minimum(k, ROOM - 1))[-1] >= 0)

    blank = tf.zeros((ROOM, HEADER + problems.shape[1] - 3), tf.float64)
    return tf.while_loop(is_used, turn, (0, blank))[1]
