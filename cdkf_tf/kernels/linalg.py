"""Linear algebra on small matrices, in ops that XLA fuses. Vectors are columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.runtime.compilation import with_gradient

# Up to this many multiplications, a product in elementwise ops beats XLA's call to a library.
_ELEMENTWISE_UP_TO = 16**3
_NARROW = 9
_UNROLL_UP_TO = 3


def product(first: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
    """Multiply matrices, or stacks of them, from left to right."""
    for other in others:
        if first.shape[-1] == 1:
            first = first * other
        elif first.shape[-2] * first.shape[-1] * other.shape[-1] <= _ELEMENTWISE_UP_TO:
            first = _elementwise(first, other)
        else:
            first = tf.matmul(first, other)
    return first


def _elementwise(A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.expand_dims(A, -1) * tf.expand_dims(B, -3), -2)


def combine(weights: tf.Tensor | np.ndarray, stack: tf.Tensor) -> tf.Tensor:
    """Return a new stack, whose entry i is the sum over j of weights[i, j] stack[j]."""
    flat = tf.reshape(stack, [stack.shape[0], stack.shape[1:].num_elements()])
    multiply = _elementwise if flat.shape[1] <= _NARROW else product
    return tf.reshape(
        multiply(tf.convert_to_tensor(weights), flat), [weights.shape[0], *stack.shape[1:]]
    )


def transpose(A: tf.Tensor) -> tf.Tensor:
    """Aᵀ, for a matrix or a stack."""
    return tf.linalg.matrix_transpose(A)


def symmetric(A: tf.Tensor) -> tf.Tensor:
    """(A + Aᵀ) / 2."""
    return 0.5 * (A + transpose(A))


def diagonal(A: tf.Tensor) -> tf.Tensor:
    """The diagonal of A, as a column."""
    return tf.reduce_sum(A * np.eye(A.shape[-1]), -1, keepdims=True)


def invert(B: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the inverse of a positive definite B, and a column of pivots whose product is det B.

    Pivot i is the variance of entry i given the entries before it. Only the pivots' product may
    be differentiated.
    """
    m = B.shape[-1]
    if m == 1:
        return 1 / B, B
    if m > _UNROLL_UP_TO:
        return with_gradient(_sweep, B)
    # The inverse by blocks, with the last entry as the second block.
    inverse, pivots = invert(B[:-1, :-1])
    weights = product(inverse, B[:-1, -1:])
    pivot = B[-1:, -1:] - product(B[-1:, :-1], weights)
    residual = tf.concat([-weights, np.ones((1, 1))], 0)
    inverse = tf.pad(inverse, [[0, 1], [0, 1]]) + residual * transpose(residual) / pivot
    return inverse, tf.concat([pivots, pivot], 0)


def _sweep(B: tf.Tensor) -> tuple[tuple[tf.Tensor, tf.Tensor], Callable[[Any], tf.Tensor]]:
    """`invert` as a loop of Gauss-Jordan sweeps, with its gradient in closed form."""
    m = B.shape[-1]

    def sweep(i: tf.Tensor, A: tf.Tensor, pivots: tf.Tensor) -> tuple[tf.Tensor, ...]:
        pick = tf.one_hot(i, m, dtype=tf.float64)[None]
        row = tf.gather(A, i)[None]
        pivot = tf.gather(row, i, axis=1)
        row = row * (1 - pick) - pick
        A = A * (1 - pick) * transpose(1 - pick) - transpose(row) * (row / pivot)
        return i + 1, A, pivots + transpose(pick) * pivot

    _, A, pivots = tf.while_loop(lambda i, *_: i < m, sweep, (0, B, tf.zeros((m, 1), tf.float64)))

    def gradient(cotangents: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        by_inverse, by_pivots = cotangents
        return -product(A, by_inverse, A) - tf.reduce_mean(by_pivots * pivots) * A

    return (-A, pivots), gradient


def row_basis(M: tf.Tensor) -> tf.Tensor:
    """Orthonormal columns Θ, one per row of the wide matrix M, such that M Θ Θᵀ = M.

    M Θ is a square factor of M Mᵀ. Holding Θ constant leaves the derivative of that product exact,
    whatever the rank of M, so Θ has no gradient.
    """
    rows, columns = M.shape
    position = np.arange(columns)[None]

    def reflect(k: tf.Tensor, M: tf.Tensor, Theta: tf.Tensor) -> tuple[tf.Tensor, ...]:
        # Householder's reflection of row k onto its k-th entry.
        at = tf.cast(k, tf.int64)
        v = tf.where(position >= at, tf.gather(M, k)[None], np.float64(0))
        v = tf.math.divide_no_nan(v, tf.reduce_max(tf.abs(v)))
        v += tf.where(position == at, tf.where(v < 0, -tf.norm(v), tf.norm(v)), np.float64(0))
        w = transpose(tf.math.divide_no_nan(2 * v, tf.reduce_sum(v * v)))
        return k + 1, M - product(M, w, v), Theta - product(Theta, w, v)

    start = (0, tf.stop_gradient(M), tf.eye(columns, dtype=tf.float64))
    return tf.while_loop(lambda k, *_: k < rows, reflect, start)[2][:, :rows]
