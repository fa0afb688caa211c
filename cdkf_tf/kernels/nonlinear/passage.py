"""One pass of the filter that keeps all it finds, for states, predictions and smoothing."""

from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.nonlinear import moments
from cdkf_tf.kernels.nonlinear.calculus import choose
from cdkf_tf.kernels.nonlinear.moments import Constants, Filter, Prediction
from cdkf_tf.kernels.nonlinear.sweep import Setup, Swept, Turn, solver_for, sweep
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Records, Steps


class Restarts(NamedTuple):
    """Where `chosen` holds, a step begins from this belief and not from the step before."""

    chosen: Any
    belief: Belief


class Passage(NamedTuple):
    """What each step emits."""

    belief: Belief
    """Given the step's reading, with the Φ and Q that led to the step's end."""
    prior: Belief
    expected: Prediction
    """The state and every output, before the reading."""
    u: Any
    steps: Any
    readings: Any = ()
    """If the model has Readings, `before` and `log_chances` of their Updated."""


def passage(
    setup: Setup,
    records: Records,
    steps: Steps,
    guesses: tf.Tensor,
    restarts: Restarts,
    control: Control,
) -> Swept:
    """Filter within the tolerance. The totals are chi."""
    equations = Filter(setup.laws, setup.filter)
    solve = solver_for(setup, equations, equations.ode)

    def begin(values: tf.Tensor, _: Any) -> Any:
        constants, prior = equations.begin(values)
        return constants, (prior, solve.start())

    def step(constants: Constants, state: Any, item: Any, shared: Any) -> Turn:
        (belief, memory), (data, least, restart), (control, pieces) = state, item, shared
        event = setup.event(data, pieces)
        belief = moments.following(choose(restart.chosen, restart.belief, belief), noise=True)
        belief = equations.kick(constants, event, belief)
        solved = solve((constants, event.interval), belief, least, control, memory)
        prior = equations.clipped(solved.state)
        expected = equations.predict(constants, event.reading, prior)
        readings: Any = ()
        if setup.laws.readings is None:
            seen = moments.masked(expected, event.reading)
            after, chi, _ = equations.update(prior, seen, event.reading)
            onward = after
        else:
            after, onward, new = equations.match(constants, event.reading, prior)
            chi, readings = new.chi, (new.before, new.log_chances)
        emit = Passage(
            after._replace(Phi=prior.Phi, Q=prior.Q),
            Belief(prior.x, prior.P),
            expected,
            equations.input_at(constants, event.reading),
            solved.steps,
            readings,
        )
        return Turn((onward, solved.memory), chi, solved.steps, emit)

    shared = control, records.pieces
    return sweep(begin, step, records, (steps, guesses, restarts), shared, control.budget)
