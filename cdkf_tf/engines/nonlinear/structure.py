"""A nonlinear model's callables, traced once with their Jacobians, and with shapes checked."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.vectors import InputProbe, Vector
from cdkf_tf.kernels.nonlinear.system import Declared, Laws
from cdkf_tf.parameters import callables
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.parameters.shapes import as_matrix, as_square, is_zero
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array, as_real, covariance_fault, require_memory
from cdkf_tf.support.errors import UndefinedLikelihoodError

_COVARIANCES = ("x0_cov", "w_cov", "v_cov")
_ARGUMENTS = "t, x, u and th"
# If u is used as a whole, the model is traced for each of these lengths that it can take.
_INPUTS_TRIED = 8
_SCALAR = tf.TensorSpec((), tf.float64)


class Given(NamedTuple):
    """The user's arguments."""

    drift: Any
    output: Any
    G: Any
    x0_mean: Any
    x0_cov: Any
    w_cov: Any
    v_cov: Any
    delay: Any


class Structure:
    """The traces. It keeps no callable, so later changes to what one refers to do not count."""

    def __init__(
        self, given: Given, parameters: Parameters, inputs: int | None, nonnegative: Any
    ) -> None:
        if given.delay is not None or len(nonnegative):
            raise NotImplementedError("delay and nonnegative")
        self.parameters = parameters
        tracer = _Tracer(given, parameters)
        self.n = tracer.n
        self._exact_inputs = inputs is not None
        if inputs is None:
            inputs = tracer.inputs_read()
            self._exact_inputs = inputs is None
        self._laws = tracer.for_any_inputs() if inputs is None else {inputs: tracer.laws(inputs)}
        self.r, self.m = min(self._laws), tracer.m
        self._graphs = Cache()
        declared = self.evaluate(parameters.values)
        self.may_start_exactly = callable(given.x0_cov) or not declared.x0_cov.diagonal().all()
        """Whether a state can begin with no variance."""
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
        valid = np.isfinite(points).all((1, 2))
        for k in np.flatnonzero(valid) if self._has_correlations else ():
            try:
                self.require_correlations(points[k])
            except UndefinedLikelihoodError:
                valid[k] = False
        return valid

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
        described = values.ndim == 1 and values.size
        return kind(f"{cause} (at {self.parameters.describe(values)})" if described else cause)


