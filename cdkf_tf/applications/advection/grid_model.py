"""Maximum likelihood for advection and diffusion, with the whole grid as one `Model`.

Lengths are in cells and times in steps, so that the equation is ∂x/∂t = -2 b1 x′ + b2 x″.
"""

from typing import Any

import numpy as np

from cdkf_tf.applications.advection.scheme import Coefficients
from cdkf_tf.data.record import Record
from cdkf_tf.models.linear import Model
from cdkf_tf.parameters.param import Param
from cdkf_tf.results.fit.fit import Fit
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import CdkfWarning, warn

FEWEST_SAMPLES = 5

# The cost grows as the cube of the nodes, and past this a fit would take hours.
_MOST_NODES = 200

# Variances, as shares of the field's own: of a first reading that is missing, and the least noise.
_UNKNOWN_START = 100.0
_LEAST_NOISE = 1e-12

# A gap in an end node draws a warning past both this many samples and this share of the record.
_LONG_GAP = 5
_LONG_GAP_SHARE = 0.05

# In standard errors. A bias of this size leaves a 95 % interval right 83 % of the time.
_LARGEST_STEP_BIAS = 1.0


class GridWarning(CdkfWarning):
    """The grid, or what was read on it, is too coarse for the estimates to be trusted."""


def differences(nodes: int, order: int) -> tuple[Array, Array]:
    """The matrices, inner nodes × nodes, that take first and second derivatives.

    A stencil that would pass the end of the grid leans inwards, and takes one more node to keep
    its order.
    """
    first, second = np.zeros((2, nodes - 2, nodes))
    half = order // 2
    for i in range(1, nodes - 1):
        size = min(order + 1 if half <= i < nodes - half else order + 2, nodes)
        used = np.arange(size) + np.clip(i - half, 0, nodes - size)
        taylor = np.linalg.inv(np.vander(used - i, increasing=True))
        first[i - 1, used], second[i - 1, used] = taylor[1], 2 * taylor[2]
    return first, second


def maximum_likelihood(y: Array, node: int, order: int) -> Coefficients:
    """Fit b and the noise variance to y, nodes × time with NaN for gaps."""
    rows, times = _usable(y)
    part = y[rows, times]
    # Derivatives ignore an offset, and the fit then meets numbers near 1 in any units.
    offset, scale = np.nanmean(part), np.nanstd(part)
    if np.nanmax(part) == np.nanmin(part):
        raise ValueError("y is flat between its end nodes, so it does not determine v and D")
    part = (part - offset) / scale
    filled = _interpolated(part)
    model = _model(part, filled, order)
    inner = part[1:-1].copy()
    inner[:, 0] = np.nan  # The prior already holds these readings.
    record = Record(np.arange(part.shape[1]), filled[[0, -1]], inner, hold="foh")
    # The checks would speak of matrices that the user never saw. `identify` has its own.
    fit = model.fit(record, progress=False, check=False)
    _check_steps(model, record, fit)

    estimate = np.full(y.shape, np.nan)
    estimate[rows, times][1:-1] = offset + scale * model.filter(record, fit.th).mean
    return Coefficients(fit.th[:2], fit.cov[:2, :2], fit.th[2] * scale**2, estimate[node])


def _step_bias(model: Model, record: Record, fit: Fit) -> Array:
    """How far straight lines between the end nodes' readings move b1 and b2, in standard errors.

    A curve lies below its chord by a twelfth of its second difference, on average. One Newton step
    shows where the estimates would go with the ends lowered by that much.
    """
    ends = np.asarray(record.u)
    bends = np.pad(np.diff(ends, 2), ((0, 0), (1, 1)), mode="edge")
    curved = Record(record.t, ends - bends / 12, record.y, hold="foh")
    pull = model.loglik_and_grad(curved, fit.th)[1] - model.loglik_and_grad(record, fit.th)[1]
    cov = fit.cov[:2, :2]
    with np.errstate(invalid="ignore"):
        return -(cov @ pull[:2]) / np.sqrt(cov.diagonal())


def _check_steps(model: Model, record: Record, fit: Fit) -> None:
    bias = np.abs(_step_bias(model, record, fit))
    if (bias > _LARGEST_STEP_BIAS).any():
        worst = int(np.nanargmax(bias))
        warn(
            f"the time steps are too coarse: the end nodes curve so much within one that "
            f"{('v', 'D')[worst]} is off by roughly {bias[worst]:.2g} standard errors, or more. "
            "Sample faster, or leave out the times at which the field changes fastest",
            GridWarning,
        )


