"""A small system with 3 states, 1 input and 2 outputs, for the tests of `rbf`."""

import functools

import numpy as np

from cdkf_tf.applications import rbf

F = np.array([[0.4, 0.2, 0.0], [-0.3, 0.3, 0.1], [0.1, 0.0, 0.2]])
B = np.array([[1.0], [0.5], [-0.7]])
H = np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]])
W = 1e-3 * np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
V = 1e-3 * np.array([[1.0, 0.4], [0.4, 2.0]])


def f(x, u):
    return F @ x + B @ u + 0.05 * np.sin(2 * x[::-1])


def h(x):
    return H @ x + 0.05 * np.tanh(x[:2])


def experiment(random, u, x0, sensor=h, noise=1.0):
    """States, input and outputs, with `noise` times the standard deviations of W and V."""
    w = noise * random.multivariate_normal(np.zeros(3), W, len(u)).T
    x = np.tile(np.reshape(x0, (3, 1)), len(u)).astype(float)
    for k in range(len(u) - 1):
        x[:, [k + 1]] = f(x[:, [k]], u[None, [k]]) + w[:, [k]]
    return x, u, sensor(x) + noise * random.multivariate_normal(np.zeros(2), V, len(u)).T


def drive(random, samples, size=1.0):
    """An input smooth enough for each sample to be an instrument for the next."""
    return size * np.sin(random.uniform(0, 7) + np.cumsum(random.uniform(0.1, 0.5, samples)))


@functools.cache
def experiments(noise=0.1):
    random = np.random.default_rng(0)
    return [
        experiment(random, drive(random, samples, size), random.normal(0, 0.5, 3), noise=noise)
        for samples, size in zip(range(10, 70), np.linspace(0.2, 1.5, 60), strict=True)
    ]


@functools.cache
def network(linear_sensor=False, **options):
    return rbf.learn(experiments(), 10, 0, H=H if linear_sensor else None, **options)


def jacobian(function, x):
    """By central differences, at the column x."""
    steps = 1e-5 * np.eye(len(x))
    return (function(x + steps) - function(x - steps)) / 2e-5
