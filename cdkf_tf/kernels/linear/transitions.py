"""From the continuous-time matrices to one Transition per distinct interval length.

A length is halved until it is a short step, on which the solver's polynomial gives the Transition,
and is then doubled back. Solving straight through many time constants would be slow and, for the
gradient, unstable.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linalg import product, symmetric, transpose
from cdkf_tf.kernels.linear import flow
from cdkf_tf.kernels.linear.layouts import Layout, LengthsFirst, LengthsLast
from cdkf_tf.kernels.scan import Step, read, scan, stack_of, write
from cdkf_tf.kernels.system import Dynamics, Grid, Transition
from cdkf_tf.runtime.compilation import compiled, in_one_loop, pullback, with_gradient

CHUNK = 128
"""At most so many lengths are doubled at a time, so that a long gap slows only its neighbours."""
MOST_HALVINGS = 128

# So many lengths lie side by side, if there are that many. XLA would split more among threads,
# which is slower. With more than so many states, a library's product of matrices is as quick.
_SIDE_BY_SIDE, _FEW_STATES = 64, 16
# Most lengths take fewer doublings than this. Room for MOST_HALVINGS would cost more than they do.
_KEPT = 8
_POWERS = 2 * flow.DEGREE + 2


class SolverReport(NamedTuple):
    """How the solver fared."""

    finished: tf.Tensor
    """1, or 0 if it ran out of steps."""
    stiffness: tf.Tensor
    """The longest interval over the shortest time constant, roughly."""


class Form(NamedTuple):
    """The Python values that a table is compiled for."""

    solver: str
    order: int
    """The degree of the input between samples."""
    impulses: bool
    stationary: str
    """Whether "all", "some" or "none" of the states start stationary."""


class Stationary(NamedTuple):
    """The states that start stationary."""

    horizon: tf.Tensor
    """How long they take to forget their start."""
    states: tf.Tensor
    """A column with 1 for each of them, else 0."""


class Flow(NamedTuple):
    """Φ over a short step."""

    coefficients: tf.Tensor
    """By rising powers of the share of the step."""
    step: tf.Tensor
    """NaN if F is of no use."""


class Flows(NamedTuple):
    """All that the solver is asked for. What a table does not need is ()."""

    intervals: Flow
    start: Any
    """Of the stationary states alone, if there are others too."""
    switches: Any


def discretise(
    dynamics: Dynamics, grid: Grid, tolerances: flow.Tolerances, stationary: Stationary, form: Form
) -> tuple[Transition, SolverReport]:
    """Return the stack of Transitions."""
    flows, status = solve(dynamics.F, grid, tolerances, stationary, form)
    return tabulate(dynamics, flows, grid, stationary, form), status


def solve(
    F: tf.Tensor, grid: Grid, tolerances: flow.Tolerances, stationary: Stationary, form: Form
) -> tuple[Flows, SolverReport]:
    """The solver's half of `discretise`. It is compiled apart, so that more models share it."""
    F, longest = tf.stop_gradient(F), tf.reduce_max(grid.lengths)
    statuses = []

    def over(F: tf.Tensor, span: tf.Tensor) -> Flow:
        found, status = _solve(F, span, longest, tolerances, solver=form.solver)
        statuses.append(status)
        return found

    horizon, states = stationary
    flows = Flows(
        over(
            F,
            tf.where(horizon < longest, longest, horizon) if form.stationary == "all" else longest,
        ),
        over(F * states * tf.transpose(states), horizon) if form.stationary == "some" else (),
        over(F, tf.reduce_max(grid.switches.remaining.lengths)) if grid.switches else (),
    )
    finished = functools.reduce(tf.multiply, [status.finished for status in statuses])
    return flows, statuses[0]._replace(finished=finished)


