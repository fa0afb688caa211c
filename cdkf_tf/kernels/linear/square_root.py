"""The square-root filter, for diffuse starts, ill-conditioned problems and state estimates.

The state is x + S (δ, z), with δ unknown and z standard normal. S holds standard deviations where
the plain filter holds variances, so it loses half as many digits. The outputs join the state as
further rows, and are conditioned on one at a time. R may be dense or singular.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.kalman import propagate, surprise
from cdkf_tf.kernels.linalg import diagonal, product, row_basis, transpose
from cdkf_tf.kernels.linear import diffuse, plain
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition

# A variance this far below the largest met is what rounding leaves of zero.
_SINGULAR = 1e-28


class Factored(NamedTuple):
    """A distribution of the state, or of the state and the outputs."""

    x: tf.Tensor
    S: tf.Tensor
    """n columns for δ, then n + m for z."""
    E: tf.Tensor
    """A zero added to the covariance, for its gradient: see `factor`."""
    unknown: diffuse.Unknown


class Observation(NamedTuple):
    """What one output did to the sources w = (δ, z): before it, w is κ e + (I - κ fᵀ) w after."""

    e: tf.Tensor
    f: tf.Tensor
    kappa: tf.Tensor
    precision: tf.Tensor
    """1 / the variance of e, or 0 if the output was missing or went to fix δ."""


class Trace(NamedTuple):
    """One sample's step, or a stack of them."""

    predicted: Factored
    """Of the state and the outputs."""
    filtered: Factored
    """Of the state."""
    Theta: tf.Tensor
    """(z of the sample before, process noise) in terms of this sample's first n entries of z."""
    observations: Observation


def moments(belief: Factored) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the covariance of a state of which nothing is diffuse any more."""
    root = belief.S[:, belief.x.shape[0] :]
    return belief.x, product(root, transpose(root)) + belief.E


def run(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor, *, keep: bool
) -> tuple[Criterion, Factored, Trace]:
    """Filter the data. Return the criterion, the last state, and each step's Trace if `keep`."""
    m, n = sensor.H.shape
    length = data.index.shape[0]
    A0 = diffuse.initial(tf.stop_gradient(table.Phi), sensor.H, diffuse_states)
    own_errors = data.samples.variance.shape[1] > 0

    def step(
        state: tuple[Factored, tf.Tensor],
        shared: tuple[Sensor, tuple[tf.Tensor, tf.Tensor]],
        row: tuple[Transition, tuple[tf.Tensor, tf.Tensor]],
        item: tuple[Sample, tf.Tensor, tf.Tensor],
    ) -> Step:
        sample, start, from_end = item
        sensor = shared[0].at(sample.variance)
        noise = factor(sensor.R) if own_errors else shared[1]
        R_singular = tf.reduce_any(tf.reduce_all(noise[0] == 0, 0))
        predicted, Theta = _predict(state[0], sensor, noise, *row, sample, start, A0)
        H = tf.stop_gradient(sensor.H)
        variance = tf.reduce_sum(tf.square(tf.stop_gradient(predicted.S[:n, n:])), 1, True)
        largest = tf.maximum((1 - start) * tf.stop_gradient(state[1]), variance)
        outputs = scan(
            _observe,
            predicted,
            m,
            data=(
                np.eye(n + m)[n:, :, None],
                sample.y,
                sample.observed,
                diffuse.floor(predicted.unknown, H),
            ),
        )
        after, (observations, B) = outputs.state, outputs.emit
        filtered = Factored(after.x[:n], after.S[:n], after.E[:n, :n], after.unknown)
        zero = _SINGULAR * (product(tf.square(H), largest) + diagonal(sensor.R))
        singular = tf.reduce_any(B[:, 0] <= tf.where(R_singular, zero, np.float64(0)))
        return Step(
            (filtered, largest),
            outputs.total,
            Trace(predicted, filtered, Theta, observations) if keep else (),
            (
                tf.where(singular, from_end, np.float64(0)),
                (variance, observations.precision[:, 0], tf.abs(sample.y)),
                outputs.peak,
            ),
        )

    x, S, E = (tf.zeros((n, columns), tf.float64) for columns in (1, 2 * n + m, n))
    result = scan(
        step,
        (Factored(x, S, E, diffuse.nothing(n)), x),
        data.count,
        shared=(sensor, factor(sensor.R)),
        rows=(table, factor(table.Q)),
        index=data.index,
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


def _predict(
    belief: Factored,
    sensor: Sensor,
    sensor_noise: tuple[tf.Tensor, tf.Tensor],
    transition: Transition,
    process_noise: tuple[tf.Tensor, tf.Tensor],
    sample: Sample,
    start: tf.Tensor,
    A0: tf.Tensor,
) -> tuple[Factored, tf.Tensor]:
    """The joint distribution of the next state and outputs, and the Θ that kept S narrow."""
    n = sensor.H.shape[1]
    x, y = plain.means(belief.x, transition, sensor, sample)
    S = product(transition.Phi, belief.S)
    A = S[:, :n] * tf.sign(tf.stop_gradient(belief.unknown.left)) + start * A0
    wide = tf.concat([S[:, n:], process_noise[0]], 1)
    Theta = row_basis(wide)
    both = tf.concat([np.eye(n), sensor.H], 0)
    S = product(both, tf.concat([A, product(wide, Theta)], 1))
    E = propagate(belief.E, transition.Phi, process_noise[1])
    return Factored(
        tf.concat([x, y], 0),
        tf.concat([S, tf.pad(sensor_noise[0], [[n, 0], [0, 0]])], 1),
        propagate(E, both, tf.pad(sensor_noise[1], [[n, 0], [n, 0]])),
        diffuse.advance(belief.unknown, transition.Phi, start, A0),
    ), Theta


def _observe(belief: Factored, _: None, __: None, output: tuple[tf.Tensor, ...]) -> Step:
    """Condition on the row that `pick` picks having the value y."""
    pick, y, observed, floor = output
    x, S, E, unknown = belief
    n, one = unknown.whole.shape[0], np.float64(1)
    of_delta = (np.arange(S.shape[1]) < n)[:, None].astype(float)
    f = product(transpose(S), pick)
    fixes = (observed > 0) & diffuse.depends(transpose(f[:n]), floor, unknown.left)
    counts = (observed > 0) & ~fixes

    e = y - product(transpose(pick), x)
    c = product(E, pick)
    c_own = product(transpose(pick), c)
    B = tf.reduce_sum(tf.square(f[n:])) + c_own
    used = tf.where(fixes, of_delta, 1 - of_delta) * observed
    size = tf.where(fixes, tf.reduce_sum(tf.square(f[:n])), tf.where(counts & (B > 0), B, one))
    kappa = used * f / size
    precision = tf.cast(counts, tf.float64) / size
    K = product(S, kappa) + c * precision
    f = tf.where(fixes, f, f * (1 - of_delta))

    spent = tf.cast(fixes[0, 0], tf.float64)
    after = Factored(
        x + K * e,
        S - K * transpose(f),
        E - K * transpose(c) - c * transpose(K) + c_own * K * transpose(K),
        unknown._replace(left=unknown.left - spent),
    )
    chi = surprise(e, 1 / size, size, one) * tf.cast(counts[0, 0], tf.float64)
    chi += spent * tf.math.log(size[0, 0]) / 2
    frailty = spent * tf.sqrt(tf.stop_gradient(floor[0] / size[0, 0])) / diffuse.ROUNDING
    B = tf.where(counts, B, np.float64("inf"))
    return Step(after, (chi, spent), (Observation(e, f, kappa, precision), B), frailty)
