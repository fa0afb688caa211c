"""The uncertainty of a function of the parameters, by the delta method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.profile.intervals import normal_quantile
from cdkf_tf.support.arrays import Array

# A difference's step, as a share of the parameter's value, which first is brought to within
# _SPAN times its standard error.
_STEP = 1e-5
_SPAN = 1e3
# A difference below _FAINT times the value is taken again with a step _LONGER times as long.
_FAINT, _LONGER = 1e-10, 1e3
_ROUNDING, _SHRUNK = 1e-13, 0.1
# Along a direction that the data cannot see, a determined figure's terms cancel to this share, or
# are this small beside its standard error.
_CANCELLED = 1e-3
_NEGLIGIBLE = 1e-2


class Quantity(NamedTuple):
    """A number, or an array of them, that depends on the free parameters x."""

    value: Callable[[Array], Array]
    inputs: Callable[[Array], Sequence[int]]
    """The entries of x that it may depend on there."""

    def attempt(self, x: Array) -> Array | None:
        """The value, or None where the function refuses x."""
        try:
            with np.errstate(all="ignore"):
                return self.value(x)
        except (ArithmeticError, ValueError):
            return None

    def entry(self, index: tuple[int, ...]) -> "Quantity":
        """One number of the array."""
        return Quantity(lambda x: self.value(x)[index], self.inputs)


class Region(NamedTuple):
    """An estimate, with the bounds and the start of its search."""

    estimate: Estimate
    lower: Array
    upper: Array
    start: Array

    @property
    def errors(self) -> Array:
        """The standard errors within what is determined, and 0 where there is none."""
        return np.nan_to_num(np.linalg.norm(self.estimate.factor, axis=1))

    def sizes(self) -> Array:
        """How large each parameter is, where its value alone may not tell."""
        sizes = np.maximum(np.abs(self.estimate.x), self.errors)
        sizes = np.where(sizes > 0, sizes, np.abs(self.start))
        return np.where(sizes > 0, sizes, 1.0)

    def steps(self) -> Callable[[Array], Array]:
        """Gives the steps for differences at x."""
        errors, start = self.errors, np.where(self.start == 0, 1.0, np.abs(self.start))
        regular = (errors > 0) & ~self.estimate.undetermined
        least = np.where(regular, errors / _SPAN, self.estimate.on_bound * start / _SPAN)
        most = np.where(regular, errors * _SPAN, np.inf)

        def at(x: Array) -> Array:
            scale = np.clip(np.abs(x), least, most)
            return np.maximum(_STEP * np.where(scale > 0, scale, start), 8 * np.spacing(np.abs(x)))

        return at


def gradient(quantity: Quantity, x: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """The derivatives by x, along a new last axis. They are NaN where there is none."""
    centre = quantity.value(x)
    slopes = np.zeros((*centre.shape, x.size))

    def rise(i: int, step: float) -> Array:
        moved = x.copy()
        moved[i] += step
        value = quantity.attempt(moved) if lower[i] <= moved[i] <= upper[i] else None
        return np.full(centre.shape, np.nan) if value is None else value - centre

    with np.errstate(invalid="ignore"):
        for i in quantity.inputs(x):
            step = (x[i] + steps[i]) - x[i]
            up, down = rise(i, step), rise(i, -step)
            slope = (up - down) / (2 * step)
            for side, near in ((step, up), (-step, down)):
                if not np.isfinite(slope).all():
                    one_sided = (4 * near - rise(i, 2 * side)) / (2 * side)
                    slope = np.where(np.isfinite(slope), slope, one_sided)
            slopes[..., i] = np.where(np.isfinite(slope), slope, np.nan)
    return slopes


def _clean_gradient(quantity: Quantity, value: Array, region: Region) -> Array:
    """The gradient at the estimate, with zeros where a difference is only rounding."""
    x = region.estimate.x
    steps, size = region.steps()(x), np.abs(value)[..., None]
    slopes = gradient(quantity, x, steps, region.lower, region.upper)
    read = np.isin(np.arange(x.size), quantity.inputs(x))
    faint = read & (np.abs(slopes) * steps < _FAINT * size)
    if not faint.any():
        return slopes
    # Rounding shrinks as the step grows, and a real slope does not.
    coarse = gradient(quantity, x, _LONGER * steps, region.lower, region.upper)
    change = np.abs(coarse) * _LONGER * steps
    shrank = (np.abs(coarse) < _SHRUNK * np.abs(slopes)) & (change < _FAINT * size)
    coarse = np.where(shrank | (change < _ROUNDING * size), 0, coarse)
    return np.where(faint & np.isfinite(coarse), coarse, slopes)


class Tangent(NamedTuple):
    """A quantity near the estimate."""

    value: Array
    stderr: Array
    """Infinite if it is not determined. NaN if it depends only on parameters on a bound."""
    slopes: Array
    """The gradient, along the last axis."""


def tangent(quantity: Quantity, region: Region) -> Tangent:
    """The value and its standard error. Parameters on a bound count as held there."""
    estimate = region.estimate
    value = quantity.value(estimate.x)
    slopes = _clean_gradient(quantity, value, region)
    loose = np.where(estimate.on_bound, 0, slopes)
    stderr = np.linalg.norm(loose @ estimate.factor, axis=-1)

    directions = estimate.directions.T
    change, terms = np.abs(loose @ directions), np.abs(loose) @ np.abs(directions)
    left = change / np.where(terms > 0, terms, 1)
    # What the figure would change by if each parameter that takes part doubled.
    exposure = left * ((np.abs(loose) * region.sizes()) @ (directions != 0))
    moves = (left > _CANCELLED) & ~(exposure < _NEGLIGIBLE * stderr[..., None])
    stderr = np.where(moves.any(-1), np.inf, stderr)

    stuck = estimate.on_bound[list(quantity.inputs(estimate.x))].any() & (stderr == 0)
    stuck = stuck & (slopes.any(-1) | (value.size == 1))
    stderr = np.where(stuck | ~np.isfinite(value) | bool(estimate.fault), np.nan, stderr)
    return Tangent(value, stderr, slopes)


def wald(value: Array, stderr: Array, level: float) -> tuple[Array, Array]:
    """The value less and plus its errors: the whole line where there is no finite error."""
    known = np.isfinite(stderr)
    reach = normal_quantile(level) * np.where(known, stderr, 0)
    return np.where(known, value - reach, -np.inf), np.where(known, value + reach, np.inf)
