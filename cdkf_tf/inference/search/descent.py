"""The local search: Newton's method in a trust region, for many lanes at once.

It is algorithm 4.1 of Nocedal and Wright, Numerical Optimization (2006), whose constants these
are. Bounds are kept by projection. A Hessian is measured, and then kept up by damped BFGS updates
(their procedure 18.2) until the steps since have cost as many evaluations as it did.
"""

import enum
import time

import numpy as np

from cdkf_tf.inference.search.coordinates import DECADE
from cdkf_tf.inference.search.hessian import Inverse, Pattern
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.support.arrays import Array

_POOR, _GOOD, _DAMPING = 0.25, 0.75, 0.2
# A slope of rounding's size, about 1e-10, must not move a parameter that has no effect.
LEAST_CURVATURE = 1e-7
# Enough to cross the thirty decades that a start may be off by, and to converge after that.
_ITERATIONS = 200


class Outcome(enum.IntEnum):
    """Why a lane's descent ended."""

    CONVERGED = 0
    """No step within the trust region promises as much as the tolerance."""
    UNDEFINED = 1
    OUT_OF_STEPS = 2
    OUT_OF_TIME = 3


def descend(
    lanes: Lanes, start: Points, tolerance: float, deadline: float = np.inf
) -> tuple[Points, np.ndarray, int]:
    """Where each lane ends, its Outcome, and the steps taken. `deadline` is as `time.time`."""
    ends = Points(*(part.copy() for part in start))
    outcomes = np.where(np.isfinite(start.chi), Outcome.OUT_OF_STEPS, Outcome.UNDEFINED)
    going = np.flatnonzero(np.isfinite(start.chi))
    lanes, here, columns = lanes.take(going), start.take(going), lanes.pattern.width
    radius, steps = np.ones(going.size), 0
    age = np.where(np.isnan(here.hessian[:, 0, 0]), np.inf, 0)
    while going.size and steps < _ITERATIONS:
        if deadline < np.inf and time.time() > deadline:
            outcomes[going] = Outcome.OUT_OF_TIME
            break
        stale = age > columns
        if stale.any():
            here.put(stale, lanes.take(stale).measured(here.take(stale), onward=True))
            age[stale] = 0
        x, gain = newton_step(lanes, here, radius)
        done = ~(gain > tolerance)
        if done.any():
            ends.put(going[done], here.take(done))
            outcomes[going[done]] = Outcome.CONVERGED
            lanes, here = lanes.take(~done), here.take(~done)
            going, radius, age, x = going[~done], radius[~done], age[~done], x[~done]
            if not going.size:
                break
        before = here.chi
        here, ratio, length = _try(lanes, here, x)
        grown = np.where(ratio > _GOOD, np.minimum(2 * radius, DECADE), radius)
        radius = np.where(ratio < _POOR, _POOR * np.minimum(length, radius), grown)
        # With groups an update would fill the Hessian, but measuring it again is cheap.
        age += 1 if lanes.pattern.is_dense else (columns + 1) * (here.chi < before)
        steps += 1
    ends.put(going, here)
    return ends, outcomes, steps


def newton_step(lanes: Lanes, here: Points, radius: Array) -> tuple[Array, Array]:
    """Where a step within the radius leads, and how much it promises.

    Without groups, it also makes the curvatures of the Hessians in `here` positive.
    """
    coordinates, pattern, free = lanes.coordinates(here), lanes.pattern, lanes.free(here)
    slopes = here.gradient * coordinates.stretch(here.x)

    def solve(free: np.ndarray) -> tuple[Inverse, Array]:
        inverse = Inverse(pattern, here.hessian, free, LEAST_CURVATURE, slopes / radius[:, None])
        return inverse, -inverse.times(slopes)

    inverse, step = solve(free)
    if pattern.is_dense:
        np.copyto(here.hessian, inverse.positive(), where=free[:, :, None] & free[:, None, :])
    wanted = coordinates.moved(here.x, step)
    x = lanes.clip(wanted)
    arriving = (x != wanted) & (step * slopes < 0)
    if arriving.any():
        # The others must not count on what a bound will cut off (Bertsekas, 1982).
        step = np.where(arriving, coordinates.between(here.x, x), solve(free & ~arriving)[1])
        x = np.where(arriving, x, lanes.clip(coordinates.moved(here.x, step)))
    return x, -(step * slopes).sum(1) / 2


def _try(lanes: Lanes, here: Points, x: Array) -> tuple[Points, Array, Array]:
    """Go to x where that is lower. Also give the share of the promise kept, and the length."""
    coordinates, pattern = lanes.coordinates(here), lanes.pattern
    chi, gradient = lanes.function(x, lanes.owner)
    step, slopes = coordinates.between(here.x, x), here.gradient * coordinates.stretch(here.x)
    bend = pattern.times(here.hessian, step)
    promised = -((slopes + bend / 2) * step).sum(1)
    better = chi < here.chi
    ratio = np.where(better, (here.chi - chi) / np.abs(promised), 0)
    change = gradient * coordinates.stretch(x) - slopes
    # Far up a slope the gradient says little of the shape here.
    useful = chi < here.chi + np.abs(promised)
    after = Points(
        np.where(better[:, None], x, here.x),
        np.where(better, chi, here.chi),
        np.where(better[:, None], gradient, here.gradient),
        here.width,
        _updated(pattern, here.hessian, step, bend, change, useful),
    )
    return after, ratio, np.abs(step).max(1)


def _updated(
    pattern: Pattern, hessians: Array, step: Array, bend: Array, change: Array, which: np.ndarray
) -> Array:
    """The Hessians that would have given this `change` of the slopes, and not that `bend`."""
    if not pattern.is_dense:
        return hessians
    expected, found = (step * bend).sum(1)[:, None], (step * change).sum(1)[:, None]
    share = np.where(found < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - found), 1)
    added = bend + share * (change - bend)
    added, removed = added / np.sqrt((step * added).sum(1))[:, None], bend / np.sqrt(expected)
    after = hessians + added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]
    return np.where((which & np.isfinite(after).all((1, 2)))[:, None, None], after, hessians)
