"""The plain filter on many records that share F and W, but have their own other matrices."""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.linear import plain
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition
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
    """Return the criterion, with chi by record, and `wanted` times its gradient by the inputs.

    The records share F, W and b. `table` is for C = I and a prior of zero. `owner` holds each
    step's record.
    """
    length, (records, _, r) = owner.shape[0], own.C.shape
    with tf.GradientTape() as tape:
        tape.watch((table, own))
        (Phi, Gamma, Q), mine = read(table, data.index), read(own, owner)
        starts = tf.cast(data.index == 0, tf.float64)[:, None, None]
        drive = starts * mine.x0 + Gamma[:, :, -1:]
        if r:
            pushes = product(
                mine.C[:, None], tf.reshape(data.samples.v[:, :-1], [length, -1, r, 1])
            )
            drive += product(Gamma[:, :, :-1], tf.reshape(pushes, [length, -1, 1]))
        result = scan(
            _step,
            plain.nothing(table),
            data.count,
            rows=(Transition(Phi, drive, Q + starts * mine.P0), mine.sensor),
            data=data.samples._replace(v=data.samples.v[:, -1:]),
        )
    gradient = tape.gradient(result.total, (table, own), wanted, tf.UnconnectedGradients.ZERO)
    largest = Sensor(*(tf.reduce_max(tf.abs(part), 0) for part in own.sensor))
    chi = tf.math.unsorted_segment_sum(result.emit, owner, records)
    summary = Criterion(chi, *plain.losses(largest, *result.peak))
    return summary, tf.nest.map_structure(tf.convert_to_tensor, gradient)


def _step(state: Any, _: None, row: tuple[Transition, Sensor], sample: Sample) -> Step:
    transition, sensor = row
    step = plain.step(state, sensor, transition, sample)
    return step._replace(emit=tf.stop_gradient(step.total))
