"""Choose the samples whose readings pin down a diffuse start: the rows of X₁ in `flat_prior`.

The choice is made once for a model and a batch, so that the likelihood is continuous in `th`.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.kernels.diffuse import ROUNDING
from cdkf_tf.kernels.linear.flat_prior import Views, only
from cdkf_tf.kernels.system import Data
from cdkf_tf.runtime.compilation import padded_length
from cdkf_tf.support.arrays import Array

# After this many samples that tell nothing new, the rest of a record is taken to tell nothing.
_PATIENCE = 2048
# A direction that shows this weakly in X₁ leaves its determinant eight digits. Samples are then
# added until they tell this share of what the record does about each direction.
_ILL_CONDITIONED = 1e-8
_ENOUGH = 1e-2
# A quicker filter takes over this many steps after the last anchor, if that many more follow.
_MARGIN = 8
_WORTH_A_TAIL = 300


class Anchors(NamedTuple):
    """The chosen samples of a batch."""

    chosen: np.ndarray
    """A mask over the samples."""
    rank: int
    """How many readings go to fix the records' starts."""
    weakest: float
    """How weakly a direction showed in the reading that fixed it, as a share of that reading."""
    complete: bool
    """Whether every diffuse state gets fixed."""


def choose(F: Array, H: Array, diffuse: np.ndarray, batch: Batch) -> Anchors:
    """The samples of each record at which the rank of X grows, and more if those are too alike."""
    effects = _Effects(F, H, diffuse, batch.step_lengths.max())
    by_pattern: dict[tuple[bytes, bytes], Anchors] = {}
    found = []
    for record in batch.records:
        lengths, seen = np.diff(record.t, prepend=record.t[0]), ~np.isnan(record.y.T)
        pattern = (lengths.tobytes(), seen.tobytes())
        if pattern not in by_pattern:
            with np.errstate(all="ignore"):
                by_pattern[pattern] = _of_record(effects, lengths, seen)
        found.append(by_pattern[pattern])
    return Anchors(
        np.concatenate([one.chosen for one in found]),
        sum(one.rank for one in found),
        min(one.weakest for one in found),
        all(one.complete for one in found),
    )


class _Effects:
    """The effect of the diffuse states on the readings, scaled as `kernels.diffuse` scales it."""

    def __init__(self, F: Array, H: Array, diffuse: np.ndarray, longest: float) -> None:
        from scipy.linalg import expm, matrix_balance

        balanced, (units, _) = matrix_balance(F, permute=False, separate=True)
        self.H = H
        self._Phi = functools.cache(lambda h: units[:, None] * expm(balanced * h) / units)
        coupling = np.abs(self._Phi(longest)) * (1 - np.eye(len(F)))
        effect = np.abs(H).max(0)
        for _ in range(len(F) - 1):
            effect = np.fmax(effect, (effect[:, None] * coupling).max(0))
        self.start = np.diag(1 / np.where(effect > 0, effect, 1))[:, diffuse]

    def along(self, lengths: Array, seen: np.ndarray) -> Iterator[tuple[int, Array]]:
        """Each sample with a reading, and the effect on the state there."""
        A = self.start
        for k, length in enumerate(lengths.tolist()):
            A = self._Phi(length) @ A
            if not np.isfinite(A).all():
                return
            if seen[k].any():
                yield k, A


def _of_record(effects: _Effects, lengths: Array, seen: np.ndarray) -> Anchors:
    chosen, weakest = np.zeros(lengths.size, bool), 1.0
    unknown = np.eye(effects.start.shape[1])
    last_newcomer, idle = seen.argmax(0).max(), 0
    for k, A in effects.along(lengths, seen):
        for h in effects.H[seen[k]]:
            row, size = h @ A @ unknown, np.sqrt(np.square(h) @ np.square(A).sum(1))
            if np.linalg.norm(row) > ROUNDING * size:
                chosen[k], weakest = True, min(weakest, float(np.linalg.norm(row) / size))
                unknown = unknown @ np.linalg.svd(row[None])[2][1:].T
        idle = 0 if chosen[k] or k < last_newcomer else idle + 1
        if not unknown.size or idle > _PATIENCE:
            break
    rank = unknown.shape[0] - unknown.shape[1]
    if weakest < _ILL_CONDITIONED:
        chosen = _widened(effects, lengths, seen, chosen, rank)
    return Anchors(chosen, rank, weakest, not unknown.size)


def _widened(
    effects: _Effects, lengths: Array, seen: np.ndarray, chosen: np.ndarray, rank: int
) -> np.ndarray:
    """Add the first 2, 4, 8, … samples, by a test that does not depend on the states' basis."""
    window = np.flatnonzero(chosen)[-1] + 2 * _PATIENCE
    blocks = {k: effects.H[seen[k]] @ A for k, A in effects.along(lengths[:window], seen)}
    sample = np.repeat(list(blocks), [len(block) for block in blocks.values()])
    orthonormal = np.linalg.svd(np.vstack(list(blocks.values())), full_matrices=False)[0][:, :rank]

    def share(mask: np.ndarray) -> float:
        singular = np.linalg.svd(orthonormal[mask[sample]], compute_uv=False)
        return float(singular[-1]) if singular.size == rank else 0.0

    if share(chosen) > _ENOUGH:
        return chosen
    first = 2
    while first < window and share(np.arange(lengths.size) < first) <= _ENOUGH:
        first *= 2
    return np.arange(lengths.size) < first


def hand_over(anchors: Anchors, batch: Batch) -> int:
    """The step at which a quicker filter can take over, or 0 if that is not worth while."""
    if len(batch.records) > 1 or not anchors.complete:
        return 0
    split = 2 * (int(batch.step_of[anchors.chosen].max(initial=0)) + 1) + _MARGIN
    return split if batch.count > split + _WORTH_A_TAIL else 0


def views(anchors: Anchors, batch: Batch, *, with_tail: bool) -> Views:
    """The batch's data for each pass. There is a tail only if one is wanted and can be had."""
    data, samples = batch.tensors.data, batch.samples
    chosen = batch.step_of[anchors.chosen]
    split = hand_over(anchors, batch) if with_tail else 0
    head = data
    tail: Data | tuple[()] = ()
    if split:
        later = np.arange(batch.length) >= split
        tail = Data(
            data.samples._replace(observed=tf.constant(samples.observed * later[:, None, None])),
            data.index * later.astype(np.int32),
            data.count,
            tf.maximum(data.regular_from, split),
        )
        size = padded_length(split)
        first = tf.nest.map_structure(lambda part: part[:size], data.samples)
        head = Data(first, data.index[:size], tf.constant(split), tf.constant(split))

    marks = np.zeros(len(head.index))
    marks[chosen] = 1
    return Views(head, only(head, tf.constant(marks)), tail)
