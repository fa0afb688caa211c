"""Confidence intervals: from the Hessian, and from the profile likelihood."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from cdkf_tf.inference import optimiser
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Array, as_real
from cdkf_tf.support.errors import FitWarning, UndefinedLikelihoodError, warn


def wald(x: Array, cov: Array, lower: Array, upper: Array, level: float) -> Array:
    """Intervals, s×2, cut off at the bounds.

    A parameter that cannot change sign is taken on a logarithmic scale, unless its standard error
    exceeds it: the far end would then be absurd.
    """
    x, errors = x[:, None], np.sqrt(cov.diagonal())[:, None]
    reach = (
        stats.norm.ppf((1 + level) / 2) * np.nan_to_num(errors, nan=np.inf, posinf=np.inf) * [-1, 1]
    )
    signed = ((lower >= 0) | (upper <= 0)) & (errors < np.abs(x))[:, 0]
    ends = x + reach
    ends[signed] = x[signed] * np.exp(reach[signed] / x[signed])
    return np.clip(ends, lower[:, None], upper[:, None])


class Intervals(NamedTuple):
    """A confidence interval for each of s parameters."""

    ends: Array
    """s×2."""
    profiled: np.ndarray
    """Which of them come from the profile likelihood."""


def confidence(
    objective: Objective,
    estimate: Estimate,
    level: float,
    method: str = "wald",
    progress: bool | None = None,
) -> Intervals:
    """Wald's intervals where they can be trusted, or with "profile" nowhere, and else profiles."""
    ends = wald(estimate.x, estimate.cov, objective.lower, objective.upper, level)
    profiled = np.full(estimate.x.size, method == "profile" or estimate.at_edge)
    for i in np.flatnonzero(profiled).tolist():
        ends[i] = curve(objective, estimate, i, None, level, progress).interval
    return Intervals(ends, profiled)


def wald_alone(estimate: Estimate, lower: Array, upper: Array, level: float) -> Intervals:
    """Wald's intervals unchecked, for when there is no objective to check them by."""
    ends = wald(estimate.x, estimate.cov, lower, upper, level)
    return Intervals(ends, np.zeros(len(ends), bool))


def curve(
    objective: Objective,
    estimate: Estimate,
    i: int,
    values: Any,
    level: float,
    progress: bool | None,
) -> "Curve":
    """Profile free parameter i, at `values` or at values that reach past its interval."""
    return profile(objective, estimate.x, estimate.cov, i, values, level, progress)


class Curve(NamedTuple):
    """A profile: the best ln L at each of `values`, and where that is above `threshold`."""

    values: Array
    loglik: Array
    interval: tuple[float, float]
    threshold: float


class _Profiler:
    """Maximises over the other parameters, each time from the nearest point already found."""

    def __init__(self, objective: Objective, x: Array, i: int) -> None:
        self._objective, self._i = objective, i
        self.found: dict[float, tuple[float, Array | None]] = {x[i]: (-objective(x)[0], x)}

    def __call__(self, value: float) -> float:
        if value not in self.found:
            known = [x for _, x in self.found.values() if x is not None]
            x = min(known, key=lambda x: abs(x[self._i] - value)).copy()
            x[self._i] = value
            self.found[value] = (-np.inf, None)
            with contextlib.suppress(UndefinedLikelihoodError):
                result, _ = optimiser.search(self._objective.holding(self._i, value), x)
                self.found[value] = (-result.fun, result.x)
        return self.found[value][0]


def profile(
    objective: Objective,
    x: Array,
    cov: Array,
    i: int,
    values: Any,
    level: float,
    progress: bool | None,
) -> Curve:
    """Profile free parameter i around the estimate x."""
    name, bounds = objective.names[i], (objective.lower[i], objective.upper[i])
    if values is not None:
        values = as_real(values, "values").ravel()
        if not values.size or values.min() < bounds[0] or values.max() > bounds[1]:
            raise ValueError(
                f"values must hold numbers within the bounds of {name}, {list(map(float, bounds))}"
            )
    error = np.sqrt(cov[i, i])
    step = (
        0.4 * error if np.isfinite(error) else 0.02 * (max(abs(x[i]), abs(objective.start[i])) or 1)
    )
    with tasks.progress_bar(progress, "profile", None, " evaluations") as bar:
        loglik = _Profiler(replace(objective, tick=bar.update), x, i)
        top = loglik(x[i])
        threshold = top - stats.chi2.ppf(level, 1) / 2
        low, high = (_crossing(loglik, x[i], bound, step, threshold) for bound in bounds)
        if values is None:
            values = np.array(sorted(loglik.found))
        for value in sorted(values, key=lambda value: abs(value - x[i])):
            loglik(value)
    if (best := max(entry[0] for entry in loglik.found.values())) > top + 1e-3:
        warn(f"the profile of {name} reaches ln L = {best:.6g}, above the fit's: refit", FitWarning)
    return Curve(values, np.array(list(map(loglik, values))), (low, high), float(threshold))


def _crossing(
    loglik: _Profiler, centre: float, bound: float, step: float, threshold: float
) -> float:
    """Walk from the centre toward the bound, and return where the profile falls to `threshold`."""
    inner = centre
    for turn in range(40):
        if inner == bound:
            break
        # Halving the way to a bound keeps each search near the last, until the bound is at hand.
        room = abs(bound - inner)
        size = step * 2 ** max(turn - 7, 0)
        outer = inner + np.sign(bound - inner) * min(size, room / 2)
        if room < 1e-2 * abs(bound - centre) < np.inf:
            outer = bound
        if loglik(outer) < threshold:
            return float(
                optimize.brentq(
                    lambda value: max(loglik(value) - threshold, -1e3),
                    inner,
                    outer,
                    xtol=1e-5 * abs(outer - inner),
                )
            )
        inner = outer
    return float(bound)
