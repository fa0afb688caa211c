"""The criterion chi = -ln L: the choice of the solver's steps, and evaluations that keep them."""

import functools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.engines.nonlinear import failures, sensitivity
from cdkf_tf.engines.nonlinear.accuracy import (
    FINEST,
    ROUNDS,
    Plan,
    allowance,
    first_tolerance,
    warn_of_doubt,
)
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.protocol import Information, Total
from cdkf_tf.engines.separately import Criterion
from cdkf_tf.kernels.nonlinear import likelihood, rk4
from cdkf_tf.kernels.nonlinear.sweep import Swept
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

_CAPACITIES = (64, 2048)
# An adaptive solver is checked against itself at this share of its tolerance.
_TIGHTER = 1 / 30
# The noise that a relaxed criterion adds to each state in a typical interval, as a share of it.
_BLURS = (0.1, 0.01)
# After this many changes of plan the steps only grow, so that a search cannot go round in circles.
_FREE_CHANGES = 3
_ALWAYS, _NEVER = (-math.inf, math.inf), (math.inf, -math.inf)
# Up to this many times the allowance, the split steps of the survey are well within it.
_JUST_FAILING = 12
_OVERSHOOT, _LEAST_SHARE, _TIGHTENING = 1.5, 1e-4, 2.0
_SAME = 1e-10


class Chosen(NamedTuple):
    """A plan for some values, and what it gives there."""

    plan: Plan
    evaluation: Total
    reference: float
    """chi by a finer plan."""

    def doubt(self, course: Course) -> float:
        """The error of chi if that is more than `rtol` allows, or else 0."""
        error = abs(self.evaluation.chi - self.reference)
        return 0.0 if error <= allowance(course, self.reference) else error


def evaluate(course: Course, values: Array, *, gradient: bool) -> Total:
    """chi once, with steps that are chosen and checked for these values."""
    chosen = choose(course, values, gradient=gradient)
    warn_of_doubt(course, chosen.doubt(course))
    return _sound(course, values, chosen.plan, 0.0, chosen.evaluation, gradient=gradient)


def choose(course: Course, values: Array, blur: float = 0.0, *, gradient: bool = False) -> Chosen:
    """Tighten the tolerance until chi is within `rtol`, or until that stops helping."""
    course.structure.require_correlations(values)
    if course.method.solver == "rk4":
        return _choose_steps(course, values, blur, gradient=gradient)
    chosen = _choose_tolerance(course, values, blur)
    if not gradient:
        return chosen
    slope = sensitivity.gradient(course, values, chosen.plan, blur)
    return chosen._replace(evaluation=Total(chosen.evaluation.chi, slope))


def _choose_steps(course: Course, values: Array, blur: float, *, gradient: bool) -> Chosen:
    """Each round surveys the intervals' errors, and tries the steps that keep a tolerance.

    If those only just fail, the survey's own chi is exact enough to judge some more steps by.
    """
    full = _ALWAYS if gradient else _NEVER
    wish, chosen = Plan(first_tolerance(course), course.ones), None
    for _ in range(ROUNDS):
        with _compiling_steps(course, values):
            swept = _survey(course, values, wish, blur)
        if chosen is not None and int(swept.progress.failed) >= 0:
            break
        failures.require_finished(course, values, swept.progress)
        counts, errors = (part.numpy() for part in swept.emitted)
        reference = _total(swept)
        allowed = allowance(course, reference)
        # The gradient by steps that fail would be wasted.
        alone = gradient and len(course.batch.records) == 1
        window = (reference - allowed, reference + allowed) if alone else full
        plan = Plan.of(wish.tolerance, counts)
        chosen = Chosen(plan, _by_steps(course, values, plan, blur, window), reference)
        excess = chosen.doubt(course) / allowed
        if not excess:
            return chosen
        wish = _tightened(plan, errors, excess, course.method.max_steps)
        if excess <= _JUST_FAILING:
            limit = reference + (reference - chosen.evaluation.chi) / (2**rk4.ORDER - 1)
            second = Chosen(wish, _by_steps(course, values, wish, blur, full), limit)
            if not second.doubt(course):
                return second
        if plan.tolerance <= FINEST:
            break
    assert chosen is not None
    return chosen._replace(evaluation=_by_steps(course, values, chosen.plan, blur, full))


