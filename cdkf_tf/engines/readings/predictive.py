"""The distribution of the readings at some samples: its moments, its tails and its quantiles."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import predictive
from cdkf_tf.kernels.readings.outputs import Output, Setting
from cdkf_tf.kernels.readings.predictive import Case
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array

_ROOM = 1024
# A continuous quantile is found to this share of its first bracket.
_HALVINGS = 24
_MOST_WIDENINGS = 200
_each = tf.nest.map_structure


@dataclass(frozen=True, eq=False)
class Predictive:
    """Of m readings at N samples, where the signals are normal."""

    outputs: tuple[Output, ...]
    setting: Setting
    mean: Array
    cov: Array
    """N×q×1 and N×q×q, of the signals."""
    variance: Array
    """m×N, what `y_sd` adds."""
    kernels: Cache

    def at(self, where: Any) -> "Predictive":
        """At some of the samples."""
        setting, mean, cov = _each(lambda one: one[where], (self.setting, self.mean, self.cov))
        return replace(self, setting=setting, mean=mean, cov=cov, variance=self.variance[:, where])

    def describe(self, j: int) -> predictive.Described:
        """The moments of reading j."""
        return self._run(predictive.describe, j)

    def log_tail(self, j: int, y: Array, side: float) -> Array:
        """ln P(Y < y) for the side -1, and ln P(Y > y) for 1."""
        family = self.outputs[j].family
        found = self._run(predictive.log_tail, j, y, np.full(y.shape, float(side)))
        if family.faults:  # Such readings have nothing below 0.
            beneath = y <= 0 if side < 0 or not family.is_count else y < 0
            found = np.where(beneath, -np.inf if side < 0 else 0, found)
        # Where the chance underflows at every node, nothing is left to sum.
        return np.minimum(np.where(np.isnan(found), -np.inf, found), 0)

    def _run(self, function: Callable[..., Any], j: int, *extra: Array) -> Any:
        rows = (Case(self.setting, self.mean, self.cov, self.variance[j]), *extra)
        kernel, parts = functools.partial(predictive.each, function, self.outputs[j]), []
        for first in range(0, max(len(self.mean), 1), _ROOM):
            count = min(len(self.mean) - first, _ROOM)
            own = _each(functools.partial(_padded, first=first), rows), np.array(count, np.int32)
            key = function, self.outputs[j], self.setting.u.shape[1]
            graph = self.kernels.get(key, functools.partial(Graph, kernel, own, jit=True))
            found = graph(*tf.nest.flatten(own))
            parts.append(_each(lambda one, count=count: one.numpy()[:count], found))
        return _each(lambda *pieces: np.concatenate(pieces), *parts)


def _padded(rows: Array, first: int) -> Array:
    padded, own = np.zeros((_ROOM, *rows.shape[1:])), rows[first : first + _ROOM]
    padded[: len(own)] = own
    return padded


def quantile(parts: Sequence[Predictive], j: int, share: float, mean: Array, sd: Array) -> Array:
    """Of reading j in an even mixture, by bisection from its moments. NaN where the mean is.

    For a count it is the least one with that share at or below it.
    """
    family = parts[0].outputs[j].family

    def is_reached(y: Array, where: np.ndarray) -> np.ndarray:
        tails = [part.at(where).log_tail(j, y[where] + family.is_count, -1) for part in parts]
        return np.mean(np.exp(tails), 0) >= share

    known = np.isfinite(mean)
    width = np.where(np.isfinite(sd) & (sd > 0), sd, 1e-3 * np.abs(mean) + 1e-9)
    if family.is_count:
        mean, width = np.floor(mean), np.ceil(width)
    low, high = mean - width, mean + width
    if family.period:
        low, high = mean - family.period / 2, mean + family.period / 2
    else:
        for end, sign in ((low, -1), (high, 1)):
            short = np.flatnonzero(known)
            for _ in range(_MOST_WIDENINGS):
                short = short[is_reached(end, short) == (sign < 0)]
                if not short.size:
                    break
                end[short] += 2 * (end - mean)[short]
    enough = 1 if family.is_count else (high - low) / 2**_HALVINGS
    while (wide := np.flatnonzero(high - low > np.maximum(enough, 4 * np.spacing(abs(high))))).size:
        middle = np.floor((low + high) / 2) if family.is_count else (low + high) / 2
        reached = is_reached(middle, wide)
        high[wide[reached]], low[wide[~reached]] = middle[wide[reached]], middle[wide[~reached]]
    return high


def quantile_residuals(chances: Array) -> Array:
    """Standard normal if the model is right (Dunn and Smyth, 1996).

    `chances` stacks the log chances of lying below each reading, at it and above it. Within what
    lies at it, as for a count or past a limit, the place is drawn from a fixed seed.
    """
    from scipy.special import ndtri_exp

    below, at, above = chances
    share = np.random.default_rng(0).random(at.shape[::-1]).T
    with np.errstate(all="ignore"):
        lower = np.logaddexp(below, at + np.log(share))
        upper = np.logaddexp(above, at + np.log1p(-share))
        # Below this a chance underflows.
        size = -ndtri_exp(np.maximum(np.minimum(lower, upper), np.log(np.finfo(float).tiny)))
        return np.where(lower < upper, -size, size)
