"""Compiled loops over a learned network: the two filters and the free run."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.applications.extended import Map, extended_filter
from cdkf_tf.applications.rbf.radial import RadialMap, evaluate
from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.linalg import diagonal, product, symmetric, transpose
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.runtime.compilation import compiled

# Beside a diverging P, V would round to nothing, and redundant sensors would leave the gain
# undefined. So V counts as at least this share of H P Hᵀ. A larger V keeps P a bound.
_LEAST_NOISE_SHARE = 1e-9


class Errors(NamedTuple):
    """The largest residuals of the maps f and h, and the Lipschitz constants of f′ and h′."""

    e_f: float
    e_h: float
    a: float
    d: float


def bound_constants(
    errors: Errors, n: int, m: int, *, linear_sensor: bool, as_printed: bool
) -> np.ndarray:
    """The paper's l1 to l5. The form for a linear sensor is the general one with l4 = l5 = 0."""
    e_f, e_h, a, d = errors
    total = 1 + a + d + e_f + e_h
    # The cross term of (F - K H) e and f′(x) - f′(x̂) adds a to l1 and a to l3. As printed, the
    # general l3 lacks it, and the linear sensor's l1 covers it only up to a = 1.
    if linear_sensor:
        l1 = 1 + (1 if as_printed else max(1, a)) + e_f
        return np.array([l1, n * e_f * total, a * total, 0, 0])
    l3 = a * (total - 1 if as_printed else total)
    return np.array([total + e_f, n * e_f * (1 + total), l3, m * e_h * total, a + d * total])


def _maps(f: RadialMap, h: RadialMap, basis: str) -> tuple[Map, Map]:
    def advance(x: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        return evaluate(f, tf.concat([x, tf.tile(u, [1, x.shape[1]])], 0), basis)

    return advance, lambda x, _u: evaluate(h, x, basis)


@compiled
def ekf(
    f: RadialMap, h: RadialMap, prior: Any, noise: Any, samples: Any, count: Any, *, basis: str
) -> Any:
    """The extended Kalman filter's stacked means and covariances."""
    return extended_filter(*_maps(f, h, basis), prior, noise, samples, count)


@compiled
def bound_filter(
    f: RadialMap,
    h: RadialMap,
    prior: Any,
    noise: Any,
    samples: Any,
    count: Any,
    linear: tuple[tf.Tensor, tf.Tensor],
    constants: tf.Tensor,
    *,
    basis: str,
) -> Any:
    """The bound-minimising filter's stacked x, S and g, where the bound is P = exp(g) S.

    With W and V the noises' covariances, one step is

        x ← f′(x, u) + F x + b u + K (y - h′(x) - H x)
        K = F P Hᵀ (((l4 + l5 tr P) I + V) / l1 + H P Hᵀ)⁻¹
        P ← l1 (F - K H) P (F - K H)ᵀ + (l2 + l3 tr P) I + (l4 + l5 tr P) K Kᵀ + W + K V Kᵀ

    The gain depends on P only through S and exp(-g), so it stays finite however far P grows.
    """
    advance, measure = _maps(f, h, basis)
    W, V = noise
    n, m = W.shape[0], V.shape[0]
    F, H = linear
    l1, l2, l3, l4, l5 = tf.unstack(constants)

    def rescaled(x: tf.Tensor, S: tf.Tensor, g: tf.Tensor) -> Any:
        new_g = tf.maximum(g + tf.math.log(tf.reduce_sum(diagonal(S))), 0)
        return x, S * tf.exp(g - new_g), new_g

    def step(state: Any, _shared: Any, _row: Any, sample: Any) -> Step:
        x, S, g = state
        u, y, observed = sample
        shrink, trace = tf.exp(-g), tf.reduce_sum(diagonal(S))
        ratios = diagonal(product(H, S, transpose(H))) / diagonal(V)
        least = tf.reduce_min(tf.where(ratios > 0, ratios, tf.reduce_max(ratios)))
        R = (l4 * shrink + l5 * trace) * np.eye(m)
        R += tf.maximum(shrink, _LEAST_NOISE_SHARE * least) * V
        # The paper's K is F times the Kalman gain for the noise R / l1, and its terms in K add up
        # to l1 F P Fᵀ with P the Kalman filter's updated covariance.
        error = kalman.Gaussian(tf.zeros_like(x), S)
        new = kalman.update(error, y - measure(x, u), H, R / l1, observed).state
        Q = (l2 * shrink + l3 * trace) * np.eye(n) + shrink * W
        following = symmetric(kalman.propagate(l1 * new.P, F, Q))
        return Step(rescaled(advance(x, u) + product(F, new.x), following, g), emit=state)

    x0, P0 = prior
    return scan(step, rescaled(x0, P0, tf.zeros((), tf.float64)), count, data=samples).emit


@compiled
def free_run(f: RadialMap, h: RadialMap, x0: Any, inputs: Any, count: Any, *, basis: str) -> Any:
    """The stacked states and outputs of the network without noise."""
    advance, measure = _maps(f, h, basis)

    def step(x: tf.Tensor, _shared: Any, _row: Any, u: tf.Tensor) -> Step:
        return Step(advance(x, u), emit=(x, measure(x, u)))

    return scan(step, x0, count, data=inputs).emit
