"""A running filter's step, for a house of three states with two inputs, at uneven times."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Update = Callable[[float, np.ndarray, np.ndarray], np.ndarray]
"""From a sample's time, readings and inputs to the state's mean."""


class Plant(NamedTuple):
    """dx/dt = F x + C u + noise of intensity W, from N(0, I), and y = H x + N(0, R)."""

    F: np.ndarray
    C: np.ndarray
    W: np.ndarray
    H: np.ndarray
    R: np.ndarray
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    """These two have a row for each sample."""
    means: np.ndarray
    """The filter's, by the eigenvectors of F."""


def plant(N: int = 5000) -> Plant:
    """Draw a record, and filter it."""
    F = np.array([[-1.0, 0.6, 0.4], [0.1, -0.15, 0], [2, 0, -2]])
    C, W = np.array([[0, 0], [0.05, 0], [0, 1]]), np.diag([0.01, 0.02, 0.05])
    H, R, random = np.eye(1, 3), np.array([[0.01]]), np.random.default_rng(0)
    t, u = np.cumsum(random.uniform(0.1, 1, N)), random.normal(size=(N, 2))
    rates, V = np.linalg.eig(F)
    back, pairs = np.linalg.inv(V), rates[:, None] + rates
    truth, x, P = random.normal(size=3), np.zeros(3), np.eye(3)
    y, means = np.zeros((N, 1)), np.zeros((N, 3))
    for k in range(N):
        if k:
            dt = t[k] - t[k - 1]
            Phi = V * np.exp(rates * dt) @ back
            drive = V * (np.expm1(rates * dt) / rates) @ back @ C @ u[k - 1]
            Q = V @ (back @ W @ back.T * np.expm1(pairs * dt) / pairs) @ V.T
            truth = Phi @ truth + drive + np.linalg.cholesky(Q) @ random.normal(size=3)
            x, P = Phi @ x + drive, Phi @ P @ Phi.T + Q
        y[k] = H @ truth + np.sqrt(R[0]) * random.normal()
        K = P @ H.T / (H @ P @ H.T + R)
        x, P = x + K @ (y[k] - H @ x), P - K @ H @ P
        means[k] = x
    return Plant(F, C, W, H, R, t, u, y, means)


def measure(update: Update, plant: Plant) -> dict[str, Any]:
    """The time of each step but the first, which may compile. Every mean must be right."""
    times, means = [], []
    for sample in zip(plant.t.tolist(), plant.y, plant.u, strict=True):
        began = time.perf_counter()
        mean = update(*sample)
        times.append(time.perf_counter() - began)
        means.append(mean.ravel().copy())
    if not np.allclose(means, plant.means, rtol=1e-7, atol=1e-7):
        raise ArithmeticError("the states are not those of the reference")
    return {"first": times[0], "times": times[1:]}
