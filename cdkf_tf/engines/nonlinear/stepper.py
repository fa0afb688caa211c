"""The running filter of a nonlinear model."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear import failures
from cdkf_tf.engines.nonlinear.accuracy import Plan, first_tolerance
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.stepping import Outcome, Stepper
from cdkf_tf.kernels.nonlinear import stepping
from cdkf_tf.kernels.nonlinear.sweep import Progress, Setup
from cdkf_tf.kernels.nonlinear.system import Belief
from cdkf_tf.kernels.stepping import Form, Report, unpack
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.copies import changed
from cdkf_tf.support.errors import UndefinedLikelihoodError


class NonlinearStepper(Stepper):
    """See `Stepper`. The `course` is on a single sample of this form.

    A whole record's filter is confirmed by a second pass with finer steps. This has no second
    pass, so it keeps that finer tolerance from the start.
    """

    def __init__(self, course: Course, values: Array, form: Form) -> None:
        method, n = course.method, course.structure.n
        course.structure.evaluate(values)
        laws = course.laws._replace(is_delayed=False)
        self._course, self._values = changed(course, laws=laws, pieces=()), values
        tolerance = Plan(first_tolerance(course), course.ones).tighter(course).tolerance
        setup = Setup(laws, method.filter, method.solver, form.order, False, course.finds_events)
        advance = functools.partial(stepping.advance, setup)
        start = Belief(np.zeros((n, 1)), np.zeros((n, n)))
        super().__init__(method.cached, advance, (values, course.control(tolerance)), start, form)

    def _error(self, rows: Array, report: Report) -> UndefinedLikelihoodError:
        steps = stepping.steps_of(unpack(tf.constant(rows), self.form.row))
        batch = changed(self._course.batch, t=rows[:, 0], step_of=np.arange(len(rows)))
        progress = Progress(report.failed, *map(tf.constant, report.cause))
        course = changed(self._course, batch=batch, steps=steps)
        return failures.cause(course, self._values, progress)

    def outcome(self, found: Any, y: Array, signals: Any, seed: int) -> Outcome:
        mean, B = found.expected.mean[:, 0], found.expected.B
        seen, white = ~np.isnan(y), np.full(y.size, np.nan)
        white[seen] = np.linalg.solve(np.linalg.cholesky(B[seen][:, seen]), (y - mean)[seen])
        return Outcome(found.belief.x[:, 0], found.belief.P, mean, B, white)
