"""The estimators: for a whole record, sample by sample, and with planned gains."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cdkf_tf.applications.arguments import as_flat
from cdkf_tf.applications.extremum import parabola
from cdkf_tf.applications.signal_plots import plot_signals
from cdkf_tf.data import labels
from cdkf_tf.support.arrays import Array, as_covariance, as_number, frozen
from cdkf_tf.support.errors import IdentifiabilityWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_NAMES = ("value", "gradient", "curvature")

# The default P0, in noise variances: wide enough to be forgotten, and it leaves float64 8 digits.
_DEFAULT_SPREAD = 1e8


@dataclass(frozen=True, eq=False)
class GradientSample:
    """The objective at one setting of the control.

    Attributes
    ----------
    value, gradient, curvature : float
        φ, φ′ and φ″.
    cov : ndarray, shape (3, 3)
        Their covariance.
    """

    value: float
    gradient: float
    curvature: float
    cov: Array

    def __repr__(self) -> str:
        spread = np.sqrt(np.abs(self.cov.diagonal()))
        return ", ".join(
            f"{name} {getattr(self, name):.6g} ± {sd:.2g}"
            for name, sd in zip(_NAMES, spread, strict=True)
        )


@dataclass(frozen=True, eq=False)
class GradientEstimate:
    """The objective along a record. Entry k is at `u[k]`, given the samples up to and with k.

    Attributes
    ----------
    value, gradient, curvature : ndarray, shape (N,)
        φ, φ′ and φ″.
    cov : ndarray, shape (N, 3, 3)
        Their covariances.
    """

    value: Array
    gradient: Array
    curvature: Array
    cov: Array

    def __repr__(self) -> str:
        last = GradientSample(self.value[-1], self.gradient[-1], self.curvature[-1], self.cov[-1])
        return f"Gradient estimates at {len(self.value)} samples\nat the last: {last}"

    def plot(self, axes: Any = None) -> "Figure":
        """Plot φ, φ′ and φ″ with bands of two standard deviations, on three axes if given."""
        mean = np.stack([self.value, self.gradient, self.curvature])
        return plot_signals(axes, mean, _NAMES, cov=self.cov)


def estimate_gradient(
    u: ArrayLike,
    z: ArrayLike,
    noise_var: ArrayLike,
    x0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    *,
    process_var: ArrayLike = 0.0,
) -> GradientEstimate:
    """Estimate an objective and its first two derivatives along a whole record.

    Parameters
    ----------
    u : array_like, shape (N,)
        The control. It may move either way, or stay.
    z : array_like, shape (N,)
        The measured objective, with NaN for a missing reading.
    noise_var : float or array_like of shape (N,)
        The variance of the noise in z, for all samples or for each.
    x0 : array_like, shape (3,), optional
        The prior mean of (φ, φ′, φ″) at `u[0]`. Zero by default.
    P0 : float or array_like of shape (3, 3), optional
        Its covariance. The default, 10⁸ times the first noise variance, stands for no knowledge
        while u moves by about 0.01 to 10 a sample.
    process_var : float or array_like of shape (3,)
        The variance that φ″ gains from one sample to the next, or those that φ, φ′ and φ″ gain.
        Zero, as in the paper, takes the objective for one fixed parabola.

    Returns
    -------
    GradientEstimate

    Warns
    -----
    PrecisionWarning
        If P0 is too wide for float64, given the noise and the moves of u.
    IdentifiabilityWarning
        If the default P0 shapes the estimates: u moves too little, or the first noise variance is
        far below the others.
    """
    labels.warn_if_unpaired(u=u, z=z, noise_var=noise_var)
    u = as_flat(u, "u")
    result = _filter_record(u, _as_readings(z, len(u)), noise_var, x0, P0, process_var)
    return _estimate(result.mean, result.cov)


class GradientTracker:
    """Does what `estimate_gradient` does, one sample at a time, for a live loop.

    Parameters
    ----------
    noise_var : float
        The variance of the noise in z, unless `update` is given another.
    x0, P0, process_var
        As for `estimate_gradient`.
    """

    def __init__(
        self,
        noise_var: float,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        *,
        process_var: ArrayLike = 0.0,
    ) -> None:
        self._noise_var = as_number(noise_var, "noise_var", positive=True)
        self._Q = _as_process_noise(process_var)
        self._x = _as_start(x0)
        self._P = None if P0 is None else _as_prior(P0)
        self._u: float | None = None

    def update(self, u: float, z: float, noise_var: float | None = None) -> GradientSample:
        """Take in the reading z at the control u. A call that raises changes nothing.

        Parameters
        ----------
        u, z : float
            The control, and the objective measured there or NaN.
        noise_var : float, optional
            The noise variance of this reading alone.

        Returns
        -------
        GradientSample
        """
        u, reading = as_number(u, "u"), _as_readings(z, 1)
        R = self._noise_var
        if noise_var is not None:
            R = as_number(noise_var, "noise_var", positive=True)
        if self._P is None:
            _check_default_prior(R, self._noise_var)
        P = _default_prior(R) if self._P is None else self._P
        h, Q = (0.0, np.zeros((3, 3))) if self._u is None else (u - self._u, self._Q)
        result = parabola.run(self._x, P, np.array([h]), Q[None], reading, np.array([R]))
        self._x, self._P, self._u = result.mean[:, 0], result.cov[0], u
        return _sample(self._x, self._P)


@dataclass(frozen=True, eq=False)
class GainSchedule:
    """The filter's gains along a planned control, from `plan_gains`.

    Attributes
    ----------
    u : ndarray, shape (N,)
        The planned control.
    gain : ndarray, shape (3, N)
        What (φ, φ′, φ″) gain for each unit by which `z[k]` exceeds its prediction.
    cov : ndarray, shape (N, 3, 3)
        The covariances that the estimates will have.
    """

    u: Array
    gain: Array
    cov: Array

    def __repr__(self) -> str:
        spread = np.sqrt(abs(self.cov[-1, 1, 1]))
        return f"Gains for {len(self.u)} samples, which end with the gradient known ± {spread:.2g}"

    def apply(self, z: ArrayLike, x0: ArrayLike | None = None) -> GradientEstimate:
        """Filter the N readings z, none of them missing, from the prior mean x0."""
        z = _as_planned_readings(z, len(self.u))
        mean = parabola.run_with_gains(_as_start(x0), _moves(self.u), self.gain, z)
        return _estimate(mean, self.cov)

    def tracker(self, x0: ArrayLike | None = None) -> "ScheduledTracker":
        """Start a live loop that uses these gains, from the prior mean x0."""
        return ScheduledTracker(self, x0)

    def plot(self, axes: Any = None) -> "Figure":
        """Plot the three gains, on three axes if given."""
        return plot_signals(axes, self.gain, [f"gain of {name}" for name in _NAMES])


class ScheduledTracker:
    """A live loop with its gains computed ahead. `GainSchedule.tracker` makes one."""

    def __init__(self, schedule: GainSchedule, x0: ArrayLike | None = None) -> None:
        if not isinstance(schedule, GainSchedule):
            raise TypeError(f"schedule is a {type(schedule).__name__}, but must be from plan_gains")
        self._schedule = schedule
        self._Phi = parabola.transitions(_moves(schedule.u))
        self._x = _as_start(x0)
        self._k = 0

    def update(self, z: float) -> GradientSample:
        """Take in the reading z at the next planned control, and return a `GradientSample`."""
        k, schedule = self._k, self._schedule
        if k == len(schedule.u):
            raise ValueError(f"all {k} planned samples are used: plan gains for a longer u")
        (reading,) = _as_planned_readings(z, 1)
        # These few multiplications take less time than a call into TensorFlow would.
        x = self._Phi[k] @ self._x
        x += schedule.gain[:, k] * (reading - x[0])
        parabola.require_finite(x)
        self._x, self._k = x, k + 1
        return _sample(x, schedule.cov[k])


def plan_gains(
    u: ArrayLike,
    noise_var: ArrayLike,
    P0: ArrayLike | None = None,
    *,
    process_var: ArrayLike = 0.0,
) -> GainSchedule:
    """Compute the gains and covariances ahead of an experiment. They do not depend on z.

    Parameters
    ----------
    u : array_like, shape (N,)
        The planned control.
    noise_var, P0, process_var
        As for `estimate_gradient`, which also gives the same warnings.

    Returns
    -------
    GainSchedule
    """
    labels.warn_if_unpaired(u=u, noise_var=noise_var)
    u = as_flat(u, "u")
    result = _filter_record(u, np.zeros_like(u), noise_var, None, P0, process_var)
    return GainSchedule(frozen(u), frozen(result.gain), frozen(result.cov))


def _filter_record(
    u: Array, z: Array, noise_var: Any, x0: Any, P0: Any, process_var: Any
) -> parabola.Pass:
    R = _as_noise(noise_var, len(u))
    P = _default_prior(R[0]) if P0 is None else _as_prior(P0)
    Q = np.tile(_as_process_noise(process_var), (len(u), 1, 1))
    Q[0] = 0
    result = parabola.run(_as_start(x0), P, _moves(u), Q, z, R)
    if P0 is None:
        _check_default_prior(R[0], float(np.median(R)))
    settings = np.unique(u[~np.isnan(z)])
    if P0 is None and not Q.any() and len(settings) > 2 and result.cov[-1, 2, 2] > 0.01 * P[2, 2]:
        warn(
            f"u spans only {np.ptp(settings):.3g}, so the default P0 still pulls the estimates "
            "towards x0: rescale u, or pass P0 in its units",
            IdentifiabilityWarning,
        )
    return result


def _moves(u: Array) -> Array:
    return np.diff(u, prepend=u[0])


def _default_prior(noise_var: float) -> Array:
    return np.diag([_DEFAULT_SPREAD * float(noise_var)] * 3)


def _check_default_prior(first_noise_var: float, noise_var: float) -> None:
    if noise_var / np.sqrt(_DEFAULT_SPREAD) > first_noise_var:
        warn(
            f"the default P0 follows the first noise variance, {first_noise_var:g}, so beside a "
            f"later one of {noise_var:g} it is narrow and pulls the estimates towards x0: pass P0",
            IdentifiabilityWarning,
        )


def _estimate(mean: Array, cov: Array) -> GradientEstimate:
    value, gradient, curvature = frozen(mean)
    return GradientEstimate(value, gradient, curvature, frozen(cov))


def _sample(x: Array, P: Array) -> GradientSample:
    value, gradient, curvature = x.tolist()
    return GradientSample(value, gradient, curvature, frozen(P.copy()))


def _as_readings(z: Any, samples: int) -> Array:
    z = as_flat(z, "z", nan_ok=True)
    if len(z) != samples:
        raise ValueError(f"z has {len(z)} values, but needs one for each u, which has {samples}")
    return z


def _as_planned_readings(z: Any, samples: int) -> Array:
    z = _as_readings(z, samples)
    if np.isnan(z).any():
        raise ValueError(
            "z holds NaN, but planned gains count on every reading: estimate_gradient and "
            "GradientTracker allow missing ones"
        )
    return z


def _as_noise(noise_var: Any, samples: int) -> Array:
    R = as_flat(noise_var, "noise_var")
    if len(R) not in (1, samples):
        raise ValueError(f"noise_var has {len(R)} values, but needs 1, or {samples} as u has")
    if R.min() <= 0:
        raise ValueError(f"noise_var holds {R.min():g}, but must be positive")
    return np.broadcast_to(R, samples)


def _as_start(x0: Any) -> Array:
    x = np.zeros(3) if x0 is None else as_flat(labels.entries_in_order(x0, _NAMES, "x0"), "x0")
    if len(x) != 3:
        raise ValueError(f"x0 has {len(x)} values, but needs 3: value, gradient and curvature")
    return x


def _as_prior(P0: Any) -> Array:
    return as_covariance(labels.entries_in_order(P0, _NAMES, "P0"), "P0", 3)


def _as_process_noise(process_var: Any) -> Array:
    variances = as_flat(labels.entries_in_order(process_var, _NAMES, "process_var"), "process_var")
    if len(variances) not in (1, 3):
        raise ValueError(
            f"process_var has {len(variances)} values, but needs 1, for the curvature, or 3, for "
            "value, gradient and curvature"
        )
    if variances.min() < 0:
        raise ValueError(f"process_var holds {variances.min():g}, but must not be negative")
    return np.diag(np.pad(variances, (3 - len(variances), 0)))
