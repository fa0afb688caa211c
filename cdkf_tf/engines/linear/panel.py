"""Many records with their own values, in one pass, where those values leave F and W alone.

That covers each record's own offset, gain, dose or start. Whatever this pass cannot vouch for
goes a record at a time, which also names the record at fault.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import precision
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.likelihood import SAFE_LOSS
from cdkf_tf.engines.protocol import Criterion, Evaluation, Information
from cdkf_tf.kernels import panel, system
from cdkf_tf.kernels.system import Data, Dynamics, Grid, Sensor
from cdkf_tf.kernels.transitions import Form
from cdkf_tf.support.arrays import Array, covariance_fault
from cdkf_tf.support.compilation import padded_length

# With fewer records than this, a call for each is quicker than compiling another kernel.
_FEWEST_RECORDS = 8


def suits(discretisation: Discretisation, table: Array) -> bool:
    """Whether records with this table of values can go in one pass."""
    structure = discretisation.structure
    if len(table) < _FEWEST_RECORDS or structure.is_diffuse or structure.is_delayed:
        return False
    differing = structure.parameters.per_record | (np.ptp(table, axis=0) > 0)
    return not (differing & structure.in_dynamics).any()


class Panel:
    """See `Criterion`. The gradient through F and W stands in the first record's row."""

    def __init__(
        self, discretisation: Discretisation, batch: Batch, separately: Callable[[], Criterion]
    ) -> None:
        self._discretisation, self._batch = discretisation, batch
        self._separately = functools.cache(separately)
        n, m = discretisation.structure.n, discretisation.structure.m
        discretisation.admit(batch, 4 * ((n + m) ** 2 + (batch.order + 2) * n * n))
        owner = np.minimum(np.cumsum(batch.index == 0) - 1, len(batch.records) - 1)
        self._owner = tf.constant(np.pad(owner, (0, batch.length - batch.count)), tf.int32)

    def _run(self, values: Array, gradient: bool) -> tuple[system.Criterion, Array] | None:
        """The criterion and its gradient, or None if they cannot be vouched for."""
        discretisation, batch, count = self._discretisation, self._batch, len(values)
        padded = np.pad(values, ((0, padded_length(count) - count), (0, 0)), "edge")
        arguments = (padded, np.float64(gradient), self._owner)
        graph = discretisation.graph(
            ("panel", len(padded), *batch.shape),
            lambda: functools.partial(_graph, discretisation, discretisation.form(batch)),
            lambda: (*arguments, *batch.tensors),
        )
        header, covariances, by_values = graph(*arguments, *batch.flat_tensors)
        same, finished, stiffness, *fields = header.numpy().tolist()
        result = system.Criterion(*fields)
        found = by_values.numpy()[:count, discretisation.structure.parameters.free]
        safe = (
            same
            and finished
            and max(result.loss, stiffness) <= SAFE_LOSS
            and math.isfinite(result.chi)
        )
        if not safe or not all(_are_covariances(stack.numpy()) for stack in covariances):
            return None
        # At a parameter of exactly zero, a square root may hide its gradient.
        at_zero = values[:, discretisation.structure.parameters.free] == 0
        if gradient and (not np.isfinite(found).all() or (at_zero.all(0) & ~found.any(0)).any()):
            return None
        return result, found

    def evaluate(self, values: Array, *, gradient: bool) -> Evaluation:
        found = self._run(values, gradient)
        if found is None:
            return self._separately().evaluate(values, gradient=gradient)
        result, by_values = found
        return Evaluation(result.chi, by_values)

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


def _graph(
    discretisation: Discretisation,
    form: Form,
    values: tf.Tensor,
    wanted: tf.Tensor,
    owner: tf.Tensor,
    grid: Grid,
    data: Data,
) -> tuple[tf.Tensor, list[tf.Tensor], tf.Tensor]:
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
        tf.nest.flatten((table, own)),
        values,
        tf.nest.flatten(by_inputs),
        tf.UnconnectedGradients.ZERO,
    )
    same = tf.reduce_all([tf.reduce_all(part == part[0]) for part in (each.F, each.G, each.w_cov)])
    header = tf.stack([tf.cast(part, tf.float64) for part in (same, *status, *result)])
    covariances = [getattr(each, name) for name in structure.varying_covariances]
    return header, covariances, tf.convert_to_tensor(gradient)
