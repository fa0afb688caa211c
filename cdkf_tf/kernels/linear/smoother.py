"""Filtered and smoothed moments, from the square-root filter's steps.

The smoother works on the sources w = (δ, z) and not on the state. Each step of the filter changed
them by projections and rotations, which it undoes. No covariance is inverted or subtracted, so a
singular prediction is no special case and the results are positive semidefinite.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import product, row_basis, transpose
from cdkf_tf.kernels.linear import diffuse, square_root
from cdkf_tf.kernels.linear.square_root import Factored, Observation, Trace
from cdkf_tf.kernels.scan import Step, read, scan
from cdkf_tf.kernels.system import Criterion, Data, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled


class Estimates(NamedTuple):
    """Stacks over the samples."""

    mean: tf.Tensor
    cov: tf.Tensor
    y_mean: tf.Tensor
    y_cov: tf.Tensor


@compiled
def filtered(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor
) -> tuple[Criterion, Estimates, tf.Tensor, Factored]:
    """Return the filtered states with the predicted outputs, and the whitened innovations.

    Last come the filtered states again, as the filter holds them.
    """
    n = sensor.H.shape[1]
    criterion, _, (before, after, _, seen) = square_root.run(
        table, sensor, data, diffuse_states, keep=True
    )
    moments = Estimates(
        after.x,
        _covariance(after.S, after.unknown, tf.eye(n, dtype=tf.float64)),
        before.x[:, n:],
        _covariance(before.S[:, n:], before.unknown, sensor.H),
    )
    white = tf.where(seen.precision > 0, seen.e * tf.sqrt(seen.precision), np.float64("nan"))
    return criterion, moments, white[:, :, 0], after


@compiled
def smoothed(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor
) -> tuple[Criterion, Estimates]:
    """Return the states of one record given all of it, and the outputs of a fresh measurement."""
    m, n = sensor.H.shape
    criterion, _, trace = square_root.run(table, sensor, data, diffuse_states, keep=True)
    sources = 2 * n + m
    # Column 0 is the mean of w, and the others are what S is to the state.
    at_end = tf.constant(np.eye(sources, 1 + n + sources, 1))
    states = scan(_step_back, at_end, data.count, data=trace, reverse=True).emit
    mean, S = trace.filtered.x + states[:, :, :1], states[:, :, 1:]
    unknown = trace.filtered.unknown
    unknown = unknown._replace(left=tf.fill(unknown.left.shape, read(unknown.left, data.count - 1)))
    return criterion, Estimates(
        mean,
        _covariance(S, unknown, tf.eye(n, dtype=tf.float64)),
        product(sensor.H, mean) + product(sensor.D, data.samples.u),
        _covariance(product(sensor.H, S), unknown, sensor.H) + sensor.R,
    )


@compiled
def drawn(
    table: Transition,
    sensor: Sensor,
    data: Data,
    diffuse_states: tf.Tensor,
    at_end: tf.Tensor,
    noise: tf.Tensor,
) -> tuple[Criterion, tf.Tensor]:
    """Return paths of the state given one record, as the columns of a stack.

    `at_end` and each entry of `noise` are standard normal, with 2n + m rows and a column a path.
    """
    criterion, _, trace = square_root.run(table, sensor, data, diffuse_states, keep=True)
    n = sensor.H.shape[1]

    def step(w: tf.Tensor, _: None, __: None, item: tuple[Trace, tf.Tensor]) -> Step:
        trace, noise = item
        earlier, dropped = _undo(w, trace, np.ones((1, w.shape[1])))
        return Step(earlier + product(dropped, noise), emit=product(trace.filtered.S, w))

    known = (np.arange(at_end.shape[0]) >= n)[:, None].astype(float)
    paths = scan(step, at_end * known, data.count, data=(trace, noise), reverse=True).emit
    return criterion, trace.filtered.x + paths


def _covariance(S: tf.Tensor, unknown: diffuse.Unknown, M: tf.Tensor) -> tf.Tensor:
    """The covariances of M x, given their stacked factors S."""
    n = M.shape[1]
    return diffuse.covariance(
        S[:, :, :n], S[:, :, n:], diffuse.floor(unknown, M), unknown.left[:, None, None]
    )


def _step_back(w: tf.Tensor, _: None, __: None, trace: Trace) -> Step:
    """From the sources after this sample to those after the one before."""
    n = trace.Theta.shape[1]
    earlier, dropped = _undo(w, trace, np.eye(1, w.shape[1]))
    wide = tf.concat([earlier[:, n + 1 :], dropped], 1)
    narrow = tf.concat([earlier[:, : n + 1], product(wide, row_basis(wide))], 1)
    return Step(narrow, emit=product(trace.filtered.S, w))


def _undo(w: tf.Tensor, trace: Trace, of_mean: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Undo one step on the columns of w, of which `of_mean` marks those that hold a mean.

    Also return a factor of the part of z that Θ dropped. That reaches no later sample, so it is
    still standard normal.
    """
    m, n = trace.observations.e.shape[0], trace.Theta.shape[1]

    def undo(w: tf.Tensor, _: None, __: None, seen: Observation) -> Step:
        return Step(w + seen.kappa * (seen.e * of_mean - product(transpose(seen.f), w)))

    w = scan(undo, w, m, data=trace.observations, reverse=True).state
    Theta = trace.Theta[: n + m]
    dropped = np.eye(n + m, 2 * n + m) - product(Theta, transpose(trace.Theta))
    return tf.concat([w[:n], product(Theta, w[n : 2 * n])], 0), tf.pad(dropped, [[n, 0], [0, 0]])
