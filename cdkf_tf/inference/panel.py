"""Profile intervals for the parameters of many groups at once.

With the common parameters held, the groups are independent, so one evaluation serves them all.
The function gives only their sum, but each group's own rise is the integral of its own slope.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.optimiser import settle
from cdkf_tf.inference.optimum import Point
from cdkf_tf.support.arrays import Array

_STEPS = 80
_STEPS_PER_END = 3
_LONGEST_STEP = 0.35
_TOLERANCE_PER_GROUP = 1e-4
_RETREATS = 4
_LEVEL = 1e-3
_BOUND_AT_HAND = 1e-3


class _Front(NamedTuple):
    """How far each group has come, in the search's coordinates."""

    z: Array
    slope: Array
    depth: Array
    """The root of twice the rise so far."""


def ends(centre: Point, stderr: Array, depth: float) -> Array:
    """s×2, with NaN for the common parameters.

    What the common parameters add to a group's uncertainty is taken from the Hessian.
    """
    pattern = centre.pattern
    own = centre.free.copy()
    own[pattern.common] = False
    alone = centre.errors_among(own)
    widening = stderr / (alone * centre.stretch)
    depths = depth * np.where(np.isfinite(widening), np.maximum(widening, 1), 1)
    found = np.full((stderr.size, 2), np.nan)
    for members in pattern.members.T:
        for side, way in enumerate((-1, 1)):
            found[members, side] = _march(centre, members, way, depths[members], alone[members])
    return found


def _march(centre: Point, members: np.ndarray, way: int, depths: Array, errors: Array) -> Array:
    """Move one parameter of every group until each has reached its depth, or its bound."""
    objective, pattern = centre.objective, centre.pattern
    objective = objective.holding(pattern.common, centre.x[pattern.common])
    coordinates = type(centre.coordinates)(*(part[members] for part in centre.coordinates))
    bound = (objective.upper if way > 0 else objective.lower)[members]
    z_bound = coordinates.to_z(bound)
    x = centre.x
    front = _Front(coordinates.to_z(x[members]), way * centre.slopes[members], 0 * depths)
    steps = np.minimum(np.where(errors > 0, errors, 1) * depths / _STEPS_PER_END, _LONGEST_STEP)
    found, going, retreats = bound.copy(), x[members] != bound, 0
    for _ in range(_STEPS):
        if not going.any() or retreats > _RETREATS:
            break
        # The bound itself may be undefined, and one group there would stop them all.
        room = np.abs(z_bound - front.z)
        step = np.minimum(steps, 0.9 * room) * going
        z, trial = front.z + way * step, x.copy()
        trial[members] = np.where(going, coordinates.to_x(z), x[members])
        held = objective.holding(members, trial[members])
        sample = held.sample(trial)
        if sample is None:
            steps, retreats = steps / 4, retreats + 1
            continue
        if pattern.members.shape[1] > 1:
            sample = settle(held, sample, _TOLERANCE_PER_GROUP * members.size, pattern).point.sample
        x = sample.x
        slope = way * sample.gradient[members] * coordinates.stretch(x[members])
        rise = step * (slope + front.slope) / 2
        depth = np.sqrt(np.maximum(front.depth**2 + 2 * rise, 0))
        crossed = going & (depth >= depths)
        share = (depths - front.depth) / (depth - front.depth)
        found[crossed] = coordinates.to_x(front.z + way * step * share)[crossed]
        levelled = (np.abs(slope) < _LEVEL) & (np.abs(slope) < np.abs(front.slope)) & (depth > 0.1)
        going &= ~crossed & ~levelled & (room > _BOUND_AT_HAND)
        pace = (depth - front.depth) * _STEPS_PER_END / depths
        steps = np.minimum(steps / np.clip(np.nan_to_num(pace), 0.5, 2), _LONGEST_STEP)
        front = _Front(z, slope, depth)
    return found
