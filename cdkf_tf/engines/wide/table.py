"""A batch's steps as columns of numbers, which each problem reads at its own place."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.readings.samples import marks_of
from cdkf_tf.engines.wide.scalars import VARIES, Entries
from cdkf_tf.kernels.nonlinear.calculus import nested
from cdkf_tf.kernels.readings.update import Marks
from cdkf_tf.kernels.system import Sample
from cdkf_tf.runtime.compilation import BLOCK


class Row(NamedTuple):
    """One step."""

    time: Any
    length: Any
    sample: Sample
    marks: Marks


class Form(NamedTuple):
    """What a walk is traced for."""

    order: int
    sizes: tuple[int, ...]
    """Of a Sample's columns."""
    sides: int
    """The number of outputs if some reading is at a limit, and else 0."""

    @property
    def size(self) -> int:
        """The numbers in a row."""
        return 5 + sum(self.sizes) + self.sides

    def row(self, vector: tf.Tensor) -> Row:
        """From its numbers."""
        columns = (tf.TensorSpec((size, 1)) for size in self.sizes)
        number, side = tf.TensorSpec(()), tf.TensorSpec((self.sides, 1)) if self.sides else ()
        marks = Marks(number, number, number, side)
        return nested(vector, Row(number, number, Sample(*columns), marks))


class Table(NamedTuple):
    """All the records, end to end."""

    form: Form
    pattern: Entries
    columns: tuple[tf.Tensor, ...]
    """Those that vary. An input that is only ever an impulse, say, has none for its held value."""
    parts: tf.Tensor
    """Each step in turns of about its record's median length, for a solver to multiply."""
    firsts: np.ndarray
    ends: np.ndarray
    total_parts: np.ndarray
    """These three are by record."""

    @classmethod
    def of(cls, batch: Batch) -> "Table":
        """Padded, so that most batches have one shape."""
        samples = Sample(*(part[: batch.count, :, 0] for part in batch.samples))
        lengths, firsts = batch.step_lengths, batch.step_of[batch.starts]
        marks = [
            part.numpy()[: batch.count].reshape(batch.count, -1)
            for part in tf.nest.flatten(marks_of(batch))
        ]
        numbers = np.column_stack([batch.step_times, lengths, *samples, *marks]).T
        pattern: Entries = [VARIES, VARIES]
        for name, part in samples._asdict().items():
            is_input = name in ("v", "u")
            own = [VARIES if column.any() or not is_input else 0.0 for column in part.T]
            pattern += [*own[:-1], 1.0] if is_input else own
        pattern += [VARIES] * (len(numbers) - len(pattern))
        typical = [
            np.median(one[one > 0]) if one.any() else 1.0 for one in np.split(lengths, firsts[1:])
        ]
        ends = np.append(firsts[1:], batch.count)
        parts = np.maximum(np.round(lengths / np.repeat(typical, ends - firsts)), 1)

        def padded(column: np.ndarray) -> tf.Tensor:
            return tf.constant(np.pad(column, (0, max(batch.length, BLOCK) - batch.count)))

        pairs = zip(numbers, pattern, strict=True)
        return cls(
            Form(batch.order, tuple(part.shape[1] for part in samples), batch.m * batch.has_limits),
            pattern,
            tuple(padded(column) for column, kind in pairs if kind is VARIES),
            padded(parts),
            firsts,
            ends,
            np.add.reduceat(parts, firsts),
        )
