"""chi = -ln L: by a solver that controls its error, and by given RK4 steps with its gradient."""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal
from cdkf_tf.kernels.nonlinear import moments, rk4
from cdkf_tf.kernels.nonlinear.calculus import all_finite, each, traced_once
from cdkf_tf.kernels.nonlinear.moments import Constants, Filter
from cdkf_tf.kernels.nonlinear.rk4 import STAGES, RungeKutta
from cdkf_tf.kernels.nonlinear.solver import Equations
from cdkf_tf.kernels.nonlinear.sweep import Setup, Swept, Turn, solver_for, sweep
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Event, Records, Steps, event_of
from cdkf_tf.kernels.scan import read, stack_of, write
from cdkf_tf.runtime.compilation import pullback

_TINY = 1e-280


def survey(
    setup: Setup,
    records: Records,
    steps: Steps,
    guesses: tf.Tensor,
    control: Control,
    blur: Any,
    *,
    watch_slope: bool,
) -> Swept:
    """Filter within the tolerance. The totals are chi, and each step emits its steps and error.

    With `watch_slope` the error of Φ counts too. Where P is zero, a state at rest would otherwise
    pass with steps that are too long for its derivatives.
    """
    equations = Filter(setup.laws, setup.filter)
    solve = solver_for(setup, Equations(equations.rates, equations.scales))

    def begin(values: tf.Tensor, shared: Any) -> Any:
        _, blur = shared
        constants, prior = equations.begin(values, blur)
        return constants, (prior, tf.zeros((), tf.float64))

    def step(constants: Constants, state: Any, item: Any, shared: Any) -> Turn:
        (belief, pace), (data, least), (control, _) = state, item, shared
        event = event_of(data, setup.laws.r, setup.order)
        belief = equations.kick(constants, event, belief)
        if watch_slope:
            belief = moments.following(belief, noise=False)
        guess = tf.maximum(least, rk4.steps_at(pace, event.interval))
        solved = solve((constants, event.interval), belief, guess, control)
        pace = rk4.pace_of(solved, event.interval, control)
        belief, chi = _update(equations, constants, event, solved.state)
        return Turn((belief, pace), chi, solved.steps, (solved.steps, solved.error))

    return sweep(begin, step, records, (steps, guesses), (control, blur), control.budget)


def _update(
    equations: Filter, constants: Constants, event: Event, belief: Belief
) -> tuple[Belief, tf.Tensor]:
    expected = equations.observe(constants, event.reading, belief)
    after = moments.condition(belief, expected, event.reading)
    return after.belief, after.chi


def _relative(strain: Belief, start: Belief, end: Belief) -> tf.Tensor:
    """The strains of the means and of the variances, over their sizes."""
    variance = tf.abs(diagonal(start.P + end.P)) + _TINY
    size = tf.abs(start.x) + tf.abs(end.x) + tf.sqrt(variance)
    return tf.abs(tf.concat([strain.x / size, diagonal(strain.P) / variance], 0))


class _Memory(NamedTuple):
    """The states that the way back needs."""

    before: Belief
    """At the beginning of each step."""
    prior: Belief
    """Just before each reading."""
    trail: Belief
    """At each stage of the RK4 steps of one interval."""


def criterion(
    setup: Setup,
    records: Records,
    steps: Steps,
    counts: tf.Tensor,
    window: tuple[tf.Tensor, tf.Tensor],
    blur: Any,
    *,
    capacity: int,
) -> tf.Tensor:
    """For each row: chi by these `counts` of RK4 steps, its gradient, and the largest strains.

    Those are relative, for each state's mean and then its variance. They are -1 if the row's values
    make no model.
    The gradient is found only if chi lies within the `window`, and is otherwise zero.

    Going forwards this keeps two states for each reading. Going backwards it crosses each interval
    again, in up to `capacity` steps, and then repeats each stage under a `tf.GradientTape`.
    """
    equations = Filter(setup.laws, setup.filter)
    method = RungeKutta(Equations(equations.rates, equations.scales), unrolled=setup.unrolled)
    begin, update = equations.begin, functools.partial(_update, equations)
    kick = traced_once(equations.kick)

    def event_at(k: tf.Tensor) -> Event:
        return event_of(read(steps, k), setup.laws.r, setup.order)

    def forward(constants: Constants, belief: Belief, span: Any, memory: _Memory) -> Any:
        def step(
            k: tf.Tensor, belief: Belief, chi: Any, worst: Any, before: Any, priors: Any
        ) -> Any:
            event = event_at(k)
            start = kick(constants, event, belief)
            prior, strain = method.strained((constants, event.interval), start, read(counts, k))
            worst = tf.maximum(worst, _relative(strain, start, prior))
            after, term = update(constants, event, prior)
            before, priors = write(before, k, belief), write(priors, k, prior)
            return k + 1, after, chi + term, worst, before, priors

        first, last = span
        zeros = tf.zeros((), tf.float64), tf.zeros((2 * belief.x.shape[0], 1), tf.float64)
        _, _, chi, worst, before, priors = tf.while_loop(
            lambda k, _, chi, *rest: (k < last) & (chi < np.inf),
            step,
            (first, belief, *zeros, memory.before, memory.prior),
        )
        return chi, worst[:, 0], _Memory(before, priors, memory.trail)

    def backward(constants: Constants, prior: Belief, span: Any, memory: _Memory) -> Any:
        def step(k: tf.Tensor, by_belief: Belief, by_constants: Constants, trail: Belief) -> Any:
            event, before = event_at(k), read(memory.before, k)
            by_belief, part = pullback(
                lambda inputs: update(inputs[1], event, inputs[0]),
                (read(memory.prior, k), constants),
                (by_belief, tf.ones((), tf.float64)),
            )
            (by_belief, by_constants), trail = method.backward(
                (constants, event.interval),
                kick(constants, event, before),
                read(counts, k),
                (by_belief, each(tf.add, by_constants, part)),
                trail,
            )
            if tf.is_tensor(event.impulse):
                by_belief, part = pullback(
                    lambda inputs: equations.kick(inputs[1], event, inputs[0]),
                    (before, constants),
                    by_belief,
                )
                by_constants = each(tf.add, by_constants, part)
            return k - 1, by_belief, by_constants, trail

        first, last = span
        zeros = each(tf.zeros_like, (prior, constants))
        start = (last - 1, *zeros, memory.trail)
        _, by_prior, by_constants, trail = tf.while_loop(lambda k, *_: k >= first, step, start)
        return (by_constants, by_prior), memory._replace(trail=trail)

    def run_record(record: tf.Tensor, rows: tf.Tensor, memory: _Memory) -> Any:
        values = read(records.values, record)
        first, last = tf.unstack(read(records.spans, record))
        constants, prior = begin(values, blur)
        chi, strain, memory = forward(constants, prior, (first, last), memory)
        strain = tf.where(all_finite((constants, prior)), strain, np.float64(-1))
        wanted = (window[0] <= chi) & (chi <= window[1])
        span = first, tf.where(wanted, last, first)
        cotangents, memory = backward(constants, prior, span, memory)
        gradient = pullback(lambda values: begin(values, blur), values, cotangents)
        return record + 1, write(rows, record, tf.concat([chi[None], gradient, strain], 0)), memory

    like = begin(read(records.values, 0), blur)[1]
    history = stack_of(like, counts.shape[0])
    rows = tf.zeros(np.add(records.values.shape, (0, 1 + 2 * like.x.shape[0])), tf.float64)
    start = (0, rows, _Memory(history, history, stack_of(like, STAGES * capacity)))
    return tf.while_loop(lambda record, *_: record < records.count, run_record, start)[1]
