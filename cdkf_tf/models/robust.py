"""`fit` with `robust=True`: leave the outliers out, refit, and repeat until they stay the same."""

import contextlib
import copy
import functools
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.engines.readings.engine import require_gaussian
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.search.starts import descend_from, estimate_from
from cdkf_tf.likelihood.outliers import segments
from cdkf_tf.likelihood.outliers.errors import Errors, Verdict, tracks
from cdkf_tf.likelihood.outliers.screen import Screen, price
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.models import fitting
from cdkf_tf.results.fit.fit import Fit, with_outliers
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError

# The chance that clean data lose any reading at all. It puts the threshold near 5 sds.
_FALSE_ALARM = 1e-3
# The same for suspects, while outliers may still mask each other. One costs only a further round.
_FALSE_SUSPECT = 0.1
# Outliers that raise the sds by less than a quarter hide only those near the threshold.
_INFLATED = 0.8
# Three rounds are usual. Noise with heavy tails throughout may never settle.
_MOST_ROUNDS = 15
# More outliers than this share, or than this many in a row, speak of a wrong model.
_MANY, _LONG_RUN = 0.2, 10

_SHIFT = (
    "The readings of {} jump at about t = {:g} and are not seen to come back. That looks like a "
    "shift that lasts, of the sensor or of the state, and not like a run of outliers. {} readings "
    "were left out for it: give the model an input for the shift, or split the record there."
)
_RUN = (
    "{} readings of {} in a row were left out as outliers, from t = {:g} to {:g}. Unless the "
    "sensor failed there, the system did something that the model lacks, such as a shift that "
    "lasts: see plot()."
)


class _Round(NamedTuple):
    """A fit without the readings in `mask`."""

    mask: np.ndarray
    best: Estimate
    logliks: list[float]


