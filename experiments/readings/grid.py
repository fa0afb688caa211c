"""The exact filter of one Ornstein–Uhlenbeck state, on a grid, in NumPy alone."""

from collections.abc import Callable

import numpy as np

_SCAN = np.linspace(-12, 12, 4001)
_POINTS = 400
# The grid covers where the state's log density is within this of its top.
_DEPTH = 30


def loglik(
    t: np.ndarray, rate: float, sd: float, log_chance: Callable[[int, np.ndarray], np.ndarray]
) -> float:
    """ln L for a stationary state with this rate and sd. `log_chance` takes a position and x."""
    x, weights, total = np.zeros(1), np.ones(1), 0.0
    for k, kept in enumerate(np.exp(-rate * np.diff(t, prepend=-np.inf))):
        means, variance = kept * x, sd**2 * (1 - kept**2)
        centre = weights @ means
        scan = centre + np.sqrt(weights @ (means - centre) ** 2 + variance) * _SCAN
        height = log_chance(k, scan) - _SCAN**2 / 2
        inside = np.flatnonzero(height > height.max() - _DEPTH)
        ends = scan[np.clip([inside[0] - 1, inside[-1] + 1], 0, scan.size - 1)]
        x, step = np.linspace(ends[0], ends[1], _POINTS, retstep=True)
        prior = np.exp(-((x[:, None] - means) ** 2) / (2 * variance)) @ weights
        weights = prior * np.exp(log_chance(k, x)) * step / np.sqrt(2 * np.pi * variance)
        total += np.log(weights.sum())
        weights /= weights.sum()
    return float(total)
