"""From the continuous-time matrices to one Transition per distinct interval length.

A length is halved until it is a short step, on which the solver's polynomial gives the Transition,
and is then doubled back. Solving straight through many time constants would be slow and, for the
gradient, unstable.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import flow
from cdkf_tf.kernels.compilation import compiled, pullback, with_gradient
from cdkf_tf.kernels.linalg import product, symmetric, transpose
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Dynamics, Grid, Transition

CHUNK = 128
"""Lengths are doubled this many at a time, so that one long gap slows only its neighbours."""
MOST_HALVINGS = 128

_POWERS = 2 * flow.DEGREE + 2


def discretise(
    dynamics: Dynamics,
    grid: Grid,
    tolerances: flow.Tolerances,
    *,
    solver: str,
    order: int,
    settling: tf.Tensor | None = None,
) -> tuple[Transition, tf.Tensor]:
    """Return the stack of Transitions, and whether the ODE solver finished.

    `order` is the degree of the input between samples. With a `settling` time, the start has the
    covariance that the noise builds up over that time, in place of P0. The solver and the table are
    compiled apart, so that each is shared by more models.
    """
    lengths = grid.lengths
    if settling is not None:
        lengths = tf.concat([settling[None], lengths[1:]], 0)
    F = tf.stop_gradient(dynamics.F)
    step, A = _short_step(F, lengths)
    coefficients, finished = flow.solve(A, tolerances, solver=solver)
    constants = (coefficients, step, Grid(lengths, grid.used))
    options = {"order": order, "stationary": settling is not None}

    def table(dynamics: Dynamics) -> tuple[Transition, Callable[[Transition], Dynamics]]:
        return (
            compiled_table(dynamics, *constants, **options),
            lambda cotangent: _table_gradient(cotangent, dynamics, *constants, **options),
        )

    return with_gradient(table, dynamics), finished


def settling_time(F: tf.Tensor) -> tf.Tensor:
    """A time after which the start is forgotten to rounding, or NaN if F is not stable."""
    F = tf.stop_gradient(tf.where(tf.math.is_finite(F), F, tf.zeros_like(F)))
    modes = tf.linalg.eigvals(F)
    decay = -tf.reduce_max(tf.math.real(modes))
    # A chain of n equal lags dies away like tⁿ⁻¹ exp(-decay t).
    time = (40 + 3 * F.shape[0]) / decay
    return tf.where(decay > 1e-14 * tf.reduce_max(tf.abs(modes)), time, np.float64("nan"))


def _short_step(F: tf.Tensor, lengths: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The short step h, or NaN if there is none, and an A = F h that the solver can always take."""
    longest = tf.maximum(tf.reduce_max(lengths), np.float64(1e-100))
    excess = tf.reduce_max(tf.reduce_sum(tf.abs(F), 1)) * longest / flow.REACH
    usable = (excess < 2.0**MOST_HALVINGS) & tf.math.is_finite(tf.reduce_sum(F) + lengths[0])
    step = longest / 2 ** _halvings(excess)
    return tf.where(usable, step, np.float64("nan")), tf.where(usable, F * step, np.float64(0))


def _halvings(excess: tf.Tensor) -> tf.Tensor:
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
    F, C, W, x0, P0 = dynamics
    n, rows = F.shape[0], grid.lengths.shape[0]
    chunk = min(rows, CHUNK)
    short = _polynomials(flow.depend_on(F * step, coefficients), C * step, W * step, order)

    def tabulate(state: Any, short: Transition, _: Any, lengths: tf.Tensor) -> Step:
        halvings = _halvings(tf.reduce_max(lengths) / step)
        tau = lengths / step / 2**halvings
        powers = tf.math.cumprod(tf.repeat(tau[:, None], _POWERS, 1), 1, exclusive=True)
        start = Transition(*(tf.tensordot(powers, part, 1) for part in short))
        turns = tf.cast(tf.where(halvings <= MOST_HALVINGS, halvings, np.float64(0)), tf.int32)
        return Step(state, emit=_repeat(functools.partial(_double, order=order), start, turns))

    chunks = scan(
        tabulate,
        (),
        (grid.used + chunk - 1) // chunk,
        shared=short,
        data=tf.reshape(grid.lengths, [-1, chunk]),
    ).emit
    change, Gamma, Q = (tf.reshape(part, [rows, n, part.shape[-1]]) for part in chunks)
    starts = tf.one_hot(0, rows, dtype=tf.float64)[:, None, None]
    return Transition(
        (1 - starts) * (change + np.eye(n)),
        tf.concat([(1 - starts) * Gamma, starts * x0], -1),
        symmetric(Q if stationary else Q + starts * P0),
    )


