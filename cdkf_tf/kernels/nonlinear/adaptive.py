"""TensorFlow Probability's adaptive solvers, over one interval within a kernel's loop.

They see one flat vector, each entry divided by its size, over the time from 0 to 1. So their
tolerances mean the same in any units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear.flow import ode_solvers
from cdkf_tf.kernels.nonlinear.calculus import choose, each, flat, nested, traced_once
from cdkf_tf.kernels.nonlinear.crossings import NODES
from cdkf_tf.kernels.nonlinear.solver import GAVE_UP, Context, Equations, Solved, Trial
from cdkf_tf.kernels.nonlinear.system import Control
from cdkf_tf.kernels.scan import stack_of, write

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
# A trial that needs more steps than this is made shorter. A stiff transient takes some hundreds.
_TRIAL_STEPS = 2000


class Adaptive:
    """The Solver "dopri5" or "bdf"."""

    def __init__(self, equations: Equations, name: str) -> None:
        self._equations = equations._replace(rates=traced_once(equations.rates))
        self._method = _METHODS[name]

    def start(self) -> tuple[()]:
        """It keeps no memory."""
        return ()

    def __call__(
        self, context: Context, state: Any, least: tf.Tensor, control: Control, memory: tuple[()]
    ) -> Solved:
        """Cross the interval."""

        def cross() -> Solved:
            path, steps, finished = self._through(np.ones(1), context, state, control)
            steps = tf.where(finished, steps, GAVE_UP)
            return Solved(nested(path[0], state), steps, control.tolerance)

        nothing = Solved(state, tf.constant(0), tf.zeros((), tf.float64))
        return tf.cond(context[1].length > 0, cross, lambda: nothing)

    def trial(self, context: Context, state: Any, control: Control) -> Trial:
        """Cross the interval, which may be too long: a branch can blow up beyond its switch."""
        control = control._replace(max_steps=tf.minimum(control.max_steps, _TRIAL_STEPS))
        path, steps, finished = self._through(NODES[1:], context, state, control)
        error = tf.where(finished, tf.zeros_like(path[0]), np.float64(np.inf))
        return Trial(path, error, steps, control.tolerance)

    def _through(
        self, shares: np.ndarray, context: Context, state: Any, control: Control
    ) -> tuple[tf.Tensor, ...]:
        """The flat states after these shares of the interval, the steps, and if all is well."""
        equations, length, zero = self._equations, context[1].length, tf.zeros((), tf.float64)
        slope = equations.rates(context, zero, state)
        ahead = each(lambda z, rate: z + _GLANCE * length * rate, state, slope)
        size = flat(equations.scales(context, state, state))
        size = tf.where(size > _NO_SIZE, size, flat(equations.scales(context, state, ahead)))
        size = tf.where(size > _NO_SIZE, size, np.float64(_DEFAULT_SIZE))

        def rates(s: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
            rate = flat(equations.rates(context, s, nested(z * size, state))) * length / size
            return tf.where(tf.abs(rate) < _WALL, rate, _WALL)

        path, steps, finished = self._method(rates, flat(state) / size, shares, control)
        finished &= tf.reduce_all(tf.abs(rates(zero + 1, path[-1])) < _WALL)
        return path * size, steps, finished


def _dormand_prince(
    rates: Rates, z: tf.Tensor, shares: np.ndarray, control: Control
) -> tuple[tf.Tensor, ...]:
    """The solver limits its steps by an assertion, which XLA drops, so it gets one at a time."""
    zero, gaps = tf.zeros((), tf.float64), np.append(np.diff(shares, prepend=0), 0)

    def advance(steps: Any, node: Any, left: Any, size: Any, z: Any, path: Any) -> Any:
        solver = ode_solvers().DormandPrince(
            control.tolerance,
            _ABSOLUTE_SHARE * control.tolerance,
            first_step_size=tf.minimum(size, left),
        )
        now = tf.gather(shares, node) - left
        after = solver.solve(lambda s, z: rates(now + s, z), zero, z, zero[None])
        inner = after.solver_internal_state
        left, path = left - inner.current_time, write(path, node, inner.current_state)
        node, left = choose(left > 0, (node, left), (node + 1, tf.gather(gaps, node + 1)))
        return steps + 1, node, left, inner.step_size, inner.current_state, path

    def going(steps: Any, node: Any, left: Any, size: Any, z: Any, path: Any) -> tf.Tensor:
        return (node < shares.size) & (steps < control.max_steps) & tf.reduce_all(tf.abs(z) < _WALL)

    start = (0, 0, zero + gaps[0], zero + 1, z, stack_of(z, shares.size))
    steps, node, *_, path = tf.while_loop(going, advance, start)
    return path, steps, node == shares.size


def _bdf(rates: Rates, z: tf.Tensor, shares: np.ndarray, control: Control) -> tuple[tf.Tensor, ...]:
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
    result = solver.solve(rates, np.float64(0), z, shares, jacobian_fn=jacobian)
    diagnostics = result.diagnostics
    return result.states, diagnostics.num_matrix_factorizations, diagnostics.status == 0


_METHODS = {"dopri5": _dormand_prince, "bdf": _bdf}
