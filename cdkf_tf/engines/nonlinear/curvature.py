"""How far a model is from linear within the filter's own uncertainty.

Both filters take the state for Gaussian, which holds only as far as that is small.
"""

from typing import Any

import numpy as np

from cdkf_tf.engines.nonlinear import states
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.protocol import Remark
from cdkf_tf.kernels.nonlinear.passage import Passage
from cdkf_tf.kernels.nonlinear.system import Belief
from cdkf_tf.support.arrays import Array, roots

STRONG = 0.1
"""A rule of thumb: simulations showed no bias at 0.02, and one of five standard errors at 0.5."""

# So many samples are looked at in all, but at least the second number in each record.
_SAMPLES, _FEWEST = 60, 8
_ROUNDING = 64 * np.finfo(float).eps
_REACH = np.sqrt(3)


def remarks(course: Course, values: Array) -> list[Remark]:
    """A remark if the curvature is strong."""
    found = curvature(course, values)
    if found <= STRONG:
        return []
    advice = 'compare filter="ukf", and ' if course.method.filter == "ekf" else ""
    text = (
        f"The model is far from linear within the filter's uncertainty (curvature {found:.2g}), so "
        f"the estimates may be biased: {advice}check ln L by particle_loglik, or measure the "
        "bias with monte_carlo"
    )
    return [Remark(text, False)]


def curvature(course: Course, values: Array) -> float:
    """What a tangent misses of the drift over an interval, or of the output, at most.

    It is in standard deviations of the predicted state or reading, as a root mean square over some
    of the samples of a record.
    """
    batch, found = course.batch, states.passage_of(course, values)
    random, each = np.random.default_rng(0), max(_SAMPLES // batch.sizes.size, _FEWEST)
    worst = 0.0
    for start, size in zip(batch.starts, batch.sizes, strict=True):
        samples = start + 1 + random.permutation(size - 1)[:each]
        if samples.size:
            shares = np.mean([_shares(course, values, found, sample) for sample in samples], 0)
            worst = max(worst, np.nan_to_num(shares, nan=np.inf).max())
    return float(np.sqrt(worst))


def _shares(course: Course, values: Array, found: Passage, sample: int) -> Array:
    """The mean square of what is missed over the variance, for each state and each output."""
    batch, laws = course.batch, course.laws
    step, h = batch.step_of[sample], batch.t[sample] - batch.t[sample - 1]
    prior = Belief(found.prior.x[step], found.prior.P[step])
    point = (batch.t[sample], found.u[step], course.values_at(values, step))
    in_drift, F = _missed(course, laws.drift, prior, point)
    # A fast mode forgets its error long before the interval is over.
    in_state = np.abs(in_drift) * h / (1 + h * np.maximum(-F.diagonal(), 0))[:, None]
    in_output = _missed(course, laws.output, prior, point)[0]
    read = ~np.isnan(batch.y[:, sample])
    in_output[~(read if laws.readings is None else np.full(len(in_output), read.any()))] = 0
    variances = np.concatenate([prior.P.diagonal(), found.expected.B[step].diagonal()])
    squares = np.square(np.vstack([in_state, in_output])).mean(1)
    return np.divide(squares, variances, np.zeros_like(squares), where=variances > 0)


def _missed(
    course: Course, law: Any, belief: Belief, point: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The tangent's errors at sigma points, scaled to its mean square error, and its slope."""
    (t, u, values), compute = point, course.structure.compute
    value, slope = compute(law, t, belief.x, u, values)
    root = roots(belief.P[None])[0]
    offsets = _REACH * np.hstack([root, -root])
    beside = np.hstack(
        [compute(law, t, belief.x + one[:, None], u, values)[0] for one in offsets.T]
    )
    errors = beside - value - slope @ offsets
    # Beside a variance that has died away, even rounding would look like curvature.
    rounding = _ROUNDING * (np.abs(value) + np.abs(slope) @ (np.abs(belief.x) + np.abs(offsets)))
    errors[np.abs(errors) <= rounding] = 0
    return errors * np.sqrt(len(root)) / _REACH, slope
