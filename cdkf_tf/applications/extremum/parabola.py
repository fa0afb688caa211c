"""The Kalman filter on (φ, φ′, φ″), the local parabola of an objective."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.applications.arguments import (
    columns,
    first_overflow,
    matrices,
    padded,
    readings,
    signals,
)
from cdkf_tf.kernels import kalman
from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.runtime.compilation import compiled
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, warn

_H = np.array([[1.0, 0.0, 0.0]])

# An update that shrinks a variance by this factor leaves it about two correct digits.
_LARGEST_SHRINKAGE = 1e14


class Pass(NamedTuple):
    """The filter's means (3×N), covariances (N×3×3) and gains (3×N)."""

    mean: Array
    cov: Array
    gain: Array


def transitions(h: Array) -> Array:
    """Φ for each move h of the control, N×3×3."""
    Phi = np.tile(np.eye(3), (len(h), 1, 1))
    Phi[:, 0, 1] = Phi[:, 1, 2] = h
    with np.errstate(over="ignore"):
        Phi[:, 0, 2] = h * h / 2
    return Phi


def run(x: Array, P: Array, h: Array, Q: Array, z: Array, R: Array) -> Pass:
    """For each sample, move by h, add the process noise Q, and measure z with variance R."""
    count = len(h)
    samples = (padded(transitions(h)), padded(Q), *readings(z[None]), columns(R[None]))
    mean, cov, gain, B = _filter((x[:, None], P), samples, np.int32(count))
    result = Pass(signals(mean, count), matrices(cov, count), signals(gain, count))
    require_finite(result.mean.T, result.cov)
    lost = ~np.isnan(z) & (signals(B, count)[0] / _LARGEST_SHRINKAGE > R)
    if lost.any():
        step = np.abs(h[: np.argmax(lost) + 1]).max()
        warn(
            f"a predicted z is over {_LARGEST_SHRINKAGE:g} times as uncertain as its reading, with "
            f"moves of u up to {step:.3g}, so rounding may have spoilt the estimates: pass a "
            "smaller P0, such as 1e8 * noise_var * diag(1, h**-2, h**-4) for a typical move h",
            PrecisionWarning,
        )
    return result


def run_with_gains(x: Array, h: Array, gain: Array, z: Array) -> Array:
    """The means, 3×N, from gains that are already known."""
    samples = (padded(transitions(h)), columns(gain), columns(z[None]))
    mean = signals(_replay(x[:, None], samples, np.int32(len(h))), len(h))
    require_finite(mean.T)
    return mean


def require_finite(*stacks: Array) -> None:
    """Refuse estimates that overflowed."""
    if first_overflow(*stacks) is not None:
        raise ValueError("the estimates overflow: rescale u and z, or pass a smaller P0")


@compiled
def _filter(prior: Any, samples: Any, count: tf.Tensor) -> Any:
    def step(state: Any, _shared: Any, _row: Any, sample: Any) -> Step:
        Phi, Q, z, observed, R = sample
        x, P = product(Phi, state[0]), kalman.propagate(state[1], Phi, Q)
        new = kalman.update(kalman.Gaussian(x, P), z - x[:1], tf.constant(_H), R, observed)
        return Step(tuple(new.state), emit=(*new.state, new.K, new.pivots))

    return scan(step, prior, count, data=samples).emit


@compiled
def _replay(x0: tf.Tensor, samples: Any, count: tf.Tensor) -> tf.Tensor:
    def step(x: tf.Tensor, _shared: Any, _row: Any, sample: Any) -> Step:
        Phi, K, z = sample
        x = product(Phi, x)
        x += K * (z - x[:1])
        return Step(x, emit=x)

    return scan(step, x0, count, data=samples).emit
