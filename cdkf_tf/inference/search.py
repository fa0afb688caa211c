"""A whole search from one start: down to an optimum, off any plateau, and to a verdict."""

import itertools
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cdkf_tf.inference import notes, plateau
from cdkf_tf.inference.coordinates import Coordinates
from cdkf_tf.inference.edges import Survey, off_bound_along_ridge
from cdkf_tf.inference.estimate import Estimate, Note
from cdkf_tf.inference.hessian import Pattern
from cdkf_tf.inference.objective import Function, Objective, Sample
from cdkf_tf.inference.optimiser import Descent, onto_floor, settle
from cdkf_tf.inference.optimum import NOTICEABLE, TOLERANCE, Point
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

OUT_OF_TIME = "the time limit ran out"

_ESCAPES = 25
_COLLAPSED = 0.1
_POLISHED = 1e-13
_HESSIAN_STILL_HOLDS = 2e-9
_SCATTER = np.log(10)
_DRAWS = 20


class _OutOfTime(Exception):
    """Ends a search from within an evaluation."""


class _Search:
    """Counts a search's work, keeps its best sample, and ends it at the deadline."""

    def __init__(self, objective: Objective, x: Array, deadline: float) -> None:
        self._given, self._deadline = objective, deadline
        self.start = self.best = Sample(x, *objective(x))
        self.corners = np.zeros(x.size, bool)
        self.evaluations, self.iterations = 1, 0
        self.objective = replace(objective, function=self._function, tick=self._tick)

    def _tick(self) -> None:
        if time.time() > self._deadline:
            raise _OutOfTime
        self.evaluations += 1
        self._given.tick()

    def _function(self, x: Array) -> tuple[float, Array]:
        chi, gradient = self._given.function(x)
        if chi < self.best.chi:
            self.best = Sample(x, chi, gradient)
        return chi, gradient

    def run(self) -> tuple[Descent, Survey]:
        """The better of a plain search and one by way of the relaxations, refined."""
        plain = self._settle(self.start)
        descents, relaxed = [plain], self._relaxed()
        if relaxed is not None:
            other = self._settle(relaxed)
            if abs(other.point.chi - plain.point.chi) > NOTICEABLE:
                descents.append(other)
        descent, survey = min(map(self._explore, descents), key=lambda end: end[0].point.chi)
        try:
            while self.objective.refine(descent.point.x):
                descent, survey = self._explore(self._anew(descent, *descents))
        except UndefinedLikelihoodError:
            if descent.point.chi > plain.point.chi - NOTICEABLE:
                raise
            # What looked better cannot be computed accurately, so the plain search's end stands.
            descent = self._anew(plain)
            while self.objective.refine(descent.point.x):
                descent = self._anew(descent)
            survey = Survey(descent.point)
            survey.better = None
        if descent.stalled:
            return self._hold_corners(descent) or (descent, survey)
        return descent, survey

    def _anew(self, first: Descent, *others: Descent) -> Descent:
        """Go on from the best of some ends, after the function has changed."""
        self.best = Sample(first.point.x, *self._given(first.point.x))
        for other in others:
            self.objective.attempt(other.point.x)
        return self._settle(self.best)

    def _hold_corners(self, descent: Descent) -> tuple[Descent, Survey] | None:
        """Finish a search that stalled in a corner, which no Hessian describes."""
        point = descent.point
        self.corners = point.corners()
        if not self.corners.any():
            return None
        self.objective = self.objective.holding(self.corners, point.x[self.corners])
        return self._explore(self._settle(point.sample))

    def _settle(self, sample: Sample) -> Descent:
        descent = settle(self.objective, sample)
        self.iterations += descent.iterations
        return descent

    def _relaxed(self) -> Sample | None:
        """Where minimising each relaxation in turn ends, if that is anywhere new."""
        x, functions = self.start.x, [*self.objective.relaxations, self.objective.function]
        for function, following in itertools.pairwise(functions):
            x = self._revived(following, self._relax(function, x))
        return None if x is self.start.x else self.objective.sample(x)

    def _relax(self, function: Function, x: Array) -> Array:
        objective = replace(self.objective, function=function)
        sample = objective.sample(x)
        return x if sample is None else settle(objective, sample, 10 * NOTICEABLE).point.x

    def _revived(self, function: Function, x: Array) -> Array:
        """Put back to its start each parameter that collapsed, if `function` is the lower for it.

        A relaxation's own noise can take the place of a variance, which is then needed again.
        """
        objective, first = replace(self.objective, function=function), self.start.x
        collapsed = np.abs(x - objective.anchor) < _COLLAPSED * np.abs(first - objective.anchor)
        if not collapsed.any():
            return x
        best = objective.sample(x)
        for members in Pattern(objective.groups, x.size).sets(collapsed):
            trial = x.copy()
            trial[members] = first[members]
            sample = objective.sample(trial)
            if sample is not None and (best is None or sample.chi < best.chi):
                x, best = trial, sample
        return x

    def _explore(self, descent: Descent) -> tuple[Descent, Survey]:
        """Go on from an optimum as long as a flat direction leads to a better one."""
        for _ in range(_ESCAPES):
            onward = plateau.scan(descent.point) or plateau.restart(descent.point)
            if onward is None:
                descent = self._polish(descent)
                survey = Survey(descent.point)
                onward = survey.better or off_bound_along_ridge(descent.point)
                if onward is None:
                    return descent, survey
            descent = self._settle(onward)
        return descent, Survey(descent.point)

    def _polish(self, descent: Descent) -> Descent:
        """Take a last Newton step, but none along a flat direction."""
        point = descent.point
        if not _POLISHED < point.gain <= TOLERANCE:
            return descent
        if point.careful:
            return descent._replace(point=onto_floor(point))
        sample = point.moved(point.newton_step())
        if sample is None or not sample.chi < point.chi:
            return descent
        if point.gain > _HESSIAN_STILL_HOLDS:
            return self._settle(sample)
        point.shift_to(sample)
        return descent

    def result(self, sample: Sample) -> "OptimizeResult":
        """In SciPy's form."""
        from scipy.optimize import OptimizeResult

        counts = {"nfev": self.evaluations, "njev": self.evaluations, "nit": self.iterations}
        return OptimizeResult(x=sample.x.copy(), fun=sample.chi, jac=sample.gradient, **counts)


