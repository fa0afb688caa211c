"""Confidence intervals of parameters, and their profiles as curves."""

from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import NOTICEABLE, TOLERANCE, Objective
from cdkf_tf.inference.profile.ends import Target, seek, seek_from_shoulder
from cdkf_tf.inference.profile.profiler import Branches, Part, parts
from cdkf_tf.inference.search.coordinates import DECADE
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.support.arrays import Array, as_real
from cdkf_tf.support.errors import FitWarning, warn
from cdkf_tf.support.lists import listed

TRUSTED = 0.1
"""Wald's interval stands if each end misses the profile's by less than this share of its way.

At worst that leaves a coverage of 92 % for 95. The two must also be the same to two digits.
"""

# Nearer to a bound than this many standard errors, the likelihood is asked about the bound itself.
_NEAR_BOUND = 4.0
# An end counts as none beyond this many times an estimate's size. It is half of a double's digits.
_FAR_OUT = 1e8
# A curve has this many points to each end, and one more at this share of the way.
_CURVE_POINTS, _CURVE_REACH = 8, 1.15


class Effort(NamedTuple):
    """How closely profiles are followed."""

    tolerance: float
    """In ln L, for each optimum along a profile."""
    precision: float
    """See `Target`."""


QUICK = Effort(NOTICEABLE / 10, 0.05)
"""Gives ends to about three digits of their distance from the estimate."""
FINE = Effort(TOLERANCE / 10, 2e-3)
"""Gives about six."""
EFFORTS = {"wald": QUICK, "profile": FINE}


class Intervals(NamedTuple):
    """A confidence interval for each of s parameters."""

    ends: Array
    """s×2."""
    profiled: np.ndarray
    """Which of them come from the profile likelihood."""


class Curve(NamedTuple):
    """A profile: the best ln L at each of `values`, and where that is above `threshold`."""

    values: Array
    loglik: Array
    interval: tuple[float, float]
    threshold: float


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches to each side."""
    from scipy.special import ndtri

    return float(ndtri((1 + level) / 2))


def wald_alone(estimate: Estimate, lower: Array, upper: Array, depth: float) -> Intervals:
    """Wald's intervals of `depth` standard errors, unchecked and cut off at the bounds.

    A parameter that cannot change sign is taken on a logarithmic scale, unless its standard error
    exceeds it: the far end would then be absurd.
    """
    x, errors = estimate.x[:, None], estimate.stderr[:, None]
    reach = depth * np.where(np.isnan(errors), np.inf, errors) * [-1, 1]
    signed = ((lower >= 0) | (upper <= 0)) & (estimate.stderr < np.abs(estimate.x))
    ends = x + reach
    ends[signed] = x[signed] * np.exp(reach[signed] / x[signed])
    return Intervals(np.clip(ends, lower[:, None], upper[:, None]), np.zeros(len(ends), bool))


def agree(wald: Array, found: Array, x: Array, *, roughly: bool = False) -> np.ndarray:
    """Which rows of Wald's intervals about x are as good as those that were `found`."""
    with np.errstate(invalid="ignore"):
        reach, miss = np.abs(wald - x[:, None]), np.abs(found - wald)
        near = miss <= TRUSTED * reach
        near &= roughly | (miss <= 0.01 * np.maximum(np.abs(wald), reach))
    return ((found == wald) | (near & np.isfinite(wald))).all(axis=1)


