"""Simulated runs, and the information that is to be expected of them."""

from dataclasses import replace

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.nonlinear import failures, sensitivity, states
from cdkf_tf.engines.nonlinear.accuracy import FINEST
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.nonlinear.planner import surveyed
from cdkf_tf.engines.protocol import Information
from cdkf_tf.kernels.nonlinear import simulator
from cdkf_tf.support.arrays import Array, roots

_TOLERANCE_SHARE = {"rk4": 0.1, "dopri5": 0.01, "bdf": 0.01}
# The expectation is a mean over enough runs to hold about this many samples.
_SAMPLES, _FEWEST_RUNS, _MOST_RUNS = 24_000, 2, 256
_POINTS = 40
_ROUNDING = 1e-9


def simulate(
    course: Course, values: Array, random: np.random.Generator, substeps: int = 0
) -> tuple[Array, Array]:
    """Draw one run's states and outputs. With no `substeps`, the model's curvature sets them."""
    return with_inputs(course, values, random, substeps)[:2]


def with_inputs(
    course: Course, values: Array, random: np.random.Generator, substeps: int
) -> tuple[Array, Array, Array]:
    """The same, and the inputs that the outputs see."""
    structure, batch, method = course.structure, course.batch, course.method
    structure.evaluate(values)
    course.admit(3 * (structure.n + structure.m) * (structure.m + 1))
    draw = simulator.Draw(
        random.integers(2**63, size=1, dtype=np.uint64), np.array(substeps, np.int32)
    )
    control = course.control(max(method.rtol * _TOLERANCE_SHARE[method.solver], FINEST))
    swept = course.run(simulator.simulate, course.records(values), course.steps, draw, control)
    failures.require_finished(course, values, swept.progress)
    x, y, R, u = map(batch.collect, swept.emitted)
    broken = ~(np.isfinite(y).all((1, 2)) & np.isfinite(R).all((1, 2)))
    if broken.any():
        where = batch.describe_step(batch.step_of[np.argmax(broken)])
        cause = f"output is not finite at {where}, or v_cov is no covariance there"
        raise structure.undefined(cause, values)
    y += roots(R) @ random.standard_normal(y.shape)
    return np.ascontiguousarray(x[:, :, 0].T), np.ascontiguousarray(y[:, :, 0].T), u[:, :, 0].T


def expected_information(course: Course, values: Array) -> Information:
    """Exact if `_is_linear` holds, and otherwise the mean over runs from a fixed seed."""
    course.structure.parameters.require_free()
    batch, random = course.batch, np.random.default_rng(0)
    if len(batch.records) == 1 and _is_linear(course, values, random):
        planned = _reading(course, states.free_run(course, values).y_mean)
        return sensitivity.linear_expectation(planned, values, surveyed(planned, values))
    runs = int(np.clip(_SAMPLES // batch.t.size, _FEWEST_RUNS, _MOST_RUNS))
    many = Course(course.method, Batch(batch.records * runs))
    planned = _reading(many, simulate(many, values, random)[1])
    total = sensitivity.observed_information(planned, values, surveyed(planned, values))
    return Information(total.matrix / runs, total.gross / runs)


def _reading(course: Course, y: Array) -> Course:
    """The course with these outputs wherever it has a reading."""
    batch = course.batch
    records = [
        replace(record, y=np.where(np.isnan(record.y), np.nan, part))
        for record, part in zip(batch.records, np.split(y, batch.starts[1:], axis=1), strict=True)
    ]
    return Course(course.method, Batch(records))


def _is_linear(course: Course, values: Array, random: np.random.Generator) -> bool:
    """Whether the model is linear, with noise that is free of x, between simulated states."""
    laws, record, compute = course.laws, course.batch.records[0], course.structure.compute
    x = np.hstack([simulate(course, values, random)[0] for _ in range(_FEWEST_RUNS)])
    for sample in random.integers(record.t.size, size=_POINTS):
        t, u = record.t[sample], record.u[: laws.r, sample, None]
        first, second = x[:, random.integers(x.shape[1], size=2)].T[:, :, None]
        here, there = (t, first, u, values), (t, second, u, values)
        for law in (laws.drift, laws.output):
            (value, slope), other = compute(law, *here), compute(law, *there)[0]
            size = np.abs(value) + np.abs(slope) @ (np.abs(first) + np.abs(second))
            if not (np.abs(other - value - slope @ (second - first)) <= _ROUNDING * size).all():
                return False
        for noise in filter(None, (laws.G, laws.v_cov)):
            if not np.array_equal(compute(noise, *here), compute(noise, *there)):
                return False
    return True
