"""Ways off a plateau, where a time constant or a variance is too far out to have a slope."""

import numpy as np

from cdkf_tf.inference.objective import Sample
from cdkf_tf.inference.optimiser import settle
from cdkf_tf.inference.optimum import NOTICEABLE, Point

DECADES = 12
"""How far a parameter is moved in search of a slope."""

_VAGUE = 1.0
# In ln L for a factor of e. A scan does not go on up a steeper slope.
_STEEP = 1.0
_FROM_BOUND = 1e-4
_RESTARTED_ALONE = 6


def vague(point: Point) -> np.ndarray:
    """Which parameters are on a bound, or have a standard error above their own size."""
    varied = point.objective.lower < point.objective.upper
    return varied & (~point.free | (point.errors > _VAGUE))


def scan(point: Point) -> Sample | None:
    """A noticeably better sample that differs by decades in one vague parameter, or None."""
    doubtful = vague(point)
    for members in point.pattern.sets(doubtful) if doubtful.any() else ():
        for factor in (10, 0.1):
            sample = _scan(point, members, factor)
            if sample is not None:
                return sample
    return None


def restart(point: Point) -> Sample | None:
    """A noticeably better sample, by a search with the stuck parameters back at their start.

    It is for ridges and joint limits, from which no parameter can find the way back alone.
    """
    if not point.entangled.any():
        return None
    stuck = vague(point) & (~point.free | point.flat(point.errors))
    stuck &= point.x != point.objective.start
    sets = point.pattern.sets(stuck)
    together = [np.flatnonzero(stuck)] if sets else []
    for members in together + (sets if 1 < len(sets) <= _RESTARTED_ALONE else []):
        sample = _restart(point, members)
        if sample is not None:
            return sample
    return None


def _scan(point: Point, members: np.ndarray, factor: float) -> Sample | None:
    """Multiply some parameters by `factor` again and again, while each may yet find a way down."""
    objective, anchor = point.objective, point.coordinates.anchor
    distance = point.x - anchor
    first = np.abs(objective.start - anchor)
    inward = np.where(anchor == objective.upper, -1, 1)
    from_anchor = inward * _FROM_BOUND * np.where(first > 0, first, point.unit)
    distance = np.where(distance == 0, from_anchor if factor > 1 else 0, distance)
    members = members[distance[members] != 0]
    before = np.abs(point.slopes[members])
    for _ in range(DECADES):
        distance, x = distance * factor, point.x.copy()
        x[members] = objective.clip(anchor + distance)[members]
        sample = objective.sample(x) if (x != point.x).any() else None
        if sample is None or _better(sample, point):
            return sample
        rise = np.sign(factor - 1) * (sample.gradient * (x - anchor))[members]
        falling = members[rise < -NOTICEABLE]
        if 0 < falling.size < members.size:
            # Groups are independent, so those that have found a way down can take it alone.
            sample = objective.sample(np.where(np.isin(point.pattern.rows, falling), x, point.x))
            if sample is not None and _better(sample, point):
                return sample
        # A slope that fades on the way out, away from the start, leads only to a limit.
        outward = (np.abs(distance[members]) > first[members]) == (factor > 1)
        fading = outward & (np.abs(rise) < before / 2)
        going = (rise < _STEEP) & ~fading & (x == anchor + distance)[members]
        members, before = members[going], np.abs(rise[going])
    return None


def _restart(point: Point, members: np.ndarray) -> Sample | None:
    """Put some parameters back to their start, and let all the others follow."""
    objective, x = point.objective, point.x.copy()
    x[members] = objective.start[members]
    sample = objective.sample(x)
    if sample is None:
        return None
    sample = settle(objective, sample, 10 * NOTICEABLE, point.pattern).point.sample
    return sample if _better(sample, point) else None


def _better(sample: Sample, point: Point) -> bool:
    return sample.chi < point.chi - NOTICEABLE
