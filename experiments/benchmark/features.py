"""What a feature of cdkf_tf costs: each gives a job with it, and the same job without."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdkf_tf import Model, Param, Record
from experiments.benchmark import readings
from experiments.benchmark.problems import Problem
from experiments.benchmark.tools.with_cdkf_tf import build, signals

Work = Callable[[np.ndarray], Any]
"""It takes a `th` of the problem."""
Pair = tuple[Work, Work]


def _gradient(model: Model, record: Record) -> Work:
    return lambda th: model.loglik_and_grad(record, th)


def _beside_plain(problem: Problem, work: Work) -> Pair:
    return work, _gradient(build(problem), Record(*signals(problem)))


def diffuse(problem: Problem) -> Pair:
    """One gradient from a diffuse start, and from a given one."""
    model = build(problem, x0_cov="diffuse")
    return _beside_plain(problem, _gradient(model, Record(*signals(problem))))


def y_sd(problem: Problem) -> Pair:
    """One gradient with an error bar for each reading, and without."""
    t, u, y = signals(problem)
    errors = np.random.default_rng(0).uniform(0.1, 0.5, y.shape)
    return _beside_plain(problem, _gradient(build(problem), Record(t, u, y, y_sd=errors)))


def poisson(problem: readings.Counts) -> Pair:
    """One gradient with counts, and with normal readings on the same uneven times."""
    return readings.gradients(problem)


def known_delay(problem: Problem) -> Pair:
    """One gradient with a constant dead time of a few intervals, and with none."""
    return _beside_plain(problem, _gradient(build(problem, delay=0.33), Record(*signals(problem))))


def free_delay(problem: Problem) -> Pair:
    """The same with a dead time that moves with `th`, as when it is estimated."""
    model = build(problem, delay=lambda th: 3.3 * th[0])
    return _beside_plain(problem, _gradient(model, Record(*signals(problem))))


def prediction(problem: Problem) -> Pair:
    """Predictions 24 steps ahead, and the filter."""
    model, record = build(problem), Record(*signals(problem))
    return lambda th: model.predict(record, 24, th), lambda th: model.filter(record, th)


def per_record(problem: Problem) -> Pair:
    """A fit with an offset of its own in each record, and in only a tenth of the records."""
    shared = {f"th{i}": Param(2 * value, lower=0) for i, value in enumerate(problem.th)}
    model = build(
        problem, y_offset=lambda th: [th.offset], th=shared | {"offset": Param(0, per_record=True)}
    )
    offsets = np.random.default_rng(0).normal(size=(len(problem.y), 1, 1))
    shifted = problem._replace(y=problem.y + offsets)
    records = [Record(*signals(shifted, index)) for index in range(len(problem.y))]
    return (
        lambda _: _stderr(model, records),
        lambda _: _stderr(model, records[: len(records) // 10]),
    )


def robust(problem: Problem) -> Pair:
    """A robust fit with spikes in 3 % of the readings, and a plain fit with those blanked."""
    model, (t, u, y) = build(problem._replace(th=2 * problem.th)), signals(problem)
    spiked = np.random.default_rng(0).random(y.shape) < 0.03
    dirty, blanked = Record(t, u, y + 30 * spiked), Record(t, u, np.where(spiked, np.nan, y))
    return lambda _: _stderr(model, dirty, robust=True), lambda _: _stderr(model, blanked)


def _stderr(model: Model, data: Any, **options: Any) -> Any:
    fit = model.fit(data, progress=False, **options)
    if not fit.success:
        raise ArithmeticError("the fit did not converge")
    return fit.stderr
