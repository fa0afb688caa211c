"""Objectives in plain NumPy, whose gradients come from complex steps."""

import numpy as np

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.search.starts import estimate_from

INF = np.inf


class Counter:
    """A tick that counts the points and the calls."""

    def __init__(self):
        self.count = self.calls = 0

    def __call__(self, count):
        self.count += count
        self.calls += 1


def objective_of(formula, start, lower=-INF, upper=INF, **others):
    """`formula` takes one array for each parameter, and gives NaN where it is undefined."""
    start = np.array(start, float)

    def function(points):
        x = points.T
        steps = 1e-20 * np.where(x == 0, 1e-30, np.abs(x))
        with np.errstate(all="ignore"):
            values = formula(*x)
            beside = x[:, None] + 1j * np.eye(len(x))[:, :, None] * steps
            gradients = (formula(*beside).imag / steps).T
        defined = np.isfinite(values) & np.isfinite(gradients).all(1)
        return np.where(defined, values, INF), np.where(defined[:, None], gradients, 0)

    names = tuple("abcdefgh"[: start.size])
    bounds = (np.broadcast_to(bound, start.shape).astype(float) for bound in (lower, upper))
    return Objective(function, names, start, *bounds, tick=Counter(), **others)


def fitted(*arguments, **keywords):
    objective = objective_of(*arguments, **keywords)
    return objective, estimate_from(objective, objective.start)


def normal(mean, variance, count=100, sample_mean=3.0, sample_variance=0.01):
    """-ln L of normal values with the given sample moments, less a constant."""
    return count / 2 * (np.log(variance) + (sample_variance + (mean - sample_mean) ** 2) / variance)


def said(estimate):
    return "\n".join(text for _, text in estimate.notes)


def summed(by_group):
    def function(x):
        values, gradients = by_group(x)
        return values.sum(1), gradients

    return function


def panel(groups, *, own_variance=False, count=8, seed=0):
    """Normal values in groups, each with its own mean, and its own variance or a common one.

    Returns the objective, and each group's sample mean and sample variance.
    """
    random = np.random.default_rng(seed)
    values = random.normal(random.normal(0, 2, (groups, 1)), 0.5, (groups, count))
    means, variances = values.mean(1), values.var(1)

    def by_group(x):
        mean, variance = x[:, :groups], x[:, groups:]
        square = variances + (mean - means) ** 2
        by_variance = count / 2 * (1 / variance - square / variance**2)
        by_variance = by_variance if own_variance else by_variance.sum(1, keepdims=True)
        values = np.where(variance > 0, count / 2 * (np.log(variance) + square / variance), INF)
        return values, np.hstack([count * (mean - means) / variance, by_variance])

    numbers = np.concatenate([range(groups), range(groups) if own_variance else [-1]])
    is_mean = np.arange(numbers.size) < groups
    objective = Objective(
        summed(by_group),
        tuple(f"{'m' if mean else 'v'}[{k}]" for mean, k in zip(is_mean, numbers, strict=True)),
        np.where(is_mean, 0.0, 1.0),
        np.where(is_mean, -INF, 0),
        np.full(numbers.size, INF),
        groups=numbers,
        by_group=by_group,
        tick=Counter(),
    )
    return objective, means, variances
