"""The classical Runge-Kutta method, which finds a number of equal steps for each interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear.calculus import all_finite, each, flat, nested, traced_once
from cdkf_tf.kernels.nonlinear.crossings import NODES
from cdkf_tf.kernels.nonlinear.solver import GAVE_UP, Context, Equations, Solved, Trial
from cdkf_tf.kernels.nonlinear.system import Control
from cdkf_tf.kernels.scan import read, write
from cdkf_tf.runtime.compilation import pullback

ORDER = STAGES = 4
STABLE = 2.6
"""The method is stable for any decaying mode whose rate, times the step, is below this."""
_TABLEAU = np.array(
    [[0, 1 / 2, 1 / 2, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1, 0], [1, 0, -2, 1]]
)
# The same method with an estimate of third order, and its states within a step: Hairer, Nørsett and
# Wanner, "Solving ordinary differential equations I", table II.4.2 and section II.6.
_ZONNEVELD = (
    np.array(
        [[0, 0, 0, 0, 0], [16, 0, 0, 0, 0], [0, 16, 0, 0, 0], [0, 0, 32, 0, 0], [5, 7, 13, -1, 0]]
    )
    / 32
)
_ZONNEVELD_ERROR = np.array([2, -6, -6, -6, 16]) / 3
_DENSE = (
    NODES[1:, None] ** np.arange(1, 4)
    @ np.array([[6, 0, 0, 0, 0], [-9, 6, 6, -3, 0], [4, -4, -4, 4, 0]])
    / 6
)
# What the rounding of some hundred steps can add up to.
_ROUNDING = 1e-13

# The check splits each step into two unequal ones. Were they equal, a periodic drift could show
# the same phase to every stage of both.
_SKEW = 0.0901699
# Below this error the fourth order shows, so the steps that are needed can be predicted.
_ASYMPTOTIC = 1e-2
_SAFETY = 1.1
_LEAST_GROWTH, _BLIND_GROWTH, _MOST_GROWTH = 1.25, 2.0, 8.0
# Near a root of zero the error falls only slowly. At the limit of steps this much will do,
# as ln L is checked as a whole too.
_TOLERABLE = 1e-4
# An interval takes over no more steps than this from the one before, which may have been hard.
_MOST_INHERITED = 8


class _Stage(NamedTuple):
    """One of a step's four evaluations of the rates."""

    time: tf.Tensor
    """The share of the step at which it stands."""
    weight: tf.Tensor
    """Of its rates in the step's result."""
    lead: tf.Tensor
    """Of its rates in the next stage's point."""
    strain: tf.Tensor
    """Of its rates in the step's strain, which is (h λ)⁴ x / 4 for dx/dt = λ x.

    That is no estimate of the error, but it grows with it, and takes no further evaluation.
    """


class _Extra(NamedTuple):
    """What a step also works out, for each of the first two that is not ()."""

    strain: Any = ()
    trail: Any = ()
    """Room for the stages' points, which go in from the `position`."""
    position: Any = 0


def _stage(i: tf.Tensor | int) -> _Stage:
    return _Stage(*(row[i] if isinstance(i, int) else tf.gather(row, i) for row in _TABLEAU))


def _flattened(state: Any) -> Any:
    """XLA adds flat arrays by vector instructions, but matrices with short rows entry by entry."""
    return each(lambda part: tf.reshape(part, [-1]), state)


def _shaped(parts: Any, like: Any) -> Any:
    return each(lambda part, model: tf.reshape(part, model.shape), parts, like)


