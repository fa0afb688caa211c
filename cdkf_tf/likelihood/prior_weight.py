"""How much of what is known about each parameter comes from the priors, and not from the data.

With the data's precision H and the priors' P, the covariance is Σ = Σ H Σ + Σ P Σ. The priors'
share of a parameter's variance is its diagonal entry of the second term, over that of Σ.
"""

from collections.abc import Sequence

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array

_MOSTLY = 0.5
_MOST_NAMED = 8
_MOST_DRAWS = 1000


def note_at_mode(problem: Problem, estimate: Estimate) -> str:
    """A sentence that names the estimates that come mostly from the priors, or nothing."""
    if not problem.has_priors or estimate.fault:
        return ""
    precision = np.maximum(problem.priors.curvature(estimate.x), 0)
    shares = _shares(estimate.factor, precision, problem.layout.groups)
    return _note(problem.layout.names, np.where(np.isfinite(estimate.stderr), shares, 0))


def note_on_draws(problem: Problem, draws: Array) -> str:
    """The same from a posterior's draws, one in each row."""
    if not problem.has_priors:
        return ""
    scores = draws[:: max(len(draws) // _MOST_DRAWS, 1)].copy()
    for prior, entries in problem.priors.entries:
        scores[:, entries] = prior.normal_scores(scores[:, entries])
    factor = (scores - scores.mean(0)).T / np.sqrt(len(scores))
    shares = _shares(factor, problem.priors.given.astype(float), problem.layout.groups)
    return _note(problem.layout.names, shares)


def _shares(factor: Array, precision: Array, groups: np.ndarray) -> Array:
    """The priors' shares, where Σ = factor factorᵀ and `precision` is the diagonal of P.

    A per-record prior counts only for its own value. To the others it is a part of the model, as
    a random effect's is to the mean that it scatters about.
    """
    common = groups < 0
    variances = np.einsum("ij,ij->i", factor, factor)
    from_priors = np.square(factor @ factor[common].T) @ precision[common]
    from_priors += np.where(common, 0, precision * variances**2)
    return np.minimum(from_priors / np.where(variances > 0, variances, np.inf), 1)


def _note(names: Sequence[str], shares: Array) -> str:
    chosen = np.flatnonzero(shares > _MOSTLY)
    if not chosen.size:
        return ""
    listed = [f"{names[i]} ({100 * shares[i]:.0f} %)" for i in chosen[:_MOST_NAMED]]
    if chosen.size > _MOST_NAMED:
        listed.append(f"and {chosen.size - _MOST_NAMED} more")
    return f"Mostly from the priors rather than from the data: {', '.join(listed)}."
