"""The two ways to fit: `fit`, which looks after everything, and the thesis's `mle_fit`."""

import functools
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from cdkf_tf.inference import optimiser
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.optimum import Point
from cdkf_tf.results.fit import Fit
from cdkf_tf.results.problem import Problem
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator
from cdkf_tf.support.errors import FitWarning, IdentifiabilityWarning, ModelCheckWarning, warn

# SciPy's own tolerances, which `mle_fit` leaves to its caller, stop about this far from the top.
_LOOSE_TOLERANCE = 1e-3


def estimate_from(objective: Objective, x: Array) -> Estimate:
    """Search from x, and judge where that ends."""
    result, point = optimiser.search(objective, x)
    while objective.refine(result.x):
        result, point = optimiser.search(objective, result.x)
    fault = point.fault(optimiser.TOLERANCE)
    factor, directions = point.spread()
    nobody = np.zeros(x.size, bool)
    if fault:
        factor, directions = np.full((x.size, 1), np.nan), directions[:0]
    return Estimate(result, factor, directions, point.on_bound, nobody, fault, _notes(point, fault))


def quiet_fit(model: Any, problem: Problem, x: Array | None = None) -> Fit:
    """Fit from x, or from the problem's start, with no warning and no bar."""
    objective = problem.objective(x)
    objective.require_start()
    estimate = estimate_from(objective, objective.start)
    return Fit(model, problem, estimate, [-estimate.optimizer.fun])


def _from_start(problem: Problem, x: Array) -> Estimate:
    return estimate_from(problem.objective(), x)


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
    objective = problem.objective()
    objective.require_start()
    values = problem.layout.values(objective.start)
    for remark in problem.engine.remarks(problem.batch, values, dangers_only=True) if check else ():
        warn(f"{remark.text}. If that is intended, pass check=False", ModelCheckWarning)
    if starts == 1:
        with tasks.progress_bar(progress, "fit", None, " evaluations") as bar:
            estimates = [estimate_from(replace(objective, tick=bar.update), objective.start)]
    else:
        points = [objective.start, *(_scatter(objective, random) for _ in range(starts - 1))]
        bar = tasks.progress_bar(progress, "fit", starts, "start")
        estimates = tasks.run_all(functools.partial(_from_start, problem), points, executor, bar)
    ended = [estimate for estimate in estimates if isinstance(estimate, Estimate)]
    if not ended:
        raise RuntimeError(f"every start failed, the first with: {estimates[0]!r}")
    # Among equals, a checked optimum comes first.
    best = min(ended, key=lambda e: e.optimizer.fun + 100 * optimiser.TOLERANCE * bool(e.fault))
    if not best.fault:
        problem.verify(best.optimizer.x)
    for category, note in best.notes:
        warn(note, category)
    logliks = [-e.optimizer.fun if isinstance(e, Estimate) else np.nan for e in estimates]
    return Fit(model, problem, best, logliks)


def _scatter(objective: Objective, random: np.random.Generator) -> Array:
    """A random start where the likelihood is defined, if a few draws find one.

    It lies within a factor of ten of the given start, or anywhere between two finite bounds.
    """
    x0, lower, upper = objective.start, objective.lower, objective.upper
    coordinates = optimiser.Coordinates.around(x0, lower, upper, np.ones(x0.size))
    z0, z_lower, z_upper = map(coordinates.to_z, (x0, lower, upper))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, z_lower, np.maximum(z0 - np.log(10), z_lower))
    high = np.where(boxed, z_upper, np.minimum(z0 + np.log(10), z_upper))
    for _ in range(20):
        x = np.clip(coordinates.to_x(random.uniform(low, high)), lower, upper)
        if objective.attempt(x):
            break
    return x


def _notes(point: Point, fault: str | None) -> list[tuple[type[FitWarning], str]]:
    """What the user must be told about an end point."""
    if fault:
        return [(FitWarning, f"The fit did not converge: {fault}. Try other starts, or bounds.")]
    notes: list[tuple[type[FitWarning], str]] = []
    names = np.array(point.objective.names, object)
    if (stuck := point.on_bound & (point.objective.lower < point.objective.upper)).any():
        text = (
            f"On a bound: {', '.join(names[stuck])}. There is no standard error for that, and the "
            "others' take it as fixed. If that is a surprise, try other starts."
        )
        notes.append((FitWarning, text))
    if point.identifiability is not None and not point.identifiability.ok:
        advice = (
            "\nIf this holds only near the estimate, the other standard errors may be too small: "
            'try other starts, and conf_int(method="profile").'
        )
        notes.append((IdentifiabilityWarning, point.identifiability.verdict() + advice))
    if np.isnan(point.covariance().diagonal()[~point.on_bound]).any():
        text = "The likelihood is too flat here for its Hessian to give standard errors."
        notes.append((IdentifiabilityWarning, text))
    return notes


def mle_fit(
    problem: Problem, objective: Objective, method: Any, options: dict[str, Any] | None
) -> OptimizeResult:
    """SciPy's result, with `success` put to the test."""
    result, point = optimiser.minimise_as_asked(objective, method, options)
    fault = point.fault(_LOOSE_TOLERANCE if result.success else optimiser.TOLERANCE)
    if fault or not result.success:
        result.message = f"{fault or 'at a checked optimum'} (SciPy: {result.message})"
    result.success = not fault
    if not fault:
        problem.verify(point.x)
    for category, note in _notes(point, fault):
        warn(note, category)
    return result


def with_bounds(objective: Objective, bounds: Any) -> Objective:
    """Replace the declared bounds by SciPy-style ones, if any are given."""
    if bounds is None:
        return objective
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
