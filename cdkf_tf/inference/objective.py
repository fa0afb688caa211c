"""The Objective: all that the search, the profiler and the sampler know of a problem."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

TOLERANCE = 1e-6
"""At a checked optimum ln L is this close to its maximum, a thousandth of a standard error."""

NOTICEABLE = 1e-3
"""Two values of ln L that differ by less count as the same: a twentieth of a standard error."""

Function = Callable[[Array], tuple[Array, Array]]
"""From K points, K×s, to their K values and K×s gradients. An undefined value is infinite."""


def one_by_one(function: Callable[[Array], tuple[float, Array]]) -> Function:
    """From a function of one point, which raises UndefinedLikelihoodError where it has no value."""

    def of_many(points: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), np.inf), np.zeros(points.shape)
        for k, x in enumerate(points):
            with contextlib.suppress(UndefinedLikelihoodError):
                values[k], gradients[k] = function(x)
        return values, gradients

    return of_many


def _undefined(_: Array) -> UndefinedLikelihoodError:
    return UndefinedLikelihoodError("the function is undefined here")


@dataclass(frozen=True, eq=False)
class Objective:
    """A pure function of s numbers to minimise within bounds, on the scale of -ln L."""

    function: Function
    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    """Where the bounds are equal, the parameter is held."""
    groups: np.ndarray | None = None
    """For each parameter its group's number, or -1 if it is common to all groups.

    All groups are of one size. The second derivative by parameters of two groups is zero.
    """
    by_group: Function | None = None
    """With groups, the same function with each group's own share of the value, K×G."""
    replanned: Callable[[Array], "Objective | None"] = lambda x: None
    """The same with a numerical method that keeps its tolerance at x, or None if this one does."""
    exact: Callable[[Array], Array] | None = None
    """The values of K points within that tolerance. `function` may miss it a little, far away.

    None if it never does.
    """
    relaxations: Sequence[Function] = ()
    """Functions with fewer optima, to minimise in turn on the way to `function`."""
    thrifty: Callable[[], Function] | None = None
    """Makes the same function, but undefined wherever it would cost far more than here."""
    rough: Callable[[], Function | None] = lambda: None
    """Makes the same function to a few digits, if that is far cheaper. It is for the way down."""
    pilot: Callable[[], "Objective | None"] = lambda: None
    """Makes the same problem on a small share of the readings, if those are many."""
    readings: int = 1
    """How many readings an evaluation passes over, as a measure of its cost."""
    error: Callable[[Array], UndefinedLikelihoodError] = _undefined
    """Why the function is undefined at x."""
    tick: Callable[[int], object] = lambda count: None
    """Is told how many points are about to be evaluated."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        self.tick(len(points))
        return self.function(points)

    def attempt(self, x: Array) -> tuple[float, Array] | None:
        """The value and the gradient at one point, or None where they are undefined."""
        (chi,), (gradient,) = self(x[None])
        return (float(chi), gradient) if chi < np.inf else None

    def at(self, x: Array) -> tuple[float, Array]:
        """The same, but it raises UndefinedLikelihoodError."""
        result = self.attempt(x)
        if result is None:
            raise self.error(x)
        return result

    def planned_at(self, x: Array) -> "Objective":
        """The same problem, accurate at x. It is this very object if that already is."""
        other = self.replanned(x)
        if other is None:
            return self
        return replace(other, start=self.start, lower=self.lower, upper=self.upper, tick=self.tick)

    def with_function(self, function: Function, **changes: Any) -> "Objective":
        """The same with another function, and so without the short cuts to this one's optimum."""
        plain = replace(self, relaxations=(), thrifty=None, rough=lambda: None, pilot=lambda: None)
        return replace(plain, function=function, **changes)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    @property
    def anchor(self) -> Array:
        """What each parameter's size is measured from: zero, or the bound nearest to it."""
        return self.clip(np.zeros(self.start.size))

    def holding(self, which: np.ndarray, values: Array) -> "Objective":
        """The same with the parameters in the mask `which` held at their `values`."""
        lower, upper = (np.where(which, values, bound) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def require_start(self) -> None:
        """Refuse a start that is out of bounds, or where the function is undefined."""
        self.require_bounds()
        self.at(self.start)

    def require_bounds(self) -> None:
        """Refuse a start that is out of bounds."""
        for name, value, lower, upper in zip(
            self.names, self.start, self.lower, self.upper, strict=True
        ):
            if not lower <= value <= upper:
                raise ValueError(
                    f"the start of {name} is {value:g}, outside its bounds [{lower:g}, {upper:g}]"
                )
