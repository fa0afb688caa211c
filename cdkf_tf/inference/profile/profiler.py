"""The profiler: the lowest value with one parameter held, as that parameter moves one way.

It follows many such branches at once, each in a lane. A point of a branch is predicted from the
two before it, and corrected by the local search from their Hessian.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE
from cdkf_tf.inference.search.coordinates import DECADE, Coordinates
from cdkf_tf.inference.search.descent import descend
from cdkf_tf.inference.search.hessian import Inverse
from cdkf_tf.inference.search.lanes import Lanes, Points, by_group
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.support.arrays import Array

DECADES = 16
"""How far a level branch is followed: to where a double has no digits left of its start."""

# With more of the groups' own parameters to profile, the common ones are held meanwhile. The cost
# then grows with the number of groups, and not with its square.
_MOST_ALONE = 30
# The first prediction follows the Hessian, but leaves alone what has less curvature than this.
_FOLLOWING = 1e-2
# The second point that the first prediction needs lies this far along the tangent, in z.
_TANGENT_STEP = 1e-6
# A variance, or a fourth root, follows another parameter by at most this power.
_STEEPEST = 4
# A prediction that rises by more than any interval's end does, at a level of 99.999 %, has strayed.
_ASTRAY = 10.0
# Where not even this share of the way to a value is defined, the model has ended.
_SHORTEST = 1e-3


class Centre(NamedTuple):
    """Optima with their Hessians, and the lanes that they are the optima of."""

    lanes: Lanes
    points: Points

    def take(self, which: np.ndarray) -> "Centre":
        """One lane for each entry of `which`."""
        return Centre(self.lanes.take(which), self.points.take(which))


class Part(NamedTuple):
    """Some parameters that are profiled side by side, with a lane for each."""

    chosen: np.ndarray
    centre: Centre
    slots: np.ndarray
    """For each lane, the positions among all of the parameters that it holds."""
    grouped: bool
    """Whether those are only its group's own."""

    @property
    def held(self) -> np.ndarray:
        """Where each chosen parameter stands in its lane."""
        return np.argmax(self.slots == self.chosen[:, None], axis=1)


def parts(optimum: Optimum, wanted: np.ndarray, *, whole: bool = False) -> list[Part]:
    """Lanes for the parameters in the mask `wanted`. With `whole`, no parameter is ever held."""
    pattern, found = optimum.pattern, []
    own = wanted & (pattern.group >= 0)
    own &= own.sum() > _MOST_ALONE and not whole
    if (chosen := np.flatnonzero(wanted & ~own)).size:
        centre = Centre(optimum.lanes, optimum.point).take(0 * chosen)
        found.append(Part(chosen, centre, np.tile(pattern.rows, (chosen.size, 1)), False))
    if (chosen := np.flatnonzero(own)).size:
        groups = pattern.group[chosen]
        centre = Centre(*by_group(optimum.objective, optimum.unit, optimum.point)).take(groups)
        found.append(Part(chosen, centre, pattern.members[groups], True))
    return found


