"""The choice of a plan that keeps chi within `rtol` at one point, which is a row or a table."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from cdkf_tf.engines.nonlinear import failures, passes
from cdkf_tf.engines.nonlinear.accuracy import FINEST, ROUNDS, Plan, allowance, first_tolerance
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.nonlinear.passes import ALWAYS, NEVER, Found, Window
from cdkf_tf.kernels.nonlinear import rk4
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# Up to this many times the allowance, the split steps of the survey are well within it.
_JUST_FAILING = 12
_OVERSHOOT, _LEAST_SHARE, _TIGHTENING = 1.5, 1e-4, 2.0


class Chosen(NamedTuple):
    """A plan for some values, and what it gives there."""

    plan: Plan
    found: Found
    reference: float
    """chi by a finer plan."""

    @property
    def chi(self) -> float:
        """Of all the records."""
        return float(self.found.chi.sum())

    def doubt(self, course: Course) -> float:
        """The error of chi if that is more than `rtol` allows, or else 0."""
        error = abs(self.chi - self.reference)
        return 0.0 if error <= allowance(course, self.reference) else error


def choose(course: Course, values: Array, blur: float = 0.0, *, gradient: bool = False) -> Chosen:
    """Tighten the tolerance until chi is within `rtol`, or until that stops helping."""
    course.structure.require_correlations(values)
    window = ALWAYS if gradient else NEVER
    if course.above_floors:
        with contextlib.suppress(UndefinedLikelihoodError):
            chosen = _choose_steps(course.above_floors, values, blur, window)
            if not chosen.doubt(course) and np.isfinite(chosen.found.gradient).all():
                return chosen._replace(plan=chosen.plan._replace(above_floors=True))
    method = _choose_steps if course.counts_steps else _choose_tolerance
    return method(course, values, blur, window)


def finer(course: Course, plan: Plan) -> Plan:
    """A plan whose error is a small part of this one's."""
    if not course.counts_steps:
        return plan.tighter(course)
    # With twice as many steps, a periodic drift could show the same phase to both.
    return Plan.of(plan.tolerance, 2 * plan.counts + np.sign(plan.counts))


def surveyed(course: Course, values: Array) -> Plan:
    """A plan that keeps each interval within a fine tolerance, with no check of chi as a whole."""
    plan = Plan(min(first_tolerance(course), course.method.rtol), course.ones)
    if not course.counts_steps:
        return plan
    swept = passes.survey(course, values, plan, 0.0, often=False)
    failures.require_finished(course, values, swept.progress)
    return Plan.of(plan.tolerance, swept.emitted[0].numpy())


def _at(course: Course, values: Array, plan: Plan, blur: float, window: Window) -> Found:
    return passes.at_points(course, np.atleast_2d(values)[None], plan, blur, window)


def _choose_steps(course: Course, values: Array, blur: float, full: Window) -> Chosen:
    """Each round surveys the intervals' errors, and tries the steps that keep a tolerance.

    If those only just fail, the survey's own chi is exact enough to judge some more steps by.
    """
    wish, chosen = Plan(first_tolerance(course), course.ones), None
    for turn in range(ROUNDS + 1):
        with passes.compiling(course, values):
            swept = passes.survey(course, values, wish, blur)
        if chosen is not None and int(swept.progress.failed) >= 0:
            break
        failures.require_finished(course, values, swept.progress)
        counts, errors, leverage = (part.numpy() for part in swept.emitted)
        reference = float(swept.totals.numpy().sum())
        allowed = allowance(course, reference)
        # The gradient by steps that fail would be wasted.
        alone = full == ALWAYS and len(course.batch.records) == 1
        window = (reference - allowed, reference + allowed) if alone else full
        plan = Plan.of(wish.tolerance, counts)
        chosen = Chosen(plan, _at(course, values, plan, blur, window), reference)
        excess = chosen.doubt(course) / allowed
        if not excess:
            return chosen
        felt = errors * np.maximum(leverage, 1)
        if not turn and felt.sum() > 2 * errors.sum():  # A few intervals may be all that is wrong.
            wish = _focused(plan, felt, course.max_steps)
            continue
        wish = _tightened(plan, felt, excess, course.max_steps)
        if excess <= _JUST_FAILING:
            limit = reference + (reference - chosen.chi) / (2**rk4.ORDER - 1)
            second = Chosen(wish, _at(course, values, wish, blur, full), limit)
            if not second.doubt(course):
                return second
        if plan.tolerance <= FINEST:
            break
    assert chosen is not None
    return chosen._replace(found=_at(course, values, chosen.plan, blur, full))


def _focused(plan: Plan, errors: Array, most: int) -> Plan:
    """More steps only where these errors miss the tolerance."""
    more = np.ceil(plan.counts * np.maximum(errors / plan.tolerance, 1) ** (1 / rk4.ORDER))
    return Plan.of(plan.tolerance, np.minimum(more, most).astype(np.int32))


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


def _failure(course: Course, values: Array, plan: Plan, blur: float) -> UndefinedLikelihoodError:
    progress = passes.survey(course, values, plan, blur).progress
    if int(progress.failed) < 0:
        return course.structure.undefined("ln L is not finite", values)
    return failures.cause(course, values, progress)


def _choose_tolerance(course: Course, values: Array, blur: float, window: Window) -> Chosen:
    plan = Plan(first_tolerance(course), course.ones)
    # The first plan mostly serves, and RK4's gradient costs little more than a second pass would.
    at_once = window if course.method.solver == "rk4" else NEVER
    found, chosen = _at(course, values, plan, blur, at_once), None
    for _ in range(ROUNDS):
        if not np.isfinite(found.chi).all():
            raise failures.deferred(functools.partial(_failure, course, values, plan, blur))
        tighter = finer(course, plan)
        closer = _at(course, values, tighter, blur, NEVER)
        if chosen is not None and not np.isfinite(closer.chi).all():
            break
        chosen = Chosen(plan, found, float(closer.chi.sum()))
        if not chosen.doubt(course) or tighter.tolerance <= FINEST:
            break
        plan, found, at_once = tighter, closer, NEVER
    assert chosen is not None
    if window == at_once:
        return chosen
    return chosen._replace(found=_at(course, values, chosen.plan, blur, window))
