"""The forward loop over records and their steps, which stops where a solver fails.

The steps of an interval are a loop within it. So their number is never compiled in, and a long
interval costs the others nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear.adaptive import Adaptive
from cdkf_tf.kernels.nonlinear.calculus import all_finite, choose
from cdkf_tf.kernels.nonlinear.events import EventSolver
from cdkf_tf.kernels.nonlinear.moments import Filter
from cdkf_tf.kernels.nonlinear.rk4 import RungeKutta
from cdkf_tf.kernels.nonlinear.solver import Equations, Solver
from cdkf_tf.kernels.nonlinear.switches import Switches
from cdkf_tf.kernels.nonlinear.system import Event, Laws, Records, Steps, event_of
from cdkf_tf.kernels.scan import read, stack_of, write
from cdkf_tf.runtime.compilation import Graph

SOLVERS = ("rk4", "dopri5", "bdf")


class Setup(NamedTuple):
    """What a kernel is compiled for."""

    laws: Laws
    filter: str
    solver: str
    order: int
    """The degree of the inputs between samples."""
    unrolled: bool
    """Whether to spend longer on compiling the stages of "rk4", for quicker code."""
    finds_events: bool
    """Whether the steps vary in length, and end on the model's switches."""

    def event(self, step: Steps, pieces: Any) -> Event:
        """One step of the batch, unpacked."""
        return event_of(step, self.laws.r, self.order, pieces)


class Turn(NamedTuple):
    """What one step yields."""

    state: Any
    total: tf.Tensor
    """A number that is summed over each record."""
    steps: tf.Tensor
    """The solver's, which are negative if it failed."""
    emit: Any = ()
    """Stacked over the steps, with zeros where none ran."""


class Progress(NamedTuple):
    """How far a sweep got at its last point."""

    failed: tf.Tensor
    """The step at which it stopped short, or -1."""
    steps: tf.Tensor
    """The solver's in the last interval. They are negative if it gave up."""
    work: tf.Tensor
    """The solver's steps so far."""
    state: Any
    """The last state that was sound."""


class Swept(NamedTuple):
    """What the whole loop yields."""

    progress: Progress
    totals: tf.Tensor
    """By row, with NaN from where a point stopped short."""
    emitted: Any
    """At the last point."""


def solver_for(setup: Setup, model: Filter, equations: Equations, **options: bool) -> Solver:
    """The solver that keeps the model's equations within a tolerance."""
    method: RungeKutta | Adaptive = (
        RungeKutta(equations, unrolled=setup.unrolled)
        if setup.solver == "rk4"
        else Adaptive(equations, setup.solver)
    )
    if setup.finds_events:
        return EventSolver(equations, Switches(model), method.trial, **options)
    return method


def sweep(
    begin: Callable[[Any, Any], tuple[Any, Any]],
    step: Callable[[Any, Any, Any, Any], Turn],
    records: Records,
    data: Any,
    shared: Any,
    budget: tf.Tensor,
) -> Swept:
    """Run `step(constants, state, data[k], shared)` over each record.

    `begin(values, shared)` gives the record's constants and first state. Neither may capture a
    tensor. A point stops at a step that is not finite, or once the solver has spent its `budget`.
    """
    opening = Graph(begin, (read(records.values, 0), shared), jit=False)
    constants, state = opening(*tf.nest.flatten((read(records.values, 0), shared)))
    turn = Graph(step, (constants, state, read(data, 0), shared), jit=False)

    def run_record(row: tf.Tensor, so_far: Swept) -> tuple[tf.Tensor, Swept]:
        constants, state = opening(*tf.nest.flatten((read(records.values, row), shared)))
        first, last = tf.unstack(read(records.spans, row))

        def run_step(k: tf.Tensor, progress: Progress, total: tf.Tensor, emitted: Any) -> Any:
            new = turn(*tf.nest.flatten((constants, progress.state, read(data, k), shared)))
            work = progress.work + tf.cast(new.steps, tf.float64)
            sound = all_finite((new.state, new.total)) & (new.steps >= 0) & (work <= budget)
            progress = Progress(
                tf.where(sound, -1, k),
                new.steps,
                work,
                choose(sound, new.state, progress.state),
            )
            return k + 1, progress, total + new.total, write(emitted, k, new.emit)

        before = choose(first == 0, fresh, so_far.progress)
        before = before._replace(state=choose(before.failed < 0, state, before.state))
        _, progress, total, emitted = tf.while_loop(
            lambda k, progress, *_: (k < last) & (progress.failed < 0),
            run_step,
            (first, before, tf.zeros((), tf.float64), so_far.emitted),
        )
        total = tf.where(progress.failed < 0, total, np.float64(np.nan))
        return row + 1, Swept(progress, write(so_far.totals, row, total), emitted)

    fresh = Progress(tf.constant(-1), tf.constant(0), tf.zeros((), tf.float64), state)
    start = Swept(
        fresh,
        tf.zeros(records.spans.shape[0], tf.float64),
        stack_of(turn.outputs.emit, tf.nest.flatten(data)[0].shape[0]),
    )
    return tf.while_loop(lambda row, _: row < records.count, run_record, (0, start))[1]
