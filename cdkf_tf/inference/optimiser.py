"""The way down to the nearest optimum, by `scipy.optimize.minimize`.

It goes in rounds. Each measures the Hessian, and runs L-BFGS-B in coordinates that make that the
identity. So the first step is Newton's, and neither units nor correlations slow the later ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.coordinates import Coordinates
from cdkf_tf.inference.hessian import Pattern, Root
from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.inference.optimum import TOLERANCE, Point, free_at, room_downhill
from cdkf_tf.support.arrays import Array

_ROUNDS = 100
_LEAST_ITERATIONS = 16
_ITERATIONS_PER_COLUMN = 2
_LONGEST_STEP = 4.0
_LARGEST_SLOPE = 1e150
# SciPy's test of progress is absolute for values below 1, so the gains are shown that small.
_SHRINK = 1e-3
# A parameter is tried on its bound once the way there is worth less than this in ln L.
_LAST_STRETCH = 0.1
_BEYOND = 1.5
_DECADE = 10
# Polishing moves only along curvatures above the first, and ends at slopes below the second.
_FIRM, _NO_SLOPE = 1e-2, 1e-5
_POLISHES = 2


class Guarded:
    """A function that a line search can back away from where it is undefined.

    SciPy's methods stop at NaN or infinity. There they are shown a finite wall instead, which is
    higher than the start and rises away from the best point so far.
    """

    def __init__(self, function: Callable[[Array], tuple[float, Array] | None]) -> None:
        self._function = function
        self._first = np.nan
        self.best: Sample | None = None

    def __call__(self, z: Array) -> tuple[float, Array]:
        result = self._function(z)
        if self.best is None:
            assert result is not None, "the start has been checked"
            self._first, self.best = result[0], Sample(z.copy(), *result)
        best, chi, gradient = self.best
        if result is not None and np.abs(result[1]).max() < _LARGEST_SLOPE:
            if result[0] < chi:
                self.best = Sample(z.copy(), *result)
            return result
        away = np.nan_to_num(z - best)
        rise = self._first - chi + abs(float(gradient @ away)) + 1e-12 * abs(chi)
        return chi + rise, 2 * rise * away / max(float(away @ away), np.finfo(float).tiny)


class _Whitened:
    """The function of w, for z = z0 + basis @ w. Beyond a bound it is what it is on the bound."""

    def __init__(
        self, objective: Objective, start: Sample, coordinates: Coordinates, root: Root, size: float
    ) -> None:
        self._objective, self._coordinates, self._start = objective, coordinates, start
        self._basis = root.matrix * size
        self.scale = _SHRINK / size**2
        self._transposed = self._basis.T * self.scale
        self._origin = self._best_z = coordinates.to_z(start.x)
        self.best = start

    def __call__(self, w: Array) -> tuple[float, Array] | None:
        step = self._basis @ w
        z = self._origin + step
        if np.abs(z - self._best_z).max() > _LONGEST_STEP:
            return None
        wanted = np.where(step == 0, self._start.x, self._coordinates.to_x(z))
        x = self._objective.clip(wanted)
        sample = self._objective.sample(x) if step.any() else self._start
        if sample is None:
            return None
        if sample.chi < self.best.chi:
            self.best, self._best_z = sample, z
        slopes = sample.gradient * self._coordinates.stretch(x) * (x == wanted)
        return (sample.chi - self._start.chi) * self.scale, self._transposed @ slopes


def descend(
    objective: Objective,
    start: Sample,
    coordinates: Coordinates,
    root: Root,
    tolerance: float,
    iterations: int,
) -> tuple[Sample, int]:
    """Run L-BFGS-B until a step gains less than `tolerance`, and count its iterations."""
    import scipy.optimize

    # Its first step has the length 1, which this scale makes the Newton step.
    size = float(np.linalg.norm((start.gradient * coordinates.stretch(start.x)) @ root.matrix))
    if not 1 / _LARGEST_SLOPE < size < _LARGEST_SLOPE:
        return start, 0
    function = _Whitened(objective, start, coordinates, root, size)
    options = {
        "ftol": tolerance * function.scale,
        "gtol": np.sqrt(tolerance / 10 / start.x.size) * size * function.scale,
        "maxiter": iterations,
        "maxfun": 2 * iterations,
        "maxcor": min(iterations, 30),
        "maxls": 12,
    }
    result = scipy.optimize.minimize(
        Guarded(function), np.zeros(start.x.size), jac=True, method="L-BFGS-B", options=options
    )
    return function.best, result.nit


class Descent(NamedTuple):
    """Where the rounds ended."""

    point: Point
    stalled: bool
    """Whether no step could lower the function, though the Hessian promised it."""
    iterations: int


def settle(
    objective: Objective,
    start: Sample,
    tolerance: float = TOLERANCE,
    pattern: Pattern | None = None,
) -> Descent:
    """Descend until the Hessian shows the optimum to be within `tolerance`, or nothing helps."""
    point = Point(objective, start, pattern)
    iterations = max(_LEAST_ITERATIONS, _ITERATIONS_PER_COLUMN * point.pattern.partner.shape[1])
    barred, done = np.zeros(start.x.size, bool), 0
    for _ in range(_ROUNDS):
        sample = _away_from_bounds(point, tolerance) or _onto_bounds(point, barred)
        if sample is point.sample and point.gain <= tolerance:
            if tolerance <= TOLERANCE and not (point.careful or point.clear):
                point.measure_carefully()
                continue
            lower = point.off_saddle(tolerance)
            if lower is None:
                return Descent(point, False, done)
            sample = lower
        moved, root = sample is not point.sample, point.root
        if moved:
            slopes = sample.gradient * point.coordinates.stretch(sample.x)
            root = point.root_for(point.free & free_at(objective, sample), slopes)
        sample, steps = descend(
            objective, sample, point.coordinates, root, tolerance / 10, iterations
        )
        done += steps
        if moved or sample.chi < point.chi - min(tolerance / 10, point.gain / 100):
            point = Point(objective, sample, point.pattern)
        elif point.careful:
            return Descent(point, True, done)
        else:
            point.measure_carefully()
    return Descent(point, False, done)


def _away_from_bounds(point: Point, tolerance: float) -> Sample | None:
    """A better sample by a plain Newton step in parameters that are decades too near to zero."""
    if point.gain > _LAST_STRETCH * point.x.size:
        return None
    curvature = point.hessian.diagonal
    step = -point.gradient / np.where(curvature > 0, curvature, np.inf)
    far = step / (point.x - point.coordinates.anchor) > _DECADE
    far &= point.free & (point.stretch < np.abs(step)) & (-step * point.gradient > 2 * tolerance)
    if not far.any():
        return None
    sample = point.objective.sample(point.objective.clip(point.x + step * far))
    return sample if sample is not None and sample.chi < point.chi - tolerance / 2 else None


def _onto_bounds(point: Point, barred: np.ndarray) -> Sample:
    """Put parameters on the bounds that they are creeping toward, where that is no worse.

    A bound at which the function proves undefined is marked in `barred`, and not tried again.
    """
    best = point.sample
    if point.gain > _LAST_STRETCH * point.x.size:
        return best
    objective, slope = point.objective, np.abs(point.gradient)
    room = room_downhill(objective, best)
    # A variance has its Newton step beyond the bound, and a standard deviation right on it.
    close = (room * point.hessian.diagonal < _BEYOND * slope) & (room * slope < _LAST_STRETCH)
    close &= (room > 0) & (slope > 0) & ~barred
    if not close.any():
        return best
    bound = np.where(point.gradient > 0, objective.lower, objective.upper)
    for members in point.pattern.sets(close):
        x = best.x.copy()
        x[members] = bound[members]
        sample = objective.sample(x)
        if sample is None:
            barred[members] = True
        elif sample.chi <= best.chi and (sample.gradient * point.gradient >= 0)[members].any():
            best = sample
    return best


def onto_floor(point: Point) -> Point:
    """Get from an optimum onto the very floor of its valley, with no step along the valley.

    Any slope that is left across a valley feigns a curvature along it.
    """
    for _ in range(_POLISHES):
        if np.abs(point.slopes[point.free]).max(initial=0) < _NO_SLOPE:
            break
        root = point.shape.root(point.free, _FIRM).matrix
        sample = point.moved(-(root @ (point.slopes @ root)))
        if sample is None or sample.chi > point.chi + TOLERANCE / 100:
            break
        after = Point(point.objective, sample, point.pattern)
        after.measure_carefully()
        if after.gain > TOLERANCE:
            break
        point = after
    return point


def minimise(objective: Objective, x: Array) -> tuple[Array, float]:
    """The optimum near x and its value, with no verdict. It raises if x is undefined."""
    with np.errstate(all="ignore"):
        point = settle(objective, Sample(x, *objective(x))).point
        while objective.refine(point.x):
            point = settle(objective, Sample(point.x, *objective(point.x))).point
    return point.x, point.chi
