"""A nonlinear model's callables, traced once with their Jacobians, and with shapes checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.tracer import Given, Tracer
from cdkf_tf.kernels.nonlinear.system import Declared, Laws
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.shapes import constant_zeros
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array, covariance_fault
from cdkf_tf.support.errors import UndefinedLikelihoodError

_COVARIANCES = ("x0_cov", "w_cov", "v_cov")


class Structure:
    """The traces. It keeps no callable, so later changes to what one refers to do not count."""

    def __init__(
        self, given: Given, parameters: Parameters, inputs: int | None, nonnegative: Any
    ) -> None:
        self.parameters = parameters
        self.reword: Callable[[str], str] = str
        """Puts the cause of an error in the terms that the user wrote the model in."""
        tracer = Tracer(given, parameters, nonnegative)
        self.n, self.zeros = tracer.n, constant_zeros(given._asdict())
        self._exact_inputs = inputs is not None
        if inputs is None:
            inputs = tracer.inputs_read()
            self._exact_inputs = inputs is None
        self._laws = tracer.for_any_inputs() if inputs is None else {inputs: tracer.laws(inputs)}
        self.r, self.m = min(self._laws), tracer.m
        self._graphs = Cache()
        declared = self.evaluate(parameters.values)
        laws = self._laws[self.r]
        self.nonnegative = laws.nonnegative
        if (declared.x0_mean[laws.nonnegative] < 0).any():
            raise ValueError(
                f"x0_mean is {declared.x0_mean.ravel().tolist()}, but the states "
                f"{np.flatnonzero(laws.nonnegative).tolist()} are declared nonnegative"
            )
        self.starts_exactly = not declared.x0_cov.diagonal().all()
        self.may_be_exact = (
            callable(given.x0_cov) or self.starts_exactly or not self._noise_reaches_all(declared)
        )
        """Whether a state can begin with no variance, or lose it."""
        self.starts_at_a_root = laws.drift_switches.has_root_of_zero(
            declared.x0_mean, parameters.values
        )
        """As declared. At the root of zero the drift has no slope."""
        self._has_correlations = any(
            self._is_correlated(name) for name in _COVARIANCES if callable(getattr(given, name))
        )

    def laws(self, inputs: int) -> Laws:
        """The model for records with this many inputs. It may ignore the last ones."""
        if inputs in self._laws or (inputs > self.r and not self._exact_inputs):
            return self._laws.get(inputs, self._laws[self.r])
        given = f"u has {inputs} rows" if inputs else "u is None"
        counts = " or ".join(map(str, self._laws))
        advice = f" (for another number, pass inputs={inputs})" if len(self._laws) > 1 else ""
        raise ValueError(
            f"{given} but the model's functions read {counts} inputs{advice}: each input needs a "
            "row of u"
        )

    def above_floors(self, laws: Laws) -> Laws | None:
        """The smooth model that holds until a state meets a floor, if it has no other switch."""
        drift, G = laws.written["drift"], laws.written.get("G")
        if (
            laws.is_delayed
            or self.starts_at_a_root
            or not all(one.only_floors for one in (drift, G) if one)
        ):
            return None

        def trace() -> Laws:
            smooth_G = G.above_floors(laws.nonnegative) if G else None
            return laws._replace(drift=drift.above_floors(laws.nonnegative), G=smooth_G)

        return self._graphs.get(laws.r, trace)

    def compute(self, formula: Any, *arguments: Any) -> Any:
        """One of the laws, on arrays and as arrays."""
        graph = self._graphs.get(formula, lambda: Graph(formula, formula.specs, jit=False))
        outputs = graph(*(np.asarray(argument, float) for argument in arguments))
        return tf.nest.map_structure(lambda part: part.numpy(), outputs)

    def _arrays(self, values: Array) -> Declared:
        return self.compute(self._laws[self.r].declared, values)

    def evaluate(self, values: Array) -> Declared:
        """What depends on the values alone. Raises UndefinedLikelihoodError if it is no model."""
        declared = self._arrays(values)
        for name, matrix in declared._asdict().items():
            if isinstance(matrix, np.ndarray):
                self.require_sound(name, matrix, values)
        return declared

    def require_sound(self, name: str, matrix: Array, values: Array, where: str = "") -> None:
        """Raise UndefinedLikelihoodError unless it is finite, and a covariance if it should be."""
        if not np.isfinite(matrix).all():
            raise self.undefined(f"{name} holds NaN or infinity{where}", values)
        if name == "delay" and (matrix < 0).any():
            raise self.undefined(
                f"delay is {matrix.min():g}, but a dead time cannot be negative: if it is a "
                "parameter, give it lower=0",
                values,
            )
        fault = covariance_fault(matrix) if name in _COVARIANCES else None
        if fault:
            raise self.undefined(f"{name} {fault}{where}", values)

    def require_correlations(self, values: Array) -> None:
        """Check what the kernels do not, for a row or a table. They check only the variances."""
        if self._has_correlations:
            for row in values[None] if values.ndim == 1 else np.unique(values, axis=0):
                self.evaluate(row)

    def makes_a_model(self, points: Array) -> np.ndarray:
        """Which of K×R×p points are finite, and pass `require_correlations`."""
        valid: Any = np.isfinite(points).all((1, 2))
        for k in np.flatnonzero(valid) if self._has_correlations else ():
            try:
                self.require_correlations(points[k])
            except UndefinedLikelihoodError:
                valid[k] = False
        return valid

    def _noise_reaches_all(self, declared: Declared) -> bool:
        """Whether each state has noise, or follows one that has, at the declared start."""
        laws = self._laws[self.r]
        if laws.G is not None:
            return False
        point = 1.0, declared.x0_mean, np.ones((laws.r, 1)), self.parameters.values
        follows = np.abs(self.compute(laws.drift, *point)[1]) > 0
        noisy = (declared.G @ declared.w_cov @ declared.G.T).diagonal() > 0
        for _ in range(self.n):
            noisy |= follows @ noisy
        return bool(noisy.all())

    def _is_correlated(self, name: str) -> bool:
        """Whether a covariance has entries off its diagonal, at any of a few values."""
        values = self.parameters.values
        shifts = np.random.default_rng(0).uniform(0.1, 1, values.size)
        for near in (values, values * (1 + shifts / 10), values + shifts, values - shifts):
            matrix = getattr(self._arrays(near), name)
            if len(matrix) > 1 and (np.abs(matrix[~np.eye(len(matrix), dtype=bool)]) > 0).any():
                return True
        return False

    def undefined(
        self,
        cause: str,
        values: Array,
        kind: type[UndefinedLikelihoodError] = UndefinedLikelihoodError,
    ) -> UndefinedLikelihoodError:
        """The error for a fault at these parameter values, which may be a table."""
        cause, described = self.reword(cause), values.ndim == 1 and values.size
        return kind(f"{cause} (at {self.parameters.describe(values)})" if described else cause)
