"""A model's matrices as one traced function of the parameters, with their shapes checked."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.linear import operations, starts
from cdkf_tf.kernels.system import Dynamics, Sensor
from cdkf_tf.parameters import callables
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.parameters.shapes import as_matrix, as_square, constant_zeros, is_zero
from cdkf_tf.runtime.compilation import Graph
from cdkf_tf.support.arrays import Array, as_real, covariance_fault, require_memory
from cdkf_tf.support.errors import UndefinedLikelihoodError

COVARIANCES = ("x0_cov", "w_cov", "v_cov")

# The generic point lies up to this share away from the declared values.
_GENERIC = 0.1
_BYTES_PER_ENTRY_OF_F = 4000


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
    delay: Any
    """A column with each input's dead time. It has no rows if the model declares none."""
    forcing: Any
    """The drift's constant term. It has no column if the model declares none."""

    def for_kernels(self) -> tuple[Dynamics, Sensor]:
        """Regroup the tensors as the kernels take them."""
        W = tf.matmul(tf.matmul(self.G, self.w_cov), self.G, transpose_b=True)
        C, D = self.C, [self.D]
        if self.delay.shape[0]:
            # The batch holds the inputs already delayed, and `more` is zero. It carries the
            # gradient: a longer delay takes F x + C u off what an input has done to x, and its
            # slope off the input itself.
            more = tf.transpose(self.delay - tf.stop_gradient(self.delay))
            D += [-more * tf.matmul(self.H, C), -more * self.D]
            C = C - more * tf.matmul(self.F, C)
        return (
            Dynamics(self.F, C, W, self.x0_mean, self.x0_cov, self.forcing),
            Sensor(self.H, tf.concat([*D, self.y_offset], 1), self.v_cov),
        )


