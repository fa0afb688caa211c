"""What the data determine at an optimum, and what lies on a bound, on a ridge or ran off.

The Hessian points out the parameters along which the function may be flat. Their profiles show
what no derivative can. A parameter ran off if its profile stays level one way, along a straight
line in the logarithms, and rises the other way. On a ridge it stays level both ways, or on a bend.
"""

import enum
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE, TOLERANCE
from cdkf_tf.inference.profile.profiler import DECADES, Branches, Centre, parts
from cdkf_tf.inference.search.coordinates import DECADE, Coordinates
from cdkf_tf.inference.search.hessian import Inverse
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.support.arrays import Array

# A profile is level below this height, which lies midway between the tolerance and what is noticed.
_LEVEL = float(np.sqrt(TOLERANCE * NOTICEABLE))
# Factors of two and four, for a short ridge, and then decades.
_REACHES = np.append(np.log([2, 4]), DECADE * np.arange(1, DECADES + 1))
# A parameter takes part in another's change if it follows by this share of its size or its error.
_TAKES_PART = 0.05
# Among determined parameters scaled to a curvature of 1, less than this is rounding.
_SINGULAR = 1e-12


class Kind(enum.IntEnum):
    """What a flat parameter's profile shows."""

    ENCLOSED = 0
    RIDGE = 1
    RAN_OFF = 2


class Verdict(NamedTuple):
    """The fields of an Estimate that describe its uncertainty."""

    factor: Array
    directions: Array
    on_bound: np.ndarray
    limits: Array
    """For each parameter that ran off the value that it heads for, and NaN for the others."""
    ridges: Array
    """Those of the directions along which nothing ran off."""
    better: Array | None
    """A noticeably lower point, if a profile met one. The point is then no optimum."""


class _Walk(NamedTuple):
    """What some flat parameters' profiles showed, with a row for each."""

    kind: np.ndarray
    way: np.ndarray
    """Whether it ran off downward, -1, or upward, 1."""
    partners: np.ndarray
    """Which parameters left the straight line."""


def judge(optimum: Optimum) -> Verdict:
    """Profile the flat parameters, and say what is determined."""
    pivots, size = np.flatnonzero(optimum.pivots), optimum.x.size
    if not pivots.size:
        nowhere, factor = np.zeros((0, size)), _factor(optimum, optimum.inside)
        return Verdict(factor, nowhere, ~optimum.inside, np.full(size, np.nan), nowhere, None)
    walk, better = _walk_all(optimum, pivots)
    # A parameter that rests on a bound, with a rise behind it, has nowhere to run to.
    flat = (walk.kind == Kind.RIDGE) | ((walk.kind == Kind.RAN_OFF) & optimum.inside[pivots])
    held = np.isin(optimum.pattern.rows, pivots[flat])
    steps = _responses(optimum, pivots, optimum.loose & ~optimum.pivots)
    errors = np.minimum(optimum.errors(optimum.loose & ~optimum.pivots), 1)

    apart = (np.abs(steps) < _TAKES_PART * errors) & ~walk.partners
    ridges = np.where(apart, 0, steps * optimum.stretch)[walk.kind == Kind.RIDGE]
    ways = np.where(np.abs(steps) < _TAKES_PART, 0, steps * optimum.stretch * walk.way[:, None])
    ways = ways[flat & (walk.kind == Kind.RAN_OFF)] * optimum.inside
    objective, way = optimum.objective, ways.sum(axis=0)
    limits = np.where(way > 0, objective.upper, objective.lower)
    limits = np.where(way * (optimum.x - objective.anchor) < 0, objective.anchor, limits)
    limits[~ways.any(axis=0)] = np.nan

    inside = optimum.inside | ridges.any(axis=0)
    factor = _factor(optimum, inside & ~held)
    return Verdict(factor, np.vstack([ridges, ways]), ~inside, limits, ridges, better)


def _walk_all(optimum: Optimum, pivots: np.ndarray) -> tuple[_Walk, Array | None]:
    """Each pivot's walk with the other pivots held, and a better point if there is one."""
    count, better, most = pivots.size, None, NOTICEABLE
    blank = (np.zeros(count, int), np.zeros(count, int), np.zeros((count, optimum.x.size), bool))
    walk = _Walk(*blank)
    for part in parts(optimum, optimum.pivots):
        (lanes, points), rows = part.centre, np.searchsorted(pivots, part.chosen)
        others = optimum.pivots[part.slots] & (part.slots != part.chosen[:, None])
        centre = Centre(lanes.holding(others, points.x), points)
        found, gains, lowest = _walk(centre, part.held, optimum.objective.start[part.chosen])
        walk.kind[rows], walk.way[rows], walk.partners[rows[:, None], part.slots] = found
        if gains.max() > most:
            # In this order each group keeps its best, or without groups the best of all is kept.
            better, most, order = optimum.x.copy(), gains.max(), np.argsort(gains)
            for k in order:
                better[part.slots[k]] = lowest[k]
    return walk, better


