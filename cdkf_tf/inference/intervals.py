"""Confidence intervals: Wald's where the likelihood bears them out, and otherwise its profile."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.inference import panel
from cdkf_tf.inference.crossing import Side
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.information import listed
from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.inference.optimum import NOTICEABLE, Point
from cdkf_tf.inference.valley import Valley
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, as_real
from cdkf_tf.support.errors import FitWarning, warn

TRUSTED = 0.1
"""Wald's interval stands if each end is within this share of its way to the profile's."""

# Nearer to a bound than this many standard errors, the likelihood is asked about the bound itself.
_NEAR_BOUND = 4.0
_ONE_BY_ONE = 30
_COST_OF_DYNAMICS = 3
_FIRST_STEP = 0.8
_HIGHER = 2 * NOTICEABLE
_CURVE_POINTS, _CURVE_REACH = 8, 1.15


class _Effort(NamedTuple):
    tolerance: float
    """In ln L, for each optimum along a profile."""
    precision: float
    """In standard errors, for the last trial before an end is interpolated."""


_QUICK, _FINE = _Effort(1e-4, 2e-2), _Effort(2e-7, 1e-3)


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


def wald_alone(estimate: Estimate, lower: Array, upper: Array, level: float) -> Intervals:
    """Wald's intervals unchecked, cut off at the bounds.

    A parameter that cannot change sign is taken on a logarithmic scale, unless its standard error
    exceeds it: the far end would then be absurd.
    """
    x, errors = estimate.x[:, None], estimate.stderr[:, None]
    reach = normal_quantile(level) * np.where(np.isnan(errors), np.inf, errors) * [-1, 1]
    signed = ((lower >= 0) | (upper <= 0)) & (estimate.stderr < np.abs(estimate.x))
    ends = x + reach
    ends[signed] = x[signed] * np.exp(reach[signed] / x[signed])
    return Intervals(np.clip(ends, lower[:, None], upper[:, None]), np.zeros(len(ends), bool))


def confidence(
    objective: Objective,
    estimate: Estimate,
    level: float,
    method: str = "wald",
    progress: bool | None = None,
) -> Intervals:
    """Wald's intervals where they can be trusted, or with "profile" nowhere, and else profiles.

    With "wald" the profile is cut a little lower for few observations, and a failed fit or a ridge
    leaves all that the bounds allow.
    """
    ends, profiled = wald_alone(estimate, objective.lower, objective.upper, level)
    always, depth = method == "profile", normal_quantile(level)
    if estimate.fault and not always:
        return Intervals(ends, profiled)
    wanted = always | ~estimate.undetermined | estimate.ran_off
    visited: list[Sample] = []
    bar = tasks.progress_bar(progress, "intervals", None, " evaluations")
    with bar, waiting.announcing(progress), np.errstate(all="ignore"):
        centre = _centre(replace(objective, tick=bar.update), estimate)
        if not always:
            depth *= _widening(centre)
        if centre.pattern.members.size > _ONE_BY_ONE and not always:
            own = centre.pattern.members.ravel()
            found = panel.ends(centre, estimate.stderr, depth)
            doubted = ~_agree(ends, found, estimate.x, objective) & wanted
            profiled[own] = doubted[own]
            ends[profiled], wanted[own] = found[profiled], False
        for i in np.flatnonzero(wanted).tolist():
            effort = _FINE if always else _QUICK
            valley = Valley(centre, i, effort.tolerance)
            if always or not _borne_out(valley, ends[i], estimate.stderr[i], depth):
                ends[i], profiled[i] = _ends(valley, estimate, ends[i], depth, effort), True
            visited += valley.samples.values()
    _warn_if_higher(centre, visited)
    return Intervals(ends, profiled)


def curve(
    objective: Objective,
    estimate: Estimate,
    i: int,
    values: Any,
    level: float,
    progress: bool | None,
) -> Curve:
    """Profile free parameter i, at `values` or at values that reach past its interval."""
    name, bounds = objective.names[i], (objective.lower[i], objective.upper[i])
    if values is not None:
        values = as_real(values, "values").ravel()
        if not values.size or values.min() < bounds[0] or values.max() > bounds[1]:
            raise ValueError(
                f"values must hold numbers within the bounds of {name}, {list(map(float, bounds))}"
            )
    depth, middle = normal_quantile(level), estimate.x[i]
    guesses = wald_alone(estimate, objective.lower, objective.upper, level).ends[i]
    bar = tasks.progress_bar(progress, "profile", None, " evaluations")
    with bar, waiting.announcing(progress), np.errstate(all="ignore"):
        centre = _centre(replace(objective, tick=bar.update), estimate)
        valley = Valley(centre, i, _FINE.tolerance)
        interval = _ends(valley, estimate, guesses, depth, _FINE)
        if values is None:
            values = _values_to_show(valley, interval, bounds)
        heights = {v: valley.height(v) for v in sorted(values, key=lambda v: abs(v - middle))}
    _warn_if_higher(centre, valley.samples.values())
    loglik = -centre.chi - np.array([heights[value] for value in values])
    return Curve(values, loglik, interval, -centre.chi - depth**2 / 2)


def _centre(objective: Objective, estimate: Estimate) -> Point:
    objective.refine(estimate.x)
    centre = Point(objective, Sample(estimate.x, *objective(estimate.x)))
    if not centre.clear:
        centre.measure_carefully()
    return centre


def _widening(centre: Point) -> float:
    """A factor on the quantile for few observations, in the form of Bartlett's correction.

    On average the likelihood ratio exceeds χ² by a share of about s / N in a regression, and by
    some times that where the parameters also shape the noise and its correlation.
    """
    pattern = centre.pattern
    cost = _COST_OF_DYNAMICS * pattern.common.size + pattern.members.size
    return float(np.sqrt(1 + cost / max(centre.objective.observations(), 1)))


def _borne_out(valley: Valley, ends: Array, error: float, depth: float) -> bool:
    """Whether the likelihood agrees with Wald's interval, and about the bounds."""
    if not np.isfinite(error):
        return False
    middle = valley.centre.x[valley.i]
    for way, end in zip((-1, 1), ends.tolist(), strict=True):
        side = Side(valley, way, depth)
        if end == side.bound:
            if side.depth_at(end) > depth:
                return False
            continue
        found = side.depth_at(end)
        if not abs(found - depth) <= TRUSTED * depth or side.loosen(end):
            return False
        if abs(side.bound - middle) < _NEAR_BOUND * error and side.accepts_bound():
            return False
        # A profile that is a little low at the end may be levelling off, and never get there.
        beyond = middle + (end - middle) * (1 + TRUSTED)
        if found < depth and ((beyond - side.bound) * way >= 0 or side.depth_at(beyond) < depth):
            return False
    return True


