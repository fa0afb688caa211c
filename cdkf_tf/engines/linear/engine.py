"""The Engine of a linear model."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import checks, likelihood, states
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.protocol import Criterion, Evaluation, Filtering, Information, Moments, Remark
from cdkf_tf.engines.separately import Separately
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


class LinearEngine:
    """See `Engine`. Beyond that protocol it offers the matrices and the sensitivity equations."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        structure = discretisation.structure
        self.parameters = structure.parameters
        self.n, self.r, self.m = structure.n, structure.r, structure.m

    def declaring(self, parameters: Parameters) -> Self:
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def matrices(self, values: Array) -> Matrices:
        """The model's matrices, as arrays."""
        return self.discretisation.structure.evaluate(values)

    def require_valid(self, values: Array) -> None:
        self.matrices(values)

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Evaluation:
        if values.ndim == 2:
            criterion = self.prepare(batch, values)
            criterion.verify(values)
            return criterion.evaluate(values, gradient=gradient)
        result = likelihood.evaluate(self.discretisation, batch, values, gradient=gradient)
        return Evaluation(result.chi, result.gradient)

    def prepare(self, batch: Batch, values: Array) -> Criterion:
        if values.ndim == 2:
            return Separately.prepare(self, batch, values)
        return _Criterion(self.discretisation, batch, values)

    def sensitivity_gradient(self, batch: Batch, values: Array, *, verify: bool) -> Array:
        """The gradient of chi by the thesis's sensitivity equations."""
        return likelihood.sensitivities(
            self.discretisation, batch, values, over="data", verify=verify
        ).gradient

    def expected_information(self, batch: Batch, values: Array) -> Information:
        sums = likelihood.sensitivities(self.discretisation, batch, values, over="all")
        return Information((sums.information + sums.information.T) / 2, sums.gross)

    def filter(self, batch: Batch, values: Array) -> Filtering:
        return states.filter_batch(self.discretisation, batch, values)

    def smooth(self, batch: Batch, values: Array) -> Moments:
        return states.smooth(self.discretisation, batch, values)

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        return states.simulate(self.discretisation, batch, values, random)

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        failures = checks.failures(self.matrices(np.atleast_2d(values)[0]))
        return [Remark(text, True) for text in failures]


class _Criterion:
    """See `Criterion`.

    At special points, as where two modes coincide, a diffuse start uses up fewer observations.
    More then count, and chi there cannot be compared with its neighbours, so it is undefined.
    """

    def __init__(self, discretisation: Discretisation, batch: Batch, values: Array) -> None:
        self._discretisation, self._batch, self._spent = discretisation, batch, 0
        if discretisation.is_diffuse:
            for change in (0, *np.random.default_rng(0).uniform(-0.1, 0.1, (2, values.size))):
                with contextlib.suppress(UndefinedLikelihoodError):
                    near = self._run(values * (1 + change), gradient=False)
                    self._spent = max(self._spent, int(near.criterion.spent))

    def _run(self, values: Array, *, gradient: bool) -> likelihood.Outcome:
        return likelihood.evaluate(
            self._discretisation, self._batch, values, gradient=gradient, verify=False
        )

    def evaluate(self, values: Array, *, gradient: bool) -> Evaluation:
        result = self._run(values, gradient=gradient)
        if result.criterion.spent != self._spent:
            free = self._discretisation.structure.parameters.free
            beside = values.copy()
            beside[free] *= 1 + 1e-4 * np.random.default_rng(0).uniform(-1, 1, free.size)
            result = self._run(beside, gradient=gradient)
        if result.criterion.spent != self._spent:
            raise self._discretisation.structure.undefined(
                "the diffuse start uses up another number of observations than at the fit's start",
                values,
            )
        return Evaluation(result.chi, result.gradient)

    def information(self, values: Array) -> Information:
        sums = likelihood.sensitivities(
            self._discretisation, self._batch, values, over="data", verify=False
        )
        return Information(sums.information, sums.gross)

    def refine(self, values: Array) -> bool:
        return False

    def relaxations(self) -> Sequence[Criterion]:
        return ()

    def verify(self, values: Array) -> None:
        likelihood.evaluate(self._discretisation, self._batch, values, gradient=False)

    def observations(self) -> int:
        return self._batch.readings - self._spent
