"""Lay records end to end, as the tensors that the kernels take."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data import input_function
from cdkf_tf.data.signals import Signals
from cdkf_tf.kernels.system import Data, Grid, Sample
from cdkf_tf.kernels.transitions import CHUNK
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.compilation import padded_length


class Tensors(NamedTuple):
    """A batch as the kernels take it."""

    grid: Grid
    data: Data


class Batch:
    """Records with equally many inputs and outputs. Nothing here depends on a model.

    A *step* is one turn of the kernels' loop. Each sample is a step, and an input function adds
    unobserved steps between them. Nothing large is allocated until `tensors` is first read.
    """

    def __init__(self, records: Sequence[Signals]) -> None:
        self.records = tuple(records)
        self.r, self.m = len(records[0].u), len(records[0].y)
        self.t = np.concatenate([record.t for record in records])
        sizes = np.array([record.t.size for record in records])
        self.starts = np.cumsum(sizes) - sizes
        # By the sample at which they begin.
        self._pieces = {
            start + first: pieces
            for start, record in zip(self.starts, records, strict=True)
            for first, pieces in record.pieces
        }
        self._linear, self._impulse = (
            np.repeat([record.held(kind) for record in records], sizes, axis=0)
            for kind in ("foh", "impulse")
        )
        self.order = input_function.ORDER if self._pieces else int(self._linear.any())
        """The degree of the inputs between samples."""
        self.has_impulses = bool(self._impulse.any())
        self.has_errors = any(record.y_sd is not None for record in records)
        self.has_known = any(record.known for record in records)

        lengths = np.diff(self.t, prepend=self.t[0])
        lengths[self.starts] = 0
        ends = self.starts + sizes - 1
        rounding = 4 * np.spacing(np.maximum(np.abs(self.t[self.starts]), np.abs(self.t[ends])))
        lengths = _merge_rounding(lengths, np.repeat(rounding, sizes))
        steps = np.ones(self.t.size, int)
        for i, pieces in self._pieces.items():
            steps[i + 1 : i + 2 + pieces.interval[-1]] = np.bincount(pieces.interval)
        self.step_of = np.cumsum(steps) - 1
        """The step at which each sample stands."""
        lengths = np.repeat(lengths, steps)
        for i, pieces in self._pieces.items():
            lengths[self._span(i)] *= pieces.share
        lengths[self.step_of[self.starts]] = -1
        # The starts sort first, so they get row 0.
        self._lengths, self._index = np.unique(lengths, return_inverse=True)
        self._lengths[0] = 0
        self.count = lengths.size
        self.length = padded_length(self.count)
        self.rows = _padded_rows(self._lengths.size)

        missing = np.isnan(np.hstack([record.y for record in records]))
        self.readings = int(missing.size - missing.sum())
        irregular = (
            (self._index != self._index[-1]) | (self._index == 0) | (self.count > steps.size)
        )
        irregular[self.step_of[(missing != missing[:, -1:]).any(0)]] = True
        if self.has_errors:
            irregular[self.step_of[(self.y_sd != self.y_sd[:, -1:]).any(0)]] = True
        self.regular_from = self.count - int(np.argmax(irregular[::-1]))

    @property
    def y_sd(self) -> Array:
        """The readings' known standard errors, m×N, with 0 where there is none."""
        return np.hstack(
            [np.zeros(one.y.shape) if one.y_sd is None else one.y_sd for one in self.records]
        )

    @property
    def step_lengths(self) -> Array:
        """How long each step is. The first of a record has no length."""
        return self._lengths[self._index]

    @property
    def step_times(self) -> Array:
        """The time at which each step ends."""
        sample = np.searchsorted(self.step_of, np.arange(self.count))
        elapsed = np.cumsum(self.step_lengths)
        return self.t[sample] - (elapsed[self.step_of[sample]] - elapsed)

    @property
    def _at_samples(self) -> np.ndarray | slice:
        return self.step_of if self._pieces else slice(self.count)

    def _span(self, sample: int) -> slice:
        """The steps of the pieces that begin at `sample`."""
        first = self.step_of[sample] + 1
        return slice(first, first + self._pieces[sample].share.size)

    @functools.cached_property
    def tensors(self) -> Tensors:
        """The padded tensors."""
        u, y = (np.hstack([getattr(one, name) for one in self.records]).T for name in "uy")
        observed, lasting = ~np.isnan(y), u * ~self._impulse
        polynomial = np.zeros((self.t.size, self.order + 1, self.r))
        polynomial[1:, 0] = lasting[:-1]
        if self.order:
            polynomial[1:, 1] = np.diff(u, axis=0) * self._linear[1:]
        width = (self.order + 1) * self.r
        v = np.zeros((self.length, width + self.r * self.has_impulses + 1, 1))
        v[self._at_samples, :width, 0] = polynomial.reshape(len(u), width)
        for i, pieces in self._pieces.items():
            v[self._span(i), :width, 0] = pieces.coefficients.reshape(-1, width)
        if self.has_impulses:
            v[self.step_of[:-1] + 1, width:-1, 0] = (u * self._impulse)[:-1]
        v[self.step_of[self.starts]] = 0
        v[:, -1] = 1
        samples = Sample(
            v,
            self.spread(np.column_stack([lasting, np.ones(len(u))])),
            self.spread(np.where(observed, y, 0)),
            self.spread(observed),
            self.spread(np.square(self.y_sd.T) if self.has_errors else y[:, :0]),
        )
        index = np.pad(self._index, (0, self.length - self.count)).astype(np.int32)
        grid = Grid(np.pad(self._lengths, (0, self.rows - self._lengths.size)), self._lengths.size)
        data = Data(samples, index, self.count, self.regular_from)
        return tf.nest.map_structure(tf.constant, Tensors(grid, data))

    def spread(self, values: np.ndarray) -> Array:
        """Put a row for each sample at that sample's step, as a column, with zeros elsewhere."""
        padded = np.zeros((self.length, values.shape[1], 1))
        padded[self._at_samples, :, 0] = values
        return padded

    def collect(self, stacked: tf.Tensor) -> Array:
        """The entries of a kernel's stack that stand at samples."""
        return stacked.numpy()[self.step_of]

    def signals(self, stacked: tf.Tensor) -> Array:
        """The same for a stack of columns, as signals × samples."""
        return np.ascontiguousarray(self.collect(stacked)[:, :, 0].T)

    @functools.cached_property
    def parts(self) -> list["Batch"]:
        """A batch for each record."""
        return [Batch([record]) for record in self.records]

    def describe_step(self, step: int) -> str:
        """Name the sample at `step`, for a message."""
        sample = int(np.searchsorted(self.step_of, step))
        record = int(np.searchsorted(self.starts, sample, side="right")) - 1
        where = f" of record {record}" if len(self.records) > 1 else ""
        return f"t = {self.t[sample]:.15g}{where}"


def _padded_rows(rows: int) -> int:
    for size in (2, 16, CHUNK):
        if rows <= size:
            return size
    return max(padded_length(rows), 6 * CHUNK)


def _merge_rounding(lengths: Array, rounding: Array) -> Array:
    """Replace lengths that differ only by the rounding of their times with their mean."""
    order = np.argsort(lengths)
    ordered, rounding = lengths[order], rounding[order]
    apart = (np.diff(ordered) > np.minimum(rounding[1:], rounding[:-1])) | (ordered[:-1] == 0)
    apart &= ordered[1:] != ordered[:-1]
    first = np.flatnonzero(np.concatenate([[True], apart]))
    counts = np.diff(first, append=ordered.size)
    above = ordered - np.repeat(ordered[first], counts)
    mean = ordered[first] + np.add.reduceat(above, first) / counts
    # A long chain of close neighbours is a spread of real lengths.
    tight = np.maximum.reduceat(above, first) <= np.minimum.reduceat(rounding, first)
    merged = np.empty_like(lengths)
    merged[order] = np.where(np.repeat(tight, counts), np.repeat(mean, counts), ordered)
    return merged
