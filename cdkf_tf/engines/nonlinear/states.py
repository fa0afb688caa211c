"""Estimates of the state, and predictions."""

import numpy as np
import tensorflow as tf

from cdkf_tf.engines import paths
from cdkf_tf.engines.nonlinear import failures
from cdkf_tf.engines.nonlinear.accuracy import (
    ROUNDS,
    Plan,
    allowance,
    first_tolerance,
    warn_of_doubt,
)
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.kernels import smoother
from cdkf_tf.kernels.nonlinear.moments import Prediction
from cdkf_tf.kernels.nonlinear.passage import Passage, Restarts, passage
from cdkf_tf.kernels.nonlinear.sweep import Swept
from cdkf_tf.kernels.nonlinear.system import Belief, Steps
from cdkf_tf.support.arrays import Array, require_memory, roots

# The means of two passes must agree to this many times rtol. The finer one is then used.
_MEANS_AGREE = 10
_NEGLIGIBLE = 1e-6


class Pass:
    """A pass of the filter that a second one with finer steps has confirmed."""

    def __init__(self, course: Course, values: Array, steps: Steps | None = None) -> None:
        n, m = course.structure.n, course.structure.m
        course.admit(6 * (2 * n + m) ** 2)
        course.structure.require_correlations(values)
        self._course, self._values = course, values
        self._steps = course.steps if steps is None else steps
        self.plan = Plan(first_tolerance(course), course.ones)
        self.chi, self.found = self._unpack(self._run(self.plan, self._steps))
        chi_doubt = mean_doubt = 0.0
        for _ in range(ROUNDS):
            plan = self._finer()
            swept = self._run(plan, self._steps)
            if int(swept.progress.failed) >= 0 and failures.ran_out(course, swept.progress):
                break
            chi, found = self._unpack(swept)
            chi_doubt, mean_doubt = self._doubts(chi, found)
            self.plan, self.chi, self.found = plan, chi, found
            if not (chi_doubt or mean_doubt):
                break
        warn_of_doubt(course, chi_doubt or mean_doubt, "ln L" if chi_doubt else "the state")

    def _finer(self) -> Plan:
        if not self._course.counts_steps:
            return self.plan.tighter(self._course)
        return self.plan._replace(counts=self._padded(2 * self.found.steps))

    def _doubts(self, chi: float, found: Passage) -> tuple[float, float]:
        """The changes of chi and of the means, each 0 if it is within `rtol`."""
        x, P = found.belief[:2]
        size = np.abs(x).max(0) + np.sqrt(np.abs(np.diagonal(P, axis1=1, axis2=2)))[:, :, None]
        change = np.abs(x - self.found.belief.x)
        allowed = _MEANS_AGREE * self._course.method.rtol * (size + _NEGLIGIBLE * size.max())
        error = abs(chi - self.chi)
        return (
            error if error > allowance(self._course, chi) else 0.0,
            float(change[change > allowed].max(initial=0)),
        )

    def _padded(self, stack: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._course.batch.length, *stack.shape[1:]), stack.dtype)
        padded[: len(stack)] = stack
        return padded

    def _run(self, plan: Plan, steps: Steps, restarts: Restarts | None = None) -> Swept:
        course, n = self._course, self._course.structure.n
        if restarts is None:
            restarts = Restarts(np.zeros(0, bool), Belief(np.zeros((0, n, 1)), np.zeros((0, n, n))))
        return course.run(
            passage,
            course.records(self._values),
            steps,
            plan.counts,
            tf.nest.map_structure(self._padded, restarts),
            course.control(plan.tolerance),
        )

    def _unpack(self, swept: Swept) -> tuple[float, Passage]:
        failures.require_finished(self._course, self._values, swept.progress)
        count = self._course.batch.count
        found = tf.nest.map_structure(lambda stack: stack.numpy()[:count], swept.emitted)
        return float(swept.totals.numpy().sum()), found

    def again(self, steps: Steps, restarts: Restarts) -> Passage:
        """Another pass that is as fine, from other states."""
        return self._unpack(self._run(self.plan, steps, restarts))[1]

    def history(self) -> smoother.History:
        """For the smoother: the steps of the linear model that the filter made of one record."""
        belief, expected = self.found.belief, self.found.expected
        H, R, _, innovation = self.read(expected)
        prior = self._course.structure.evaluate(self._values).x0_cov
        Q = np.concatenate([[prior], belief.Q[1:]])
        model = map(self._padded, (belief.Phi, roots(Q), H, roots(R), innovation))
        return smoother.history_of(smoother.Linearised(*model), np.int32(len(Q)))

    def read(self, expected: Prediction) -> tuple[Array, Array, Array, Array]:
        """H, R, B and the innovation, with N(0, 1) at its mean for each missing reading."""
        sample, count = self._steps.sample, self._course.batch.count
        seen = sample.observed.numpy()[:count] > 0
        both, unit = seen & seen.swapaxes(1, 2), np.eye(seen.shape[1])
        return (
            np.where(seen, expected.H, 0),
            np.where(both, expected.R, unit),
            np.where(both, expected.B, unit),
            np.where(seen, sample.y.numpy()[:count] - expected.mean, 0),
        )


