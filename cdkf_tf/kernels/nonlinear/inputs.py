"""Inputs that act after a dead time. They are looked up in a table of the pieces of each input."""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.scan import read


class Pieces(NamedTuple):
    """The rows of the table, in order of time. A record's first piece has always been zero."""

    begin: Any
    end: Any
    origin: Any
    rate: Any
    polynomial: Any
    """In the variable (t - origin) × rate, by rising power."""
    impulse: Any
    """What is given as the piece begins, or () if the batch has no impulses."""


class Past(NamedTuple):
    """The table, with the first and the last row of each input of the record at hand."""

    pieces: Pieces
    first: tf.Tensor
    last: tf.Tensor

    def values(self, rows: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
        """The inputs as a column, each from its own row and at its own time."""
        piece = read(self.pieces, rows)
        share = (times - piece.origin) * piece.rate
        *lower, u = tf.unstack(piece.polynomial, axis=1)
        for coefficient in reversed(lower):
            u = u * share + coefficient
        return u[:, None]

    def rows(self, times: tf.Tensor) -> tf.Tensor:
        """For each input, the last piece that has begun by its time, by bisection."""
        rows = self.first
        for bit in reversed(range(self.pieces.begin.shape[0].bit_length())):
            further = tf.minimum(rows + 2**bit, self.last)
            rows = tf.where(read(self.pieces.begin, further) <= times, further, rows)
        return rows
