"""The Engine of a nonlinear model."""

import copy
from typing import Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.steps import form_of
from cdkf_tf.engines.limits import unless_at_limits
from cdkf_tf.engines.nonlinear import curvature, failures, likelihood, simulation, states, variants
from cdkf_tf.engines.nonlinear.course import Course, Method
from cdkf_tf.engines.nonlinear.stepper import NonlinearStepper
from cdkf_tf.engines.protocol import Filtering, Information, Likelihood, Moments, Remark, Total
from cdkf_tf.engines.stepping import Stepper
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array


class NonlinearEngine:
    """See `Engine`. `r` is the fewest inputs that a record needs."""

    def __init__(self, method: Method) -> None:
        self.method = method
        structure = method.structure
        self.parameters = structure.parameters
        self.n, self.r, self.m = structure.n, structure.r, structure.m
        self._substeps = 0

    @property
    def solver(self) -> Method:
        """What holds the model's structure and its graphs."""
        return self.method

    def declaring(self, parameters: Parameters) -> Self:
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def with_parameters(self, parameters: Parameters) -> Self:
        return type(self)(variants.with_parameters(self.method, parameters))

    def without_process_noise(self, *, exact_start: bool) -> Self:
        quiet = type(self)(variants.without_process_noise(self.method, exact_start))
        return quiet.declaring(self.parameters)

    def with_substeps(self, substeps: int) -> Self:
        """The same engine, which simulates each interval in this many equal steps."""
        other = copy.copy(self)
        other._substeps = substeps
        return other

    def require_valid(self, values: Array) -> None:
        self.method.structure.evaluate(values)

    @unless_at_limits
    @failures.explained()
    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        return likelihood.evaluate(Course(self.method, batch), values, gradient=gradient)

    @unless_at_limits
    def likelihood(self, batch: Batch) -> Likelihood:
        return likelihood.NonlinearLikelihood(Course(self.method, batch))

    @failures.explained()
    def expected_information(self, batch: Batch, values: Array) -> Information:
        return simulation.expected_information(Course(self.method, batch), values)

    @unless_at_limits
    @failures.explained()
    def filter(self, batch: Batch, values: Array) -> Filtering:
        return states.filter_batch(Course(self.method, batch), values)

    @unless_at_limits
    @failures.explained()
    def smooth(self, batch: Batch, values: Array) -> Moments:
        return states.smooth(Course(self.method, batch), values)

    @unless_at_limits
    @failures.explained()
    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        return states.predict(Course(self.method, batch), values, steps)

    @unless_at_limits
    def stepper(self, batch: Batch, values: Array) -> Stepper:
        return NonlinearStepper(Course(self.method, batch), values, form_of(batch))

    def delays(self, values: Array) -> Array:
        return np.asarray(self.method.structure.evaluate(values).delay, float)

    @unless_at_limits
    @failures.explained()
    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        return states.draw_states(Course(self.method, batch), values, draws, random)

    @unless_at_limits
    @failures.explained()
    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        return simulation.simulate(Course(self.method, batch), values, random, self._substeps)

    @unless_at_limits
    @failures.explained()
    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        return [] if dangers_only else curvature.remarks(Course(self.method, batch), values)
