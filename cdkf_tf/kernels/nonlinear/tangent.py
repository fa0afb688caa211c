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
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Records, Steps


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

    def plain(context: Any, beliefs: Any) -> Any:
        return (context[0][0], context[1]), beliefs[0]

    def lifted(function: Any, context: Any, beliefs: Any) -> Any:
        return _along(lambda own, belief: function((own, context[1]), belief), context[0], beliefs)

    def rates(context: Any, s: tf.Tensor, beliefs: tuple[Belief, Belief]) -> Any:
        return lifted(lambda context, belief: equations.rates(context, s, belief), context, beliefs)

    def scales(context: Any, before: Any, after: Any) -> tuple[Belief, Belief]:
        own, belief = plain(context, before)
        sizes = equations.scales(own, belief, after[0])
        return sizes, sizes

    both = Equations(rates, scales, plain=plain, lifted=lifted)
    solver = solver_for(setup, equations, both)
    solve, start = (
        (solver.fixed, tuple) if isinstance(solver, RungeKutta) else (solver, solver.start)
    )

    def begin(values: tuple[tf.Tensor, tf.Tensor], shared: Any) -> Any:
        value, change = pushforward(lambda at: equations.begin(at, shared[1]), *values)
        constants, beliefs = zip(value, change, strict=True)
        return constants, (beliefs, start())

    def step(constants: Any, state: Any, item: Any, shared: Any) -> Turn:
        (beliefs, memory), (data, count), (control, _, pieces) = state, item, shared
        event = setup.event(data, pieces)

        def depart(own: moments.Constants, belief: Belief) -> Belief:
            belief = moments.following(belief, noise=False) if gains else belief
            return equations.kick(own, event, belief)

        def arrive(own: moments.Constants, belief: Belief) -> Any:
            belief = equations.clipped(belief)
            if setup.laws.readings is not None:  # Then only the derivative of chi has a use.
                _, belief, new = equations.match(own, event.reading, belief)
                return belief, new.chi, Innovation(belief.x, belief.P), belief.P
            expected = equations.observe(own, event.reading, belief)
            after = equations.update(belief, expected, event.reading)
            matrices = (belief.Phi, expected.H, after.K) if gains else ()
            return (
                after.belief,
                after.chi,
                Innovation(expected.mean, expected.B, *matrices),
                expected.H,
            )

        if gains or tf.is_tensor(event.impulse):
            beliefs = _along(depart, constants, beliefs)
        solved = solve((constants, event.interval), beliefs, count, control, memory)
        (belief, _, value, H), (moved, by_chi, change, _) = _along(arrive, constants, solved.state)
        H, spread = tf.abs(H), solved.state[1]
        emit = Sensitivity(
            value,
            change,
            tf.abs(change.mean) + product(H, tf.abs(spread.x)),
            diagonal(tf.abs(change.B) + product(H, tf.abs(spread.P), transpose(H))),
        )
        return Turn(((belief, moved), solved.memory), by_chi, solved.steps, emit)

    return sweep(
        begin, step, records, (steps, counts), (control, blur, records.pieces), control.budget
    )


def _along(function: Any, constants: Any, beliefs: Any) -> tuple[Any, Any]:
    """`function(constants, belief)` as a (value, change) pair, given such pairs."""
    inputs, changes = zip(constants, beliefs, strict=True)
    return pushforward(lambda pair: function(*pair), inputs, changes)
