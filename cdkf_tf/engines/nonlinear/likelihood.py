"""The criterion chi = -ln L: at one point with its own plan, and as a pure function of many."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cdkf_tf.engines import pilots
from cdkf_tf.engines.nonlinear import failures, passes, planner, sensitivity
from cdkf_tf.engines.nonlinear.accuracy import FAR_OFF, UNSTABLE, Plan, allowance, warn_of_doubt
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.nonlinear.passes import ALWAYS, NEVER
from cdkf_tf.engines.protocol import Evaluation, Likelihood, Status, Total
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# The noise that a relaxed criterion adds to each state in a typical interval, as a share of it.
_BLURS = (0.1, 0.01)
# A plan is kept up to this many times a new one's allowance, which is still within `rtol`. Without
# that margin, a search could go back and forth between two plans.
_LENIENCE = 1.5
# It is given up if it takes this many times the steps of a new one.
_WASTEFUL = 4
# A restart's rates are up to ten times the start's, so it may take this many times the steps in an
# interval. A solver that chooses its own is credited with a few.
_DEARER, _FEW_STEPS = 30, 10
# With so many times fewer steps the default rtol still leaves three digits. On fewer samples than
# this, a call costs more than its steps.
_ROUGHER, _WORTH_ROUGHNESS = 4, 1000


def evaluate(course: Course, values: Array, *, gradient: bool, blur: float = 0.0) -> Total:
    """chi once, with steps that are chosen and checked for these values."""
    chosen = planner.choose(course, values, blur, gradient=gradient)
    warn_of_doubt(course, chosen.doubt(course))
    slopes = chosen.found.gradient[0]
    if not math.isfinite(chosen.chi):
        raise course.structure.undefined("ln L is not finite", values)
    if not np.isfinite(slopes).all():
        names = np.array(course.structure.parameters.free_names)[~np.isfinite(slopes).all(0)]
        why = sensitivity.why_not_finite(course, values, chosen.plan, blur)
        cause = f"the derivative by {', '.join(names)} is not finite: {why}"
        raise course.structure.undefined(cause, values)
    return Total(chosen.chi, slopes.sum(0) if values.ndim == 1 else slopes)


class NonlinearLikelihood(Likelihood):
    """See `Likelihood`. Its plan keeps the steps, as chi would jump wherever their number did."""

    def __init__(self, course: Course, blur: float = 0.0) -> None:
        self._course, self._blur = course, blur

    def __call__(
        self, values: Array, plan: Plan, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        course, shape = self._course, values.shape[:2]
        result = Evaluation(
            np.full(shape, np.nan),
            np.zeros((*shape, course.structure.parameters.free.size)),
            np.full(shape, Status.UNDEFINED, int),
        )
        valid = course.structure.makes_a_model(values)
        if valid.any():
            with np.errstate(all="ignore"):
                found = self._evaluate(values[valid], plan, gradient, strict)
            for whole, part in zip(result, found, strict=True):
                whole[valid] = part
        return result

    def _evaluate(self, points: Array, plan: Plan, gradient: bool, strict: bool) -> Evaluation:
        course = self._course.under(plan)
        chi, slopes, strains = passes.at_points(
            course, points, plan, self._blur, ALWAYS if gradient else NEVER
        )
        broken = ~(np.isfinite(chi) & np.isfinite(slopes).all(-1))
        # Equal steps that give no number may only be unstable.
        undefined: Any = broken if plan.is_rough or not course.counts_steps else strains[..., 0] < 0
        limits = plan.strains if strict else np.maximum(plan.strains, UNSTABLE)
        coarse: Any = broken | (strains > limits).any(-1)
        # A drift that bends more strains more, often with no loss of accuracy. So chi is asked.
        doubtful = (strict | (strains > plan.strains).any((1, 2))) & ~coarse.any(1)
        if doubtful.any():
            lenience = _LENIENCE if strict else FAR_OFF
            misses = self._misses(points[doubtful], plan, chi[doubtful].sum(1), lenience)
            coarse[doubtful] = misses[:, None]
        if points.shape[1] == 1:
            chi, slopes = chi.sum(1, keepdims=True), slopes.sum(1, keepdims=True)
            undefined, coarse = undefined.any(1, keepdims=True), coarse.any(1, keepdims=True)
        status = np.where(undefined, Status.UNDEFINED, coarse * Status.COARSE)
        return Evaluation(chi, slopes, status)

    def _misses(self, points: Array, plan: Plan, chi: Array, lenience: float) -> np.ndarray:
        """At which points a finer plan changes chi by more than so many allowances."""
        course = self._course.under(plan)
        found = passes.at_points(course, points, planner.finer(course, plan), self._blur, NEVER)
        reference = found.chi.sum(1)
        allowed = lenience * np.array([allowance(course, one) for one in reference])
        return ~(np.abs(chi - reference) <= allowed) | np.isinf(reference)

    def plan(self, values: Array, current: Plan | None = None) -> Plan:
        course = self._course
        chosen = planner.choose(course, _squeezed(values), self._blur)
        if not math.isfinite(chosen.chi):
            raise course.structure.undefined("ln L is not finite", _squeezed(values))
        if current is not None and not _is_wasteful(current, chosen.plan):
            found = passes.at_points(
                course.under(current), values[None], current, self._blur, NEVER
            )
            # Where no plan keeps the tolerance, one that comes as near is as good.
            allowed = _LENIENCE * max(allowance(course, chosen.reference), chosen.doubt(course))
            close = abs(found.chi.sum() - chosen.reference) <= allowed
            if close and (found.strains <= current.strains).all():
                return current
        return chosen.plan.bearing(chosen.found.strains.max((0, 1)))

    def error(self, values: Array, plan: Plan) -> UndefinedLikelihoodError:
        try:
            with failures.explained():
                evaluate(self._course, _squeezed(values), gradient=True, blur=self._blur)
        except UndefinedLikelihoodError as error:
            return error
        return self._course.structure.undefined("the solver's steps fail here", _squeezed(values))

    def verify(self, values: Array, plan: Plan) -> None:
        course = self._course
        warn_of_doubt(course, planner.choose(course, _squeezed(values), self._blur).doubt(course))

    def observations(self, plan: Plan) -> int:
        return self._course.batch.readings

    def thrifty(self, plan: Plan) -> "NonlinearLikelihood":
        course = copy.copy(self._course)
        course.max_steps = min(course.max_steps, _DEARER * max(plan.most, _FEW_STEPS))
        return NonlinearLikelihood(course, self._blur)

    def rough(self, plan: Plan) -> Plan | None:
        course = self._course.under(plan)
        typical = np.median(plan.counts[plan.counts > 0]) if plan.counts.any() else 0
        if not course.counts_steps or course.batch.count < _WORTH_ROUGHNESS or typical < _ROUGHER:
            return None
        # The few intervals that take many more steps than the others have a reason to.
        counts = np.where(
            plan.counts > _ROUGHER * typical, plan.counts, -(-plan.counts // _ROUGHER)
        )
        return Plan.of(plan.tolerance, counts)._replace(
            above_floors=plan.above_floors, is_rough=True
        )

    def pilot(self) -> tuple[Likelihood, float] | None:
        course = self._course
        sizes = pilots.taken(course.sizes, whole=False)
        if sizes is None:
            return None
        return NonlinearLikelihood(course.cut_short(sizes)), sizes.sum() / course.sizes.sum()

    def relaxations(self, values: Array) -> Sequence["NonlinearLikelihood"]:
        """With no process noise an error in a rate grows along the record, as a phase does.

        Noise lets the filter follow the data instead, and leaves few optima.
        """
        lengths = np.diff(self._course.batch.t)
        if self._blur or not (lengths > 0).any() or self._has_noise(values[0]):
            return ()
        typical = float(np.median(lengths[lengths > 0]))
        return [NonlinearLikelihood(self._course, share**2 / typical) for share in _BLURS]

    def _has_noise(self, row: Array) -> bool:
        try:
            declared = self._course.structure.evaluate(row)
        except UndefinedLikelihoodError:
            return True
        return bool(declared.w_cov.any() and (self._course.laws.G or declared.G.any()))


def _is_wasteful(current: Plan, new: Plan) -> bool:
    if current.above_floors != new.above_floors:
        return True
    return current.counts.sum() > _WASTEFUL * new.counts.sum()


def _squeezed(values: Array) -> Array:
    return values[0] if len(values) == 1 else values
