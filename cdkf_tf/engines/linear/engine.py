"""The Engine of a linear model."""

import copy
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import (
    ahead,
    diffuse,
    likelihood,
    panel,
    precision,
    remarks,
    sensitivities,
    states,
)
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.likelihood import Outcome
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.protocol import Filtering, Information, Likelihood, Moments, Remark, Total
from cdkf_tf.engines.separately import Criterion, PointByPoint, Separately, evaluate_separately
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, warn

# The sensitivity equations are in covariance form, and past this loss keep few digits.
_HOPELESS_LOSS = 1e3 * likelihood.SAFE_LOSS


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

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        if values.ndim == 2:
            together = self._together(batch, values)
            if together is None:
                return evaluate_separately(self, batch, values, gradient=gradient)
            together.verify(values)
            return together.evaluate(values, gradient=gradient)
        criterion = LinearCriterion(self.discretisation, batch)
        result = criterion.settle(values, gradient)
        criterion.check(values, result)
        return Total(result.chi, result.gradient)

    def likelihood(self, batch: Batch) -> Likelihood:
        return PointByPoint(self, batch)

    def prepare(self, batch: Batch, values: Array) -> Criterion:
        if values.ndim == 1:
            return self.prepare_one(batch, values)
        return self._together(batch, values) or Separately.prepare(self, batch, values)

    def _together(self, batch: Batch, table: Array) -> panel.Panel | None:
        plan = panel.plan(self.discretisation, batch, table)
        if plan is None:
            return None
        separately = functools.partial(Separately.prepare, self, batch, table)
        return panel.Panel(self.discretisation, batch, plan, separately)

    def prepare_one(self, batch: Batch, values: Array) -> "LinearCriterion":
        """`prepare` for one row of values."""
        criterion = LinearCriterion(self.discretisation, batch)
        if self.discretisation.structure.is_diffuse:
            criterion.settle(values, gradient=False)
        return criterion

    def expected_information(self, batch: Batch, values: Array) -> Information:
        self.parameters.require_free()
        _warn_if_hopeless(LinearCriterion(self.discretisation, batch).settle(values, False))
        sums = sensitivities.sweep(self.discretisation, batch, values, "all")
        return Information((sums.information + sums.information.T) / 2, sums.gross)

    def filter(self, batch: Batch, values: Array) -> Filtering:
        filtering = states.filter_batch(self.discretisation, batch, values)
        if not self.discretisation.structure.is_diffuse:
            return filtering
        result = LinearCriterion(self.discretisation, batch).settle(values, gradient=False)
        return filtering._replace(chi=result.chi)

    def smooth(self, batch: Batch, values: Array) -> Moments:
        return states.smooth(self.discretisation, batch, values)

    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        return ahead.predict(self.discretisation, batch, values, steps)

    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        return states.draw(self.discretisation, batch, values, draws, random)

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        return states.simulate(self.discretisation, batch, values, random)

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        structure, first = self.discretisation.structure, np.atleast_2d(values)[0]
        return remarks.find(structure, batch, first, dangers_only=dangers_only)


class LinearCriterion:
    """See `Criterion`."""

    def __init__(self, discretisation: Discretisation, batch: Batch) -> None:
        self._discretisation, self._batch, self._anchors = discretisation, batch, None
        self._lost = 0
        """How many directions of a diffuse start have dropped out of sight at `settle`'s values."""
        if discretisation.structure.is_diffuse:
            discretisation.admit(batch, 0)
            self._anchors = diffuse.usual_anchors(discretisation, batch)

    def _attempt(self, values: Array, gradient: bool) -> Outcome | None:
        if self._anchors is None:
            return likelihood.evaluate(self._discretisation, self._batch, values, gradient)
        return diffuse.evaluate(self._discretisation, self._batch, values, gradient, self._anchors)

    def _outcome(self, values: Array, gradient: bool) -> Outcome:
        result = self._attempt(values, gradient)
        if result is None:
            raise self._discretisation.structure.undefined(
                "the readings show another number of the diffuse states than at the start, as when "
                "a mode dies out within one interval: give that state a variance or a stationary "
                "start",
                values,
            )
        return result

    def settle(self, values: Array, gradient: bool) -> Outcome:
        """Evaluate at a first point. If the usual anchors do not suit it, take its own."""
        result = self._attempt(values, gradient)
        if result is not None:
            return result
        assert self._anchors is not None, "only a diffuse start has no outcome"
        usual = self._anchors.rank
        self._anchors = diffuse.anchors_at(self._discretisation, self._batch, values)
        self._lost = usual - self._anchors.rank
        return self._outcome(values, gradient)

    def check(self, values: Array, result: Outcome) -> None:
        """Warn if `result`, the outcome at `values`, cannot be trusted."""
        if self._lost > 0:
            warn(
                "at these values the readings do not show a diffuse state that they show near the "
                "declared ones, so more of them count and ln L cannot be compared with its value "
                "there: give that state a variance or a stationary start",
                PrecisionWarning,
            )
        if result.sides:
            values = result.sides[0]
            result = self._outcome(values, False)
        if precision.is_doubtful(self._discretisation, result.criterion):
            steps = self._discretisation.arrange(self._batch, values)
            data = likelihood.data_for(steps, self._anchors, "square root")
            precision.verify(self._discretisation, steps, values, result, data)

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        result = self._outcome(values, gradient)
        return Total(result.chi, result.gradient)

    def by_sensitivities(self, values: Array, *, verify: bool) -> Total:
        """The same, with the gradient from the thesis's sensitivity equations."""
        result = self._outcome(values, gradient=False)
        if verify:
            _warn_if_hopeless(result)
        gradients = [
            sensitivities.sweep(
                self._discretisation, self._batch, at, "data", self._anchors
            ).gradient
            for at in result.sides or [values]
        ]
        return Total(result.chi, np.mean(gradients, axis=0))

    def information(self, values: Array) -> Information:
        self._outcome(values, gradient=False)  # The filters know when B is singular.
        sums = sensitivities.sweep(self._discretisation, self._batch, values, "data")
        return Information(sums.information, sums.gross)

    def refine(self, values: Array) -> bool:
        return False

    def relaxations(self) -> Sequence[Criterion]:
        return ()

    def verify(self, values: Array) -> None:
        self.check(values, self._outcome(values, gradient=False))

    def observations(self) -> int:
        return self._batch.readings - (0 if self._anchors is None else self._anchors.rank)


def _warn_if_hopeless(result: Outcome) -> None:
    if result.criterion.loss > _HOPELESS_LOSS:
        warn(
            "the problem is ill-conditioned, and the sensitivity equations may have lost most of "
            'their digits: use x0_cov="diffuse" for a vague start, or the default gradient',
            PrecisionWarning,
        )