def estimate_from(objective: Objective, x: Array, deadline: float = np.inf) -> Estimate:
    """Search from x, and judge where that ends. `deadline` is a reading of `time.time`."""
    with np.errstate(all="ignore"):
        search = _Search(objective, x, deadline)
        try:
            (point, stalled, _), survey = search.run()
            # Where rounding hides the rest of the way, so little is left that it does not matter.
            fault = point.fault(NOTICEABLE if stalled else TOLERANCE)
            if survey.better is not None:
                fault = fault or "ln L keeps rising along a flat direction"
        except _OutOfTime:
            text = f"The fit did not converge: {OUT_OF_TIME}. To go on, fit again with th=fit.th."
            estimate = _failure(search.result(search.best), OUT_OF_TIME, (FitWarning, text))
        else:
            estimate = _judge(search.result(point.sample), point, fault, survey)
            estimate.notes.extend(notes.of_corners(objective, search.corners))
    message = estimate.fault or "at a checked optimum"
    estimate.optimizer.update(
        success=not estimate.fault, status=int(bool(estimate.fault)), message=message
    )
    return estimate


def _judge(result: "OptimizeResult", point: Point, fault: str | None, survey: Survey) -> Estimate:
    """The estimate at a point, with its errors if it has no fault."""
    if fault:
        return _failure(result, fault, notes.of_failure(fault))
    found = survey.uncertainty()
    ran_off = ~np.isnan(found.limits)
    said = notes.of_optimum(point.objective, point.x, found)
    return Estimate(result, found.factor, found.directions, found.on_bound, ran_off, None, said)


def _failure(result: "OptimizeResult", fault: str, note: Note) -> Estimate:
    size = result.x.size
    nobody = np.zeros(size, bool)
    factor, directions = np.full((size, 1), np.nan), np.zeros((0, size))
    return Estimate(result, factor, directions, nobody, nobody, fault, [note])


def scatter(objective: Objective, random: np.random.Generator) -> Array:
    """A random start where the function is defined, if a few draws find one.

    It lies within a factor of ten of the given start, or anywhere between two finite bounds.
    """
    x0, lower, upper = objective.start, objective.lower, objective.upper
    coordinates = Coordinates.around(objective, x0, 1.0 * (x0 == objective.anchor))
    z0, z_lower, z_upper = map(coordinates.to_z, (x0, lower, upper))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, z_lower, np.maximum(z0 - _SCATTER, z_lower))
    high = np.where(boxed, z_upper, np.minimum(z0 + _SCATTER, z_upper))
    for _ in range(_DRAWS):
        x = objective.clip(coordinates.to_x(random.uniform(low, high)))
        if objective.attempt(x):
            break
    return x