def _tightened(plan: Plan, errors: Array, excess: float, most: int) -> Plan:
    """The loosest plan whose errors should add up to well below 1 / `excess` of these."""
    counts = plan.counts.astype(float)
    share = max(1 / (_OVERSHOOT * excess), _LEAST_SHARE) if math.isfinite(excess) else _LEAST_SHARE
    tolerance, wanted = errors.max(), share * errors.sum()
    more = 2 * counts
    roots = np.sqrt(np.sqrt(errors))
    while tolerance > FINEST:
        tolerance /= _TIGHTENING
        more = np.maximum(np.ceil(counts * roots / tolerance ** (1 / rk4.ORDER)), counts)
        if errors @ np.square(np.square(counts / np.maximum(more, 1))) <= wanted:
            break
    return Plan.of(max(tolerance, FINEST), np.minimum(more, most).astype(np.int32))


def _choose_tolerance(course: Course, values: Array, blur: float) -> Chosen:
    plan = Plan(first_tolerance(course), course.ones)
    evaluation, chosen = _by_tolerance(course, values, plan, blur), None
    for _ in range(ROUNDS):
        finer = plan._replace(tolerance=plan.tolerance * _TIGHTER)
        swept = _survey(course, values, finer, blur)
        if chosen is not None and int(swept.progress.failed) >= 0:
            break
        failures.require_finished(course, values, swept.progress)
        chosen = Chosen(plan, evaluation, _total(swept))
        if not chosen.doubt(course) or finer.tolerance <= FINEST:
            break
        plan, evaluation = finer, evaluation._replace(chi=chosen.reference)
    assert chosen is not None
    return chosen


def surveyed(course: Course, values: Array) -> Plan:
    """A plan that keeps each interval within a fine tolerance, with no check of chi as a whole."""
    plan = Plan(min(first_tolerance(course), course.method.rtol), course.ones)
    if course.method.solver != "rk4":
        return plan
    swept = _survey(course, values, plan, 0.0, often=False)
    failures.require_finished(course, values, swept.progress)
    return Plan.of(plan.tolerance, swept.emitted[0].numpy())


def _survey(course: Course, values: Array, plan: Plan, blur: float, *, often: bool = True) -> Swept:
    return course.run(
        likelihood.survey,
        course.records(values),
        course.steps,
        plan.counts,
        course.control(plan.tolerance),
        np.array(blur),
        often=often,
        watch_slope=course.structure.may_start_exactly and course.method.solver == "rk4",
    )


def _total(swept: Swept) -> float:
    return float(swept.totals.numpy().sum())


def _by_tolerance(
    course: Course, values: Array, plan: Plan, blur: float, *, explain: bool = True
) -> Total:
    swept = _survey(course, values, plan, blur)
    if explain:
        failures.require_finished(course, values, swept.progress)
    chi = _total(swept) if int(swept.progress.failed) < 0 else math.nan
    return Total(chi, np.zeros((*values.shape[:-1], course.structure.parameters.free.size)))


def _by_steps(
    course: Course, values: Array, plan: Plan, blur: float, window: tuple[float, float]
) -> Total:
    """chi, with its gradient for each record whose chi lies within the window."""
    capacity = next((size for size in _CAPACITIES if size >= plan.most), course.method.max_steps)
    arguments = _arguments(course, values, plan.counts, blur, window)
    rows = course.run(likelihood.criterion, *arguments, often=True, capacity=capacity)
    rows = rows.numpy()[: len(course.batch.records)]
    chis, slopes = rows[:, 0], rows[:, 1 + course.structure.parameters.free]
    if window == _NEVER:
        slopes[:] = 0
    return Total(float(chis.sum()), slopes.sum(0) if values.ndim == 1 else slopes)


def _compiling_steps(course: Course, values: Array) -> AbstractContextManager[None]:
    """Prepare `_by_steps` during the block. Most plans fit the smallest capacity."""
    arguments = _arguments(course, values, course.ones, 0.0, _NEVER)
    return course.compiling(likelihood.criterion, *arguments, often=True, capacity=_CAPACITIES[0])


