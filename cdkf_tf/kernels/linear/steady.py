"""A fast path for regular data: once the gain has settled, only the mean is carried on."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import Gaussian, Update, propagate, update
from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.linear import plain
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition
from cdkf_tf.runtime.compilation import BLOCK

LONGEST_HEAD = BLOCK
"""The gain must settle within this many samples. The cap bounds the memory of long records."""

_NEARLY_STILL = 1e-4
_STILL = 1e-12
_FORGOTTEN = 1e-11


def criterion(
    table: Transition, sensor: Sensor, data: Data, *, is_certain: bool = False
) -> Criterion:
    """Return chi, with the sample from which the gain was held.

    Where the gain does not settle, the plain loop takes the whole record. If the record is too long
    for that, `held_from` is -1 and chi means nothing.

    If the state `is_certain`, with Q = 0 whatever the parameters, the gain is zero from the start,
    however slow the model is. The gradient by Q then means nothing.
    """
    samples, index = tf.nest.map_structure(lambda a: a[:LONGEST_HEAD], (data.samples, data.index))
    head = data._replace(samples=samples, index=index, count=tf.minimum(data.count, LONGEST_HEAD))
    if is_certain:
        held_from, settled = head.regular_from + 1, tf.constant(True)
    else:
        held_from, settled = _count_until_steady(table, sensor, head)
    usable = settled | (held_from == data.count)
    first = plain.run(table, sensor, head._replace(count=tf.where(usable, held_from, 0)))

    transition, sample = at(table, data, data.count - 1)
    held = gain(first.state.P, transition, sensor, sample)
    rest = tf.where(settled, data.count - held_from, 0)
    matrices = step_matrices(transition, sensor, held)
    inputs = (data.samples.v, data.samples.u, data.samples.y)
    squares = _tail(first.state.x, matrices, inputs, held_from, rest).total
    chi = first.total + tf.cast(rest, tf.float64) * held.chi + 0.5 * tf.reduce_sum(squares)
    return Criterion(chi, *plain.losses(sensor, *first.peak), tf.where(usable, held_from, -1))


def _tail(
    x: tf.Tensor,
    matrices: list[tf.Tensor],
    samples: tuple[tf.Tensor, ...],
    first: tf.Tensor,
    count: tf.Tensor,
) -> Step:
    """Carry the mean through `count` samples from `first`, and total e ∘ B⁻¹ e.

    A long record goes block by block, so that the gradient stores one block's states at a time.
    """
    length = samples[0].shape[0]
    if length <= BLOCK:
        return scan(_step, x, count, shared=matrices, data=samples, first=first)

    def block(
        x: tf.Tensor, matrices: list[tf.Tensor], _: None, item: tuple[Any, tf.Tensor]
    ) -> Step:
        samples, offset = item
        begin, end = (tf.clip_by_value(k - offset, 0, BLOCK) for k in (first, first + count))
        return _tail(x, matrices, samples, begin, end - begin)

    blocks = tuple(tf.reshape(part, [-1, BLOCK, *part.shape[1:]]) for part in samples)
    used = (first + count + BLOCK - 1) // BLOCK
    return scan(block, x, used, shared=matrices, data=(blocks, tf.range(0, length, BLOCK)))


def step_matrices(transition: Transition, sensor: Sensor, held: Update) -> list[tf.Tensor]:
    """What each of x, v, u and y adds to the next (x, e, B⁻¹ e): one step, taken on the identity.

    They are transposed, so that the loop adds whole rows, which the processor does in parallel.
    """
    sizes = [*transition.Gamma.shape, sensor.D.shape[1], sensor.H.shape[0]]
    x, v, u, y = map(tf.constant, np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1]))
    x, predicted = plain.means(x, transition, sensor, Sample(v, u, y, None, None))
    e = y - predicted
    M = tf.concat([x + product(held.K, e), e, product(held.inverse_B, e)], 0)
    return tf.split(transpose(M), sizes)


def advance(
    x: tf.Tensor, matrices: list[tf.Tensor], sample: tuple[tf.Tensor, ...]
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The next mean, and the flat e and B⁻¹ e, from the `step_matrices` and a sample's v, u, y."""
    n, m = x.shape[0], sample[-1].shape[0]
    parts = [tf.reduce_sum(M * part, 0) for M, part in zip(matrices, (x, *sample), strict=True)]
    after = tf.add_n(parts[::-1])
    return after[:n, None], after[n : n + m], after[n + m :]


def _step(x: tf.Tensor, matrices: list[tf.Tensor], _: None, sample: tuple[tf.Tensor, ...]) -> Step:
    x, e, weighted = advance(x, matrices, sample)
    return Step(x, e * weighted)


def at(table: Transition, data: Data, k: tf.Tensor) -> tuple[Transition, Sample]:
    """What step k is given."""
    return read(table, read(data.index, k)), read(data.samples, k)


def gain(P: tf.Tensor, transition: Transition, sensor: Sensor, sample: Sample) -> Update:
    """One step of the covariance alone: an update with a zero innovation."""
    P = propagate(P, transition.Phi, transition.Q)
    R = sensor.at(sample.variance).R
    return update(
        Gaussian(P[:, :1], P), tf.zeros_like(sample.observed), sensor.H, R, sample.observed
    )


def _count_until_steady(
    table: Transition, sensor: Sensor, data: Data
) -> tuple[tf.Tensor, tf.Tensor]:
    """Count the steps until the gain has settled, and say whether it did.

    A covariance that stands still is not enough: it may be creeping, or its derivatives may still
    be moving. Both die away with the square of Ψ, the product of the filter's closed-loop matrices.
    So Ψ must have vanished since P came to rest. No test here depends on the states' units.
    """
    table, sensor = tf.nest.map_structure(tf.stop_gradient, (table, sensor))
    identity = np.eye(table.Phi.shape[-1])

    def follow(k: tf.Tensor, P: tf.Tensor, Psi: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, ...]:
        transition, sample = at(table, data, k)
        new = gain(P, transition, sensor, sample)
        sd = tf.sqrt(diagonal(propagate(P, transition.Phi, transition.Q)))
        change, scale = tf.abs(new.state.P - P), sd * transpose(sd)
        resting = (k >= data.regular_from) & tf.reduce_all(change <= _NEARLY_STILL * scale)
        Psi = product(transition.Phi, Psi)
        Psi = tf.where(resting, Psi - product(new.K, product(sensor.H, Psi)), identity)
        forgotten = tf.reduce_sum(tf.abs(Psi * transpose(Psi))) <= _FORGOTTEN
        return k + 1, new.state.P, Psi, forgotten & tf.reduce_all(change <= _STILL * scale)

    start = (0, tf.constant(0 * identity), tf.constant(identity), False)
    k, _, _, settled = tf.while_loop(
        lambda k, P, Psi, settled: (k < data.count) & ~settled, follow, start
    )
    return k, settled
