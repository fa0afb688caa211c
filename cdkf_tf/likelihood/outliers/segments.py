"""The rules by which one output of one record is cut into segments, and these are kept or not.

A filter rejects a run of outliers only until its variance has grown to meet it, and where it knows
little, as after a gap, not at all. It then follows the run, and rejects the good readings after it.
But a filter that rejects nothing stumbles at both ends of any run, and soon recovers. Between its
stumbles lie segments, whose readings agree with each other and so are all good or all bad.

Every array here runs over the readings, without their gaps.
"""

import numpy as np

from cdkf_tf.support.arrays import Array

CLEAR = 3.0
"""Standard deviations that chance does not explain at one given place: the three-sigma rule."""

# A prediction is wide beyond this many usual sds. A narrower one shows any outlier of ten of them.
_WIDE = 2.0
# Two wild readings at a record's end often lie on one side by chance.
_SHORTEST_SHIFT = 3

Run = tuple[int, int]
"""Its first position, and the one after its last."""


def runs(mask: np.ndarray) -> list[Run]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def doubtful(rejected: np.ndarray, error: Array, sd: Array, least: int) -> np.ndarray:
    """The rejected readings that a filter alone cannot vouch for.

    It can where `least` narrow predictions lead up to a run, and the reading after it is clearly
    back at a prediction that is still narrow.
    """
    wide, found = sd >= widest(sd[~rejected]), np.zeros(rejected.size, bool)
    back = np.append(np.abs(error) <= CLEAR * sd, False)
    for first, end in runs(rejected):
        found[first:end] = first < least or wide[first - least : end + 1].any() or not back[end]
    return found


def widest(sd: Array) -> float:
    """Where wide predictions begin, given those of the readings that were kept."""
    return _WIDE * float(np.median(sd)) if sd.size else 0.0


def cut(t: Array, error: Array, sd: Array, threshold: float, least: int) -> list[Run]:
    """The segments of at least `least` readings, or else the longest, in a pass that kept all."""
    calm, intervals = np.abs(error) <= threshold * sd, np.diff(t, prepend=t[:1])
    wide, after_gap = sd >= widest(sd[calm]), intervals > _gap(t, least)
    sizes = np.pad(np.abs(error), 1)
    found: list[Run] = []
    for first, end in runs(calm):
        # The jump at either end may have been undone, unseen, in a gap or a wide prediction.
        jump = max(sizes[first], sizes[end + 1])
        own = slice(first, end)
        hidden = after_gap[own] | wide[own] & _may_hide(jump, sd[own], threshold)
        inner = [first + k for k, _ in runs(hidden) if k and jump]
        found += zip([first, *inner], [*inner, end], strict=True)
    least = min(least, max((end - first for first, end in found), default=0))
    return [(first, end) for first, end in found if end - first >= least]


def _may_hide(size: float, sd: Array, threshold: float) -> np.ndarray:
    return size <= (threshold + CLEAR) * sd


def majority(t: Array, cuts: list[Run], clashes: list[bool], least: int) -> list[Run]:
    """The segments that hold the most readings, of which none clashes with the one before it.

    Those that agree across a short stumble stand or fall together. What is left to find is the
    heaviest independent set of a path.
    """
    groups: list[tuple[bool, list[Run]]] = []
    gap = _gap(t, least)
    for k, (run, clash) in enumerate(zip(cuts, clashes, strict=True)):
        end = cuts[k - 1][1]
        if k and not clash and end < run[0] and t[run[0]] - t[end - 1] <= gap:
            groups[-1][1].append(run)
        else:
            groups.append((clash, [run]))
    best: list[list[Run]] = [[], []]
    for clash, own in groups:
        choices = best[-1], best[-2 if clash else -1] + own
        best.append(max(choices, key=lambda chosen: sum(end - first for first, end in chosen)))
    return best[-1]


def _gap(t: Array, least: int) -> float:
    """A longer time between two readings is a gap: a whole segment would fit into it."""
    return least * np.ptp(t) / t.size


def rejoining(
    out: np.ndarray, error: Array, spread: Array, y_sd: Array, threshold: float, least: int
) -> np.ndarray:
    """Which readings that are `out` fit a prediction from both sides that is narrow enough to tell.

    `spread` is that prediction's sd without `y_sd`. A run shrinks from its best-known end. Further
    in, readings rejoin where they would show an error like that end's, if `least` of them do so in
    a row, or all up to the record's start or end.
    """
    found = np.zeros(out.size, bool)
    for first, end in runs(out):
        size, own, known = np.abs(error[first:end]), spread[first:end], y_sd[first:end]
        fits = size <= threshold * np.hypot(own.min(), known)
        found[first:end] = fits & (own <= _WIDE * own.min())
        shows = ~_may_hide(size[own.argmin()], own, threshold)
        for begun, over in runs(shows & (size <= CLEAR * np.hypot(own, known))):
            at_an_end = first + begun == 0 or first + over == out.size
            found[first + begun : first + over] |= over - begun >= least or at_an_end
    return found


def lasts(run: Run, error: Array, sd: Array) -> bool:
    """Whether the readings stay off after the start of this rejected run, by a filter's errors."""
    first, end = run
    if end == error.size:
        return abs(np.sign(error[first:end][:_SHORTEST_SHIFT]).sum()) == _SHORTEST_SHIFT
    nearer_to_the_run = abs(error[end] - error[end - 1]) < abs(error[end])
    return bool(nearer_to_the_run and abs(error[end]) > CLEAR * sd[end])
