"""Lay a batch's inputs out as pieces, for a model that reads them after a dead time."""

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.kernels.nonlinear.inputs import Pieces


def pieces_of(batch: Batch, inputs: int) -> tuple[Pieces, tf.Tensor]:
    """The table, and for each step the first and the last rows of its record, L×2×inputs.

    Steps over which an input stays constant are one piece.
    """
    count, width = batch.count, (batch.order + 1) * batch.r
    v = batch.samples.v[:count, :-1, 0]
    polynomials = v[:, :width].reshape(count, batch.order + 1, batch.r)
    impulses = v[:, width:] if batch.has_impulses else np.zeros((count, batch.r))
    opens, times, lengths = batch.index == 0, batch.step_times, batch.step_lengths
    record, origins = np.cumsum(opens) - 1, np.where(opens, times, np.roll(times, 1))
    rates = np.divide(1, lengths, np.zeros(count), where=lengths > 0)

    tables, spans, used = [], np.zeros((batch.length, 2, inputs), np.int32), 0
    for j in range(inputs):
        own, impulse = polynomials[:, :, j], impulses[:, j]
        changes = own[:, 1:].any(1) | (own != np.roll(own, 1, axis=0)).any(1) | (impulse != 0)
        kept = np.flatnonzero(opens | changes)
        begin = np.where(opens[kept], -np.inf, origins[kept])
        end = np.where(np.roll(opens[kept], -1), np.inf, np.roll(begin, -1))
        tables.append((begin, end, origins[kept], rates[kept], own[kept], impulse[kept]))
        firsts = np.flatnonzero(opens[kept])
        lasts = np.append(firsts[1:], kept.size) - 1
        spans[:count, :, j] = used + np.column_stack([firsts, lasts])[record]
        used += kept.size
    columns = map(np.concatenate, zip(*tables, strict=True))
    padded = (np.resize(column, (inputs * batch.length, *column.shape[1:])) for column in columns)
    pieces = Pieces(*map(tf.constant, padded))
    return pieces if batch.has_impulses else pieces._replace(impulse=()), tf.constant(spans)
