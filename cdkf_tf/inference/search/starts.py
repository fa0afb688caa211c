"""A whole search: descend from every start, restart if the best end is doubtful, and judge it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate, Maximum
from cdkf_tf.inference.objective import NOTICEABLE, Objective
from cdkf_tf.inference.search import notes
from cdkf_tf.inference.search.coordinates import DECADE, Coordinates
from cdkf_tf.inference.search.descent import Outcome
from cdkf_tf.inference.search.finish import Finished, finish
from cdkf_tf.inference.search.lanes import Points
from cdkf_tf.inference.search.notes import OUT_OF_TIME
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.inference.search.routes import PASSES, SAME_MAXIMUM, Reached, Routes, exact
from cdkf_tf.inference.search.verdict import Verdict, judge
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# Fifteen restarts miss a maximum that draws a quarter of all starts about once in a hundred fits.
_MOST_RESTARTS, _FEWEST_RESTARTS = 15, 2
# A descent costs about the readings times the square of the Hessian's columns. All the restarts
# together get this much, which is some seconds.
_RESTARTS_WORK = 1e7
# A bound alone is a weak sign of trouble, and draws restarts only if that work would pay for so
# many. They then take under a second.
_CHEAP = 50
# How often a draw is repeated where the function is undefined, and a better point taken up.
_ATTEMPTS = 10


class Ends(NamedTuple):
    """Where some starts ended, roughly."""

    points: Points
    outcomes: np.ndarray
    steps: int
    evaluations: int

    @classmethod
    def joined(cls, parts: Sequence["Ends"]) -> "Ends":
        """All the starts of several, in order."""
        reached = Reached.joined([Reached(*one[:3]) for one in parts])
        return cls(*reached, sum(one.evaluations for one in parts))

    def best(self) -> int:
        """The first start that is as good as any, so that rounding does not choose among equals."""
        chi = self.points.chi
        return int(np.argmax(chi <= chi.min() + NOTICEABLE))


class _Counter:
    """An objective that counts its evaluations."""

    def __init__(self, objective: Objective) -> None:
        self._tick, self.count = objective.tick, 0
        self.objective = replace(objective, tick=self._add)

    def _add(self, count: int) -> None:
        self.count += count
        self._tick(count)


def scatter(objective: Objective, count: int, random: np.random.Generator) -> Array:
    """Random starts where the function is defined, if a few draws find one.

    Each lies within a factor of ten of the given start, or anywhere between two finite bounds.
    """
    start, lower, upper = objective.start, objective.lower, objective.upper
    boxed, distance = np.isfinite(upper - lower), np.abs(start - objective.anchor)
    width = np.where(distance == 0, 1, np.where(boxed, distance / 10, 0))
    coordinates = Coordinates(objective.anchor, width)
    low, high = (coordinates.between(start, bound) for bound in (lower, upper))
    low, high = np.where(boxed, [low, high], np.clip([low, high], -DECADE, DECADE))
    points, wanted = np.tile(start, (count, 1)), np.arange(count)
    for _ in range(_ATTEMPTS):
        if not wanted.size:
            break
        steps = random.uniform(low, high, (wanted.size, start.size))
        points[wanted] = objective.clip(coordinates.moved(start, steps))
        wanted = wanted[np.isinf(objective(points[wanted])[0])]
    return points


def descend_from(
    objective: Objective, starts: Array, deadline: float = np.inf, *, passes: int = PASSES
) -> Ends:
    """Descend from all the starts at once. A start that is sure to be finished needs no passes."""
    counter = _Counter(objective)
    with np.errstate(all="ignore"):
        found = Routes(counter.objective, deadline, passes).best_from(starts)
    return Ends(*found, counter.count)


def estimate_from(objective: Objective, x: Array, deadline: float = np.inf) -> Estimate:
    """Search from x, and judge where that ends. `deadline` is a reading of `time.time`."""
    return conclude(objective, descend_from(objective, x[None], deadline, passes=0), deadline)


def conclude(objective: Objective, ends: Ends, deadline: float = np.inf) -> Estimate:
    """Finish the best of the ends, restart if that is doubtful, and judge the very best."""
    counter, best = _Counter(objective), ends.best()
    if ends.outcomes[best] == Outcome.UNDEFINED:
        raise objective.error(ends.points.x[best])
    if ends.outcomes[best] == Outcome.OUT_OF_TIME:
        return _estimate(ends, ends.points.take([best]), OUT_OF_TIME)
    objective = counter.objective
    with np.errstate(all="ignore"):
        ends, finished = _finish_best(objective, ends, deadline)
        if finished.optimum.is_doubtful and (count := _restarts(objective, finished, ends)) > 0:
            planned = replace(objective.planned_at(finished.optimum.x), relaxations=())
            if planned.thrifty is not None:  # Nobody asked for these starts, so none may be dear.
                planned = replace(planned, function=planned.thrifty())
            others = descend_from(
                planned, _other_starts(planned, finished.optimum, count), deadline
            )
            ends = Ends.joined([ends, others._replace(evaluations=0)])
            ends, finished = _finish_best(objective, ends, deadline, finished)
        for _ in range(_ATTEMPTS):
            fault = finished.optimum.fault()
            verdict = None if fault else judge(finished.optimum)
            if verdict is None or verdict.better is None:
                break
            onward = descend_from(
                replace(objective, relaxations=()), verdict.better[None], deadline
            )
            ends = Ends.joined([ends, onward._replace(evaluations=0)])
            ends, finished = _finish_best(objective, ends, deadline, finished)
        else:
            fault = "ln L keeps rising along a flat direction"
    if fault and time.time() > deadline:
        fault = OUT_OF_TIME
    ends = ends._replace(evaluations=ends.evaluations + counter.count)
    estimate = _estimate(ends, finished.optimum.point, fault, None if fault else verdict)
    if verdict is not None and not fault:
        estimate.notes.extend(notes.of_optimum(finished.optimum, verdict))
        estimate.notes.extend(notes.of_corners(objective.names, finished.corners))
        estimate.notes.extend(notes.of_time(ends.outcomes))
    return estimate


def _restarts(objective: Objective, finished: Finished, ends: Ends) -> int:
    """How many more starts to try. It depends on the size of the problem, and not on a clock."""
    optimum, width = finished.optimum, finished.optimum.pattern.width
    # With groups the Hessian is measured at every step.
    affordable = _RESTARTS_WORK / (objective.readings * width ** (3 - optimum.pattern.is_dense))
    if affordable < _CHEAP and not (optimum.pivots.any() or optimum.fault()):
        return 0
    return int(np.clip(affordable, _FEWEST_RESTARTS, _MOST_RESTARTS)) + 1 - ends.outcomes.size


def _other_starts(objective: Objective, optimum: Optimum, count: int) -> Array:
    """The same for the same call. Most are scattered about the given start.

    That may itself lie far out on a plateau. So in a third of them each flat parameter goes at
    least halfway to a size of 1, in decades, which is near where people's units put it.
    """
    random, anchor = np.random.default_rng(0), objective.anchor
    points, size = scatter(objective, count, random), np.abs(objective.start - anchor)
    moved = optimum.flat(optimum.errors(optimum.loose)) & (size > 0)
    factors = np.where(moved, size, 1) ** -random.uniform(0.5, 1, (count // 3, 1))
    points[: count // 3] = anchor + (points[: count // 3] - anchor) * factors
    return objective.clip(points)


def _finish_best(
    objective: Objective, ends: Ends, deadline: float, known: Finished | None = None
) -> tuple[Ends, Finished]:
    """Finish the best end, unless it is no better than a `known` one."""
    points = exact(objective, ends.points) if ends.outcomes.size > 1 else ends.points.take([0])
    while True:
        best = ends._replace(points=points).best()
        if known is not None and not points.chi[best] < known.optimum.chi - NOTICEABLE:
            return ends._replace(points=points), known
        try:
            finished = finish(objective, points.take([best]), deadline)
        except UndefinedLikelihoodError:  # What looked best cannot be computed accurately.
            points.chi[best] = np.inf
            if np.isinf(points.chi).all():
                raise
            continue
        points.put(np.array([best]), finished.optimum.point)
        return ends._replace(points=points, steps=ends.steps + finished.steps), finished


def _estimate(
    ends: Ends, point: Points, fault: str | None, verdict: Verdict | None = None
) -> Estimate:
    """The estimate at a point. Without a verdict it has no errors."""
    from scipy.optimize import OptimizeResult

    result = OptimizeResult(x=point.x[0], fun=float(point.chi[0]), jac=point.gradient[0])
    result.update(nfev=ends.evaluations, njev=ends.evaluations, nit=ends.steps)
    result.update(
        success=not fault, status=int(bool(fault)), message=fault or "at a checked optimum"
    )
    if verdict is None:
        size = point.x.size
        nobody, said = np.zeros(size, bool), [notes.of_failure(str(fault))]
        blank = (np.full((size, 1), np.nan), np.zeros((0, size)), nobody, nobody)
        estimate = Estimate(result, *blank, fault, said)
    else:
        known = (verdict.factor, verdict.directions, verdict.on_bound, ~np.isnan(verdict.limits))
        estimate = Estimate(result, *known, None, [])
    return replace(estimate, maxima=_maxima(ends, estimate))


def _maxima(ends: Ends, estimate: Estimate) -> tuple[Maximum, ...]:
    """The distinct ends, from the estimate down.

    Ends differ if their heights do, or if a parameter does by more than two standard errors.
    """
    firsts, counts = [(estimate.optimizer.fun, estimate.x)], [0]
    for k in np.argsort(ends.points.chi, kind="stable"):
        chi, x = float(ends.points.chi[k]), ends.points.x[k]
        if chi == np.inf or (ends.outcomes[k] == Outcome.OUT_OF_TIME and counts[0]):
            continue
        for position, (height, first) in enumerate(firsts):
            apart = (
                height < firsts[0][0] + SAME_MAXIMUM
                and (abs(x - first) > 2 * estimate.stderr).any()
            )
            if chi < height + SAME_MAXIMUM and not apart:
                counts[position] += 1
                break
        else:
            firsts, counts = [*firsts, (chi, x)], [*counts, 1]
    return tuple(Maximum(-chi, x, count) for (chi, x), count in zip(firsts, counts, strict=True))