class Profiler:
    """The profiles of the parameters about one estimate. Call it with NumPy's warnings off."""

    def __init__(self, objective: Objective, estimate: Estimate, effort: Effort) -> None:
        self.objective, self.estimate, self.effort = objective, estimate, effort
        lanes = Lanes.of(objective, 1)
        self.optimum = Optimum(objective, lanes.at(estimate.x[None].copy()), snap=False)
        self._lowest = self.optimum.point

    def measure(self, _: np.ndarray, points: Points) -> Points:
        """The points of whole problems, with values that keep the model's tolerance."""
        defined, chi = np.isfinite(points.chi), points.chi.copy()
        if self.objective.exact is not None and defined.any():
            chi[defined] = self.objective.exact(points.x[defined])
        if chi.size and chi.min() < self._lowest.chi[0]:
            self._lowest = points._replace(chi=chi).take([int(chi.argmin())])
        return points._replace(chi=chi)

    def branches(self, part: Part) -> Branches:
        """Two for each of its parameters: downward and upward."""
        optimum, errors = self.optimum, self.estimate.stderr
        width = np.where(np.isfinite(errors), errors, optimum.point.width[0])
        logarithmic = ~optimum.lanes.signed[0] & (optimum.x != self.objective.anchor)
        width = np.where(logarithmic, optimum.unit, width)[part.chosen]
        both, way = np.arange(width.size).repeat(2), np.tile([-1, 1], width.size)
        return Branches(
            part.centre.take(both), part.held[both], way, width[both], self.effort.tolerance
        )

    def wider(self, part: Part) -> Array:
        """How many times larger its errors are, if what its lanes hold still is set free."""
        optimum, errors = self.optimum, self.estimate.stderr
        if not part.grouped:
            return np.ones(part.chosen.size)
        free = np.isfinite(errors) & (optimum.pattern.group >= 0)
        ratio = errors / np.sqrt(optimum.inverse(free, TOLERANCE).variances()[0]) / optimum.stretch
        return np.where(np.isfinite(ratio), np.maximum(ratio, 1), 1)[part.chosen]

    def ends(self, wanted: np.ndarray, depth: float) -> Array:
        """Where the wanted profiles have risen by depth² / 2, s×2. The others get their bounds."""
        ends, sought = np.column_stack([self.objective.lower, self.objective.upper]), []
        wanted = wanted | self.estimate.on_bound | self.estimate.ran_off
        for part in parts(self.optimum, wanted, whole=self.effort is FINE):
            target = Target(depth * self.wider(part).repeat(2), self.effort.precision)
            target = target if part.grouped else target._replace(measure=self.measure)
            branches = self.branches(part)
            ends[part.chosen] = self._seek(part.chosen, branches, target, depth).reshape(-1, 2)
            sought.append((part, branches, target))
        shoulder = self.shoulder(ends)
        for part, branches, target in sought if np.isfinite(shoulder).any() else ():
            values = ends[part.chosen].ravel()
            which = np.flatnonzero(values != branches.bound)
            own = shoulder[part.slots[which // 2]]
            values[which] = seek_from_shoulder(branches, which, values[which], target, own)
            ends[part.chosen] = values.reshape(-1, 2)
        return ends

    def shoulder(self, ends: Array) -> Array:
        """For each parameter that is stuck at an edge, the end where it matters. Otherwise NaN."""
        objective, estimate = self.objective, self.estimate
        met = np.where(ends == np.column_stack([objective.lower, objective.upper]), np.nan, ends)
        # Where the likelihood accepts all that the bounds allow, the start is as good as any.
        shoulder = np.where(np.isnan(met).all(1), objective.start, np.fmax(*met.T))
        return np.where(estimate.on_bound | estimate.ran_off, shoulder, np.nan)

    def _seek(self, chosen: np.ndarray, branches: Branches, target: Target, depth: float) -> Array:
        objective, estimate, both = self.objective, self.estimate, np.repeat(chosen, 2)
        x, way, bound, anchor = branches.origin, branches.way, branches.bound, branches.scale.anchor
        heading = estimate.ran_off[both] & (estimate.directions[:, both] * way >= 0).all(0)
        going = (x != bound) & ~(heading & ~((anchor - x) * (bound - anchor) > 0))
        near = np.flatnonzero(going & (np.abs(bound - x) < _NEAR_BOUND * estimate.stderr[both]))
        if near.size:
            there = target.measure(near, branches.visit(near, bound[near]))
            going[near] = ~(2 * (there.chi - branches.centre.chi[near]) < target.depth[near] ** 2)
        which, ends = np.flatnonzero(going), bound.copy()
        first = wald_alone(estimate, objective.lower, objective.upper, depth).ends[chosen].ravel()
        blind = branches.value_at(which, np.minimum(branches.room[which] / 2, 1))
        first = np.where(first[which] == bound[which], blind, first[which])
        ends[which] = seek(branches, which, first, target)
        # So far out, a profile may rise only because another parameter's digits have run out.
        far = np.abs(ends - x) > _FAR_OUT * branches.scale.stretch(x)
        return np.where(far & ~estimate.undetermined[both], bound, ends)

    def warn_if_higher(self) -> None:
        """Say so if any profile has met a noticeably better point than the estimate."""
        (x,), (chi,) = self._lowest[:2]
        if chi < self.optimum.chi - 2 * NOTICEABLE:
            pairs = zip(self.objective.names, x.tolist(), strict=True)
            place = listed([f"{name!r}: {value:.4g}" for name, value in pairs])
            warn(
                f"a profile reaches ln L = {-chi:.6g}, above the fit's {-self.optimum.chi:.6g}, so "
                f"the intervals are too wide: refit from th={{{place}}}, or with several starts",
                FitWarning,
            )


def confidence(
    objective: Objective,
    estimate: Estimate,
    level: float,
    method: str = "wald",
    wider: float = 1,
    only: int | None = None,
) -> Intervals:
    """The intervals from the profiles, cut at `wider` times the normal quantile.

    With "wald", Wald's own stand where they are as good, and a failed fit or a ridge leaves all
    that the bounds allow.
    """
    depth = normal_quantile(level)
    wald = wald_alone(estimate, objective.lower, objective.upper, depth)
    always = method == "profile"
    if estimate.fault and not always:
        return wald
    wanted = always | ~estimate.undetermined | estimate.ran_off
    if only is not None:
        wanted = np.arange(wanted.size) == only
    with np.errstate(all="ignore"):
        profiler = Profiler(objective, estimate, EFFORTS[method])
        ends = profiler.ends(wanted, depth * wider)
    profiler.warn_if_higher()
    bounds = np.column_stack([objective.lower, objective.upper])
    same = agree(wald.ends, ends, estimate.x) & ((ends == bounds) == (wald.ends == bounds)).all(1)
    profiled = wanted & (always | ~same | ~np.isfinite(estimate.stderr))
    return Intervals(np.where(profiled[:, None], ends, wald.ends), profiled)


def curve(objective: Objective, estimate: Estimate, i: int, values: Any, level: float) -> Curve:
    """Profile free parameter i, at `values` or at values that reach past its interval."""
    name, bounds = objective.names[i], (objective.lower[i], objective.upper[i])
    if values is not None:
        values = as_real(values, "values").ravel()
        if not values.size or values.min() < bounds[0] or values.max() > bounds[1]:
            raise ValueError(
                f"values must hold numbers within the bounds of {name}, {list(map(float, bounds))}"
            )
    depth, middle = normal_quantile(level), estimate.x[i]
    with np.errstate(all="ignore"):
        profiler = Profiler(objective, estimate, FINE)
        wanted = np.arange(estimate.x.size) == i
        ends = profiler.ends(wanted, depth)
        branches, shoulder = (
            profiler.branches(*parts(profiler.optimum, wanted)),
            profiler.shoulder(ends),
        )
        values = _values_to_show(branches, ends[i]) if values is None else values
        chi = np.empty(values.size)
        for k in np.argsort(np.abs(values - middle)):
            side = np.array([int(values[k] > middle)])
            chi[k] = profiler.measure(side, branches.follow(side, values[[k]], shoulder)).chi[0]
    profiler.warn_if_higher()
    return Curve(
        values, -chi, (ends[i, 0].item(), ends[i, 1].item()), -profiler.optimum.chi - depth**2 / 2
    )


def _values_to_show(branches: Branches, interval: Array) -> Array:
    """Even steps to a little past each end, or over two decades toward an infinite one."""
    middle, values = branches.origin[0], []
    for side, (end, bound) in enumerate(zip(interval, branches.bound, strict=True)):
        if np.isinf(end):
            reaches = np.linspace(0, 2 * DECADE, _CURVE_POINTS)
            values += [*branches.value_at(np.full(_CURVE_POINTS, side), reaches)]
            continue
        last = middle + (end - middle) * _CURVE_REACH
        if (last - bound) * (end - middle) >= 0:
            last = (end + bound) / 2
        values += [*np.linspace(middle, end, _CURVE_POINTS), last]
    return np.unique(values)
