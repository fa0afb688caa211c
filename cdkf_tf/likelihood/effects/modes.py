"""The modes of each case's effects given its readings, by Newton's method, all side by side."""

import functools
from typing import NamedTuple

import numpy as np

from cdkf_tf.likelihood.effects.conditional import Joint
from cdkf_tf.likelihood.effects.rules import sobol_normal
from cdkf_tf.support.arrays import Array

# Lengths are in standard deviations about the mode. This is the step of a difference.
_STEP = 1e-4
# Nodes that are this far off centre lose nothing, so the search ends there.
_CLOSE = 0.05
# Nodes still serve after twice that shift, or this change of scale. The coarsest rule is then off
# by about the sixth power of the first, and the cube of the second.
_SHIFT, _RESCALED = 2 * _CLOSE, 0.02
# Readings can flatten a top, but the tails stay no wider than the prior's, whose curvature is 1.
_LEAST_CURVATURE = 0.25
# Down the side of an exponential, each step takes a factor of e off the height.
_ITERATIONS = 50
# The first step is at most this long, and the starts this wide, in the prior's sds.
_RADIUS, _SPREAD = 3.0, 1.5
# These powers give 9 starts, 17 for three effects or more, and 129 once two modes have shown.
_FEW, _MORE, _MANY = 2, 3, 6
# A mode whose mass is this far below the largest, in logarithms, adds under a millionth.
_NEGLIGIBLE = 14.0
# So many searches go on at a time, which bounds the memory.
_MOST = 2**15


class Modes(NamedTuple):
    """A row for each mode, in the order of the cases."""

    case: np.ndarray
    at: Array
    height: Array
    slope: Array
    factor: Array
    """The symmetric root of the inverse Hessian, d×d."""
    root: Array
    """Its inverse."""
    log_volume: Array
    """The logarithm of its determinant."""

    def take(self, which: np.ndarray) -> "Modes":
        """Some of the rows."""
        return Modes(*(part[which] for part in self))

    @classmethod
    def joined(cls, parts: list["Modes"]) -> "Modes":
        """All the rows of several, in the order of the cases."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.take(np.argsort(whole.case, kind="stable"))

    @property
    def log_mass(self) -> Array:
        """By Laplace's approximation."""
        return self.log_volume - self.height


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.einsum("kij,kj->ki", matrices, vectors)


def _measured(joint: Joint, case: np.ndarray, at: Array, factor: Array, root: Array) -> Modes:
    """The shape at some points, from differences along the columns of an earlier `factor`."""
    count, d = at.shape
    points = at[:, None] + np.concatenate([np.zeros((count, 1, d)), _STEP * factor], 1)
    heights, slopes, _ = joint(np.repeat(case, d + 1), points.reshape(-1, d))
    heights, slopes = heights.reshape(count, d + 1), slopes.reshape(count, d + 1, d)
    scaled = (slopes[:, 1:] - slopes[:, :1]) @ factor / _STEP
    hessian = root @ (scaled + scaled.mT) @ root / 2
    sound = np.isfinite(heights).all(1) & np.isfinite(hessian).all((1, 2))
    hessian[~sound] = np.eye(d)
    curvatures, axes = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))[:, None]
    shape = axes / roots @ axes.mT, axes * roots @ axes.mT, -np.log(roots).sum((1, 2))
    return Modes(case, at, np.where(sound, heights[:, 0], np.inf), slopes[:, 0], *shape)


def _descend(joint: Joint, case: np.ndarray, starts: Array) -> Modes:
    unit = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))
    found = _measured(joint, case, starts.copy(), unit, unit)
    going, radius = np.flatnonzero(found.height < np.inf), np.full(len(starts), _RADIUS)
    for _ in range(_ITERATIONS):
        factor = found.factor[going]
        scaled = times(factor, found.slope[going])
        step = -times(factor, scaled)
        length = np.linalg.norm(step, axis=1)
        share = np.minimum(radius[going] / length, 1)
        on = np.linalg.norm(scaled, axis=1) * np.sqrt(share) > _CLOSE
        if not on.any():
            break
        going, step, length = going[on], (step * share[:, None])[on], (length * share)[on]
        new = _measured(joint, case[going], found.at[going] + step, factor[on], found.root[going])
        better = new.height < found.height[going]
        for whole, part in zip(found[1:], new[1:], strict=True):
            whole[going[better]] = part[better]
        radius[going] = np.where(better, np.maximum(radius[going], 2 * length), length / 4)
    return found


def _distinct(ends: Modes) -> Modes:
    """The ends that matter. One within a standard deviation of a higher one is the same."""
    left = ends.take(np.lexsort((ends.height, ends.case)))
    left, kept = left.take(left.height < np.inf), [ends.take(np.zeros(0, int))]
    while left.case.size:
        best = np.searchsorted(left.case, left.case)
        kept.append(left.take(np.unique(best)))
        apart = np.linalg.norm(times(left.root[best], left.at - left.at[best]), axis=1) > 1
        left = left.take(apart & (left.log_mass > left.log_mass[best] - _NEGLIGIBLE))
    return Modes.joined(kept)


def from_starts(joint: Joint, case: np.ndarray, starts: Array) -> Modes:
    """The distinct modes that these starts lead to. A case that is undefined at all has none."""
    parts = [
        _descend(joint, case[first : first + _MOST], starts[first : first + _MOST])
        for first in range(0, len(case), _MOST)
    ]
    return _distinct(Modes.joined(parts))


@functools.cache
def _starts(effects: int, power: int) -> Array:
    """The prior's centre, and two to the `power` mirrored pairs of points all over the prior."""
    half = _SPREAD * sobol_normal(effects, power)
    return np.vstack([np.zeros(effects), half, -half])


def search(joint: Joint) -> Modes:
    """Look all over the prior for the modes of every case. Where two show, there may be more."""

    def found_for(cases: np.ndarray, power: int) -> Modes:
        starts = _starts(joint.effects.size, power)
        return from_starts(joint, cases.repeat(len(starts)), np.tile(starts, (cases.size, 1)))

    found = found_for(np.arange(len(joint.records)), _FEW if joint.effects.size < 3 else _MORE)
    split = np.flatnonzero(np.bincount(found.case) > 1)
    return _distinct(Modes.joined([found, found_for(split, _MANY)])) if split.size else found


def follow(joint: Joint, earlier: Modes, placed: Modes) -> Modes:
    """The modes of every case, given the `earlier` ones, whose nodes were `placed` so.

    While its modes stay near, a case keeps those places to the last bit, and its integral is
    smooth. If all do, the result is `placed` itself.
    """
    now = _measured(joint, earlier.case, earlier.at, earlier.factor, earlier.root)
    shift = np.linalg.norm(times(now.factor, now.slope - earlier.slope), axis=1)
    rescaled = np.abs(now.root @ earlier.factor - np.eye(now.at.shape[1])).max((1, 2))
    stays = (shift < _SHIFT) & (rescaled < _RESCALED) & (now.height < np.inf)
    moved = np.bincount(earlier.case, ~stays, len(joint.records)) > 0
    if not moved.any():
        return placed
    gone, cases = moved[earlier.case], np.flatnonzero(moved)
    starts = np.vstack([earlier.at[gone], np.zeros((cases.size, now.at.shape[1]))])
    found = from_starts(joint, np.concatenate([earlier.case[gone], cases]), starts)
    return Modes.joined([placed.take(~gone), found])
