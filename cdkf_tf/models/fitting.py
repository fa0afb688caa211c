"""The two ways to fit: `fit`, which looks after everything, and the thesis's `mle_fit`."""

import functools
import re
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines import cores
from cdkf_tf.engines.linear.engine import LinearEngine
from cdkf_tf.inference.estimate import Estimate, Note
from cdkf_tf.inference.objective import NOTICEABLE, TOLERANCE, Objective
from cdkf_tf.inference.search import notes
from cdkf_tf.inference.search import starts as searching
from cdkf_tf.inference.search.as_asked import minimise_as_asked, notes_on
from cdkf_tf.inference.search.descent import Outcome
from cdkf_tf.inference.search.routes import SAME_MAXIMUM
from cdkf_tf.inference.search.starts import Ends, descend_from, estimate_from, scatter
from cdkf_tf.likelihood import sandwich
from cdkf_tf.likelihood.incidental import assessment
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.results.fit.fit import Fit, amended, findings_of
from cdkf_tf.runtime.compilation import BLOCK, current_device
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator, as_number
from cdkf_tf.support.errors import FitWarning, ModelCheckWarning, warn
from cdkf_tf.support.lists import listed

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# More starts than this side by side are no quicker, and would hold up the progress bar.
_SIDE_BY_SIDE = 32
_SHORT = (
    f"{assessment.OPENING}, so maximum likelihood understates the noise. The sandwich does not "
    "mend that: for the interval of a noise parameter, fit without it."
)
_MODES = (
    "The random effects have more than one mode in the record{} {}, whose readings fit quite "
    "different effects. ln L counts every mode, but a mean in fit.effects, or that of a state, may "
    "lie between them."
)
_FAULTS = {
    Outcome.UNDEFINED: "the likelihood is undefined there",
    Outcome.OUT_OF_TIME: notes.OUT_OF_TIME,
}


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
    with waiting.announcing(progress), _preparing_summary(problem):
        objective = check_start(problem, check)
        best, logliks = search(
            problem, objective, starts, random, executor, progress=progress, deadline=deadline
        )
        return conclude(model, problem, best, logliks)


def _preparing_summary(problem: Problem) -> AbstractContextManager[None]:
    """While a linear likelihood compiles, let an idle core compile the filter that a summary needs.

    A nonlinear likelihood already compiles on two.
    """
    if (
        not isinstance(problem.engine, LinearEngine)
        or cores.count() < 2
        or problem.batch.count > BLOCK
    ):
        return nullcontext()
    device = current_device()

    def run() -> None:
        with tf.device(device):
            problem.filter(problem.layout.start)

    return waiting.if_kept_waiting(run)


def with_sandwich(fit: Fit) -> Fit:
    """The same fit, with errors that allow for a wrong model of the noise."""
    findings = findings_of(fit)
    estimate, found = sandwich.widened(findings.problem, findings.region)
    notes = [(category, _without_profiles(category, text)) for category, text in estimate.notes]
    return amended(fit, replace(estimate, notes=notes), sandwich=found)


def _without_profiles(category: Any, text: str) -> str:
    """A note, less what it promises of intervals that the sandwich's cannot keep."""
    if category is None and text.startswith(assessment.OPENING):
        return _SHORT
    return re.sub(r"(, but|, and|: see) conf_int\([^.]*", "", text)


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
    points = np.vstack([objective.start, scatter(objective, starts - 1, random)])
    bar = tasks.progress_bar(progress, "fit", starts, "start")
    if executor is None:
        # Against a clock it is better to bring some starts to their end than all of them halfway.
        size, outcomes = _SIDE_BY_SIDE if deadline == np.inf else 1, []
        with bar:
            for some in np.split(points, range(size, starts, size)):
                outcomes.append(descend_from(objective, some, deadline))
                bar.update(len(some))
    else:
        job = functools.partial(_from_start, problem, deadline)
        outcomes = tasks.run_all(job, list(points), executor, bar)
    ended = [one for one in outcomes if isinstance(one, Ends)]
    if not ended:
        raise RuntimeError(f"every start failed, the first with: {outcomes[0]!r}")
    best = searching.conclude(objective, Ends.joined(ended), deadline)
    faults: list[str | None] = []
    logliks: list[float] = []
    for one in outcomes:
        if isinstance(one, Ends):
            faults += [_FAULTS.get(outcome) for outcome in one.outcomes]
            logliks += np.where(np.isfinite(one.points.chi), -one.points.chi, np.nan).tolist()
        else:
            faults.append(f"{type(one).__name__}: {one}")
            logliks.append(np.nan)
    # The ends were rough, and only the best was finished.
    top = -best.optimizer.fun
    logliks = [top if value > top - SAME_MAXIMUM else value for value in logliks]
    return replace(best, notes=best.notes + notes.of_starts(faults)), logliks


def _from_start(problem: Problem, deadline: float, x: Array) -> Ends:
    return descend_from(problem.objective(), x[None], deadline)


def conclude(model: Any, problem: Problem, best: Estimate, logliks: Sequence[float]) -> Fit:
    """Warn of what is wrong with an estimate, and make it a Fit."""
    if not best.fault:
        # The search's plan may differ a little from the one that `loglik` makes at the estimate.
        # This evaluation also warns if rounding may have spoilt it.
        top = problem.log_prior(best.x) - problem.evaluate(best.x, gradient=False).chi
        logliks = [top if value == -best.optimizer.fun else value for value in logliks]
        best.optimizer.fun = -top
        best = replace(best, maxima=(best.maxima[0]._replace(loglik=top), *best.maxima[1:]))
    incidental = assessment.assess(problem, best)
    said = assessment.notes_on(problem, incidental) + _on_modes(problem, best)
    best = replace(best, notes=best.notes + said)
    _warn_of(best.notes)
    found = Fit(model, problem, best, logliks)
    findings_of(found).incidental = incidental
    return found


def _on_modes(problem: Problem, best: Estimate) -> list[Note]:
    effects = None if best.fault else problem.infer_effects(best.x)
    if effects is None or effects.modes.max() < 2:
        return []
    split = [problem.records[i].name or str(i) for i in np.flatnonzero(effects.modes > 1)]
    return [(FitWarning, _MODES.format("s" * (len(split) > 1), listed(split)))]


def _warn_of(said: list[Note]) -> None:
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
    if not fault:
        problem.verify(result.x)
    _warn_of(said)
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
