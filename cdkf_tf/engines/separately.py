"""Records that each have their own values, for an engine that takes one row of them at a time."""

from collections.abc import Sequence

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.protocol import Criterion, Engine, Evaluation, Information
from cdkf_tf.support.arrays import Array


class Separately:
    """The sum of one Criterion for each record."""

    def __init__(self, criteria: Sequence[Criterion]) -> None:
        self._criteria = criteria

    @classmethod
    def prepare(cls, engine: Engine, batch: Batch, table: Array) -> "Separately":
        """Prepare each record at its own row of `table`."""
        return cls([engine.prepare(*pair) for pair in zip(batch.parts, table, strict=True)])

    def _with(self, table: Array) -> zip:
        return zip(self._criteria, table, strict=True)

    def evaluate(self, values: Array, *, gradient: bool) -> Evaluation:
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


def evaluate_separately(
    engine: Engine, batch: Batch, table: Array, *, gradient: bool
) -> Evaluation:
    """`Engine.evaluate` for a table of values."""
    pairs = zip(batch.parts, table, strict=True)
    return _total([engine.evaluate(part, row, gradient=gradient) for part, row in pairs])


def _total(parts: list[Evaluation]) -> Evaluation:
    return Evaluation(sum(part.chi for part in parts), np.array([part.gradient for part in parts]))
