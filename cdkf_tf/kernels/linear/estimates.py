"""A linear model's filtered and smoothed moments, from the square-root filter's steps."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse, smoother
from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.linear import factored
from cdkf_tf.kernels.scan import read
from cdkf_tf.kernels.smoother import History
from cdkf_tf.kernels.square_root import Factored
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
    criterion, _, history = factored.run(table, sensor, data, diffuse_states, keep=True)
    return criterion, *of_history(history, sensor.H), history.filtered


def of_history(history: History, H: tf.Tensor) -> tuple[Estimates, tf.Tensor]:
    """The filtered states with the predicted outputs, and the whitened innovations."""
    (before, after, _, seen), n = history, H.shape[1]
    moments = Estimates(
        after.x,
        _covariance(after.S, after.unknown, tf.eye(n, dtype=tf.float64)),
        before.x[:, n:],
        _covariance(before.S[:, n:], before.unknown, H),
    )
    white = tf.where(seen.precision > 0, seen.e * tf.sqrt(seen.precision), np.float64("nan"))
    return moments, white[:, :, 0]


@compiled
def smoothed(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor
) -> tuple[Criterion, Estimates]:
    """Return the states of one record given all of it, and the outputs of a fresh measurement."""
    n = sensor.H.shape[1]
    criterion, _, history = factored.run(table, sensor, data, diffuse_states, keep=True)
    shift, S = smoother.smoothed(history, data.count)
    mean = history.filtered.x + shift
    unknown = history.filtered.unknown
    unknown = unknown._replace(left=tf.fill(unknown.left.shape, read(unknown.left, data.count - 1)))
    return criterion, Estimates(
        mean,
        _covariance(S, unknown, tf.eye(n, dtype=tf.float64)),
        product(sensor.H, mean) + product(sensor.D, data.samples.u),
        _covariance(product(sensor.H, S), unknown, sensor.H) + sensor.R,
    )


@compiled
def history_of(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor
) -> tuple[Criterion, History]:
    """Return what the filter did, for `smoother.drawn`."""
    criterion, _, history = factored.run(table, sensor, data, diffuse_states, keep=True)
    return criterion, history


def _covariance(S: tf.Tensor, unknown: diffuse.Unknown, M: tf.Tensor) -> tf.Tensor:
    """The covariances of M x, given their stacked factors S."""
    n = M.shape[1]
    return diffuse.covariance(
        S[:, :, :n], S[:, :, n:], diffuse.floor(unknown, M), unknown.left[:, None, None]
    )
