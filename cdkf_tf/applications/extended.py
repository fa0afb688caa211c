"""The discrete extended Kalman filter, with Jacobians from automatic differentiation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.linalg import transpose
from cdkf_tf.kernels.scan import Step, scan

Map = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
"""Takes states as the columns of an n×c matrix, and an r×1 input. Maps each column on its own."""


def linearise(function: Map, x: tf.Tensor, u: tf.Tensor, size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `function(x, u)`, size×1, and its Jacobian by x, size×n."""
    # Copy i of x receives the gradient of output i, so one backward pass gives every row.
    copies = tf.tile(x, [1, size])
    with tf.GradientTape() as tape:
        tape.watch(copies)
        values = function(copies, u)
    gradients = tape.gradient(
        values,
        copies,
        output_gradients=tf.constant(np.eye(size)),
        unconnected_gradients=tf.UnconnectedGradients.ZERO,
    )
    return values[:, :1], transpose(gradients)


def extended_filter(
    f: Map,
    h: Map,
    prior: tuple[tf.Tensor, tf.Tensor],
    noise: tuple[tf.Tensor, tf.Tensor],
    samples: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    count: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Filter x[k+1] = f(x[k], u[k]) + w, y[k] = h(x[k], u[k]) + v over `count` samples.

    `prior` is the mean and covariance at the first sample, and `noise` the covariances of w and v.
    `samples` holds u, y and `observed` as stacks of columns. y is finite even where `observed` is
    0. Returns the stacked means and covariances, each given the samples up to and with its own.
    """
    W, V = noise

    def step(state: Any, _shared: Any, _row: Any, sample: Any) -> Step:
        u, y, observed = sample
        expected, H = linearise(h, state[0], u, V.shape[0])
        x, P = kalman.update(kalman.Gaussian(*state), y - expected, H, V, observed).state
        following, Phi = linearise(f, x, u, W.shape[0])
        return Step((following, kalman.propagate(P, Phi, W)), emit=(x, P))

    return scan(step, prior, count, data=samples).emit
