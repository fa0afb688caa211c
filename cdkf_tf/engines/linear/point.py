"""chi = -ln L and its gradient at one point, by the quickest filter that gets them right.

The solver, the table and the filter are called one by one, so any size of problem is served.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import anchors
from cdkf_tf.engines.linear.anchors import Anchors
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.kernels.linear import criterion as kernels
from cdkf_tf.kernels.linear import doubling, flat_prior, steady
from cdkf_tf.kernels.linear.criterion import System
from cdkf_tf.kernels.linear.flat_prior import Views
from cdkf_tf.kernels.linear.points import pack
from cdkf_tf.kernels.linear.transitions import Form, SolverReport
from cdkf_tf.kernels.system import SAFE_LOSS, Criterion, Data, Grid
from cdkf_tf.runtime.compilation import BLOCK
from cdkf_tf.support.arrays import Array

# On fewer regular samples than this, finding the steady gain costs more than it saves.
_STEADY_FROM = 500
# With more outputs than this, what it saves in each sample grows with the square of their number.
_FEW_OUTPUTS = 4
# Up to this many samples for each state, following the gain costs more than a second pass.
_DOUBLING_PER_STATE = 150
_FEWEST_DOUBLING_STATES = 9
_STATUS = len(SolverReport._fields)
_HEADER = _STATUS + len(Criterion._fields)
_ZERO = tf.UnconnectedGradients.ZERO


class AtPoint(NamedTuple):
    """The criterion at one point."""

    criterion: Criterion
    """As floats. The loss includes the stiffness: rounding in a fast rate swamps a slow one."""
    gradient: Array
    """By the free parameters, or zeros if it was not asked for."""
    path: str
    """The filter that gave it."""
    filter_loss: float = 0.0
    """The loss without the stiffness, which is the same for any filter."""
    sides: tuple[Array, ...] = ()
    """If it is a limit, the values on either side that it was read off."""

    @property
    def chi(self) -> float:
        """-ln L."""
        return self.criterion.chi


def evaluate(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    gradient: bool,
    chosen: Anchors | None = None,
    *,
    quick: bool = True,
) -> AtPoint:
    """Evaluate the criterion. A diffuse start needs its `chosen` samples.

    Without `quick`, go straight to the square-root filter.
    """
    structure = discretisation.structure
    n, m = structure.n, structure.m
    discretisation.admit(batch, n * (n + 1))
    steps = discretisation.arrange(batch, values)
    result = None
    if quick and (chosen is None or data_for(steps, chosen, "plain").tail):
        paths = quick_paths(steps, n, m, is_diffuse=chosen is not None)
        for path in ["certain"] if "steady" in paths and structure.is_certain else paths:
            result = run(discretisation, steps, values, path, gradient, chosen)
            if result.criterion.held_from >= 0:
                break
    if result is None or not _is_safe(result, chosen):
        discretisation.admit(steps, n * (4 * n + m + 2))
        result = run(discretisation, steps, values, "square root", gradient, chosen)
        discretisation.require_defined(steps, values, result.criterion)
    if gradient:
        # TensorFlow gives sqrt(th)² the gradient 0 at th = 0. Just beside zero it is right.
        beside = discretisation.beside_zero(values, result.gradient == 0)
        if beside is not None and not structure.traits.is_smooth:
            moved = (beside != values)[structure.parameters.free]
            again = run(discretisation, steps, beside, result.path, True, chosen)
            result.gradient[moved] = again.gradient[moved]
        discretisation.require_gradient(result.gradient, values)
    return result


def quick_paths(steps: Batch, n: int, m: int, *, is_diffuse: bool) -> list[str]:
    """The filters to try in turn. Each but the last says by `held_from` whether it served."""
    head, regular = steps.regular_from, steps.count - steps.regular_from
    fewest = _STEADY_FROM * min(_FEW_OUTPUTS / m, 1) ** 2
    if regular < fewest or head >= min(regular, steady.LONGEST_HEAD):
        return ["plain"]
    settles_late = n >= _FEWEST_DOUBLING_STATES and regular <= min(_DOUBLING_PER_STATE * n, BLOCK)
    if settles_late and head <= doubling.LONGEST_HEAD and not is_diffuse:
        return ["doubling", "steady", "plain"]
    return ["steady", "plain"]


def _is_safe(result: AtPoint, chosen: Anchors | None) -> bool:
    fixed = chosen is None or result.criterion.spent == chosen.rank
    return fixed and result.filter_loss <= SAFE_LOSS and math.isfinite(result.chi)


def data_for(steps: Batch, chosen: Anchors | None, path: str) -> Any:
    """What `of_system` takes: the batch's Data, or its Views for a diffuse start."""
    if chosen is None:
        return steps.tensors.data
    with_tail = path != "square root"
    make = functools.partial(anchors.views, chosen, steps, with_tail=with_tail)
    # The entry holds `chosen`, so no other object can take over its id.
    return steps.memo.get((id(chosen), with_tail), lambda: (chosen, make()))[1]


