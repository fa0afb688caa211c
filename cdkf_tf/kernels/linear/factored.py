"""A linear model's square-root filter, for diffuse starts, ill-conditioned problems and states."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse, square_root
from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.linalg import diagonal, product
from cdkf_tf.kernels.linear import plain
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.smoother import History
from cdkf_tf.kernels.square_root import Factored, Noise
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition
from cdkf_tf.runtime.compilation import with_gradient

# A variance this far below the largest met is what rounding leaves of zero.
_SINGULAR = 1e-28


def run(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor, *, keep: bool
) -> tuple[Criterion, Factored, History]:
    """Filter the data. Return the criterion, the last state, and the History if `keep`."""
    m, n = sensor.H.shape
    length = data.index.shape[0]
    A0 = diffuse.initial(tf.stop_gradient(table.Phi), sensor.H, diffuse_states)

    index = data.index
    if length < table.Phi.shape[0]:  # The head of a long record needs few of the rows' factors.
        table, index = _rows(table, index), None

    result = scan(
        functools.partial(step, A0, keep),
        (square_root.start(n, m), tf.zeros((n, 1), tf.float64)),
        data.count,
        shared=(sensor, factor(sensor.R)),
        rows=(table, factor(table.Q)),
        index=index,
        data=(
            data.samples,
            tf.cast(data.index == 0, tf.float64),
            tf.range(length, 0, -1, dtype=tf.float64),
        ),
    )
    from_end, peaks, frailty = result.peak
    singular_at = tf.where(from_end > 0, length - tf.cast(from_end, tf.int32), -1)
    chi, spent = result.total
    criterion = Criterion(chi, *plain.losses(sensor, *peaks), -1, singular_at, spent, frailty)
    return criterion, result.state[0], result.emit


def _rows(table: Transition, index: tf.Tensor) -> Transition:
    """Each step's own row, with a gradient that is dense."""

    def gradient(by_rows: Transition) -> Transition:
        count = table.Phi.shape[0]
        return Transition(*(tf.math.unsorted_segment_sum(by, index, count) for by in by_rows))

    return with_gradient(lambda table: (read(table, index), gradient), table)


def step(
    A0: tf.Tensor,
    keep: bool,
    state: tuple[Any, ...],
    shared: tuple[Sensor, Any],
    row: tuple[Transition, Noise],
    item: tuple[Sample, tf.Tensor, tf.Tensor],
) -> Step:
    """Predict and update, for `scan`. The sensor's factor serves if the sample has no y_sd."""
    n, own_errors = A0.shape[0], item[0].variance.shape[0] > 0
    (sample, first, from_end), (transition, process_noise) = item, row
    sensor = shared[0].at(sample.variance)
    noise = factor(sensor.R) if own_errors else shared[1]
    drive = product(transition.Gamma, sample.v)
    prior, Theta = square_root.predict(state[0], transition.Phi, drive, process_noise, first, A0)
    mean = plain.output(prior.x, sensor, sample)
    new = square_root.update(prior, sample.y, mean, sensor.H, noise, sample.observed)

    H, R_singular = tf.stop_gradient(sensor.H), tf.reduce_any(tf.reduce_all(noise[0] == 0, 0))
    variance = tf.reduce_sum(tf.square(tf.stop_gradient(prior.S[:, n:])), 1, True)
    largest = tf.maximum((1 - first) * tf.stop_gradient(state[1]), variance)
    zero = _SINGULAR * (product(tf.square(H), largest) + diagonal(sensor.R))
    singular = tf.reduce_any(new.variances[:, 0] <= tf.where(R_singular, zero, np.float64(0)))
    return Step(
        (new.state, largest),
        (new.chi, new.spent),
        History(new.joint, new.state, Theta, new.observations) if keep else (),
        (
            tf.where(singular, from_end, np.float64(0)),
            (variance, new.observations.precision[:, 0], tf.abs(sample.y)),
            new.frailty,
        ),
    )
