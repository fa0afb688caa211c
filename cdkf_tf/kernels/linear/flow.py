"""The solvers. Each gives Φ(τ) = exp(A τ) for τ in [0, 1] and a small A, as a polynomial in τ.

That one polynomial serves every interval length, the input response and the noise covariance, so
there is one ODE problem per evaluation however uneven the times are.
"""

import functools
import importlib
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import combine, product, transpose
from cdkf_tf.runtime.compilation import with_gradient
from cdkf_tf.support.waiting import interruptibly

SOLVERS = ("dopri5", "bdf", "exact")
_ODE_MODULE = "tensorflow_probability.python.math.ode"

REACH = 1 / 8
"""The largest norm of A. The terms past `DEGREE` are then below rounding."""
DEGREE = 10

# The ODE solvers integrate Y = Φ - I - A τ - (A τ)² / 2, not Φ. Their tolerances then act on a
# small quantity, and so does the rounding of TensorFlow Probability's Runge-Kutta coefficients to
# float32, which would cost Φ itself its ninth digit. Y at five nodes fixes the powers 3 to 7.
_NODES = (1 - np.cos(np.pi * np.arange(2, 7) / 6)) / 2
_FIT = np.zeros((DEGREE - 2, len(_NODES)))
_FIT[: len(_NODES)] = np.linalg.inv(_NODES[:, None] ** np.arange(3, 3 + len(_NODES)))


class Tolerances(NamedTuple):
    """Tensors, so that changing them compiles nothing."""

    rtol: tf.Tensor
    atol: tf.Tensor
    max_steps: tf.Tensor


@functools.cache
def ode_solvers() -> Any:
    """`tfp.math.ode`, without the rest of the library. A kernel from the cache does not need it."""
    with warnings.catch_warnings():
        # It uses distutils and other deprecated things, about which a user can do nothing.
        warnings.simplefilter("ignore")
        return interruptibly(lambda: importlib.import_module(_ODE_MODULE))


def solve(A: tf.Tensor, tolerances: Tolerances, *, solver: str) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the coefficients of Φ(τ) by rising power, and whether the solver got to τ = 1."""
    terms = [tf.eye(A.shape[0], dtype=tf.float64)]
    for power in range(1, DEGREE + 1 if solver == "exact" else 3):
        terms.append(product(terms[-1], A) / power)
    if solver == "exact":
        return tf.stack(terms), tf.constant(True)
    integrate = _dormand_prince if solver == "dopri5" else _bdf
    Y, finished = integrate(A, product(A, terms[2]), tolerances)
    return tf.concat([tf.stack(terms), combine(_FIT, Y)], 0), finished


def _dormand_prince(
    A: tf.Tensor, forcing: tf.Tensor, tolerances: Tolerances
) -> tuple[tf.Tensor, tf.Tensor]:
    """Solve dY/dτ = A Y + forcing τ² from zero, and return Y at the nodes.

    The solver enforces its own step limit by an assertion, which XLA drops. So this loop asks for
    one accepted step at a time and counts them. That also lands on the nodes without interpolating.
    """
    nodes = tf.constant(_NODES)
    zero = tf.constant(0.0, tf.float64)

    def advance(
        steps: tf.Tensor,
        node: tf.Tensor,
        tau: tf.Tensor,
        size: tf.Tensor,
        Y: tf.Tensor,
        at_nodes: tf.Tensor,
    ) -> tuple[tf.Tensor, ...]:
        remaining = nodes[node] - tau
        solver = ode_solvers().DormandPrince(
            tolerances.rtol, tolerances.atol, first_step_size=tf.minimum(size, remaining)
        )
        after = solver.solve(
            lambda s, Y: product(A, Y) + forcing * tf.square(tau + s), zero, Y, zero[None]
        ).solver_internal_state
        at_nodes = tf.tensor_scatter_nd_update(at_nodes, [[node]], [after.current_state])
        node += tf.cast(after.current_time >= remaining, tf.int32)
        return (
            steps + 1,
            node,
            tau + after.current_time,
            after.step_size,
            after.current_state,
            at_nodes,
        )

    _, node, *_, at_nodes = tf.while_loop(
        lambda steps, node, *_: (node < len(_NODES)) & (steps < tolerances.max_steps),
        advance,
        (0, 0, zero, zero + 1, tf.zeros_like(A), tf.zeros([len(_NODES), *A.shape], tf.float64)),
    )
    return at_nodes, node == len(_NODES)


def _bdf(A: tf.Tensor, forcing: tf.Tensor, tolerances: Tolerances) -> tuple[tf.Tensor, tf.Tensor]:
    """The same as `_dormand_prince`, a column at a time so that the Jacobian is A itself."""
    solver = ode_solvers().BDF(
        tolerances.rtol, tolerances.atol, first_step_size=1e-4, max_num_steps=tolerances.max_steps
    )

    def column(forced: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        result = solver.solve(
            lambda tau, y: product(A, y[:, None])[:, 0] + forced * tf.square(tau),
            tf.constant(0.0, tf.float64),
            tf.zeros_like(forced),
            tf.constant(_NODES),
            jacobian_fn=lambda tau, y: A,
        )
        return result.states, result.diagnostics.status == 0

    Y, finished = tf.map_fn(column, transpose(forcing), fn_output_signature=(tf.float64, tf.bool))
    return tf.transpose(Y, [1, 2, 0]), tf.reduce_all(finished)


def beta(j: int, i: int) -> float:
    """The integral of (1 - s)ʲ sⁱ over [0, 1]."""
    return 1 / ((i + j + 1) * math.comb(i + j, i))


def depend_on(A: tf.Tensor, coefficients: tf.Tensor) -> tf.Tensor:
    """Return `coefficients`, tied to A on the gradient tape.

    The sensitivity equation has the solution dΦ(τ) = ∫ Φ(τ - s) dA Φ(s) ds, which needs only the
    polynomial at hand. Nothing is integrated backwards in time.
    """
    n = A.shape[0]
    powers = np.add.outer(range(DEGREE), range(DEGREE)) + 1
    weights = [[beta(j, i) for i in range(DEGREE)] for j in range(DEGREE)] * (powers <= DEGREE)

    def gradient(cotangent: tf.Tensor) -> tf.Tensor:
        c = transpose(coefficients[:DEGREE])
        middle = weights[:, :, None, None] * tf.gather(cotangent, np.minimum(powers, DEGREE))
        middle = tf.transpose(middle, [0, 2, 1, 3])
        right = product(tf.reshape(middle, [DEGREE * n, -1]), tf.reshape(c, [-1, n]))
        return tf.reduce_sum(product(c, tf.reshape(right, [DEGREE, n, n])), 0)

    return with_gradient(lambda _: (tf.identity(coefficients), gradient), A)