def tabulate(
    dynamics: Dynamics, flows: Flows, grid: Grid, stationary: Stationary, form: Form
) -> Transition:
    """The other half, which carries the gradient."""
    if form.stationary == "some":
        block = stationary.states * tf.transpose(stationary.states)
        alone = dynamics._replace(F=dynamics.F * block, W=dynamics.W * block)
        only_start = Grid(tf.zeros(2, tf.float64), tf.minimum(grid.used, 1))
        start = _tabulate(alone, flows.start, only_start, stationary.horizon, form)
        dynamics = dynamics._replace(P0=dynamics.P0 + start.Q[0])
    horizon = stationary.horizon if form.stationary == "all" else None
    table = _tabulate(dynamics, flows.intervals, grid._replace(switches=()), horizon, form)
    if grid.switches:
        # What the switches do to the state is known, so it joins the column of Γ that meets a 1.
        remaining, row, amounts = grid.switches
        quiet = dynamics._replace(W=dynamics.W[:, :0])
        responses = _tabulate(quiet, flows.switches, remaining, None, form)
        drive = tf.math.unsorted_segment_sum(
            tf.matmul(responses.Gamma, amounts), row, table.Gamma.shape[0]
        )
        Gamma = tf.concat([table.Gamma[..., :-1], table.Gamma[..., -1:] + drive], -1)
        table = table._replace(Gamma=Gamma)
    return table


def _tabulate(
    dynamics: Dynamics, solved: Flow, grid: Grid, horizon: tf.Tensor | None, form: Form
) -> Transition:
    """With a `horizon`, the start has the covariance that the noise builds up over that time.

    If W has no columns, neither has Q.
    """
    if horizon is not None:
        grid = grid._replace(lengths=tf.concat([horizon[None], grid.lengths[1:]], 0))
    options = {"order": form.order, "stationary": horizon is not None}

    def table(dynamics: Dynamics) -> tuple[Transition, Callable[[Transition], Dynamics]]:
        inputs = (dynamics, *solved)
        return (
            _compiled_table(inputs, grid, **options),
            lambda cotangent: _table_gradient(inputs, cotangent, grid, **options),
        )

    found = with_gradient(table, dynamics)
    if form.impulses:
        parts = [found.Gamma[..., :-1], product(found.Phi, dynamics.C), found.Gamma[..., -1:]]
        found = found._replace(Gamma=tf.concat(parts, -1))
    return found


def forgetting_time(F: tf.Tensor) -> tf.Tensor:
    """A time after which the start is forgotten to rounding, or NaN if F is not stable.

    F may be a stack.
    """
    F = tf.stop_gradient(tf.where(tf.math.is_finite(F), F, tf.zeros_like(F)))
    modes = tf.linalg.eigvals(F)
    decay = -tf.reduce_max(tf.math.real(modes), -1)
    # A chain of n equal lags dies away like tⁿ⁻¹ exp(-decay t).
    time = (40 + 3 * F.shape[-1]) / decay
    return tf.where(decay > 1e-14 * tf.reduce_max(tf.abs(modes), -1), time, np.float64("nan"))


@compiled
def _solve(
    F: tf.Tensor, span: tf.Tensor, longest: tf.Tensor, tolerances: flow.Tolerances, *, solver: str
) -> tuple[Flow, SolverReport]:
    """The Flow over `span`, halved until it is short."""
    span = tf.where(span == 0, np.float64(1e-100), span)
    excess = tf.reduce_max(tf.reduce_sum(tf.abs(F), 1)) * span / flow.REACH
    usable = (excess < 2.0**MOST_HALVINGS) & tf.math.is_finite(tf.reduce_sum(F))
    step = tf.where(usable, span / 2 ** halvings_for(excess), np.float64("nan"))
    A = tf.where(usable, F * step, np.float64(0))
    coefficients, finished = flow.solve(A, tolerances, solver=solver)
    # F ∘ Fᵀ gives the rates in any units of the state.
    rate = tf.sqrt(tf.reduce_max(tf.abs(F * transpose(F))))
    return Flow(coefficients, step), SolverReport(tf.cast(finished, tf.float64), rate * longest)


