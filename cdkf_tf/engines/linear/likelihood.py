"""The criterion chi = -ln L and its gradient, by the quickest filter that gets them right."""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import precision
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.kernels import sensitivity, steady
from cdkf_tf.kernels.criterion import criterion
from cdkf_tf.kernels.sensitivity import Sensitivities
from cdkf_tf.kernels.system import Criterion, Data, Grid
from cdkf_tf.kernels.transitions import Status
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, warn

# On fewer regular samples than this, finding the steady gain costs more than it saves.
_STEADY_FROM = 500


class Outcome(NamedTuple):
    """The outcome at one point."""

    criterion: Criterion
    """As floats."""
    gradient: Array
    """By the free parameters, or zeros if it was not asked for."""
    path: str
    """The filter that gave it."""

    @property
    def chi(self) -> float:
        """-ln L."""
        return self.criterion.chi


def evaluate(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    *,
    gradient: bool,
    verify: bool = True,
) -> Outcome:
    """Evaluate the criterion. With `verify`, warn if rounding may have spoilt it."""
    n, m = discretisation.structure.n, discretisation.structure.m
    discretisation.admit(batch, n * (n + 1))
    result = None
    if not discretisation.is_diffuse:
        regular = batch.count - batch.regular_from
        if regular >= _STEADY_FROM and batch.regular_from < min(regular, steady.LONGEST_HEAD):
            result = run(discretisation, batch, values, "steady", gradient=gradient)
        if result is None or result.criterion.mark < 0:
            result = run(discretisation, batch, values, "plain", gradient=gradient)
    if not (result and result.criterion.loss <= precision.SAFE_LOSS and math.isfinite(result.chi)):
        discretisation.admit(batch, n * (4 * n + m + 2))
        result = run(discretisation, batch, values, "square root", gradient=gradient)
        precision.require_defined(discretisation, batch, values, result.criterion)
    if verify:
        precision.verify(discretisation, batch, values, result.criterion, result.path)
    if gradient:
        # TensorFlow gives sqrt(th)² the gradient 0 at th = 0. Just beside zero it is right.
        if (beside := discretisation.beside_zero(values, result.gradient == 0)) is not None:
            moved = (beside != values)[discretisation.structure.parameters.free]
            result.gradient[moved] = run(
                discretisation, batch, beside, result.path, gradient=True
            ).gradient[moved]
        discretisation.require_gradient(result.gradient, values)
    return result


def run(
    discretisation: Discretisation, batch: Batch, values: Array, path: str, *, gradient: bool
) -> Outcome:
    """Evaluate the criterion by one given filter."""
    structure = discretisation.structure
    # One vector goes in and one comes back: each tensor costs as much as a short record's filter.
    arguments = (np.concatenate([values, [gradient]]), *batch.tensors)
    graph = discretisation.graph(
        (path, batch.rows, batch.length, batch.order),
        functools.partial(_criterion, discretisation, order=batch.order, path=path),
        arguments,
    )
    vector = graph(*tf.nest.flatten(arguments)).numpy()
    solved, position = len(Status._fields), len(Status._fields) + len(Criterion._fields)
    status = Status(*vector[:solved].tolist())
    result = Criterion(*vector[solved:position].tolist())
    discretisation.require_finished(bool(status.finished))
    for name in structure.varying_covariances:
        shape = getattr(structure.declared, name).shape
        matrix = vector[position : position + shape[0] ** 2].reshape(shape)
        structure.require_covariance(name, matrix, values)
        position += matrix.size
    # Rounding in a fast rate swamps a slow one, so stiffness is a loss too.
    result = result._replace(loss=max(result.loss, status.stiffness))
    return Outcome(result, vector[position:][structure.parameters.free], path)


def _criterion(
    discretisation: Discretisation,
    vector: tf.Tensor,
    grid: Grid,
    data: Data,
    *,
    order: int,
    path: str,
) -> tf.Tensor:
    """`vector` holds the parameters, and then 1 if the gradient is wanted or 0 if not."""
    values, wanted = vector[:-1], vector[-1]
    extra = (discretisation.is_diffuse,) if path == "square root" else ()
    with tf.GradientTape() as tape:
        tape.watch(values)
        matrices = discretisation.structure.graph(values)
        dynamics, sensor = matrices.for_kernels()
        table, solved = discretisation.discretise(dynamics, grid, order)
    result, by_system = criterion((table, sensor), wanted, data, *extra, path=path)
    gradient = tape.gradient(
        (table, sensor), values, tf.nest.flatten(by_system), tf.UnconnectedGradients.ZERO
    )
    status = tf.stack([tf.cast(part, tf.float64) for part in (*solved, *result)])
    covariances = [getattr(matrices, name) for name in discretisation.structure.varying_covariances]
    return tf.concat([status, *(tf.reshape(one, [-1]) for one in covariances), gradient], 0)


def sensitivities(
    discretisation: Discretisation, batch: Batch, values: Array, *, over: str, verify: bool = True
) -> Sensitivities:
    """Run the sensitivity equations, and return arrays. `over` is as in `sensitivity.sweep`."""
    discretisation.structure.parameters.require_free()
    stack, width = (
        discretisation.structure.parameters.free.size + 1,
        discretisation.structure.n + discretisation.structure.m,
    )
    discretisation.admit(
        batch, 8 * (stack * width) ** 2 // batch.length if over == "all" else 0, stack
    )
    # The equations are in covariance form. The filters know when that is singular or unsafe.
    loss = evaluate(discretisation, batch, values, gradient=False, verify=False).criterion.loss
    if verify and loss > 1e3 * precision.SAFE_LOSS:
        warn(
            "the problem is ill-conditioned, and the sensitivity equations may have lost most of "
            'their digits: use x0_cov="diffuse" for a vague start, or the default gradient',
            PrecisionWarning,
        )
    system = discretisation.stacks(values, batch)
    sums = sensitivity.compiled_sweep(
        *system, batch.tensors.data, discretisation.is_diffuse, over=over
    )
    discretisation.require_finite(values, *sums)
    return Sensitivities(*(part.numpy() for part in sums))