class RungeKutta:
    """The method for one set of equations.

    The stages are a loop, so the compiler meets the equations once and not four times. For a few
    states the code is quicker if they are `unrolled`.
    """

    def __init__(self, equations: Equations, *, unrolled: bool) -> None:
        self._equations, self._unrolled = equations, unrolled
        self._rates = traced_once(equations.rates)
        self._pulled = traced_once(self._pull)

    def _pull(self, context: Context, s: tf.Tensor, point: Any, by_rates: Any) -> Any:
        constants, interval = context
        return pullback(
            lambda inputs: self._equations.rates((inputs[1], interval), s, inputs[0]),
            (point, constants),
            by_rates,
        )

    def _over_stages(self, body: Callable[..., Any], carried: Any) -> Any:
        if self._unrolled:
            for i in range(STAGES):
                carried = body(i, *carried)
            return carried
        return tf.while_loop(
            lambda i, *_: i < STAGES, lambda i, *rest: (i + 1, *body(i, *rest)), (0, *carried)
        )[1:]

    def _step(
        self, context: Context, s: tf.Tensor, share: tf.Tensor, state: Any, extra: _Extra
    ) -> tuple[Any, _Extra]:
        """One step, over the `share` of the interval that follows the share s."""
        h, begin = share * context[1].length, _flattened(state)

        def evaluate(i: tf.Tensor, point: Any, result: Any, strain: Any, trail: Any) -> Any:
            stage, point = _stage(i), _shaped(point, state)
            rates = _flattened(self._rates(context, s + stage.time * share, point))

            def plus(sums: Any, weight: tf.Tensor) -> Any:
                return each(lambda z, rate: z + (h * weight) * rate, sums, rates)

            return (
                plus(begin, stage.lead),
                plus(result, stage.weight),
                plus(strain, stage.strain) if strain else (),
                write(trail, extra.position + i, point) if trail else (),
            )

        start = (begin, begin, each(tf.zeros_like, extra.strain), extra.trail)
        _, result, strain, trail = self._over_stages(evaluate, start)
        return _shaped(result, state), _Extra(strain, trail)

    def _march(self, context: Context, state: Any, count: tf.Tensor, extra: _Extra) -> Any:
        share = 1 / tf.cast(count, tf.float64)

        def advance(j: tf.Tensor, state: Any, strain: Any, trail: Any) -> Any:
            s = tf.cast(j, tf.float64) * share
            state, extra = self._step(context, s, share, state, _Extra(strain, trail, STAGES * j))
            return j + 1, state, extra.strain, extra.trail

        _, state, *rest = tf.while_loop(lambda j, *_: j < count, advance, (0, state, *extra[:2]))
        return state, _Extra(*rest)

    def fixed(self, context: Context, state: Any, count: tf.Tensor, *_: Any) -> Solved:
        """Cross the interval in `count` steps."""
        state = self._march(context, state, count, _Extra())[0]
        return Solved(state, count, tf.zeros((), tf.float64))

    def strained(self, context: Context, state: Any, count: tf.Tensor) -> tuple[Any, Any]:
        """The state after `count` steps, and the last one's strain.

        The first ones may strain on a fast mode that has died away by the end, and do no harm.
        """
        after, extra = self._march(
            context, state, count, _Extra(each(tf.zeros_like, _flattened(state)))
        )
        return after, _shaped(extra.strain, state)

    def backward(
        self, context: Context, state: Any, count: tf.Tensor, cotangents: Any, trail: Any
    ) -> tuple[tuple[Any, Any], Any]:
        """Carry the gradient of `fixed` back to its first state, and add to that by the constants.

        `cotangents` holds both. `trail` is room for the points of all stages, and is returned too.
        """
        share = 1 / tf.cast(count, tf.float64)
        h = share * context[1].length
        trail = self._march(context, state, count, _Extra(trail=trail))[1].trail

        def undo_step(j: tf.Tensor, by_result: Any, by_constants: Any) -> Any:
            def undo(turn: tf.Tensor, by_next: Any, by_state: Any, by_constants: Any) -> Any:
                i = STAGES - 1 - turn
                stage = _stage(i)
                by_point, part = self._pulled(
                    context,
                    (tf.cast(j, tf.float64) + stage.time) * share,
                    read(trail, STAGES * j + i),
                    each(
                        lambda a, b: h * stage.weight * a + h * stage.lead * b, by_result, by_next
                    ),
                )
                return by_point, each(tf.add, by_state, by_point), each(tf.add, by_constants, part)

            return j - 1, *self._over_stages(undo, (by_result, by_result, by_constants))[1:]

        undone = tf.while_loop(lambda j, *_: j >= 0, undo_step, (count - 1, *cotangents))
        return undone[1:], trail

    def _split(self, context: Context, state: Any, count: tf.Tensor) -> Any:
        """Cross the interval with each of `count` steps split in two."""
        half = 0.5 / tf.cast(count, tf.float64)

        def advance(j: tf.Tensor, state: Any) -> tuple[tf.Tensor, Any]:
            late = _SKEW * tf.cast(j & 1, tf.float64)
            s, share = half * (tf.cast(j, tf.float64) + late), half * (1 + _SKEW - 2 * late)
            return j + 1, self._step(context, s, share, state, _Extra())[0]

        return tf.while_loop(lambda j, _: j < 2 * count, advance, (0, state))[1]

    def start(self) -> tf.Tensor:
        """The memory is the steps in a unit of time that would just have kept the tolerance."""
        return tf.zeros((), tf.float64)

    def __call__(
        self, context: Context, state: Any, least: tf.Tensor, control: Control, memory: tf.Tensor
    ) -> Solved:
        """Raise the number of steps until splitting them changes less than the tolerance.

        The state that is returned is that of the split steps, and so about 15 times more exact.
        """

        def attempt(count: tf.Tensor, _: Solved) -> tuple[tf.Tensor, Solved]:
            coarse = self.fixed(context, state, count).state
            fine = self._split(context, state, tf.where(all_finite(coarse), count, 0))
            shares = each(
                lambda a, b, size: tf.reduce_sum(tf.square((a - b) / size)),
                coarse,
                fine,
                self._equations.scales(context, state, fine),
            )
            error = tf.sqrt(tf.add_n(tf.nest.flatten(shares)))
            rate = self._equations.stiffness(context, 1.0, fine)
            reach = rate * context[1].length / tf.cast(count, tf.float64) / STABLE
            error = tf.where(reach > 1, tf.maximum(error, control.tolerance * reach**ORDER), error)
            growth = _SAFETY * tf.sqrt(tf.sqrt(error / control.tolerance))
            growth = tf.clip_by_value(growth, _LEAST_GROWTH, _MOST_GROWTH)
            growth = tf.where(error < _ASYMPTOTIC, growth, np.float64(_BLIND_GROWTH))
            more = tf.cast(tf.math.ceil(tf.cast(count, tf.float64) * growth), tf.int32)
            at_limit = count >= control.max_steps
            good = (error <= control.tolerance) | (at_limit & (error <= _TOLERABLE))
            following = tf.where(good | at_limit, 0, tf.minimum(more, control.max_steps))
            return following, Solved(fine, tf.where(good, count, GAVE_UP), error)

        length = context[1].length
        inherited = tf.cast(tf.math.ceil(tf.minimum(memory * length, _MOST_INHERITED)), tf.int32)
        guess = tf.clip_by_value(tf.maximum(least, inherited), 1, control.max_steps)
        nothing = Solved(state, tf.constant(0), tf.zeros((), tf.float64))
        first = tf.where(length > 0, guess, 0)
        solved = tf.while_loop(lambda count, _: count > 0, attempt, (first, nothing))[1]
        needed = tf.cast(solved.steps, tf.float64) * tf.sqrt(
            tf.sqrt(solved.error / control.tolerance)
        )
        return solved._replace(memory=tf.math.divide_no_nan(needed, length))

    def trial(self, context: Context, state: Any, _: Control) -> Trial:
        """One step over the whole interval, with a fifth stage that estimates its error."""
        begin, length = flat(state), context[1].length

        def evaluate(i: tf.Tensor, stages: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            weights = tf.gather(_ZONNEVELD, i)
            point = nested(begin + tf.reduce_sum(weights[:, None] * stages, 0), state)
            rates = self._rates(context, tf.reduce_sum(weights), point)
            return i + 1, write(stages, i, length * flat(rates))

        blank = tf.zeros((len(_ZONNEVELD), begin.shape[0]), tf.float64)
        stages = tf.while_loop(lambda i, _: i < len(_ZONNEVELD), evaluate, (0, blank))[1]
        path = begin + tf.reduce_sum(_DENSE[:, :, None] * stages, 1)
        error = tf.reduce_sum(_ZONNEVELD_ERROR[:, None] * stages, 0)
        return Trial(path, error, tf.constant(1), _ROUNDING, explicit=1.0)