def halvings_for(excess: tf.Tensor) -> tf.Tensor:
    """How often a length must be halved that is `excess` times too long."""
    # The margin keeps an exact power of two from being rounded up.
    return tf.math.ceil(tf.math.log(tf.maximum(excess, np.float64(1))) / math.log(2) - 1e-9)


def _table(
    dynamics: Dynamics,
    coefficients: tf.Tensor,
    step: tf.Tensor,
    grid: Grid,
    *,
    order: int,
    stationary: bool,
) -> Transition:
    F, C, W, x0, P0, b = dynamics
    if b.shape[1]:
        C = tf.concat([C, b], 1)
    n, rows = F.shape[0], grid.lengths.shape[0]
    layout, chunk = _chunking(n, rows)
    short = _polynomials(flow.depend_on(F * step, coefficients), C * step, W * step, order)

    def of_chunk(state: Any, short: Transition, _: Any, lengths: tf.Tensor) -> Step:
        halvings = halvings_for(tf.reduce_max(lengths) / step)
        tau = lengths / step / 2**halvings
        start = Transition(*layout.polynomials(short, tau))
        turns = tf.cast(tf.where(halvings <= MOST_HALVINGS, halvings, np.float64(0)), tf.int32)
        end = repeat(functools.partial(double, order=order, layout=layout), start, turns)
        return Step(state, emit=Transition(*map(layout.stack, end)))

    chunks = scan(
        of_chunk,
        (),
        (grid.used + chunk - 1) // chunk,
        shared=short,
        data=tf.reshape(grid.lengths, [-1, chunk]),
    ).emit
    change, Gamma, Q = (tf.reshape(part, [rows, n, part.shape[-1]]) for part in chunks)
    starts = tf.one_hot(0, rows, dtype=tf.float64)[:, None, None]
    constant = starts * x0
    if b.shape[1]:
        # b is the column of an input that is always 1, so only its lowest power counts.
        by_power = tf.reshape(Gamma, [rows, n, order + 1, C.shape[1]])
        constant += (1 - starts) * by_power[:, :, 0, -1:]
        Gamma = tf.reshape(by_power[..., :-1], [rows, n, (order + 1) * (C.shape[1] - 1)])
    return Transition(
        (1 - starts) * (change + np.eye(n)),
        tf.concat([(1 - starts) * Gamma, constant], -1),
        symmetric(Q if stationary else Q + starts * P0) if W.shape[1] else Q,
    )


@compiled
def _compiled_table(
    inputs: tuple[Dynamics, tf.Tensor, tf.Tensor], grid: Grid, **options: Any
) -> Transition:
    return in_one_loop(lambda a: _table(a[0], a[1], a[2], grid, **options), inputs, grid.used)


@compiled
def _table_gradient(
    inputs: tuple[Dynamics, tf.Tensor, tf.Tensor], cotangent: Transition, grid: Grid, **options: Any
) -> Dynamics:
    def gradient(inputs: tuple[Dynamics, tf.Tensor, tf.Tensor]) -> Dynamics:
        return pullback(
            lambda d: _table(d, inputs[1], inputs[2], grid, **options), inputs[0], cotangent
        )

    return in_one_loop(gradient, inputs, grid.used)


def _chunking(n: int, rows: int) -> tuple[Layout, int]:
    """How to hold the matrices of n states, and for how many of the lengths at a time."""
    if n <= _FEW_STATES and rows >= _SIDE_BY_SIDE:
        return LengthsLast, _SIDE_BY_SIDE
    return LengthsFirst, min(rows, CHUNK)


