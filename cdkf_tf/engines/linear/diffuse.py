"""The likelihood of a diffuse start, kept continuous where a state drops out of sight."""

import contextlib
from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import anchors, point
from cdkf_tf.engines.linear.anchors import Anchors
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.point import AtPoint
from cdkf_tf.kernels.system import Criterion
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# Where a direction shows this weakly, and this much more weakly than is usual for the model, the
# two determinants of the likelihood are near 0 / 0 and its gradient loses its digits.
_WEAK = 1e-5
_UNUSUAL = 1e-3
# The limit is then read off two points this far to either side, relative to the parameters.
_ASIDE = 1e-4


def usual_anchors(discretisation: Discretisation, batch: Batch) -> Anchors:
    """The anchors near the declared values, where nothing coincides by accident."""
    structure = discretisation.structure
    F, H = structure.generic.F, structure.generic.H
    return batch.memo.get(structure, lambda: anchors.choose(F, H, structure.diffuse, batch))


def anchors_at(discretisation: Discretisation, batch: Batch, values: Array) -> Anchors:
    """The anchors for values at which, and around which, the usual ones have another rank."""
    structure = discretisation.structure
    matrices = structure.evaluate(values)
    chosen = anchors.choose(matrices.F, matrices.H, structure.diffuse, batch)
    chosen = chosen._replace(complete=False)
    spent = point.evaluate(discretisation, batch, values, False, chosen).criterion.spent
    if spent < 0:
        chosen = chosen._replace(chosen=np.ones_like(chosen.chosen))
        spent = point.evaluate(discretisation, batch, values, False, chosen).criterion.spent
    return chosen._replace(rank=int(spent))


def is_sound(result: Criterion, rank: Any, weakest: Any) -> Any:
    """Whether the readings fixed what the anchors expect, and firmly. All may be arrays."""
    return (result.spent == rank) & (result.frailty * np.minimum(_WEAK, _UNUSUAL * weakest) < 1)


def evaluate(
    discretisation: Discretisation, batch: Batch, values: Array, gradient: bool, chosen: Anchors
) -> AtPoint | None:
    """The criterion, or None if the readings fix another number of directions than `chosen`."""
    result = point.evaluate(discretisation, batch, values, gradient, chosen)
    if is_sound(result.criterion, chosen.rank, chosen.weakest):
        return result
    whole = result.criterion.spent == chosen.rank
    frailty = result.criterion.frailty if whole else np.inf
    with contextlib.suppress(UndefinedLikelihoodError):
        limit = _limit(discretisation, batch, values, chosen, frailty)
        if limit is not None:
            return limit
    return result if whole else None


def _limit(
    discretisation: Discretisation, batch: Batch, values: Array, chosen: Anchors, frailty: float
) -> AtPoint | None:
    """The cubic through two points beside `values`, if those are clearly better conditioned."""
    structure = discretisation.structure
    free = structure.parameters.free
    change = np.zeros(values.size)
    change[free] = _ASIDE * structure.direction(values)
    sides = [
        point.evaluate(discretisation, batch, values + sign * change, True, chosen)
        for sign in (-1, 1)
    ]
    for side in sides:
        if side.criterion.spent != chosen.rank or 10 * side.criterion.frailty > frailty:
            return None
    below, above = sides
    chi = (below.chi + above.chi) / 2 - (above.gradient - below.gradient) @ change[free] / 4
    return above._replace(
        criterion=above.criterion._replace(chi=float(chi)),
        gradient=(below.gradient + above.gradient) / 2,
        sides=(values - change, values + change),
    )
