"""Which readings are outliers, at given parameters.

A reading is one if it lies too far from its prediction by the earlier readings that are not. That
rule is met by filtering again and again, with the suspects of each pass missing from the next.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

_MOST_PASSES = 20
_MOST_REPAIRS = 3
# Which readings around the start of a rejected run may be the real outliers. -1 is the last that
# was kept, and 1 the first that was rejected.
_CULPRITS = ((-1,), (-2,), (-3,), (-2, -1), (-1, 1), (-3, -2, -1), (-2, -1, 1), (-1, 1, 2))
_EARLIEST, _LATEST = min(map(min, _CULPRITS)), max(map(max, _CULPRITS))
# A wrong pardon spoils the costs long after it, so neighbours are tried in separate passes.
_TURNS = 3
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
        for move in (self._culprits, self._pardons):
            for _ in range(_MOST_REPAIRS):
                changes = move(verdict, forced, usual)
                if not changes.any():
                    break
                repaired = self._attempt(verdict, forced ^ changes)
                gain = self._cost(verdict, usual) - self._cost(repaired, usual)
                if gain.sum() < _WORTHWHILE:
                    break
                verdict, forced = repaired, forced ^ changes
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
        places, cuts = self._around_runs(verdict.mask)
        choices = [np.isin(places, pattern) & ~forced for pattern in _CULPRITS]
        return self._best_of(choices, cuts, verdict, forced, usual)

    def _pardons(self, verdict: Verdict, forced: np.ndarray, usual: Array) -> np.ndarray:
        """Forced outliers that fit after all, now that those after them are out."""
        firsts = forced & ~np.pad(forced, ((0, 0), (1, 0)))[:, :-1]
        turns = np.cumsum(firsts.any(0)) % _TURNS
        choices = [firsts & (turns == turn) for turn in range(_TURNS)]
        return self._best_of(choices, np.flatnonzero(firsts.any(0)), verdict, forced, usual)

    def _best_of(
        self,
        choices: list[np.ndarray],
        cuts: np.ndarray,
        verdict: Verdict,
        forced: np.ndarray,
        usual: Array,
    ) -> np.ndarray:
        """From each cut to the next, the change of `forced` that lowers the cost most, if any."""
        found = np.zeros(forced.shape, bool)
        if not cuts.size:
            return found
        lengths = np.diff(cuts, append=forced.shape[1])
        lowest = np.add.reduceat(self._cost(verdict, usual), cuts) - _WORTHWHILE
        for tried in filter(np.any, choices):
            costs = np.add.reduceat(self._cost(self._attempt(verdict, forced ^ tried), usual), cuts)
            better = np.pad(np.repeat(costs < lowest, lengths), (cuts[0], 0))
            found, lowest = np.where(better, tried, found), np.minimum(costs, lowest)
        return found

    def _around_runs(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the readings around each run's start, and say where each such stretch begins."""
        places = np.zeros(mask.shape, int)
        within = np.zeros(mask.shape[1], bool)
        for y, rejected, place in zip(self._y, mask, places, strict=True):
            seen = np.flatnonzero(~np.isnan(y))
            out, record = rejected[seen], self._record[seen]
            firsts = np.flatnonzero(out[1:] & ~out[:-1] & (record[1:] == record[:-1])) + 1
            for first in firsts.tolist():
                begin, end = first - 1, first + 1
                while begin > max(first + _EARLIEST, 0) and not out[begin - 1]:
                    begin -= 1
                while end < min(first + _LATEST, seen.size) and out[end]:
                    end += 1
                near = np.arange(begin, end)
                near = near[record[near] == record[first]]
                place[seen[near]] = near - first + (near >= first)
                within[seen[near[0]] + 1 : seen[near[-1]] + 1] = True
        return places, np.flatnonzero(places.any(0) & ~within)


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
