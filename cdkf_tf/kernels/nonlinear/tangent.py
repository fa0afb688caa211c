"""The filter with its derivative along one direction in the parameters.

The sensitivity equations come from `tf.GradientTape`, and the solver integrates them forwards
beside the moments, within its tolerance. Nothing is integrated backwards in time, so this is as
stable as the filter itself, however stiff the model is.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.nonlinear import moments
from cdkf_tf.kernels.nonlinear.calculus import pushforward
from cdkf_tf.kernels.nonlinear.moments import Filter
from cdkf_tf.kernels.nonlinear.rk4 import RungeKutta
from cdkf_tf.kernels.nonlinear.solver import Equations
from cdkf_tf.kernels.nonlinear.sweep import Setup, Swept, Turn, solver_for, sweep
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Records, Steps, event_of


class Innovation(NamedTuple):
    """A reading's masked prediction. With `gains`, also the matrices before and after it."""

    mean: Any
    B: Any
    Phi: Any = ()
    H: Any = ()
    K: Any = ()


class Sensitivity(NamedTuple):
    """What each step emits."""

    value: Innovation
    change: Innovation
    mean_gross: Any
    variance_gross: Any
    """The changes of the mean and of B's diagonal, if the states' shares had not cancelled."""


def tangent(
    setup: Setup,
    records: Records,
    steps: Steps,
    counts: tf.Tensor,
    control: Control,
    blur: tf.Tensor,
    *,
    gains: bool,
) -> Swept:
    """The totals are the derivatives of chi. Values and states are (value, change) pairs."""
    equations = Filter(setup.laws, setup.filter)

    def rates(context: Any, s: tf.Tensor, beliefs: tuple[Belief, Belief]) -> Any:
        constants, interval = context
        return _along(
            lambda own, belief: equations.rates((own, interval), s, belief), constants, beliefs
        )

    def scales(context: Any, before: Any, after: Any) -> tuple[Belief, Belief]:
        sizes = equations.scales((context[0][0], context[1]), before[0], after[0])
        return sizes, sizes

    both = Equations(rates, scales)
    solve = (
        RungeKutta(both, unrolled=False).fixed if setup.solver == "rk4" else solver_for(setup, both)
    )

    def begin(values: tuple[tf.Tensor, tf.Tensor], shared: Any) -> Any:
        value, change = pushforward(lambda at: equations.begin(at, shared[1]), *values)
        return tuple(zip(value, change, strict=True))

    def step(constants: Any, beliefs: Any, item: Any, shared: Any) -> Turn:
        (data, count), control = item, shared[0]
        event = event_of(data, setup.laws.r, setup.order)

        def depart(own: moments.Constants, belief: Belief) -> Belief:
            belief = moments.following(belief, noise=False) if gains else belief
            return equations.kick(own, event, belief)

        def arrive(own: moments.Constants, belief: Belief) -> Any:
            expected = equations.observe(own, event.reading, belief)
            after = moments.condition(belief, expected, event.reading)
            matrices = (belief.Phi, expected.H, after.K) if gains else ()
            return (
                after.belief,
                after.chi,
                Innovation(expected.mean, expected.B, *matrices),
                expected.H,
            )

        if gains or tf.is_tensor(event.impulse):
            beliefs = _along(depart, constants, beliefs)
        solved = solve((constants, event.interval), beliefs, count, control)
        (belief, _, value, H), (moved, by_chi, change, _) = _along(arrive, constants, solved.state)
        H, spread = tf.abs(H), solved.state[1]
        emit = Sensitivity(
            value,
            change,
            tf.abs(change.mean) + product(H, tf.abs(spread.x)),
            diagonal(tf.abs(change.B) + product(H, tf.abs(spread.P), transpose(H))),
        )
        return Turn((belief, moved), by_chi, solved.steps, emit)

    return sweep(begin, step, records, (steps, counts), (control, blur), control.budget)


def _along(function: Any, constants: Any, beliefs: Any) -> tuple[Any, Any]:
    """`function(constants, belief)` as a (value, change) pair, given such pairs."""
    inputs, changes = zip(constants, beliefs, strict=True)
    return pushforward(lambda pair: function(*pair), inputs, changes)
