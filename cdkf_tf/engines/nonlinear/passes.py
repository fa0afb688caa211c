"""chi and its gradient at many points, by a given plan. A point that fails gives NaN."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.engines.nonlinear import sensitivity
from cdkf_tf.engines.nonlinear.accuracy import Plan
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.kernels.nonlinear import likelihood
from cdkf_tf.kernels.nonlinear.sweep import Swept
from cdkf_tf.support.arrays import Array

Window = tuple[float, float]
"""The gradient is found for each record whose chi lies between these."""
ALWAYS, NEVER = (-math.inf, math.inf), (math.inf, -math.inf)

# The steps of one interval that the way back has room for. Each capacity compiles anew.
_CAPACITIES = (512, 16384)


class Found(NamedTuple):
    """For each of K points and each record."""

    chi: Array
    gradient: Array
    """By the free parameters."""
    strains: Array
    """Of the equal steps, as the kernel gives them, or 0 for steps of the solver's own choice."""


def at_points(course: Course, points: Array, plan: Plan, blur: float, window: Window) -> Found:
    """Evaluate K×R×p points. A gradient that is not finite at zero is taken just beside it."""
    found = _as_they_are(course, points, plan, blur, window)
    if window == NEVER:
        found.gradient[:] = 0
    elif not np.isfinite(found.gradient).all():
        broken = np.isfinite(found.chi).all(1) & ~np.isfinite(found.gradient).all((1, 2))
        slopes = found.gradient[broken]
        for beside in list(sensitivity.at_and_beside_zero(course, points[broken]))[1:]:
            if not np.isfinite(slopes).all():
                other = _as_they_are(course, beside, plan, blur, ALWAYS).gradient
                slopes = np.where(np.isfinite(slopes), slopes, other)
        found.gradient[broken] = slopes
    return found


def _as_they_are(course: Course, points: Array, plan: Plan, blur: float, window: Window) -> Found:
    free, p = course.structure.parameters.free, points.shape[-1]
    if course.method.solver == "rk4":
        capacity = next((c for c in _CAPACITIES if c >= plan.most), course.method.max_steps)
        capacity = _CAPACITIES[0] if window == NEVER or course.finds_events else capacity

        def run(values: Array) -> Any:
            arguments = _arguments(course, values, plan, blur, window)
            return course.run(likelihood.criterion, *arguments, **_options(course, capacity))

        rows = course.by_point(run, points)
        return Found(rows[..., 0], rows[..., 1 + free], rows[..., 1 + p :])
    chi = course.by_point(lambda values: survey(course, values, plan, blur).totals, points)
    slopes, sound = np.zeros((*chi.shape, free.size)), np.isfinite(chi).all(1)
    if window != NEVER and sound.any() and free.size:
        slopes[sound] = sensitivity.gradients(course, points[sound], plan, blur)
    return Found(chi, slopes, np.zeros((*chi.shape, 1)))


def survey(course: Course, values: Array, plan: Plan, blur: float, *, often: bool = True) -> Swept:
    """A pass in which the solver keeps the plan's tolerance, with at least the plan's steps."""
    return course.run(
        likelihood.survey,
        course.records(values),
        course.steps,
        plan.counts,
        course.control(plan.tolerance),
        np.array(blur),
        often=often,
        watch_slope=_watches_slope(course),
    )


def compiling(course: Course, values: Array) -> AbstractContextManager[None]:
    """Prepare `at_points` during the block. Most plans fit the smallest capacity."""
    if not course.counts_steps:
        return nullcontext()
    arguments = _arguments(course, values, Plan(1.0, course.ones), 0.0, NEVER)
    return course.compiling(likelihood.criterion, *arguments, **_options(course, _CAPACITIES[0]))


def _watches_slope(course: Course) -> bool:
    return course.structure.may_be_exact and course.method.solver == "rk4"


def _options(course: Course, capacity: int) -> dict[str, Any]:
    return {"often": True, "capacity": capacity, "watch_slope": _watches_slope(course)}


def _arguments(
    course: Course, values: Array, plan: Plan, blur: float, window: Window
) -> tuple[Any, ...]:
    bounds = tuple(map(np.array, window))
    control = course.control(plan.tolerance)
    return course.records(values), course.steps, plan.counts, bounds, control, np.array(blur)