class Branches:
    """In each lane, the parameter `index` moves the `way` -1 or 1, in coordinates of that `width`.

    A place on a branch is its `reach`: how far the parameter has come in those coordinates.
    """

    def __init__(
        self, centre: Centre, index: np.ndarray, way: np.ndarray, width: Array, tolerance: float
    ) -> None:
        (lanes, points), rows = centre, np.arange(index.size)
        self.lanes, self.centre, self.index, self.way = lanes, points, index, way
        self._tolerance = tolerance
        self._held = lanes.pattern.rows == index[:, None]
        self.scale = Coordinates(lanes.anchor[rows, index], width)
        self.origin = points.x[rows, index]
        self.bound = np.where(way > 0, lanes.upper[rows, index], lanes.lower[rows, index])
        self.room = way * self.scale.between(self.origin, self.bound)
        """The reach of the bound."""
        if (toward := (width == 0) & ((self.origin - self.scale.anchor) * way < 0)).any():
            self.room[toward] = np.inf

        self.tangent = self._tangent(rows, points)
        """How all the parameters move in z, for a step of 1 in the one that is held."""
        self.inner = points.take(rows)
        """The point that each branch has come to."""
        self._other = lanes.coordinates(points).moved(points.x, _TANGENT_STEP * self.tangent)
        self.lowest = points.take(rows)
        """The lowest point that each branch has met."""

    def _tangent(self, which: np.ndarray, points: Points) -> Array:
        lanes, held = self.lanes.take(which), self._held[which]
        hessian = np.nan_to_num(points.hessian)
        inverse = Inverse(lanes.pattern, hessian, lanes.free(points) & ~held, _FOLLOWING)
        return held - inverse.times(lanes.pattern.times(hessian, held))

    def slope(self, which: np.ndarray, points: Points, gradient: Array) -> Array:
        """How fast a function with this gradient rises with the reach, at these points."""
        held, stretch = (
            self._held[which],
            self.lanes.take(which).coordinates(points).stretch(points.x),
        )
        rise = (gradient * stretch * self._tangent(which, points)).sum(1) / stretch[held]
        return self.way[which] * rise * self._scale(which).stretch(points.x[held])

    def _scale(self, which: np.ndarray) -> Coordinates:
        return Coordinates(self.scale.anchor[which], self.scale.width[which])

    def reach_of(self, which: np.ndarray, values: Array) -> Array:
        """The reverse of `value_at`."""
        return self.way[which] * self._scale(which).between(self.origin[which], values)

    def value_at(self, which: np.ndarray, reach: Array) -> Array:
        """The held parameter's value at that reach, in the branches at the positions `which`."""
        value = self._scale(which).moved(self.origin[which], self.way[which] * reach)
        return np.where(reach >= self.room[which], self.bound[which], value)

    def visit(self, which: np.ndarray, values: Array, guesses: Array | None = None) -> Points:
        """The optima at these values, from the `guesses` if given. Undefined ones are infinite."""
        if not which.size:
            return self.inner.take(which)
        lanes = self.lanes.take(which).holding(self._held[which], values[:, None])
        if guesses is None:
            start = self._predicted(which, lanes, values)
        else:
            start = lanes.at(lanes.clip(guesses))
        found = descend(lanes, start, self._tolerance)[0]
        lower = found.chi < self.lowest.chi[which]
        self.lowest.put(which[lower], found.take(lower))
        return found

    def advance(self, which: np.ndarray, points: Points) -> None:
        """Take these points as the ones that their branches have come to."""
        before, held = self.inner.x[which], self._held[which]
        self._other[which] = before
        self.inner.put(which, points)
        # The line through two points at one place would follow their errors, and not the branch.
        still = np.abs(self._scale(which).between(before[held], points.x[held])) < _TANGENT_STEP
        if still.any():
            self.restart(which[still], points.take(still))

    def restart(self, which: np.ndarray, points: Points) -> None:
        """The same for points that lie in another valley, so that the earlier ones mislead."""
        self.inner.put(which, points)
        coordinates = self.lanes.take(which).coordinates(points)
        self._other[which] = coordinates.moved(
            points.x, _TANGENT_STEP * self._tangent(which, points)
        )

    def follow(self, which: np.ndarray, value: Array, shoulder: Array) -> Points:
        """Advance one branch to a value, in shorter steps where a long one finds nothing.

        The optimum is also sought from the `shoulder`: see `seek_from_shoulder`.
        """
        held, share = self._held[which], 1.0
        while True:
            here = self.inner.x[which][held]
            found = self.visit(which, value if share == 1 else here + share * (value - here))
            if np.isfinite(found.chi[0]):
                self.advance(which, found)
            if share < _SHORTEST or (share == 1 and np.isfinite(found.chi[0])):
                break
            share = min(2 * share, 1) if np.isfinite(found.chi[0]) else share / 4
        if share < 1:
            return found._replace(chi=np.full(1, np.inf))
        if not np.isnan(shoulder).all():
            other = self.visit(which, value, np.where(np.isnan(shoulder), found.x, shoulder))
            if other.chi[0] < found.chi[0] - NOTICEABLE:
                self.restart(which, other)
                return other
        return found

    def _predicted(self, which: np.ndarray, lanes: Lanes, values: Array) -> Points:
        """The better of the lines through the last two points: in z, and in x."""
        near, other, held = self.inner.take(which), self._other[which], self._held[which]
        logarithmic = Coordinates(
            lanes.anchor, np.where(near.x == lanes.anchor, near.width, lanes.unit)
        )
        back, to = (logarithmic.between(near.x, x) for x in (other, values[:, None]))
        curved = logarithmic.moved(near.x, back * (to[held] / back[held])[:, None])
        # A steeper line than a power law's belongs to a parameter that is passing its anchor.
        allowed = np.clip(_STEEPEST * np.abs(to[held])[:, None], DECADE, DECADES * DECADE)
        tame = np.abs(logarithmic.between(near.x, curved)) < allowed
        tame &= (np.abs(to[held]) < DECADES * DECADE)[:, None]
        share = (values - near.x[held]) / (other - near.x)[held]
        straight = near.x + np.nan_to_num(share)[:, None] * (other - near.x)
        first = lanes.clip(np.where(tame, curved, straight))
        guesses = np.vstack([first, lanes.clip(straight)])
        both = lanes.take(np.tile(np.arange(which.size), 2)).at(guesses)
        second = both.chi[which.size :] < both.chi[: which.size]
        best = both.take(np.arange(which.size) + which.size * second)
        # A line may leave the valley, or the model at a bound, where the profile goes on.
        short = np.where(first == lanes.anchor, near.x, first)
        for x in (short, near.x):
            _try_too(lanes, best, lanes.clip(x), ~(best.chi < near.chi + _ASTRAY))
        # Coordinates are kept with their Hessian, as long as they suit the point.
        suited = (best.x != lanes.anchor) | (near.width > 0)
        return best._replace(width=np.where(suited, near.width, best.width), hessian=near.hessian)


def _try_too(lanes: Lanes, best: Points, x: Array, where: np.ndarray) -> None:
    """In some lanes, let x replace the best point if it is lower."""
    which = np.flatnonzero(where & (x != best.x).any(1))
    if which.size:
        other = lanes.take(which).at(x[which])
        lower = other.chi < best.chi[which]
        best.put(which[lower], other.take(lower))
