"""A function of the parameters, and its gradient by differences."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.support.arrays import Array

# A difference's step, as a share of the parameter's value, which first is brought to within
# _SPAN times its standard error.
_STEP = 1e-5
_SPAN = 1e3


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
