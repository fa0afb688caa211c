"""Find the outliers.

A reading is one if it lies too far from its prediction by the earlier readings that are not. That
rule is met by filtering again and again, with the suspects of each pass missing from the next.

Where a filter cannot tell which readings are to blame, all those in doubt are left out together,
as in Bruce and Martin's (1989) diagnostics for patches of outliers. The good ones then rejoin as
the smoother confirms them, as in the forward search (Riani, 2004). `segments.py` has the rules.
"""

import contextlib

import numpy as np

from cdkf_tf.likelihood.outliers import segments
from cdkf_tf.likelihood.outliers.errors import Errors, Track, Verdict
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# These three bound the cost. What they leave undone is taken up in the fit's next round.
_MOST_GATES, _MOST_PASSES, _MOST_CUTS = 5, 20, 3
# A filter of n states can follow any n readings, so a segment needs this many more to agree.
_WITNESSES = 3


class Screen:
    """An outlier is more than `threshold` sds off.

    A `scale` on the sds says that the fit held more outliers. They will have raised its variances,
    and may have drawn a fitted initial state to themselves.
    """

    def __init__(self, errors: Errors, threshold: float, scale: Array | None = None) -> None:
        self._errors, self._threshold, self._batch = errors, threshold, errors.problem.batch
        self._inflated = scale is not None
        self._scale = np.ones(self._batch.y.shape) if scale is None else scale
        self._least = errors.problem.engine.n + _WITNESSES

    def outliers(self, before: np.ndarray) -> np.ndarray:
        """Their mask, from the one that the fit was made without."""
        given = self._errors.given(before, self._scale)
        plainly = before | (np.abs(given.error) > self._threshold * given.sd)
        with contextlib.suppress(UndefinedLikelihoodError):
            found = self._anew(before & ~self._doubtful(given)).mask
            # Outliers are the minority. A poor fit, or a filter with a long memory, may deny that.
            lost = [track for track in self._touched(found) if track.of(found).mean() > 0.5]
            return np.where(self._mask_of(lost), plainly, found)
        return plainly

    def _anew(self, mask: np.ndarray) -> Verdict:
        """Filter from this first guess, and turn to the segments wherever that leaves a doubt."""
        held = np.zeros(mask.shape, bool)
        for cuts in range(_MOST_CUTS + 1):
            verdict, moving = self._gate(mask, held)
            doubted = (self._doubtful(verdict) | moving) & ~held
            if not doubted.any() or cuts == _MOST_CUTS:
                break
            certain = verdict.mask & ~doubted
            mask = self._by_segments(certain, doubted)
            held |= mask & ~certain
        return verdict

    def _doubtful(self, verdict: Verdict) -> np.ndarray:
        found = np.zeros(self._scale.shape, bool)
        for track in self._touched(verdict.mask):
            mask, error, sd = map(track.of, verdict)
            found[track.place] = segments.doubtful(mask, error, sd, self._least)
        return found

    def _touched(self, mask: np.ndarray) -> list[Track]:
        return [track for track in self._errors.tracks if track.of(mask).any()]

    def _by_segments(self, certain: np.ndarray, doubted: np.ndarray) -> np.ndarray:
        """The `certain` outliers, and all that the best segments of the doubted tracks disown."""
        _, error, sd = self._errors.given(certain, self._scale)
        calm = np.abs(error) <= self._threshold * sd
        t, least = self._batch.t, self._least
        rests = [track.part(~track.of(certain)) for track in self._touched(doubted)]
        rests = [rest for rest in rests if rest.samples.size]
        cuts, pieces, widest = [], [], np.zeros(certain.shape)
        for rest in rests:
            own = segments.cut(t[rest.samples], rest.of(error), rest.of(sd), self._threshold, least)
            cuts.append(own)
            pieces.append([rest.part(slice(*run)) for run in own])
            widest[rest.place] = segments.widest(rest.of(sd))
        open_ = self._mask_of(rests)
        between = open_ & ~self._mask_of([piece for own in pieces for piece in own])
        out = certain | open_
        clashes = self._clashes(pieces, out, between, widest)
        lesser = []
        for rest, own, clashing in zip(rests, cuts, clashes, strict=True):
            chosen = segments.majority(t[rest.samples], own, clashing, least)
            parts = [rest.part(slice(*run)) for run in sorted(chosen, key=np.ptp)]
            out &= ~self._mask_of(parts[-1:])
            lesser += parts[:-1]
        out &= ~self._mask_of(self._plausible(lesser, out))
        # An initial state that was fitted to outliers would let them back in.
        return self._regrown(out, open_ & ~calm if self._inflated else open_)[0]

    def _plausible(self, pieces: list[Track], out: np.ndarray) -> list[Track]:
        """Without those that begin far from their prediction, as pieces of one long shift do."""
        for _ in range(_MOST_PASSES if pieces else 0):
            mask = out & ~self._mask_of(pieces)
            _, error, sd = self._errors.given(mask, self._scale)
            fits = np.abs(error) <= self._threshold * sd
            count, pieces = len(pieces), [piece for piece in pieces if piece.of(fits)[0]]
            if len(pieces) == count:
                break
        return pieces

    def _clashes(
        self, pieces: list[list[Track]], out: np.ndarray, between: np.ndarray, widest: Array
    ) -> list[list[bool]]:
        """Whether each segment, grown back as far as it goes, disowns the end of the one before.

        Every other segment is left out meanwhile, so that none is swayed by its neighbours.
        """
        found = [[False] * len(own) for own in pieces]
        for turn in (0, 1):
            judged = [(i, k) for i, own in enumerate(pieces) for k in range(2 - turn, len(own), 2)]
            if judged:
                kept = [piece for own in pieces for piece in own[turn::2] or own]
                _, misfits = self._regrown(out & ~self._mask_of(kept), between, widest)
                for i, k in judged:
                    found[i][k] = bool(pieces[i][k - 1].of(misfits)[-1])
        return found

    def _mask_of(self, pieces: list[Track]) -> np.ndarray:
        mask = np.zeros(self._scale.shape, bool)
        for piece in pieces:
            mask[piece.place] = True
        return mask

    def _regrown(
        self, out: np.ndarray, free: np.ndarray, widest: Array | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """`out` less the `free` readings that rejoin, and which readings the kept ones disown."""
        out, misfits = out.copy(), np.zeros(out.shape, bool)
        growing = {track.record for track in self._touched(free)}
        for _ in range(_MOST_PASSES):
            if not growing:
                break
            error, spread = self._errors.smoothed(out, growing)
            spread *= self._scale
            back, y_sd = np.zeros(out.shape, bool), self._scale * self._batch.y_sd
            for track in (one for one in self._errors.tracks if one.record in growing):
                own = track.of(out), track.of(error), track.of(spread), track.of(y_sd)
                back[track.place] = segments.rejoining(*own, self._threshold, self._least)
                misfits[track.place] = np.abs(own[1]) > self._threshold * np.hypot(*own[2:])
            back &= free & (spread <= widest)
            growing = {track.record for track in self._touched(back)}
            out &= ~back
        return out, misfits

    def _gate(self, mask: np.ndarray, held: np.ndarray) -> tuple[Verdict, np.ndarray]:
        """Filter until the outliers stay the same. Also return the runs that had not yet."""
        for _ in range(_MOST_GATES):
            verdict = self._errors.judged(mask, held, self._threshold, self._scale)
            changed, mask = verdict.mask != mask, verdict.mask
            if not changed.any():
                break
        moving = np.zeros(mask.shape, bool)
        for track in self._touched(changed):
            for run in segments.runs(track.of(mask | changed)):
                piece = track.part(slice(*run))
                moving[piece.place] = piece.of(changed).any()
        return verdict, moving


def price(errors: Errors, verdict: Verdict, threshold: float) -> float:
    """-ln L of the outliers: a run is as rare as a reading at the threshold, and then ordinary."""
    total = 0.0
    for track in errors.tracks:
        mask, _, sd = map(track.of, verdict)
        known = np.isfinite(sd) & (~mask | mask.all())
        usual = np.median(sd[known]) if known.any() else 1
        for first, end in segments.runs(mask):
            width = sd[first] if np.isfinite(sd[first]) else usual
            total += threshold**2 / 2 + np.log(np.sqrt(2 * np.pi) * width)
            total += (end - first - 1) * (np.log(np.sqrt(2 * np.pi) * usual) + 0.5)
    return total
