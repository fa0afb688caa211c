"""A smooth curve through a table's points, for use in a model's functions."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.support.arrays import Array, as_real, frozen

# A table's ops are traced under this name scope. Its pieces join with two continuous derivatives,
# so the comparison that finds a piece is no switch. Look for the scope in `op.name` in the traced
# graph: the ops that a Formula writes again have lost their names.
SMOOTH_SCOPE = "smooth_table"

_DEGREE = 5
# A piece's slope is a quartic. Between this many points it cannot dip noticeably below them.
_CHECKED = np.linspace(0, 1, 65)
# A point's share of the spline's derivatives, as it is lowered step by step.
_SHARES = np.array([1, 0.75, 0.5, 0.25, 0.125, 0])
_ROUNDING = 1e-10


class Table:
    """The function that `table` returns. `x` and `y` are its points, in the order of x."""

    def __init__(self, x: Any, y: Any) -> None:
        self.x, self.y = map(frozen, _as_points(x, y))
        slopes, bends = _derivatives(self.x, self.y)
        lengths = np.diff(self.x)
        ends = np.zeros((2, _DEGREE + 1))
        ends[:, 0], ends[:, 1] = self.y[[0, -1]], slopes[[0, -1]] * lengths[[0, -1]]
        # The straight ends are pieces too, so no position is ever out of range.
        self._pieces = np.column_stack(
            [
                np.concatenate([self.x[:1], self.x]),
                1 / np.concatenate([lengths[:1], lengths, lengths[-1:]]),
                np.vstack([ends[0], _quintics(self.x, self.y, slopes, bends), ends[1]]),
            ]
        )
        """A row for each piece: its origin, the inverse of its length, and its coefficients."""

    def __call__(self, at: Any) -> Any:
        """The curve at a number, an array or a tensor, in the same shape."""
        parts = tf.nest.flatten(at) if isinstance(at, list | tuple) else [at]
        if any(tf.is_tensor(part) or hasattr(part, "__tf_tensor__") for part in parts):
            return self._on_tensor(at)
        at = as_real(at, "a table's argument", nan_ok=True)
        rows = self._pieces[np.searchsorted(self.x, at, side="right")]
        return _polynomial(at, *np.moveaxis(rows, -1, 0))

    def _on_tensor(self, at: Any) -> tf.Tensor:
        at = tf.cast(tf.convert_to_tensor(at, dtype_hint=tf.float64), tf.float64)
        with tf.name_scope(SMOOTH_SCOPE):
            passed = tf.expand_dims(at, -1) >= self.x
            piece = tf.reduce_sum(tf.cast(passed, tf.int32), -1)
            return _polynomial(at, *(tf.gather(column, piece) for column in self._pieces.T))

    def __repr__(self) -> str:
        return f"<table of {self.x.size} points from x = {self.x[0]:g} to {self.x[-1]:g}>"


def table(x: Any, y: Any) -> Table:
    """A smooth function through the points (x, y), for a drift or an output.

    It has two continuous derivatives, stays between the values of neighbouring points, and goes
    on straight past its ends. It takes numbers, arrays and tensors of any shape.

    Parameters
    ----------
    x, y : arrays, shape (K,)
        At least two points. `x` rises throughout, or falls throughout.
    """
    return Table(x, y)


def _polynomial(at: Any, origin: Any, scale: Any, *coefficients: Any) -> Any:
    share, value = (at - origin) * scale, coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * share + coefficient
    return value


def _as_points(x: Any, y: Any) -> tuple[Array, Array]:
    x, y = as_real(x, "a table's x"), as_real(y, "a table's y")
    if x.ndim != 1 or x.shape != y.shape or x.size < 2:
        raise ValueError(
            f"a table's x has shape {x.shape} and its y has shape {y.shape}, but they must be flat "
            "and equally long, with at least two points"
        )
    direction = 1 if x[-1] >= x[0] else -1
    wrong = np.flatnonzero(direction * np.diff(x) <= 0)
    if wrong.size:
        k = wrong[0]
        raise ValueError(
            f"a table's x goes from x[{k}] = {x[k]:.15g} to x[{k + 1}] = {x[k + 1]:.15g}, but must "
            "rise throughout or fall throughout: sort the points, and give each x once"
        )
    return x[::direction].copy(), y[::direction].copy()


def _derivatives(x: Array, y: Array) -> tuple[Array, Array]:
    """The first and second derivatives at the points, with which every piece is monotone.

    They are the cubic spline's where that is monotone. Elsewhere they move towards a pair that
    always is: no bend, and the harmonic mean of the neighbouring chords' slopes. That mean is at
    most twice either slope, and a quintic with straight ends stays monotone up to 15/7 times.
    """
    from scipy.interpolate import CubicSpline

    chords = np.diff(y) / np.diff(x)
    left, right = np.append(chords[0], chords), np.append(chords, chords[-1])
    onward = np.sign(left) * np.sign(right) > 0
    safe = 2 * left * np.divide(right, left + right, out=np.zeros(x.size), where=onward)

    spline = CubicSpline(x, y)
    slopes, bends = spline(x, 1) * onward, spline(x, 2) * (left != 0) * (right != 0)
    bends[[0, -1]] = 0  # As on the straight ends.
    rates = np.arange(1, _DEGREE + 1) * np.vander(_CHECKED, _DEGREE, increasing=True)
    lowered = np.zeros(x.size, int)
    while True:
        share = _SHARES[lowered]
        found = safe + share * (slopes - safe), share * bends
        rise = _quintics(x, y, *found)[:, 1:] @ rates.T * np.sign(chords)[:, None]
        turns = rise.min(1) < -_ROUNDING * np.abs(np.diff(y))
        at_fault = (np.append(turns, False) | np.append(False, turns)) & (share > 0)
        if not at_fault.any():
            return found
        lowered += at_fault


def _quintics(x: Array, y: Array, slopes: Array, bends: Array) -> Array:
    """Hermite's quintic on each interval, by rising power of the share of that interval."""
    h, rise = np.diff(x), np.diff(y)
    d0, d1, c0, c1 = h * slopes[:-1], h * slopes[1:], h * h * bends[:-1], h * h * bends[1:]
    return np.column_stack(
        [
            y[:-1],
            d0,
            c0 / 2,
            10 * rise - 6 * d0 - 4 * d1 - (3 * c0 - c1) / 2,
            -15 * rise + 8 * d0 + 7 * d1 + (3 * c0 - 2 * c1) / 2,
            6 * rise - 3 * d0 - 3 * d1 - (c0 - c1) / 2,
        ]
    )
