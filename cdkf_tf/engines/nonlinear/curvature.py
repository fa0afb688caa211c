"""How far a model is from linear within the filter's own uncertainty.

Both filters take the state for Gaussian, which holds only as far as that is small.
"""

from typing import Any

import numpy as np

from cdkf_tf.engines.nonlinear import states
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.protocol import Remark
from cdkf_tf.kernels.nonlinear.system import Belief
from cdkf_tf.support.arrays import Array, roots

STRONG = 0.1
"""A rule of thumb: simulations showed no bias at 0.02, and one of five standard errors at 0.6."""

_SAMPLES = 60
_REACH = np.sqrt(3)


def remarks(course: Course, values: Array) -> list[Remark]:
    """A remark if the curvature is strong. For a table, it is that of the first record."""
    if values.ndim == 2:
        course, values = Course(course.method, course.batch.parts[0]), values[0]
    found = curvature(course, values)
    if found <= STRONG:
        return []
    advice = 'compare filter="ukf", and ' if course.method.filter == "ekf" else ""
    text = (
        f"The model is far from linear within the filter's uncertainty (curvature {found:.2g}), so "
        f"the estimates may be biased: {advice}measure the bias with monte_carlo"
    )
    return [Remark(text, False)]


def curvature(course: Course, values: Array) -> float:
    """What a tangent misses of the drift over an interval, or of the output, at most.

    It is in standard deviations of the predicted state or reading, as a root mean square over some
    of the samples.
    """
    batch, laws, found = course.batch, course.laws, states.passage_of(course, values)
    u = np.hstack([record.u * ~record.held("impulse")[:, None] for record in batch.records])
    lengths = np.diff(batch.t, prepend=batch.t[0])
    later = np.setdiff1d(np.arange(batch.t.size), batch.starts)
    shares = []
    for sample in np.random.default_rng(0).permutation(later)[:_SAMPLES]:
        step, h = batch.step_of[sample], lengths[sample]
        prior = Belief(found.prior.x[step], found.prior.P[step])
        point = (batch.t[sample], u[: laws.r, sample, None], values)
        in_drift, F = _missed(course, laws.drift, prior, point)
        # A fast mode forgets its error long before the interval is over.
        in_state = np.abs(in_drift) * h / (1 + h * np.maximum(-F.diagonal(), 0))[:, None]
        in_output = _missed(course, laws.output, prior, point)[0]
        in_output[np.isnan(batch.y[:, sample])] = 0
        variances = np.concatenate([prior.P.diagonal(), found.expected.B[step].diagonal()])
        squares = np.square(np.vstack([in_state, in_output])).mean(1)
        shares.append(np.divide(squares, variances, np.zeros_like(squares), where=variances > 0))
    if not shares:
        return 0.0
    return float(np.sqrt(np.nan_to_num(np.mean(shares, 0), nan=np.inf).max()))


def _missed(
    course: Course, law: Any, belief: Belief, point: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The tangent's errors at sigma points, scaled to its mean square error, and its slope."""
    (t, u, values), compute = point, course.structure.compute
    value, slope = compute(law, t, belief.x, u, values)
    root = roots(belief.P[None])[0]
    offsets = _REACH * np.hstack([root, -root]).T[:, :, None]
    errors = [
        compute(law, t, belief.x + offset, u, values)[0] - value - slope @ offset
        for offset in offsets
    ]
    return np.hstack(errors) * np.sqrt(len(root)) / _REACH, slope
