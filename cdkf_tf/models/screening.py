"""Which readings are outliers, at given parameters.

A reading is one if it lies too far from its prediction by the earlier readings that are not. That
rule is met by filtering again and again, with the suspects of each pass missing from the next.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.results.problem import Problem
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

_MOST_PASSES = 20
_MOST_REPAIRS = 3
# Which readings before a rejected run may be the real outliers, counted backward from it.
_CULPRITS = ((1,), (2,), (3,), (1, 2), (1, 2, 3))
_FURTHEST = max(map(max, _CULPRITS))
# A repair must lower the cost by more than rounding, and than what reaches it from another.
_WORTHWHILE = 1.0
# Keeps outputs that are exact copies of each other from making a singular matrix.
_RIDGE = 1e-12


class Verdict(NamedTuple):
    """The outliers of all the records, end to end."""

    mask: np.ndarray
    """m×N."""
    sd: Array
    """m×N, each reading's standard deviation about its prediction, or NaN if it has none."""
    misfit: Array
    """For each sample, -ln L of the kept readings, as if each had an sd of 1."""


class Screen:
    """Judges a problem's readings at x. An outlier is more than `threshold` sds off."""

    def __init__(self, problem: Problem, x: Array, threshold: float) -> None:
        self._problem, self._x, self._threshold = problem, x, threshold
        self._y = problem.batch.y
        sizes = [record.t.size for record in problem.records]
        self._record = np.repeat(np.arange(len(sizes)), sizes)

    def outliers(self, suspects: np.ndarray) -> Verdict:
        """Find them, from a mask with which the filter is known to work."""
        forced = np.zeros(suspects.shape, bool)
        verdict = self._gate(suspects, forced)
        usual = verdict.sd
        for _ in range(_MOST_REPAIRS):
            more = self._culprits(verdict, forced, usual)
            if not more.any():
                break
            repaired = self._attempt(verdict, forced | more)
            gain = self._cost(verdict, usual) - self._cost(repaired, usual)
            if gain.sum() < _WORTHWHILE:
                break
            verdict, forced = repaired, forced | more
        return verdict

    def _gate(self, mask: np.ndarray, forced: np.ndarray) -> Verdict:
        """Each pass is right for at least one sample more than the last, and mostly for all."""
        verdict = self._judge(mask, forced)
        for _ in range(_MOST_PASSES):
            if np.array_equal(verdict.mask, mask):
                break
            try:
                mask, verdict = verdict.mask, self._judge(verdict.mask, forced)
            except UndefinedLikelihoodError:
                return verdict._replace(mask=mask)
        return verdict

    def _attempt(self, verdict: Verdict, forced: np.ndarray) -> Verdict:
        try:
            return self._gate(verdict.mask | forced, forced)
        except UndefinedLikelihoodError:
            return verdict

    def _judge(self, mask: np.ndarray, forced: np.ndarray) -> Verdict:
        """Filter without `mask`, and judge every reading but the `forced` outliers."""
        moments = self._problem.without(mask).filter(self._x).moments
        variances = np.einsum("kii->ik", moments.y_cov)
        testable = np.isfinite(self._y + variances) & (variances > 0)
        sd = np.sqrt(np.where(testable, variances, np.nan))
        scores = ((self._y - moments.y_mean) / sd).T
        correlations = moments.y_cov / (sd.T[:, :, None] * sd.T[:, None, :])
        kept, misfit = _within_samples(
            scores, correlations, (testable & ~forced).T, self._threshold
        )
        return Verdict(forced | (testable & ~kept.T), sd, misfit)

    def _cost(self, verdict: Verdict, usual: Array) -> Array:
        """For each sample, -ln L if an outlier is as likely as a reading at the threshold."""
        widening = np.where(verdict.mask, 0, np.nan_to_num(np.log(verdict.sd / usual)))
        return verdict.misfit + (widening + verdict.mask * self._threshold**2 / 2).sum(0)

    def _culprits(self, verdict: Verdict, forced: np.ndarray, usual: Array) -> np.ndarray:
        """Kept readings without which the rejected ones after them would fit.

        Where the state is little known, as at the start or after a gap, the gate lets an outlier
        in, and then turns the good readings away. All such places are tried in the same passes.
        """
        lags, cuts = self._before_runs(verdict.mask)
        found = np.zeros(forced.shape, bool)
        if not cuts.size:
            return found
        lengths = np.diff(cuts, append=forced.shape[1])
        lowest = np.add.reduceat(self._cost(verdict, usual), cuts) - _WORTHWHILE
        for pattern in _CULPRITS:
            tried = np.isin(lags, pattern)
            costs = np.add.reduceat(self._cost(self._attempt(verdict, forced | tried), usual), cuts)
            better = np.pad(np.repeat(costs < lowest, lengths), (cuts[0], 0))
            found, lowest = np.where(better, tried, found), np.minimum(costs, lowest)
        return found

    def _before_runs(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each kept reading stands before a rejected one, and where such places begin."""
        lags = np.zeros(mask.shape, int)
        within = np.zeros(mask.shape[1], bool)
        for y, rejected, lag in zip(self._y, mask, lags, strict=True):
            seen = np.flatnonzero(~np.isnan(y))
            for run in np.flatnonzero(rejected[seen]).tolist():
                for back in range(1, min(_FURTHEST, run) + 1):
                    sample = seen[run - back]
                    if rejected[sample] or self._record[sample] != self._record[seen[run]]:
                        break
                    lag[sample], within[sample + 1 : seen[run] + 1] = back, True
        return lags, np.flatnonzero(lags.any(0) & ~within)


def _within_samples(
    scores: Array, correlations: Array, kept: np.ndarray, threshold: float
) -> tuple[np.ndarray, Array]:
    """Drop, one at a time, the output that the others of its sample explain least well.

    The arrays have a row for each sample. It returns which readings are left, and their misfit.
    """
    kept, misfit = kept.copy(), np.zeros(len(kept))
    identity, open_rows = np.eye(kept.shape[1]), np.arange(len(kept))
    while open_rows.size:
        own = kept[open_rows]
        matrices = np.where(own[:, :, None] & own[:, None, :], correlations[open_rows], identity)
        matrices += _RIDGE * identity
        errors, inverses = np.where(own, scores[open_rows], 0), np.linalg.inv(matrices)
        weighted = np.einsum("kij,kj->ki", inverses, errors)
        misfit[open_rows] = ((errors * weighted).sum(1) + np.linalg.slogdet(matrices)[1]) / 2
        distances = np.abs(weighted) / np.sqrt(np.abs(np.einsum("kii->ki", inverses)))
        too_far = distances.max(1) > threshold
        open_rows = open_rows[too_far]
        kept[open_rows, distances[too_far].argmax(1)] = False
    return kept, misfit
