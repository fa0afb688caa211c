"""Two ways to hold a matrix for each of some interval lengths, with the algebra on each.

Vector instructions work on neighbours in memory. The rows of a small matrix are too short for
them, so for many lengths it is several times quicker to keep the lengths side by side.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import linalg
from cdkf_tf.runtime.compilation import stored, with_gradient

# Each term that is written out lengthens the compilation.
_MOST_TERMS = 16


class LengthsFirst:
    """The usual stack, lengths × rows × columns. A single matrix will also do."""

    product = staticmethod(linalg.product)
    transpose = staticmethod(linalg.transpose)

    @staticmethod
    def polynomials(coefficients: Sequence[tf.Tensor], tau: tf.Tensor) -> list[tf.Tensor]:
        """The matrices at the τ of some polynomials of one degree, each a stack by rising power."""
        powers = _powers(tau[:, None], np.arange(coefficients[0].shape[0]))
        return [linalg.combine(powers, one) for one in coefficients]

    @staticmethod
    def mixed(A: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
        """Of equal blocks of columns, block j becomes the sum of block i times weights[i, j]."""
        identity = np.eye(A.shape[-1] // len(weights))
        return linalg.product(A, tf.constant(np.kron(weights, identity)))

    @staticmethod
    def shared(matrix: np.ndarray) -> tf.Tensor:
        """One matrix for all the lengths."""
        return tf.constant(matrix)

    @staticmethod
    def columns(A: tf.Tensor) -> int:
        """How many each matrix has."""
        return A.shape[-1]

    @staticmethod
    def stack(A: tf.Tensor) -> tf.Tensor:
        """The matrices as the usual stack."""
        return A


class LengthsLast:
    """The same on rows × columns × lengths."""

    @staticmethod
    def product(first: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
        return functools.reduce(_product, others, first)

    @staticmethod
    def transpose(A: tf.Tensor) -> tf.Tensor:
        return tf.transpose(A, [1, 0, 2])

    @staticmethod
    def polynomials(coefficients: Sequence[tf.Tensor], tau: tf.Tensor) -> list[tf.Tensor]:
        powers = _powers(tau, np.arange(coefficients[0].shape[0])[:, None])

        def values(polynomial: tf.Tensor) -> tf.Tensor:
            terms, rows, columns = polynomial.shape
            flat = tf.reshape(polynomial, [terms, rows * columns])
            found = tf.matmul(flat, powers, transpose_a=True)
            return tf.reshape(found, [rows, columns, tau.shape[0]])

        return [values(one) for one in coefficients]

    @staticmethod
    def mixed(A: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
        blocks = tf.reshape(A, [A.shape[0], len(weights), -1])
        alike = tf.broadcast_to(weights[..., None], [*weights.shape, blocks.shape[2]])
        return tf.reshape(_product(blocks, alike), A.shape)

    @staticmethod
    def shared(matrix: np.ndarray) -> tf.Tensor:
        return tf.constant(matrix[..., None])

    @staticmethod
    def columns(A: tf.Tensor) -> int:
        return A.shape[1]

    @staticmethod
    def stack(A: tf.Tensor) -> tf.Tensor:
        return tf.transpose(A, [2, 0, 1])


Layout = type[LengthsFirst] | type[LengthsLast]


def _powers(tau: tf.Tensor, exponents: np.ndarray) -> tf.Tensor:
    """τ to the exponents, by their binary digits."""
    powers = np.ones(exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        powers = powers * tf.where(exponents >> bit & 1 == 1, tau, np.float64(1))
        tau = tau * tau
    return powers


def _written_out(A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    """A B term by term, since XLA does not use vector instructions for a reduction here."""
    A, B = stored(A, B)
    if A.shape[1] > _MOST_TERMS:
        return tf.reduce_sum(A[:, :, None] * B[None], 1)
    return functools.reduce(tf.add, (A[:, k, None] * B[None, k] for k in range(A.shape[1])))


def _product(A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    if not B.shape[1]:  # As for a model without an input.
        return B

    def with_pullback(factors: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, Any]:
        At, Bt = map(LengthsLast.transpose, factors)
        return _written_out(*factors), lambda by: (_written_out(by, Bt), _written_out(At, by))

    return with_gradient(with_pullback, (A, B))
