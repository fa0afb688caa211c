"""The result of a fit."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import OptimizeResult

from cdkf_tf.data.record import Record
from cdkf_tf.engines.protocol import Filtering
from cdkf_tf.inference import intervals
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.results import diagnostics, plots, residual_plots
from cdkf_tf.results.problem import Problem
from cdkf_tf.results.profile import Profile
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import Array, as_choice, as_count, as_level, frozen
from cdkf_tf.support.errors import FitWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_OPTIMUM = 1e-3


class LikelihoodRatio(NamedTuple):
    """Twice the gain in ln L, the number of extra parameters, and the χ² p-value."""

    statistic: float
    df: int
    p_value: float


class Fit(Reported):
    """The frozen result of `Model.fit`. Arrays run over the free parameters, as declared."""

    _model: Any
    _problem: Problem
    _estimate: Estimate
    _logliks: Array

    def __init__(
        self, model: Any, problem: Problem, estimate: Estimate, logliks: Sequence[float]
    ) -> None:
        vars(self).update(
            _model=model, _problem=problem, _estimate=estimate, _logliks=np.array(logliks)
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"a Fit is frozen: cannot set {name}")

    @property
    def _records(self) -> tuple[Record, ...]:
        return self._problem.records

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names."""
        return self._problem.layout.names

    @property
    def th(self) -> Array:
        """The estimate, shape (s,)."""
        return frozen(self._estimate.optimizer.x.copy())

    @property
    def params(self) -> dict[str, float]:
        """Every parameter by name, the fixed ones too."""
        return self._problem.layout.params(self.th)

    @property
    def cov(self) -> Array:
        """The inverse Hessian of -ln L, s×s."""
        return frozen(self._estimate.cov.copy())

    @property
    def stderr(self) -> dict[str, float]:
        """The free parameters' standard errors: NaN on a bound, infinite if not determined."""
        return dict(zip(self.names, np.sqrt(self.cov.diagonal()).tolist(), strict=True))

    @property
    def corr(self) -> Array:
        """The estimates' correlations, s×s."""
        errors = np.sqrt(self.cov.diagonal())
        with np.errstate(invalid="ignore"):
            return self.cov / np.outer(errors, errors)

    @property
    def loglik(self) -> float:
        """ln L at the estimate."""
        return -float(self._estimate.optimizer.fun)

    @functools.cached_property
    def nobs(self) -> int:
        """How many values count: those observed, less those that fix a diffuse start."""
        return self._problem.observations(self.th)

    @property
    def aic(self) -> float:
        """2 s - 2 ln L."""
        return 2 * len(self.names) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """s ln(nobs) - 2 ln L."""
        return len(self.names) * float(np.log(max(self.nobs, 1))) - 2 * self.loglik

    @property
    def success(self) -> bool:
        """Whether the gradient and the Hessian show the estimate to be a local maximum."""
        return self._estimate.fault is None

    @property
    def message(self) -> str:
        """How the fit ended, with all that it warned of."""
        lines = ["Converged to a checked optimum."] if self.success else []
        if self._logliks.size > 1:
            lines.append(f"{self.agreed} of {self._logliks.size} starts agreed.")
        return "\n".join(lines + [note for _, note in self._estimate.notes])

    @property
    def optimizer(self) -> OptimizeResult:
        """SciPy's result for the best start, with `x`, `fun` and `jac` at the estimate."""
        return copy.deepcopy(self._estimate.optimizer)

    @property
    def start_logliks(self) -> Array:
        """ln L where each start ended, or NaN if it failed."""
        return self._logliks.copy()

    @property
    def agreed(self) -> int:
        """How many starts ended within 0.001 of the best ln L."""
        return int(np.sum(self._logliks >= self.loglik - _SAME_OPTIMUM))

    def conf_int(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float]]:
        """Confidence intervals by name, within the parameters' bounds.

        "wald" is symmetric, or for a parameter that its bounds keep from changing sign, symmetric
        in the logarithm. It spans all that the bounds allow where there is no standard error.
        "profile" follows the likelihood itself, takes longer, and also serves on a bound.
        """
        level = as_level(level)
        if as_choice(method, "method", ("wald", "profile")) == "profile":
            return {name: self.profile(name, level=level).interval for name in self.names}
        layout = self._problem.layout
        ends = intervals.wald(self.th, self.cov, layout.lower, layout.upper, level)
        return {
            name: (low, high) for name, (low, high) in zip(self.names, ends.tolist(), strict=True)
        }

    def profile(
        self, name: str, values: Any = None, level: float = 0.95, *, progress: bool | None = None
    ) -> Profile:
        """The best ln L with one parameter held at each of `values`, and its confidence interval.

        By default the values reach a little past the interval's ends.
        """
        if name not in self.names:
            self._problem.layout.parameters.position(name)
            raise ValueError(f"the parameter {name!r} is fixed, so it has no profile")
        i, objective = self.names.index(name), self._problem.objective()
        curve = intervals.profile(
            objective, self.th, self.cov, i, values, as_level(level), progress
        )
        return Profile(name, *curve)

    def lr_test(self, other: "Fit") -> LikelihoodRatio:
        """Test the smaller of two nested models against the larger, in either order.

        The p-value is too high if the smaller model lies on a bound of the larger, as with a
        variance of zero.
        """
        if not isinstance(other, Fit):
            raise TypeError(f"lr_test takes another Fit, not {type(other).__name__}")
        same = len(self._records) == len(other._records) and all(
            np.array_equal(ours.y, theirs.y, equal_nan=True)
            for ours, theirs in zip(self._records, other._records, strict=True)
        )
        if not same or self.nobs != other.nobs:
            raise ValueError(
                "the fits do not count the same observations: fit both to the same data, and with "
                "equally many diffuse states"
            )
        small, large = sorted((self, other), key=lambda fit: len(fit.names))
        df, statistic = len(large.names) - len(small.names), 2 * (large.loglik - small.loglik)
        if df == 0:
            raise ValueError("the fits have equally many free parameters: compare their aic or bic")
        if statistic < -2 * _SAME_OPTIMUM:
            raise ValueError(
                f"the larger model fits worse, by {-statistic / 2:.3g} in ln L: the models are not "
                "nested, or the larger missed its optimum"
            )
        if not (self.success and other.success):
            warn("a fit did not converge, so the test cannot be trusted", FitWarning)
        return LikelihoodRatio(max(statistic, 0.0), df, float(stats.chi2.sf(statistic, df)))

    def summary(self) -> Report:
        """The estimates with their uncertainty, as text that a notebook shows as tables."""
        first, errors, ends = self._records[0], self.stderr, self.conf_int()
        heading = f"Fit of {', '.join(first.y_names)}"
        heading += f" to {', '.join(first.u_names)}" if first.u_names else ""
        heading += f": {self.nobs} observations"
        heading += f" in {len(self._records)} records" if len(self._records) > 1 else ""
        heading += f"\nln L = {self.loglik:.4f}   AIC = {self.aic:.2f}   BIC = {self.bic:.2f}"
        rows = [["parameter", "estimate", "std. error", "2.5 %", "97.5 %"]]
        for name, value in self.params.items():
            if name not in errors:
                rest = ["fixed", "", ""]
            elif np.isfinite(errors[name]):
                rest = [f"{errors[name]:.3g}", *(f"{end:.6g}" for end in ends[name])]
            else:
                rest = ["undetermined" if np.isinf(errors[name]) else "none", "", ""]
            rows.append([name, f"{value:.6g}", *rest])
        known = np.flatnonzero(np.isfinite(self.cov.diagonal()))
        correlations = [["correlation", *(self.names[j] for j in known[:-1])]] + [
            [self.names[i], *(f"{self.corr[i, j]:.2f}" if j < i else "" for j in known[:-1])]
            for i in known[1:]
        ]
        return report([heading, rows, correlations if 1 < known.size <= 12 else "", self.message])

    @functools.cached_property
    def _filtered(self) -> Filtering:
        return self._problem.filter(self.th)

    def diagnostics(self, lags: int | None = None, level: float = 0.95) -> diagnostics.Diagnostics:
        """Test the standardised innovations of each output.

        Parameters
        ----------
        lags : int, optional
            For the whiteness test. By default a fifth of the values, and at most 20.
        level : float
            A right model passes all the tests together with about this probability.
        """
        lags = None if lags is None else as_count(lags, "lags")
        return diagnostics.diagnose(
            self._records, self._filtered.standardized, lags, as_level(level)
        )

    def plot(self, axes: Any = None, *, record: int = 0, level: float = 0.95) -> "Figure":
        """Draw one record with its one-step prediction and band, on one axes for each output."""
        if as_count(record, "record", 0) >= len(self._records):
            raise ValueError(f"record is {record}, but the fit has {len(self._records)} records")
        chosen = self._records[record]
        filtered = self._model.with_values(self.params, self._records).filter(chosen)
        return plots.prediction(axes, chosen, filtered, as_level(level))

    def plot_diagnostics(self, axes: Any = None) -> "Figure":
        """Draw the standardised innovations, their autocorrelation, periodogram and quantiles.

        That takes four axes for each output.
        """
        return residual_plots.residuals(axes, self._records, self._filtered.standardized)
