"""The paper's three estimators of b = (v dt / (2 dl), D dt / dl²), in the explicit scheme."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.applications.arguments import columns, first_overflow, matrices, readings, signals
from cdkf_tf.applications.extended import extended_filter
from cdkf_tf.runtime.compilation import compiled
from cdkf_tf.support.arrays import Array

_B_FROM_A = np.array([[0.5, 0.0, -0.5], [0.5, 0.0, 0.5]])


class Coefficients(NamedTuple):
    """What any method finds, in units of the grid."""

    b: Array
    cov: Array
    noise_var: float
    fitted: Array
    """The method's own estimate of the field at its node, at each time, or NaN."""
    history: Array | None = None
    """A filter's b after each sample, 2×N."""


def least_squares(y: Array) -> Coefficients:
    """Regress the middle of three nodes on all three, one step earlier."""
    Y, target = y[:, :-1].T, y[1, 1:]
    if np.linalg.matrix_rank(Y) < 3:
        raise ValueError(
            "y at the node and its two neighbours is linearly dependent, as in a flat, steady or "
            "single-mode field without noise, so it does not determine v and D"
        )
    inverse = np.linalg.pinv(Y)
    a = inverse @ target
    s2 = np.sum((target - Y @ a) ** 2) / (len(target) - 3)
    to_b = _B_FROM_A @ inverse
    fitted = np.concatenate([[np.nan], Y @ a])
    return Coefficients(_B_FROM_A @ a, s2 * to_b @ to_b.T, s2 / (1 + a @ a), fitted)


def extended(y: Array, *, from_zero: bool) -> Coefficients:
    """Filter five nodes together with b, from zero or from the least-squares b."""
    from scipy.linalg import block_diag

    count = y.shape[1]
    first = least_squares(y[1:4])
    v0 = first.noise_var
    x0 = np.concatenate([y[:, 0], np.zeros(2) if from_zero else first.b])
    prior = (x0[:, None], block_diag(v0 * np.eye(5), first.cov))
    noise = (np.diag([v0, 0, 0, 0, v0, 0, 0]), v0 * np.eye(3))
    next_ends = np.roll(y[[0, 4]], -1, axis=1)
    inner = y[1:4].copy()
    inner[:, 0] = np.nan  # The prior already holds these readings.
    stacks = _filter(prior, noise, (columns(next_ends), *readings(inner)), np.int32(count))
    mean, cov = signals(stacks[0], count), matrices(stacks[1], count)
    k = first_overflow(mean.T, cov)
    if k is not None:
        raise ValueError(
            f"the filter breaks down at sample {k}: y is free of noise, or far from any "
            "advection and diffusion on this grid. Try method='ols' or 'mle'"
        )
    return Coefficients(mean[5:, -1], cov[-1, 5:, 5:], v0, mean[2], mean[5:])


@compiled
def _filter(prior: Any, noise: Any, samples: Any, count: tf.Tensor) -> Any:
    def advance(state: tf.Tensor, next_ends: tf.Tensor) -> tf.Tensor:
        x, b1, b2 = state[:5], state[5], state[6]
        inner = (b1 + b2) * x[:3] + (1 - 2 * b2) * x[1:4] + (b2 - b1) * x[2:]
        ends = tf.tile(next_ends, [1, state.shape[1]])
        return tf.concat([ends[:1], inner, ends[1:], state[5:]], 0)

    return extended_filter(advance, lambda state, _u: state[1:4], prior, noise, samples, count)