class _Tracer:
    """Calls the user's callables. n is known from the start, and m once the output is traced."""

    def __init__(self, given: Given, parameters: Parameters) -> None:
        _refuse_starts(given.x0_cov)
        self._parameters = parameters
        self._functions = {
            name: entry for name, entry in given._asdict().items() if _takes_state(name, entry)
        }
        self._matrices = {
            name: entry if callable(entry) else as_real(entry, name)
            for name, entry in given._asdict().items()
            if name not in self._functions and not (name == "delay" and entry is None)
        }
        self._values = tf.TensorSpec(parameters.values.shape, tf.float64)
        self._raw = Formula(self._unshaped, (self._values,))
        start = self._raw.outputs["x0_mean"].shape
        self.n, self.m = start.num_elements(), 0
        if not self.n or max(start, default=1) != self.n:
            raise ValueError(
                f"x0_mean has shape {tuple(start)}, but must be flat, with one entry for each state"
            )
        require_memory(4000 * self.n**2, f"a model of {self.n} states")
        self._states = f"x0_mean has {self.n} entries"

    def _unshaped(self, values: tf.Tensor) -> dict[str, tf.Tensor]:
        th = self._parameters.view(values)
        tensors = {}
        for name, entry in self._matrices.items():
            with _plain_ops(name):
                tensors[name] = (
                    callables.call(entry, th, name) if callable(entry) else tf.constant(entry)
                )
        return tensors

    def inputs_read(self) -> int | None:
        """How many inputs the functions read by position, or None if one uses u as a whole."""
        probe = InputProbe()

        def read(t: tf.Tensor, x: tf.Tensor, values: tf.Tensor) -> tuple[()]:
            for name in self._functions:
                self._call(name, t, tf.unstack(x[:, 0]), probe, values)
            return ()

        try:
            Formula(read, (_SCALAR, _column(self.n), self._values))
        except (TypeError, ValueError):
            if not probe.read_whole:
                raise
        return None if probe.read_whole else probe.needed

    def for_any_inputs(self) -> dict[int, Laws]:
        """The model for each number of inputs with which its functions can be traced."""
        found, errors = {}, []
        for inputs in sorted({*range(1, _INPUTS_TRIED + 1), self.n}):
            try:
                found[inputs] = self.laws(inputs)
            except (TypeError, ValueError) as error:
                errors.append(error)
                self.m = self.m if found else 0
        if not found:
            raise type(errors[0])(
                f"{errors[0]}. That was with one input, and no number up to {_INPUTS_TRIED} did "
                "better: if there are more, pass inputs="
            ) from errors[0]
        return found

    def laws(self, inputs: int) -> Laws:
        """Trace everything, for this many inputs."""
        specs = (_SCALAR, _column(self.n), _column(inputs), self._values)

        def traced(convert: Callable[..., Any], name: str) -> Formula:
            def function(t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, values: tf.Tensor) -> Any:
                entries = tf.unstack(tf.reshape(x, [-1]))
                vector = Vector(tf.unstack(tf.reshape(u, [-1])), "u", f"there are {inputs} inputs")
                return convert(name, entries, lambda: self._call(name, t, entries, vector, values))

            return Formula(function, specs)

        drift, output = (traced(self._with_jacobian, name) for name in ("drift", "output"))
        G, v_cov = (
            traced(self._noise, name) if name in self._functions else None
            for name in ("G", "v_cov")
        )

        def declared(values: tf.Tensor) -> Declared:
            return self._shaped(self._raw(values), None if G is None else G.outputs.shape[1])

        return Laws(Formula(declared, (self._values,)), drift, output, G, v_cov, inputs)

    def _call(
        self, name: str, t: tf.Tensor, x: list[tf.Tensor], u: Vector, values: tf.Tensor
    ) -> Any:
        arguments = (t, Vector(x, "x", self._states), u, self._parameters.view(values))
        with _plain_ops(name):
            value = callables.trace(self._functions[name], arguments, name, _ARGUMENTS)
        if value is None:
            raise TypeError(f"{name} returns None, but must return a list or a tensor")
        return tf.nest.map_structure(
            lambda part: part.whole() if isinstance(part, Vector) else part,
            value,
        )

    def _with_jacobian(
        self, name: str, x: list[tf.Tensor], call: Callable[[], Any]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            entries = _scalars(call(), name)
        if name == "drift" and len(entries) != self.n:
            raise ValueError(
                f"drift returns {len(entries)} values but {self._states}: each state needs one in "
                "both"
            )
        if name == "output":
            self.m = self.m or len(entries)
            if not entries or len(entries) != self.m:
                raise ValueError(f"output returns {len(entries)} values")
        value, zero = tf.reshape(tf.stack(entries), (-1, 1)), tf.zeros((), tf.float64)
        slopes = [
            zero if slope is None else tf.convert_to_tensor(slope)
            for entry in entries
            for slope in tape.gradient(entry, x)
        ]
        return value, tf.reshape(tf.stack(slopes), (-1, self.n))

    def _noise(self, name: str, _: list[tf.Tensor], call: Callable[[], Any]) -> tf.Tensor:
        matrix = callables.to_tensor(call(), name, strict=True)
        return self._as_G(matrix) if name == "G" else self._as_v_cov(matrix)

    def _as_G(self, matrix: tf.Tensor) -> tf.Tensor:
        if is_zero(matrix):
            return tf.zeros((self.n, (*self._raw.outputs["w_cov"].shape, 1)[0]), tf.float64)
        G = as_matrix(matrix, "G", self.n, None, self._states)
        if not G.shape[1]:
            raise ValueError("G needs a column: for no process noise, pass G=0")
        return G

    def _as_v_cov(self, matrix: tf.Tensor) -> tf.Tensor:
        return as_square(matrix, "v_cov", self.m, f"output returns {self.m} values")

    def _shaped(self, given: dict[str, tf.Tensor], noises: int | None) -> Declared:
        G: Any = self._as_G(given["G"]) if "G" in given else ()
        noises = noises or G.shape[1]
        return Declared(
            tf.reshape(given["x0_mean"], (self.n, 1)),
            as_square(given["x0_cov"], "x0_cov", self.n, self._states),
            G,
            as_square(given["w_cov"], "w_cov", noises, f"G has {noises} columns"),
            self._as_v_cov(given["v_cov"]) if "v_cov" in given else (),
        )


@contextlib.contextmanager
def _plain_ops(name: str) -> Iterator[None]:
    """Refuse the ops that a Formula cannot hold."""
    graph = tf.compat.v1.get_default_graph()
    before = len(graph.get_operations())
    yield
    for op in graph.get_operations()[before:]:
        if any("func" in attribute.type for attribute in op.op_def.attr):
            raise TypeError(
                f"{name} uses TensorFlow's control flow ({op.type}): use tf.where for tf.cond, and "
                "a Python loop for tf.while_loop or tf.map_fn"
            )


def _column(size: int) -> tf.TensorSpec:
    return tf.TensorSpec((size, 1), tf.float64)


def _scalars(value: Any, name: str) -> list[tf.Tensor]:
    """The entries of a returned vector, each as its own tensor."""
    if isinstance(value, dict):
        raise TypeError(f"{name} returns a dict, but must return a list or a tensor")
    entries: list[tf.Tensor] = []
    for part in tf.nest.flatten(value):
        tensor = callables.to_tensor(part, name, strict=True)
        size = tensor.shape.num_elements()
        if size is None or max(tensor.shape, default=1) < size:
            raise ValueError(f"{name} returns a tensor of shape {tensor.shape}, but must be flat")
        entries += tf.unstack(tf.reshape(tensor, [size])) if tensor.shape.rank else [tensor]
    return entries


def _refuse_starts(x0_cov: Any) -> None:
    entries = x0_cov if isinstance(x0_cov, list | tuple) else [x0_cov]
    for word in (entry for entry in entries if isinstance(entry, str)):
        raise ValueError(
            f'x0_cov is "{word}", but a nonlinear model has no "stationary" or "diffuse" start, as '
            "its filter needs a state to linearise about: give a covariance, or make x0_mean a "
            "parameter"
        )


def _takes_state(name: str, entry: Any) -> bool:
    """Whether an argument is a function of (t, x, u, th). Refuses one that must be and is not."""
    four, one = _accepts(entry, 4), _accepts(entry, 1)
    if name in ("drift", "output"):
        if not four:
            raise TypeError(f"{name} must be a function of four arguments, (t, x, u, th)")
        return True
    may_vary = name in ("G", "v_cov")
    if callable(entry) and not one and not (four and may_vary):
        other = ", or of (t, x, u, th)" if may_vary else ": only G and v_cov may depend on more"
        raise TypeError(f"{name} must be a constant, or a function of th{other}")
    return four and not one


def _accepts(entry: Any, count: int) -> bool:
    if not callable(entry):
        return False
    try:
        signature = inspect.signature(entry)
    except ValueError:  # A builtin that does not say.
        return count == 1
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
