"""The profile-likelihood interval of a function g of the parameters.

The minimum of chi + (g - target)² / (2 width²) has the least chi of all points with the same g, so
it lies on the profile whatever the width. Moving the target walks along the profile with no
constrained optimiser, and with a penalty soft enough to keep each search easy.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference import optimiser
from cdkf_tf.inference.derived import Quantity, Region, Tangent, gradient
from cdkf_tf.inference.intervals import normal_quantile
from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError, warn

# The penalty's width, as a share of the step.
_WIDTH = 0.1
# A step that makes less than this share of its way is tried again with a stiffer penalty. If even
# the stiffest makes less than _STALLED of it, the figure can go no further.
_HEADWAY = 0.3
_STIFFENINGS = (1.0, 1e-1, 1e-2, 1e-4)
_STALLED = 1e-4
_GROWTHS = (1, 1, 2, 2, 4, 4, 8, 8, 16, 30, 100, 100, 1000)
# The first step of a figure without a standard error, as a share of its size.
_BLIND_STEP = 0.05
# How far a second search starts from a bound, as a share of the way to the fit's own start.
_NUDGE = 0.01
_REFINEMENTS = 25
# In ln L, for each search.
_LOOSE = 1e-4
# In standard errors, for the last point before an end is interpolated.
_TOLERANCE = 2e-3
_HIGHER = 1e-3


class _Visit(NamedTuple):
    """A point on the profile."""

    x: Array
    value: float
    depth: float
    """The root of twice the fall in ln L, which is close to linear in the value."""


class _Walker:
    """Finds points on the profile of one number."""

    def __init__(self, quantity: Quantity, region: Region, objective: Objective) -> None:
        self._quantity, self._region, self._objective = quantity, region, objective
        self._steps = region.steps()
        self.top = objective(region.estimate.x)[0]
        self.least = self.top

    def _slopes(self, x: Array) -> Array:
        region = self._region
        with np.errstate(all="ignore"):
            return gradient(self._quantity, x, self._steps(x), region.lower, region.upper)

    def _penalised(self, target: float, width: float) -> Objective:
        objective, quantity = self._objective, self._quantity

        def function(x: Array) -> tuple[float, Array]:
            value = quantity.attempt(x)
            if value is None or not np.isfinite(value):
                raise UndefinedLikelihoodError("the derived figure is undefined here")
            chi, slopes = objective.function(x)
            miss = (value - target) / width
            with np.errstate(all="ignore"):
                total, slopes = chi + miss**2 / 2, slopes + miss / width * self._slopes(x)
            if not (np.isfinite(total) and np.isfinite(slopes).all()):
                raise UndefinedLikelihoodError("the derived figure has no derivative here")
            return float(total), slopes

        groups = objective.groups
        if groups is not None:
            joined = set(groups[list(quantity.inputs(self._region.estimate.x))]) - {-1}
            groups = groups if len(joined) < 2 else None
        return replace(
            objective,
            function=function,
            information=None,
            groups=groups,
            relaxations=(),
        )

    def visit(self, origin: _Visit, target: float, width: float) -> _Visit:
        """Search from a point of the profile toward `target`. It stays there if it cannot move."""
        penalised = self._penalised(target, width)
        found = []
        for x in self._starts(origin.x):
            with contextlib.suppress(UndefinedLikelihoodError), np.errstate(all="ignore"):
                found.append(optimiser.settle(penalised, Sample(x, *penalised(x)), _LOOSE).point)
        if not found:
            return origin
        best = min(found, key=lambda point: point.chi)
        value = float(self._quantity.value(best.x))
        chi = best.chi - ((value - target) / width) ** 2 / 2
        self.least = min(self.least, chi)
        return _Visit(best.x, value, np.sqrt(2 * max(chi - self.top, 0)))

    def _starts(self, x: Array) -> list[Array]:
        """x, and x moved off its bounds: at a standard deviation of 0 no slope shows the way."""
        region = self._region
        bound = np.where(x - region.lower <= region.upper - x, region.lower, region.upper)
        bound = np.where(region.estimate.on_bound, bound, x)
        inward = np.where(bound == region.lower, 1.0, -1.0)
        way = _NUDGE * np.where(region.start == bound, inward, region.start - bound)
        stuck = region.estimate.on_bound & (np.abs(x - bound) < np.abs(way))
        return [x, self._objective.clip(np.where(stuck, bound + way, x))] if stuck.any() else [x]

    def end(self, centre: _Visit, step: float, depth: float) -> float:
        """Walk in the direction of `step`, to where the profile is `depth` deep."""
        inner = centre
        for growth in _GROWTHS:
            step *= growth
            for stiffening in _STIFFENINGS:
                width = _WIDTH * abs(step) * stiffening
                outer = self.visit(inner, inner.value + step, width)
                headway = (outer.value - inner.value) / step
                if outer.depth >= depth:
                    return self._crossing(inner, outer, width, depth)
                if headway >= _HEADWAY:
                    break
            if headway < _HEADWAY:
                # The figure has come to the end of its range, as on a bound.
                return outer.value if headway > _STALLED else inner.value
            inner = outer
        return float(np.copysign(np.inf, step))

    def _crossing(self, inner: _Visit, outer: _Visit, width: float, depth: float) -> float:
        """Close in on `depth` from both sides."""
        for turn in range(_REFINEMENTS):
            share = (depth - inner.depth) / (outer.depth - inner.depth)
            guess = inner.value + share * (outer.value - inner.value)
            if min(depth - inner.depth, outer.depth - depth) < _TOLERANCE:
                break
            # Halving now and then keeps a bent profile from holding one side still.
            share = 0.5 if turn % 3 == 2 else share
            value = inner.value + share * (outer.value - inner.value)
            # Aiming past the value by what the slope will take back lands the search on it.
            steepness = (outer.depth - inner.depth) / (outer.value - inner.value)
            there = inner.depth + share * (outer.depth - inner.depth)
            width = min(width, _WIDTH / abs(steepness))
            found = self.visit(inner, value + there * steepness * width**2, width)
            if not 0 < (found.value - inner.value) / (outer.value - inner.value) < 1:
                break
            if found.depth < depth:
                inner = found
            else:
                outer = found
        return float(guess)


def interval(
    quantity: Quantity, line: Tangent, region: Region, objective: Objective, level: float
) -> tuple[float, float]:
    """The values of one number that the likelihood accepts. An end may be infinite."""
    depth, value = normal_quantile(level), float(line.value)
    step = depth * float(line.stderr)
    if not 0 < step < np.inf:
        step = _BLIND_STEP * _size(quantity, value, region)
    walker = _Walker(quantity, region, objective)
    centre = _Visit(region.estimate.x, value, 0.0)
    ends = walker.end(centre, -step, depth), walker.end(centre, step, depth)
    if walker.least < walker.top - _HIGHER:
        warn(
            f"the profile reaches ln L = {-walker.least:.6g}, above the fit's: refit, with more "
            "starts",
            FitWarning,
        )
    return ends


def _size(quantity: Quantity, value: float, region: Region) -> float:
    """How far the figure might move, judged by its value, and by that at the search's start."""
    x = region.estimate.x
    start = quantity.attempt(np.where(region.estimate.on_bound, region.start, x))
    moved = 0.0 if start is None or not np.isfinite(start) else abs(float(start) - value)
    return moved or abs(value) or 1.0