def _walk(centre: Centre, index: np.ndarray, start: Array) -> tuple[_Walk, Array, Array]:
    """Follow each profile both ways while it is level. Also give its gain, and its lowest point."""
    (lanes, points), rows = centre, np.arange(index.size)
    x, anchor = points.x[rows, index], lanes.anchor[rows, index]
    width = np.where(x == anchor, points.width[rows, index], lanes.unit[rows, index])
    # The way back to the start comes first, since far out the digits may run short.
    back = np.where(start == x, np.where(x < anchor, -1, 1), np.sign(start - x)).astype(int)
    sides = [Branches(centre, index, way, width, TOLERANCE) for way in (back, -back)]
    partners = np.zeros(points.x.shape, bool)
    rose = _rises(sides[0], np.full(index.size, _REACHES.size), partners)
    rose_too = _rises(sides[1], np.where(rose, 3, _REACHES.size), partners)
    kind = np.where(rose == rose_too, np.where(rose, Kind.ENCLOSED, Kind.RIDGE), Kind.RAN_OFF)
    kind[partners.any(1)] = Kind.RIDGE
    first, second = (side.lowest for side in sides)
    lowest = np.where((second.chi < first.chi)[:, None], second.x, first.x)
    gain = points.chi - np.minimum(first.chi, second.chi)
    return _Walk(kind, np.where(rose, -back, back), partners), gain, lowest


def _rises(branches: Branches, visits: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Which branches rise within so many visits. It marks the `partners` that bend a level one."""
    lanes, centre, rows = branches.lanes, branches.centre, np.arange(visits.size)
    logarithmic = Coordinates(
        lanes.anchor, np.where(centre.x == lanes.anchor, centre.width, lanes.unit)
    )
    rates = lanes.coordinates(centre).stretch(centre.x) / logarithmic.stretch(centre.x)
    others = lanes.free(centre) & (lanes.pattern.rows != branches.index[:, None])
    errors = np.sqrt(Inverse(lanes.pattern, centre.hessian, others, _SINGULAR).variances()) * rates
    line = branches.tangent * rates / (branches.tangent * rates)[rows, branches.index, None]
    rose, going = np.zeros(visits.size, bool), branches.room > 0
    for visit, reach in enumerate(_REACHES):
        which = np.flatnonzero(going & (visit < visits) & ~partners.any(1))
        if not which.size:
            break
        found = branches.visit(which, branches.value_at(which, reach + 0 * which))
        heights = found.chi - centre.chi[which]
        defined = np.isfinite(heights)
        branches.advance(which[defined], found.take(defined))
        # Where the model ends, all that counts is whether the way there was level.
        rose[which] = np.where(defined, heights > _LEVEL, rose[which] | (visit == 0))
        going[which] = (np.abs(heights) < NOTICEABLE) & (reach < branches.room[which])
        moves = logarithmic.between(centre.x, branches.inner.x)
        straight = line * moves[rows, branches.index, None]
        strays = others & (np.abs(moves - straight) > errors / 2 + _TAKES_PART * np.abs(straight))
        partners[which] = strays[which] & (np.abs(heights) < _LEVEL)[:, None]
    return rose


def _responses(optimum: Optimum, pivots: np.ndarray, free: np.ndarray) -> Array:
    """For each pivot a row: its step of 1 in z, with how the `free` parameters follow."""
    inverse, pattern = optimum.inverse(free, _SINGULAR), optimum.pattern
    steps = 1.0 * (pattern.rows == pivots[:, None, None])
    return np.vstack(
        [one - inverse.times(pattern.times(optimum.point.hessian, one)) for one in steps]
    )


def _factor(optimum: Optimum, free: np.ndarray) -> Array:
    """A factor of the inverse Hessian among the `free` parameters, or NaN unless it is positive."""
    pattern, point = optimum.pattern, optimum.point
    hessian = point.hessian.copy()
    hessian[:, pattern.rows, pattern.column] -= point.gradient * (point.x - optimum.lanes.anchor)
    scale = np.where(free, np.abs(pattern.diagonal(hessian)) ** -0.5, 0)
    if np.isfinite(scale).all():
        hessian *= scale[:, :, None] * pattern.across(scale)
        inverse = Inverse(pattern, hessian, free[None], _SINGULAR / 1e3)
        if inverse.variances().max() < 1 / _SINGULAR:
            return inverse.factor() * (scale[0] * optimum.stretch)[:, None]
    return np.full((free.size, 1), np.nan)
