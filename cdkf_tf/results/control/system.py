"""A fit's linear system, as quantities that depend on the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdkf_tf.data.record import signals_of
from cdkf_tf.engines.linear.engine import LinearEngine
from cdkf_tf.engines.linear.structure import Matrices, require_outputs
from cdkf_tf.engines.readings.engine import dynamics_of
from cdkf_tf.inference.profile.quantity import Quantity, Region
from cdkf_tf.results.control import response
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

_PROBE = 0.01


class System:
    """The matrices of one record, or those that all the records share.

    `what` names the figure for messages, and `used` the matrices that it depends on.
    """

    def __init__(self, findings: Findings, record: Any, what: str, used: tuple[str, ...]) -> None:
        self._problem = findings.problem
        engine: Any = self._problem.engine
        if not isinstance(dynamics_of(engine), LinearEngine):
            raise TypeError(
                f"{what} needs a linear model: fit.model.linearize(x, u) gives one about a point, "
                "and its to_statespace() the poles, gain and frequency response there"
            )
        if "C" in used and not engine.r:
            raise ValueError(f"{what} needs an input, but the model has none")
        self._matrices_at: Callable[[Array], Matrices] = engine.matrices
        require_outputs(self._matrices_at(self._problem.values_of(findings.estimate.x, 0)), used)
        self.position = 0 if record is None else findings.position(record)
        self.record = findings.records[self.position]
        self._impulses = signals_of(self.record).held("impulse")
        layout = self._problem.layout
        slots = layout.slots(self.position if layout.labels else 0).tolist()
        self._inputs = [i for i in slots if self._enters(i, findings.region, used)]
        if record is None:
            self._require_shared(findings.estimate.x, what, used)

    def _enters(self, i: int, region: Region, used: tuple[str, ...]) -> bool:
        """Whether parameter i enters the matrices that are used, as a noise level seldom does."""
        # Off the estimate, a parameter that is zero there cannot hide another that it multiplies.
        x, step = region.estimate.x, _PROBE * region.sizes()
        step = np.where(x + 2 * step > region.upper, -step, step)
        try:
            here, there = map(self.matrices, (x + step, x + step * (1 + (np.arange(x.size) == i))))
        except UndefinedLikelihoodError:
            return True
        return any(not np.array_equal(getattr(here, name), getattr(there, name)) for name in used)

    def _require_shared(self, x: Array, what: str, used: tuple[str, ...]) -> None:
        rows = np.unique(self._problem.layout.table(x), axis=0)
        first = self._matrices_at(rows[0])
        for other in map(self._matrices_at, rows[1:]):
            for name in used:
                if not np.array_equal(getattr(first, name), getattr(other, name)):
                    raise ValueError(
                        f"{name} differs between the records, through a per-record or known "
                        f"parameter: tell {what} which one is meant, with record="
                    )

    def matrices(self, x: Array) -> Matrices:
        """The matrices at x. D does not apply to impulses."""
        matrices = self._matrices_at(self._problem.values_of(x, self.position))
        return matrices._replace(D=matrices.D * ~self._impulses)

    def quantity(self, function: Callable[[Matrices], Array]) -> Quantity:
        """A function of the matrices, as one of x."""
        return Quantity(lambda x: function(self.matrices(x)), lambda x: self._inputs)


def time_constants(findings: Findings, record: Any) -> tuple[Quantity, tuple[str, ...]]:
    """The time constants, and a label for each."""
    system = System(findings, record, "time_constants", ("F",))
    labels = tuple(f"time constant {i}" for i in range(findings.problem.engine.n))
    return system.quantity(lambda matrices: response.time_constants(matrices.F)), labels


def gain(findings: Findings, record: Any) -> tuple[Quantity, tuple[str, ...]]:
    """The steady gains, and a label for each."""
    system = System(findings, record, "gain", ("F", "C", "H", "D"))
    labels = tuple(f"{u} → {y}" for y in system.record.y_names for u in system.record.u_names)
    return system.quantity(lambda M: response.steady_gain(M.F, M.C, M.H, M.D)), labels
