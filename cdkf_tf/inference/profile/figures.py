"""Intervals of figures that depend on the parameters, by the same rule as the parameters' own."""

from collections.abc import Sequence

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE
from cdkf_tf.inference.profile.ends import Target, seek, seek_from_shoulder
from cdkf_tf.inference.profile.intervals import TRUSTED, Profiler
from cdkf_tf.inference.profile.profiler import DECADES, Branches, Centre
from cdkf_tf.inference.profile.quantity import Quantity, Region, gradient
from cdkf_tf.inference.search.coordinates import Coordinates
from cdkf_tf.inference.search.hessian import Pattern
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.support.arrays import Array

# A figure of one parameter is looked at in this many places, for turning points in its interval.
_PLACES = 33
# The spring's width, in standard errors. It must be stiffer than a profile ever bends downward,
# which is about 1 in those units, and soft enough to leave a valley that is easy to follow.
_SPRING = 0.2


def image(quantity: Quantity, x: Array, i: int, ends: Array) -> tuple[float, float]:
    """The least and the greatest of a figure of parameter i alone, while that is within `ends`."""
    from scipy.optimize import minimize_scalar

    def at(value: float) -> float:
        result = quantity.attempt(np.where(np.arange(x.size) == i, value, x))
        return np.nan if result is None else float(result)

    size = max(abs(x[i]), *np.abs(ends[np.isfinite(ends)]), 0.0) or 1.0
    places, limits = [x[i]], []
    for end in ends:
        # An end that is infinite, or where the figure is not defined, is approached by decades.
        if np.isinf(end):
            way = x[i] + np.sign(end) * size * 10.0 ** np.arange(-2, DECADES)
        else:
            places += [*np.linspace(x[i], end, _PLACES)]
            way = end + (x[i] - end) * 10.0 ** -np.arange(DECADES)
        if np.isinf(end) or np.isnan(at(end)):
            places += [*way]
            limits.append(_limit(np.array([at(value) for value in way if value != end])))
    grid = np.unique(places)
    values, extremes = np.array([at(value) for value in grid]), []
    for sign in (1, -1):
        k = int(np.nanargmin(sign * values))
        least = np.nanmin(sign * np.array([values[k], *limits]))
        if 0 < k < grid.size - 1 and least == sign * values[k]:
            around, options = (grid[k - 1], grid[k + 1]), {"xatol": 0}
            found = minimize_scalar(lambda v, s=sign: s * at(v), bounds=around, options=options)
            least = np.fmin(least, found.fun)
            # A turning point that is still far beyond its neighbours, however near, is a pole.
            if np.nanmax(np.abs(values)) < NOTICEABLE * abs(least) and least < 0:
                least = -np.inf
        extremes.append(float(sign * least))
    return extremes[0], extremes[1]


def _limit(values: Array) -> float:
    """What a sequence tends to, if each entry is a decade nearer to its limit's place."""
    values = values[~np.isnan(values)]
    if values.size < 3 or np.isinf(values[-1]):
        return values[-1] if values.size else np.nan
    before, last = np.diff(values[-3:])
    if abs(last) < NOTICEABLE**3 * abs(values[-1]) or before * last <= 0:
        return values[-1]
    if abs(last) > (1 - NOTICEABLE) * abs(before):
        return np.copysign(np.inf, last)
    limit = values[-1] + last**2 / (before - last)  # Aitken's extrapolation
    return 0.0 if abs(limit) < NOTICEABLE * abs(values[-1]) else limit


