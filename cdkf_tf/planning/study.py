"""Monte Carlo studies: simulate an experiment many times, and fit each run."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import Record
from cdkf_tf.data.signals import Signals
from cdkf_tf.inference.information import analyse
from cdkf_tf.models.base import BaseModel
from cdkf_tf.models.fitting import estimate_from
from cdkf_tf.results.fit import Fit
from cdkf_tf.results.plotting import axes_for, literal
from cdkf_tf.results.problem import Problem
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator, as_number, require_memory
from cdkf_tf.support.errors import FitWarning, IdentifiabilityWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measure = Callable[[Record, Fit], Mapping[str, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported):
    """The result of `monte_carlo`. Arrays run over the s free parameters.

    A failed run is a row of NaN, and is left out of `bias`, `spread` and `coverage`.

    Attributes
    ----------
    names : tuple of str
    th : array, shape (s,)
        The true values.
    estimates, stderr : arrays, shape (runs, s)
    coverage : array, shape (s,)
        The share of runs whose 95 % interval holds the true value. A run that gives a parameter no
        standard error, as on a bound, counts as a miss.
    cramer_rao : array, shape (s,)
        The least standard deviation that an unbiased estimate can have.
    failures : dict
        Why each failed run failed, by its number.
    measures : dict
        For each key that `measure` returned, an array over the runs.
    """

    names: tuple[str, ...]
    th: Array
    estimates: Array
    stderr: Array
    coverage: Array
    cramer_rao: Array
    failures: dict[int, str]
    measures: dict[str, Array]

    @property
    def failed(self) -> int:
        """How many runs raised an error or missed an optimum."""
        return len(self.failures)

    @property
    def _good(self) -> Array:
        return np.delete(self.estimates, list(self.failures), 0)

    @property
    def bias(self) -> Array:
        """The mean estimate less the true value."""
        return self._good.mean(0) - self.th if len(self._good) else self.th * np.nan

    @property
    def spread(self) -> Array:
        """The estimates' standard deviation."""
        return self._good.std(0, ddof=1) if len(self._good) > 1 else self.th * np.nan

    def summary(self) -> Report:
        """The study as text, which a notebook shows as a table."""
        columns = (self.th, self.bias, self.spread, self.cramer_rao, 100 * self.coverage)
        rows = [
            (name, f"{true:.6g}", f"{bias:.2g}", f"{spread:.3g}", f"{bound:.3g}", f"{share:.1f} %")
            for name, true, bias, spread, bound, share in zip(self.names, *columns, strict=True)
        ]
        header = ("parameter", "true", "bias", "spread", "Cramér–Rao", "95 % coverage")
        first = next((f"Run {run}: {why}" for run, why in self.failures.items()), "")
        return report([f"{len(self.estimates)} runs, {self.failed} failed", [header, *rows], first])

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the estimates beside the Cramér–Rao normal, on one axes for each parameter."""
        figure, axes = axes_for(axes, len(self.names))
        for ax, name, true, bound, estimates in zip(
            axes, self.names, self.th, self.cramer_rao, self._good.T, strict=True
        ):
            if estimates.size and np.ptp(estimates) > 1e-12 * abs(true):
                ax.hist(estimates, "sqrt", density=True, alpha=0.6, label="estimates")
            if np.isfinite(bound):
                grid = true + bound * np.linspace(-4, 4, 200)
                ax.plot(grid, stats.norm.pdf(grid, true, bound), "C1", label="Cramér–Rao normal")
            ax.axvline(true, color="k", linewidth=1, label="true value")
            ax.set(xlabel=literal(name), ylabel="density")
        axes[0].legend(fontsize="small")
        return figure


class _Outcome(NamedTuple):
    estimate: Array
    stderr: Array
    covered: Array
    measures: dict[str, float]


@dataclass(frozen=True)
class _Run:
    """One run from its seed, here or on a worker."""

    model: BaseModel
    plan: Signals
    truth: Array
    start: Array
    measure: Measure | None

    def __call__(self, seed: np.random.SeedSequence) -> _Outcome | str:
        plan, random = self.plan, np.random.default_rng(seed)
        engine = self.model.engine
        _, y = engine.simulate(Batch([plan]), self.truth, random)
        record = Record(plan.t, plan.function or plan.u, y + plan.y, plan.hold)
        free = engine.parameters.free
        problem = Problem(
            engine, record, dict(zip(engine.parameters.names, self.start, strict=True))
        )
        objective = problem.objective()
        estimate = estimate_from(objective, objective.start)
        if estimate.fault:
            return estimate.fault
        fit = Fit(self.model, problem, estimate, [-estimate.optimizer.fun])
        low, high = np.transpose(list(fit.conf_int().values()))
        stderr = np.sqrt(fit.cov.diagonal())
        covered = np.isfinite(stderr) & (low <= self.truth[free]) & (self.truth[free] <= high)
        measured = self.measure(record, fit) if self.measure else {}
        if not isinstance(measured, Mapping):
            raise TypeError(f"measure must return a dict, not {type(measured).__name__}")
        numbers = {key: as_number(value, f"measure's {key!r}") for key, value in measured.items()}
        return _Outcome(fit.th, stderr, covered, numbers)


def monte_carlo(
    model: BaseModel,
    t: Any,
    u: Any,
    runs: int = 200,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    th: Any = None,
    start: Any = None,
    hold: str = "zoh",
    missing: Any = None,
    measure: Measure | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate an experiment `runs` times, fit each run, and compare the estimates with the truth.

    Parameters
    ----------
    model : Model
    t, u, hold
        The experiment, as for `Model.sim`.
    runs : int
    seed : int, optional
        It fixes the result, whatever the executor.
    executor : concurrent.futures.Executor, optional
    th, start : sequence or dict, optional
        The true parameters, and where each fit starts: by default, at the truth.
    missing : boolean array, shape (m, N) or (N,), optional
        True where nothing is measured.
    measure : callable, optional
        `measure(record, fit)` returns a dict of further numbers to collect from each run.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.
    """
    if not isinstance(model, BaseModel):
        raise TypeError(f"model must be a Model or a NonlinearModel, not {type(model).__name__}")
    engine, runs = model.engine, as_count(runs, "runs")
    parameters = engine.parameters
    tasks.require_executor(executor)
    require_memory(2000 * runs, f"a study of {runs} runs")
    if measure is not None and not callable(measure):
        raise TypeError(
            f"measure must be a function of (record, fit), not {type(measure).__name__}"
        )
    truth = parameters.resolve(th)
    first = truth if start is None else parameters.resolve(start, truth)
    parameters.require_free()
    for i in parameters.free:
        if not parameters.lower[i] <= first[i] <= parameters.upper[i]:
            raise ValueError(
                f"the start of {parameters.names[i]} is {first[i]:g}, outside its bounds "
                f"[{parameters.lower[i]:g}, {parameters.upper[i]:g}]"
            )
    engine.require_valid(first)
    plan = _plan(t, u, engine.m, hold, missing)
    found = engine.expected_information(Batch([plan]), truth)
    analysis = analyse(found.matrix, found.gross, parameters.free_names, truth[parameters.free])
    if not analysis.ok:
        warn(analysis.verdict(), IdentifiabilityWarning)

    seeds = np.random.SeedSequence(as_generator(seed).integers(2**63, size=2).tolist()).spawn(runs)
    bar = tasks.progress_bar(progress, "study", runs, "run")
    results = tasks.run_all(_Run(model, plan, truth, first, measure), seeds, executor, bar)

    good = {run: result for run, result in enumerate(results) if isinstance(result, _Outcome)}
    failures = {
        run: result if isinstance(result, str) else f"{type(result).__name__}: {result}"
        for run, result in enumerate(results)
        if run not in good
    }
    if failures:
        example = next(iter(failures.values()))
        warn(f"{len(failures)} of {runs} runs failed, the first with: {example}", FitWarning)
    estimates, stderr, covered = np.full((3, runs, parameters.free.size), np.nan)
    measures: dict[str, Array] = {}
    for run, outcome in good.items():
        estimates[run], stderr[run], covered[run] = outcome[:3]
        for key, value in outcome.measures.items():
            measures.setdefault(key, np.full(runs, np.nan))[run] = value
    return Study(
        parameters.free_names,
        truth[parameters.free],
        estimates,
        stderr,
        np.nanmean(covered, 0) if good else covered[0],
        np.array(list(analysis.stderr.values())),
        failures,
        measures,
    )


def _plan(t: Any, u: Any, outputs: int, hold: str, missing: Any) -> Signals:
    plan = Signals.planned(t, u, outputs, hold, 0.0)
    if missing is None:
        return plan
    missing = np.asarray(missing)
    if missing.dtype != bool or missing.shape not in (plan.y.shape, plan.t.shape):
        raise ValueError(
            f"missing holds {missing.dtype} with shape {missing.shape}, but must hold booleans "
            f"with shape {plan.y.shape} or {plan.t.shape}"
        )
    plan = Signals.planned(t, u, outputs, hold, np.where(missing, np.nan, 0))
    plan.require_observation()
    return plan
