"""Find out whether a log-likelihood can be trusted, where the filter saw reason to doubt it."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.kernels.criterion import criterion
from cdkf_tf.kernels.system import Criterion, Sensor, Transition
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, warn

SAFE_LOSS = 1e7
"""Rounding magnified this much still leaves nine digits."""

# The same for an ODE solver, whose errors are a few hundred times those of rounding.
_SAFE_CONTRAST = 1e5
_PROMISED = 1e-6


def require_defined(
    discretisation: Discretisation, batch: Batch, values: Array, result: Criterion
) -> None:
    """Raise UndefinedLikelihoodError if the square-root filter met a singular B or overflowed."""
    if result.mark >= 0:
        raise discretisation.structure.undefined(
            "the innovation covariance B = H P Hᵀ + R is singular at "
            f"{batch.describe_step(int(result.mark))}: the model claims to know an output exactly "
            "there, so give v_cov, x0_cov or w_cov some variance",
            values,
        )
    discretisation.require_finite(values, result.chi)


def verify(
    discretisation: Discretisation, batch: Batch, values: Array, result: Criterion, path: str
) -> None:
    """Warn if rounding, or else the ODE solver's error, shows in the sixth digit of chi."""
    chi = float(result.chi)
    allowed = _PROMISED * max(abs(chi), 1)
    if result.loss > SAFE_LOSS:
        random = np.random.default_rng(0)
        change = np.max(
            [abs(_shaken_chi(discretisation, batch, values, random) - chi) for _ in range(3)]
        )
        if not change <= allowed:
            warn(
                f"the problem is ill-conditioned: rounding moves the log-likelihood {-chi:.8g} by "
                f"about {change:.1g}. Bring the variances or the time constants closer together, "
                'subtract large offsets from the data, or use x0_cov="diffuse" for a vague start',
                PrecisionWarning,
            )
            return
    if discretisation.solver != "exact" and (
        result.contrast > _SAFE_CONTRAST or result.loss > SAFE_LOSS
    ):
        change = abs(
            _chi(discretisation, discretisation.exact.system(values, batch)[:2], batch, path) - chi
        )
        if not change <= allowed:
            warn(
                f"the problem is too ill-conditioned for the solver {discretisation.solver!r}, "
                f"whose error moves the log-likelihood {-chi:.8g} by {change:.1g}: "
                'use solver="exact"',
                PrecisionWarning,
            )


def _chi(
    discretisation: Discretisation, system: tuple[Transition, Sensor], batch: Batch, path: str
) -> float:
    extra = (discretisation.is_diffuse,) if path == "square root" else ()
    result, _ = criterion(system, np.float64(0), batch.tensors.data, *extra, path=path)
    return float(result.chi)


def _shaken_chi(
    discretisation: Discretisation, batch: Batch, values: Array, random: np.random.Generator
) -> float:
    """chi with the last bits of the matrices changed at random."""

    def shaken(tensor: Any, bits: int) -> tf.Tensor:
        noise = random.uniform(-1, 1, tensor.shape)
        if tensor.shape[-1] == tensor.shape[-2]:
            noise = (noise + noise.swapaxes(-1, -2)) / np.sqrt(2)
        return tf.constant(np.asarray(tensor) * (1 + 2**bits * np.finfo(float).eps * noise))

    dynamics, sensor = discretisation.structure.graph(tf.constant(values)).for_kernels()
    dynamics = dynamics._replace(F=shaken(dynamics.F, 2))
    table, _ = discretisation.discretise(dynamics, batch.tensors.grid, batch.order)
    system = (
        Transition(shaken(table.Phi, 1), shaken(table.Gamma, 1), shaken(table.Q, 4)),
        Sensor(shaken(sensor.H, 1), shaken(sensor.D, 1), shaken(sensor.R, 4)),
    )
    return _chi(discretisation, system, batch, "square root")
