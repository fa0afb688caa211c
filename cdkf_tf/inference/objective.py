"""The Objective: all that the optimiser, the intervals and the sampler know of a problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

Function = Callable[[Array], tuple[float, Array]]


class Sample(NamedTuple):
    """The value and the gradient at one point."""

    x: Array
    chi: float
    gradient: Array


@dataclass(frozen=True, eq=False)
class Objective:
    """A function of s numbers to minimise within bounds, on the scale of -ln L."""

    function: Function
    """Gives the value and the gradient at x, or raises UndefinedLikelihoodError."""
    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    """Where the bounds are equal, the parameter is held."""
    information: Callable[[Array], tuple[Array, Array]] | None = None
    """Gives an s×s Gauss-Newton matrix at x, and its diagonal if no terms had cancelled.

    It shows exactly what is not determined, but costs many gradients, and compiling at first.
    """
    groups: np.ndarray | None = None
    """For each parameter its group's number, or -1 if it is common to all groups.

    All groups are of one size. The second derivative by parameters of two groups is zero.
    """
    refine: Callable[[Array], bool] = lambda x: False
    """Makes `function` accurate at x, and says whether that changed it. Call it after a search."""
    relaxations: Sequence[Function] = ()
    """Functions with fewer optima, to minimise in turn on the way to `function`."""
    observations: Callable[[], float] = lambda: np.inf
    """Gives the number of values that the function sums over. Few make the intervals wider."""
    tick: Callable[[], object] = lambda: None
    """Is called before each evaluation."""

    def __call__(self, x: Array) -> tuple[float, Array]:
        self.tick()
        return self.function(x)

    def attempt(self, x: Array) -> tuple[float, Array] | None:
        """The value and the gradient, or None where they are undefined."""
        if not np.isfinite(x).all():
            return None
        try:
            return self(x)
        except UndefinedLikelihoodError:
            return None

    def sample(self, x: Array) -> Sample | None:
        """The same as `attempt`, together with x."""
        result = self.attempt(x)
        return None if result is None else Sample(x, *result)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    @property
    def anchor(self) -> Array:
        """What each parameter's size is measured from: zero, or the bound nearest to it."""
        return self.clip(np.zeros(self.start.size))

    def holding(self, i: int | np.ndarray, value: float | Array) -> "Objective":
        """The same with parameter i, or several, held at `value`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[i] = upper[i] = value
        return replace(self, lower=lower, upper=upper)

    def require_start(self) -> None:
        """Refuse a start that is out of bounds, or where the function is undefined."""
        self.require_bounds()
        self(self.start)

    def require_bounds(self) -> None:
        """Refuse a start that is out of bounds."""
        for name, value, lower, upper in zip(
            self.names, self.start, self.lower, self.upper, strict=True
        ):
            if not lower <= value <= upper:
                raise ValueError(
                    f"the start of {name} is {value:g}, outside its bounds [{lower:g}, {upper:g}]"
                )
