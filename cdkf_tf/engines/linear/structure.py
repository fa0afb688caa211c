"""A model's matrices as one traced function of the parameters, with their shapes checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.system import Dynamics, Sensor
from cdkf_tf.parameters import callables
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array, as_choice, as_real, covariance_fault, require_memory
from cdkf_tf.support.compilation import Graph
from cdkf_tf.support.errors import UndefinedLikelihoodError

COVARIANCES = ("x0_cov", "w_cov", "v_cov")


class Matrices(NamedTuple):
    """Tensors or arrays, all two-dimensional. Without an input, C and D have no columns."""

    F: Any
    C: Any
    G: Any
    H: Any
    x0_mean: Any
    x0_cov: Any
    w_cov: Any
    v_cov: Any
    D: Any
    y_offset: Any

    def for_kernels(self) -> tuple[Dynamics, Sensor]:
        """Regroup the tensors as the kernels take them."""
        W = tf.matmul(tf.matmul(self.G, self.w_cov), self.G, transpose_b=True)
        return (
            Dynamics(self.F, self.C, W, self.x0_mean, self.x0_cov),
            Sensor(self.H, tf.concat([self.D, self.y_offset], 1), self.v_cov),
        )


class Structure:
    """The user's callables are traced once, so later changes to what they refer to do not count."""

    def __init__(self, given: Matrices, parameters: Parameters) -> None:
        self.parameters = parameters
        self.start = "given"
        if isinstance(given.x0_cov, str):
            self.start = as_choice(given.x0_cov, "x0_cov", ("stationary", "diffuse"))
            given = given._replace(x0_cov=0.0)
        self._given = Matrices(*map(_own, Matrices._fields, given))
        self.varying_covariances = tuple(n for n in COVARIANCES if callable(getattr(given, n)))
        self._trace()
        self.n, self.r = self.graph.outputs.C.shape
        self.m = self.graph.outputs.H.shape[0]
        self.declared = self.evaluate(parameters.values)

    def _trace(self) -> None:
        def matrices(values: tf.Tensor) -> Matrices:
            th = self.parameters.view(values)
            tensors = {
                name: callables.call(entry, th, name) if callable(entry) else tf.constant(entry)
                for name, entry in self._given._asdict().items()
                if entry is not None
            }
            return _shaped(tensors)

        self.graph = Graph(matrices, (tf.constant(self.parameters.values),), jit=False)

    def evaluate(self, values: Array) -> Matrices:
        """The matrices as arrays. Raises UndefinedLikelihoodError if they make no model."""
        matrices = Matrices(*(tensor.numpy() for tensor in self.graph(tf.constant(values))))
        for name, matrix in matrices._asdict().items():
            if not np.isfinite(matrix).all():
                raise self.undefined(f"{name} holds NaN or infinity", values)
        for name in COVARIANCES:
            self.require_covariance(name, getattr(matrices, name), values)
        if self.start == "stationary" and (modes := unstable(np.linalg.eigvals(matrices.F))).size:
            raise self.undefined(
                f'x0_cov="stationary" needs a stable F (otherwise give a covariance or "diffuse"), '
                f"but F has the unstable mode {describe_modes(modes)}",
                values,
            )
        return matrices

    def require_covariance(self, name: str, matrix: Array, values: Array) -> None:
        """Raise UndefinedLikelihoodError unless `matrix` is a covariance."""
        if fault := covariance_fault(matrix):
            raise self.undefined(f"{name} {fault}", values)

    def undefined(self, cause: str, values: Array) -> UndefinedLikelihoodError:
        """The error for a fault at these parameter values."""
        where = f" (at {self.parameters.describe(values)})" if values.size else ""
        return UndefinedLikelihoodError(cause + where)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "graph"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._trace()
        now = self.evaluate(self.parameters.values)
        for name, old, new in zip(Matrices._fields, self.declared, now, strict=True):
            if old.shape != new.shape or not np.allclose(old, new, rtol=1e-9, atol=0):
                raise ValueError(
                    f"{name} refers to a variable that changed after the model was built, so a "
                    "copy of the model would differ from it: build the model again"
                )


