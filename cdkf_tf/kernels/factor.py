"""Square roots of covariances that may be singular."""

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.scan import Step, scan


def factor(Q: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return L and E with Q = L Lᵀ + E, for a covariance or a stack, by pivoted Cholesky.

    E is zero. It carries the gradient in the directions where Q is zero, which L cannot.
    """
    n = Q.shape[-1]
    variance = tf.stop_gradient(diagonal(Q))

    def eliminate(rest: tf.Tensor, *_: object) -> Step:
        share = tf.stop_gradient(tf.math.divide_no_nan(diagonal(rest), variance))[..., 0]
        real = tf.reduce_max(share, -1, keepdims=True) > n * np.finfo(float).eps
        pick = tf.one_hot(tf.argmax(share, -1), n, dtype=tf.float64) * tf.cast(real, tf.float64)
        pick = pick[..., None]
        column = product(rest, pick)
        column /= tf.sqrt(
            tf.where(real[..., None], product(transpose(pick), column), np.float64(1))
        )
        rest = (rest - column * transpose(column)) * (1 - pick) * transpose(1 - pick)
        return Step(rest, emit=column[..., 0])

    result = scan(eliminate, Q, n, data=tf.range(n))
    L = tf.transpose(result.emit, [*range(1, len(Q.shape)), 0])
    return L, result.state - tf.stop_gradient(result.state)