def _polynomials(c: tf.Tensor, C: tf.Tensor, W: tf.Tensor, order: int) -> Transition:
    """The coefficients of Φ - I, Γ and Q in τ, from those of Φ.

    Γᵢ(τ) = ∫ Φ(τ - s) C (s / τ)ⁱ ds and Q(τ) = ∫ Φ(s) W Φ(s)ᵀ ds, over s from 0 to τ.
    """
    terms, n = c.shape[:2]
    betas = np.array([[flow.beta(j, i) for i in range(order + 1)] for j in range(terms)])
    Gamma = betas[:, None, :, None] * product(c, C)[:, :, None, :]
    Gamma = tf.reshape(Gamma, [terms, n, (order + 1) * C.shape[1]])
    return Transition(
        tf.pad(c[1:], [[1, _POWERS - terms], [0, 0], [0, 0]]),
        tf.pad(Gamma, [[1, _POWERS - terms - 1], [0, 0], [0, 0]]),
        _noise_polynomial(c, W) if W.shape[1] else tf.zeros((_POWERS, n, 0), tf.float64),
    )


def _noise_polynomial(c: tf.Tensor, W: tf.Tensor) -> tf.Tensor:
    terms, n = c.shape[:2]
    tall = tf.reshape(c, [terms * n, n])
    pairs = tf.reshape(product(tall, W, transpose(tall)), [terms, n, terms, n])
    # The pair (i, j) integrates to the power i + j + 1. Rows that are padded, and then read back
    # one shorter, shift by one each, so that each power stands in one column.
    rows = tf.pad(tf.transpose(pairs, [0, 2, 1, 3]), [[0, 0], [1, _POWERS - terms], [0, 0], [0, 0]])
    shifted = tf.reshape(tf.reshape(rows, [-1, n, n])[: terms * _POWERS], [terms, _POWERS, n, n])
    return tf.reduce_sum(shifted, 0) / np.maximum(np.arange(_POWERS), 1)[:, None, None]


def double(half: Transition, order: int, layout: Layout = LengthsFirst) -> Transition:
    """The Transition over twice the length. It holds Φ - I, so slow modes keep their digits."""
    change, Gamma, Q = half
    Phi = change + layout.shared(np.eye(layout.columns(change)))
    early = late = Gamma
    if order and layout.columns(Gamma):
        # On the two halves the input's power sʲ reads (s / 2)ʲ and ((1 + s) / 2)ʲ.
        powers = range(order + 1)
        second = np.array([[math.comb(j, i) / 2**j for j in powers] for i in powers])
        first = second.diagonal().repeat(layout.columns(Gamma) // (order + 1))
        early, late = Gamma * layout.shared(first[None]), layout.mixed(Gamma, second)
    return Transition(
        change + layout.product(Phi, change),
        layout.product(Phi, early) + late,
        layout.product(Phi, Q, layout.transpose(Phi)) + Q if layout.columns(Q) else Q,
    )


def repeat(function: Callable[[Any], Any], start: Any, turns: tf.Tensor) -> Any:
    """Apply `function` `turns` times. The gradient recomputes the values, _KEPT at a time."""

    def forward(start: Any, turns: tf.Tensor, kept: Any) -> tuple[Any, Any]:
        def once(turn: tf.Tensor, value: Any, kept: Any) -> tuple[tf.Tensor, Any, Any]:
            return turn + 1, function(value), write(kept, turn % _KEPT, value) if kept else ()

        return tf.while_loop(lambda turn, *_: turn < turns, once, (0, start, kept))[1:]

    def run(start: Any) -> tuple[Any, Callable[[Any], Any]]:
        def stretch(end: tf.Tensor, cotangent: Any) -> tuple[tf.Tensor, Any]:
            _, kept = forward(start, end, stack_of(start, _KEPT))
            return tf.while_loop(
                lambda turn, _: turn > tf.maximum(end - _KEPT, 0),
                lambda turn, by: (turn - 1, pullback(function, read(kept, (turn - 1) % _KEPT), by)),
                (end, cotangent),
            )

        def gradient(cotangent: Any) -> Any:
            return tf.while_loop(lambda end, _: end > 0, stretch, (turns, cotangent))[1]

        return forward(start, turns, ())[0], gradient

    return with_gradient(run, start)
