"""The two ways to fit: `fit`, which looks after everything, and the thesis's `mle_fit`."""

import functools
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.inference import notes
from cdkf_tf.inference.as_asked import minimise_as_asked, notes_on
from cdkf_tf.inference.estimate import Estimate, Note
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.optimum import NOTICEABLE, TOLERANCE
from cdkf_tf.inference.search import OUT_OF_TIME, estimate_from, scatter
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.results.fit.fit import Fit
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator, as_number
from cdkf_tf.support.errors import FitWarning, ModelCheckWarning, warn

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def fit(
    model: Any,
    problem: Problem,
    starts: int,
    seed: Seed,
    executor: Executor | None,
    *,
    check: bool,
    progress: bool | None,
    time_limit: float | None = None,
) -> Fit:
    """Search from each start, keep the best, and warn of what is wrong with it."""
    starts, random = as_count(starts, "starts"), as_generator(seed)
    tasks.require_executor(executor)
    deadline = deadline_after(time_limit)
    with waiting.announcing(progress):
        objective = check_start(problem, check)
        best, logliks = search(
            problem, objective, starts, random, executor, progress=progress, deadline=deadline
        )
        return conclude(model, problem, best, logliks)


def quiet_fit(model: Any, problem: Problem, x: Array | None = None) -> Fit:
    """Fit from x, or from the problem's start, with no warning and no bar."""
    objective = problem.objective(x)
    objective.require_bounds()
    estimate = estimate_from(objective, objective.start)
    return Fit(model, problem, estimate, [-estimate.optimizer.fun])


def deadline_after(time_limit: float | None) -> float:
    """What `time.time` will read when the limit runs out. Workers can read that clock too."""
    if time_limit is None or np.array_equal(time_limit, np.inf):
        return np.inf
    seconds = as_number(time_limit, "time_limit")
    if seconds <= 0:
        raise ValueError(f"time_limit is {seconds:g}, but must be a positive number of seconds")
    return time.time() + seconds


def check_start(problem: Problem, check: bool) -> Objective:
    """The objective, if its start will do. With `check`, warn of what endangers the estimate."""
    objective = problem.objective()
    objective.require_start()
    if check:
        values = problem.layout.values(objective.start)
        for remark in problem.engine.remarks(problem.batch, values, dangers_only=True):
            warn(f"{remark.text}. If that is intended, pass check=False", ModelCheckWarning)
    return objective


def search(
    problem: Problem,
    objective: Objective,
    starts: int,
    random: np.random.Generator,
    executor: Executor | None,
    *,
    progress: bool | None,
    deadline: float = np.inf,
) -> tuple[Estimate, list[float]]:
    """The best estimate from all starts, and ln L where each ended. It warns of nothing."""
    if starts == 1:
        with tasks.progress_bar(progress, "fit", None, " evaluations") as bar:
            only = estimate_from(replace(objective, tick=bar.update), objective.start, deadline)
        return only, [-only.optimizer.fun]
    points = [objective.start, *(scatter(objective, random) for _ in range(starts - 1))]
    bar = tasks.progress_bar(progress, "fit", starts, "start")
    job = functools.partial(_from_start, problem, deadline)
    outcomes = tasks.run_all(job, points, executor, bar)
    ended = [one for one in outcomes if isinstance(one, Estimate)]
    if not ended:
        raise RuntimeError(f"every start failed, the first with: {outcomes[0]!r}")
    # Among equals, a checked optimum comes first.
    best = min(ended, key=lambda one: one.optimizer.fun + NOTICEABLE * bool(one.fault))
    faults = [
        one.fault if isinstance(one, Estimate) else f"{type(one).__name__}: {one}"
        for one in outcomes
    ]
    said = notes.of_starts(faults)
    if OUT_OF_TIME in faults and not best.fault:
        text = f"The time limit cut {faults.count(OUT_OF_TIME)} of {starts} starts short."
        said.append((FitWarning, text))
    logliks = [-one.optimizer.fun if isinstance(one, Estimate) else np.nan for one in outcomes]
    return replace(best, notes=best.notes + said), logliks


def _from_start(problem: Problem, deadline: float, x: Array) -> Estimate:
    return estimate_from(problem.objective(), x, deadline)


def conclude(model: Any, problem: Problem, best: Estimate, logliks: Sequence[float]) -> Fit:
    """Warn of what is wrong with an estimate, and make it a Fit."""
    _warn_of(problem, best.x, best.fault, best.notes)
    return Fit(model, problem, best, logliks)


def _warn_of(problem: Problem, x: Array, fault: str | None, said: list[Note]) -> None:
    if not fault:
        problem.verify(x)
    for category, note in said:
        if category is not None:
            warn(note, category)


def mle_fit(
    problem: Problem, objective: Objective, method: Any, options: dict[str, Any] | None
) -> "OptimizeResult":
    """SciPy's result, with `success` put to the test."""
    with np.errstate(all="ignore"):
        result, point = minimise_as_asked(objective, method, options)
        # SciPy's own tolerances, which are the caller's to set, stop that far from the top.
        fault = point.fault(NOTICEABLE if result.success else TOLERANCE)
        said = notes_on(point, fault)
    if fault or not result.success:
        result.message = f"{fault or 'at a checked optimum'} (SciPy: {result.message})"
    result.success = not fault
    _warn_of(problem, point.x, fault, said)
    return result


def with_bounds(objective: Objective, bounds: Any) -> Objective:
    """Replace the declared bounds by SciPy-style ones, if any are given."""
    if bounds is None:
        return objective
    from scipy.optimize import Bounds

    count = objective.start.size
    try:
        if isinstance(bounds, Bounds):
            pairs = np.broadcast_to(np.column_stack([bounds.lb, bounds.ub]), (count, 2))
        else:
            pairs = np.array([tuple(pair) for pair in bounds], float)
        lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).reshape(count, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {bounds!r}, but needs one (lower, upper) pair for each of the {count} "
            "free parameters, with None for no bound"
        ) from None
    return replace(objective, lower=lower, upper=upper)