def unstable(modes: np.ndarray) -> np.ndarray:
    """The modes that do not decay, to within rounding."""
    return modes[modes.real >= -1e-14 * np.abs(modes).max()]


def describe_modes(modes: Any) -> str:
    """The modes for a message, with each complex pair once."""
    return ", ".join(
        f"{mode.real + 0:.6g}" + (f" ± {mode.imag:.6g}j" if mode.imag else "")
        for mode in np.asarray(modes, complex)
        if mode.imag >= 0
    )


def _own(name: str, entry: Any) -> Array | Callable[[Any], Any] | None:
    """A callable as it is, and a copy of a constant."""
    if callable(entry) or (entry is None and name in ("C", "D", "y_offset")):
        return entry
    return as_real(entry, name)


def _shaped(given: dict[str, tf.Tensor]) -> Matrices:
    """Expand scalars and flat vectors, fill in what was left out, and check that all fits."""
    F = _matrix(given["F"], "F", None, None, "")
    n = F.shape[0]
    if n == 0 or F.shape[1] != n:
        raise ValueError(f"F has shape {tuple(given['F'].shape)}, but must be square")
    require_memory(4000 * n * n, f"a model of {n} states")
    states = f"F is {n}×{n}"
    H = _matrix(given["H"], "H", None, n, states)
    m = H.shape[0]
    outputs = f"H has {m} rows"
    if _is_zero(given["G"]):
        given["G"] = tf.zeros((n, (*given["w_cov"].shape, 1)[0]), tf.float64)
    G = _matrix(given["G"], "G", n, None, states)
    if 0 in (m, G.shape[1]):
        raise ValueError("H needs a row and G a column: for no process noise, pass G=0")

    C = _matrix(given["C"], "C", n, None, states) if "C" in given else None
    if "D" in given and not _is_zero(given["D"]):
        r = None if C is None else C.shape[1]
        D = _matrix(given["D"], "D", m, r, outputs + ("" if r is None else f", C has {r} columns"))
    else:
        D = tf.zeros((m, 0 if C is None else C.shape[1]), tf.float64)
    return Matrices(
        F,
        tf.zeros((n, D.shape[1]), tf.float64) if C is None else C,
        G,
        H,
        _column(given["x0_mean"], "x0_mean", n, states),
        _covariance(given["x0_cov"], "x0_cov", n, states),
        _covariance(given["w_cov"], "w_cov", G.shape[1], f"G has {G.shape[1]} columns"),
        _covariance(given["v_cov"], "v_cov", m, outputs),
        D,
        _column(given.get("y_offset", tf.zeros((), tf.float64)), "y_offset", m, outputs),
    )


def _is_zero(tensor: tf.Tensor) -> bool:
    return tensor.shape.rank == 0 and tf.get_static_value(tensor) == 0


def _matrix(
    given: tf.Tensor, name: str, rows: int | None, columns: int | None, why: str
) -> tf.Tensor:
    """`given` as rows × columns, where None is any number. A flat vector is a row or a column."""
    if not given.shape.is_fully_defined():
        raise ValueError(f"the shape of {name} depends on the values in th, but must be fixed")
    shape, size = tuple(given.shape), given.shape.num_elements()
    for candidate in [(size, 1), (1, size)] if len(shape) < 2 else [shape]:
        if len(candidate) == 2 and rows in (None, candidate[0]) and columns in (None, candidate[1]):
            return given if candidate == shape else tf.reshape(given, candidate)
    wanted = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
    raise ValueError(
        f"{name} has shape {shape}, but must have shape {wanted}" + (why and f": {why}")
    )


def _column(given: tf.Tensor, name: str, size: int, why: str) -> tf.Tensor:
    if given.shape.rank == 0:
        return given * np.ones((size, 1))
    return _matrix(given, name, size, 1, why)


def _covariance(given: tf.Tensor, name: str, size: int, why: str) -> tf.Tensor:
    if given.shape.rank == 0:
        return given * np.eye(size)
    return _matrix(given, name, size, size, why)
