"""The criterion as a function of the parameters that a fit varies."""

import contextlib
import functools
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
        return self._generic[0]

    @functools.cached_property
    def _generic(self) -> tuple[Array, float]:
        """The start, and how many observations a diffuse prior uses up around it.

        At special points, as where two modes coincide, it uses up fewer. More then count, and ln L
        there cannot be compared with its neighbours. Such points are taken as undefined, and a
        start on one is moved a little.
        """
        given = self.values[self.parameters.free]
        if not self.model.is_diffuse:
            return given, 0
        found = [(given, self._evaluate(given, gradient=False).criterion.spent)]
        for change in np.random.default_rng(0).uniform(-0.1, 0.1, (2, given.size)):
            near = np.clip(given + change * np.where(given, given, 1), self.lower, self.upper)
            with contextlib.suppress(UndefinedLikelihoodError):
                found.append((near, self._evaluate(near, gradient=False).criterion.spent))
        return max(found, key=lambda entry: entry[1])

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
        held = replace(self, lower=lower, upper=upper)
        vars(held)["_generic"] = self._generic
        return held

    def __call__(self, x: Array) -> tuple[float, Array]:
        self.tick()
        by_tape = self.gradient == "autodiff"
        result = self._evaluate(x, gradient=by_tape)
        if result.criterion.spent != self._generic[1]:
            raise self.model.structure.undefined(
                "the diffuse start uses up another number of observations than at the fit's start",
                self.all_values(x),
            )
        return result.chi, result.gradient if by_tape else self._sensitivities(x).gradient

    def _evaluate(self, x: Array, *, gradient: bool) -> likelihood.Evaluation:
        values = self.all_values(x)
        return likelihood.evaluate(self.model, self.batch, values, gradient=gradient, verify=False)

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
