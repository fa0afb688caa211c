"""Kalman's filter in square-root form, as three pure functions: start, predict and update.

The state is x + S (δ, z), with δ unknown and z standard normal. S holds standard deviations where
the covariance form holds variances, so it loses half as many digits. The outputs join the state as
further rows, and are conditioned on one at a time. R may be dense or singular.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse
from cdkf_tf.kernels.kalman import propagate, surprise
from cdkf_tf.kernels.linalg import product, row_basis, transpose
from cdkf_tf.kernels.scan import Step, scan

Noise = tuple[tf.Tensor, tf.Tensor]
"""A covariance as `factor` gives it."""


class Factored(NamedTuple):
    """A distribution of the state, or of the state and the outputs."""

    x: tf.Tensor
    S: tf.Tensor
    """n columns for δ, then n for z, and after an update m more."""
    E: tf.Tensor
    """A zero added to the covariance, for its gradient: see `factor`."""
    unknown: diffuse.Unknown


class Observation(NamedTuple):
    """What one output did to the sources w = (δ, z): before it, w is κ e + (I - κ fᵀ) w after."""

    e: tf.Tensor
    f: tf.Tensor
    kappa: tf.Tensor
    precision: tf.Tensor
    """1 / the variance of e, or 0 if the output was missing or went to fix δ."""


class Conditioning(NamedTuple):
    """What one more sample does."""

    state: Factored
    joint: Factored
    """Of the state and the outputs, before it."""
    observations: Observation
    variances: tf.Tensor
    """Each output's, given those before it, or infinity if it does not count."""
    chi: tf.Tensor
    spent: tf.Tensor
    frailty: tf.Tensor
    """The last three are this sample's part of a Criterion."""


def start(n: int, m: int) -> Factored:
    """A state of exactly zero. The first `predict` adds the prior, as its noise."""
    x, S, E = (tf.zeros((n, columns), tf.float64) for columns in (1, 2 * n + m, n))
    return Factored(x, S, E, diffuse.nothing(n))


def predict(
    state: Factored, Phi: tf.Tensor, drive: tf.Tensor, noise: Noise, first: tf.Tensor, A0: tf.Tensor
) -> tuple[Factored, tf.Tensor]:
    """The state after x ← Φ x + drive + noise, and the Θ that kept S narrow.

    `first` is 1 at a record's first sample, where A0 δ joins the state, and else 0. Θ gives
    (the z before, the noise) in terms of the new z.
    """
    n = state.x.shape[0]
    S = product(Phi, state.S)
    A = S[:, :n] * tf.sign(tf.stop_gradient(state.unknown.left)) + first * A0
    wide = tf.concat([S[:, n:], noise[0]], 1)
    Theta = row_basis(wide)
    return Factored(
        product(Phi, state.x) + drive,
        tf.concat([A, product(wide, Theta)], 1),
        propagate(state.E, Phi, noise[1]),
        diffuse.advance(state.unknown, Phi, first, A0),
    ), Theta


def update(
    state: Factored, y: tf.Tensor, mean: tf.Tensor, H: tf.Tensor, noise: Noise, observed: tf.Tensor
) -> Conditioning:
    """Condition a predicted state on the `observed` entries of y = mean + H (its error) + noise."""
    m, n = H.shape
    both = tf.concat([np.eye(n), H], 0)
    joint = Factored(
        tf.concat([state.x, mean], 0),
        tf.concat([product(both, state.S), tf.pad(noise[0], [[n, 0], [0, 0]])], 1),
        propagate(state.E, both, tf.pad(noise[1], [[n, 0], [n, 0]])),
        state.unknown,
    )
    floor = diffuse.floor(state.unknown, tf.stop_gradient(H))
    outputs = scan(_observe, joint, m, data=(np.eye(n + m)[n:, :, None], y, observed, floor))
    x, S, E, unknown = outputs.state
    after = Factored(x[:n], S[:n], E[:n, :n], unknown)
    (observations, variances), (chi, spent) = outputs.emit, outputs.total
    return Conditioning(after, joint, observations, variances, chi, spent, outputs.peak)


def moments(state: Factored) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the covariance of a state of which nothing is diffuse any more."""
    root = state.S[:, state.x.shape[0] :]
    return state.x, product(root, transpose(root)) + state.E


def _observe(state: Factored, _: None, __: None, output: tuple[tf.Tensor, ...]) -> Step:
    """Condition on the row that `pick` picks having the value y."""
    pick, y, observed, floor = output
    x, S, E, unknown = state
    n, one = unknown.whole.shape[0], np.float64(1)
    of_delta = (np.arange(S.shape[1]) < n)[:, None].astype(float)
    f = product(transpose(S), pick)
    fixes = (observed > 0) & diffuse.depends(transpose(f[:n]), floor, unknown.left)
    counts = (observed > 0) & ~fixes

    e = y - product(transpose(pick), x)
    c = product(E, pick)
    c_own = product(transpose(pick), c)
    B = tf.reduce_sum(tf.square(f[n:])) + c_own
    used = tf.where(fixes, of_delta, 1 - of_delta) * observed
    size = tf.where(fixes, tf.reduce_sum(tf.square(f[:n])), tf.where(counts & (B > 0), B, one))
    kappa = used * f / size
    precision = tf.cast(counts, tf.float64) / size
    K = product(S, kappa) + c * precision
    f = tf.where(fixes, f, f * (1 - of_delta))

    spent = tf.cast(fixes[0, 0], tf.float64)
    after = Factored(
        x + K * e,
        S - K * transpose(f),
        E - K * transpose(c) - c * transpose(K) + c_own * K * transpose(K),
        unknown._replace(left=unknown.left - spent),
    )
    chi = surprise(e, 1 / size, size, one) * tf.cast(counts[0, 0], tf.float64)
    chi += spent * tf.math.log(size[0, 0]) / 2
    frailty = spent * tf.sqrt(tf.stop_gradient(floor[0] / size[0, 0])) / diffuse.ROUNDING
    B = tf.where(counts, B, np.float64("inf"))
    return Step(after, (chi, spent), (Observation(e, f, kappa, precision), B), frailty)
