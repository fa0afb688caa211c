"""The running filter of a linear model."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch, grid_of
from cdkf_tf.data.signals import Signals
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.stepping import Outcome, Stepper
from cdkf_tf.kernels import diffuse
from cdkf_tf.kernels.linear import flow, stepping, transitions
from cdkf_tf.kernels.stepping import Form, Report, looped
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

OVERFLOW = (
    "the numbers overflow at {}: F is too unstable, or its entries or the data too large, for an "
    "interval of this length"
)
_SINGULAR = (
    "the innovation covariance B = H P Hᵀ + R is singular at {}: the model claims to know an "
    "output exactly there, so give v_cov, x0_cov or w_cov some variance"
)


def prepared(
    discretisation: Discretisation, values: Array, form: Form
) -> tuple[transitions.Form, stepping.Constants]:
    """The ODE solver runs only here, as all Transitions follow from one short step's."""
    structure = discretisation.structure
    matrices = structure.evaluate(values)
    undelayed = Matrices(*map(tf.constant, matrices._replace(delay=matrices.delay[:0])))
    dynamics, sensor = undelayed.for_kernels()
    times = np.array([0, flow.REACH / (np.abs(matrices.F).sum(1).max() or 1)])

    unread = Signals.planned(times, np.zeros((structure.r, 2)), structure.m, "zoh")
    table = discretisation.system(values, Batch([unread]))[0]
    recipe = transitions.Form(discretisation.solver, form.order, form.impulses, "none")
    grid = tf.nest.map_structure(tf.constant, grid_of(times))
    flows, status = transitions.solve(
        dynamics.F, grid, discretisation.tolerances, transitions.Stationary((), ()), recipe
    )
    discretisation.require_finished(bool(status.finished))
    A0 = diffuse.initial(table.Phi, sensor.H, discretisation.diffuse)
    return recipe, stepping.Constants(dynamics._replace(P0=table.Q[0]), sensor, flows, A0)


class LinearStepper(Stepper):
    """See `Stepper`."""

    def __init__(self, discretisation: Discretisation, values: Array, form: Form) -> None:
        structure = discretisation.structure
        self._structure, self._values = structure, values
        recipe, constants = prepared(discretisation, values, form)
        advance = functools.partial(looped, functools.partial(stepping.step, recipe))
        start = stepping.start(structure.n, structure.m, structure.is_diffuse)
        super().__init__(discretisation.cached, advance, constants, start, form)

    def _error(self, rows: Array, report: Report) -> UndefinedLikelihoodError:
        cause, time = _SINGULAR if report.cause else OVERFLOW, rows[int(report.failed), 0]
        return self._structure.undefined(cause.format(f"t = {time:.15g}"), self._values)

    def outcome(self, found: Any, y: Array, signals: Any, seed: int) -> Outcome:
        return Outcome(*found)
