"""How much wider an interval must be on few readings than the χ² law says."""

import warnings

import numpy as np

from cdkf_tf.inference.profile.quantity import Region
from cdkf_tf.likelihood.incidental.probes import Probes
from cdkf_tf.likelihood.incidental.restricted import RestrictedProblem
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError

# On average the likelihood ratio exceeds χ² by a share of about s / N in a regression (Bartlett,
# 1937), and by some times that where the parameters also shape the noise's correlation. This factor
# is empirical: docs/explanation/fitting.md tells where it was chosen, and where it was tested.
_COST_OF_DYNAMICS = 3
# Less than this excess is not worth a look at the noise.
_SLIGHT = 0.01
# Random effects are a normal sample, of one for each record. The ratio for such a sample's mean
# exceeds χ² by 3 / 2 over its size, and that for its variance by 11 / 6.
_COST_OF_EFFECTS = 11 / 6


def widening(problem: Problem, region: Region, observations: int) -> float:
    """A factor on the normal quantile. It is 1 with priors, and where the noise is known."""
    own = int(np.sum(problem.layout.groups >= 0))
    # The restricted likelihood has already paid for the per-record values, each with a reading.
    paid = own if isinstance(problem, RestrictedProblem) else 0
    cost = _COST_OF_DYNAMICS * (region.start.size - own) + own - paid
    excess = cost / max(observations - paid, 1)
    if problem.has_priors:
        return 1.0
    if problem.has_effects:
        excess += _COST_OF_EFFECTS / problem.records_read
    elif excess > _SLIGHT and _is_noise_known(problem, region):
        return 1.0
    return float(np.sqrt(1 + excess))


def _is_noise_known(problem: Problem, region: Region) -> bool:
    """Whether the parameters leave the innovations' variances as they are."""
    try:
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            return not Probes(problem, region.estimate).in_noise(np.ones(region.start.size, bool))
    except UndefinedLikelihoodError:
        return False
