"""Take the effect of per-record parameters out of the innovations.

Fitting an offset to each record of five values leaves their innovations correlated by -1/4, which
any test would hold against a right model. Recursive residuals (Brown, Durbin and Evans, 1975) do
not depend on such estimates. They use only the past, and so stay valid in closed loop.
"""

import numpy as np

from cdkf_tf.engines.protocol import Filtering
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array

_STEP = 1e-6
_RIDGE = 1e-10
# A value that the earlier ones predict this many times worse than noise goes to fix a parameter.
_LARGEST_VARIANCE = 1e4


def own_effects(problem: Problem, x: Array, filtering: Filtering) -> Array | None:
    """How each of k per-record parameters moves the standardised innovations, m×N×k, if k > 0."""
    layout = problem.layout
    own = layout.groups >= 0
    if len(problem.records) < 2 or not own.any():
        return None
    seen = np.isfinite(filtering.standardized).T
    both = seen[:, :, None] & seen[:, None, :]
    shifts = []
    for source in np.unique(layout.source[own]):
        chosen = layout.source == source
        step = _STEP * (np.abs(x[chosen]).max() or 1) * chosen
        moved = problem.filter(np.where(x + step > layout.upper, x - step, x + step))
        change = moved.moments.y_mean - filtering.moments.y_mean
        if filtering.terms is not None:
            change = filtering.standardized - moved.standardized
        shifts.append(np.where(seen, change.T, 0))
    if filtering.terms is not None:  # Quantile residuals need no whitening.
        return np.stack(shifts, axis=-1).transpose(1, 0, 2)
    factor = np.linalg.cholesky(np.where(both, filtering.moments.y_cov, np.eye(seen.shape[1])))
    return np.linalg.solve(factor, np.stack(shifts, axis=-1)).transpose(1, 0, 2)


def without(standardized: Array, effects: Array | None, starts: np.ndarray) -> Array:
    """The recursive residuals, m×N, with NaN for the values that went to fix the parameters."""
    if effects is None:
        return standardized
    records = zip(
        np.split(standardized, starts[1:], 1), np.split(effects, starts[1:], 1), strict=True
    )
    return np.hstack([_recursive(z, J) for z, J in records])


def _recursive(z: Array, J: Array) -> Array:
    """Each output's values less their regression on J, as fitted to the values before."""
    sizes = np.linalg.norm(J, axis=1, keepdims=True)
    J = J / np.where(sizes > 0, sizes, 1)

    def before(terms: Array) -> Array:
        return np.concatenate([np.zeros_like(terms[:, :1]), np.cumsum(terms[:, :-1], 1)], 1)

    gram = before(J[..., :, None] * J[..., None, :]) + _RIDGE * np.eye(J.shape[-1])
    weights = np.linalg.solve(gram, J[..., None])[..., 0]
    predicted = np.sum(weights * before(J * np.nan_to_num(z)[..., None]), axis=-1)
    variance = 1 + np.sum(weights * J, axis=-1)
    return np.where(variance < _LARGEST_VARIANCE, (z - predicted) / np.sqrt(variance), np.nan)
