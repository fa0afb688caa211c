"""A learned network, and the results of using it. `rbf` exports them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cdkf_tf.applications.arguments import (
    as_flag,
    as_flat,
    as_rows,
    columns,
    first_overflow,
    matrices,
    readings,
    signals,
)
from cdkf_tf.applications.rbf import kernels
from cdkf_tf.applications.rbf.radial import RadialMap, Region, values
from cdkf_tf.applications.signal_plots import plot_signals
from cdkf_tf.data import labels
from cdkf_tf.support.arrays import Array, as_choice, as_count, as_covariance, frozen, require_memory
from cdkf_tf.support.errors import CdkfWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ExtrapolationWarning(CdkfWarning):
    """A network is used far from the points that it was trained on."""


class BoundWarning(CdkfWarning):
    """The bound on a filter's error has grown too large to mean anything."""


class SignalNames(NamedTuple):
    """The labels that the experiments' signals carried, where they were pandas objects."""

    x: tuple[str, ...] | None = None
    u: tuple[str, ...] | None = None
    y: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What a network predicts without measurements.

    Attributes
    ----------
    x : ndarray, shape (n, N)
        The states. Column 0 is the start.
    y : ndarray, shape (m, N)
        The outputs.
    outside : ndarray of bool, shape (N,)
        Where state and input lie outside the region of the training data.
    """

    x: Array
    y: Array
    outside: np.ndarray

    def __repr__(self) -> str:
        return f"Predicted trajectory of {_describe(self.x, self.outside)}"

    def plot(self, axes: Any = None) -> "Figure":
        """Plot the states and then the outputs, on n + m axes if given."""
        names = [*_names("x", self.x), *_names("y", self.y)]
        return plot_signals(axes, np.vstack([self.x, self.y]), names, outside=self.outside)


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """What a filter makes of a record.

    Attributes
    ----------
    mean : ndarray, shape (n, N)
        The state at each sample k. The extended filter has seen y up to and with k. The
        bound-minimising filter is a predictor, and has seen y before k.
    cov : ndarray, shape (N, n, n)
        The extended filter's covariance, or the bound on it, which is infinite past 10³⁰⁸.
    method : str
        "bound" or "ekf".
    outside : ndarray of bool, shape (N,)
        Where estimate and input lie outside the region of the training data.
    vacuous : ndarray of bool, shape (N,)
        Where the bound means nothing: its trace exceeds both that of P0 and the squared diagonal
        of the box around the training states. Never true for the extended filter.
    """

    mean: Array
    cov: Array
    method: str
    outside: np.ndarray
    vacuous: np.ndarray

    def __repr__(self) -> str:
        text = f"Estimates by method {self.method!r} of {_describe(self.mean, self.outside)}"
        if self.vacuous.any():
            return f"{text}\nthe bound means nothing at {self.vacuous.sum()} samples"
        return f"{text} ± {_listed(np.sqrt(np.abs(self.cov[-1].diagonal())), 2)}"

    def plot(self, axes: Any = None) -> "Figure":
        """Plot the states, with bands where `cov` means something, on n axes if given."""
        cov = np.where(self.vacuous[:, None, None], np.inf, self.cov)
        return plot_signals(axes, self.mean, _names("x", self.mean), cov=cov, outside=self.outside)


@dataclass(frozen=True, eq=False)
class Network:
    """x[k+1] = f′(x, u) + F x + b u and y = h′(x) + H x, as `learn` found them.

    Attributes
    ----------
    F, b, H : ndarray, shapes (n, n), (n, r) and (m, n)
        The linear parts.
    centres : ndarray, shape (n + r, nodes)
        The centres of f′.
    e_f, e_h : float
        The largest residuals of the two maps on the training data, noise included.
    a, d : float
        The Lipschitz constants of f′ and h′ in x: their steepest slopes at the training points.
    basis, estimator : str
        As given to `learn`.
    """

    F: Array
    b: Array
    H: Array
    centres: Array
    e_f: float
    e_h: float
    a: float
    d: float
    basis: str
    estimator: str
    _f: RadialMap = field(repr=False)
    _h: RadialMap = field(repr=False)
    _linear_sensor: bool = field(repr=False)
    _region: Region = field(repr=False)
    _extent: Array = field(repr=False)
    _residuals: Array = field(repr=False)
    _labels: SignalNames = field(default=SignalNames(), repr=False)

    def __repr__(self) -> str:
        (n, r), m = self.b.shape, len(self.H)
        sensor = f"largest residual e_h = {self.e_h:.3g}, Lipschitz constant d = {self.d:.3g}"
        return (
            f"Network of {self.centres.shape[1]} {self.basis} nodes with n = {n}, r = {r}, "
            f"m = {m}, by {self.estimator!r} from {self._residuals.shape[1]} steps\n"
            f"f: largest residual e_f = {self.e_f:.3g}, Lipschitz constant a = {self.a:.3g}\n"
            f"h: {'known and linear' if self._linear_sensor else sensor}"
        )

    def f(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The next state, n×N, for each column of x (n×N) and u (r×N), wherever they lie."""
        labels.warn_if_unpaired(x=x, u=u)
        x = self._as_states(x)
        return values(self._f, np.vstack([x, self._as_input(u, x.shape[1])]), self.basis)

    def h(self, x: ArrayLike) -> Array:
        """The output, m×N, for each column of x (n×N), wherever it lies."""
        return values(self._h, self._as_states(x), self.basis)

    def predict(
        self, x0: ArrayLike, u: ArrayLike | None = None, *, samples: int | None = None
    ) -> Trajectory:
        """Run the network from a start, without noise or measurements.

        Parameters
        ----------
        x0 : array_like, shape (n,)
            The state at the first sample.
        u : array_like, shape (r, N), optional
            The input, if the network has one. Column k leads from sample k to k + 1.
        samples : int, optional
            N, for a network without input.

        Returns
        -------
        Trajectory

        Warns
        -----
        ExtrapolationWarning
            If the trajectory leaves the region of the training data.
        """
        start = self._as_start(x0)
        if samples is None and not self.b.size and u is None:
            raise ValueError("samples is None, but a network without input needs their number")
        u = self._as_input(u, None if samples is None else as_count(samples, "samples"))
        count = u.shape[1]
        require_memory(48 * count * (len(self.F) + len(self.H)), f"{count} samples")
        stacks = kernels.free_run(
            self._f, self._h, start, columns(u), np.int32(count), basis=self.basis
        )
        x, y = (frozen(signals(stack, count)) for stack in stacks)
        _require_finite("the prediction", x.T, y.T)
        return Trajectory(x, y, self._outside("the prediction", x, u))

    def filter(
        self,
        y: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        w_cov: ArrayLike,
        v_cov: ArrayLike,
        u: ArrayLike | None = None,
        method: str = "bound",
        *,
        as_printed: bool = False,
    ) -> StateEstimate:
        """Estimate the states from the outputs alone.

        Parameters
        ----------
        y : array_like, shape (m, N)
            The outputs, with NaN for a missing value.
        x0, P0 : array_like, shapes (n,) and (n, n)
            The prior mean and covariance at the first sample.
        w_cov, v_cov : array_like, shapes (n, n) and (m, m)
            The covariances of one step's process noise and of the measurement noise, which must
            be positive definite. For any covariance, a scalar is that multiple of the identity.
        u : array_like, shape (r, N), optional
            The input, if the network has one. Column k leads from sample k to k + 1.
        method : {"bound", "ekf"}
            The paper's filter, whose gain minimises a bound on the error covariance, or an
            extended Kalman filter. If `learn` was given H, "bound" takes the linear-sensor form.
        as_printed : bool
            Use the paper's constants as they are printed. They lack a term, without which the
            bound can fall below the true error.

        Returns
        -------
        StateEstimate

        Warns
        -----
        BoundWarning
            If the bound grows until it means nothing. The estimates may still be good.
        ExtrapolationWarning
            If the estimates leave the region of the training data.
        """
        m, n = self.H.shape
        as_choice(method, "method", ("bound", "ekf"))
        as_printed = as_flag(as_printed, "as_printed")
        labels.warn_if_unpaired(y=y, u=u)
        y = as_rows(labels.in_order(y, self._labels.y, "y"), "y", m, nan_ok=True)
        P0 = labels.entries_in_order(P0, self._labels.x, "P0")
        w_cov = labels.entries_in_order(w_cov, self._labels.x, "w_cov")
        v_cov = labels.entries_in_order(v_cov, self._labels.y, "v_cov")
        count = y.shape[1]
        require_memory(64 * count * n * n, f"the covariances of {count} samples")
        u = self._as_input(u, count)
        prior = (self._as_start(x0), as_covariance(P0, "P0", n))
        noise = (as_covariance(w_cov, "w_cov", n), _as_definite(v_cov, "v_cov", m))
        arguments = (self._f, self._h, prior, noise, (columns(u), *readings(y)), np.int32(count))

        if method == "ekf":
            mean, cov = kernels.ekf(*arguments, basis=self.basis)
        else:
            errors = kernels.Errors(self.e_f, self.e_h, self.a, self.d)
            constants = kernels.bound_constants(
                errors, n, m, linear_sensor=self._linear_sensor, as_printed=as_printed
            )
            mean, cov, log_scale = kernels.bound_filter(
                *arguments, (self.F, self.H), constants, basis=self.basis
            )
        mean, cov = signals(mean, count), matrices(cov, count)
        _require_finite("the estimate", mean.T, cov)
        vacuous = np.zeros(count, bool)
        if method == "bound":
            cov, vacuous = self._bound(cov, matrices(log_scale, count))
        outside = self._outside("the estimate", mean, u)
        return StateEstimate(frozen(mean), frozen(cov), method, outside, frozen(vacuous))

    def plot(self, axes: Any = None) -> "Figure":
        """Plot the residuals of f, one experiment after another, on n axes if given."""
        names = [f"residual of {name}" for name in _names("x", self.F)]
        return plot_signals(axes, self._residuals, names)

    def _bound(self, shape: Array, log_scale: Array) -> tuple[Array, np.ndarray]:
        """Multiply out the bound, and find where it means nothing."""
        with np.errstate(over="ignore", invalid="ignore"):
            cov = np.where(shape == 0, 0.0, shape * np.exp(log_scale)[:, None, None])
            trace = np.trace(cov, axis1=1, axis2=2)
        vacuous = trace > max(np.sum(self._extent**2), trace[0])
        if vacuous.any():
            warn(
                f"the bound first exceeds the whole range of the training states at sample "
                f"{np.argmax(vacuous)}, and its trace reaches {trace.max():.1e}: .cov means "
                "nothing where .vacuous is true, though .mean may be good. method='ekf' gives a "
                "covariance instead",
                BoundWarning,
            )
        return cov, vacuous

    def _outside(self, what: str, x: Array, u: Array) -> np.ndarray:
        outside = self._region.excludes(np.vstack([x, u]))
        if outside.any():
            k = np.argmax(outside)
            where = f"x = {_listed(x[:, k])}" + (f" and u = {_listed(u[:, k])}" if u.size else "")
            warn(
                f"{what} is outside the region of the training data at {outside.sum()} of "
                f"{len(outside)} samples, first at sample {k}, where {where}: the network knows "
                "nothing there, so train it on experiments that go there",
                ExtrapolationWarning,
            )
        return frozen(outside)

    def _as_states(self, x: Any) -> Array:
        return as_rows(labels.in_order(x, self._labels.x, "x"), "x", len(self.F))

    def _as_start(self, x0: Any) -> Array:
        x = as_flat(labels.entries_in_order(x0, self._labels.x, "x0"), "x0")
        if len(x) != len(self.F):
            raise ValueError(f"x0 has {len(x)} values, but the network has {len(self.F)} states")
        return x[:, None]

    def _as_input(self, u: Any, samples: int | None) -> Array:
        r = self.b.shape[1]
        if r and u is None:
            raise ValueError(f"u is None, but the network was trained with {r} input(s)")
        if not r and u is not None:
            raise ValueError("u is given, but the network was trained without input")
        u = labels.in_order(u, self._labels.u)
        return as_rows(u, "u", r, samples) if r else np.empty((0, samples or 0))


def _as_definite(value: Any, name: str, size: int) -> Array:
    matrix = as_covariance(value, name, size)
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} is singular, but must be positive definite") from None
    return matrix


def _require_finite(what: str, *stacks: Array) -> None:
    k = first_overflow(*stacks)
    if k is not None:
        raise ValueError(
            f"{what} overflows at sample {k}: the network is unstable there, or the numbers given "
            "are far from those that it was trained on"
        )


def _names(letter: str, rows: Array) -> list[str]:
    return [f"{letter}[{i}]" for i in range(len(rows))]


def _listed(numbers: Array, digits: int = 5) -> str:
    return f"({', '.join(f'{number:.{digits}g}' for number in numbers)})"


def _describe(x: Array, outside: np.ndarray) -> str:
    return (
        f"{len(outside)} samples, {outside.sum()} of them outside the training data\n"
        f"last state {_listed(x[:, -1])}"
    )
