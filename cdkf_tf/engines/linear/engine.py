"""The Engine of a linear model."""

import copy
from typing import Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.steps import form_of
from cdkf_tf.engines.limits import unless_at_limits
from cdkf_tf.engines.linear import ahead, remarks, sensitivities, states, variants
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.likelihood import LinearLikelihood
from cdkf_tf.engines.linear.stepper import LinearStepper
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.protocol import Filtering, Information, Moments, Remark, Total
from cdkf_tf.engines.stepping import Stepper
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array


class LinearEngine:
    """See `Engine`. Beyond that protocol it offers the matrices and the sensitivity equations."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        structure = discretisation.structure
        self.parameters = structure.parameters
        self.n, self.r, self.m = structure.n, structure.r, structure.m

    @property
    def solver(self) -> Discretisation:
        """What holds the model's structure and its graphs."""
        return self.discretisation

    def declaring(self, parameters: Parameters) -> Self:
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def with_parameters(self, parameters: Parameters) -> Self:
        return type(self)(variants.with_parameters(self.discretisation, parameters))

    def without_process_noise(self, *, exact_start: bool) -> Self:
        quiet = type(self)(variants.without_process_noise(self.discretisation, exact_start))
        return quiet.declaring(self.parameters)

    def matrices(self, values: Array) -> Matrices:
        """The model's matrices, as arrays."""
        return self.discretisation.structure.evaluate(values)

    def require_valid(self, values: Array) -> None:
        self.matrices(values)

    @unless_at_limits
    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        found = self.likelihood(batch).verified(
            values if values.ndim == 2 else values[None], gradient=gradient
        )
        return found if values.ndim == 2 else Total(found.chi, found.gradient[0])

    @unless_at_limits
    def likelihood(self, batch: Batch) -> LinearLikelihood:
        return LinearLikelihood(self.discretisation, batch)

    def expected_information(self, batch: Batch, values: Array) -> Information:
        self.parameters.require_free()
        likelihood = self.likelihood(batch)
        likelihood.warn_if_hopeless(values, likelihood.plan(values[None]))
        sums = sensitivities.sweep(self.discretisation, batch, values, "all")
        return Information((sums.information + sums.information.T) / 2, sums.gross)

    @unless_at_limits
    def filter(self, batch: Batch, values: Array) -> Filtering:
        filtering = states.filter_batch(self.discretisation, batch, values)
        if not self.discretisation.structure.is_diffuse:
            return filtering
        likelihood = self.likelihood(batch)
        found = likelihood(values[None, None], likelihood.plan(values[None]), gradient=False)
        return filtering._replace(chi=float(found.chi.sum()))

    @unless_at_limits
    def smooth(self, batch: Batch, values: Array) -> Moments:
        return states.smooth(self.discretisation, batch, values)

    @unless_at_limits
    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        return ahead.predict(self.discretisation, batch, values, steps)

    @unless_at_limits
    def stepper(self, batch: Batch, values: Array) -> Stepper:
        self.discretisation.admit(batch, 0)
        return LinearStepper(self.discretisation, values, form_of(batch))

    def delays(self, values: Array) -> Array:
        return self.discretisation.structure.delays(values)

    @unless_at_limits
    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        return states.draw(self.discretisation, batch, values, draws, random)

    @unless_at_limits
    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        return states.simulate(self.discretisation, batch, values, random)

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        structure, first = self.discretisation.structure, np.atleast_2d(values)[0]
        return remarks.find(structure, batch, first, dangers_only=dangers_only)
