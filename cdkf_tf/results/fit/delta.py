"""The standard error of a function of the parameters, by the delta method."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.profile.intervals import normal_quantile
from cdkf_tf.inference.profile.quantity import Quantity, Region, gradient
from cdkf_tf.support.arrays import Array

# A difference below _FAINT times the value is taken again with a step _LONGER times as long.
_FAINT, _LONGER = 1e-10, 1e3
_ROUNDING, _SHRUNK = 1e-13, 0.1
# Along a direction that the data cannot see, a determined figure's terms cancel to this share, or
# are this small beside its standard error.
_CANCELLED = 1e-3
_NEGLIGIBLE = 1e-2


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
