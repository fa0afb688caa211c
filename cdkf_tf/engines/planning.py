"""The one place that makes a finer plan, where an evaluation asks for it."""

import numpy as np

from cdkf_tf.engines.protocol import Evaluation, Likelihood, Plan, Status
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


def evaluate(
    likelihood: Likelihood, values: Array, plan: Plan, *, gradient: bool, strict: bool = False
) -> Evaluation:
    """Evaluate K points, so that no status is COARSE."""
    result = likelihood(values, plan, gradient=gradient, strict=strict)
    waiting = np.flatnonzero(_is_coarse(result.status))
    while waiting.size:
        first = waiting[0]
        try:
            finer = likelihood.plan(values[first], plan)
        except UndefinedLikelihoodError:
            result.status[first], waiting = Status.UNDEFINED, waiting[1:]
            continue
        # Points come in clusters, so the plan for one mostly serves the others too.
        again = likelihood(values[waiting], finer, gradient=gradient, strict=strict)
        for whole, part in zip(result, again, strict=True):
            whole[waiting] = part
        # No plan is better for a point than its own, so what that gives must stand.
        if _is_coarse(result.status[first]):
            finite = np.isfinite(result.chi[first]) & np.isfinite(result.gradient[first]).all(-1)
            result.status[first] = np.where(finite, Status.DEFINED, Status.UNDEFINED)
        waiting = waiting[_is_coarse(result.status[waiting])]
    return result


def _is_coarse(status: np.ndarray) -> np.ndarray:
    return (status == Status.COARSE).any(-1) & ~(status == Status.UNDEFINED).any(-1)