class Tethered:
    """The profiles of figures of several parameters. Call it with NumPy's warnings off.

    Each figure is tied by a spring to one more parameter, which the profiler moves. Whatever the
    spring's stretch, the point that it pulls to is the best of all with the figure's value there.
    """

    def __init__(
        self,
        profiler: Profiler,
        region: Region,
        figures: Sequence[Quantity],
        errors: Array,
        widths: Array,
        spring: float = _SPRING,
    ) -> None:
        """Each figure may change by about its `errors`, and has Coordinates of its `widths`."""
        self._profiler, self._region, self._figures = profiler, region, figures
        self._steps, self._errors, self._units = region.steps(), errors, widths
        optimum, count = profiler.optimum, len(figures)
        values = np.array([figure.value(optimum.x) for figure in figures])
        self._springs = spring * errors / np.hypot(widths, values)
        whole = Lanes.of(profiler.objective, count, optimum.unit)
        last: tuple[Array | float, ...] = (-np.inf, np.inf, 0.0, True, widths)
        columns = (
            np.column_stack([part, np.broadcast_to(one, count)])
            for part, one in zip(whole[3:], last, strict=True)
        )
        lanes = Lanes(self._function, self._pattern(), np.arange(count), *columns)
        x = np.column_stack([np.tile(optimum.x, (count, 1)), values])
        self._centre = Centre(lanes, lanes.measured(lanes.at(x))).take(np.arange(count).repeat(2))
        self._owner = self._centre.lanes.owner

    def _pattern(self) -> Pattern:
        """A figure of several groups' parameters ties those groups together."""
        x, groups = self._profiler.optimum.x, self._profiler.objective.groups
        if groups is None:
            return Pattern(None, x.size + 1)
        read = [np.setdiff1d(groups[list(one.inputs(x))], -1) for one in self._figures]
        tied = [group for own in read if own.size > 1 for group in own]
        return Pattern(np.append(np.where(np.isin(groups, tied), -1, groups), -1), x.size + 1)

    def _spring(self, points: Array, owner: np.ndarray) -> tuple[Array, Array]:
        """The springs' energies and gradients. They are NaN where a figure is undefined."""
        values, slopes = np.full(len(points), np.nan), np.zeros(points.shape)
        bounds = self._region.lower, self._region.upper
        for row, (x, k) in enumerate(zip(points[:, :-1], owner, strict=True)):
            if (value := self._figures[k].attempt(x)) is not None:
                values[row] = value
                slopes[row, :-1] = gradient(self._figures[k], x, self._steps(x), *bounds)
        scale, widths = Coordinates(np.zeros(owner.size), self._units[owner]), self._springs[owner]
        stretch = scale.between(points[:, -1], values) / widths
        slopes /= scale.stretch(values)[:, None]
        slopes[:, -1] = -1 / scale.stretch(points[:, -1])
        return stretch**2 / 2, slopes * (stretch / widths)[:, None]

    def _function(self, points: Array, owner: np.ndarray) -> tuple[Array, Array]:
        chi, slopes = self._profiler.objective(points[:, :-1])
        energy, pull = self._spring(points, owner)
        pull[:, :-1] += slopes
        defined = np.isfinite(chi + energy + pull.sum(1))
        return np.where(defined, chi + energy, np.inf), np.where(defined[:, None], pull, 0)

    def _measure(self, which: np.ndarray, points: Points) -> Points:
        energy, pull = self._spring(points.x, self._owner[which])
        chi = np.where(np.isfinite(points.chi), points.chi - energy, np.inf)
        plain = points._replace(x=points.x[:, :-1], chi=chi)
        chi = self._profiler.measure(which, plain).chi
        return points._replace(chi=chi, gradient=points.gradient - pull)

    def branches(self) -> Branches:
        """Two for each figure: downward and upward."""
        index = np.full(self._owner.size, self._profiler.optimum.x.size)
        way, tolerance = np.tile([-1, 1], len(self._figures)), self._profiler.effort.tolerance
        return Branches(self._centre, index, way, self._units[self._owner], tolerance)

    def reached(self, branches: Branches, ends: Array, depth: float = np.inf) -> Array:
        """The figures' own values where their branches end, with a row for each figure."""
        x, met = branches.inner.x.copy(), np.flatnonzero(np.isfinite(ends))
        found = branches.visit(met, ends[met])
        x[met] = np.where(np.isfinite(found.chi)[:, None], found.x, x[met])
        pairs = zip(x[:, :-1], self._owner, strict=True)
        values = np.array([self._figures[k].value(point) for point, k in pairs])
        # The spring's force is the slope of the figure's own profile, which gives a last step.
        stretch = branches.scale.between(values, x[:, -1])[met]
        force = stretch / self._springs[self._owner[met]] ** 2 / branches.scale.stretch(values)[met]
        root = np.sqrt(2 * (self._measure(met, found).chi - branches.centre.chi[met]))
        values[met] += np.where(abs(root / depth - 1) < TRUSTED, (depth - root) * root / force, 0)
        # A figure that could not follow its spring has met the end of its range.
        follows = np.abs(branches.scale.between(x[:, -1], values)) < 1
        vanishes = np.abs(values) < NOTICEABLE * np.minimum(
            np.abs(branches.origin), branches.scale.width
        )
        return np.where(
            np.isinf(ends), np.where(follows, ends, values * ~vanishes), values
        ).reshape(-1, 2)

    def ends(self, depth: float, shoulder: Array) -> Array:
        """Where each figure's profile has risen by depth² / 2. See `Profiler.shoulder`."""
        branches, which = self.branches(), np.arange(self._owner.size)
        # With the spring taken out the slopes are only rough, so the last step must be shorter.
        target = Target(
            np.full(which.size, depth), self._profiler.effort.precision / 5, self._measure
        )
        reach = depth * self._errors[self._owner] / branches.scale.stretch(branches.origin)
        first = branches.value_at(which, reach)
        ends = seek(branches, which, first, target)
        if np.isnan(shoulder).all():
            return self.reached(branches, ends, depth)
        shoulder, met = np.append(shoulder, np.nan), np.flatnonzero(np.isfinite(ends))
        ends[met] = seek_from_shoulder(branches, met, ends[met], target, shoulder)
        found = self.reached(branches, ends, depth)
        # A spring cannot pull on a parameter that has no slope, so those branches start anew.
        branches, stuck = (
            self.branches(),
            np.flatnonzero(np.isinf(ends) & np.isfinite(found.ravel())),
        )
        guesses = np.where(np.isnan(shoulder), branches.inner.x[stuck], shoulder)
        ends[stuck] = seek(branches, stuck, first[stuck], target, guesses)
        others = self.reached(
            branches, np.where(np.isin(which, stuck), ends, branches.origin), depth
        )
        return np.column_stack([np.minimum(found, others)[:, 0], np.maximum(found, others)[:, 1]])