class Structure:
    """The user's callables are traced once, so later changes to what they refer to do not count."""

    def __init__(self, given: Matrices, parameters: Parameters) -> None:
        self.parameters = parameters
        self.reword: Callable[[str], str] = str
        """Puts a remark or the cause of an error in the terms that the user wrote the model in."""
        x0_cov, kinds = starts.split(given.x0_cov)
        given = Matrices(*map(_own, Matrices._fields, given._replace(x0_cov=x0_cov)))
        self.varying_covariances = tuple(n for n in COVARIANCES if callable(getattr(given, n)))
        self.zeros = constant_zeros(given._asdict())
        self.delay_varies = callable(given.delay)

        def matrices(values: tf.Tensor) -> Matrices:
            th = parameters.view(values)
            tensors = {
                name: callables.call(entry, th, name) if callable(entry) else tf.constant(entry)
                for name, entry in given._asdict().items()
                if entry is not None
            }
            self.traits = operations.traits_of(tf.compat.v1.get_default_graph())
            return _shaped(tensors, listed_start=not isinstance(kinds, str))

        self.graph = Graph(matrices, (tf.constant(parameters.values),), jit=False)
        self.formula: Formula | None = None
        """The same as a list of ops, for the wide kernel. Only random effects need that."""
        if parameters.effects.size and self.traits.vectorises and self.traits.is_plain:
            self.formula = Formula(matrices, (tf.TensorSpec(parameters.values.shape, tf.float64),))
        self.n, self.r = self.graph.outputs.C.shape
        self.m = self.graph.outputs.H.shape[0]
        self.is_delayed = bool(self.graph.outputs.delay.shape[0])
        self.stationary, self.diffuse = starts.masks(kinds, self.n)
        self.is_diffuse = bool(self.diffuse.any())
        self.declared = self.evaluate(parameters.values)

    @property
    def is_certain(self) -> bool:
        """Whether the state is known exactly at all times, whatever the parameters."""
        return self.zeros >= {"G", "x0_cov"} and not self.is_diffuse

    def unchecked(self, values: Array) -> Matrices:
        """The matrices as arrays, whether or not they make a model."""
        with self.blaming(values):
            return Matrices(*(tensor.numpy() for tensor in self.graph(tf.constant(values))))

    @contextlib.contextmanager
    def blaming(self, values: Array) -> Iterator[None]:
        """Within this, values that an op in a callable refuses make no model."""
        try:
            yield
        except tf.errors.InvalidArgumentError as error:
            cause = error.message.split("}}")[-1].strip().splitlines()[0]
            raise self.undefined(f"TensorFlow cannot compute a matrix: {cause}", values) from error

    def evaluate(self, values: Array) -> Matrices:
        """The matrices as arrays. Raises UndefinedLikelihoodError if they make no model."""
        matrices = self.unchecked(values)
        for name, matrix in matrices._asdict().items():
            if not np.isfinite(matrix).all():
                raise self.undefined(f"{name} holds NaN or infinity", values)
        for name in COVARIANCES:
            self.require_covariance(name, getattr(matrices, name), values)
        if (matrices.delay < 0).any():
            raise self.undefined(
                f"delay is {matrices.delay.min():g}, but a dead time cannot be negative: if it is "
                "a parameter, give it lower=0",
                values,
            )
        if self.stationary.any():
            modes = unstable(np.linalg.eigvals(matrices.F[self.stationary][:, self.stationary]))
            if modes.size:
                block = "F" if self.stationary.all() else "the stationary states' block of F"
                raise self.undefined(
                    'x0_cov="stationary" needs a stable F (otherwise give a covariance or '
                    f'"diffuse"), but {block} has the unstable mode {describe_modes(modes)}',
                    values,
                )
        return matrices

    def delays(self, values: Array) -> Array:
        """Each input's dead time."""
        return (self.evaluate(values) if self.delay_varies else self.declared).delay[:, 0]

    def direction(self, values: Array) -> Array:
        """A change of the free parameters, of their own size, that is special to no model.

        One that is zero moves only if it is in F or H, since a variance could not take both signs.
        """
        free = self.parameters.free
        random = np.random.default_rng(0)
        shares = random.permutation(np.linspace(0.3, 1, free.size)) * (-1) ** np.arange(free.size)
        sizes, here = np.abs(values[free]), self.unchecked(values)
        for i in np.flatnonzero(sizes == 0):
            there = self.unchecked(values + _GENERIC * (np.arange(values.size) == free[i]))
            sizes[i] = not (np.array_equal(here.F, there.F) and np.array_equal(here.H, there.H))
        return shares * sizes

    @functools.cached_property
    def generic(self) -> Matrices:
        """The matrices near the declared values, with every free parameter moved a little."""
        parameters, free = self.parameters, self.parameters.free
        shares = np.random.default_rng(0).uniform(0.3, 1, free.size)
        start = parameters.values[free]
        change = _GENERIC * shares * np.where(start, np.abs(start), 1)
        values = parameters.values.copy()
        values[free] += np.where(start + change <= parameters.upper[free], change, -change)
        values = np.clip(values, parameters.lower, parameters.upper)
        moved = self.unchecked(values)
        return moved if np.isfinite(moved.F).all() and np.isfinite(moved.H).all() else self.declared

    @functools.cached_property
    def in_dynamics(self) -> np.ndarray:
        """Which parameters, the fixed ones too, enter F, G, w_cov or forcing, as a NaN shows."""
        declared, found = self.parameters.values, []
        for i in range(declared.size):
            there = self.unchecked(np.where(np.arange(declared.size) == i, np.nan, declared))
            parts = (there.F, there.G, there.w_cov, there.forcing)
            found.append(any(np.isnan(part).any() for part in parts))
        return np.array(found, bool)

    @functools.cached_property
    def packed_variances(self) -> np.ndarray:
        """Where the diagonals stand, when the varying covariances are flattened and joined."""
        sizes = [len(getattr(self.declared, name)) for name in self.varying_covariances]
        return np.flatnonzero(np.concatenate([[], *(np.eye(size).ravel() for size in sizes)]))

    def varies(self, name: str, columns: Any = slice(None)) -> bool:
        """Whether a free parameter enters these columns of a matrix."""
        moved, declared = getattr(self.generic, name), getattr(self.declared, name)
        return not np.array_equal(moved[:, columns], declared[:, columns])

    def require_covariance(self, name: str, matrix: Array, values: Array) -> None:
        """Raise UndefinedLikelihoodError unless `matrix` is a covariance."""
        fault = covariance_fault(matrix)
        if fault:
            raise self.undefined(f"{name} {fault}", values)

    def undefined(self, cause: str, values: Array) -> UndefinedLikelihoodError:
        """The error for a fault at these parameter values."""
        where = f" (at {self.parameters.describe(values)})" if values.size else ""
        return UndefinedLikelihoodError(self.reword(cause) + where)


