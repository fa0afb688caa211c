"""What a filter left behind, as arrays over the steps, and the smoother that works from it.

A reading may widen the state's variance, as an outlier does. So this is the smoother of Rauch, Tung
and Striebel, which needs only the moments, and not the one that undoes a square-root filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.support.arrays import Array, roots

# Below this share of the largest, an eigenvalue of a correlation matrix is taken for zero.
_SINGULAR = 1e-11


class Beliefs(NamedTuple):
    """x + U δ + N(0, P) at each step, where nothing is known of δ."""

    x: Array
    P: Array
    U: Array
    """It has no columns without a diffuse start."""
    whole: Array
    """What U would be if nothing had been observed, to tell it from rounding."""

    @classmethod
    def proper(cls, x: Array, P: Array) -> "Beliefs":
        """With nothing diffuse."""
        return cls(x, P, x[..., :0], x[..., :0])

    def at(self, where: np.ndarray) -> "Beliefs":
        """At some of the steps."""
        return Beliefs(*(part[where] for part in self))


class Trail(NamedTuple):
    """One pass."""

    steps: Batch
    Phi: Array
    Q: Array
    """These two lead to each step from the one before. Φ drops the totals that start again."""
    prior: Beliefs
    filtered: Beliefs
    before: tuple[Array, Array]
    """The signals' moments just before each reading, steps × m × …."""
    log_chances: Array
    """Steps × m, with NaN for a reading that does not count."""
    u: Array
    signals: Callable[[Beliefs], Beliefs]
    """The signals, given the state at each sample."""
    ahead: Callable[[int], Beliefs]
    """The state at each sample, given the readings at least so many samples before."""


def smoothed(trail: Trail) -> Beliefs:
    """The state at each step, given all of one record."""
    gains, scatter = _backwards(trail)
    x, P, U, whole = (part.copy() for part in trail.filtered)
    for k in reversed(range(len(gains))):
        J = gains[k]
        x[k] += J @ (x[k + 1] - trail.prior.x[k + 1])
        P[k] = scatter[k] + J @ P[k + 1] @ J.T
        U[k] = J @ U[k + 1]
    return Beliefs(x, P, U, whole)


def drawn(trail: Trail, draws: int, random: np.random.Generator) -> Array:
    """Paths given all of one record, steps × n × draws."""
    gains, scatter = _backwards(trail)
    x, P = trail.filtered[:2]
    root = roots(np.concatenate([scatter, P[-1:]]))
    paths = x + root @ random.standard_normal((*x.shape[:2], draws))
    for k in reversed(range(len(gains))):
        paths[k] += gains[k] @ (paths[k + 1] - trail.prior.x[k + 1])
    return paths


def _backwards(trail: Trail) -> tuple[Array, Array]:
    """The regression of each state on the next, and the covariance about it."""
    Phi, Q, (_, P, U, _), ahead = trail.Phi[1:], trail.Q[1:], trail.filtered, trail.prior.P[1:]
    P, U, n = P[:-1], U[:-1], P.shape[1]
    gains = P @ Phi.mT @ _inverse(ahead)
    for k in np.flatnonzero(U.any((1, 2))):
        # The limit for an ever wider δ: the gain takes Φ U back to U, and regresses on the rest.
        sd = np.sqrt(np.abs(ahead[k].diagonal()) + np.square(Phi[k] @ U[k]).sum(1))
        sd = np.where(sd > 0, sd, 1)
        left, sizes, right = np.linalg.svd(Phi[k] @ U[k] / sd[:, None])
        rank = np.count_nonzero(sizes > _SINGULAR * sizes[0])
        exact = U[k] @ right[:rank].T / sizes[:rank] @ (left[:, :rank].T / sd)
        rest = left[:, rank:].T / sd
        regressed = rest.T @ _inverse(rest @ ahead[k] @ rest.T) @ rest if rank < n else 0 * exact
        gains[k] = exact + (P[k] @ Phi[k].T - exact @ ahead[k]) @ regressed
    kept = np.eye(n) - gains @ Phi
    return gains, kept @ P @ kept.mT + gains @ Q @ gains.mT


def _inverse(cov: Array) -> Array:
    """A generalised inverse that does not depend on the states' units."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(variances > 1e-280, variances, np.inf))
    scale = 1 / sd[..., None] / sd[..., None, :]
    return np.linalg.pinv(cov * scale, _SINGULAR, hermitian=True) * scale