def robust_fit(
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
    """As `fitting.fit`, but without the outliers."""
    require_gaussian(problem.engine, problem.batch, "robust=True", "for outliers, use student_t")
    starts, random = as_count(starts, "starts"), as_generator(seed)
    tasks.require_executor(executor)
    deadline = fitting.deadline_after(time_limit)
    with (
        waiting.announcing(progress),
        tasks.progress_bar(progress, "robust fit", None, " evaluations") as bar,
    ):

        def search(blanked: Problem, objective: Objective) -> tuple[Estimate, list[float]]:
            objective = replace(objective, tick=bar.update)
            if starts == 1:
                only = estimate_from(objective, objective.start, deadline)
                return only, [-only.optimizer.fun]
            # Every round has the starts that a plain fit would have.
            same = copy.deepcopy(random)
            return fitting.search(
                blanked, objective, starts, same, executor, progress=False, deadline=deadline
            )

        mask, objective = _first_objective(problem, check)
        # Outliers often make a fit doubtful, and its restarts would then be spent in vain.
        objective = replace(objective, tick=bar.update)
        rough = descend_from(objective, objective.start[None], deadline, passes=0).points
        refit = functools.partial(_refit, problem, search, deadline)
        plain_chi = np.inf if mask.any() else float(rough.chi[0])
        final, doubt = _alternate(problem, mask, rough.x[0], plain_chi, refit, deadline)
        final = final or _Round(np.zeros_like(mask), *search(problem, problem.objective()))
        best = final.best
        if doubt:
            best = replace(best, notes=[*best.notes, (FitWarning, doubt)])
        result = fitting.conclude(model, problem.without(final.mask), best, final.logliks)
    return with_outliers(result, problem.records)


def _first_objective(problem: Problem, check: bool) -> tuple[np.ndarray, Objective]:
    """The readings that must be left out before the start has a likelihood, and the rest's.

    A wild reading can push a nonlinear filter's state to where it blows up.
    """
    mask = np.zeros(problem.batch.y.shape, bool)
    try:
        return mask, fitting.check_start(problem, check)
    except UndefinedLikelihoodError:
        errors = Errors(problem, problem.layout.start)
        mask = errors.far_from_free_run(_threshold(problem, _FALSE_SUSPECT))
        if not mask.any():
            raise
    return mask, fitting.check_start(problem.without(mask), check)


def _refit(
    problem: Problem,
    search: Callable[[Problem, Objective], tuple[Estimate, list[float]]],
    deadline: float,
    mask: np.ndarray,
    x: Array,
) -> _Round:
    """Search as a plain fit would, and only if that fails go on from the last round's x.

    Outliers may have led that one into a corner.
    """
    blanked, found = problem.without(mask), None
    with contextlib.suppress(UndefinedLikelihoodError):
        objective = blanked.objective()
        objective.require_start()
        found = _Round(mask, *search(blanked, objective))
    if found and not found.best.fault:
        return found
    try:
        best = estimate_from(replace(blanked.objective(x), start=problem.layout.start), x, deadline)
    except UndefinedLikelihoodError:
        if found:
            return found
        # The mask has let in a reading that blows the filter up, so that stays out after all.
        wild = Errors(problem, x).far_from_free_run(_threshold(problem, _FALSE_SUSPECT))
        if not (wild & ~mask).any():
            raise
        return _refit(problem, search, deadline, mask | wild, x)
    if found and found.best.optimizer.fun <= best.optimizer.fun:
        return found
    return _Round(mask, best, [-best.optimizer.fun, *(found.logliks[1:] if found else ())])


def _alternate(
    problem: Problem,
    mask: np.ndarray,
    x: Array,
    plain_chi: float,
    refit: Callable[[np.ndarray, Array], _Round],
    deadline: float,
) -> tuple[_Round | None, str | None]:
    """The fit whose outliers are those that it was made without, if any, and what to warn of.

    It starts from a rough fit without `mask`, at x. With all the readings, -ln L is `plain_chi`.
    """
    threshold, strict = (_threshold(problem, chance) for chance in (_FALSE_ALARM, _FALSE_SUSPECT))
    current, inflated = None, True
    seen: dict[bytes, tuple[float, _Round | None, Verdict]] = {}
    for _ in range(_MOST_ROUNDS):
        if time.time() > deadline:
            return current, "The time ran out before the outliers were settled."
        if current is not None:
            mask, x = current.mask, current.best.x
        errors = Errors(problem, x)
        scale = errors.robust_scale(mask, strict)
        if inflated and (current is None or scale.min() < _INFLATED):
            found = Screen(errors, strict, scale).outliers(mask)
            if (found & ~mask).any() and _leaves_any(problem, found):
                current = refit(found, x)
                continue
        inflated, own = False, errors.given(mask)
        chi = plain_chi if current is None else current.best.optimizer.fun
        seen[mask.tobytes()] = chi + price(errors, own, threshold), current, own
        found = Screen(errors, threshold).outliers(mask)
        if not found.any():
            return None, None
        if not _leaves_any(problem, found):
            return None, "Every reading looks like an outlier, so none is left out."
        # A reading at the very threshold may go in and out for ever, so a cycle ends it too.
        if current is not None and found.tobytes() in seen:
            cycle = list(seen.values())[list(seen).index(found.tobytes()) :]
            cost, current, own = min(cycle, key=lambda one: one[0])
            # A fit without a reading may predict it badly only for want of what it would tell.
            return (current, _doubt(problem, own)) if cost < plain_chi else (None, None)
        current = refit(found, x)
    return current, (
        f"The outliers had not settled after {_MOST_ROUNDS} rounds, as when the noise has heavy "
        "tails throughout: see plot(), and try a transformation of the readings."
    )


def _leaves_any(problem: Problem, mask: np.ndarray) -> bool:
    return bool(mask.sum() < problem.batch.readings)


def _threshold(problem: Problem, chance: float) -> float:
    """How many sds off an outlier is. Student's t allows for variances from few readings."""
    from scipy import special

    readings = problem.batch.readings
    freedom = max(readings - problem.layout.start.size, 1)
    return -float(special.stdtrit(freedom, chance / (2 * readings)))


def _doubt(problem: Problem, verdict: Verdict) -> str | None:
    """The chief reason, if any, why the outliers may be a fault of the model instead."""
    times, longest, text = problem.batch.t, _LONG_RUN, None
    for track in tracks(problem):
        record, mask = problem.records[track.record], track.of(verdict.mask)
        name = record.y_names[track.output]
        if len(problem.records) > 1:
            name += f" in record {record.name or track.record}"
        for first, end in segments.runs(mask):
            begun, count = times[track.samples[first]], end - first
            if segments.lasts((first, end), track.of(verdict.error), track.of(verdict.sd)):
                return _SHIFT.format(name, begun, count)
            if first == 0 and _LONG_RUN < end < mask.size:
                return _SHIFT.format(name, times[track.samples[end]], count)
            if count > longest:
                longest, text = (
                    count,
                    _RUN.format(count, name, begun, times[track.samples[end - 1]]),
                )
    share = verdict.mask.sum() / problem.batch.readings
    if text is None and share > _MANY:
        return (
            f"{100 * share:.0f} % of the readings were left out as outliers, which suggests that "
            "the model is wrong rather than they: see plot()."
        )
    return text
