"""The models and data that every tool is given.

    dx/dt = (coupling - diag(th[:n])) x + C u + w,   w of intensity diag(th[n:])
    y     = H x + v,                                 v ~ N(0, R),   x(t[0]) ~ N(0, I)

The coupling is dense and skew, so F is not symmetric, and is stable for all positive `th`.
There is no input by default, because one stops statsmodels from switching to a steady gain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

LOWER_BOUND = 1e-4
_TERMS = 24

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From `th` to the log-likelihood and its gradient."""


@dataclass(frozen=True)
class Shape:
    """n states, m outputs, r ≤ 1 inputs, and `records` records of N samples, a share missing."""

    n: int
    m: int
    N: int
    missing: float = 0.0
    irregular: bool = False
    records: int = 1
    r: int = 0
    dt: float = 0.1


class Problem(NamedTuple):
    """A model, its true `th`, and records at the times `t`: records×N×r `u`, records×N×m `y`."""

    coupling: np.ndarray
    C: np.ndarray
    H: np.ndarray
    R: np.ndarray
    th: np.ndarray
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray

    def dynamics(self, th: Any, xp: Any = np) -> tuple[Any, Any]:
        """F and the noise intensity Q, in the array library `xp`."""
        n = len(self.coupling)
        return self.coupling - xp.diag(th[:n]), xp.diag(th[n:])

    def intervals(self) -> np.ndarray:
        """The interval after each sample, the last one repeated, or just one if all are equal."""
        dt = np.diff(self.t)
        return dt[:1] if np.allclose(dt, dt[0]) else np.append(dt, dt[-1])

    def discretise(self, th: Any, dt: np.ndarray, xp: Any = np) -> tuple[Any, Any, Any]:
        """Each interval's transition matrix, input response and noise covariance, stacked.

        They are blocks of Van Loan's exponential. Its Taylor coefficients serve all intervals in
        one matrix product, which is quicker than a library's `expm` of each and is safe under a
        complex step. The series is exact to rounding while the block's norm times dt is below 2.
        """
        F, Q = self.dynamics(th, xp)
        n, r = self.C.shape
        block = xp.block([[F, Q, self.C], [0 * F, -F.T, 0 * self.C], [xp.zeros((r, 2 * n + r))]])
        terms = [xp.eye(n, 2 * n + r)]
        for k in range(1, _TERMS):
            terms.append(terms[-1] @ block / k)
        powers = np.vander(dt, _TERMS, increasing=True)
        top = (powers @ xp.stack(terms).reshape(_TERMS, -1)).reshape(len(dt), n, -1)
        Phi = top[:, :, :n]
        return Phi, top[:, :, 2 * n :], top[:, :, n : 2 * n] @ Phi.swapaxes(1, 2)


def simulate(shape: Shape, seed: int = 0) -> Problem:
    """Draw a model, the same for any N, and records from it."""
    n, m, N, records = shape.n, shape.m, shape.N, shape.records
    rng = np.random.default_rng([seed, n, m])
    upper = np.triu(rng.choice([-1, 1], (n, n)) * rng.uniform(0.5, 1.5, (n, n)), 1) / np.sqrt(n)
    C, H = rng.normal(size=(n, 1))[:, : shape.r], rng.normal(size=(m, n)) / np.sqrt(n)
    R = 0.2 * np.eye(m) + 0.05
    th = np.concatenate([np.geomspace(0.1, 1.0, n), rng.uniform(0.1, 0.5, n)])
    t = shape.dt * (np.cumsum(rng.uniform(0.2, 1.8, N)) if shape.irregular else np.arange(N))
    u = rng.normal(size=(records, N, shape.r))
    problem = Problem(upper - upper.T, C, H, R, th, t, u, np.empty((records, N, m)))

    Phi, Gamma, W = problem.discretise(th, problem.intervals())
    drive = Gamma @ u[..., None] + np.linalg.cholesky(W) @ rng.normal(size=(records, N, n, 1))
    x = rng.normal(size=(records, N, n, 1))
    for k in range(N - 1):
        x[:, k + 1] = Phi[k % len(Phi)] @ x[:, k] + drive[:, k]
    y = (H @ x)[..., 0] + rng.multivariate_normal(np.zeros(m), R, (records, N))
    y[rng.random(y.shape) < shape.missing] = np.nan
    return problem._replace(y=y)


def trial_point(problem: Any, call: int = 0) -> np.ndarray:
    """A `th` within 30 % of the truth, where the gradient is not small; a new one for each call."""
    return problem.th * np.random.default_rng(call).uniform(0.7, 1.3, len(problem.th))
