"""Tests that values are independent and standard normal. Each gives a statistic and a p-value.

A verdict on many tests rests on p-values of 0.001 and less. There the χ² laws of the classical
statistics are several times too small, so a small p-value must be borne out by a second test whose
law holds that far out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array

# Above this p-value, the χ² laws are accurate.
_TAIL = 0.05
# The transformed kurtosis overstates light tails. Shrunk by this, it keeps its rate at p = 1e-4.
_LIGHT_TAILS = 0.85
_MOST_LAGS = 20
_VALUES_PER_LAG = 5
_RANK_TOLERANCE = 1e-12
_NO_SPREAD = 1e-9
_ROWS_AT_ONCE = 50_000


class Outcome(NamedTuple):
    """What one test finds."""

    statistic: float
    p_value: float


class Series(NamedTuple):
    """One output's values without their gaps, record after record."""

    z: Array
    place: np.ndarray
    """How many values of its own record come before each."""

    @classmethod
    def of(cls, values: Array, record: np.ndarray) -> "Series":
        """From values with NaN for a gap, and the number of the record that each belongs to."""
        present = np.isfinite(values)
        record = record[present]
        return cls(values[present], np.arange(record.size) - np.searchsorted(record, record))

    def default_lags(self) -> int:
        """How many autocorrelations are worth a look."""
        return max(min(_MOST_LAGS, self.z.size // _VALUES_PER_LAG), 1)

    def autocorrelation(self, lags: int) -> tuple[Array, Array]:
        """From lag 1 on, as far as a record reaches, with the standard deviations if white."""
        z, count = self.z - self.z.mean(), self.z.size
        steps = range(1, min(lags, self.place.max()) + 1)
        products = np.array([(z * (self.place >= lag))[lag:] @ z[:-lag] for lag in steps])
        pairs = np.array([np.count_nonzero(self.place >= lag) for lag in steps])
        return products / (z @ z or 1), np.sqrt(pairs / (count * (count + 2)))


def whiteness(series: Series, lags: int) -> Outcome | None:
    """Ljung and Box's test, on pairs within records. Without any such pair there is none."""
    from scipy import special

    correlations, spreads = series.autocorrelation(lags)
    if not correlations.size:
        return None
    statistic = float(np.sum((correlations / spreads) ** 2))
    z, steps = series.z - series.z.mean(), np.arange(1, correlations.size + 1)

    def earlier(rows: np.ndarray) -> Array:
        return z[np.maximum(rows[:, None] - steps, 0)] * (series.place[rows, None] >= steps)

    def by_regression() -> float:
        found = _regression(z, earlier)
        return 1.0 if found is None else found.p_value

    return Outcome(statistic, _borne_out(special.chdtrc(steps.size, statistic), by_regression))


def _borne_out(p_value: float, second: Callable[[], float]) -> float:
    return float(p_value if p_value >= _TAIL else max(p_value, min(second(), _TAIL)))


def dependence(z: Array, regressors: Array) -> Outcome | None:
    """The F test of regressing z on columns that are centred. If they are all 0 there is none."""
    return _regression(z, lambda rows: regressors[rows])


def _regression(z: Array, regressors: Callable[[np.ndarray], Array]) -> Outcome | None:
    """N R² and its p-value. `regressors` gives some rows at a time, which bounds the memory."""
    from scipy import special

    gram: Array = np.zeros(())
    moments: Array = np.zeros(())
    for first in range(0, z.size, _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, z.size))
        block = regressors(rows)
        gram, moments = gram + block.T @ block, moments + z[rows] @ block
    sizes, directions = np.linalg.eigh(gram)
    kept = sizes > _RANK_TOLERANCE * sizes.max()
    rank = int(kept.sum())
    left = z.size - rank - 1
    if not rank or left < 1:
        return None
    explained = np.sum((moments @ directions[:, kept]) ** 2 / sizes[kept])
    share = min(float(explained / (z @ z or 1)), 1.0)
    return Outcome(z.size * share, float(special.betainc(left / 2, rank / 2, 1 - share)))


class Shape(NamedTuple):
    """Skewness and kurtosis, each transformed to be standard normal for normal values."""

    skew: float
    tails: float


def shape(z: Array) -> Shape:
    """Of at least 8 values. SciPy has both tests, but importing them takes longer than a fit."""
    if np.ptp(z) <= _NO_SPREAD:
        return Shape(0.0, -np.inf)
    z = z - z.mean()
    z = z / z.std()
    skewness, kurtosis = float(np.mean(z**3)), float(np.mean(z**4))
    tails = _normal_kurtosis(kurtosis, z.size)
    # The transformation has a pole, beyond which the lightest tails of all come out as heavy.
    return Shape(_normal_skewness(skewness, z.size), -abs(tails) if kurtosis < 2 else tails)


def _normal_skewness(skewness: float, n: int) -> float:
    """D'Agostino (1970): Johnson's curve with the variance and kurtosis of a sample's skewness."""
    variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis = 18 * (n * n + 27 * n - 70) / (variance * (n + 5) * (n + 7) * (n + 9))
    excess = np.sqrt(2 * (kurtosis - 1)) - 2
    return float(
        np.arcsinh(skewness * np.sqrt(excess / variance / 2)) / np.sqrt(np.log1p(excess) / 2)
    )


def _normal_kurtosis(kurtosis: float, n: int) -> float:
    """Anscombe and Glynn (1983): an inverse χ² with three moments of a sample's kurtosis."""
    mean = 3 * (n - 1) / (n + 1)
    spread = n * (n - 2) * (n - 3) / ((n + 3) * (n + 5))
    sd = np.sqrt(24 * spread) / (n + 1)
    skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9)) * np.sqrt(6 / spread)
    df = 6 + 8 * (2 + np.hypot(skewness, 2)) / skewness**2
    ratio = (1 - 2 / df) / (1 + (kurtosis - mean) / sd * np.sqrt(2 / (df - 4)))
    return float((1 - 2 / (9 * df) - np.cbrt(ratio)) / np.sqrt(2 / (9 * df)))


def normality(z: Array) -> Outcome:
    """D'Agostino and Pearson's K². Its two parts are not independent, so each also stands alone."""
    from scipy import special

    skew, tails = shape(z)
    statistic = skew**2 + tails**2

    def by_parts() -> float:
        return 4 * special.ndtr(-max(abs(skew), tails, -_LIGHT_TAILS * tails))

    return Outcome(statistic, _borne_out(special.chdtrc(2, statistic), by_parts))


def mean(z: Array) -> Outcome:
    """The exact test that the mean is 0."""
    from scipy import special

    return Outcome(float(z.mean()), float(2 * special.ndtr(-abs(z.mean()) * np.sqrt(z.size))))


def variance(z: Array, spent: int = 0) -> Outcome:
    """The exact test that the variance is 1.

    `spent` more values went to the records' own parameters. A fitted variance shrinks to make up
    for those and a given one does not, so only a size beyond both counts.
    """
    from scipy import special

    squares = float(z @ z)
    tail = min(special.chdtr(z.size, squares), special.chdtrc(z.size + spent, squares))
    return Outcome(squares / z.size, float(min(2 * tail, 1)))