def _arguments(
    course: Course, values: Array, counts: np.ndarray, blur: float, window: tuple[float, float]
) -> tuple[Any, ...]:
    """What the kernel of `_by_steps` takes."""
    bounds = tuple(map(np.array, window))
    return course.records(values), course.steps, counts, bounds, np.array(blur)


def _by_plan(course: Course, values: Array, plan: Plan, blur: float, gradient: bool) -> Total:
    """chi by a plan that was made for other values. It is NaN where that fails."""
    if course.method.solver == "rk4":
        return _by_steps(course, values, plan, blur, _ALWAYS if gradient else _NEVER)
    result = _by_tolerance(course, values, plan, blur, explain=False)
    if gradient and math.isfinite(result.chi):
        return Total(result.chi, sensitivity.gradient(course, values, plan, blur))
    return result


def _sound(
    course: Course, values: Array, plan: Plan, blur: float, result: Total, *, gradient: bool
) -> Total:
    """The result if it is finite. Otherwise raise UndefinedLikelihoodError."""
    structure = course.structure
    if not math.isfinite(result.chi):
        raise structure.undefined(
            "ln L is not finite: a variance is negative, or the state blows up, leaves the model's "
            "domain or moves too fast for the steps that were chosen",
            values,
        )
    if not gradient or np.isfinite(result.gradient).all():
        return result
    slope = result.gradient
    for beside in list(sensitivity.at_and_beside_zero(course, values))[1:]:
        if not np.isfinite(slope).all():
            other = _by_plan(course, beside, plan, blur, True).gradient
            slope = np.where(np.isfinite(slope), slope, other)
    still = ~np.isfinite(np.atleast_2d(slope)).all(0)
    if still.any():
        names = ", ".join(np.array(structure.parameters.free_names)[still])
        raise structure.undefined(
            f"the derivative by {names} is not finite, as that of a square root is at zero. The "
            "branch that tf.where does not take must be finite too",
            values,
        )
    return Total(result.chi, slope)


class NonlinearCriterion:
    """See `Criterion`. It keeps the plan of steps that suits the values it was prepared at.

    A search needs that: chi would jump wherever the number of steps did.
    """

    def __init__(self, course: Course, values: Array, blur: float = 0.0) -> None:
        self._course, self._values, self._blur = course, values.copy(), blur
        self._changes = 0

    @functools.cached_property
    def _plan(self) -> Plan:
        return choose(self._course, self._values, self._blur).plan

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        course, plan = self._course, self._plan
        course.structure.require_correlations(values)
        result = _by_plan(course, values, plan, self._blur, gradient)
        return _sound(course, values, plan, self._blur, result, gradient=gradient)

    def information(self, values: Array) -> Information:
        return sensitivity.observed_information(self._course, values, self._plan)

    def refine(self, values: Array) -> bool:
        course, old = self._course, self._plan
        chosen = choose(course, values, self._blur)
        before = _by_plan(course, values, old, self._blur, False)
        if abs(before.chi - chosen.evaluation.chi) <= _SAME * (1 + abs(before.chi)):
            return False
        self._changes += 1
        if self._changes <= _FREE_CHANGES:
            self._plan = chosen.plan
            return True
        if chosen.doubt(course) or not chosen._replace(evaluation=before).doubt(course):
            return False
        self._plan = old.joined(chosen.plan)
        return not self._plan.equals(old)

    def relaxations(self) -> Sequence[Criterion]:
        """With no process noise an error in a rate grows along the record, as a phase does.

        Noise lets the filter follow the data instead, and leaves few optima.
        """
        lengths = np.diff(self._course.batch.t)
        if self._blur or not (lengths > 0).any() or self._has_noise():
            return ()
        typical = float(np.median(lengths[lengths > 0]))
        return [
            NonlinearCriterion(self._course, self._values, share**2 / typical) for share in _BLURS
        ]

    def _has_noise(self) -> bool:
        try:
            declared = self._course.structure.evaluate(np.atleast_2d(self._values)[0])
        except UndefinedLikelihoodError:
            return True
        return bool(declared.w_cov.any() and (self._course.laws.G or declared.G.any()))

    def verify(self, values: Array) -> None:
        warn_of_doubt(self._course, choose(self._course, values).doubt(self._course))

    def observations(self) -> int:
        return self._course.batch.readings
