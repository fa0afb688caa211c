"""Each reading's error from its prediction, with some of the readings left out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdkf_tf.engines.protocol import Filtering
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array

# The median size of a standard normal value.
_MEDIAN_SIZE = 0.6745
# Keeps outputs that are exact copies of each other from making a singular matrix.
_RIDGE = 1e-12


class Track(NamedTuple):
    """The readings of one output of one record."""

    record: int
    output: int
    samples: np.ndarray
    """Where they stand, with the records end to end."""

    @property
    def place(self) -> tuple[int, np.ndarray]:
        """Its index into an m×N array."""
        return self.output, self.samples

    def of(self, table: np.ndarray) -> np.ndarray:
        """Its entries of an m×N array."""
        return table[self.place]

    def part(self, which: slice | np.ndarray) -> "Track":
        """Some of its readings."""
        return self._replace(samples=self.samples[which])


class Verdict(NamedTuple):
    """The outliers of all the records, end to end. Each array is m×N."""

    mask: np.ndarray
    error: Array
    """Each reading less its prediction by the kept ones before it and beside it."""
    sd: Array
    """That of the error. It is infinite where a diffuse start leaves no prediction."""


def tracks(problem: Problem) -> Iterator[Track]:
    """Each output of each record, if it has a reading."""
    for record, start in enumerate(problem.batch.starts):
        for output, y in enumerate(problem.records[record].y):
            if not np.isnan(y).all():
                yield Track(record, output, start + np.flatnonzero(~np.isnan(y)))


class Errors:
    """A problem's errors at x. Each `mask` holds the readings to leave out."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.tracks = problem, list(tracks(problem))
        self._x, self._y = x, problem.batch.y
        self._last: tuple[bytes, Filtering] | None = None

    def given(self, mask: np.ndarray, scale: Array | float = 1.0) -> Verdict:
        """The filter's errors if just these are the outliers. `scale` is a factor on the sds."""
        return self.judged(mask, mask, np.inf, scale)

    def judged(
        self, mask: np.ndarray, forced: np.ndarray, threshold: float, scale: Array | float
    ) -> Verdict:
        """Filter without `mask`, and judge every reading but the `forced` outliers."""
        moments = self._filter(mask).moments
        variances = np.einsum("kii->ik", moments.y_cov)
        testable = np.isfinite(self._y + variances) & (variances > 0)
        sd = np.sqrt(np.where(testable, variances, np.nan))
        scores = np.nan_to_num((self._y - moments.y_mean) / (scale * sd))
        correlations = np.nan_to_num(moments.y_cov / (sd.T[:, :, None] * sd.T[:, None, :]))
        kept, errors, spreads = _within_samples(
            scores.T, correlations, (testable & ~forced).T, threshold
        )
        return Verdict(
            forced | (testable & ~kept.T),
            np.where(testable, errors.T * scale * sd, 0),
            np.where(testable, spreads.T * scale * sd, np.inf),
        )

    def smoothed(self, mask: np.ndarray, records: set[int]) -> tuple[Array, Array]:
        """These records' errors given all the kept readings, and their sds without `y_sd`."""
        problem = self.problem.without(mask)
        error, variance = np.zeros((2, *mask.shape))
        for record in records:
            batch, start = problem.batch.parts[record], problem.batch.starts[record]
            moments = problem.engine.smooth(batch, problem.values_of(self._x, record))
            own = slice(start, start + batch.t.size)
            error[:, own] = self._y[:, own] - moments.y_mean
            variance[:, own] = np.maximum(np.einsum("kii->ik", moments.y_cov), 0)
        return error, np.sqrt(variance)

    def robust_scale(self, mask: np.ndarray, threshold: float) -> Array:
        """How much smaller most errors are than the filter expects, by their median size.

        Chen and Liu's procedure for ARIMA models measures errors in the same way.
        """
        _, error, sd = self.given(mask)
        sizes, scale = np.abs(error) / sd, np.ones(mask.shape)
        counted = ~mask & (sizes > 0)
        usual = [np.median(s[c]) if c.any() else 1 for s, c in zip(sizes, counted, strict=True)]
        for track in self.tracks:
            own = track.of(sizes)[track.of(counted)]
            # One outlier can drag a record's own parameters off all its other readings.
            least = 2 * np.median(own) / threshold if own.size else 0
            scale[track.output, track.samples] = max(usual[track.output] / _MEDIAN_SIZE, least)
        return np.minimum(scale, 1)

    def far_from_free_run(self, threshold: float) -> np.ndarray:
        """The readings that lie unusually far from a prediction that uses none of them."""
        _, error, sd = self.given(~np.isnan(self._y))
        sizes, far = np.abs(error) / sd, np.zeros(self._y.shape, bool)
        for track in self.tracks:
            usual = max(np.median(track.of(sizes)) / _MEDIAN_SIZE, 1)
            far[track.place] = track.of(sizes) > threshold * usual
        return far

    def _filter(self, mask: np.ndarray) -> Filtering:
        if self._last is None or self._last[0] != mask.tobytes():
            self._last = mask.tobytes(), self.problem.without(mask).filter(self._x)
        return self._last[1]


def _within_samples(
    scores: Array, correlations: Array, kept: np.ndarray, threshold: float
) -> tuple[np.ndarray, Array, Array]:
    """Drop, one at a time, the output that the others of its sample explain least well.

    The arrays have a row for each sample. It returns which readings are left, and each score's
    error and sd given the others that are left.
    """
    if kept.shape[1] == 1:
        return kept & (np.abs(scores) <= threshold), scores, np.ones(scores.shape)
    kept, errors, spreads = kept.copy(), np.zeros(scores.shape), np.ones(scores.shape)
    identity, rows = np.eye(kept.shape[1]), np.arange(len(kept))
    while rows.size:
        own, given = kept[rows], correlations[rows] * kept[rows, None, :]
        inverses = np.linalg.inv(np.where(own[:, :, None], given, identity) + _RIDGE * identity)
        weighted = np.einsum("kij,kj->ki", inverses, scores[rows] * own)
        precisions = np.abs(np.einsum("kii->ki", inverses))
        unexplained = scores[rows] - np.einsum("kij,kj->ki", given, weighted)
        left = np.maximum(1 - np.sum(given @ inverses * given, 2), _RIDGE)
        errors[rows] = np.where(own, weighted / precisions, unexplained)
        spreads[rows] = np.sqrt(np.where(own, 1 / precisions, left))
        distances = own * np.abs(errors[rows]) / spreads[rows]
        too_far = distances.max(1) > threshold
        rows = rows[too_far]
        kept[rows, distances[too_far].argmax(1)] = False
    return kept, errors, spreads
