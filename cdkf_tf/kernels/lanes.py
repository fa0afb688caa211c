"""Matrices whose entries may be vectors, along a last axis, with a lane for each problem.

The same few ops then serve several problems, and fill the processor's vector registers. Here the
matrix is always the first two axes. Without a third these are the functions of `linalg`.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import linalg

MATRIX = (0, 1)
"""The axes to reduce over, for one number in each lane."""


def like(constant: Any, other: tf.Tensor) -> Any:
    """A matrix that is the same in all lanes, ready to be combined with `other`."""
    return constant[..., None] if len(constant.shape) < len(other.shape) else constant


def identity(A: tf.Tensor) -> np.ndarray:
    """The identity with as many rows as A."""
    return like(np.eye(A.shape[0]), A)


def product(first: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
    """Multiply matrices from left to right."""
    if len(first.shape) == 2:
        return linalg.product(first, *others)
    for other in others:
        if first.shape[1] == 1:
            first = first * other
        else:
            first = tf.reduce_sum(tf.expand_dims(first, 2) * tf.expand_dims(other, 0), 1)
    return first


def transpose(A: tf.Tensor) -> tf.Tensor:
    """Aᵀ."""
    return tf.transpose(A, [1, 0, *range(2, len(A.shape))])


def symmetric(A: tf.Tensor) -> tf.Tensor:
    """(A + Aᵀ) / 2."""
    return 0.5 * (A + transpose(A))


def diagonal(A: tf.Tensor) -> tf.Tensor:
    """The diagonal of A, as a column."""
    return tf.reduce_sum(A * identity(A), 1, keepdims=True)


def invert(B: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """See `linalg.invert`. With lanes the code grows with the rows, which must be few."""
    if len(B.shape) == 2 or B.shape[0] == 1:
        return linalg.invert(B) if len(B.shape) == 2 else (1 / B, B)
    inverse, pivots = invert(B[:-1, :-1])
    weights = product(inverse, B[:-1, -1:])
    pivot = B[-1:, -1:] - product(B[-1:, :-1], weights)
    residual = tf.concat([-weights, tf.ones_like(pivot)], 0)
    inverse = tf.pad(inverse, [[0, 1], [0, 1], [0, 0]]) + residual * transpose(residual) / pivot
    return inverse, tf.concat([pivots, pivot], 0)
