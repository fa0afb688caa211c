"""The extended filter against one in NumPy whose Jacobians are written out."""

import numpy as np
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf.applications.extended import extended_filter, linearise
from cdkf_tf.runtime.compilation import compiled

A = np.array([[0.7, 0.3, 0.0], [-0.2, 0.5, 0.1], [0.1, 0.0, 0.6]])
C = np.array([[1.0, -0.5, 0.2], [0.3, 0.0, 2.0]])
W = np.array([[0.2, 0.05, 0.0], [0.05, 0.1, 0.02], [0.0, 0.02, 0.3]])
V = np.array([[0.3, 0.1], [0.1, 0.2]])


def f(x, u):
    return A @ tf.sin(x) + u * x[:1]


def h(x, u):
    return C @ (x + 0.1 * x**3) + u


@compiled
def run(prior, samples, count):
    return extended_filter(f, h, prior, (tf.constant(W), tf.constant(V)), samples, count)


def test_filter_matches_numpy_with_gaps_and_padding():
    random = np.random.default_rng(0)
    u, y = random.normal(0, 0.3, (30, 1, 1)), random.normal(size=(30, 2, 1))
    observed = random.random(y.shape) > 0.3
    observed[0], observed[4] = True, False
    x, P = np.array([[0.5], [-1.0], [0.2]]), 2 * W + 0.1
    mean, cov = run((x, P), (u, y, observed.astype(float)), np.int32(25))
    for k in range(25):
        seen = observed[k, :, 0]
        H = (C * (1 + 0.3 * x.T**2))[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + V[seen][:, seen])
        x, P = x + K @ (y[k] - C @ (x + 0.1 * x**3) - u[k])[seen], P - K @ H @ P
        assert_allclose(mean[k], x, atol=1e-12)
        assert_allclose(cov[k], P, atol=1e-12)
        Phi = A * np.cos(x.T) + u[k] * [1, 0, 0]
        x, P = A @ np.sin(x) + u[k] * x[0], Phi @ P @ Phi.T + W
    assert not np.any(mean[25:])


def test_a_map_that_ignores_the_state_has_a_zero_jacobian():
    x, u = tf.ones((3, 1), tf.float64), tf.constant([[2.0], [5.0]], tf.float64)
    value, jacobian = linearise(lambda _x, u: tf.tile(u, [1, 2]), x, u, 2)
    assert_allclose(value, u)
    assert_allclose(jacobian, np.zeros((2, 3)), strict=True)
