"""The three estimators of a network's weights Θ, in γ ≈ ξ Θ."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.applications.arguments import columns
from cdkf_tf.kernels.linalg import product, transpose
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.runtime.compilation import compiled
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import IdentifiabilityWarning, warn

ESTIMATORS = ("ls", "iv", "recursive")

# The recursion's first R, for orthonormal regressors. Its bias falls as 1 / σ and its rounding
# error grows as σ, so this is near the best of both.
_SIGMA = 1e9

# Residuals this many times those of least squares mean that the instruments were weak.
_WEAK_INSTRUMENTS = 2.0


def estimate(xi: Array, gamma: Array, follows: np.ndarray, estimator: str, name: str) -> Array:
    """Return Θ, regressors × outputs. Rows are samples, one experiment after another.

    `follows[k]` is whether row k - 1 is of the same experiment, and so an instrument for row k.
    """
    # Radial functions overlap so much that ξᵀξ is singular in float64. Every estimator therefore
    # works on orthonormal combinations of them, which changes no prediction.
    norms = np.linalg.norm(xi, axis=0)
    norms[norms == 0] = 1
    U, singular, Vt = np.linalg.svd(xi / norms, full_matrices=False)
    kept = singular > np.finfo(float).eps * max(xi.shape) * singular[0]
    U, back = U[:, kept], Vt[kept].T / singular[kept] / norms[:, None]
    least_squares = U.T @ gamma
    if estimator == "ls":
        return back @ least_squares

    rows = np.flatnonzero(follows)
    instruments, present, targets = U[rows - 1], U[rows], gamma[rows]
    if estimator == "iv":
        theta = np.linalg.lstsq(instruments.T @ present, instruments.T @ targets)[0]
    else:
        samples = (columns(instruments.T), columns(present.T), columns(targets.T))
        theta = np.asarray(_recursion(samples, np.int32(len(rows))))

    residual, least = (np.linalg.norm(gamma - U @ each, axis=0) for each in (theta, least_squares))
    rounding = 1e-6 * np.linalg.norm(gamma, axis=0)
    if not np.all(residual <= _WEAK_INSTRUMENTS * least + rounding):
        warn(
            f"estimator={estimator!r} fits {name} over {_WEAK_INSTRUMENTS:g} times worse than "
            "least squares: each sample says too little about the next to be its instrument, as "
            "with a white input or too many nodes. Use estimator='ls', or fewer nodes",
            IdentifiabilityWarning,
        )
    return back @ theta


@compiled
def _recursion(samples: Any, count: tf.Tensor) -> tf.Tensor:
    """Recursive instrumental variables.

    The paper takes all experiments' rows for one time in a block. A row at a time ends at the same
    Θ, inverts no matrix, and lets experiments differ in length.
    """
    size, outputs = samples[0].shape[1], samples[2].shape[1]

    def step(state: Any, _shared: Any, _row: Any, sample: Any) -> Step:
        theta, R = state
        instrument, xi, gamma = sample[0], transpose(sample[1]), transpose(sample[2])
        direction = product(R, instrument)
        L = direction / (1 + product(xi, direction))
        return Step((theta + L * (gamma - product(xi, theta)), R - L * product(xi, R)))

    start = (tf.zeros((size, outputs), tf.float64), _SIGMA * tf.eye(size, dtype=tf.float64))
    return scan(step, start, count, data=samples).state[0]
