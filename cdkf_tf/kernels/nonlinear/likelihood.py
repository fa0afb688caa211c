"""chi = -ln L: by a solver that controls its error, and by given RK4 steps with its gradient."""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import diagonal
from cdkf_tf.kernels.nonlinear import moments
from cdkf_tf.kernels.nonlinear.calculus import all_finite, each, traced_once
from cdkf_tf.kernels.nonlinear.events import EventSolver
from cdkf_tf.kernels.nonlinear.moments import Constants, Filter
from cdkf_tf.kernels.nonlinear.rk4 import STAGES, RungeKutta
from cdkf_tf.kernels.nonlinear.sweep import Setup, Swept, Turn, solver_for, sweep
from cdkf_tf.kernels.nonlinear.switches import Switches
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Event, Records, Steps
from cdkf_tf.kernels.scan import read, stack_of, write
from cdkf_tf.runtime.compilation import pullback

_TINY = 1e-280
# A variance that falls further than this may be only the rounding of an exact reading.
_MOST_LEVERAGE = 1e8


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
    """Filter within the tolerance. The totals are chi. A step emits its steps, error and leverage.

    With `watch_slope` the error of Φ counts too. Where P is zero, a state at rest would otherwise
    pass with steps that are too long for its derivatives.
    """
    equations = Filter(setup.laws, setup.filter)
    solve = solver_for(setup, equations, equations.ode)

    def begin(values: tf.Tensor, shared: Any) -> Any:
        constants, prior = equations.begin(values, shared[1])
        return constants, (prior, solve.start())

    def step(constants: Constants, state: Any, item: Any, shared: Any) -> Turn:
        (belief, memory), (data, least), (control, _, pieces) = state, item, shared
        event = setup.event(data, pieces)
        belief = _watched(equations.kick(constants, event, belief), watch_slope)
        solved = solve((constants, event.interval), belief, least, control, memory)
        after, chi = updated(equations, constants, event, solved.state)
        emit = solved.steps, solved.error, _leverage(belief, solved.state, after)
        return Turn((after, solved.memory), chi, solved.steps, emit)

    shared = control, blur, records.pieces
    return sweep(begin, step, records, (steps, guesses), shared, control.budget)


def _leverage(start: Belief, prior: Belief, after: Belief) -> tf.Tensor:
    """How many times a step magnifies the relative errors of P, by cancelling what it inherited.

    It is near 1 once a filter has settled, and large where exact readings follow a vague start.
    """
    left = tf.abs(diagonal(after.P)) + tf.abs(diagonal(prior.P)) / _MOST_LEVERAGE + _TINY
    return tf.reduce_max(tf.minimum(diagonal(start.P), diagonal(prior.P)) / left)


def _watched(belief: Belief, watch_slope: bool) -> Belief:
    return moments.following(belief, noise=False) if watch_slope else belief


def updated(
    equations: Filter, constants: Constants, event: Event, belief: Belief
) -> tuple[Belief, tf.Tensor]:
    """The state to go on from after a step's reading, and its term of chi."""
    belief = equations.clipped(belief)
    if equations.laws.readings is not None:
        _, belief, new = equations.match(constants, event.reading, belief)
        return belief, new.chi
    expected = equations.observe(constants, event.reading, belief)
    after = equations.update(belief, expected, event.reading)
    return after.belief, after.chi


def _relative(strain: Belief, start: Belief, end: Belief) -> tf.Tensor:
    """The strains of the means and of the variances, over their sizes."""
    variance = tf.abs(diagonal(start.P + end.P)) + _TINY
    size = tf.abs(start.x) + tf.abs(end.x) + tf.sqrt(variance)
    return tf.abs(tf.concat([strain.x / size, diagonal(strain.P) / variance], 0))


class _EqualSteps:
    """The way over an interval and back, in a given number of steps."""

    def __init__(self, setup: Setup, equations: Filter) -> None:
        both = equations.ode
        self._method = RungeKutta(both, unrolled=setup.unrolled)

    def start(self) -> Any:
        return ()

    def trail_for(self, like: Belief, capacity: int) -> Any:
        return stack_of(like, STAGES * capacity)

    def forward(self, context: Any, start: Belief, count: tf.Tensor, _: Any) -> Any:
        """The belief at the end, the strains, what to carry on, and whether all is well."""
        prior, strain = self._method.strained(context, start, count)
        return prior, _relative(strain, start, prior), (), True

    def backward(self, context: Any, start: Belief, count: Any, _: Any, *rest: Any) -> Any:
        return self._method.backward(context, start, count, *rest)


