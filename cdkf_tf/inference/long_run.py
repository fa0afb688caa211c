"""The covariance of a sum of terms that are correlated in time, from the terms themselves.

It is their spectrum at the frequency 0. A first-order autoregression takes out most of the
correlation (Andrews and Monahan, 1992). What is left is averaged over the lowest coefficients of
its cosine transform, which gives Student's t for the intervals (Müller, 2007). As many are taken
as show no fall with frequency (Lepski's method): all of them if the rest is white, and few if it
holds a slow drift, which a rule that looks at short lags would miss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array

# With fewer coefficients than this, Student's quantile would exceed the normal one by over a third.
_FEWEST = 5
# The chance that white terms are taken for correlated ones, which costs precision but no bias.
_FALSE_ALARM = 0.05
# An autoregression needs about ten pairs for each coefficient in a row, as any regression does.
_PAIRS_EACH = 10
# A direction with less than this share of the largest variance holds only rounding.
_EMPTY = 1e-12


class LongRun(NamedTuple):
    """The covariance of each series' sum, as Zᵀ Z."""

    roots: list[Array]
    """Z, for each series."""
    df: float
    """The degrees of freedom of their total."""


def long_run(series: Sequence[Array], *, sums_vanish: bool) -> LongRun:
    """For independent series of one kind, each N×q, that have been centred.

    If a fit has made each series sum to zero, those sums say nothing, and are left out.
    """
    from scipy import fft

    every = np.vstack(series)
    to_unit, back = _whitening(every)
    A = _autoregression([one @ to_unit for one in series])
    A, rho = to_unit @ A @ back, np.linalg.eigvals(A).real.max(initial=0)
    # The variance of an estimate's logarithm is 2 / df.
    df = len(every) * ((1 - rho) / (2 + 2 * rho) if A.any() else 1)
    recolour = np.linalg.inv(np.eye(len(A)) - A)
    # A series' first term has nothing before it, and is taken as it is.
    rests = [np.vstack([one[:1], (one[1:] - one[:-1] @ A) @ recolour]) for one in series]
    roots = [np.asarray(np.linalg.qr(rest, "r")) for rest in rests]

    to_unit, back = _whitening(np.vstack(rests))
    cosines = [fft.dct(one @ to_unit, norm="ortho", axis=0)[int(sums_vanish) :] for one in rests]
    counts = _flat_band(cosines)
    if counts is None:
        return LongRun(roots, df)
    each = zip(series, cosines, counts, strict=True)
    low = np.vstack([np.sqrt(len(one) / max(count, 1)) * own[:count] for one, own, count in each])
    # Terms that sum to zero within a short stretch, as the scores of a starting state do, lack the
    # low frequencies however they are correlated. So those may only add to the covariance.
    powers, axes = np.linalg.eigh(low.T @ low / len(every))
    excess = (axes * np.sqrt(np.maximum(powers - 1, 0))).T @ back
    roots = [
        np.vstack([Z, np.sqrt(len(one)) * excess]) for Z, one in zip(roots, series, strict=True)
    ]
    return LongRun(roots, min(df, counts.sum()))


def _whitening(rows: Array) -> tuple[Array, Array]:
    """The matrices that take the rows to coordinates of unit covariance, and back."""
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    kept = variances > _EMPTY * variances.max()
    sds, axes = np.sqrt(variances[kept]), axes[:, kept]
    return axes / sds, (axes * sds).T


def _autoregression(series: Sequence[Array]) -> Array:
    """A in `one[k] = one[k - 1] @ A + rest`, for series of unit covariance."""
    before, after = np.vstack([one[:-1] for one in series]), np.vstack([one[1:] for one in series])
    pairs, q = before.shape
    if pairs < _PAIRS_EACH * q or not q:
        return np.zeros((q, q))
    A = np.linalg.lstsq(before, after)[0]
    # Sul, Phillips and Choi's (2005) limit keeps I - A regular.
    left, sizes, right = np.linalg.svd(A)
    return left * np.minimum(sizes, 1 - 1 / np.sqrt(pairs)) @ right


def _flat_band(cosines: Sequence[Array]) -> np.ndarray | None:
    """How many of each series' coefficients lie where the spectrum is flat, unless all do."""
    from scipy import special

    bands = [np.array([len(one) for one in cosines])]
    while bands[0].max() > 1 and (half := (bands[0] + 1) // 2).sum() >= _FEWEST:
        bands.insert(0, half)
    sums = [np.cumsum(np.vstack([0 * one.sum(0), one**2]), axis=0) for one in cosines]
    power = np.array([sum(own[k] for own, k in zip(sums, band, strict=True)) for band in bands])
    sizes = np.array([band.sum() for band in bands])[:, None]
    least = _FALSE_ALARM / max(power[1:].size, 1)
    for j in range(1, len(bands)):
        # Fisher's test of each narrower band against the rest of this one.
        share = power[:j] / np.maximum(power[j], np.finfo(float).tiny)
        if (special.betaincc(sizes[:j] / 2, (sizes[j] - sizes[:j]) / 2, share) < least).any():
            # The band before passed, but the trend may only have been too slight to show there.
            return bands[max(j - 2, 0)]
    return None
