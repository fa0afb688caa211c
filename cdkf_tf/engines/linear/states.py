"""Estimates of the state, and simulated paths."""

from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import precision
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.kernels import simulator, smoother
from cdkf_tf.support.arrays import Array


def simulate(
    discretisation: Discretisation, batch: Batch, values: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one run's states and outputs."""
    width = discretisation.structure.n + discretisation.structure.m
    discretisation.admit(batch, 5 * width)
    draws = np.zeros((batch.length, width, 1))
    random.standard_normal(out=draws[: batch.count])
    table, sensor, _ = discretisation.system(values, batch)
    x, y = map(batch.signals, simulator.simulate(table, sensor, batch.tensors.data, draws))
    discretisation.require_finite(values, x, y)
    return x, y


def filter_batch(discretisation: Discretisation, batch: Batch, values: Array) -> Filtering:
    """Filter the records, and return the results end to end."""
    criterion, moments, white = _estimate(smoother.filtered, discretisation, batch, values)
    return Filtering(_at_samples(batch, moments), batch.signals(white), float(criterion.chi))


def smooth(discretisation: Discretisation, batch: Batch, values: Array) -> Moments:
    """Smooth one record."""
    _, moments = _estimate(smoother.smoothed, discretisation, batch, values)
    return _at_samples(batch, moments)


def _estimate(kernel: Any, discretisation: Discretisation, batch: Batch, values: Array) -> Any:
    n, m = discretisation.structure.n, discretisation.structure.m
    discretisation.admit(batch, 6 * (2 * n + m + 1) ** 2)
    table, sensor, status = discretisation.system(values, batch)
    criterion, *results = kernel(table, sensor, batch.tensors.data, discretisation.is_diffuse)
    criterion = criterion._replace(loss=max(criterion.loss, status.stiffness))
    precision.require_defined(discretisation, batch, values, criterion)
    precision.verify(discretisation, batch, values, criterion, "square root")
    return criterion, *results


def _at_samples(batch: Batch, stacks: smoother.Moments) -> Moments:
    return Moments(
        batch.signals(stacks.mean),
        batch.collect(stacks.cov),
        batch.signals(stacks.y_mean),
        batch.collect(stacks.y_cov),
    )
