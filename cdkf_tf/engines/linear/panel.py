"""Many records with their own values, in one call of compiled code.

Where those values leave F and W alone, as a record's own offset, gain, dose or start does, the
records share one table of Transitions. Otherwise the call solves and filters each in turn. Whatever
it cannot vouch for goes through the engine a record at a time, which names the record at fault.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.data import stacks
from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import precision
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.likelihood import SAFE_LOSS, fuses
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.protocol import Information, Total
from cdkf_tf.engines.separately import Criterion
from cdkf_tf.kernels import system
from cdkf_tf.kernels.linear import criterion as kernels
from cdkf_tf.kernels.linear import panel
from cdkf_tf.kernels.linear.transitions import Form
from cdkf_tf.kernels.system import Data, Dynamics, Grid, Sensor
from cdkf_tf.runtime.compilation import padded_length
from cdkf_tf.support.arrays import Array, covariance_fault

# With fewer records than this, a call for each is quicker than compiling another kernel.
_FEWEST_RECORDS = 8
# Stacks give each record the room of the longest. This many steps take a few hundred megabytes.
_MOST_STACKED_STEPS = 2**22
_ZERO = tf.UnconnectedGradients.ZERO


class Plan(NamedTuple):
    """How all the records of one batch go in one call."""

    key: Hashable
    """Fixes the shapes of the graph."""
    function: Callable[..., tuple[tf.Tensor, Matrices, tf.Tensor]]
    """From the table of values, whether the gradient is wanted, and the `tensors`, it gives the
    Status and the Criterion in one vector, each record's Matrices, and the gradient."""
    tensors: Any
    rows: int
    """How many rows the table of values is padded to."""


def plan(discretisation: Discretisation, batch: Batch, table: Array) -> Plan | None:
    """The Plan for records with this table of values, or None if they must go one at a time."""
    structure, count = discretisation.structure, len(table)
    if count < _FEWEST_RECORDS or structure.is_diffuse or structure.is_delayed:
        return None
    n, m, form = structure.n, structure.m, discretisation.form(batch)
    discretisation.admit(batch, 4 * ((n + m) ** 2 + (batch.order + 2) * n * n))
    differing = structure.parameters.per_record | (np.ptp(table, axis=0) > 0)
    if not (differing & structure.in_dynamics).any():
        owner = np.minimum(np.cumsum(batch.index == 0) - 1, count - 1)
        owner = tf.constant(np.pad(owner, (0, batch.length - batch.count)), tf.int32)
        function = functools.partial(_sharing_dynamics, discretisation, form)
        rows = padded_length(count)
        return Plan(("panel", rows, *batch.shape), function, (owner, *batch.tensors), rows)
    records, length = stacks.stack_shape(batch)
    if not fuses(n, length) or records * length > _MOST_STACKED_STEPS:
        return None
    grids, data = batch.memo.get("stacked", lambda: stacks.stacked(batch))
    key = ("in turn", count, length, grids.lengths.shape[1], *batch.shape)
    return Plan(key, functools.partial(_in_turn, discretisation, form), (grids, data), count)


class Panel:
    """See `Criterion`. The gradient through a shared F and W stands in the first record's row."""

    def __init__(
        self,
        discretisation: Discretisation,
        batch: Batch,
        plan: Plan,
        separately: Callable[[], Criterion],
    ) -> None:
        self._discretisation, self._batch, self._plan = discretisation, batch, plan
        self._separately = functools.cache(separately)
        self._flat_tensors = tf.nest.flatten(plan.tensors)

    def _graph(self, *arguments: Any) -> tuple[tf.Tensor, list[tf.Tensor], tf.Tensor]:
        header, each, gradient = self._plan.function(*arguments)
        names = self._discretisation.structure.varying_covariances
        return header, [getattr(each, name) for name in names], tf.convert_to_tensor(gradient)

    def _run(self, values: Array, gradient: bool) -> tuple[system.Criterion, Array] | None:
        """The criterion and its gradient, or None if they cannot be vouched for."""
        plan, count = self._plan, len(values)
        free = self._discretisation.structure.parameters.free
        arguments = (values[np.minimum(np.arange(plan.rows), count - 1)], np.float64(gradient))
        graph = self._discretisation.graph(
            plan.key, lambda: self._graph, lambda: (*arguments, *plan.tensors)
        )
        header, covariances, by_values = graph(*arguments, *self._flat_tensors)
        finished, stiffness, *fields = header.numpy().tolist()
        result = system.Criterion(*fields)
        found = by_values.numpy()[:count, free]
        safe = finished and max(result.loss, stiffness) <= SAFE_LOSS and math.isfinite(result.chi)
        if not safe or not all(_are_covariances(stack.numpy()) for stack in covariances):
            return None
        if gradient and (not np.isfinite(found).all() or self._may_hide(values[:, free], found)):
            return None
        return result, found

    def _may_hide(self, values: Array, gradient: Array) -> bool:
        """Whether a square root of a parameter at exactly zero may have hidden its gradient."""
        if values.all():
            return False
        parameters = self._discretisation.structure.parameters
        own = parameters.per_record[parameters.free]
        hidden = (values == 0) & (gradient == 0)
        return bool(np.where(own, hidden.any(0), hidden.all(0)).any())

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        found = self._run(values, gradient)
        if found is None:
            return self._separately().evaluate(values, gradient=gradient)
        result, by_values = found
        return Total(result.chi, by_values)

    def information(self, values: Array) -> Information:
        return self._separately().information(values)

    def refine(self, values: Array) -> bool:
        return False

    def relaxations(self) -> Sequence[Criterion]:
        return ()

    def verify(self, values: Array) -> None:
        found = self._run(values, gradient=False)
        if found is None or precision.is_doubtful(self._discretisation, found[0]):
            self._separately().verify(values)

    def observations(self) -> int:
        return self._batch.readings


