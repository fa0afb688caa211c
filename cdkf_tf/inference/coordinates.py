"""The coordinates of a search, in which a step changes a parameter by a factor."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import Objective
from cdkf_tf.support.arrays import Array

# How far from its anchor a parameter turns linear, as a share of its present distance.
_BESIDE_BOUND = 1e-3
_BESIDE_ZERO = 0.3


class Coordinates(NamedTuple):
    """x = anchor + width · sinh(z): logarithmic far from the anchor, linear near it.

    So nothing depends on a parameter's units, and it can still reach a bound or change sign.
    """

    anchor: Array
    width: Array

    @classmethod
    def around(cls, objective: Objective, x: Array, unit: Array) -> "Coordinates":
        """Suited to a search from x. `unit` is the width where it exceeds the way to the anchor."""
        anchor = objective.anchor
        distance = np.abs(x - anchor)
        one_sided = (anchor == objective.lower) | (anchor == objective.upper)
        width = distance * np.where(one_sided, _BESIDE_BOUND, _BESIDE_ZERO)
        return cls(anchor, np.where(unit > distance, unit, width))

    def to_z(self, x: Array) -> Array:
        """The coordinates of x."""
        return np.arcsinh((x - self.anchor) / self.width)

    def to_x(self, z: Array) -> Array:
        """The parameters at z."""
        return self.anchor + self.width * np.sinh(z)

    def stretch(self, x: Array) -> Array:
        """dx/dz."""
        return np.hypot(self.width, x - self.anchor)
