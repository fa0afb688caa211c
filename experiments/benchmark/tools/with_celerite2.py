"""celerite2: its C++ factorisation, with the reverse passes that JAX and PyMC call too.

Calling those directly spares it either library's overhead.
"""

import numpy as np
from celerite2 import backprop

from experiments.benchmark.problems import Objective
from experiments.benchmark.walk import Walk

PACKAGES = ["celerite2"]


def prepare_walk(walk: Walk) -> Objective:
    """A real term, sd² exp(-lag / tau), on top of the error bars."""
    t, N = walk.t, len(walk.t)
    variances, V = walk.y_sd**2, np.ones((N, 1))
    d, by_t, by_a = np.empty((3, N))
    W, Z, by_U, by_V, by_W, by_Y, also_by_U = np.empty((7, N, 1))
    S, F = np.empty((2, N, 1, 1))
    by_c, also_by_c = np.empty((2, 1))

    def objective(th: np.ndarray) -> tuple[float, np.ndarray]:
        sd, tau, mean = th
        c, a, U, Y = np.array([1 / tau]), variances + sd**2, sd**2 * V, (walk.y - mean)[:, None]
        backprop.factor_fwd(t, c, a, U, V, d, W, S)
        backprop.solve_lower_fwd(t, c, U, W, Y, Z, F)
        weighted = Z[:, 0] / d
        loglik = -(Z[:, 0] @ weighted + np.log(d).sum() + N * np.log(2 * np.pi)) / 2

        by_Z, by_d = -weighted[:, None], (weighted**2 - 1 / d) / 2
        backprop.solve_lower_rev(t, c, U, W, Y, Z, F, by_Z, by_t, also_by_c, also_by_U, by_W, by_Y)
        backprop.factor_rev(t, c, a, U, V, d, W, S, by_d, by_W, by_t, by_c, by_a, by_U, by_V)
        by_variance = by_a.sum() + by_U.sum() + also_by_U.sum()
        by_tau = -(by_c[0] + also_by_c[0]) / tau**2
        return loglik, np.array([2 * sd * by_variance, by_tau, -by_Y.sum()])

    return objective
