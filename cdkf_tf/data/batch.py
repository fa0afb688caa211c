"""Lay records end to end, as the tensors that the kernels take."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data import input_function, splines
from cdkf_tf.data.signals import Signals
from cdkf_tf.kernels.linear.transitions import CHUNK
from cdkf_tf.kernels.system import Data, Grid, Sample
from cdkf_tf.runtime.compilation import Cache, padded_length
from cdkf_tf.support.arrays import Array

_ORDERS = {"zoh": 0, "impulse": 0, "foh": 1, "cubic": splines.ORDER}


class Tensors(NamedTuple):
    """A batch as the kernels take it."""

    grid: Grid
    data: Data


class Steps(NamedTuple):
    """The lengths of some steps, and each step's row among them."""

    lengths: Array
    """Row 0 belongs to the steps that start a record."""
    rows: np.ndarray

    @classmethod
    def of(cls, lengths: Array, rounding: Array | None, starts: np.ndarray) -> "Steps":
        """Lengths that differ by no more than their `rounding` count as one."""
        lengths = lengths.copy() if rounding is None else _merge_rounding(lengths, rounding)
        lengths[starts] = -1  # So they sort first.
        distinct, rows = np.unique(lengths, return_inverse=True)
        distinct[0] = 0
        return cls(distinct, rows)

    @classmethod
    def unshared(cls, lengths: Array, starts: np.ndarray) -> "Steps":
        """A row for each step, which saves sorting where hardly any two are alike."""
        rows = np.arange(lengths.size)
        rows[starts] = 0
        return cls(lengths, rows)


