"""Estimates of the state, and simulated paths."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import paths
from cdkf_tf.engines.linear import precision
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.point import AtPoint
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.kernels.linear import estimates, simulator
from cdkf_tf.kernels.linear.criterion import System
from cdkf_tf.support.arrays import Array, require_memory


def simulate(
    discretisation: Discretisation, batch: Batch, values: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one run's states and outputs."""
    width = discretisation.structure.n + discretisation.structure.m
    discretisation.admit(batch, 5 * width)
    steps = discretisation.arrange(batch, values)
    draws = np.zeros((steps.length, width, 1))
    random.standard_normal(out=draws[: steps.count])
    table, sensor, _ = discretisation.system(values, steps)
    x, y = map(steps.signals, simulator.simulate(table, sensor, steps.tensors.data, draws))
    if batch.has_errors:
        y += batch.y_sd * random.standard_normal(y.shape)
    discretisation.require_finite(values, x, y)
    return x, y


def filter_batch(discretisation: Discretisation, batch: Batch, values: Array) -> Filtering:
    """Filter the records, and return the results end to end."""
    steps, _, (criterion, moments, white, _) = estimate(
        estimates.filtered, discretisation, batch, values
    )
    return Filtering(_at_samples(steps, moments), steps.signals(white), float(criterion.chi))


def smooth(discretisation: Discretisation, batch: Batch, values: Array) -> Moments:
    """Smooth one record."""
    steps, _, (_, moments) = estimate(estimates.smoothed, discretisation, batch, values)
    return _at_samples(steps, moments)


def draw(
    discretisation: Discretisation,
    batch: Batch,
    values: Array,
    draws: int,
    random: np.random.Generator,
) -> Array:
    """Paths of the state given one record, draws×n×N."""
    n, m = discretisation.structure.n, discretisation.structure.m
    require_memory(16 * draws * n * batch.t.size, f"{draws} paths of {batch.t.size} samples")
    discretisation.admit(batch, 3 * paths.AT_A_TIME * (3 * n + m))
    steps, _, (criterion, history) = estimate(estimates.history_of, discretisation, batch, values)
    if int(criterion.spent) < discretisation.structure.diffuse.sum():
        raise ValueError(
            "the readings do not determine every diffuse state, so there is no distribution to "
            "draw from: give the states that they miss a starting variance"
        )
    return paths.draw(steps, history, steps.collect(history.filtered.x), draws, random)


def estimate(
    kernel: Callable[..., Any], discretisation: Discretisation, batch: Batch, values: Array
) -> tuple[Batch, System, Any]:
    """Run a kernel of `estimates` and check its criterion. Also return what it ran on."""
    n, m = discretisation.structure.n, discretisation.structure.m
    discretisation.admit(batch, 6 * (2 * n + m + 1) ** 2)
    steps = discretisation.arrange(batch, values)
    table, sensor, status = discretisation.system(values, steps)
    results = kernel(table, sensor, steps.tensors.data, discretisation.diffuse)
    criterion = results[0]._replace(loss=max(results[0].loss, status.stiffness))
    discretisation.require_defined(steps, values, criterion)
    if precision.is_doubtful(discretisation, criterion):
        result = AtPoint(criterion, np.zeros(0), "square root")
        precision.verify(discretisation, steps, values, result, steps.tensors.data)
    return steps, (table, sensor), results


def _at_samples(steps: Batch, stacks: estimates.Estimates) -> Moments:
    return Moments(
        steps.signals(stacks.mean),
        steps.collect(stacks.cov),
        steps.signals(stacks.y_mean),
        steps.collect(stacks.y_cov),
    )
