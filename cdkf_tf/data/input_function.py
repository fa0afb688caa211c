"""An input given as a function of time, turned into polynomial pieces.

The pieces do not depend on the parameters. So they are found once, and the same kernels then serve
a function as serve an array, for every solver and however stiff the model is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.parameters import callables
from cdkf_tf.support.arrays import Array

ORDER = 7

_TOLERANCE = 1e-11
_DEEPEST = 40
_MOST_EXTRA_PIECES = 500_000
_NODES = (1 - np.cos(np.pi * (np.arange(ORDER + 1) + 0.5) / (ORDER + 1))) / 2
# The outer checks sit just inside the ends, so that a jump at a sample belongs to neither side.
_CHECKS = np.concatenate([[1e-10], (_NODES[1:] + _NODES[:-1]) / 2, [1 - 1e-10]])
_PROBES = np.concatenate([_NODES, _CHECKS])

Sampler = Callable[[Array], Array]


class Pieces(NamedTuple):
    """The pieces of all intervals, in order of time."""

    interval: np.ndarray
    """Which interval each belongs to."""
    share: Array
    """Its length as a share of that interval."""
    coefficients: Array
    """Shape (pieces, ORDER + 1, r): the input on [0, 1], by rising power."""


class Piecewise:
    """An input function of which only the samples and the pieces are left, as after saving."""

    def __init__(self, t: Array, u: Array, pieces: Pieces) -> None:
        self._t, self._u, self._coefficients = t, u, pieces.coefficients
        ends = np.cumsum(pieces.share) - pieces.interval
        whole = np.diff(t)[pieces.interval]
        self._starts = t[pieces.interval] + whole * (ends - pieces.share)
        self._lengths = whole * pieces.share

    def __call__(self, times: Any) -> Array:
        """The inputs, r×T, at times within the record."""
        times = np.atleast_1d(times)
        if times.max() > self._t[-1]:
            raise ValueError(
                f"u is not known at t = {times.max():.15g}, as this record keeps its input "
                f"function only up to t = {self._t[-1]:.15g}: use forecast, which takes an input"
            )
        piece = np.maximum(np.searchsorted(self._starts, times, side="right") - 1, 0)
        lengths = np.where(self._lengths[piece] > 0, self._lengths[piece], 1)
        powers = np.vander((times - self._starts[piece]) / lengths, ORDER + 1, increasing=True)
        between = np.einsum("tk,tkr->rt", powers, self._coefficients[piece])
        sample = np.searchsorted(self._t, times)
        return np.where(self._t[sample] == times, self._u[:, sample], between)


def sampler(function: Callable[[Any], Any], t: Array) -> Sampler:
    """Return a function from T times to the r×T inputs, which are checked to be finite."""
    if isinstance(function, Piecewise):
        return function
    sample = _whole_arrays(function, t) or _one_at_a_time(function)

    def checked(times: Array) -> Array:
        u = sample(times)
        bad = np.flatnonzero(~np.isfinite(u).all(0))
        if bad.size:
            raise ValueError(f"u is NaN or infinite at t = {times[bad[0]]:.15g}")
        return u

    return checked


def _whole_arrays(function: Callable[[Any], Any], t: Array) -> Sampler | None:
    """The quick way, if the function gives on an array of times what it gives on each alone."""

    def sample(times: Array) -> Array:
        value = function(tf.constant(times))
        rows = [
            np.asarray(row, float) if np.ndim(row) else np.full(times.shape, row, float)
            for row in tf.nest.flatten(value)
        ]
        return np.concatenate([row.reshape(-1, times.size) for row in rows])

    trial = t[0] + (t[-1] - t[0]) * np.linspace(0, 1, 11) ** 1.5
    try:
        each = [callables.to_tensor(function(tf.constant(time)), "u") for time in trial]
        alone = np.reshape(each, (trial.size, -1)).T
        together = sample(trial)
    except Exception:
        return None  # The other way either works, or explains the fault.
    same = together.shape == alone.shape and np.allclose(together, alone, rtol=1e-12, atol=0)
    return sample if same else None


def _one_at_a_time(function: Callable[[Any], Any]) -> Sampler:
    def at(time: tf.Tensor) -> tf.Tensor:
        return tf.reshape(callables.call(function, time, "u", of="t"), [-1])

    graph = tf.function(lambda times: tf.map_fn(at, times), autograph=False).get_concrete_function(
        tf.TensorSpec([None], tf.float64)
    )
    return lambda times: graph(tf.constant(times)).numpy().T


def split(function: Callable[[Any], Any], t: Array) -> Pieces:
    """Halve each interval of `t` until a polynomial matches the input on every piece."""
    sample = sampler(function, t)
    interval = np.arange(t.size - 1)
    offset = np.zeros(interval.size)
    size = np.abs(sample(t)).max(1)
    found = []
    for depth in range(_DEEPEST + 1):
        if not interval.size:
            break
        share, whole = 0.5**depth, np.diff(t)[interval]
        points = offset[:, None] + share * _PROBES
        times = t[interval, None] + whole[:, None] * points
        u = sample(times.ravel()).T.reshape(*times.shape, -1)
        size = np.maximum(size, np.abs(u).max((0, 1)))
        coefficients = np.linalg.solve(np.vander(_NODES, increasing=True), u[:, : ORDER + 1])
        error = np.vander(_CHECKS, ORDER + 1, increasing=True) @ coefficients - u[:, ORDER + 1 :]
        worst = np.abs(error).max(1)
        if depth == 0:
            first_seen = u
        else:
            # A short pulse that the whole interval's probes met may slip between those of a half.
            at = (_PROBES - offset[:, None]) / share
            worst = np.maximum(worst, _worst_within(coefficients, at, first_seen[interval]))
        # Large times are coarse, which blurs the input by its slope times their spacing.
        spacing = np.spacing(np.abs(times).max(1))
        blur = 8 * spacing / np.maximum(whole * share, spacing)
        good = worst <= _TOLERANCE * size + blur[:, None] * np.ptp(u, axis=1)
        good = good.all(1) | (depth == _DEEPEST)
        found.append((interval[good], offset[good], np.full(good.sum(), share), coefficients[good]))
        interval = np.tile(interval[~good], 2)
        offset = np.concatenate([offset[~good], offset[~good] + share / 2])
        if interval.size + sum(part[0].size for part in found) > 8 * t.size + _MOST_EXTRA_PIECES:
            raise ValueError(
                f"u is too rough to integrate near t = {t[interval[0]]:.15g}: pass it as an array, "
                "or compute it in float64 if it passes through float32"
            )
    interval, offset, shares, coefficients = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((offset, interval))
    return Pieces(interval[order], shares[order], coefficients[order])


def _worst_within(coefficients: Array, at: Array, u: Array) -> Array:
    """Each piece's largest error at those of the points `at` that lie within it, pieces × r."""
    within = ((at > _CHECKS[0]) & (at < _CHECKS[-1]))[:, :, None]
    values = np.zeros(u.shape)
    for power in range(ORDER, -1, -1):
        values = values * at[:, :, None] * within + coefficients[:, None, power]
    return np.abs((values - u) * within).max(1)
