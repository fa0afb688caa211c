"""Records that each have their own values, for an engine that takes one row of them at a time."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.protocol import Evaluation, Information, Plan, Status, Total
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


class Criterion(Protocol):
    """chi for one batch, as a function of the values. It may be a table of them if prepared so."""

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        """chi, and its gradient if that is asked for."""

    def information(self, values: Array) -> Information:
        """The information in the data at hand, for one row of values."""

    def refine(self, values: Array) -> bool:
        """Make the numerical method good enough at `values`, and say whether that changed chi."""

    def relaxations(self) -> Sequence["Criterion"]:
        """Criteria with fewer optima, to minimise in turn on the way to this one."""

    def verify(self, values: Array) -> None:
        """Warn if rounding may have spoilt chi at `values`."""

    def observations(self) -> int:
        """How many readings count."""


class PointByPoint:
    """A Likelihood whose plan is a prepared Criterion."""

    def __init__(self, engine: Any, batch: Batch, stage: int | None = None) -> None:
        self._engine, self._batch, self._stage = engine, batch, stage

    def __call__(
        self, values: Array, plan: Plan, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        chi, status = np.zeros(values.shape[:2]), np.zeros(values.shape[:2], int)
        slopes = np.zeros((*chi.shape, self._engine.parameters.free.size))
        for k, point in enumerate(values):
            try:
                own = self.plan(point, plan) if strict else plan
                chi[k, 0], slopes[k] = own.evaluate(_squeezed(point), gradient=gradient)
            except UndefinedLikelihoodError:
                status[k] = Status.UNDEFINED
        return Evaluation(chi, slopes, status)

    def plan(self, values: Array, current: Plan = None) -> Plan:
        values = _squeezed(values)
        if current is not None and not hasattr(self._engine, "method"):
            return current
        new = self._engine.prepare(self._batch, values)
        new = new if self._stage is None else new.relaxations()[self._stage]
        if not hasattr(self._engine, "method"):
            return new
        chi = new.evaluate(values, gradient=False).chi
        try:
            same = current and np.isclose(current.evaluate(values, gradient=False).chi, chi, 1e-6)
        except UndefinedLikelihoodError:
            return new
        return current if same else new

    def error(self, values: Array, plan: Plan) -> UndefinedLikelihoodError:
        try:
            plan.evaluate(_squeezed(values), gradient=True)
        except UndefinedLikelihoodError as error:
            return error
        return UndefinedLikelihoodError("ln L is not finite")

    def information(self, values: Array, plan: Plan) -> Information:
        return plan.information(values[0])

    def verify(self, values: Array, plan: Plan) -> None:
        plan.verify(_squeezed(values))

    def observations(self, plan: Plan) -> int:
        return plan.observations()

    def relaxations(self, values: Array) -> Sequence["PointByPoint"]:
        stages = self._engine.prepare(self._batch, _squeezed(values)).relaxations()
        return [PointByPoint(self._engine, self._batch, stage) for stage in range(len(stages))]


def _squeezed(values: Array) -> Array:
    return values[0] if len(values) == 1 else values


class Separately:
    """The sum of one Criterion for each record."""

    def __init__(self, criteria: Sequence[Criterion]) -> None:
        self._criteria = criteria

    @classmethod
    def prepare(cls, engine: Any, batch: Batch, table: Array) -> "Separately":
        """Prepare each record at its own row of `table`."""
        return cls([engine.prepare(*pair) for pair in zip(batch.parts, table, strict=True)])

    def _with(self, table: Array) -> zip:
        return zip(self._criteria, table, strict=True)

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        parts = [one.evaluate(row, gradient=gradient) for one, row in self._with(values)]
        return _total(parts)

    def information(self, values: Array) -> Information:
        raise ValueError("each record has its own information: prepare it on its own")

    def refine(self, values: Array) -> bool:
        changed = [one.refine(row) for one, row in self._with(values)]
        return any(changed)

    def relaxations(self) -> Sequence[Criterion]:
        stages = zip(*(one.relaxations() for one in self._criteria), strict=False)
        return [Separately(stage) for stage in stages]

    def verify(self, values: Array) -> None:
        for one, row in self._with(values):
            one.verify(row)

    def observations(self) -> int:
        return sum(one.observations() for one in self._criteria)


def evaluate_separately(engine: Any, batch: Batch, table: Array, *, gradient: bool) -> Total:
    """`Engine.evaluate` for a table of values."""
    pairs = zip(batch.parts, table, strict=True)
    return _total([engine.evaluate(part, row, gradient=gradient) for part, row in pairs])


def _total(parts: list[Total]) -> Total:
    return Total(sum(part.chi for part in parts), np.array([part.gradient for part in parts]))
