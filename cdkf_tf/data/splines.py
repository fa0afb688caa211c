"""The cubic hold. A spline is kept as its slopes at the samples, which fix all its cubics."""

import numpy as np

from cdkf_tf.support.arrays import Array

ORDER = 3
# Times this many units in the last place apart differ only by rounding.
LAST_PLACES = 4


def slopes_of(t: Array, u: Array, cubic: np.ndarray) -> Array | None:
    """The splines' slopes at the samples, r×N, with 0 for the inputs that are not `cubic`."""
    if not cubic.any():
        return None
    slopes = np.zeros(u.shape)
    for i in np.flatnonzero(cubic):
        slopes[i] = _slopes(t, u[i])
    return slopes


def _slopes(t: Array, u: Array) -> Array:
    """A repeated sample counts once. Two values at one time are a jump, which ends a spline."""
    from scipy.interpolate import CubicSpline

    repeated = np.diff(t) <= LAST_PLACES * np.spacing(np.abs(t).max())
    jumps = repeated & (np.abs(np.diff(u)) > LAST_PLACES * np.spacing(np.abs(u).max()))
    is_new = np.append(True, ~repeated)
    slopes = np.zeros(t.size)
    for run in np.split(np.arange(t.size), np.flatnonzero(jumps) + 1):
        knots = run[is_new[run] | (run == run[0])]
        if knots.size > 1:
            slopes[run] = CubicSpline(t[knots], u[knots])(t[run], 1)
    return slopes


def cubics(t: Array, u: Array, slopes: Array) -> Array:
    """Hermite's cubic on each interval, (N - 1)×4×r, by rising power of the share of it."""
    rise, first, last = np.diff(u), np.diff(t) * slopes[:, :-1], np.diff(t) * slopes[:, 1:]
    powers = [u[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    return np.transpose(powers, (2, 0, 1))


def at_times(t: Array, u: Array, slopes: Array, times: Array) -> tuple[Array, Array]:
    """The values and the slopes, each r×T, at times strictly between samples."""
    k = np.searchsorted(t, times, side="right") - 1
    length = t[k + 1] - t[k]
    s = (times - t[k]) / length
    a, b, c, d = cubics(t, u, slopes)[k].transpose(1, 2, 0)
    return a + s * (b + s * (c + s * d)), (b + s * (2 * c + 3 * s * d)) / length
