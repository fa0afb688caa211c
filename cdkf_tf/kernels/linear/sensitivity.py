"""The sensitivity equations: the gradient and the information, with no tape through the filter.

Every quantity here is a stack: entry 0 is its value, and entry i its derivative by parameter i.
`_times` is the product rule, so the filter's equations read as usual and carry their derivatives
along. The outputs join the state as further rows, and are conditioned on one at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse
from cdkf_tf.kernels.linalg import product, symmetric, transpose
from cdkf_tf.kernels.linear.transitions import SolverReport
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Data, Dynamics, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled


class Sensitivities(NamedTuple):
    """Sums over the samples."""

    gradient: tf.Tensor
    """Of chi, shape (s,)."""
    information: tf.Tensor
    """Σ e′ e′ᵀ / B + B′ B′ᵀ / 2B², s×s."""
    gross: tf.Tensor
    """The information's diagonal if no terms cancelled. Far below it lies only rounding."""


class _State(NamedTuple):
    x: tf.Tensor
    P: tf.Tensor
    A: tf.Tensor
    unknown: diffuse.Unknown
    spread: Any
    """The covariance of the whole stack x over all possible data, or () if not wanted."""


def differentiate_table(
    dynamics: Dynamics,
    change: Dynamics,
    longest: tf.Tensor,
    discretise: Callable[[Dynamics], tuple[Transition, SolverReport]],
) -> tuple[Transition, SolverReport]:
    """The Transitions' derivative, given the matrices' own, and how the solver fared.

    dx′/dt = F′ x + F x′ + C′ u makes (x, x′) a linear system of twice the size, which the same
    solver integrates. If (x, x′) has the covariance [[P, Xᵀ], [X, ·]], then X + Xᵀ obeys the
    equation of P′.
    """
    n = dynamics.F.shape[0]
    # F′ has any units. Scaled like F, it neither shortens the step nor hides in the tolerance.
    size = tf.maximum(tf.norm(dynamics.F), tf.math.divide_no_nan(np.float64(1), longest))
    scale = tf.math.divide_no_nan(size, tf.norm(change.F))
    scale = tf.where(scale > 0, scale, np.float64(1))
    F, C, W, x0, P0, b = dynamics
    dF, dC, dW, dx0, dP0, db = (scale * part for part in change)

    def blocks(a: tf.Tensor, b: tf.Tensor, c: tf.Tensor, d: tf.Tensor) -> tf.Tensor:
        return tf.concat([tf.concat([a, b], 1), tf.concat([c, d], 1)], 0)

    zero = tf.zeros_like(F)
    (Phi, Gamma, Q), status = discretise(
        Dynamics(
            blocks(F, zero, dF, F),
            tf.concat([C, dC], 0),
            blocks(W, dW / 2, dW / 2, zero),
            tf.concat([x0, dx0], 0),
            blocks(P0, dP0 / 2, dP0 / 2, zero),
            tf.concat([b, db], 0),
        )
    )
    return Transition(
        Phi[:, n:, :n] / scale, Gamma[:, n:] / scale, 2 * Q[:, n:, :n] / scale
    ), status


def sweep(
    table: Transition, sensor: Sensor, data: Data, diffuse_states: tf.Tensor, *, over: str
) -> Sensitivities:
    """Run the equations. `table` and `sensor` are stacks, and gradients reach the inputs alone.

    `over` is "data" for the outputs at hand, "mean" for outputs that equal their prediction, and
    "all" for the expectation over all outputs that the model may give.
    """
    stack, m, n = sensor.H.shape
    value = np.eye(stack, 1)[:, :, None]
    A0 = diffuse.initial(table.Phi[0], sensor.H[0], diffuse_states)
    by_row = Transition(*(tf.transpose(part, [1, 0, 2, 3]) for part in table))
    both = tf.concat([value * np.eye(n), sensor.H], 1)

    def step(state: _State, _: None, inputs: tuple[tf.Tensor, ...], item: tuple[Any, ...]) -> Step:
        (v, u), (row, y, observed, variance) = inputs, item
        Phi, Gamma, Q = (tf.gather(part, row) for part in by_row)
        start = tf.cast(row == 0, tf.float64)
        R = sensor.R + value * variance * np.eye(m) if variance.shape[0] else sensor.R
        x = _times(Phi, state.x) + product(Gamma, v)
        P = symmetric(_times(Phi, state.P, transpose(Phi)) + Q)
        A = _times(Phi, state.A) * tf.sign(state.unknown.left) + start * value * A0
        unknown = diffuse.advance(state.unknown, Phi[0], start, A0)
        joint = _State(
            _times(both, x) + tf.pad(product(sensor.D, u), [[0, 0], [n, 0], [0, 0]]),
            _times(both, P, transpose(both)) + tf.pad(R, [[0, 0], [n, 0], [n, 0]]),
            _times(both, A),
            unknown,
            _on_both_sides(lambda X: _times(both, _times(Phi, X)), state.spread),
        )
        H = tf.abs(sensor.H)
        e_gross = _times(H, tf.abs(x)) + product(tf.abs(sensor.D), tf.abs(u))
        B_gross = tf.linalg.diag_part(_times(H, tf.abs(P), transpose(H)) + tf.abs(R))
        outputs = scan(
            lambda state, _, __, output: _observe(state, *output, over=over),
            joint,
            m,
            data=(
                np.eye(n + m)[n:, :, None],
                y,
                observed,
                diffuse.floor(unknown, sensor.H[0]),
                tf.stop_gradient(transpose(e_gross[1:, :, 0])),
                tf.stop_gradient(transpose(B_gross[1:])),
            ),
        )
        x, P, A, unknown, spread = outputs.state
        spread = _on_both_sides(lambda X: X[:, :n], spread)
        return Step(_State(x[:, :n], P[:, :n, :n], A[:, :n], unknown, spread), outputs.total)

    x, P = (tf.zeros((stack, n, columns), tf.float64) for columns in (1, n))
    spread = tf.zeros((stack, n, stack, n), tf.float64) if over == "all" else ()
    v, u, y, observed, variance = data.samples
    return scan(
        step,
        _State(x, P, P, diffuse.nothing(n), spread),
        data.count,
        rows=(v, u),
        data=(data.index, y, observed, variance),
    ).total


