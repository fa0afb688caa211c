"""Where profiles have risen by a given height: the ends of intervals, all sought side by side.

Twice the height has the square root r, which is nearly straight along a branch. Newton's method
finds where r reaches the `depth`, and bisection takes over where that strays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE
from cdkf_tf.inference.profile.profiler import DECADES, Branches
from cdkf_tf.inference.search.coordinates import DECADE
from cdkf_tf.inference.search.lanes import Points
from cdkf_tf.support.arrays import Array

# A step at most doubles the reach, and is at most this long, so that predictions stay good.
_LONGEST = 2 * DECADE
# Enough to follow a level branch to its end, and to bisect a step down to six digits after that.
_VISITS = 100


class Target(NamedTuple):
    """What the ends are to be."""

    depth: Array
    """For each branch."""
    precision: float
    """The last step is at most this share of the reach, so its error is about the square."""
    measure: Callable[[np.ndarray, Points], Points] = lambda which, points: points
    """From the points of some branches to the same with the value and gradient that count."""


def seek(
    branches: Branches,
    which: np.ndarray,
    first: Array,
    target: Target,
    guesses: Array | None = None,
) -> Array:
    """The end of each branch in `which`, from `first` on. It is the bound if none is met."""
    ends, rows = branches.bound[which].copy(), np.arange(which.size)
    room = np.minimum(branches.room[which], DECADES * DECADE + branches.reach_of(which, first))
    reach = np.minimum(branches.reach_of(which, first), room)
    inner, outer, before = np.zeros(rows.size), np.full(rows.size, np.inf), np.zeros(rows.size)
    for _ in range(_VISITS):
        if not rows.size:
            break
        own, depth = which[rows], target.depth[which[rows]]
        found, guesses = branches.visit(own, branches.value_at(own, reach), guesses), None
        measured = target.measure(own, found)
        height = measured.chi - branches.centre.chi[own]
        root = np.sqrt(2 * np.maximum(height, 0))
        near = root < 2 * depth
        branches.advance(own[near], found.take(near))
        step = (depth - root) * root / branches.slope(own, found, measured.gradient)
        inside = root < depth
        step = np.where(np.isfinite(step) & ((step > 0) == inside), step, np.inf)

        # A profile that has risen, and then stays level for a decade, has reached its limit.
        level = (reach >= inner + DECADE) & (np.abs(height - before) < NOTICEABLE)
        unbounded = inside & ((reach >= room[rows]) | (level & (height > 10 * NOTICEABLE)))
        before = np.where(inside, height, before)
        inner = np.where(inside, reach, inner)
        outer = np.where(inside, np.where(reach < outer, outer, np.inf), reach)
        scale = target.precision * np.minimum(reach, 1)
        close = (np.abs(step) < scale) & (reach + step < room[rows]) & (root < 2 * depth)
        shut = ~inside & (outer - inner < target.precision * scale)
        end = np.where(close, reach + step, np.where(np.isfinite(root), outer, inner))
        done = (close | shut) & ~unbounded
        ends[rows[done]] = branches.value_at(own[done], end[done])

        # What was outside when seen from afar is tried again from nearby, before it is believed.
        onward = reach + np.minimum(step, np.minimum(reach, _LONGEST))
        back = np.where((reach + step > inner) & (step < 0), reach + step, (inner + outer) / 2)
        reach = np.where(inside, np.minimum(np.minimum(onward, outer), room[rows]), back)
        going = ~(done | unbounded)
        rows, reach, inner, outer, before = (a[going] for a in (rows, reach, inner, outer, before))
    ends[rows] = branches.value_at(which[rows], outer)
    return ends


def seek_from_shoulder(
    branches: Branches, which: np.ndarray, ends: Array, target: Target, shoulder: Array
) -> Array:
    """The same ends, or farther ones if parameters that are stuck at an edge can come back.

    There they have no slope to follow. So each end is tried again with them at their `shoulder`,
    where they matter. That is NaN for the others.
    """
    guesses = np.where(np.isnan(shoulder), branches.inner.x[which], shoulder)
    found = branches.visit(which, ends, guesses)
    height = target.measure(which, found).chi - branches.centre.chi[which]
    lower = 2 * height < ((1 - target.precision**2) * target.depth[which]) ** 2 - 10 * NOTICEABLE
    branches.restart(which[lower], found.take(lower))
    ends = ends.copy()
    ends[lower] = seek(branches, which[lower], ends[lower], target, found.x[lower])
    return ends
