"""The classical Runge-Kutta method, with a number of equal steps that it finds for each interval."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear.calculus import each, traced_once
from cdkf_tf.kernels.nonlinear.solver import Context, Equations, Solved
from cdkf_tf.kernels.nonlinear.system import Control

ORDER = 4

# The check splits each step into two unequal ones. Were they equal, a periodic drift could show
# the same phase to every stage of both.
_SKEW = 0.0901699
# Below this error the fourth order shows, so the steps that are needed can be predicted.
_ASYMPTOTIC = 1e-2
_SAFETY = 1.1
_LEAST_GROWTH, _BLIND_GROWTH, _MOST_GROWTH = 1.25, 2.0, 8.0
# Where the drift has a kink the error falls only slowly. At the limit of steps this much will do,
# as ln L is checked as a whole too.
_TOLERABLE = 1e-4


class RungeKutta:
    """The method for one set of equations."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._traced_step = traced_once(self.step)

    def step(self, context: Context, s: tf.Tensor, share: tf.Tensor, state: Any) -> Any:
        """One step, over the `share` of the interval that follows the share s."""
        rates, h = self._equations.rates, share * context[1].length

        def moved(by: Any, length: tf.Tensor) -> Any:
            return each(lambda z, rate: z + length * rate, state, by)

        k1 = rates(context, s, state)
        k2 = rates(context, s + share / 2, moved(k1, h / 2))
        k3 = rates(context, s + share / 2, moved(k2, h / 2))
        k4 = rates(context, s + share, moved(k3, h))
        return moved(each(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), h / 6)

    def nth_step(self, context: Context, j: tf.Tensor, count: tf.Tensor, state: Any) -> Any:
        """Step j of `count` equal ones."""
        share = 1 / tf.cast(count, tf.float64)
        return self._traced_step(context, tf.cast(j, tf.float64) * share, share, state)

    def fixed(self, context: Context, state: Any, count: tf.Tensor, _: Any = None) -> Solved:
        """Cross the interval in `count` steps."""
        _, state = tf.while_loop(
            lambda j, _: j < count,
            lambda j, state: (j + 1, self.nth_step(context, j, count, state)),
            (0, state),
        )
        return Solved(state, count, tf.zeros((), tf.float64))

    def _split(self, context: Context, state: Any, count: tf.Tensor) -> Any:
        """Cross the interval with each of `count` steps split in two."""
        half = 0.5 / tf.cast(count, tf.float64)

        def advance(j: tf.Tensor, state: Any) -> tuple[tf.Tensor, Any]:
            late = _SKEW * tf.cast(j & 1, tf.float64)
            s, share = half * (tf.cast(j, tf.float64) + late), half * (1 + _SKEW - 2 * late)
            return j + 1, self._traced_step(context, s, share, state)

        return tf.while_loop(lambda j, _: j < 2 * count, advance, (0, state))[1]

    def checked(self, context: Context, state: Any, guess: tf.Tensor, control: Control) -> Solved:
        """Raise the steps from `guess` until splitting them changes less than the tolerance.

        The state that is returned is that of the split steps, and so about 15 times more exact.
        """

        def attempt(count: tf.Tensor, _: Solved) -> tuple[tf.Tensor, Solved]:
            coarse, fine = (
                self.fixed(context, state, count).state,
                self._split(context, state, count),
            )
            shares = each(
                lambda a, b, size: tf.reduce_sum(tf.square((a - b) / size)),
                coarse,
                fine,
                self._equations.scales(state, fine),
            )
            error = tf.sqrt(tf.add_n(tf.nest.flatten(shares)))
            growth = _SAFETY * tf.sqrt(tf.sqrt(error / control.tolerance))
            growth = tf.clip_by_value(growth, _LEAST_GROWTH, _MOST_GROWTH)
            growth = tf.where(error < _ASYMPTOTIC, growth, np.float64(_BLIND_GROWTH))
            more = tf.cast(tf.math.ceil(tf.cast(count, tf.float64) * growth), tf.int32)
            at_limit = count >= control.max_steps
            good = (error <= control.tolerance) | (at_limit & (error <= _TOLERABLE))
            following = tf.where(good | at_limit, 0, tf.minimum(more, control.max_steps))
            return following, Solved(fine, tf.where(good, count, -1), error)

        first = tf.where(context[1].length > 0, tf.clip_by_value(guess, 1, control.max_steps), 0)
        nothing = Solved(state, tf.constant(0), tf.zeros((), tf.float64))
        return tf.while_loop(lambda count, _: count > 0, attempt, (first, nothing))[1]
