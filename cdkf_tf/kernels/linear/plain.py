"""The criterion by the plain Kalman filter: the loop that every other path must agree with."""

import tensorflow as tf

from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.kalman import Gaussian
from cdkf_tf.kernels.linalg import diagonal, product
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition


def criterion(table: Transition, sensor: Sensor, data: Data) -> Criterion:
    """Return chi = -ln L."""
    result = run(table, sensor, data)
    return Criterion(result.total, *losses(sensor, *result.peak))


def run(table: Transition, sensor: Sensor, data: Data) -> Step:
    """Filter the data. The state is a Gaussian, the total is chi, and the peak is for `losses`."""
    return scan(
        step,
        nothing(table),
        data.count,
        shared=sensor,
        rows=table,
        index=data.index,
        data=data.samples,
    )


def nothing(table: Transition) -> Gaussian:
    """The state before the first record, which the table's row 0 replaces with the prior."""
    n = table.Phi.shape[-1]
    return kalman.start(tf.zeros((n, 1), tf.float64), tf.zeros((n, n), tf.float64))


def means(
    x: tf.Tensor, transition: Transition, sensor: Sensor, sample: Sample
) -> tuple[tf.Tensor, tf.Tensor]:
    """The means of the state and of the outputs at the next sample."""
    x = product(transition.Phi, x) + product(transition.Gamma, sample.v)
    return x, output(x, sensor, sample)


def output(x: tf.Tensor, sensor: Sensor, sample: Sample) -> tf.Tensor:
    """The mean of a sample's outputs, given that of the state."""
    return product(sensor.H, x) + product(sensor.D, sample.u)


def step(state: Gaussian, sensor: Sensor, transition: Transition, sample: Sample) -> Step:
    """Predict the next sample, and condition on it."""
    Phi, Gamma, Q = transition
    state = kalman.predict(state, Phi, product(Gamma, sample.v), Q)
    e = sample.y - output(state.x, sensor, sample)
    new = kalman.update(state, e, sensor.H, sensor.at(sample.variance).R, sample.observed)
    peak = (diagonal(state.P), sample.observed / new.pivots, tf.abs(sample.y))
    return Step(new.state, new.chi, peak=peak)


def losses(
    sensor: Sensor, variance: tf.Tensor, precision: tf.Tensor, size: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """How much smaller the innovations were than the numbers that they were computed from.

    This is a Criterion's loss and contrast, from the largest state variances, inverse pivots and
    outputs that the filter met.
    """
    spread = product(tf.square(sensor.H), variance) + diagonal(sensor.R)
    contrast = tf.reduce_max(size * tf.sqrt(precision))
    return tf.maximum(tf.reduce_max(spread * precision), contrast), contrast
