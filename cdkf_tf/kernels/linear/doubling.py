"""A fast path for many states on regular data, which never follows the gain as it settles.

The filter runs with its steady gain from the first regular sample on, as if the covariance there
were the steady one, P∞. The true covariance is P∞ + Δ, which is the same as an extra random shift
of the state. Integrating that shift out adds

    (ln det(I + Δ S) - sᵀ (I + Δ S)⁻¹ Δ s) / 2

to chi, where s and S are the gradient and the Hessian of -chi and chi by the shift. P∞ and S are
sums that doubling finds in log N products of matrices.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import propagate
from cdkf_tf.kernels.linalg import diagonal, product, symmetric, transpose
from cdkf_tf.kernels.linear import plain, steady
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Criterion, Data, Sample, Sensor, Transition

LONGEST_HEAD = 192
"""The irregular samples at the beginning must be no more than this."""

_WARM_UP = 16
_MOST_NEWTON_STEPS = 20
_MOST_DOUBLINGS = 16
_VANISHED = 1e-18
# P∞ is flat in the gain, so a gain from a covariance this near to it gives all its digits.
_CONVERGED = 1e-9
_MOST_CANCELLATION = 1e4


def criterion(table: Transition, sensor: Sensor, data: Data) -> Criterion:
    """Return chi. `held_from` is -1, and chi is NaN, if the method does not serve."""
    first = data.regular_from
    count = data.count - first
    samples, index = tf.nest.map_structure(lambda a: a[:LONGEST_HEAD], (data.samples, data.index))
    head = plain.run(table, sensor, data._replace(samples=samples, index=index, count=first))
    x, P = head.state

    transition, sample = steady.at(table, data, data.count - 1)
    K, doublings, converged = _steady_gain(P, transition, sensor, sample)
    P_steady = _doubled(*_closed_loop(K, transition, sensor, sample), doublings)
    held = steady.gain(P_steady, transition, sensor, sample)

    matrices = steady.step_matrices(transition, sensor, held)
    inputs = (data.samples.v, data.samples.u, data.samples.y)
    forward = scan(_step, x, count, shared=matrices, data=inputs, first=first)
    J = product(sensor.H, transition.Phi)
    L = transition.Phi - product(held.K, J)
    s = scan(
        _step_back, 0 * x, count, shared=(L, J), rows=forward.emit, first=first, reverse=True
    ).state
    S = _finite_sum(transpose(L), product(transpose(J), held.inverse_B, J), count)
    variance = diagonal(propagate(P_steady, transition.Phi, transition.Q))
    correction, cancellation = _integrate_shift(P - P_steady, s, S, diagonal(P) + variance)

    samples_chi = tf.cast(count, tf.float64) * held.chi + 0.5 * tf.reduce_sum(forward.total)
    chi = head.total + samples_chi + correction
    cancellation = tf.maximum(cancellation, tf.abs(correction) / tf.cast(count, tf.float64))
    usable = converged & (cancellation < _MOST_CANCELLATION) & tf.math.is_finite(chi)
    met = (
        variance,
        sample.observed / held.pivots,
        tf.reduce_max(tf.abs(data.samples.y), 0),
    )
    peaks = (tf.maximum(one, other) for one, other in zip(head.peak, met, strict=True))
    chi = tf.where(usable, chi, np.float64("nan"))  # No work then goes into its gradient.
    return Criterion(chi, *plain.losses(sensor, *peaks), tf.where(usable, first, -1))


def _step(x: tf.Tensor, matrices: list[tf.Tensor], _: None, sample: tuple[tf.Tensor, ...]) -> Step:
    x, e, weighted = steady.advance(x, matrices, sample)
    return Step(x, e * weighted, weighted[:, None])


def _step_back(
    s: tf.Tensor, shared: tuple[tf.Tensor, tf.Tensor], weighted: tf.Tensor, _: Any
) -> Step:
    L, J = shared
    return Step((tf.reduce_sum(L * s, 0) + tf.reduce_sum(J * weighted, 0))[:, None])


def _closed_loop(
    K: tf.Tensor, transition: Transition, sensor: Sensor, sample: Sample
) -> tuple[tf.Tensor, tf.Tensor]:
    """L and W such that the gain K takes the filtered covariance P to L P Lᵀ + W."""
    kept = np.eye(K.shape[0]) - product(K, sensor.H)
    noise = product(K, sensor.at(sample.variance).R, transpose(K))
    return product(kept, transition.Phi), propagate(transition.Q, kept, noise)


def _double(pair: tuple[tf.Tensor, tf.Tensor], *_: object) -> Step:
    L, total = pair
    return Step((product(L, L), propagate(total, L, total)))


def _doubled(L: tf.Tensor, W: tf.Tensor, doublings: tf.Tensor) -> tf.Tensor:
    """The sum of Lᵏ W Lᵏᵀ over the first 2 ** `doublings` powers."""
    return symmetric(scan(_double, (L, W), doublings, data=tf.range(_MOST_DOUBLINGS)).state[1])


def _finite_sum(L: tf.Tensor, W: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """The same over the first `count` powers, by the binary digits of that number."""
    places = 2 ** np.arange(_MOST_DOUBLINGS, dtype=np.int32)
    digits = tf.cast(count // places % 2, tf.float64)

    def step(state: Any, _: None, __: None, digit: tf.Tensor) -> Step:
        (power, block), total = state
        longer = propagate(total, power, block)
        return Step((_double((power, block)).state, digit * longer + (1 - digit) * total))

    used = tf.reduce_sum(tf.cast(places <= count, tf.int32))
    return symmetric(scan(step, ((L, W), 0 * W), used, data=digits).state[1])


def _steady_gain(
    P: tf.Tensor, transition: Transition, sensor: Sensor, sample: Sample
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The gain by Hewer's iteration, the doublings that its sum needs, and whether it converged."""
    P, transition, sensor = tf.nest.map_structure(tf.stop_gradient, (P, transition, sensor))

    def gain(P: tf.Tensor) -> Any:
        return steady.gain(P, transition, sensor, sample)

    def unfinished(turn: tf.Tensor, pair: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        size = tf.reduce_sum(tf.abs(pair[0] * transpose(pair[0])))
        return (turn < _MOST_DOUBLINGS) & ((size > _VANISHED) | (2**turn < 2 * P.shape[0]))

    def newton(turn: tf.Tensor, P: tf.Tensor, *_: tf.Tensor) -> tuple[tf.Tensor, ...]:
        start = (0, _closed_loop(gain(P).K, transition, sensor, sample))
        doublings, (_, new) = tf.while_loop(
            unfinished, lambda turn, pair: (turn + 1, _double(pair).state), start
        )
        # Of the prediction: after an exact reading, a state's own variance is only rounding.
        sd = tf.sqrt(diagonal(propagate(new, transition.Phi, transition.Q)))
        near = tf.reduce_all(tf.abs(new - P) <= _CONVERGED * sd * transpose(sd))
        return turn + 1, symmetric(new), doublings, near

    _, P = tf.while_loop(lambda k, _: k < _WARM_UP, lambda k, P: (k + 1, gain(P).state.P), (0, P))
    _, P, doublings, near = tf.while_loop(
        lambda turn, _, doublings, near: (
            (turn < _MOST_NEWTON_STEPS) & (doublings < _MOST_DOUBLINGS) & ~near
        ),
        newton,
        (0, P, 0, False),
    )
    return gain(P).K, doublings, near & (doublings < _MOST_DOUBLINGS)


def _integrate_shift(
    Delta: tf.Tensor, s: tf.Tensor, S: tf.Tensor, variance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The term in this module's docstring, and about how much it magnifies rounding."""
    sd = tf.stop_gradient(tf.sqrt(tf.where(variance > 0, variance, np.float64(1))))
    Delta, s, S = Delta / (sd * transpose(sd)), s * sd, S * sd * transpose(sd)
    M = np.eye(S.shape[0]) + product(Delta, S)
    fixed = tf.stop_gradient(M)
    Q, R = tf.linalg.qr(fixed)
    inverse = tf.linalg.triangular_solve(R, transpose(Q), lower=False)
    # M - fixed is zero, and carries the gradient that the factorisation does not.
    log_det = tf.reduce_sum(tf.math.log(tf.abs(diagonal(R))))
    log_det += tf.reduce_sum(transpose(inverse) * (M - fixed))
    shift = product(inverse, product(Delta, s))
    shift -= product(inverse, product(M - fixed, tf.stop_gradient(shift)))
    condition = tf.reduce_max(tf.abs(fixed)) * tf.reduce_max(tf.abs(inverse))
    return (log_det - tf.reduce_sum(s * shift)) / 2, condition
