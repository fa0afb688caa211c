"""The result of a fit. Its methods hand their work to the modules beside this one."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.inference.estimate import Estimate, Maximum
from cdkf_tf.inference.profile import intervals
from cdkf_tf.language import figures
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.results.control import bode, system
from cdkf_tf.results.diagnostics import diagnostics
from cdkf_tf.results.fit import summary
from cdkf_tf.results.fit.derived import Derived, derive
from cdkf_tf.results.fit.effects import Effects, NoEffectsError
from cdkf_tf.results.fit.findings import Findings
from cdkf_tf.results.fit.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from cdkf_tf.results.fit.named_values import quantity_of
from cdkf_tf.results.fit.profile import Profile
from cdkf_tf.results.plots import fit_plots, predictive, record_panels, residual_plots
from cdkf_tf.results.storage import saved_fit
from cdkf_tf.results.tables import Report, Reported
from cdkf_tf.support.arrays import Array, Seed, as_choice, as_count, as_level, frozen

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from scipy.optimize import OptimizeResult


class Fit(Reported):
    """The frozen result of a model's `fit`. Arrays run over the free parameters, as declared."""

    _findings: Findings

    def __init__(
        self, model: Any, problem: Problem, estimate: Estimate, logliks: Sequence[float]
    ) -> None:
        vars(self)["_findings"] = Findings.of(model, problem, estimate, logliks)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"a Fit is frozen: cannot set {name}")

    @property
    def model(self) -> Any:
        """The model with the estimates as its declared values, so that no method needs `th`."""
        return self._findings.model

    @property
    def records(self) -> tuple[Record, ...]:
        """The records that were fitted, as they were given."""
        return self._findings.records

    @property
    def outliers(self) -> tuple[np.ndarray, ...]:
        """For each record, an m×N mask of the readings that `robust=True` left out."""
        return self._findings.outliers

    @property
    def focus(self) -> str:
        """What was fitted: the "prediction" of each next reading, or the "simulation"."""
        return "simulation" if self._findings.run_names else "prediction"

    @property
    def errors(self) -> str:
        """Whether `cov`, `stderr` and the intervals are from the "hessian" or the "sandwich"."""
        return "hessian" if self._findings.sandwich is None else "sandwich"

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names."""
        return self._findings.naming.free

    @property
    def th(self) -> Array:
        """The estimate, shape (s,)."""
        return frozen(self._findings.estimate.x.copy())

    @property
    def params(self) -> dict[str, float]:
        """Every parameter by name, the fixed ones too."""
        return dict(self._findings.naming.params)

    @property
    def cov(self) -> Array:
        """The inverse Hessian of -ln L or of the log posterior, s×s, or else the sandwich."""
        return frozen(self._findings.estimate.cov.copy())

    @property
    def stderr(self) -> dict[str, float]:
        """The free parameters' standard errors: NaN on a bound, infinite if not determined."""
        return dict(zip(self.names, self._findings.estimate.stderr.tolist(), strict=True))

    @property
    def corr(self) -> Array:
        """The estimates' correlations, s×s."""
        estimate = self._findings.estimate
        with np.errstate(invalid="ignore"):
            return estimate.cov / np.outer(estimate.stderr, estimate.stderr)

    @property
    def loglik(self) -> float:
        """ln L at the estimate."""
        return self._findings.loglik

    @property
    def logpost(self) -> float:
        """ln L plus the priors' log density, which is what the fit maximised."""
        return self._findings.logpost

    @property
    def nobs(self) -> int:
        """How many values count: those observed, less outliers and those a diffuse start uses."""
        return self._findings.nobs

    @property
    def aic(self) -> float:
        """2 s - 2 ln L. It is too high with priors, and NaN with `focus="simulation"`."""
        return summary.aic(self._findings)

    @property
    def bic(self) -> float:
        """s ln(nobs) - 2 ln L. It is too high with priors, and NaN with `focus="simulation"`."""
        return summary.bic(self._findings)

    @property
    def success(self) -> bool:
        """Whether the gradient and the Hessian show the estimate to be a local maximum."""
        return self._findings.estimate.fault is None

    @property
    def message(self) -> str:
        """How the fit ended, with all that it warned of."""
        return summary.message(self._findings)

    @property
    def optimizer(self) -> "OptimizeResult":
        """SciPy's result for the best start, with `x`, `fun` and `jac` at the estimate."""
        return copy.deepcopy(self._findings.estimate.optimizer)

    @property
    def start_logliks(self) -> Array:
        """ln L, or with priors `logpost`, where each start ended. It is NaN if one failed."""
        return self._findings.start_logliks.copy()

    @property
    def maxima(self) -> tuple[Maximum, ...]:
        """The distinct ends of all the starts, best first. Each has `loglik`, `th` and `count`.

        The fit's own restarts count too. With priors, `loglik` is the log posterior.
        """
        maxima = self._findings.estimate.maxima
        return tuple(one._replace(th=frozen(one.th.copy())) for one in maxima)

    @property
    def effects(self) -> Effects:
        """Each record's random effects, given its readings and the estimate.

        The result has `names`, `mean` and `sd`, which are records × effects, `shrinkage`, `modes`,
        `to_frame()` and `plot()`.
        """
        found = self._findings.effects
        if found is None:
            raise NoEffectsError("the fit has no random effects: declare one with RandomEffect()")
        return found

    @property
    def agreed(self) -> int:
        """How many of the starts that were asked for reached the best ln L."""
        return summary.agreed(self._findings)

    def conf_int(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float]]:
        """Confidence intervals (low, high) by name, within the parameters' bounds.

        "wald" takes them from the standard errors, and turns to the profile likelihood wherever
        those cannot be trusted, as near a bound. "profile" always uses the profile. With the
        sandwich's errors there is no profile, and the quantile is Student's.
        """
        method = as_choice(method, "method", ("wald", "profile"))
        ends = self._findings.confidence(as_level(level), method).ends.tolist()
        return {name: (low, high) for name, (low, high) in zip(self.names, ends, strict=True)}

    def profile(
        self, name: str, values: Any = None, level: float = 0.95, *, progress: bool | None = None
    ) -> Profile:
        """The best ln L with one parameter held at each of `values`, and its confidence interval.

        By default the values reach a little past the interval's ends. The result has `values`,
        `loglik`, `interval`, `threshold` and `plot()`.
        """
        findings = self._findings
        i, level = findings.naming.position(name), as_level(level)
        with findings.profiling("profile", progress) as objective:
            return Profile(name, *intervals.curve(objective, findings.estimate, i, values, level))

    def derive(
        self,
        function: Callable[[Any], Any] | str | Sequence[str],
        level: float = 0.95,
        method: str = "auto",
        *,
        record: Any = None,
        progress: bool | None = None,
    ) -> Derived:
        """A function of the parameters, with its standard error and confidence interval.

        Parameters
        ----------
        function
            A text such as "1 / (Ri + Ro)", which may use the equations' definitions, or a list of
            texts. Or a function such as `lambda p: 1 / (p.Ri + p.Ro)`, which returns a number or
            an array. `p` holds plain floats, read as `p.name`, `p["name"]` or `p[i]`.
        method : {"auto", "wald", "profile"}
            "wald" is the value ± its errors, and "profile" follows the likelihood itself. "auto"
            takes the first where it can be trusted, and otherwise the second.
        record : position or name, optional
            Whose per-record and known values `p` holds.

        Returns
        -------
        Derived
            With `value`, `stderr`, `interval`, which is (low, high), and `profiled`. The error is
            finite if the data determine the figure, even where they do not determine its parts.
        """
        findings = self._findings
        position = None if record is None else findings.position(record)
        numeric, labels = figures.as_function(
            function, findings.naming.declared, findings.equations
        )
        quantity = quantity_of(numeric, findings.naming, position)
        return derive(findings, quantity, level, method, progress, labels)

    def time_constants(
        self, level: float = 0.95, method: str = "auto", *, record: Any = None
    ) -> Derived:
        """-1 / Re λ for each eigenvalue λ of F, ascending. An integrator's is infinite.

        The result has `value`, `stderr` and `interval`, as for `derive`, in arrays of shape (n,).
        """
        quantity, labels = system.time_constants(self._findings, record)
        return derive(self._findings, quantity, level, method, None, labels)

    def gain(self, level: float = 0.95, method: str = "auto", *, record: Any = None) -> Derived:
        """How far each output settles for a lasting unit step in each input: D - H F⁻¹ C.

        The result has `value`, `stderr` and `interval`, as for `derive`, in arrays of shape (m, r).
        """
        quantity, labels = system.gain(self._findings, record)
        return derive(self._findings, quantity, level, method, None, labels)

    def lr_test(self, other: "Fit") -> LikelihoodRatio:
        """Test the smaller of two nested models against the larger, in either order.

        The result has `statistic`, `df` and `p_value`. The p-value allows for a random effect's
        sd being 0 in the smaller model. It is too high for any other parameter on a bound. If the
        larger has the sandwich's errors, the p-value allows for those.
        """
        if not isinstance(other, Fit):
            raise TypeError(f"lr_test takes another Fit, not {type(other).__name__}")
        return likelihood_ratio(self._findings, other._findings)

    def summary(self) -> Report:
        """The estimates and the verdicts on them, as text that a notebook shows as tables."""
        return summary.summarise(self._findings)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter: `estimate`, `stderr`, `low`, `high`, `profiled`, `status`."""
        return summary.to_frame(self._findings, as_level(level))

    def diagnostics(
        self, lags: int | None = None, level: float = 0.95, *, data: Any = None
    ) -> diagnostics.Diagnostics:
        """Test the standardised innovations of each output.

        The result has `ok`, `verdict`, `failures`, `tests` and `untested`.

        Parameters
        ----------
        lags : int, optional
            For the whiteness test. By default a fifth of the values, and at most 20.
        level : float
            A right model passes all the tests together with about this probability.
        data : Record or list of Record, optional
            Other records to test the fitted model on, in place of those that it was fitted to.
        """
        lags, level = None if lags is None else as_count(lags, "lags"), as_level(level)
        records, standardized, effects = self._findings.innovations(data)
        return diagnostics.diagnose(
            records, standardized, lags, level, effects, self._findings.advises
        )

    def plot(
        self, axes: Any = None, *, record: Any = 0, level: float = 0.95, dates: bool | None = None
    ) -> "Figure":
        """Draw the readings with the one-step prediction and the free run, above the inputs.

        The one-step prediction follows the readings even if the model is poor. The free run uses
        the inputs alone, and so shows what the model really explains. Under each output are its
        standardised innovations, of which a right model leaves 95 % between the dashed lines.

        Parameters
        ----------
        axes : optional
            One for each output, then optionally one for each input, and then optionally one for
            each output's residuals. Several records need a column each.
        record : position, name, or a list of them
        dates : bool, optional
            Whether a record from dates is drawn against those, or against its times `t`. By default
            a new figure shows the dates, and your own axes show `t`.
        """
        return fit_plots.plot_fit(axes, self._findings, record, as_level(level), dates)

    def plot_diagnostics(self, axes: Any = None, *, data: Any = None) -> "Figure":
        """Draw the standardised innovations, their autocorrelation, periodogram and quantiles.

        That takes four axes for each output. `data` is as for `diagnostics`.
        """
        return residual_plots.residuals(axes, *self._findings.innovations(data))

    def plot_predictive(
        self,
        axes: Any = None,
        *,
        quantiles: Sequence[float] = (0.1, 0.5, 0.9),
        bins: Any = None,
        simulations: int | None = None,
        level: float = 0.95,
        seed: Seed = 0,
    ) -> "Figure":
        """Draw the readings' quantiles over time, in the bands that simulations give them.

        This is the visual predictive check. Each record is simulated `simulations` times, by
        default 40 to 200, with new effects and new noise. It takes one axes for each output. `bins`
        is a number of bins with about equally many readings, or their edges, in time since each
        record's start.
        """
        check = predictive.Check.of(quantiles, bins, simulations, level, seed)
        return predictive.plot(axes, self._findings, check)

    def plot_records(
        self, axes: Any = None, *, record: Any = None, output: Any = 0, level: float = 0.95
    ) -> "Figure":
        """Draw each record's own fit in a small panel, beside that of a typical record.

        `record` is a position, a name or a list of them, by default the first 24. `output` is a
        position or a name.
        """
        return record_panels.plot(axes, self._findings, record, output, as_level(level))

    def plot_bode(
        self, axes: Any = None, *, frequencies: Any = None, level: float = 0.95, record: Any = None
    ) -> "Figure":
        """Draw the frequency response, dead time included, with a band from the standard errors.

        That takes a column of axes for each input, and two rows for each output. `frequencies` are
        in radians per unit of time. By default they span what the record can show.
        """
        return bode.plot_bode(axes, self._findings, record, frequencies, as_level(level))

    def save(self, path: Any) -> None:
        """Write the fit and its records to one file, with its model if that is of equations."""
        saved_fit.save(self._findings, path)

    @classmethod
    def load(cls, path: Any, model: Any = None) -> "Fit":
        """Open a saved fit. No code in the file is run.

        A fit of equations opens whole. Any other needs `model` for more than its summary,
        estimates, records and diagnostics. The model is checked to give the stored ln L.
        `model=False` opens those results alone, and compiles nothing.
        """
        return _holding(saved_fit.load(path, model))


def _holding(findings: Findings) -> Fit:
    fit = object.__new__(Fit)
    vars(fit)["_findings"] = findings
    return fit


def findings_of(fit: Fit) -> Findings:
    """What a Fit knows, for the package's own modules."""
    return fit._findings


def amended(fit: Fit, estimate: Estimate, **changes: Any) -> Fit:
    """A new fit with another estimate, and with these entries of its Findings changed."""
    findings = fit._findings
    return _holding(
        replace(findings, region=findings.region._replace(estimate=estimate), **changes)
    )


def with_outliers(fit: Fit, originals: Sequence[Record]) -> Fit:
    """Make a fit to blanked copies of some records into a robust fit to the `originals`."""
    return _holding(replace(fit._findings, records=tuple(originals), robust=True))
