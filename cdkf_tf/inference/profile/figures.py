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
# A spring with this much energy pulls ten times as hard as a parabola does at its interval's end.
# A figure that does not follow even then has met the end of its range.
_STRENGTH = 8.0
# So many standard errors out, the figure is looked at to see whether it keeps its sign.
_FAR = 4.0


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
        figures: Sequence[Quantity],
        determined: np.ndarray,
        shoulder: Array,
        spring: float = _SPRING,
    ) -> None:
        """`determined` says which figures have a standard error. See `Profiler.shoulder`."""
        objective, optimum, count = profiler.objective, profiler.optimum, len(figures)
        self._profiler, self._figures, self._shoulder = profiler, figures, shoulder
        self._region = Region(profiler.estimate, objective.lower, objective.upper, objective.start)
        self._steps = self._region.steps()
        values = np.array([figure.value(optimum.x) for figure in figures])
        self.errors, self.widths = np.transpose(list(map(self._scales, figures, determined)))
        """Each figure's Coordinates have that width, and in them it has about that error."""
        self._springs = spring * self.errors
        whole = Lanes.of(profiler.objective, count, optimum.unit)
        last: tuple[Array | float, ...] = (-np.inf, np.inf, 0.0, True, self.widths, values)
        columns = (
            np.column_stack([part, np.broadcast_to(one, count)])
            for part, one in zip(whole[3:], last, strict=True)
        )
        lanes = Lanes(self._function, self._pattern(), np.arange(count), *columns)
        x = np.column_stack([np.tile(optimum.x, (count, 1)), values])
        self._centre = Centre(lanes, lanes.measured(lanes.at(x))).take(np.arange(count).repeat(2))
        self._owner = self._centre.lanes.owner

    def _scales(self, figure: Quantity, determined: bool) -> tuple[float, float]:
        """A figure that keeps its sign far and wide is taken by its logarithm."""
        region, estimate = self._region, self._region.estimate
        x, value = estimate.x, float(figure.value(estimate.x))
        slopes = gradient(figure, x, self._steps(x), region.lower, region.upper)
        pull = np.nan_to_num(slopes) @ estimate.factor
        error = float(np.linalg.norm(pull))
        optimum = self._profiler.optimum
        scale = Coordinates(optimum.objective.anchor, optimum.point.width[0])
        move = np.nan_to_num(estimate.factor @ pull / error / scale.stretch(x))
        places = [scale.moved(x, way * move) for way in (-_FAR, _FAR)]
        places.append(np.where(np.isnan(self._shoulder), x, self._shoulder))
        others = np.array([figure.attempt(optimum.objective.clip(one)) for one in places], float)
        least = np.nanmin(np.append(others * np.sign(value), abs(value)))
        if determined:
            width = min(error, least) if least > 0 else error
            return error / np.hypot(width, value), width
        return 1.0, least if least > 0 else np.nanmax(np.abs(np.append(others, value))) or 1.0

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
        scale, widths = Coordinates(np.zeros(owner.size), self.widths[owner]), self._springs[owner]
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
        """Without the springs, except for what they hold beyond their strength."""
        energy, pull = self._spring(points.x, self._owner[which])
        pull[energy > _STRENGTH], excess = 0, np.fmax(energy - _STRENGTH, 0)
        chi = np.where(np.isfinite(points.chi), points.chi - energy, np.inf)
        plain = points._replace(x=points.x[:, :-1], chi=chi)
        chi = self._profiler.measure(which, plain).chi + excess
        return points._replace(chi=chi, gradient=points.gradient - pull)

    def branches(self) -> Branches:
        """Two for each figure: downward and upward."""
        index = np.full(self._owner.size, self._profiler.optimum.x.size)
        way, tolerance = np.tile([-1, 1], len(self._figures)), self._profiler.effort.tolerance
        return Branches(self._centre, index, way, self.widths[self._owner], tolerance)

    def reached(self, branches: Branches, ends: Array, depth: float = np.inf) -> Array:
        """The figures' own values where their branches end, with a row for each figure."""
        x, met = branches.inner.x.copy(), np.flatnonzero(np.isfinite(ends))
        found = branches.visit(met, ends[met])
        x[met] = np.where(np.isfinite(found.chi)[:, None], found.x, x[met])
        pairs = zip(x[:, :-1], self._owner, strict=True)
        values = np.array([self._figures[k].value(point) for point, k in pairs])
        # The spring's force is the slope of the figure's own profile, which gives a last step.
        stretch = branches.scale.between(values, x[:, -1])[met] / self._springs[self._owner[met]]
        force = stretch / self._springs[self._owner[met]] / branches.scale.stretch(values)[met]
        root = np.sqrt(2 * (self._measure(met, found).chi - branches.centre.chi[met]))
        near = (abs(root / depth - 1) < TRUSTED) & (stretch**2 / 2 < _STRENGTH)
        values[met] += np.where(near, (depth - root) * root / force, 0)
        # Where a profile stays level, the figure goes on to zero or to infinity.
        values = np.where(np.isinf(ends), np.where(values * ends > 0, ends, 0), values)
        small = NOTICEABLE * np.minimum(np.abs(branches.origin), branches.scale.width)
        return np.where(np.abs(values) < small, 0, values).reshape(-1, 2)

    def ends(self, depth: float) -> Array:
        """Where each figure's profile has risen by depth² / 2."""
        branches, which = self.branches(), np.arange(self._owner.size)
        # With the spring taken out the slopes are only rough, so the last step must be shorter.
        target = Target(
            np.full(which.size, depth), self._profiler.effort.precision / 5, self._measure
        )
        ends = seek(
            branches, which, branches.value_at(which, depth * self.errors[self._owner]), target
        )
        if not np.isnan(self._shoulder).all():
            shoulder, met = np.append(self._shoulder, np.nan), np.flatnonzero(np.isfinite(ends))
            ends[met] = seek_from_shoulder(branches, met, ends[met], target, shoulder)
        return self.reached(branches, ends, depth)