class _VaryingSteps:
    """The same, in steps that keep a tolerance and end on the switches."""

    def __init__(self, setup: Setup, equations: Filter, control: Control, watch: bool) -> None:
        both = equations.ode
        trial = RungeKutta(both, unrolled=False).trial
        self._solve = EventSolver(both, Switches(equations), trial)
        self._control, self._watch = control, watch
        self._align = setup.laws.drift_switches.has_roots and setup.laws.drift_switches.count > 0

    def start(self) -> Any:
        return self._solve.start(), tf.constant(0.0, tf.float64)

    def trail_for(self, like: Belief, capacity: int) -> Any:
        return self._solve.trail_for(_watched(like, self._watch), capacity)

    def forward(self, context: Any, start: Belief, least: tf.Tensor, carried: Any) -> Any:
        memory, work = carried
        solved = self._solve(context, _watched(start, self._watch), least, self._control, memory)
        work += tf.cast(solved.steps, tf.float64)
        sound = (solved.steps >= 0) & (work <= self._control.budget)
        return Belief(*solved.state[:2]), np.float64(0), (solved.memory, work), sound

    def backward(self, context: Any, start: Belief, least: Any, carried: Any, *rest: Any) -> Any:
        given = _watched(start, self._watch), least, self._control, carried[0]
        return self._solve.backward(context, given, *rest, align=self._align)


class _Memory(NamedTuple):
    """The states that the way back needs."""

    before: Any
    """At the beginning of each step, with what the solver carried to it."""
    prior: Belief
    """Just before each reading."""
    trail: Any
    """Within one interval."""


def criterion(
    setup: Setup,
    records: Records,
    steps: Steps,
    counts: tf.Tensor,
    window: tuple[tf.Tensor, tf.Tensor],
    control: Control,
    blur: Any,
    *,
    capacity: int,
    watch_slope: bool,
) -> tf.Tensor:
    """For each row: chi by RK4 steps, its gradient, and the largest strains.

    The steps are as many as the `counts`, or at least as many if they are to end on events. The
    strains are relative, for each state's mean and then its variance, or -1 if there is no model.
    The gradient is found only if chi lies within the `window`, and is otherwise zero.

    Going forwards this keeps two states for each reading. Going backwards it crosses each interval
    again, in up to `capacity` steps, and then repeats each stage under a `tf.GradientTape`.
    """
    equations = Filter(setup.laws, setup.filter)
    method = (
        _VaryingSteps(setup, equations, control, watch_slope)
        if setup.finds_events
        else _EqualSteps(setup, equations)
    )
    begin, update = equations.begin, functools.partial(updated, equations)
    kick = traced_once(equations.kick)

    def event_at(k: tf.Tensor) -> Event:
        return setup.event(read(steps, k), records.pieces)

    def forward(constants: Constants, belief: Belief, span: Any, memory: _Memory) -> Any:
        def step(k: tf.Tensor, state: Any, chi: Any, worst: Any, before: Any, priors: Any) -> Any:
            event, (belief, carried) = event_at(k), state
            prior, strain, carried, sound = method.forward(
                (constants, event.interval),
                kick(constants, event, belief),
                read(counts, k),
                carried,
            )
            after, term = update(constants, event, prior)
            chi = tf.where(sound, chi + term, np.float64(np.nan))
            before, priors = write(before, k, state), write(priors, k, prior)
            return k + 1, (after, carried), chi, tf.maximum(worst, strain), before, priors

        first, last = span
        zeros = tf.zeros((), tf.float64), tf.zeros((2 * belief.x.shape[0], 1), tf.float64)
        _, _, chi, worst, before, priors = tf.while_loop(
            lambda k, _, chi, *rest: (k < last) & (chi < np.inf),
            step,
            (first, (belief, method.start()), *zeros, memory.before, memory.prior),
        )
        return chi, worst[:, 0], _Memory(before, priors, memory.trail)

    def backward(constants: Constants, prior: Belief, span: Any, memory: _Memory) -> Any:
        def step(k: tf.Tensor, by_belief: Belief, by_constants: Constants, trail: Belief) -> Any:
            event, (before, carried) = event_at(k), read(memory.before, k)
            by_belief, part = pullback(
                lambda inputs: update(inputs[1], event, inputs[0]),
                (read(memory.prior, k), constants),
                (by_belief, tf.ones((), tf.float64)),
            )
            (by_belief, by_constants), trail = method.backward(
                (constants, event.interval),
                kick(constants, event, before),
                read(counts, k),
                carried,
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
    before, prior = stack_of(((like, method.start()), like), counts.shape[0])
    rows = tf.zeros(np.add(records.values.shape, (0, 1 + 2 * like.x.shape[0])), tf.float64)
    start = (0, rows, _Memory(before, prior, method.trail_for(like, capacity)))
    return tf.while_loop(lambda record, *_: record < records.count, run_record, start)[1]
