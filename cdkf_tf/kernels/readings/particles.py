"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), which needs no Gaussian state.

A cloud is n×K, with a column for each particle.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import normal
from cdkf_tf.kernels.readings.family import NEVER, ONE, ZERO
from cdkf_tf.kernels.readings.outputs import Readings, Seen, Setting, log_chance_at
from cdkf_tf.kernels.scan import read

# Of XLA's two generators, this is the quicker on a CPU. TensorFlow has it only under XLA.
_THREEFRY = 2
_UNROLL_UP_TO = 8


class Sensed(NamedTuple):
    """What the readings of one step are about."""

    setting: Setting
    signals: Sequence[tf.Tensor]
    R: Sequence[Sequence[tf.Tensor]]
    """The covariance of the signals' own noise. Any entry may differ between particles."""


class Outcome(NamedTuple):
    """Of one record."""

    loglik: tf.Tensor
    weights: tf.Tensor
    ancestors: tf.Tensor
    """Each particle's first ancestor."""
    fewest: tf.Tensor
    """The least effective number of particles."""
    worst: tf.Tensor
    """The step at which that was."""
    lost: tf.Tensor
    """The summed weight of the particles whose state stopped being finite."""


class Noise(NamedTuple):
    """The random numbers of one step."""

    key: tf.Tensor
    step: tf.Tensor

    def _stream(self, turn: Any) -> dict[str, Any]:
        """Each step has a key of its own, and each turn its own range of the counter."""
        key = self.key + tf.cast(self.step, tf.uint64)
        counter = tf.cast(tf.cast([turn], tf.int64) * 2**32, tf.uint64)
        return {"key": key, "counter": counter, "alg": _THREEFRY}

    def normal(self, turn: Any, shape: Sequence[int]) -> tf.Tensor:
        """Independent for each turn. Single precision serves, and is several times quicker."""
        shares = tf.raw_ops.StatelessRandomUniformV2(shape=shape, **self._stream(turn + 2))
        # They are multiples of 2⁻²³, so this centres them. XLA's own normals take longer.
        return np.sqrt(2) * tf.cast(tf.math.erfinv(2 * shares - 1 + 2.0**-23), tf.float64)

    def uniform(self) -> tf.Tensor:
        """One number."""
        return tf.raw_ops.StatelessRandomUniformV2(shape=(), dtype=tf.float64, **self._stream(0))


def times(A: tf.Tensor, cloud: tf.Tensor) -> tf.Tensor:
    """A times each particle."""
    if A.shape[1] > _UNROLL_UP_TO:
        return tf.matmul(A, cloud)
    return sum(A[:, j : j + 1] * cloud[j : j + 1] for j in range(A.shape[1]))


def run(
    readings: Readings,
    is_gaussian: bool,
    advance: Callable[[tf.Tensor, Noise], tuple[tf.Tensor, Sensed]],
    start: tf.Tensor,
    data: tuple[Any, Any],
    span: tuple[tf.Tensor, tf.Tensor],
    key: tf.Tensor,
) -> Outcome:
    """Filter the steps in `span`. `data` holds the stacked Sample and Marks."""
    n, count = start.shape
    even = tf.fill([count], np.float64(1 / count))
    is_total = np.arange(n)[:, None] >= n - readings.totals

    def step(k: tf.Tensor, cloud: tf.Tensor, so_far: Outcome) -> Any:
        (sample, marks), noise = read(data, k), Noise(key, k)
        cloud, sensed = advance(cloud, noise)
        alive = tf.math.is_finite(tf.reduce_sum(cloud, 0))
        logs = _log_chances(readings, is_gaussian, sensed, sample, marks.side, noise, count)
        logs = tf.where(alive & (logs < np.inf), logs, NEVER)
        top = tf.reduce_max(tf.where(so_far.weights > 0, logs, NEVER))
        weights = so_far.weights * tf.exp(tf.minimum(logs - top, 0))
        total = tf.reduce_sum(weights)
        weights /= total
        effective = tf.where(top > NEVER, 1 / tf.reduce_sum(tf.square(weights)), ZERO)
        if readings.totals:
            cloud = tf.where(is_total & (marks.is_row > 0), ZERO, cloud)

        def resampled() -> Any:
            chosen = _systematic(weights, noise.uniform())
            return tf.gather(cloud, chosen, axis=1), even, tf.gather(so_far.ancestors, chosen)

        own = cloud, weights, so_far.ancestors
        after, kept, ancestors = tf.cond(effective < count / 2, resampled, lambda: own)
        outcome = Outcome(
            so_far.loglik + tf.where(top > NEVER, top + tf.math.log(total), NEVER),
            kept,
            ancestors,
            tf.minimum(so_far.fewest, effective),
            tf.where(effective < so_far.fewest, k, so_far.worst),
            so_far.lost + tf.reduce_sum(tf.where(alive, ZERO, so_far.weights)),
        )
        return k + 1, after, outcome

    zero = tf.zeros((), tf.float64)
    first = Outcome(zero, even, tf.range(count), zero + count, span[0], zero)
    return tf.while_loop(
        lambda k, _, so_far: (k < span[1]) & (so_far.loglik > NEVER), step, (span[0], start, first)
    )[2]


def _systematic(weights: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
    """The parents of a new cloud. They stay in order, so each family stays together."""
    count = weights.shape[0]
    ends = tf.clip_by_value(tf.cast(tf.cumsum(weights) * count + shift, tf.int32), 0, count)
    passed = tf.math.unsorted_segment_sum(tf.ones_like(ends), ends, count + 1)
    return tf.minimum(tf.cumsum(passed[:count]), count - 1)


def _log_chances(
    readings: Readings,
    is_gaussian: bool,
    sensed: Sensed,
    sample: Any,
    side: Any,
    noise: Noise,
    count: int,
) -> tf.Tensor:
    """Of all the readings of a sample, for each particle."""
    signals, R = list(sensed.signals), [list(row) for row in sensed.R]

    def reveal(j: int, error: tf.Tensor, known: Any) -> None:
        """Condition the later signals' noise on that of signal j, if it is `known`."""
        for i in range(j + 1, len(signals)):
            share = tf.where(known & (R[j][j] > 0), R[i][j] / R[j][j], ZERO)
            signals[i] += tf.where(known, share * error, ZERO)
            R[i] = [own - share * other for own, other in zip(R[i], R[j], strict=True)]

    if readings.is_noisy and not is_gaussian:
        for j, drawn in enumerate(tf.unstack(noise.normal(-1, (len(signals), count)))):
            error = tf.sqrt(tf.maximum(R[j][j], 0)) * drawn
            signals[j] += error
            reveal(j, error, tf.constant(True))
    logs = tf.zeros(count, tf.float64)
    for j, output in enumerate(readings.outputs):
        observed = sample.observed[j, 0] > 0
        variance = sample.variance[j, 0] if sample.variance.shape[0] else None
        y = tf.where(observed, sample.y[j, 0], ONE)
        seen = Seen(y, side[j, 0] if tf.is_tensor(side) else None, variance)
        if is_gaussian:
            R[j][j] += ZERO if variance is None else variance
            own = normal.solve(y, seen.side, signals[j], R[j][j], ZERO, ZERO).log_chance
            reveal(j, y - signals[j], observed)
        else:
            own = log_chance_at(output, sensed.setting, signals, seen)
        logs += tf.where(observed, own, ZERO)
    return logs
