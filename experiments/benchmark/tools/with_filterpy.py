"""filterpy's Kalman filter, with each interval's matrices from one call of SciPy's `expm`."""

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm

from experiments.benchmark.tracking import Plant, Update

PACKAGES = ["filterpy", "scipy"]


def tracker(plant: Plant) -> Update:
    """Van Loan's block matrix, with the held inputs as further states."""
    n, r = plant.C.shape
    size = n + r
    block = np.zeros((2 * size, 2 * size))
    block[:n, :n], block[:n, n:size] = plant.F, plant.C
    block[size:, size:], block[:n, size : size + n] = -block[:size, :size].T, plant.W
    kalman = KalmanFilter(n, len(plant.H), r)
    kalman.x, kalman.H, kalman.R = np.zeros(n), plant.H, plant.R
    last: list[tuple[float, np.ndarray]] = []

    def update(t: float, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        if last:
            then, held = last.pop()
            E = expm(block * (t - then))
            Phi = E[:n, :n]
            kalman.predict(held, E[:n, n:size], Phi, E[:n, size : size + n] @ Phi.T)
        kalman.update(y)
        last.append((t, u))
        return np.asarray(kalman.x)

    return update
