"""Many minimisations side by side, so that one wide evaluation serves them all.

A lane is one of them: a start, or a point of a profile. Every array has a row for each lane.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.search.coordinates import Coordinates
from cdkf_tf.inference.search.hessian import Pattern
from cdkf_tf.support.arrays import Array

# A parameter that may change sign turns linear within this share of its size from zero, which
# puts zero within one step.
_BESIDE_ZERO = 0.3
# One that starts at zero or has passed it is an offset, whose valleys are straight in itself and
# not in its logarithm. On the way, it is linear within so many times its size.
_OFFSET = 10.0
# The step of a difference, in z. It is near the cube root of a double's precision, which allows
# for gradients that have lost some digits.
_STEP = 1e-5
# It is at most this share of the standard error, but always moves the last five digits.
_STEP_IN_ERRORS, _LEAST_STEP = 1e-3, 1e-11


class Points(NamedTuple):
    """Where each lane stands."""

    x: Array
    chi: Array
    gradient: Array
    width: Array
    """Of its Coordinates."""
    hessian: Array
    """In those coordinates and the layout of a Pattern, or NaN until it has been measured."""

    def take(self, which: np.ndarray | list[int]) -> "Points":
        """A copy of some lanes."""
        return Points(*(part[which] for part in self))

    def shaped_as(self, other: "Points") -> "Points":
        """The same with the Hessians of some points nearby, and their coordinates."""
        return self._replace(width=other.width, hessian=other.hessian)

    def put(self, which: np.ndarray, points: "Points") -> None:
        """Overwrite some lanes."""
        for whole, part in zip(self, points, strict=True):
            whole[which] = part


class Lanes(NamedTuple):
    """What each lane minimises."""

    function: Callable[[Array, np.ndarray], tuple[Array, Array]]
    """Takes points, and for each the `owner` of its lane."""
    pattern: Pattern
    owner: np.ndarray
    lower: Array
    upper: Array
    anchor: Array
    signed: np.ndarray
    """Which parameters may lie on either side of their anchor."""
    unit: Array
    """Within this distance of its anchor a parameter is known to act linearly. It may be 0."""
    start: Array

    @classmethod
    def of(cls, objective: Objective, count: int, unit: Array | float = 0.0) -> "Lanes":
        """That many lanes of one objective."""
        lower, upper, size = objective.lower, objective.upper, objective.start.size
        rows = (
            lower,
            upper,
            objective.anchor,
            (lower < 0) & (upper > 0),
            unit + np.zeros(size),
            objective.start,
        )
        stacks: Iterator[np.ndarray] = (row[None].repeat(count, axis=0) for row in rows)
        pattern = Pattern(objective.groups, size)
        return cls(lambda x, _: objective(x), pattern, np.zeros(count, int), *stacks)

    def take(self, which: np.ndarray | list[int]) -> "Lanes":
        """Some of the lanes."""
        return Lanes(self.function, self.pattern, *(part[which] for part in self[2:]))

    def holding(self, which: np.ndarray, values: Array) -> "Lanes":
        """The same with the parameters in the mask `which` held at their `values`."""
        lower, upper = (np.where(which, values, bound) for bound in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)

    def clip(self, x: Array) -> Array:
        """The nearest points within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def free(self, points: Points) -> np.ndarray:
        """Which parameters are neither held, nor pressed against a bound, nor without effect."""
        x, gradient = points.x, points.gradient
        acts = (gradient != 0) | (self.pattern.diagonal(points.hessian) != 0)
        return acts & ((x > self.lower) | (gradient < 0)) & ((x < self.upper) | (gradient > 0))

    def coordinates(self, points: Points) -> Coordinates:
        """Those that the points' Hessians are in."""
        return Coordinates(self.anchor, points.width)

    def width_at(self, x: Array, gradient: Array) -> Array:
        """The width that suits a search from x. On its anchor a parameter has no size to go by."""
        width = np.maximum(self.unit, _BESIDE_ZERO * np.abs(x - self.anchor) * self.signed)
        return np.where((width == 0) & (x == self.anchor), 1 / np.maximum(abs(gradient), 1), width)

    def at(self, x: Array) -> Points:
        """Evaluate one point for each lane."""
        chi, gradient = self.function(x, self.owner)
        unknown = np.full((*x.shape, self.pattern.width), np.nan)
        return Points(x, chi, gradient, self.width_at(x, gradient), unknown)

    def measured(self, points: Points, *, central: bool = False, onward: bool = False) -> Points:
        """The points with new coordinates, and Hessians from differences of the exact gradient.

        `onward` keeps the old width as far as the curvature allows, or a parameter on its way
        through zero would slow down for ever as it came nearer.
        """
        pattern, x = self.pattern, points.x
        errors = self.coordinates(points).stretch(x) / np.sqrt(
            abs(pattern.diagonal(points.hessian))
        )
        kept = np.fmin(points.width, errors) + _OFFSET * abs(x) * (x * self.start <= 0)
        kept *= self.signed & onward
        coordinates = Coordinates(self.anchor, np.maximum(self.width_at(x, points.gradient), kept))
        stretch = coordinates.stretch(x)
        # As powers of two they mostly come out the same, if one point is measured again.
        steps = np.exp2(np.round(np.log2(np.fmin(_STEP * stretch, _STEP_IN_ERRORS * errors))))
        steps = np.minimum(np.maximum(steps, _LEAST_STEP * abs(x)), (self.upper - self.lower) / 4)
        steps = np.where(x + 2 * steps <= self.upper, steps, -steps)
        quotients = self._quotients(points, steps)
        # A parameter on a bound has only one side, where a second, longer step does as well.
        others = np.where(self.clip(x - steps) == x - steps, -steps, 2 * steps)
        if central or np.isnan(quotients).any():
            again = self._quotients(points, others)
            weight = pattern.across(np.where(others == -steps, 0.5, 2))
            both = weight * quotients + (1 - weight) * again
            quotients = np.where(np.isnan(both), np.fmax(quotients, again), both)
        hessian = pattern.symmetric(quotients * stretch[:, :, None] * pattern.across(stretch))
        hessian[:, pattern.rows, pattern.column] += points.gradient * (x - self.anchor)
        hessian[~np.isfinite(hessian)] = 0
        return points._replace(width=coordinates.width, hessian=hessian)

    def _quotients(self, points: Points, steps: Array) -> Array:
        """Each column's change of the gradient over its steps, or NaN where that is undefined."""
        pattern, x = self.pattern, points.x
        moved = (pattern.column == np.arange(pattern.width)[:, None]) & (steps != 0)[:, None, :]
        lane, column = np.nonzero(moved.any(-1))
        changes = np.zeros(points.hessian.shape)
        if lane.size:
            beside = x[lane] + steps[lane] * moved[lane, column]
            chi, gradient = self.function(beside, self.owner[lane])
            change = np.where(np.isfinite(chi)[:, None], gradient - points.gradient[lane], np.nan)
            changes[lane, :, column] = change
        taken = pattern.across((x + steps) - x)
        return np.where(taken == 0, 0, changes / taken)


def by_group(objective: Objective, unit: Array, point: Points) -> tuple[Lanes, Points]:
    """A lane for each group's own parameters, with the common ones held as in a single `point`."""
    function, x = objective.by_group, point.x[0]
    assert function is not None
    whole = Lanes.of(objective, 1, unit)
    members, count = whole.pattern.members, whole.pattern.common.size

    def own(values: Array, groups: np.ndarray) -> tuple[Array, Array]:
        # The groups are independent, so one point serves a lane of each.
        order = np.argsort(groups, kind="stable")
        row = np.empty_like(order)
        row[order] = np.arange(order.size) - np.searchsorted(groups[order], groups[order])
        points = np.tile(x, (row.max() + 1, 1))
        points[row[:, None], members[groups]] = values
        objective.tick(len(points))
        chi, gradient = function(points)
        return chi[row, groups], gradient[row[:, None], members[groups]]

    pattern, owner = Pattern(None, members.shape[1]), np.arange(len(members))
    lanes = Lanes(own, pattern, owner, *(part[0, members] for part in whole[3:]))
    shape = {"width": point.width[0, members], "hessian": point.hessian[0][members, count:]}
    return lanes, lanes.at(x[members])._replace(**shape)
