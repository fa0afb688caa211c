"""From the rough end of a descent to a checked optimum, with `scipy.optimize.minimize` last."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import TOLERANCE, Objective
from cdkf_tf.inference.search.descent import descend
from cdkf_tf.inference.search.hessian import Inverse
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.support.arrays import Array

# Any slope that is left across a curved valley feigns a curvature along it, so SciPy goes on far
# past the tolerance: to this gain, in at most so many steps.
_POLISHED, _POLISHING_STEPS = 1e-11, 8
# A new plan, new units and a corner each take a round, and may call for one more.
_ROUNDS = 8


class Guarded:
    """A function that a line search can back away from where it is undefined.

    SciPy's methods stop at NaN or infinity. There they are shown a finite wall instead, which is
    higher than the start and rises away from the best point so far.
    """

    def __init__(self, function: Callable[[Array], tuple[float, Array] | None], z: Array) -> None:
        self._function, first = function, function(z)
        assert first is not None, "the start has been checked"
        self.best, self._result, self._first = z, first, first[0]

    def __call__(self, z: Array) -> tuple[float, Array]:
        result = self._function(z)
        chi, gradient = self._result
        if result is not None and np.isfinite(result[1] @ result[1]):
            if result[0] < chi:
                self.best, self._result = z.copy(), result
            return result
        away = np.nan_to_num(z - self.best)
        rise = self._first - chi + abs(float(gradient @ away)) + 1e-12 * abs(chi)
        return chi + rise, 2 * rise * away / max(float(away @ away), np.finfo(float).tiny)


def polish(lanes: Lanes, point: Points) -> tuple[Points, int]:
    """Run L-BFGS-B on one lane, in coordinates where its Hessian is the identity.

    A curvature counts as 1 at least, so this goes across a flat valley and not along it.
    """
    import scipy.optimize

    coordinates = lanes.coordinates(point)
    basis = Inverse(lanes.pattern, point.hessian, lanes.free(point), 1.0).factor()
    # SciPy's first step has the length 1, which this scale makes the Newton step.
    size = float(np.linalg.norm((point.gradient * coordinates.stretch(point.x))[0] @ basis))
    size = float(np.clip(np.nan_to_num(size), np.sqrt(_POLISHED), 1))
    seen = {np.zeros(len(basis)).tobytes(): point}

    def function(w: Array) -> tuple[float, Array] | None:
        wanted = coordinates.moved(point.x, size * (basis @ w)[None])
        if w.tobytes() not in seen:
            seen[w.tobytes()] = lanes.at(lanes.clip(wanted))
        x, (chi,), gradient, *_ = seen[w.tobytes()]
        slopes = (gradient * coordinates.stretch(x) * (x == wanted))[0] @ basis
        return ((chi - point.chi[0]) / size**2, slopes / size) if chi < np.inf else None

    guarded = Guarded(function, np.zeros(len(basis)))
    options = {"gtol": np.sqrt(2 * _POLISHED) / size, "maxfun": _POLISHING_STEPS, "maxls": 3}
    result = scipy.optimize.minimize(
        guarded, guarded.best, jac=True, method="L-BFGS-B", options={"ftol": 0, **options}
    )
    best = seen[guarded.best.tobytes()]
    return best._replace(width=point.width, hessian=point.hessian), result.nit


class Finished(NamedTuple):
    """The end of a local search."""

    optimum: Optimum
    corners: np.ndarray
    """Which parameters are held at a corner."""
    steps: int


def finish(objective: Objective, point: Points, deadline: float = np.inf) -> Finished:
    """Go on until a new Hessian shows the optimum to be within the tolerance, or nothing helps."""
    unit, corners = np.zeros(point.x.size), np.zeros(point.x.size, bool)
    steps, before = 0, np.inf
    for turn in range(_ROUNDS):
        planned = objective.planned_at(point.x[0])
        lanes = Lanes.of(planned, 1, unit)
        if planned is not objective:
            objective, point, before = planned, lanes.at(point.x).shaped_as(point), np.inf
        if np.isnan(point.hessian).any():
            point = lanes.measured(point)
        point, _, taken = descend(
            lanes, point, TOLERANCE / 10 if turn else 100 * TOLERANCE, deadline
        )
        point, polished = polish(lanes, point)
        optimum, steps = Optimum(objective, point, unit), steps + taken + polished
        gain, point, unit = optimum.step[1], optimum.point, optimum.unit
        found = optimum.corners() if gain > 100 * _POLISHED else corners
        if (found & ~corners).any():
            objective, corners = objective.holding(found, optimum.x), corners | found
        elif (
            gain <= TOLERANCE and objective.replanned(optimum.x) is None
        ) or optimum.chi > before - TOLERANCE:
            break
        before = optimum.chi
    return Finished(optimum, corners, steps)