compiled_table = compiled(_table)


@compiled
def _table_gradient(
    cotangent: Transition, dynamics: Dynamics, *constants: Any, **options: Any
) -> Dynamics:
    return pullback(lambda inputs: _table(inputs, *constants, **options), dynamics, cotangent)


def _polynomials(c: tf.Tensor, C: tf.Tensor, W: tf.Tensor, order: int) -> Transition:
    """The coefficients of Φ - I, Γ and Q in τ, from those of Φ.

    Γᵢ(τ) = ∫ Φ(τ - s) C (s / τ)ⁱ ds and Q(τ) = ∫ Φ(s) W Φ(s)ᵀ ds, over s from 0 to τ.
    """
    terms, n = c.shape[:2]
    betas = np.array([[flow.beta(j, i) for i in range(order + 1)] for j in range(terms)])
    Gamma = betas[:, None, :, None] * product(c, C)[:, :, None, :]
    Gamma = tf.reshape(Gamma, [terms, n, (order + 1) * C.shape[1]])
    power = np.add.outer(range(terms), range(terms)) + 1
    integrals = (np.arange(_POWERS)[:, None, None] == power) / power
    pairs = tf.einsum("jab,icb->jiac", product(c, W), c)
    return Transition(
        tf.pad(c[1:], [[1, _POWERS - terms], [0, 0], [0, 0]]),
        tf.pad(Gamma, [[1, _POWERS - terms - 1], [0, 0], [0, 0]]),
        tf.tensordot(integrals, pairs, 2),
    )


def _double(half: Transition, order: int) -> Transition:
    """The Transition over twice the length. It holds Φ - I, so slow modes keep their digits."""
    change, Gamma, Q = half
    Phi = change + np.eye(change.shape[-1])
    early = late = Gamma
    if order and Gamma.shape[-1]:
        # On the two halves the input's power sʲ reads (s / 2)ʲ and ((1 + s) / 2)ʲ.
        powers, inputs = range(order + 1), np.eye(Gamma.shape[-1] // (order + 1))
        second = np.kron([[math.comb(j, i) / 2**j for j in powers] for i in powers], inputs)
        early, late = Gamma * second.diagonal(), product(Gamma, tf.constant(second))
    return Transition(
        change + product(Phi, change),
        product(Phi, early) + late,
        product(Phi, Q, transpose(Phi)) + Q,
    )


def _repeat(function: Callable[[Any], Any], start: Any, turns: tf.Tensor) -> Any:
    """Apply `function` `turns` times. The gradient recomputes: there are few turns, all cheap."""

    def apply(value: Any, turns: tf.Tensor) -> Any:
        return tf.while_loop(
            lambda turn, _: turn < turns, lambda turn, v: (turn + 1, function(v)), (0, value)
        )[1]

    def run(start: Any) -> tuple[Any, Callable[[Any], Any]]:
        def backward(turn: tf.Tensor, cotangent: Any) -> tuple[tf.Tensor, Any]:
            return turn - 1, pullback(function, apply(start, turn), cotangent)

        def gradient(cotangent: Any) -> Any:
            return tf.while_loop(lambda turn, _: turn >= 0, backward, (turns - 1, cotangent))[1]

        return apply(start, turns), gradient

    return with_gradient(run, start)
