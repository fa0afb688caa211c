"""The criterion as a function of the parameters that a fit varies."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cdkf_tf import likelihood
from cdkf_tf.arrays import Array
from cdkf_tf.batch import Batch
from cdkf_tf.discretisation import Discretisation
from cdkf_tf.errors import UndefinedLikelihoodError
from cdkf_tf.estimation.information import Identifiability, analyse
from cdkf_tf.parameters import Parameters

GRADIENTS = ("autodiff", "sensitivity")


@dataclass(frozen=True, eq=False)
class Objective:
    """Maps x, the free parameters, to chi and its gradient."""

    model: Discretisation
    batch: Batch
    values: Array
    """All the parameters, with the free ones at their start."""
    lower: Array
    upper: Array
    """The free parameters' bounds. Where they are equal, the parameter is held."""
    gradient: str = "autodiff"
    tick: Callable[[], object] = lambda: None

    @classmethod
    def declared(cls, model: Discretisation, batch: Batch, values: Array) -> "Objective":
        """With the bounds that the model declares."""
        parameters = model.structure.parameters
        lower, upper = parameters.lower[parameters.free], parameters.upper[parameters.free]
        return cls(model, batch, values, lower, upper)

    @property
    def parameters(self) -> Parameters:
        """The model's parameters."""
        return self.model.structure.parameters

    @property
    def start(self) -> Array:
        """The free parameters at the start."""
        return self.values[self.parameters.free]

    def require_start(self) -> None:
        """Refuse a start that is out of bounds, or where the likelihood is undefined."""
        self.parameters.require_start(self.values, self.lower, self.upper)
        self(self.start)

    def all_values(self, x: Array) -> Array:
        """All the parameters, with the free ones at x."""
        values = self.values.copy()
        values[self.parameters.free] = x
        return values

    def holding(self, i: int, value: float) -> "Objective":
        """The same with free parameter i held at `value`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[i] = upper[i] = value
        return replace(self, lower=lower, upper=upper)

    def __call__(self, x: Array) -> tuple[float, Array]:
        self.tick()
        values, by_tape = self.all_values(x), self.gradient == "autodiff"
        result = likelihood.evaluate(self.model, self.batch, values, gradient=by_tape, verify=False)
        if by_tape:
            return result.chi, result.gradient
        return result.chi, self._sensitivities(x).gradient

    def attempt(self, x: Array) -> tuple[float, Array] | None:
        """The same, or None where the likelihood is undefined."""
        try:
            return self(x) if np.isfinite(x).all() else None
        except UndefinedLikelihoodError:
            return None

    def verify(self, x: Array) -> None:
        """Warn if rounding may have spoilt the criterion at x."""
        likelihood.evaluate(self.model, self.batch, self.all_values(x), gradient=False)

    def identifiability(self, x: Array, among: np.ndarray) -> Identifiability:
        """What the data at hand determine of the parameters that the mask `among` selects."""
        _, information, gross = self._sensitivities(x)
        names = np.array(self.parameters.free_names, object)[among]
        return analyse(information[among][:, among], gross[among], tuple(names), x[among])

    def _sensitivities(self, x: Array) -> likelihood.Sensitivities:
        values = self.all_values(x)
        return likelihood.sensitivities(self.model, self.batch, values, over="data", verify=False)
