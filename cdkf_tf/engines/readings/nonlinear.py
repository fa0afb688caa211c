"""Nonlinear dynamics under readings of any kind. The nonlinear engine moves the state as ever."""

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.nonlinear import curvature, failures, likelihood, simulation, states
from cdkf_tf.engines.nonlinear.course import Course, Method
from cdkf_tf.engines.protocol import Likelihood, Remark, Total
from cdkf_tf.engines.readings import samples
from cdkf_tf.engines.readings.linear import kept
from cdkf_tf.engines.readings.trail import Beliefs, Trail
from cdkf_tf.kernels.nonlinear.passage import Restarts
from cdkf_tf.kernels.nonlinear.system import Belief
from cdkf_tf.kernels.readings.outputs import Readings
from cdkf_tf.runtime.compilation import Cache
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.copies import changed


class NonlinearMotion:
    """See `Motion`. The structure's outputs are the signals."""

    def __init__(self, method: Method, readings: Readings, substeps: int = 0) -> None:
        self.method = changed(method, readings=readings, kernels=Cache())
        self.readings, self.structure, self.substeps = readings, method.structure, substeps
        self.signals, self.kernels = method.structure.m, Cache()

    def course(self, batch: Batch, values: Array | None) -> Course:
        """The method on a batch, whose readings are checked if there are values."""
        course = Course(self.method, batch)
        if values is not None:
            samples.require_readings(self.readings, self.signals, batch, values)
        course.steps = course.steps._replace(marks=samples.marks_of(batch))
        return course

    def likelihood(self, batch: Batch) -> Likelihood:
        return _Checked(self, batch)

    @failures.explained()
    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        return likelihood.evaluate(self.course(batch, values), values, gradient=gradient)

    @failures.explained()
    def trail(self, batch: Batch, values: Array) -> Trail:
        course = self.course(batch, values)
        run, unread = states.Pass(course, values), states.unread_steps(course.steps)
        found, where = run.found, batch.step_of
        keep = kept(
            self.readings, self.structure.n, course.steps.marks.is_row.numpy()[: batch.count]
        )
        Phi = found.belief.Phi * np.roll(keep, 1, 0).mT

        @failures.explained()
        def signals(state: Beliefs) -> Beliefs:
            # Steps of no length and with no impulse give the outputs at these states.
            still = unread._replace(
                length=tf.zeros_like(unread.length),
                sample=unread.sample._replace(v=tf.zeros_like(unread.sample.v)),
            )
            x, P = found.prior.x.copy(), found.prior.P.copy()
            x[where], P[where] = state.x, state.P
            expected = run.again(still, Restarts(np.ones(len(P), bool), Belief(x, P))).expected
            return Beliefs.proper(expected.mean[where], expected.B[where])

        @failures.explained()
        def further(horizon: int) -> Beliefs:
            chosen, moved = np.zeros(batch.count, bool), found
            chosen[where[:-1] + 1] = horizon < batch.t.size
            for _ in range(horizon if horizon < batch.t.size else 1):
                x, P = moved.belief.x * keep, moved.belief.P * keep * keep.mT
                before = Belief(np.roll(x, 1, 0), np.roll(P, 1, 0))
                moved = run.again(unread, Restarts(chosen, before))
            return Beliefs.proper(moved.belief.x[where], moved.belief.P[where])

        before, chances = found.readings
        prior, filtered = Beliefs.proper(*found.prior[:2]), Beliefs.proper(*found.belief[:2])
        rest = before, chances[:, :, 0], found.u[:, :, 0], signals, further
        return Trail(batch, Phi, found.belief.Q, prior, filtered, *rest)

    @failures.explained()
    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        return [] if dangers_only else curvature.remarks(self.course(batch, values), values)

    @failures.explained()
    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        return simulation.with_inputs(self.course(batch, None), values, random, self.substeps)


class _Checked(likelihood.NonlinearLikelihood):
    """It checks the readings once it has values, on which a number of trials may depend."""

    def __init__(self, motion: NonlinearMotion, batch: Batch) -> None:
        super().__init__(motion.course(batch, None))
        self._motion = motion

    def plan(self, values: Array, current: likelihood.Plan | None = None) -> likelihood.Plan:
        self._motion.course(self._course.batch, values)
        return super().plan(values, current)