def run(
    discretisation: Discretisation,
    steps: Batch,
    values: Array,
    path: str,
    gradient: bool,
    chosen: Anchors | None = None,
) -> AtPoint:
    """Evaluate the criterion by one given filter, on a batch that has been arranged."""
    structure = discretisation.structure
    # One vector goes in and one comes back: each tensor costs as much as a short record's filter.
    vector = np.concatenate([values, [gradient]])
    data = data_for(steps, chosen, path)
    tensors, head = steps.flat_tensors, 0
    if chosen is not None:
        tensors, head = tf.nest.flatten((steps.tensors.grid, data)), len(data.head.index)
    graph = discretisation.graph(
        (path, head, *steps.shape),
        lambda: functools.partial(_graph, discretisation, discretisation.form(steps), path),
        lambda: (vector, steps.tensors.grid, data),
    )
    with structure.blaming(values):
        vector = graph(vector, *tensors).numpy()

    header = vector[:_HEADER].tolist()
    status, result = SolverReport(*header[:_STATUS]), Criterion(*header[_STATUS:])
    discretisation.require_finished(bool(status.finished))
    # No other filter would do better with Transitions that are not finite.
    discretisation.require_finite(values, vector[_HEADER])
    position = _HEADER + 1
    for name in structure.varying_covariances:
        shape = getattr(structure.declared, name).shape
        matrix = vector[position : position + shape[0] ** 2].reshape(shape)
        structure.require_covariance(name, matrix, values)
        position += matrix.size
    whole = result._replace(loss=max(result.loss, status.stiffness))
    return AtPoint(whole, vector[position:][structure.parameters.free], path, result.loss)


def of_system(
    discretisation: Discretisation, system: System, wanted: Any, data: Data | Views, path: str
) -> tuple[Criterion, System]:
    """The criterion from the Transitions and the sensor, and `wanted` times its gradient."""
    diffuse = discretisation.diffuse
    if isinstance(data, Views):
        return flat_prior.diffuse_criterion(system, wanted, data, diffuse, path=path)
    if path != "square root":
        return kernels.criterion(system, wanted, data, path=path)
    n = discretisation.structure.n
    nothing = (np.zeros((n, 1)), np.zeros((n, n)))
    result, gradient, _ = kernels.square_root_criterion(system, wanted, data, diffuse, nothing)
    return result, gradient


def _graph(
    discretisation: Discretisation,
    form: Form,
    path: str,
    vector: tf.Tensor,
    grid: Grid,
    data: Data | Views,
) -> tf.Tensor:
    """`vector` holds the parameters, and then 1 if the gradient is wanted or 0 if not."""
    structure = discretisation.structure
    values, wanted = vector[:-1], vector[-1]
    with tf.GradientTape() as tape:
        tape.watch(values)
        matrices = structure.graph(values)
        dynamics, sensor = matrices.for_kernels()
        table, status = discretisation.discretise(dynamics, grid, form)
    system = (table, sensor)
    result, by_system = of_system(discretisation, system, wanted, data, path)
    gradient = tape.gradient(tf.nest.flatten(system), values, tf.nest.flatten(by_system), _ZERO)
    covariances = [getattr(matrices, name) for name in structure.varying_covariances]
    total = tf.add_n([tf.reduce_sum(part) for part in tf.nest.flatten(system)])
    return pack((status, result, total, covariances, gradient))
