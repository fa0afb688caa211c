"""The plain filter on many records that each have their own matrices."""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.linear import plain
from cdkf_tf.kernels.linear.criterion import from_matrices, pack
from cdkf_tf.kernels.linear.transitions import Form, Status
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.system import Criterion, Data, Grid, Sample, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled


class Own(NamedTuple):
    """Stacks with an entry for each record."""

    C: tf.Tensor
    x0: tf.Tensor
    P0: tf.Tensor
    sensor: Sensor


@compiled
def criterion(
    table: Transition, own: Own, wanted: tf.Tensor, data: Data, owner: tf.Tensor
) -> tuple[Criterion, tuple[Transition, Own]]:
    """Return the criterion, and `wanted` times its gradient by `table` and `own`.

    The records share F and W. `table` is for C = I and a prior of zero. `owner` holds each
    step's record.
    """
    length, (_, n, r) = owner.shape[0], own.C.shape
    with tf.GradientTape() as tape:
        tape.watch((table, own))
        (Phi, Gamma, Q), mine = read(table, data.index), read(own, owner)
        starts = tf.cast(data.index == 0, tf.float64)[:, None, None]
        drive = starts * mine.x0
        if r:
            pushes = product(
                mine.C[:, None], tf.reshape(data.samples.v[:, :-1], [length, -1, r, 1])
            )
            drive += product(Gamma[:, :, :-1], tf.reshape(pushes, [length, -1, 1]))
        result = scan(
            _step,
            (tf.zeros((n, 1), tf.float64), tf.zeros((n, n), tf.float64)),
            data.count,
            rows=(Transition(Phi, drive, Q + starts * mine.P0), mine.sensor),
            data=data.samples._replace(v=data.samples.v[:, -1:]),
        )
    gradient = tape.gradient(result.total, (table, own), wanted, tf.UnconnectedGradients.ZERO)
    largest = Sensor(*(tf.reduce_max(tf.abs(part), 0) for part in own.sensor))
    summary = Criterion(result.total, *plain.losses(largest, *result.peak), tf.constant(-1))
    return summary, tf.nest.map_structure(tf.convert_to_tensor, gradient)


def _step(state: Any, _: None, row: tuple[Transition, Sensor], sample: Sample) -> Step:
    transition, sensor = row
    return plain.step(state, sensor, transition, sample)


@compiled
def in_turn(
    vectors: tf.Tensor,
    count: tf.Tensor,
    grids: Grid,
    data: Data,
    *,
    shapes: tuple[tuple[int, ...], ...],
    form: Form,
) -> tuple[tf.Tensor, tf.Tensor]:
    """`from_matrices` for each of the first `count` entries of these stacks.

    Return the Status and the Criterion of them all in one vector, and the gradient by `vectors`.
    """
    sizes = [len(Status._fields), len(Criterion._fields), -1]

    def one_record(state: Any, _: Any, __: Any, own: tuple[tf.Tensor, Grid, Data]) -> Step:
        outputs = from_matrices(*own, shapes=shapes, form=form, path="plain")
        first, second, gradient = tf.split(outputs, sizes)
        status, result = Status(*tf.unstack(first)), Criterion(*tf.unstack(second))
        worst = (1 - status.finished, status.stiffness, result.loss, result.contrast)
        return Step(state, total=result.chi, emit=gradient, peak=worst)

    found = scan(one_record, (), count, data=(vectors, grids, data))
    unfinished, stiffness, loss, contrast = found.peak
    header = (Status(1 - unfinished, stiffness), Criterion(found.total, loss, contrast, -1))
    # The settings come last in a vector, and have no gradient.
    return pack(header), tf.pad(found.emit, [[0, 0], [0, vectors.shape[1] - found.emit.shape[1]]])
