"""Intervals that hold their share of a posterior, by Laplace's approximation to each marginal.

Along a profile, the other parameters are integrated out as if they were normal in the coordinates
of `Unbounded` (Tierney and Kadane, 1986). The density that is left is integrated numerically.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.profile.figures import Tethered
from cdkf_tf.inference.profile.intervals import (
    QUICK,
    Intervals,
    Profiler,
    agree,
    confidence,
    normal_quantile,
    wald_alone,
)
from cdkf_tf.inference.profile.profiler import Branches, parts
from cdkf_tf.inference.profile.quantity import Quantity
from cdkf_tf.inference.sample.approximation import off_the_bounds
from cdkf_tf.inference.sample.unbounded import Unbounded, log_slopes, with_jacobian
from cdkf_tf.inference.search.hessian import Inverse
from cdkf_tf.inference.search.lanes import Points
from cdkf_tf.inference.search.starts import estimate_from
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, warn
from cdkf_tf.support.lists import listed

# A normal density gets a node every so many standard deviations, and up to this many past its end.
_STRIDE, _PAST = 0.8, 2.0
# A tail that has not fallen off after this many steps, which may double, is taken not to.
_STEPS = 60
# On the way up to the top, a step is at most this many times the first.
_LONGEST = 4
# A step that shrinks to this share of the first has met a wall.
_WALL = 1e-3
# Between two nodes, the spline through the log density is summed at this many places.
_PLACES = 64
# A direction with less curvature counts as equally wide everywhere: a factor of e¹⁰⁰.
_LEAST_CURVATURE = 1e-4
# A spring blurs the density by its width, so it is stiff here: that adds a thousandth.
_SPRING = 0.05


class Axes(NamedTuple):
    """For each pair of branches, the coordinate z in which its density is integrated."""

    to_x: Callable[[Array], Array]
    centre: Array
    spread: Array
    """About the standard deviation."""
    estimate: Array
    """A place that the interval must hold."""


def credible(objective: Objective, estimate: Estimate, level: float) -> Intervals:
    """Each parameter's interval. Wald's stands where it is as good."""
    wald = wald_alone(estimate, objective.lower, objective.upper, normal_quantile(level))
    with np.errstate(all="ignore"):
        ends = Marginals(objective, estimate).of_parameters(level)
    lost = np.isnan(ends).any(1)
    if lost.any():
        warn_of_no_share(np.array(objective.names, object)[lost])
        ends[lost] = confidence(objective, estimate, level).ends[lost]
    replaced = ~agree(wald.ends, ends, estimate.x)
    return Intervals(np.where(replaced[:, None], ends, wald.ends), replaced)


def warn_of_no_share(names: Sequence[str] | np.ndarray) -> None:
    """For intervals of a posterior that cannot be integrated."""
    warn(
        f"the posterior seems to have no finite mass, so the interval of {listed(names)} only "
        "shows where its density is near the top. Give a prior or finite bounds to each parameter "
        "that the data do not confine",
        FitWarning,
    )


class Marginals:
    """The posterior whose mode in the user's units is `estimate`. Keep NumPy's warnings off."""

    def __init__(self, objective: Objective, estimate: Estimate) -> None:
        self._estimate, self._space = estimate, Unbounded(objective.lower, objective.upper)
        inside = off_the_bounds(objective, estimate)
        self._objective = with_jacobian(objective, inside)
        self._mode = estimate_from(self._objective, inside)
        self._profiler = None
        if not (self._mode.fault or self._mode.undetermined.any()):
            self._profiler = Profiler(self._objective.planned_at(self._mode.x), self._mode, QUICK)

    def of_parameters(self, level: float) -> Array:
        """An interval for each parameter, s×2. It is NaN where the mass seems infinite."""
        x, lower, upper = self._mode.x, self._objective.lower, self._objective.upper
        ends = np.full((x.size, 2), np.nan)
        if self._profiler is None:
            return ends
        optimum = self._profiler.optimum
        # At a corner there is no standard error, and the steps find their own length.
        errors = np.where(
            np.isfinite(self._mode.stderr), self._mode.stderr, _WALL * optimum.stretch
        )
        spread = errors / np.abs(self._space.slopes(x))
        for part in parts(optimum, np.ones(x.size, bool)):
            chosen, branches = part.chosen, self._profiler.branches(part)
            space = Unbounded(lower[chosen], upper[chosen])
            places = (space.to_z(x[chosen]), spread[chosen], space.to_z(self._estimate.x[chosen]))
            axes = Axes(lambda z, space=space: space.to_x(z)[0], *places)  # type: ignore[misc]
            ends[chosen] = _intervals(branches, axes, level, self._profiler.wider(part))
        return _holding(ends, self._estimate.x)

    def of_figures(self, figures: Sequence[Quantity], level: float) -> Array:
        """The same for figures of several parameters."""
        if self._profiler is None:
            return np.full((len(figures), 2), np.nan)
        determined, nowhere = np.ones(len(figures), bool), np.full(self._mode.x.size, np.nan)
        tethered = Tethered(self._profiler, figures, determined, nowhere, _SPRING)
        centre, own = (
            np.array([one.value(x) for one in figures]) for x in (self._mode.x, self._estimate.x)
        )
        widths = tethered.widths
        places = (np.arcsinh(centre / widths), tethered.errors, np.arcsinh(own / widths))
        ends = _intervals(
            tethered.branches(), Axes(lambda z: widths * np.sinh(z), *places), level, 1.0
        )
        found = tethered.reached(tethered.branches(), np.nan_to_num(ends, nan=np.inf).ravel())
        return np.where(np.isnan(ends), np.nan, _holding(found, own))


def _holding(ends: Array, x: Array) -> Array:
    return np.column_stack([np.minimum(ends[:, 0], x), np.maximum(ends[:, 1], x)])


def _intervals(branches: Branches, axes: Axes, level: float, wider: Array | float) -> Array:
    """Equal tails where that holds the estimate, and otherwise from the estimate on."""
    from scipy.interpolate import CubicSpline

    nodes, proper = _walk(branches, axes, normal_quantile(level) + _PAST)
    ends, wider = np.full((len(nodes), 2), np.nan), wider + np.zeros(len(nodes))
    for k in np.flatnonzero(proper):
        z, heights = np.transpose(sorted(nodes[k]))
        grid = np.interp(np.linspace(0, z.size - 1, _PLACES * z.size), range(z.size), z)
        density = np.exp(CubicSpline(z, heights - heights.max())(grid))
        mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
        mass /= mass[-1]
        median = np.interp(0.5, mass, grid)
        grid = median + wider[k] * (grid - median)
        own = np.interp(axes.estimate[k], grid, mass)
        below = np.clip((1 - level) / 2, own - level, own)
        low, high = np.interp([below, below + level], mass, grid)
        ends[k] = min(low, axes.estimate[k]), max(high, axes.estimate[k])
    return np.sort(np.column_stack([axes.to_x(column) for column in ends.T]), axis=1)


def _walk(branches: Branches, axes: Axes, depth: float) -> tuple[list[list[tuple]], np.ndarray]:
    """For each pair of branches its nodes (z, log density), and whether both tails fell off."""
    everyone = np.arange(branches.way.size)
    pair, z = everyone // 2, axes.centre.repeat(2)
    last = _log_density(branches, everyone, branches.centre)[0]
    top, nodes = last[::2].copy(), [[node] for node in zip(axes.centre, last[::2], strict=True)]
    first = _STRIDE * axes.spread[pair]
    step, going = first.copy(), everyone
    for _ in range(_STEPS):
        if not going.size:
            break
        trial = z + branches.way * step
        values = np.column_stack([axes.to_x(trial[side::2]) for side in (0, 1)]).ravel()
        heights, found = _log_density(branches, going, branches.visit(going, values[going]))
        fallen = np.sqrt(2 * (top[pair[going]] - last[going]))
        usual = _STRIDE * fallen + _STRIDE**2 / 2
        change = np.nan_to_num(np.abs(heights - last[going]) / usual, nan=np.inf)
        # With many other parameters, the marginal's top may lie far from where the walk began.
        climbs = (heights > last[going]) & (heights > top[pair[going]])
        change[climbs] = np.maximum(step / (_LONGEST * first), 0.5)[going[climbs]]
        kept, taken = change < 3, going[change < 3]
        branches.advance(taken, found.take(kept))
        z[taken], last[taken] = trial[taken], heights[kept]
        np.maximum.at(top, pair[taken], last[taken])
        for lane in taken:
            nodes[pair[lane]].append((z[lane], last[lane]))
        step[going] *= np.clip(1 / change, 1 / 3, 2)
        # A heavy tail holds more than its density shows, by about its distance from the centre.
        tail = last + np.log1p(np.abs(z - axes.centre[pair]) / axes.spread[pair]) - top[pair]
        going = going[((tail > -(depth**2) / 2) & (step > _WALL * first))[going]]
    proper = ~np.isin(np.arange(top.size), pair[going]) & np.array([len(own) > 2 for own in nodes])
    return nodes, proper


def _log_density(branches: Branches, which: np.ndarray, points: Points) -> tuple[Array, Points]:
    """The marginal's, less a constant, at points of these branches. They get new Hessians."""
    lanes = branches.lanes.take(which)
    others = lanes.pattern.rows != branches.index[which, None]
    points = lanes.holding(~others, points.x).measured(points)
    inverse = Inverse(lanes.pattern, points.hessian, others, _LEAST_CURVATURE)
    rates = np.log(lanes.coordinates(points).stretch(points.x))
    rates -= log_slopes(points.x, lanes.lower, lanes.upper)
    return np.where(others, rates, 0).sum(1) - points.chi - inverse.log_determinant / 2, points
