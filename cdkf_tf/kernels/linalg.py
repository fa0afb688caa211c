"""Linear algebra on small matrices, in ops that XLA fuses. Vectors are columns."""

import numpy as np
import tensorflow as tf

# Up to this many multiplications, a product in elementwise ops beats XLA's call to a library.
_ELEMENTWISE_UP_TO = 16**3
_UNROLL_UP_TO = 3


def product(first: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
    """Multiply matrices, or stacks of them, from left to right."""
    for other in others:
        if first.shape[-1] == 1:
            first = first * other
        elif first.shape[-2] * first.shape[-1] * other.shape[-1] <= _ELEMENTWISE_UP_TO:
            first = tf.reduce_sum(tf.expand_dims(first, -1) * tf.expand_dims(other, -3), -2)
        else:
            first = tf.matmul(first, other)
    return first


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

    Pivot i is the variance of entry i given the entries before it.
    """
    m = B.shape[-1]
    if m == 1:
        return 1 / B, B
    if m > _UNROLL_UP_TO:
        L = tf.linalg.cholesky(B)
        inverse_L = tf.linalg.triangular_solve(L, np.eye(m))
        return product(transpose(inverse_L), inverse_L), tf.square(diagonal(L))
    # The inverse by blocks, with the last entry as the second block.
    inverse, pivots = invert(B[:-1, :-1])
    weights = product(inverse, B[:-1, -1:])
    pivot = B[-1:, -1:] - product(B[-1:, :-1], weights)
    residual = tf.concat([-weights, np.ones((1, 1))], 0)
    inverse = tf.pad(inverse, [[0, 1], [0, 1]]) + residual * transpose(residual) / pivot
    return inverse, tf.concat([pivots, pivot], 0)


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
