"""What the sensitivity equations give: the information, and the adaptive solvers' gradient."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear import failures
from cdkf_tf.engines.nonlinear.accuracy import Plan
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.protocol import Information
from cdkf_tf.kernels.nonlinear.sweep import Swept
from cdkf_tf.kernels.nonlinear.tangent import Innovation, Sensitivity, tangent
from cdkf_tf.support.arrays import Array

_BESIDE_ZERO = 1e-100
# The solver's tolerance acts on the change by a parameter's own size, unless that is about zero.
_LEAST_SIZE = 1e-30


def _run(
    course: Course, values: Array, changes: Array, plan: Plan, blur: float, *, gains: bool
) -> Swept:
    records = course.records(values)
    records = records._replace(values=(records.values, course.records(changes).values))
    control = course.control(plan.tolerance)
    return course.run(
        tangent, records, course.steps, plan.counts, control, np.array(blur), gains=gains
    )


def _sizes(values: Array) -> Array:
    """By how much to change each parameter."""
    return np.where(np.abs(values) > _LEAST_SIZE, np.abs(values), 1.0)


def _along(
    course: Course, values: Array, plan: Plan, position: int, *, gains: bool
) -> tuple[Swept, float]:
    """One pass, for a change of one parameter by the amount that is returned too."""
    size = float(_sizes(values)[position])
    for near in at_and_beside_zero(course, values):
        swept = _run(course, near, size * np.eye(values.size)[position], plan, 0.0, gains=gains)
        if int(swept.progress.failed) < 0:
            break
    return swept, size


def at_and_beside_zero(course: Course, values: Array) -> Iterator[Array]:
    """The values, then with the free ones that are 0 moved by a trace, then with all of those.

    G = sqrt(q) has no derivative at q = 0, but G Q Gᵀ has one from the side.
    """
    yield values
    parameters = course.structure.parameters
    side = np.where(parameters.upper > 0, _BESIDE_ZERO, -_BESIDE_ZERO)
    free = np.isin(np.arange(side.size), parameters.free)
    for group, movable in ((free, free), (~free, True)):
        if ((values == 0) & group).any():
            yield np.where((values == 0) & movable, side, values)


def why_not_finite(course: Course, values: Array, plan: Plan, blur: float) -> str:
    """Name the operation that leaves chi without a gradient, at a row or a table."""
    *_, near = at_and_beside_zero(course, values)
    changes = np.zeros_like(near)
    free = course.structure.parameters.free
    changes[..., free] = _sizes(near)[..., free]
    swept = _run(course, near, changes, plan, blur, gains=False)
    return failures.infinite_slope(course, near, swept.progress)


def gradients(course: Course, points: Array, plan: Plan, blur: float) -> Array:
    """The gradient of chi, K×records×s, with NaN where it fails. Each parameter takes a pass."""
    free, (count, _, p) = course.structure.parameters.free, points.shape
    sizes = _sizes(np.abs(points).max(1))[:, free]
    changes = (sizes[:, :, None] * np.eye(p)[free]).reshape(-1, 1, p)
    totals = course.by_point(
        lambda values, changes: _run(course, values, changes, plan, blur, gains=False).totals,
        np.repeat(points, free.size, 0),
        changes,
    )
    return (totals.reshape(count, free.size, -1) / sizes[:, :, None]).swapaxes(1, 2)


def _sensitivities(course: Course, values: Array, plan: Plan, *, gains: bool) -> Sensitivity:
    """Arrays over the steps. All but `value` have the free parameters as their second axis."""
    structure = course.structure
    parameters, width = structure.parameters, structure.m + structure.n * gains
    parameters.require_free()
    course.admit(4 * (parameters.free.size + 1) * width * (width + 3))
    found = []
    for name, position in zip(parameters.free_names, parameters.free.tolist(), strict=True):
        swept, size = _along(course, values, plan, position, gains=gains)
        if int(swept.progress.failed) >= 0:
            why = failures.infinite_slope(course, values, swept.progress)
            raise structure.undefined(f"the derivative by {name} is not finite: {why}", values)
        one = tf.nest.map_structure(lambda part: part.numpy()[: course.batch.count], swept.emitted)
        found.append(
            tf.nest.map_structure(lambda part, size=size: part / size, one._replace(value=()))
        )
    stacked = tf.nest.map_structure(lambda *parts: np.stack(parts, 1), *found)
    return stacked._replace(value=one.value)


def observed_information(course: Course, values: Array, plan: Plan) -> Information:
    """Σ e′ᵀ B⁻¹ e′ + tr(B⁻¹ B′ B⁻¹ B′) / 2, for the readings at hand."""
    return _summed(_sensitivities(course, values, plan, gains=False))


def linear_expectation(course: Course, values: Array, plan: Plan) -> Information:
    """The expectation of that over all readings, for a model linear in x with noise free of x.

    The course's readings must be their own means. The rest of e′ is then linear in the innovations.
    """
    found = _sensitivities(course, values, plan, gains=True)
    at_mean, scatter = _summed(found), _scatter(found.value, found.change)
    return Information(at_mean.matrix + scatter, at_mean.gross + np.abs(scatter.diagonal()))


def _summed(found: Sensitivity) -> Information:
    whiten = np.linalg.inv(np.linalg.cholesky(found.value.B))[:, None]
    means = whiten @ found.change.mean
    spreads = whiten @ found.change.B @ whiten.swapaxes(-1, -2)
    matrix = sum(
        weight * np.tensordot(part, part, ([0, 2, 3], [0, 2, 3]))
        for weight, part in ((1.0, means), (0.5, spreads))
    )
    variance = np.diagonal(found.value.B, axis1=1, axis2=2)[:, None, :, None]
    gross = np.square(found.mean_gross) / variance + np.square(found.variance_gross / variance) / 2
    return Information(np.asarray(matrix), gross.sum((0, 2, 3)))


def _scatter(value: Innovation, change: Innovation) -> Array:
    """Σ E[e′ᵀ B⁻¹ e′] for the part of e′ that the innovations cause.

    It follows the covariance of the filter's state, stacked on its derivative by each parameter.
    """
    _, s, m, n = change.H.shape
    size = (s + 1) * n
    blocks = np.eye(s + 1)[:, None, :, None]

    def product_rule(matrix: Array, derivatives: Array) -> Array:
        stacked = blocks * matrix[None, :, None, :]
        stacked[1:, :, 0] = derivatives
        return stacked.reshape(-1, size)

    covariance, total = np.zeros((size, size)), np.zeros((s, s))
    for k, inverse_B in enumerate(np.linalg.inv(value.B)):
        forward = product_rule(value.Phi[k], change.Phi[k])
        covariance = forward @ covariance @ forward.T
        reading = product_rule(value.H[k], change.H[k])[m:]
        spread = (reading @ covariance @ reading.T).reshape(s, m, s, m)
        total += np.einsum("iajb,ab->ij", spread, inverse_B)
        correction = np.eye(size)
        correction[n:] -= (value.K[k] @ reading.reshape(s, m, size)).reshape(-1, size)
        gain = np.vstack([value.K[k], *change.K[k]])
        covariance = correction @ covariance @ correction.T + gain @ value.B[k] @ gain.T
    return (total + total.T) / 2
