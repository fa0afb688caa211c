"""A damped random walk, read at uneven times with error bars, as a quasar's brightness is.

x has the variance th[0]² and the time constant th[1]        y = th[2] + x + N(0, y_sd²)
"""

from typing import NamedTuple

import numpy as np

_COMPLEX_STEP = 1e-30


class Walk(NamedTuple):
    """The true `th`, and a record."""

    th: np.ndarray
    t: np.ndarray
    y: np.ndarray
    y_sd: np.ndarray


def wander(N: int = 10_000) -> Walk:
    """Draw a record, whose intervals are exponential with a mean of 1."""
    rng, th = np.random.default_rng(0), np.array([0.3, 50.0, 1.0])
    t, y_sd = np.cumsum(rng.exponential(1, N)), rng.uniform(0.02, 0.1, N)
    x = th[0] * rng.normal(size=N)
    for k, kept in enumerate(np.exp(-np.diff(t) / th[1]), 1):
        x[k] = kept * x[k - 1] + np.sqrt(1 - kept**2) * x[k]
    return Walk(th, t, th[2] + x + y_sd * rng.normal(size=N), y_sd)


def reference(walk: Walk, th: np.ndarray) -> tuple[float, np.ndarray]:
    """ln L and its gradient, by a complex step through the textbook's filter."""
    sd, tau, mean = (th + 1j * _COMPLEX_STEP * np.eye(3)).T
    x, P, loglik = 0 * sd, sd**2, 0 * sd
    for dt, y, error in zip(np.diff(walk.t, prepend=walk.t[0]), walk.y, walk.y_sd, strict=True):
        kept = np.exp(-dt / tau)
        x, P = kept * x, kept**2 * P + (1 - kept**2) * sd**2
        e, B = y - mean - x, P + error**2
        loglik -= (np.log(2 * np.pi * B) + e**2 / B) / 2
        x, P = x + P / B * e, P * error**2 / B
    return loglik[0].real, loglik.imag / _COMPLEX_STEP
