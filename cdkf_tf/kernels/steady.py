"""A fast path for regular data: once the gain has settled, only the mean is carried on."""

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import plain
from cdkf_tf.kernels.kalman import Update, propagate, update
from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition

LONGEST_HEAD = 12288
"""The gain must settle within this many samples. The cap bounds the memory of long records."""

_NEARLY_STILL = 1e-4
_STILL = 1e-12
_FORGOTTEN = 1e-11


def criterion(table: Transition, sensor: Sensor, data: Data) -> Criterion:
    """Return chi, marked with the sample from which the gain was held.

    Where the gain does not settle, the plain loop takes the whole record. If the record is too long
    for that, the mark is -1 and chi means nothing.
    """
    samples, index = tf.nest.map_structure(lambda a: a[:LONGEST_HEAD], (data.samples, data.index))
    head = data._replace(samples=samples, index=index, count=tf.minimum(data.count, LONGEST_HEAD))
    held_from, settled = _settle(*tf.nest.map_structure(tf.stop_gradient, (table, sensor)), head)
    usable = settled | (held_from == data.count)
    first = plain.run(table, sensor, head._replace(count=tf.where(usable, held_from, 0)))

    last = data.count - 1
    transition = Transition(*(part[data.index[last]] for part in table))
    held = _gain(first.state[1], transition, sensor, data.samples.observed[last])
    rest = tf.where(settled, data.count - held_from, 0)
    squares = scan(
        _step,
        first.state[0],
        rest,
        shared=(transition, sensor, held.K, held.inverse_B),
        data=data.samples,
        first=held_from,
    ).total
    chi = first.total + tf.cast(rest, tf.float64) * held.chi + 0.5 * squares
    return Criterion(chi, plain.loss(sensor, *first.peak), tf.where(usable, held_from, -1))


def _step(
    x: tf.Tensor, shared: tuple[Transition, Sensor, tf.Tensor, tf.Tensor], _: None, sample: Sample
) -> Step:
    transition, sensor, K, inverse_B = shared
    x, y = plain.predict(x, transition, sensor, sample)
    e = sample.y - y
    return Step(x + product(K, e), tf.reduce_sum(e * product(inverse_B, e)))


def _gain(P: tf.Tensor, transition: Transition, sensor: Sensor, observed: tf.Tensor) -> Update:
    """One step of the covariance alone: an update with a zero innovation."""
    P = propagate(P, transition.Phi, transition.Q)
    return update(P[:, :1], P, tf.zeros_like(observed), sensor.H, sensor.R, observed)


def _settle(table: Transition, sensor: Sensor, data: Data) -> tuple[tf.Tensor, tf.Tensor]:
    """Count the steps until the gain has settled, and say whether it did.

    A covariance that stands still is not enough: it may be creeping, or its derivatives may still
    be moving. Both die away with the square of Ψ, the product of the filter's closed-loop matrices.
    So Ψ must have vanished since P came to rest. No test here depends on the states' units.
    """
    identity = np.eye(table.Phi.shape[-1])

    def advance(k: tf.Tensor, P: tf.Tensor, Psi: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, ...]:
        transition = Transition(*(part[data.index[k]] for part in table))
        new = _gain(P, transition, sensor, data.samples.observed[k])
        sd = tf.sqrt(diagonal(propagate(P, transition.Phi, transition.Q)))
        change, scale = tf.abs(new.P - P), sd * transpose(sd)
        resting = (k >= data.regular_from) & tf.reduce_all(change <= _NEARLY_STILL * scale)
        Psi = product(transition.Phi, Psi)
        Psi = tf.where(resting, Psi - product(new.K, product(sensor.H, Psi)), identity)
        forgotten = tf.reduce_sum(tf.abs(Psi * transpose(Psi))) <= _FORGOTTEN
        return k + 1, new.P, Psi, forgotten & tf.reduce_all(change <= _STILL * scale)

    start = (0, tf.constant(0 * identity), tf.constant(identity), False)
    k, _, _, settled = tf.while_loop(
        lambda k, P, Psi, settled: (k < data.count) & ~settled, advance, start
    )
    return k, settled