def unread_steps(steps: Steps) -> Steps:
    """The same steps with no reading."""
    zeros = tf.zeros_like(steps.sample.y)
    return steps._replace(sample=steps.sample._replace(y=zeros, observed=zeros))


def _at_samples(course: Course, found: Passage) -> Moments:
    where = course.batch.step_of
    return Moments(
        np.ascontiguousarray(found.belief.x[where, :, 0].T),
        found.belief.P[where],
        np.ascontiguousarray(found.expected.mean[where, :, 0].T),
        found.expected.B[where],
    )


def passage_of(course: Course, values: Array) -> Passage:
    """All that the filter finds, as arrays over the steps."""
    return Pass(course, values).found


def filter_batch(course: Course, values: Array) -> Filtering:
    """Filter the records, and return the results end to end."""
    run = Pass(course, values)
    *_, B, innovation = run.read(run.found.expected)
    white = np.linalg.solve(np.linalg.cholesky(B), innovation)[course.batch.step_of, :, 0].T
    missing = np.isnan(np.hstack([record.y for record in course.batch.records]))
    return Filtering(_at_samples(course, run.found), np.where(missing, np.nan, white), run.chi)


def free_run(course: Course, values: Array) -> Moments:
    """The states and outputs given no reading at all."""
    return _at_samples(course, Pass(course, values, unread_steps(course.steps)).found)


def smooth(course: Course, values: Array) -> Moments:
    """Smooth one record, about the path of its filter."""
    run = Pass(course, values)
    count = course.batch.count
    shift, S = (part.numpy()[:count] for part in smoother.smoothed(run.history(), np.int32(count)))
    P = S @ S.mT
    # Steps of no length and with no impulse give the outputs at the smoothed states.
    sample = unread_steps(course.steps).sample
    sample = sample._replace(v=tf.zeros_like(sample.v), variance=tf.zeros_like(sample.variance))
    still = course.steps._replace(length=tf.zeros_like(course.steps.length), sample=sample)
    everywhere = Restarts(np.ones(len(P), bool), Belief(run.found.belief.x + shift, P))
    return _at_samples(course, run.again(still, everywhere))


def draw_states(course: Course, values: Array, draws: int, random: np.random.Generator) -> Array:
    """Paths from the Gaussian that the smoother gives, draws×n×N."""
    batch = course.batch
    n, m = course.structure.n, course.structure.m
    require_memory(32 * draws * n * batch.count, f"{draws} draws of the states")
    course.admit(3 * paths.AT_A_TIME * (3 * n + m))
    run = Pass(course, values)
    drawn = paths.draw(batch, run.history(), run.found.belief.x[batch.step_of], draws, random)
    return np.maximum(drawn, np.where(course.structure.nonnegative, 0, -np.inf)[:, None], out=drawn)


def predict(course: Course, values: Array, steps: int) -> Moments:
    """Each sample given the readings at least `steps` before it, by as many passes.

    Each pass moves every state one sample on, with no reading.
    """
    batch = course.batch
    if steps >= batch.t.size:
        return free_run(course, values)
    run, unread = Pass(course, values), unread_steps(course.steps)
    chosen = np.zeros(batch.count, bool)
    chosen[batch.step_of[:-1] + 1] = True
    found = run.found
    for _ in range(steps):
        before = Belief(*(np.roll(stack, 1, axis=0) for stack in found.belief[:2]))
        found = run.again(unread, Restarts(chosen, before))
    return _at_samples(course, found)
