"""The coordinates of a search, in which a step changes a parameter by a factor."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array

DECADE = float(np.log(10))
"""The step that multiplies a parameter by ten."""


class Coordinates(NamedTuple):
    """x = anchor + width · sinh(z): logarithmic far from the anchor, and linear near it.

    So nothing depends on a parameter's units, and it can still reach a bound or change sign. With
    a width of 0, z is a plain logarithm.
    """

    anchor: Array
    width: Array

    def stretch(self, x: Array) -> Array:
        """dx/dz."""
        return np.hypot(self.width, x - self.anchor)

    def moved(self, x: Array, step: Array) -> Array:
        """x after a step in z."""
        distance, stretch = x - self.anchor, self.stretch(x)
        after = (stretch + distance) * np.exp(step) - (stretch - distance) * np.exp(-step)
        return np.where(step == 0, x, self.anchor + after / 2)

    def between(self, x: Array, other: Array) -> Array:
        """The step in z from x to `other`."""
        width = np.maximum(self.width, 1e-100 * self.stretch(x))
        return np.arcsinh((other - self.anchor) / width) - np.arcsinh((x - self.anchor) / width)
