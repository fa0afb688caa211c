"""A fast path for many records whose own values leave F and W alone.

A record's own offset, gain, dose or start does. The records then share one table of Transitions.
"""

import functools

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.points import AtPoints, improper
from cdkf_tf.kernels.linear import panel
from cdkf_tf.kernels.linear.points import Standing, pack
from cdkf_tf.kernels.linear.transitions import Form
from cdkf_tf.kernels.system import SAFE_LOSS, Criterion, Data, Dynamics, Grid, Sensor
from cdkf_tf.runtime.compilation import padded_length
from cdkf_tf.support.arrays import Array

# With fewer records than this, sharing the table saves less than a call costs.
_FEWEST_RECORDS = 8
_ZERO = tf.UnconnectedGradients.ZERO


def serves(discretisation: Discretisation, values: Array) -> bool:
    """Whether, at each of these K×R×p points, the records share their dynamics."""
    structure = discretisation.structure
    if values.shape[1] < _FEWEST_RECORDS or structure.is_diffuse or structure.is_delayed:
        return False
    differing = structure.parameters.per_record | (np.ptp(values, axis=1) > 0).any(0)
    return structure.traits.vectorises and not (differing & structure.in_dynamics).any()


def evaluate(
    discretisation: Discretisation, batch: Batch, values: Array, gradient: bool
) -> AtPoints | None:
    """One point's records, or None if they cannot be vouched for.

    The gradient through F and W stands in the first record's row.
    """
    structure, count = discretisation.structure, len(values)
    n, m, free = structure.n, structure.m, structure.parameters.free
    discretisation.admit(batch, 4 * ((n + m) ** 2 + (batch.order + 2) * n * n))
    rows, owner = padded_length(count), batch.memo.get("owners", lambda: _owners(batch))
    arguments = (values[np.minimum(np.arange(rows), count - 1)], np.float64(gradient), owner)
    graph = discretisation.graph(
        ("panel", rows, *batch.shape),
        lambda: functools.partial(_graph, discretisation, discretisation.form(batch)),
        lambda: (*arguments, *batch.tensors),
    )
    try:
        found = graph(*arguments, *batch.flat_tensors)
    except tf.errors.InvalidArgumentError:  # A callable refuses some record's values.
        return None
    header, chi, by_values, covariances = (part.numpy() for part in found)
    finished, stiffness, loss, contrast = header.tolist()
    chi, slopes = chi[:count], by_values[:count, free]
    if not (finished and np.isfinite(chi).all()) or improper(structure, covariances[:count]):
        return None
    if not loss <= SAFE_LOSS:
        return None
    own = structure.parameters.per_record[free]
    hidden = not structure.traits.is_smooth and _may_hide(values[:, free], slopes, own)
    if gradient and (hidden or not np.isfinite(slopes).all()):
        return None
    fields = np.tile(Criterion(0, max(loss, stiffness), contrast), (count, 1))
    fields[:, 0] = chi
    return AtPoints(np.full(count, Standing.DEFINED), fields, slopes)


def _owners(batch: Batch) -> tf.Tensor:
    """Each step's record."""
    owner = np.cumsum(batch.index == 0) - 1
    return tf.constant(np.pad(owner, (0, batch.length - batch.count)), tf.int32)


def _may_hide(values: Array, gradient: Array, own: np.ndarray) -> bool:
    """Whether a square root of a parameter at exactly zero may have hidden its gradient."""
    hidden = (values == 0) & (gradient == 0)
    return bool(np.where(own, hidden.any(0), hidden.all(0)).any())


def _graph(
    discretisation: Discretisation,
    form: Form,
    values: tf.Tensor,
    wanted: tf.Tensor,
    owner: tf.Tensor,
    grid: Grid,
    data: Data,
) -> tuple[tf.Tensor, ...]:
    structure, rows = discretisation.structure, values.shape[0]
    with tf.GradientTape() as tape:
        tape.watch(values)
        each = tf.vectorized_map(structure.graph, values, warn=False)
        sensor = Sensor(each.H, tf.concat([each.D, each.y_offset], -1), each.v_cov)
        own = panel.Own(each.C, each.x0_mean, each.x0_cov, sensor)
        first, _ = structure.graph(values[0]).for_kernels()
        identity = tf.eye(structure.n, structure.n if structure.r else 0, dtype=tf.float64)
        shared = Dynamics(
            first.F, identity, first.W, tf.zeros_like(first.x0), tf.zeros_like(first.P0), first.b
        )
        table, status = discretisation.discretise(shared, grid, form)
    result, by_inputs = panel.criterion(table, own, wanted, data, owner)
    gradient = tape.gradient(
        tf.nest.flatten((table, own)), values, tf.nest.flatten(by_inputs), _ZERO
    )
    # A branch on a record's value can change F unseen by `in_dynamics`. The call then counts as
    # unfinished.
    parts = (each.F, each.G, each.w_cov, each.forcing)
    same = tf.reduce_all([tf.reduce_all(part == part[0]) for part in parts])
    status = status._replace(finished=status.finished * tf.cast(same, tf.float64))
    varying = [
        tf.reshape(getattr(each, name), [rows, -1]) for name in structure.varying_covariances
    ]
    return (
        pack((status, result.loss, result.contrast)),
        result.chi,
        tf.convert_to_tensor(gradient),
        tf.concat([values[:, :0], *varying], 1),
    )
