"""Estimates of the state, and simulated paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf import precision
from cdkf_tf.arrays import Array, as_times
from cdkf_tf.batch import Batch
from cdkf_tf.discretisation import Discretisation
from cdkf_tf.kernels import simulator, smoother
from cdkf_tf.signals import Signals


class Simulation(NamedTuple):
    """A simulated run: the states `x` (n×N), outputs `y` (m×N), times `t` and last index `k`."""

    x: Array
    y: Array
    t: Array
    k: int


@dataclass(frozen=True, eq=False)
class Filtered:
    """What the filter knows at each sample. After a diffuse start, a variance may be infinite.

    Attributes
    ----------
    t : array, shape (N,)
    mean, cov : arrays, shapes (n, N) and (N, n, n)
        The state given the samples up to and including this one.
    predictions : array, shape (m, N)
        The outputs given the samples before.
    innovations, innovation_cov : arrays, shapes (m, N) and (N, m, m)
        y less its prediction, with NaN where y is missing, and the covariance of that.
    standardized : array, shape (m, N)
        Each innovation given those of the outputs before it, divided by its standard deviation.
        These are independent and standard normal if the model is right. NaN where y is missing or
        went to fix a diffuse start.
    loglik : float
    """

    t: Array
    mean: Array
    cov: Array
    predictions: Array
    innovations: Array
    innovation_cov: Array
    standardized: Array
    loglik: float


@dataclass(frozen=True, eq=False)
class States:
    """The states and outputs at T times, given a whole record.

    Attributes
    ----------
    t : array, shape (T,)
    mean, cov : arrays, shapes (n, T) and (T, n, n)
    y_mean, y_cov : arrays, shapes (m, T) and (T, m, m)
        Of a new measurement at that time, so `y_cov` includes the sensor noise R.
    """

    t: Array
    mean: Array
    cov: Array
    y_mean: Array
    y_cov: Array


def simulate(
    model: Discretisation, batch: Batch, values: Array, random: np.random.Generator
) -> Simulation:
    """Draw one run."""
    width = model.structure.n + model.structure.m
    model.admit(batch, 5 * width)
    draws = np.zeros((batch.length, width, 1))
    random.standard_normal(out=draws[: batch.count])
    paths = simulator.simulate(*model.system(values, batch)[:2], batch.tensors[1], draws)
    x, y = (_signals(batch.collect(path)) for path in paths)
    model.require_finite(values, x, y)
    return Simulation(x, y, batch.t.copy(), batch.t.size - 1)


def filter_batch(model: Discretisation, batch: Batch, values: Array) -> Filtered:
    """Filter the records, and return the results end to end."""
    criterion, moments, white = _estimate(smoother.filtered, model, batch, values)
    mean, cov, predictions, B = map(batch.collect, moments)
    predictions = _signals(predictions)
    innovations = np.hstack([record.y for record in batch.records]) - predictions
    return Filtered(
        batch.t.copy(),
        _signals(mean),
        cov,
        predictions,
        innovations,
        B,
        _signals(batch.collect(white)),
        -float(criterion.chi),
    )


def smooth(model: Discretisation, record: Signals, values: Array, times: Array | None) -> States:
    """Smooth at the record's own samples, or at `times`."""
    where = np.arange(record.t.size)
    if times is not None:
        if times.min() < record.t[0]:
            raise ValueError(
                f"t holds {times.min():.15g}, before the record's start at {record.t[0]:.15g}, "
                "where the model's prior begins"
            )
        if times.max() > record.t[-1] and len(record.u) and record.function is None:
            raise ValueError(
                f"t holds {times.max():.15g}, past the record's end at {record.t[-1]:.15g}, where "
                "the input is not known: use forecast, which takes one"
            )
        record, where = record.including(times)
    return _smooth_at(model, record, where, values)


def forecast(model: Discretisation, record: Signals, values: Array, t: Array, u: Any) -> States:
    """Predict at the times `t`, from the record's end on."""
    if as_times(t)[0] < record.t[-1]:
        raise ValueError(
            f"t starts at {t[0]:.15g}, before the record's end at {record.t[-1]:.15g}: "
            "for times within the record, use smooth"
        )
    future = Signals.planned(t, u, len(record.y), record.hold)
    if len(future.u) != len(record.u):
        raise ValueError(f"u has {len(future.u)} rows but the record has {len(record.u)} inputs")
    where = record.t.size + np.arange(t.size)
    return _smooth_at(model, record.followed_by(future), where, values)


def _smooth_at(model: Discretisation, record: Signals, where: np.ndarray, values: Array) -> States:
    batch = Batch([record])
    _, moments = _estimate(smoother.smoothed, model, batch, values)
    mean, cov, y_mean, y_cov = (batch.collect(part)[where] for part in moments)
    return States(record.t[where], _signals(mean), cov, _signals(y_mean), y_cov)


def _estimate(kernel: Any, model: Discretisation, batch: Batch, values: Array) -> Any:
    model.admit(batch, 6 * (2 * model.structure.n + model.structure.m + 1) ** 2)
    table, sensor, status = model.system(values, batch)
    results = kernel(table, sensor, batch.tensors[1], model.is_diffuse)
    criterion = results[0]._replace(loss=max(results[0].loss, status.stiffness))
    precision.require_defined(model, batch, values, criterion)
    precision.verify(model, batch, values, criterion, "square root")
    return results


def _signals(stack: Array) -> Array:
    """From a stack of columns to signals × time."""
    return np.ascontiguousarray(stack[:, :, 0].T)