def _are_covariances(stack: Array) -> bool:
    variances = stack.diagonal(axis1=1, axis2=2)
    if variances.min() >= 0 and np.count_nonzero(stack) == np.count_nonzero(variances):
        return True
    return not any(map(covariance_fault, np.unique(stack, axis=0)))


def _sharing_dynamics(
    discretisation: Discretisation,
    form: Form,
    values: tf.Tensor,
    wanted: tf.Tensor,
    owner: tf.Tensor,
    grid: Grid,
    data: Data,
) -> tuple[tf.Tensor, Matrices, tf.Tensor]:
    structure = discretisation.structure
    with tf.GradientTape() as tape:
        tape.watch(values)
        each = tf.vectorized_map(structure.graph, values, warn=False)
        sensor = Sensor(each.H, tf.concat([each.D, each.y_offset], -1), each.v_cov)
        own = panel.Own(each.C, each.x0_mean, each.x0_cov, sensor)
        first, _ = structure.graph(values[0]).for_kernels()
        identity = tf.eye(structure.n, structure.n if structure.r else 0, dtype=tf.float64)
        shared = Dynamics(
            first.F, identity, first.W, tf.zeros_like(first.x0), tf.zeros_like(first.P0)
        )
        table, status = discretisation.discretise(shared, grid, form)
    result, by_inputs = panel.criterion(table, own, wanted, data, owner)
    gradient = tape.gradient(
        tf.nest.flatten((table, own)), values, tf.nest.flatten(by_inputs), _ZERO
    )
    # A branch on a record's value can change F unseen by `in_dynamics`. The call then counts as
    # unfinished.
    same = tf.reduce_all([tf.reduce_all(part == part[0]) for part in (each.F, each.G, each.w_cov)])
    status = status._replace(finished=status.finished * tf.cast(same, tf.float64))
    return kernels.pack((status, result)), each, gradient


def _in_turn(
    discretisation: Discretisation,
    form: Form,
    values: tf.Tensor,
    wanted: tf.Tensor,
    grids: Grid,
    data: Data,
) -> tuple[tf.Tensor, Matrices, tf.Tensor]:
    def of_record(values: tf.Tensor) -> tuple[Matrices, Any]:
        matrices = discretisation.structure.graph(values)
        dynamics, sensor = matrices.for_kernels()
        settings = (discretisation.tolerances, discretisation.settling(dynamics.F), wanted)
        return matrices, (dynamics, sensor, settings)

    def packed(values: tf.Tensor) -> tuple[Matrices, tf.Tensor]:
        matrices, parts = of_record(values)
        return matrices, kernels.pack(parts)

    shapes = kernels.shapes_of(of_record(values[0])[1])
    with tf.GradientTape() as tape:
        tape.watch(values)
        each, vectors = tf.vectorized_map(packed, values, warn=False)
    count = values.shape[0]
    padded = tf.pad(vectors, [[0, data.index.shape[0] - count], [0, 0]])
    header, by_vectors = panel.in_turn(padded, count, grids, data, shapes=shapes, form=form)
    return header, each, tape.gradient(vectors, values, by_vectors[:count], _ZERO)
