"""Objectives in plain NumPy, whose gradients come from complex steps."""

import numpy as np

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.search import estimate_from
from cdkf_tf.support.errors import UndefinedLikelihoodError

INF = np.inf


class Counter:
    """A tick that counts."""

    def __init__(self):
        self.count = 0

    def __call__(self):
        self.count += 1


def objective_of(formula, start, lower=-INF, upper=INF, **others):
    """`formula` takes one array for each parameter, and gives NaN where it is undefined."""
    start = np.array(start, float)

    def function(x):
        steps = 1e-20 * np.where(x == 0, 1e-30, np.abs(x))
        with np.errstate(all="ignore"):
            value = formula(*x[:, None]).item()
            gradient = formula(*(x[:, None] + 1j * np.diag(steps))).imag / steps
        if not np.isfinite([value, *gradient]).all():
            raise UndefinedLikelihoodError("undefined")
        return value, gradient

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


def panel(groups, *, own_variance=False, count=8, seed=0):
    """Normal values in groups, each with its own mean, and its own variance or a common one.

    Returns the objective, and each group's sample mean and sample variance.
    """
    random = np.random.default_rng(seed)
    values = random.normal(random.normal(0, 2, (groups, 1)), 0.5, (groups, count))
    means, variances = values.mean(1), values.var(1)

    def function(x):
        mean, variance = x[:groups], x[groups:]
        if variance.min() <= 0:
            raise UndefinedLikelihoodError("undefined")
        square = variances + (mean - means) ** 2
        by_variance = count / 2 * (1 / variance - square / variance**2)
        by_variance = by_variance if own_variance else [by_variance.sum()]
        value = count / 2 * np.sum(np.log(variance) + square / variance)
        return value, np.concatenate([count * (mean - means) / variance, by_variance])

    numbers = np.concatenate([range(groups), range(groups) if own_variance else [-1]])
    is_mean = np.arange(numbers.size) < groups
    objective = Objective(
        function,
        tuple(f"{'m' if mean else 'v'}[{k}]" for mean, k in zip(is_mean, numbers, strict=True)),
        np.where(is_mean, 0.0, 1.0),
        np.where(is_mean, -INF, 0),
        np.full(numbers.size, INF),
        groups=numbers,
        tick=Counter(),
    )
    return objective, means, variances
