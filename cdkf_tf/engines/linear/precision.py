"""Find out whether a log-likelihood can be trusted, where the filter saw reason to doubt it."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.point import AtPoint, of_system
from cdkf_tf.kernels.linear.criterion import System
from cdkf_tf.kernels.system import SAFE_LOSS, Criterion, Data, Sensor, Transition
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, warn

# What SAFE_LOSS is to rounding, this is to an ODE solver, whose errors are a few hundred times
# as large.
_SAFE_CONTRAST = 1e5
_PROMISED = 1e-6
_SHAKES = 3


def is_doubtful(discretisation: Discretisation, result: Criterion) -> Any:
    """Whether `verify` has anything to test. The fields may be arrays."""
    if discretisation.solver == "exact":
        return _rounding_matters(result)
    return _rounding_matters(result) | (result.contrast > _SAFE_CONTRAST)


def _rounding_matters(result: Criterion) -> Any:
    return (result.loss > SAFE_LOSS) | (result.frailty > SAFE_LOSS)


def verify(
    discretisation: Discretisation, steps: Batch, values: Array, result: AtPoint, data: Any
) -> None:
    """Warn if rounding, or else the ODE solver's error, shows in the sixth digit of chi.

    `data` is what the square-root filter takes of the arranged batch.
    """
    chi = float(result.chi)
    allowed = _PROMISED * max(abs(chi), 1)

    def change(system: System, path: str) -> float:
        again, _ = of_system(discretisation, system, np.float64(0), data, path)
        return abs(float(again.chi) - chi)

    if _rounding_matters(result.criterion):
        random = np.random.default_rng(0)
        systems = (_shaken(discretisation, steps, values, random) for _ in range(_SHAKES))
        moved = np.max([change(system, "square root") for system in systems])
        if not moved <= allowed:
            warn(
                f"the problem is ill-conditioned: rounding moves the log-likelihood {-chi:.8g} by "
                f"about {moved:.1g}. Bring the variances or the time constants closer together, "
                "subtract large offsets from the data, or make a vague start diffuse",
                PrecisionWarning,
            )
            return
    solver = discretisation.solver
    if solver != "exact":
        table, sensor, _ = discretisation.exact.system(values, steps)
        moved = change((table, sensor), result.path if isinstance(data, Data) else "square root")
        if not moved <= allowed:
            warn(
                f"the problem is too ill-conditioned for the solver {solver!r}, whose error "
                f'moves the log-likelihood {-chi:.8g} by {moved:.1g}: use solver="exact"',
                PrecisionWarning,
            )


def _shaken(
    discretisation: Discretisation, steps: Batch, values: Array, random: np.random.Generator
) -> System:
    """The system with the last bits of its matrices changed at random."""

    def shaken(tensor: Any, bits: int) -> tf.Tensor:
        noise = random.uniform(-1, 1, tensor.shape)
        if tensor.shape[-1] == tensor.shape[-2]:
            noise = (noise + noise.swapaxes(-1, -2)) / np.sqrt(2)
        return tf.constant(np.asarray(tensor) * (1 + 2**bits * np.finfo(float).eps * noise))

    dynamics, sensor = discretisation.structure.graph(tf.constant(values)).for_kernels()
    dynamics = dynamics._replace(F=shaken(dynamics.F, bits=2))
    table, _ = discretisation.discretise(dynamics, steps.tensors.grid, discretisation.form(steps))
    return (
        Transition(shaken(table.Phi, bits=1), shaken(table.Gamma, bits=1), shaken(table.Q, bits=4)),
        Sensor(shaken(sensor.H, bits=1), shaken(sensor.D, bits=1), shaken(sensor.R, bits=4)),
    )