def _agree(wald: Array, found: Array, x: Array, objective: Objective) -> np.ndarray:
    """Which of Wald's intervals are near those from the profile, and reach the same bounds."""
    bounds = np.column_stack([objective.lower, objective.upper])
    near = np.abs(found - wald) <= TRUSTED * np.abs(wald - x[:, None])
    return ((found == wald) | (near & (found != bounds) & (wald != bounds))).all(axis=1)


def _ends(
    valley: Valley, estimate: Estimate, guesses: Array, depth: float, effort: _Effort
) -> tuple[float, float]:
    """The profile's interval. It reaches a bound wherever the likelihood accepts that bound."""
    centre, i = valley.centre, valley.i
    middle, error, ends = centre.x[i], estimate.stderr[i], []
    anchor = centre.coordinates.anchor[i]
    for way, guess in zip((-1, 1), guesses.tolist(), strict=True):
        side = Side(valley, way, depth)
        room = abs(side.bound - middle)
        heading = estimate.ran_off[i] and (estimate.directions[:, i] * way >= 0).all()
        passes_zero = (anchor - middle) * (side.bound - anchor) > 0
        if room == 0 or (heading and not passes_zero):
            ends.append(side.bound)
            continue
        if guess == side.bound:
            reach = depth * error if np.isfinite(error) else _FIRST_STEP * centre.unit[i]
            guess = middle + way * min(reach, _FIRST_STEP * room)
        end = side.end(guess, effort.precision)
        far = room >= _NEAR_BOUND * error
        ends.append(side.bound if end != side.bound and not far and side.accepts_bound() else end)
    return ends[0], ends[1]


def _values_to_show(
    valley: Valley, interval: tuple[float, float], bounds: tuple[float, float]
) -> Array:
    """Even steps to a little past each end, or toward an infinite end the values already tried."""
    middle = valley.centre.x[valley.i]
    values = [middle]
    for end, bound in zip(interval, bounds, strict=True):
        if np.isinf(end):
            values += [value for value in valley.samples if (value - middle) * end > 0]
            continue
        last = middle + (end - middle) * _CURVE_REACH
        if (last - bound) * (end - middle) >= 0:
            last = (end + bound) / 2
        values += [*np.linspace(middle, end, _CURVE_POINTS), last]
    return np.unique(values)


def _warn_if_higher(centre: Point, visited: Iterable[Sample]) -> None:
    best = min(visited, key=lambda sample: sample.chi, default=centre.sample)
    if best.chi < centre.chi - _HIGHER:
        pairs = zip(centre.objective.names, best.x.tolist(), strict=True)
        place = listed([f"{name!r}: {value:.4g}" for name, value in pairs])
        warn(
            f"a profile reaches ln L = {-best.chi:.6g}, above the fit's {-centre.chi:.6g}, so an "
            f"interval may have no end on that side: refit from th={{{place}}}, or with several "
            "starts",
            FitWarning,
        )
