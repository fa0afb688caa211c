"""Trace a user's functions and matrices into the Laws that the kernels take, and check them."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.expression import Expression, scalars_of, with_jacobian
from cdkf_tf.engines.nonlinear.vectors import InputProbe, Vector
from cdkf_tf.kernels.nonlinear.system import Declared, Laws
from cdkf_tf.parameters import callables
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.parameters.shapes import as_matrix, as_square, is_zero
from cdkf_tf.support.arrays import as_real, require_memory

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


class Tracer:
    """Calls the user's callables. n is known from the start, and m once the output is traced."""

    def __init__(self, given: Given, parameters: Parameters, nonnegative: Any) -> None:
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
        self._nonnegative = _as_mask(nonnegative, self.n)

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
        delays = self._raw.outputs.get("delay", _SCALAR).shape
        if delays.rank and (probe.read_whole or delays.num_elements() > probe.needed > 0):
            return delays.num_elements()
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

        def entries(name: str, t: Any, u: Any, values: Any, *x: tf.Tensor) -> Any:
            vector = Vector(scalars_of(u), "u", f"there are {inputs} inputs")
            seen = [
                tf.maximum(one, 0) if bounded else one
                for one, bounded in zip(x, self._nonnegative, strict=True)
            ]
            return self._checked(name, self._call(name, t, seen, vector, values))

        def expression(function: Callable[..., Any]) -> Expression:
            return Expression(Formula(function, (_SCALAR, *specs[2:], *[_SCALAR] * self.n)))

        def law(name: str) -> Formula:
            def as_written(t: Any, x: Any, u: Any, values: Any) -> Any:
                states = scalars_of(x)
                return with_jacobian(states, lambda: entries(name, t, u, values, *states))

            # A gradient of the user's own is kept only by calling the function again.
            plain = found[name].is_plain and name in ("drift", "output")
            return Formula(as_written, specs) if plain else found[name].natural

        found = {name: expression(functools.partial(entries, name)) for name in self._functions}
        laws = {name: law(name) for name in found}
        motion, G = found["drift"], laws.get("G")
        if self._nonnegative.any():
            motion = expression(functools.partial(self._held, motion.plain))

        def declared(values: tf.Tensor) -> Declared:
            noises = None if G is None else G.outputs.shape[1]
            return self._shaped(self._raw(values), noises, inputs)

        return Laws(
            Formula(declared, (self._values,)),
            *(laws["drift"], laws["output"], G, laws.get("v_cov"), inputs),
            *(motion, found.get("G"), self._nonnegative, "delay" in self._matrices, found),
        )

    def _held(self, drift: Formula, t: Any, u: Any, values: Any, *x: tf.Tensor) -> list[tf.Tensor]:
        """The drift, but a nonnegative state that is at zero does not fall."""

        def held(state: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            return tf.where(tf.where(state > 0, np.float64(1), rate) < 0, np.float64(0), rate)

        each = zip(x, drift(t, u, values, *x), self._nonnegative, strict=True)
        return [held(state, rate) if bounded else rate for state, rate, bounded in each]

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

    def _checked(self, name: str, value: Any) -> Any:
        """What a function returned, as a list of scalars or as the matrix of a noise."""
        if name in ("G", "v_cov"):
            matrix = callables.to_tensor(value, name, strict=True)
            return self._as_G(matrix) if name == "G" else self._as_v_cov(matrix)
        entries = _scalars(value, name)
        if name == "drift" and len(entries) != self.n:
            raise ValueError(
                f"drift returns {len(entries)} values but {self._states}: each state needs one in "
                "both"
            )
        if name == "output":
            self.m = self.m or len(entries)
            if not entries or len(entries) != self.m:
                raise ValueError(f"output returns {len(entries)} values")
        return entries

    def _as_G(self, matrix: tf.Tensor) -> tf.Tensor:
        if is_zero(matrix):
            return tf.zeros((self.n, (*self._raw.outputs["w_cov"].shape, 1)[0]), tf.float64)
        G = as_matrix(matrix, "G", self.n, None, self._states)
        if not G.shape[1]:
            raise ValueError("G needs a column: for no process noise, pass G=0")
        return G

    def _as_v_cov(self, matrix: tf.Tensor) -> tf.Tensor:
        return as_square(matrix, "v_cov", self.m, f"output returns {self.m} values")

    def _shaped(self, given: dict[str, tf.Tensor], noises: int | None, r: int) -> Declared:
        G: Any = self._as_G(given["G"]) if "G" in given else ()
        noises = noises or G.shape[1]
        return Declared(
            tf.reshape(given["x0_mean"], (self.n, 1)),
            as_square(given["x0_cov"], "x0_cov", self.n, self._states),
            G,
            as_square(given["w_cov"], "w_cov", noises, f"G has {noises} columns"),
            self._as_v_cov(given["v_cov"]) if "v_cov" in given else (),
            _as_delays(given["delay"], r) if "delay" in given else (),
        )


def _as_delays(given: tf.Tensor, inputs: int) -> tf.Tensor:
    if not inputs:
        raise ValueError("delay is given, but the model's functions read no input to delay")
    if given.shape.rank == 0:
        return given * np.ones(inputs)
    return as_matrix(given, "delay", inputs, 1, "each input needs one dead time")[:, 0]


def _as_mask(positions: Any, n: int) -> np.ndarray:
    listed = np.ravel(() if positions is None else positions)
    if listed.size and (listed.dtype.kind not in "iu" or listed.min() < -n or listed.max() >= n):
        raise ValueError(
            f"nonnegative is {positions!r}, but must list positions of states, which are whole "
            f"numbers from 0 to {n - 1}"
        )
    return np.isin(np.arange(n), listed % n)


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
