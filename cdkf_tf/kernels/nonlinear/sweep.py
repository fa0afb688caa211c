"""The forward loop over records and their steps, which stops where a solver fails.

The steps of an interval are a loop within it. So their number is never compiled in, and a long
interval costs the others nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.kernels.nonlinear import adaptive
from cdkf_tf.kernels.nonlinear.calculus import all_finite, choose, traced_once
from cdkf_tf.kernels.nonlinear.rk4 import RungeKutta
from cdkf_tf.kernels.nonlinear.solver import Equations, Solver
from cdkf_tf.kernels.nonlinear.system import Laws, Records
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


class Turn(NamedTuple):
    """What one step yields."""

    state: Any
    total: tf.Tensor
    """A number that is summed over each record."""
    steps: tf.Tensor
    """The solver's, or -1 if it gave up."""
    emit: Any = ()
    """Stacked over the steps, with zeros where none ran."""


class Progress(NamedTuple):
    """How far a sweep got."""

    failed: tf.Tensor
    """The step at which it stopped short, or -1."""
    gave_up: tf.Tensor
    """Whether that was the solver's doing."""
    work: tf.Tensor
    """The solver's steps so far."""
    state: Any
    """The last state that was sound."""


class Swept(NamedTuple):
    """What the whole loop yields."""

    progress: Progress
    totals: tf.Tensor
    emitted: Any


def solver_for(setup: Setup, equations: Equations) -> Solver:
    """The solver that keeps these equations within a tolerance."""
    if setup.solver == "rk4":
        return RungeKutta(equations, unrolled=setup.unrolled).checked
    traced = equations._replace(rates=traced_once(equations.rates))
    return functools.partial(adaptive.solve, traced, setup.solver)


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
    tensor. The loop stops at a step that is not finite, or once the solver has spent its `budget`.
    """
    opening = Graph(begin, (read(records.values, 0), shared), jit=False)
    constants, state = opening(*tf.nest.flatten((read(records.values, 0), shared)))
    turn = Graph(step, (constants, state, read(data, 0), shared), jit=False)

    def run_record(record: tf.Tensor, so_far: Swept) -> tuple[tf.Tensor, Swept]:
        constants, state = opening(*tf.nest.flatten((read(records.values, record), shared)))
        last = read(records.bounds, record + 1)

        def run_step(k: tf.Tensor, progress: Progress, total: tf.Tensor, emitted: Any) -> Any:
            new = turn(*tf.nest.flatten((constants, progress.state, read(data, k), shared)))
            work = progress.work + tf.cast(new.steps, tf.float64)
            sound = all_finite((new.state, new.total)) & (new.steps >= 0) & (work <= budget)
            progress = Progress(
                tf.where(sound, -1, k),
                new.steps < 0,
                work,
                choose(sound, new.state, progress.state),
            )
            return k + 1, progress, total + new.total, write(emitted, k, new.emit)

        _, progress, total, emitted = tf.while_loop(
            lambda k, progress, *_: (k < last) & (progress.failed < 0),
            run_step,
            (
                read(records.bounds, record),
                so_far.progress._replace(state=state),
                tf.zeros((), tf.float64),
                so_far.emitted,
            ),
        )
        return record + 1, Swept(progress, write(so_far.totals, record, total), emitted)

    start = Swept(
        Progress(tf.constant(-1), tf.constant(False), tf.zeros((), tf.float64), state),
        tf.zeros(records.bounds.shape, tf.float64),
        stack_of(turn.outputs.emit, tf.nest.flatten(data)[0].shape[0]),
    )
    return tf.while_loop(
        lambda record, so_far: (record < records.count) & (so_far.progress.failed < 0),
        run_record,
        (0, start),
    )[1]
