"""The inputs that a design may use, each as a box for the optimiser to search.

There is one value for each channel and each interval of positive length. A sample that begins no
such interval, as the last one does not, shares its neighbour's value.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.support.arrays import Array, as_number, as_real

if TYPE_CHECKING:
    from scipy.optimize import Bounds


class Limit(ABC):
    """Maps the optimiser's flat z to an r×N input."""

    def __init__(self, t: Array, inputs: int) -> None:
        distinct, position = np.unique(t, return_inverse=True)
        if distinct.size < 2:
            raise ValueError("t needs two different times, so that an input can act")
        self._lengths = np.diff(distinct)
        self._interval = np.minimum(position, self._lengths.size - 1)
        self._shape = (inputs, self._lengths.size)

    def signal(self, z: Array) -> Array:
        """The input at z."""
        return self._levels(z)[:, self._interval]

    def pull_back(self, z: Array, by_u: Array) -> Array:
        """The gradient by z, given that by the input."""
        return self._by_z(z, np.array([np.bincount(self._interval, row) for row in by_u]))

    def constant(self) -> Array:
        """The z of the largest constant input."""
        return self._like(np.ones(self._shape))

    def random(self, random: np.random.Generator, hold: int) -> Array:
        """The z of a random input that changes every `hold` intervals."""
        pattern = random.uniform(-1, 1, self._shape)
        return self._like(pattern[:, np.arange(self._shape[1]) // hold])

    @abstractmethod
    def bounds(self) -> "Bounds":
        """The box."""

    @abstractmethod
    def _like(self, pattern: Array) -> Array: ...

    @abstractmethod
    def _levels(self, z: Array) -> Array: ...

    @abstractmethod
    def _by_z(self, z: Array, by_levels: Array) -> Array: ...


class _Amplitude(Limit):
    """z runs from -1 at the lower bound to 1 at the upper."""

    def __init__(self, t: Array, lower: Array, upper: Array) -> None:
        super().__init__(t, len(lower))
        self._lower, self._upper = lower, upper

    def bounds(self) -> "Bounds":
        from scipy.optimize import Bounds

        return Bounds(-1, 1)

    def _like(self, pattern: Array) -> Array:
        return pattern.ravel()

    def _levels(self, z: Array) -> Array:
        share = (1 + z.reshape(self._shape)) / 2
        return np.clip((1 - share) * self._lower + share * self._upper, self._lower, self._upper)

    def _by_z(self, z: Array, by_levels: Array) -> Array:
        return (by_levels * (self._upper - self._lower) / 2).ravel()


class _Energy(Limit):
    """z is a direction, and then the share of the largest size that the energy allows."""

    def __init__(self, t: Array, inputs: int, energy: float) -> None:
        super().__init__(t, inputs)
        self._unit = np.sqrt(energy / self._lengths)

    def bounds(self) -> "Bounds":
        from scipy.optimize import Bounds

        free = np.full(np.prod(self._shape), np.inf)
        return Bounds(np.append(-free, 0), np.append(free, 1))

    def _like(self, pattern: Array) -> Array:
        direction = (pattern / self._unit).ravel()
        return np.append(direction / np.sqrt(np.mean(direction**2)), 1)

    def _levels(self, z: Array) -> Array:
        return z[-1] * self._unit * z[:-1].reshape(self._shape) / np.linalg.norm(z[:-1])

    def _by_z(self, z: Array, by_levels: Array) -> Array:
        norm = np.linalg.norm(z[:-1])
        direction, slope = z[:-1] / norm, (by_levels * self._unit).ravel()
        along = slope @ direction
        return np.append(z[-1] * (slope - along * direction) / norm, along)


def limit_for(t: Array, inputs: int, u_min: Any, u_max: Any, energy: Any) -> Limit:
    """Check a user's limit."""
    if (u_max is None) == (energy is None) or (u_max is None and u_min is not None):
        raise ValueError("give either u_max, with u_min if it is not -u_max, or energy")
    if energy is not None:
        return _Energy(t, inputs, as_number(energy, "energy", positive=True))
    upper = _by_channel(u_max, "u_max", inputs)
    lower = -upper if u_min is None else _by_channel(u_min, "u_min", inputs)
    if (lower > upper).any() or (lower == upper).all():
        raise ValueError(
            f"u_min = {lower.ravel().tolist()} and u_max = {upper.ravel().tolist()} leave no room: "
            "u_max must be the larger"
        )
    return _Amplitude(t, lower, upper)


def _by_channel(value: Any, name: str, inputs: int) -> Array:
    array = as_real(value, name)
    if array.size not in (1, inputs):
        raise ValueError(f"{name} has {array.size} values, but the model has {inputs} inputs")
    return np.broadcast_to(array.reshape(-1, 1), (inputs, 1))