compiled_sweep = compiled(sweep)


def _observe(
    state: _State,
    pick: tf.Tensor,
    y: tf.Tensor,
    observed: tf.Tensor,
    floor: tf.Tensor,
    e_gross: tf.Tensor,
    B_gross: tf.Tensor,
    *,
    over: str,
) -> Step:
    """Condition on the row that `pick` picks having the value y."""
    x, P, A, unknown, spread = state
    value = np.eye(x.shape[0], 1)[:, :, None]
    row = transpose(pick)
    e = value * y - product(row, x) if over == "data" else (value - 1) * product(row, x)
    c = product(P, pick)
    B = product(row, c)
    g = product(row, A)
    fixes = (observed > 0) & diffuse.depends(g[0], floor, unknown.left)
    counts = (observed > 0) & ~fixes

    # K = c / B, and K′ = (c′ - K B′) / B. An output that fixes δ has its own c and B for this.
    c_used = tf.where(fixes, _times(A, transpose(g)), c) * observed
    B_used = tf.where(fixes, _times(g, transpose(g)), tf.where(counts, B, value))
    K = (c_used - (1 - value) * c_used[0] / B_used[0] * B_used) / B_used[0]

    weight = tf.cast(counts, tf.float64)[0, 0] / B_used[0, 0, 0]
    e0, de, dB = e[0, 0, 0], e[1:, 0, 0], B[1:, 0, 0] * weight
    squares = de[:, None] * de
    if over == "all":
        squares += tf.einsum("a,iajb,b->ij", pick[:, 0], spread[1:, :, 1:], pick[:, 0])
        spread = _on_both_sides(lambda X: X - (1 - value) * K[0] * product(row, X), spread)
        spread += tf.cast(counts, tf.float64) * B[0] * K[:, :, :, None] * K[None, None, :, :, 0]
    volume = tf.cast(fixes[0, 0], tf.float64) * B_used[1:, 0, 0] / B_used[0, 0, 0]
    terms = Sensitivities(
        weight * e0 * de + 0.5 * dB * (1 - weight * e0 * e0) + 0.5 * volume,
        weight * squares + 0.5 * dB[:, None] * dB,
        weight * tf.square(e_gross) + 0.5 * tf.square(weight * B_gross),
    )
    after = _State(
        x + _times(K, e),
        P - symmetric(_times(K, transpose(2 * c - _times(K, B)))),
        A - _times(K, g) * tf.cast(fixes, tf.float64),
        unknown._replace(left=unknown.left - tf.cast(fixes[0, 0], tf.float64)),
        spread,
    )
    return Step(after, terms)


def _times(first: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
    """Multiply stacks by the product rule: (A B)′ = A′ B + A B′."""
    derivative = 1 - np.eye(first.shape[0], 1)[:, :, None]
    for other in others:
        first = product(first, other[0]) + derivative * product(first[0], other)
    return first


def _on_both_sides(linear: Callable[[tf.Tensor], tf.Tensor], spread: Any) -> Any:
    """The covariance of `linear(x)`, given that of the stack x."""
    if isinstance(spread, tuple):
        return spread
    for _ in range(2):
        stack, rows, _, columns = spread.shape
        mapped = linear(tf.reshape(spread, [stack, rows, stack * columns]))
        spread = tf.transpose(tf.reshape(mapped, [stack, -1, stack, columns]), [2, 3, 0, 1])
    return spread