class Batch:
    """Records with equally many inputs and outputs. Nothing here depends on a model.

    A *step* is one turn of the kernels' loop. Each sample is a step, and an input function adds
    unobserved steps between them. Nothing large is allocated until `tensors` is first read.
    """

    def __init__(self, records: Sequence[Signals]) -> None:
        self.records = tuple(records)
        self.r, self.m = len(records[0].u), len(records[0].y)
        self.t = np.concatenate([record.t for record in records])
        self.sizes = np.array([record.t.size for record in records])
        self.starts = np.cumsum(self.sizes) - self.sizes
        largest = np.abs([self.t[self.starts], self.t[self.starts + self.sizes - 1]]).max(0)
        self.rounding = splines.LAST_PLACES * np.spacing(largest)
        """For each record, how far apart its times can be through rounding alone."""
        self.y = np.hstack([record.y for record in records])
        self.readings = int(np.count_nonzero(~np.isnan(self.y)))
        # By the sample at which they begin.
        self._pieces = {
            start + first: pieces
            for start, record in zip(self.starts, records, strict=True)
            for first, pieces in record.pieces
        }
        holds = {hold for record in records for hold in record.hold}
        held_order = max((_ORDERS[hold] for hold in holds), default=0)
        self.order = input_function.ORDER if self._pieces else held_order
        """The degree of the inputs between samples."""
        self.has_impulses = "impulse" in holds
        self.has_errors = any(record.y_sd is not None for record in records)
        self.has_known = any(record.known for record in records)
        self.has_limits = any(record.side is not None for record in records)

        lengths = np.diff(self.t, prepend=self.t[0])
        lengths[self.starts] = 0
        lengths = _merge_rounding(lengths, np.repeat(self.rounding, self.sizes))
        steps = np.ones(self.t.size, int)
        for i, pieces in self._pieces.items():
            steps[i + 1 : i + 2 + pieces.interval[-1]] = np.bincount(pieces.interval)
        self.step_of = np.cumsum(steps) - 1
        """The step at which each sample stands."""
        lengths = np.repeat(lengths, steps)
        for i, pieces in self._pieces.items():
            lengths[self._span(i)] *= pieces.share
        self._lay_out(Steps.of(lengths, None, self.step_of[self.starts]), self.step_of)

    def common(self) -> dict[str, Any]:
        """The attributes that do not depend on how the samples are divided into steps."""
        names = (
            *("records", "r", "m", "t", "sizes", "starts", "rounding", "y", "readings"),
            *("order", "has_impulses", "has_errors", "has_known", "has_limits"),
        )
        return {name: getattr(self, name) for name in names}

    def _lay_out(self, steps: Steps, step_of: np.ndarray) -> None:
        self._lengths, self.index = steps
        self.step_of = step_of
        self.count = self.index.size
        self.length = padded_length(self.count)
        self.rows = _padded_rows(self._lengths.size)
        self.memo = Cache(8)
        """For what engines work out once for this batch."""
        self._at_samples = step_of if self.count > step_of.size else slice(self.count)

        irregular = (self.index != self.index[-1]) | (self.index == 0) | (self.count > step_of.size)
        missing = np.isnan(self.y)
        irregular[step_of[(missing != missing[:, -1:]).any(0)]] = True
        if self.has_errors:
            irregular[step_of[(self.y_sd != self.y_sd[:, -1:]).any(0)]] = True
        self.regular_from = self.count - int(np.argmax(irregular[::-1]))

    @functools.cached_property
    def y_sd(self) -> Array:
        """The readings' known standard errors, m×N, with 0 where there is none."""
        return np.hstack(
            [np.zeros(one.y.shape) if one.y_sd is None else one.y_sd for one in self.records]
        )

    @functools.cached_property
    def side(self) -> Array:
        """m×N: -1 for a reading below its limit, 1 for one above, and else 0."""
        sides = [np.zeros(one.y.shape) if one.side is None else one.side for one in self.records]
        return np.where(np.isnan(self.y), 0, np.hstack(sides))

    @property
    def step_lengths(self) -> Array:
        """How long each step is. The first of a record has no length."""
        return self._lengths[self.index]

    @property
    def step_times(self) -> Array:
        """The time at which each step ends."""
        return self._at_steps(self.t)

    @functools.cached_property
    def step_ages(self) -> Array:
        """The same, counted from the record's start."""
        return self._at_steps(self.t - np.repeat(self.t[self.starts], self.sizes))

    def _at_steps(self, t: Array) -> Array:
        sample = np.searchsorted(self.step_of, np.arange(self.count))
        elapsed = np.cumsum(self.step_lengths)
        return t[sample] - (elapsed[self.step_of[sample]] - elapsed)

    def _span(self, sample: int) -> slice:
        """The steps of the pieces that begin at `sample`."""
        first = self.step_of[sample] + 1
        return slice(first, first + self._pieces[sample].share.size)

    def _inputs(self) -> tuple[Array, Array]:
        """A Sample's `v` with a row for each step, and its `u` for each sample, without the 1."""
        u = np.hstack([record.u for record in self.records]).T
        linear, impulse = (
            np.repeat([record.held(kind) for record in self.records], self.sizes, axis=0)
            for kind in ("foh", "impulse")
        )
        lasting = u * ~impulse
        polynomial = np.zeros((self.t.size, self.order + 1, self.r))
        polynomial[1:, 0] = lasting[:-1]
        if self.order:
            polynomial[1:, 1] = np.diff(u, axis=0) * linear[1:]
        for start, record in zip(self.starts, self.records, strict=True):
            if record.slopes is not None:
                cubic, own = record.held("cubic"), polynomial[start + 1 : start + record.t.size]
                cubics = splines.cubics(record.t, record.u[cubic], record.slopes[cubic])
                own[:, : splines.ORDER + 1, cubic] = cubics
        width = (self.order + 1) * self.r
        v = np.zeros((self.count, width + self.r * self.has_impulses))
        v[self._at_samples, :width] = polynomial.reshape(len(u), width)
        for i, pieces in self._pieces.items():
            v[self._span(i), :width] = pieces.coefficients.reshape(-1, width)
        if self.has_impulses:
            v[self.step_of[:-1] + 1, width:] = (u * impulse)[:-1]
        return v, lasting

    def _samples(self) -> Sample:
        between, at_samples = self._inputs()
        v = np.zeros((self.length, between.shape[1] + 1, 1))
        v[: self.count, :-1, 0] = between
        v[self.step_of[self.starts]] = 0
        v[:, -1] = 1
        u = self.spread(np.column_stack([at_samples, np.ones(self.t.size)]))
        return Sample(v, u, *self._readings())

    def _readings(self) -> tuple[Any, Any, Any]:
        """A Sample's `y`, `observed` and `variance`."""
        observed = ~np.isnan(self.y.T)
        return (
            self.spread(np.where(observed, self.y.T, 0)),
            self.spread(observed),
            self.spread(np.square(self.y_sd.T) if self.has_errors else observed[:, :0]),
        )

    def _grid(self) -> Grid:
        return grid_of(self._lengths)

    @functools.cached_property
    def tensors(self) -> Tensors:
        """The padded tensors."""
        index = np.pad(self.index, (0, self.length - self.count)).astype(np.int32)
        data = Data(self._samples(), index, self.count, self.regular_from)
        return tf.nest.map_structure(tf.constant, Tensors(self._grid(), data))

    @functools.cached_property
    def flat_tensors(self) -> list[tf.Tensor]:
        """The same, flattened."""
        return tf.nest.flatten(self.tensors)

    @functools.cached_property
    def samples(self) -> Sample:
        """The tensors' samples as read-only arrays, which share their memory."""
        return Sample(*(np.asarray(memoryview(part)) for part in self.tensors.data.samples))

    @property
    def table_shape(self) -> tuple[int | bool, ...]:
        """With r, this fixes the shapes of the grid and of the Transitions."""
        return self.rows, self.order, self.has_impulses

    @property
    def shape(self) -> tuple[int | bool, ...]:
        """With r and m, this fixes the shapes of all the tensors."""
        return *self.table_shape, self.length, self.has_errors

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


def grid_of(lengths: Array, least_rows: int = 0) -> Grid:
    """The lengths, padded to one of a few sizes."""
    rows = _padded_rows(max(lengths.size, least_rows))
    return Grid(np.pad(lengths, (0, rows - lengths.size)), lengths.size)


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