def _model(y: Array, filled: Array, order: int) -> Model:
    first, second = differences(len(y), order)
    drift, inner, ends = -2 * first, slice(1, -1), [0, -1]
    b1, b2, noise_var = _start(y, filled, drift, second)
    seen = np.diag(1.0 - np.isnan(y[inner, 0]))
    identity = np.eye(len(seen))

    def coupling(th: Any) -> Any:
        return th.b1 * drift[:, ends] + th.b2 * second[:, ends]

    # Noise in the end nodes enters as they do. Held linearly over unit steps, it has the power at
    # low frequencies of white noise whose intensity is its variance.
    return Model(
        F=lambda th: th.b1 * drift[:, inner] + th.b2 * second[:, inner],
        C=coupling,
        G=coupling,
        H=identity,
        x0_mean=filled[inner, 0],
        x0_cov=lambda th: th.noise_var * seen + _UNKNOWN_START * (identity - seen),
        w_cov=lambda th: th.noise_var,
        v_cov=lambda th: th.noise_var,
        th={
            "b1": b1,
            "b2": Param(b2, lower=0),
            "noise_var": Param(noise_var, lower=_LEAST_NOISE),
        },
        solver="exact",
    )


def _start(y: Array, filled: Array, drift: Array, second: Array) -> tuple[float, float, float]:
    """Guess from the equation integrated over time, in which the noise mostly averages out."""
    from scipy.integrate import cumulative_trapezoid

    integral = cumulative_trapezoid(filled, initial=0)
    terms = np.stack([drift @ integral, second @ integral, filled[1:-1]])
    terms = (terms - terms.mean(axis=2, keepdims=True)).reshape(3, -1)
    b1, b2 = np.linalg.lstsq(terms[:2].T, terms[2])[0]
    # A second difference of white noise has six times its variance.
    wiggles = np.concatenate([np.diff(row[~np.isnan(row)], 2) for row in y])
    noise_var = np.mean(wiggles**2) / 6 if wiggles.size else 1.0
    # With less diffusion than this, the stencil may be unstable at the start.
    return b1, max(b2, 0.2 * abs(b1), 1e-2 / y.shape[1]), max(noise_var, 100 * _LEAST_NOISE)


def _usable(y: Array) -> tuple[slice, slice]:
    """The nodes between the outermost two that were read, and the times that both of those span."""
    seen = ~np.isnan(y)
    read = np.flatnonzero(seen.any(axis=1))
    if len(read) < 4:
        raise ValueError(f"y has readings at {len(read)} nodes, but method='mle' needs at least 4")
    if read[-1] - read[0] >= _MOST_NODES:
        raise ValueError(
            f"y has shape {y.shape}, but method='mle' takes at most {_MOST_NODES} nodes: check "
            "that nodes go in rows, or pass every few rows with their dl"
        )
    ends = {int(i): np.flatnonzero(seen[i]) for i in read[[0, -1]]}
    start, stop = max(k[0] for k in ends.values()), min(k[-1] for k in ends.values()) + 1
    rows, times = slice(read[0], read[-1] + 1), slice(start, stop)
    if stop - start < FEWEST_SAMPLES or seen[rows, times][1:-1, 1:].sum() < FEWEST_SAMPLES:
        raise ValueError(
            f"y has too few readings while both end nodes, {read[0]} and {read[-1]}, are being "
            "read: leave out an end node that is mostly missing"
        )
    for i, k in ends.items():
        gap = np.diff(k).max() - 1
        if gap > max(_LONG_GAP, _LONG_GAP_SHARE * (stop - start)):
            warn(
                f"end node {i} misses {gap} readings in a row. A straight line stands in for them, "
                "which the standard errors ignore: leave that node out, or cut the record there",
                GridWarning,
            )
    return rows, times


def _interpolated(y: Array) -> Array:
    """Fill gaps linearly: along time, and across the grid for a node that was never read."""
    filled = y.copy()
    for line in (*filled, *filled.T):
        missing = np.isnan(line)
        if missing.any() and not missing.all():
            at = np.arange(len(line))
            line[missing] = np.interp(at[missing], at[~missing], line[~missing])
    return filled