def require_outputs(matrices: Matrices, used: tuple[str, ...]) -> None:
    """Refuse to use H or D where a model's readings give them no meaning."""
    if any(np.isnan(getattr(matrices, name)).any() for name in used):
        raise ValueError(
            "this needs each reading's mean, or the logarithm of that, to be linear in the states "
            "and inputs, with its other arguments free of the states: use a copy of the equations "
            "with a plain normal reading, and this model's values as th"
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
    if callable(entry) or (entry is None and name in ("C", "D", "y_offset", "delay", "forcing")):
        return entry
    return as_real(entry, name)


def _shaped(given: dict[str, tf.Tensor], *, listed_start: bool) -> Matrices:
    """Expand scalars and flat vectors, fill in what was left out, and check that all fits."""
    F = as_matrix(given["F"], "F", None, None, "")
    n = F.shape[0]
    if n == 0 or F.shape[1] != n:
        raise ValueError(f"F has shape {tuple(given['F'].shape)}, but must be square")
    require_memory(_BYTES_PER_ENTRY_OF_F * n * n, f"a model of {n} states")
    states = f"F is {n}×{n}"
    H = as_matrix(given["H"], "H", None, n, states)
    m = H.shape[0]
    outputs = f"H has {m} rows"
    if is_zero(given["G"]):
        given["G"] = tf.zeros((n, (*given["w_cov"].shape, 1)[0]), tf.float64)
    G = as_matrix(given["G"], "G", n, None, states)
    if 0 in (m, G.shape[1]):
        raise ValueError("H needs a row and G a column: for no process noise, pass G=0")

    C = as_matrix(given["C"], "C", n, None, states) if "C" in given else None
    if "D" in given and not is_zero(given["D"]):
        r = None if C is None else C.shape[1]
        D = as_matrix(
            given["D"], "D", m, r, outputs + ("" if r is None else f", C has {r} columns")
        )
    else:
        D = tf.zeros((m, 0 if C is None else C.shape[1]), tf.float64)
    if given["x0_cov"].shape.rank == 1 and (listed_start or given["x0_cov"].shape[0] > 1):
        if given["x0_cov"].shape[0] != n:
            raise ValueError(
                f"x0_cov lists {given['x0_cov'].shape[0]} starts, but {states}: give one for each "
                'state, as a variance, "stationary" or "diffuse"'
            )
        given["x0_cov"] = tf.linalg.diag(given["x0_cov"])
    errors = given["v_cov"].shape
    if errors.is_fully_defined() and errors.rank and max(errors) > m:
        raise ValueError(
            f"v_cov has shape {tuple(given['v_cov'].shape)}, but {outputs}, and one m×m covariance "
            "serves all samples: to give each reading its own error, pass y_sd to the Record"
        )
    delay = tf.zeros((0, 1), tf.float64)
    if "delay" in given:
        if not D.shape[1]:
            raise ValueError("delay is given, but the model has no input (C is None) to delay")
        delay = _column(given["delay"], "delay", D.shape[1], "each input needs one dead time")
    forcing = tf.zeros((n, 0), tf.float64)
    if "forcing" in given:
        forcing = _column(given["forcing"], "forcing", n, states)
    return Matrices(
        F,
        tf.zeros((n, D.shape[1]), tf.float64) if C is None else C,
        G,
        H,
        _column(given["x0_mean"], "x0_mean", n, states),
        as_square(given["x0_cov"], "x0_cov", n, states),
        as_square(given["w_cov"], "w_cov", G.shape[1], f"G has {G.shape[1]} columns"),
        as_square(given["v_cov"], "v_cov", m, outputs),
        D,
        _column(given.get("y_offset", tf.zeros((), tf.float64)), "y_offset", m, outputs),
        delay,
        forcing,
    )


def _column(given: tf.Tensor, name: str, size: int, why: str) -> tf.Tensor:
    if given.shape.rank == 0:
        return given * np.ones((size, 1))
    return as_matrix(given, name, size, 1, why)
