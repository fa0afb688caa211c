"""`fit` with `robust=True`: leave the outliers out, refit, and repeat until they stay the same."""

import copy
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import NOTICEABLE, Objective
from cdkf_tf.inference.search.notes import OUT_OF_TIME
from cdkf_tf.inference.search.starts import estimate_from
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.likelihood.screening import Screen
from cdkf_tf.models import fitting
from cdkf_tf.results.fit.fit import Fit, with_outliers
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError

# The chance that clean data lose any reading at all. It puts the threshold near 5 sds.
_FALSE_ALARM = 1e-3
# Outliers inflate a fit's variances and so hide each other. The first rounds therefore cut at this
# many sds, until fewer than this share of the suspects change. Good readings come back later.
_STRICT, _STEADY = 3.0, 0.1
_MOST_ROUNDS = 15
# More outliers than this share, or than this many in a row, speak of a wrong model.
_MANY, _LONG_RUN = 0.2, 10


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
    starts, random = as_count(starts, "starts"), as_generator(seed)
    tasks.require_executor(executor)
    deadline = fitting.deadline_after(time_limit)
    with (
        waiting.announcing(progress),
        tasks.progress_bar(progress, "robust fit", None, " rounds") as bar,
    ):

        def search(blanked: Problem, objective: Objective) -> tuple[Estimate, list[float]]:
            bar.update()
            # Every round has the starts that a plain fit would have.
            same = copy.deepcopy(random)
            return fitting.search(
                blanked, objective, starts, same, executor, progress=False, deadline=deadline
            )

        nothing = np.zeros(problem.batch.y.shape, bool)
        plain = _Round(nothing, *search(problem, fitting.check_start(problem, check)))
        final, notes = _settle(problem, plain, functools.partial(_refit, problem, search, deadline))
        notes += _doubts(problem, final.mask)
        best = replace(final.best, notes=final.best.notes + [(FitWarning, text) for text in notes])
        result = fitting.conclude(model, problem.without(final.mask), best, final.logliks)
    return with_outliers(result, problem.records)


def _refit(
    problem: Problem,
    search: Callable[[Problem, Objective], tuple[Estimate, list[float]]],
    deadline: float,
    mask: np.ndarray,
    x: Array,
) -> _Round:
    """Search from the user's start, and from x, which outliers may have led into a corner."""
    blanked = problem.without(mask)
    onward = estimate_from(replace(blanked.objective(x), start=problem.layout.start), x, deadline)
    try:
        objective = blanked.objective()
        objective.require_start()
    except UndefinedLikelihoodError:
        return _Round(mask, onward, [-onward.optimizer.fun])
    best, logliks = search(blanked, objective)
    margin = 0 if best.fault else NOTICEABLE
    if onward.optimizer.fun < best.optimizer.fun - margin:
        return _Round(mask, onward, [-onward.optimizer.fun, *logliks[1:]])
    return _Round(mask, best, logliks)


def _settle(
    problem: Problem, plain: _Round, refit: Callable[[np.ndarray, Array], _Round]
) -> tuple[_Round, list[str]]:
    """The fit whose outliers are those that it was made without, and what to warn of."""
    current, seen = plain, set()
    for _ in range(_MOST_ROUNDS):
        if current.best.fault == OUT_OF_TIME:
            break
        mask = Screen(problem, current.best.x, _STRICT).outliers(current.mask).mask
        steady = np.sum(mask != current.mask) <= _STEADY * mask.sum()
        if steady or mask.tobytes() in seen or not _leaves_any(problem, mask):
            break
        seen.add(mask.tobytes())
        current = refit(mask, current.best.x)

    threshold, seen = _threshold(problem), set()
    for _ in range(_MOST_ROUNDS):
        if current.best.fault == OUT_OF_TIME:
            return current, ["The time ran out before the outliers were settled."]
        seen.add(current.mask.tobytes())
        verdict = Screen(problem, current.best.x, threshold).outliers(current.mask)
        if not verdict.mask.any():
            return plain, []
        if not _leaves_any(problem, verdict.mask):
            return plain, ["Every reading looks like an outlier, so none is left out."]
        # A reading at the very threshold may go in and out for ever, and either answer will do.
        if verdict.mask.tobytes() in seen:
            # A fit without a reading may predict it badly only for want of what it would tell.
            widths = np.nan_to_num(np.log(np.sqrt(2 * np.pi) * verdict.sd[current.mask]))
            price = np.sum(threshold**2 / 2 + widths)
            worthwhile = current.best.optimizer.fun + price < plain.best.optimizer.fun
            return (current if worthwhile else plain), []
        current = refit(verdict.mask, current.best.x)
    text = (
        f"The outliers had not settled after {_MOST_ROUNDS} rounds, as when the noise has heavy "
        "tails throughout: see plot(), and try a transformation of the readings."
    )
    return current, [text]


def _leaves_any(problem: Problem, mask: np.ndarray) -> bool:
    return bool(mask.sum() < problem.batch.readings)


def _threshold(problem: Problem) -> float:
    """How many sds off an outlier is. Student's t allows for variances from few readings."""
    from scipy import special

    readings = problem.batch.readings
    freedom = max(readings - problem.layout.start.size, 1)
    return -float(special.stdtrit(freedom, _FALSE_ALARM / (2 * readings)))


def _doubts(problem: Problem, mask: np.ndarray) -> list[str]:
    """Say so if the outliers look less like spikes than like a fault of the model."""
    share = mask.sum() / problem.batch.readings
    if share > _MANY:
        return [
            f"{100 * share:.0f} % of the readings were left out as outliers, which suggests that "
            "the model is wrong rather than they: see plot()."
        ]
    ends = np.cumsum([record.t.size for record in problem.records])[:-1]
    for position, own in enumerate(np.hsplit(mask, ends)):
        record = problem.records[position]
        for name, y, rejected in zip(record.y_names, record.y, own, strict=True):
            seen = ~np.isnan(y)
            edges = np.flatnonzero(np.diff(rejected[seen], prepend=False, append=False))
            firsts, lengths = edges[::2], edges[1::2] - edges[::2]
            if lengths.max(initial=0) > _LONG_RUN:
                where = f" of record {record.name or position}" if ends.size else ""
                return [
                    f"{lengths.max()} readings of {name} in a row were left out as outliers, from "
                    f"t = {record.t[seen][firsts[lengths.argmax()]]:g}{where}. Unless the sensor "
                    "failed there, the system did something that the model lacks: see plot()."
                ]
    return []
