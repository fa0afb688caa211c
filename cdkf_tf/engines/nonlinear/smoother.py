"""Smoothing and drawing for a filter's pass, as the linear model that the filter made of it.

The state is its filtered mean plus L ξ, with ξ standard normal. One orthogonal matrix turns the ξ
before a step and the step's noises into the whitened innovation ν, the next ξ, and a rest ρ that no
reading ever sees. Read backwards it gives ξ = a ν + b ξ⁺ + c ρ. No covariance of the state is
inverted or subtracted, so it may be singular or vague.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array


class Linearised(NamedTuple):
    """Stacks over the steps. The first Q is the prior's covariance, and H and R are masked."""

    Phi: Array
    Q: Array
    H: Array
    R: Array
    innovation: Array


def roots(covariances: Array) -> Array:
    """A square root of each matrix in a stack, whatever its rank and its rows' units."""
    sd = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None]
    unit = np.where(sd > 0, sd, 1)
    sizes, vectors = np.linalg.eigh(covariances / unit / unit.swapaxes(1, 2))
    real = sizes > sizes.shape[1] * np.finfo(float).eps
    return sd * vectors * np.sqrt(np.where(real, sizes, 0))[:, None]


class Smoother:
    """How the states differ from their filtered means, given the whole record."""

    def __init__(self, model: Linearised) -> None:
        from scipy.linalg import lapack

        count, m, n = model.H.shape
        root_Q, root_R = roots(model.Q), roots(model.R)
        both = np.concatenate([model.H, np.broadcast_to(np.eye(n), (count, n, n))], 1)
        carried = both @ model.Phi
        joint = np.zeros((count, 2 * n + m, 2 * n + m))
        joint[:, : m + n, n : 2 * n] = both @ root_Q
        joint[:, :m, 2 * n :] = root_R
        lower, L = np.tri(n), np.zeros((n, n))
        factors, rows = np.empty((count, m + n, m + n)), np.empty((count, n, 2 * n + m))
        for k in range(count):
            joint[k, : m + n, :n] = carried[k] @ L
            packed, reflections, *_ = lapack.dgeqrf(joint[k].T)
            factors[k] = packed[: m + n, : m + n].T
            rows[k] = lapack.dorgqr(packed, reflections)[0][:n]
            L = factors[k, m:, m:] * lower
        self._L = factors[:, m:, m:] * lower
        white = np.linalg.solve(np.tril(factors[:, :m, :m]), model.innovation)
        self._pull = rows[:, :, :m] @ white
        self._b, self._c = rows[:, :, m : m + n], rows[:, :, m + n :]

    def moments(self) -> tuple[Array, Array]:
        """The stacked shifts of the mean, and the covariances."""
        count, n, _ = self._L.shape
        means, covariances = np.zeros((count, n, 1)), np.tile(np.eye(n), (count, 1, 1))
        unseen = self._c @ self._c.swapaxes(1, 2)
        for k in range(count - 1, 0, -1):
            b = self._b[k]
            means[k - 1] = self._pull[k] + b @ means[k]
            covariances[k - 1] = b @ covariances[k] @ b.T + unseen[k]
        covariances = self._L @ covariances @ self._L.swapaxes(1, 2)
        return self._L @ means, (covariances + covariances.swapaxes(1, 2)) / 2

    def draws(self, draws: int, random: np.random.Generator) -> Array:
        """Shifts that are drawn jointly, steps × n × draws."""
        count, n, _ = self._L.shape
        white = random.standard_normal((count, n, draws))
        for k in range(count - 1, 0, -1):
            white[k - 1] = self._pull[k] + self._b[k] @ white[k] + self._c[k] @ white[k - 1]
        return self._L @ white
