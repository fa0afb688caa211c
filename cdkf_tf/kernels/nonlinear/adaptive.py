"""TensorFlow Probability's adaptive solvers, over one interval within a kernel's loop.

They see one flat vector, each entry divided by its size, over the time from 0 to 1. So their
tolerances mean the same in any units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear.flow import ode_solvers
from cdkf_tf.kernels.nonlinear.calculus import choose, each
from cdkf_tf.kernels.nonlinear.solver import Context, Equations, Solved
from cdkf_tf.kernels.nonlinear.system import Control

Rates = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

_ABSOLUTE_SHARE = 0.1
# A state that starts at zero gets its size from a look this far ahead.
_GLANCE = 1e-3
_NO_SIZE = 1e-100
_DEFAULT_SIZE = 1e-12
# The solvers would search for ever on a NaN. They step back from this.
_WALL = np.float64(1e100)
_DIFFERENCE = 1e-7
_FIRST_BDF_STEP = 1e-5


def solve(
    equations: Equations, name: str, context: Context, state: Any, _: tf.Tensor, control: Control
) -> Solved:
    """Cross the interval with "dopri5" or "bdf"."""
    length = context[1].length
    zero = tf.zeros((), tf.float64)

    def cross() -> Solved:
        slope = equations.rates(context, zero, state)
        ahead = each(lambda z, rate: z + _GLANCE * length * rate, state, slope)
        size = _flat(equations.scales(context, state, state))
        size = tf.where(size > _NO_SIZE, size, _flat(equations.scales(context, state, ahead)))
        size = tf.where(size > _NO_SIZE, size, np.float64(_DEFAULT_SIZE))

        def rates(s: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
            rate = _flat(equations.rates(context, s, _nested(z * size, state))) * length / size
            return tf.where(tf.abs(rate) < _WALL, rate, _WALL)

        z, steps, finished = _METHODS[name](rates, _flat(state) / size, control)
        finished &= tf.reduce_all(tf.abs(rates(zero + 1, z)) < _WALL)
        return Solved(_nested(z * size, state), tf.where(finished, steps, -1), control.tolerance)

    return tf.cond(length > 0, cross, lambda: Solved(state, tf.constant(0), zero))


def _dormand_prince(rates: Rates, z: tf.Tensor, control: Control) -> tuple[tf.Tensor, ...]:
    """The solver limits its steps by an assertion, which XLA drops, so it gets one at a time."""
    zero = tf.zeros((), tf.float64)

    def advance(steps: tf.Tensor, left: tf.Tensor, size: tf.Tensor, z: tf.Tensor) -> Any:
        solver = ode_solvers().DormandPrince(
            control.tolerance,
            _ABSOLUTE_SHARE * control.tolerance,
            first_step_size=tf.minimum(size, left),
        )
        after = solver.solve(lambda s, z: rates(1 - left + s, z), zero, z, zero[None])
        inner = after.solver_internal_state
        return steps + 1, left - inner.current_time, inner.step_size, inner.current_state

    def going(steps: tf.Tensor, left: tf.Tensor, size: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return (left > 0) & (steps < control.max_steps) & tf.reduce_all(tf.abs(z) < _WALL)

    steps, left, _, z = tf.while_loop(going, advance, (0, zero + 1, zero + 1, z))
    return z, steps, left <= 0


def _bdf(rates: Rates, z: tf.Tensor, control: Control) -> tuple[tf.Tensor, ...]:
    """Newton's iteration needs only a rough Jacobian, so that comes from differences."""
    size = z.shape[0]

    def jacobian(s: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        change = _DIFFERENCE * tf.maximum(tf.abs(z), 1)

        def evaluate(i: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            rate = rates(s, z + change * tf.one_hot(i, size, dtype=tf.float64))
            return i + 1, choose(tf.range(size + 1)[:, None] == i, rate[None], rows)

        blank = tf.zeros((size + 1, size), tf.float64)
        rows = tf.while_loop(lambda i, _: i <= size, evaluate, (0, blank))[1]
        return tf.transpose(rows[:-1] - rows[-1]) / change

    solver = ode_solvers().BDF(
        control.tolerance,
        _ABSOLUTE_SHARE * control.tolerance,
        first_step_size=np.float64(_FIRST_BDF_STEP),
        max_num_steps=control.max_steps,
    )
    result = solver.solve(rates, np.float64(0), z, np.ones(1), jacobian_fn=jacobian)
    diagnostics = result.diagnostics
    return result.states[0], diagnostics.num_matrix_factorizations, diagnostics.status == 0


_METHODS = {"dopri5": _dormand_prince, "bdf": _bdf}


def _flat(nested: Any) -> tf.Tensor:
    return tf.concat([tf.reshape(part, [-1]) for part in tf.nest.flatten(nested)], 0)


def _nested(vector: tf.Tensor, like: Any) -> Any:
    parts = tf.nest.flatten(like)
    pieces = tf.split(vector, [part.shape.num_elements() for part in parts])
    shaped = [tf.reshape(piece, part.shape) for piece, part in zip(pieces, parts, strict=True)]
    return tf.nest.pack_sequence_as(like, shaped)
