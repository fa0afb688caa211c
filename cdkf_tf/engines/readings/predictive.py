"""The distribution of the readings at some samples: its moments, its tails and its quantiles."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.readings import predictive
from cdkf_tf.kernels.readings.outputs import Output, Setting
from cdkf_tf.kernels.readings.predictive import Case
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array

_ROOM = 1024
# In normal deviates: a quantile is found to the first, and rounding hides what is past the second.
_NEAR, _FAR = 1e-7, 8.0
_MOST_STEPS = 200
# The kernels give a reading that is certain, as before a first dose, an sd of about 1e-150.
_NO_SD = 1e-100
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
    vague: np.ndarray
    """m×N, where a reading still depends on a diffuse start."""
    kernels: Cache
    weight: Array
    """At each sample, as a part of a mixture."""

    def at(self, where: Any) -> "Predictive":
        """At some of the samples."""
        setting, mean, cov = _each(lambda one: one[where], (self.setting, self.mean, self.cov))
        variance, vague = self.variance[:, where], self.vague[:, where]
        rest = variance, vague, self.kernels, self.weight[where]
        return Predictive(self.outputs, setting, mean, cov, *rest)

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


def joined(parts: Sequence[Predictive]) -> Predictive:
    """Their samples, end to end."""
    rows = (
        (one.setting, one.mean, one.cov, one.variance.T, one.vague.T, one.weight) for one in parts
    )
    setting, mean, cov, variance, vague, weight = _each(lambda *one: np.concatenate(one), *rows)
    rest = variance.T, vague.T, parts[0].kernels, weight
    return Predictive(parts[0].outputs, setting, mean, cov, *rest)


def _padded(rows: Array, first: int) -> Array:
    padded, own = np.zeros((_ROOM, *rows.shape[1:])), rows[first : first + _ROOM]
    padded[: len(own)] = own
    return padded


def quantile(parts: Sequence[Predictive], j: int, share: float, mean: Array, sd: Array) -> Array:
    """Of reading j in a mixture, searched for from its moments. NaN where the mean is.

    For a count it is the least one with that share at or below it.
    """
    from scipy.special import ndtri

    family = parts[0].outputs[j].family
    vague = np.any([part.vague[j] & (part.weight > 0) for part in parts], 0)
    every = joined(parts)
    weights = every.weight.reshape(len(parts), mean.size)

    def excess(y: Array, where: np.ndarray) -> Array:
        """In normal deviates, in which it is close to a straight line."""
        part, place = np.nonzero(weights[:, where] > 0)
        own = every.at(part * weights.shape[1] + where[place])
        tails = own.log_tail(j, y[place] + family.is_count, -1)
        chance = np.bincount(place, own.weight * np.exp(tails), y.size) / weights[:, where].sum(0)
        return np.clip(ndtri(np.minimum(chance, 1)), -_FAR, _FAR) - ndtri(share)

    found = np.where(vague, np.copysign(np.inf, share - 0.5), np.nan)
    certain = (sd < _NO_SD) & ~vague
    found[certain] = np.round(mean[certain]) if family.is_count else mean[certain]
    known = np.flatnonzero(np.isfinite(mean) & ~vague & ~certain)
    mean, sd = mean[known], sd[known]
    width = np.where(np.isfinite(sd), sd, 1e-3 * np.abs(mean) + 1e-9)
    if family.is_count:
        mean, width = np.floor(mean), np.ceil(width)
    # A skewed reading's sd may be far more than its quantiles, but that costs only a few steps.
    ends = mean + np.outer(
        [-1, 1], np.full(mean.size, family.period / 2) if family.period else 3 * width
    )
    heights = np.outer([-1.0, 1.0], np.full(mean.size, _FAR))
    for end, height, sign in zip(ends, heights, (-1, 1), strict=True):
        short = np.arange(0 if family.period else mean.size)
        for _ in range(_MOST_STEPS):
            if short.size:
                height[short] = excess(end[short], known[short])
                short = short[(height[short] >= 0) == (sign < 0)]
                end[short] += 2 * (end - mean)[short]
    found[known] = _root(lambda y, i: excess(y, known[i]), ends, heights, family.is_count)
    return found


def _root(function: Callable[..., Array], ends: Array, heights: Array, is_whole: bool) -> Array:
    """The least point at which each rising function reaches 0, by the Illinois method."""
    (low, high), last = ends, np.full(ends.shape[1], -1)
    for _ in range(_MOST_STEPS):
        own = np.flatnonzero(high - low > np.maximum(is_whole, 4 * np.spacing(np.abs(high))))
        if not own.size:
            break
        below, above = heights[:, own]
        y = low[own] + (high - low)[own] * below / (below - above)
        y = np.clip(np.round(y), low[own] + 1, high[own] - 1) if is_whole else y
        height = function(y, own)
        side = (height >= 0).astype(int)
        heights[1 - side, own] /= np.where(side == last[own], 2, 1)
        ends[side, own], heights[side, own], last[own] = y, height, side
        if not is_whole:
            ends[:, own[np.abs(height) < _NEAR]] = y[np.abs(height) < _NEAR]
    return high + 0  # Which is never -0.
