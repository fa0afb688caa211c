"""The plain filter on records that share F and W, but each have their own other matrices."""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels import plain
from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition
from cdkf_tf.support.compilation import compiled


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

    `table` is for C = I and a prior of zero. `owner` holds each step's record.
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
