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
    """Two estimates of the covariance of each series' sum, as Zᵀ Z with a Z for each series."""

    whole: list[Array]
    """With the autoregression's rest taken as white."""
    band: list[Array]
    """From the rest's lowest frequencies. It is `whole` if those have no more power than others."""
    df: float
    """The degrees of freedom of the total over the series."""


def long_run(series: Sequence[Array], *, sums_vanish: bool) -> LongRun:
    """For independent series of one kind, each N×q, that have been centred.

    If a fit has made each series sum to zero, those sums say nothing, and are left out.
    """
    from scipy import fft

    every = np.vstack(series)
    variances, axes = np.linalg.eigh(every.T @ every / len(every))
    kept = variances > _EMPTY * variances.max()
    sds, axes = np.sqrt(variances[kept]), axes[:, kept]
    series = [one @ axes / sds for one in series]
    A = _autoregression(series)
    recolour = np.linalg.inv(np.eye(len(A)) - A)
    # A series' first term has nothing before it, and enters its sum as it is.
    rests = [np.vstack([one[:1], (one[1:] - one[:-1] @ A) @ recolour]) for one in series]
    cosines = [fft.dct(rest, norm="ortho", axis=0)[int(sums_vanish) :] for rest in rests]

    def root(rows: Array, weight: float) -> Array:
        return np.sqrt(weight) * (np.linalg.qr(rows, "r") * sds) @ axes.T

    whole, counts = [root(rest, 1) for rest in rests], _flat_band(cosines)
    # The variance of an estimate's logarithm is 2 / df.
    rho = np.linalg.eigvals(A).real.max(initial=0)
    df = len(every) * ((1 - rho) / (2 + 2 * rho) if A.any() else 1)
    if counts is None:
        return LongRun(whole, whole, df)
    each = zip(series, cosines, counts, strict=True)
    band = [root(own[:count], len(one) / max(count, 1)) for one, own, count in each]
    return LongRun(whole, band, min(df, counts.sum()))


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
