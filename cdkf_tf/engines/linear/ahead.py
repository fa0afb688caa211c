"""Predictions several samples ahead, for all samples at once.

The transitions over 1, 2, 4, … samples are built by doubling, so the cost grows with N and only
with the logarithm of the horizon.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import states
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.protocol import Moments
from cdkf_tf.kernels import diffuse
from cdkf_tf.kernels.linear import estimates
from cdkf_tf.support.arrays import Array


class Moves(NamedTuple):
    """A stack of maps x ← Φ x + drive + N(0, Q)."""

    Phi: Array
    drive: Array
    Q: Array

    def at(self, where: np.ndarray) -> "Moves":
        return Moves(self.Phi[where], self.drive[where], self.Q[where])

    def then(self, later: "Moves") -> "Moves":
        Phi = later.Phi
        return Moves(
            Phi @ self.Phi, Phi @ self.drive + later.drive, Phi @ self.Q @ Phi.mT + later.Q
        )


def predict(discretisation: Discretisation, batch: Batch, values: Array, horizon: int) -> Moments:
    """Each sample of one record, given the readings at least `horizon` samples before it."""
    steps, system, (*_, beliefs) = states.estimate(
        estimates.filtered, discretisation, batch, values
    )
    (Phi, Gamma, Q), (H, D, R) = ([part.numpy() for part in group] for group in system)
    n, index = H.shape[1], steps.index
    single = Moves(Phi[index], Gamma[index] @ steps.samples.v[: steps.count], Q[index])

    # Entry 0 is the prior, before the first reading, and entry k + 1 the filter after sample k.
    A0 = np.asarray(diffuse.initial(system[0].Phi, system[1].H, discretisation.diffuse))
    S, left = steps.collect(beliefs.S), steps.collect(beliefs.unknown.left)[:, None, None]
    x = np.concatenate([single.drive[:1], steps.collect(beliefs.x)])
    P = np.concatenate([single.Q[:1], S[:, :, n:] @ S[:, :, n:].mT])
    A = np.concatenate([A0[None], S[:, :, :n] * (left > 0)])
    whole = np.concatenate([A0[None], steps.collect(beliefs.unknown.whole) * (left > 0)])

    origin = np.maximum(np.arange(batch.t.size) - min(horizon, batch.t.size) + 1, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        move = between(single, np.append(0, steps.step_of)[origin], steps.step_of)
        mean = move.Phi @ x[origin] + move.drive
        cov = move.Phi @ P[origin] @ move.Phi.mT + move.Q
        y_mean = H @ mean + D @ steps.samples.u[steps.step_of]
        y_cov = H @ cov @ H.T + R + np.square(batch.y_sd.T)[:, None] * np.eye(len(R))
    discretisation.require_finite(values, mean, cov, y_mean, y_cov)
    if A0.any():
        A, size = move.Phi @ A[origin], np.square(move.Phi @ whole[origin]).sum(-1)
        cov, y_cov = with_unknown(cov, A, size), with_unknown(y_cov, H @ A, size @ np.square(H).T)
    return Moments(mean[:, :, 0].T, cov, y_mean[:, :, 0].T, y_cov)


def between(single: Moves, first: np.ndarray, last: np.ndarray) -> Moves:
    """For each pair, the map from the state at step `first` to that at step `last`."""
    count, n, _ = single.Phi.shape
    total = Moves(
        np.tile(np.eye(n), (first.size, 1, 1)),
        np.zeros((first.size, n, 1)),
        np.zeros((first.size, n, n)),
    )
    # Entry k of `span` covers the `size` steps from k on.
    span, size, reached, remaining = single, 1, first.copy(), last - first
    while size <= remaining.max():
        taking = np.flatnonzero(remaining & size)
        longer = total.at(taking).then(span.at(reached[taking] + 1))
        for part, new in zip(total, longer, strict=True):
            part[taking] = new
        reached[taking] += size
        span = span.then(span.at(np.minimum(np.arange(count) + size, count - 1)))
        size *= 2
    return total


def with_unknown(cov: Array, A: Array, size: Array) -> Array:
    """`cov` with ±infinity where the diffuse part A shows above the rounding of `size`."""
    norms = np.linalg.norm(A, axis=-1, keepdims=True)
    shows = norms > diffuse.ROUNDING * np.sqrt(size)[:, :, None]
    flat = A @ A.mT
    infinite = shows & shows.mT & (np.abs(flat) > diffuse.ROUNDING * norms * norms.mT)
    return np.where(infinite, np.copysign(np.inf, flat), cov)
