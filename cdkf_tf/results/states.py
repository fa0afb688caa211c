"""Results over time: simulated runs, and estimates of the state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.engines.protocol import Filtering, Moments
from cdkf_tf.support.arrays import Array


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

    @classmethod
    def of(cls, record: Record, filtering: Filtering) -> "Filtered":
        """From an engine's pass over the record."""
        mean, cov, predictions, innovation_cov = filtering.moments
        return cls(
            record.t.copy(),
            mean,
            cov,
            predictions,
            record.y - predictions,
            innovation_cov,
            filtering.standardized,
            -filtering.chi,
        )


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

    @classmethod
    def of(cls, record: Record, t: Array, moments: Moments, where: np.ndarray) -> "States":
        """From an engine's moments at the times `t`, of which `where` picks some."""
        mean, cov, y_mean, y_cov = moments
        return cls(t[where], mean[:, where], cov[where], y_mean[:, where], y_cov[where])
