"""Monte Carlo studies: simulate an experiment many times, and fit each run."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import Description, Record, assemble, signals_of, with_readings
from cdkf_tf.data.signals import Signals
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.models.base import BaseModel, signal_names
from cdkf_tf.models.fitting import quiet_fit
from cdkf_tf.results.fit.fit import Fit
from cdkf_tf.results.information import analyse
from cdkf_tf.results.plots.plotting import axes_for, literal
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, Seed, as_count, as_generator, as_times, require_memory
from cdkf_tf.support.errors import CdkfWarning, FitWarning, IdentifiabilityWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measure = Callable[[Any, Fit], Mapping[str, float]]

_BYTES_PER_RUN = 2000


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
        The share of runs whose 95 % interval, from `Fit.conf_int()`, holds the true value.
    cramer_rao : array, shape (s,)
        The least standard deviation that an unbiased estimate can have.
    failures : dict
        Why each failed run failed, by its number.
    measures : dict
        For each key that `measure` returned, an array over the runs, with NaN where it gave none.
    measure_failures : dict
        Why `measure` failed, by the run's number. Such a run still counts for all else.
    """

    names: tuple[str, ...]
    th: Array
    estimates: Array
    stderr: Array
    coverage: Array
    cramer_rao: Array
    failures: dict[int, str]
    measures: dict[str, Array]
    measure_failures: dict[int, str] = field(default_factory=dict)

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
        from scipy import stats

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
    measure_failure: str | None


@dataclass(frozen=True)
class _Run:
    """One run from its seed, here or on a worker."""

    model: BaseModel
    plan: Record
    """The experiment, with 0 for each reading to come. It holds an input function's pieces."""
    truth: Array
    start: Array
    measure: Measure | None
    records: int

    def __call__(self, seed: np.random.SeedSequence) -> _Outcome | str:
        engine, random = self.model.engine, np.random.default_rng(seed)
        batch = Batch([signals_of(self.plan)])
        records = [
            with_readings(self.plan, engine.simulate(batch, self.truth, random)[1] + self.plan.y)
            for _ in range(self.records)
        ]
        record = records if self.records > 1 else records[0]
        start = engine.parameters.by_names(self.start)
        fit = quiet_fit(self.model, Problem(engine, record, start, fitting=True))
        if not fit.success:
            return fit.message
        truth = self.truth[engine.parameters.free]
        low, high = np.transpose(list(fit.conf_int().values()))
        own = fit.th, np.array(list(fit.stderr.values())), (low <= truth) & (truth <= high)
        return _Outcome(*own, *self._measured(record, fit))

    def _measured(self, record: Any, fit: Fit) -> tuple[dict[str, float], str | None]:
        """What `measure` gives, and why it does not give more."""
        try:
            measured = {} if self.measure is None else self.measure(record, fit)
        except Exception as error:
            return {}, _describe(error)
        if not isinstance(measured, Mapping):
            return {}, f"measure must return a dict, not {type(measured).__name__}"
        numbers, failure = {}, None
        for key, value in measured.items():
            try:
                numbers[key] = float(np.asarray(value).astype(float, casting="same_kind").item())
            except (TypeError, ValueError):
                failure = f"measure's {key!r} must be one real number, but is {value!r}"
        return numbers, failure


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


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
    hold: Any = "zoh",
    y_sd: Any = None,
    missing: Any = None,
    records: int = 1,
    measure: Measure | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate an experiment `runs` times, fit each run, and compare the estimates with the truth.

    Parameters
    ----------
    model : Model or NonlinearModel
    t, u, hold, y_sd
        The experiment, as for `Model.sim`.
    runs : int
    seed : int, optional
        It fixes the result, whatever the executor.
    executor : concurrent.futures.Executor, optional
    th, start : sequence or dict, optional
        The true parameters, and where each fit starts: by default, at the truth.
    missing : boolean array, shape (m, N) or (N,), optional
        True where nothing is measured.
    records : int
        How many records a run has, each of which repeats the experiment and draws its own random
        effects. With several, `measure` gets their list.
    measure : callable, optional
        `measure(record, fit)` returns a dict of further numbers to collect from each run. It
        changes no other result, even if it raises.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.
    """
    if not isinstance(model, BaseModel):
        raise TypeError(f"model must be a Model or a NonlinearModel, not {type(model).__name__}")
    engine, runs = model.engine, as_count(runs, "runs")
    parameters = engine.parameters
    tasks.require_executor(executor)
    require_memory(_BYTES_PER_RUN * runs, f"a study of {runs} runs")
    if measure is not None and not callable(measure):
        raise TypeError(
            f"measure must be a function of (record, fit), not {type(measure).__name__}"
        )
    truth = parameters.resolve(th)
    first = truth if start is None else parameters.resolve(start, truth)
    parameters.require_free()
    records = as_count(records, "records")
    if records < 2 and np.isnan(first).any():
        raise ValueError(
            "the model has random effects, which tell how records differ: say how many records a "
            "run has, as in records=30"
        )
    if records > 1 and parameters.any_per_record:
        raise ValueError(
            "a study of several records cannot take a per-record parameter, as it has no true "
            "value for each: write it with a RandomEffect"
        )
    for i in parameters.free:
        if not parameters.lower[i] <= first[i] <= parameters.upper[i]:
            raise ValueError(
                f"the start of {parameters.names[i]} is {first[i]:g}, outside its bounds "
                f"[{parameters.lower[i]:g}, {parameters.upper[i]:g}]"
            )
    engine.require_valid(first)
    plan = _plan(model, t, u, hold, y_sd, missing)
    seeds = np.random.SeedSequence(as_generator(seed).integers(2**63, size=2).tolist()).spawn(runs)
    with waiting.announcing(progress):
        found = engine.expected_information(Batch([signals_of(plan)]), truth)
        free = truth[parameters.free]
        analysis = analyse(
            records * found.matrix, records * found.gross, parameters.free_names, free
        )
        if not analysis.ok:
            warn(analysis.verdict(), IdentifiabilityWarning)
        bar = tasks.progress_bar(progress, "study", runs, "run")
        results = tasks.run_all(
            _Run(model, plan, truth, first, measure, records), seeds, executor, bar
        )
    study = _collect(results, parameters.free_names, free, np.array(list(analysis.stderr.values())))
    if study.failures:
        example = next(iter(study.failures.values()))
        warn(f"{study.failed} of {runs} runs failed, the first with: {example}", FitWarning)
    if study.measure_failures:
        count, example = len(study.measure_failures), next(iter(study.measure_failures.values()))
        warn(f"measure failed in {count} of {runs} runs, the first with: {example}", CdkfWarning)
    return study


def _collect(results: list[Any], names: tuple[str, ...], truth: Array, bound: Array) -> Study:
    estimates, stderr, covered = np.full((3, len(results), len(names)), np.nan)
    measures: dict[str, Array] = {}
    failures, measure_failures = {}, {}
    for run, result in enumerate(results):
        if not isinstance(result, _Outcome):
            failures[run] = result if isinstance(result, str) else _describe(result)
            continue
        estimates[run], stderr[run], covered[run] = result.estimate, result.stderr, result.covered
        for key, value in result.measures.items():
            if key not in measures:
                measures[key] = np.full(len(results), np.nan)
            measures[key][run] = value
        if result.measure_failure is not None:
            measure_failures[run] = result.measure_failure
    coverage = np.nanmean(covered, 0) if len(failures) < len(results) else covered[0]
    return Study(
        names, truth, estimates, stderr, coverage, bound, failures, measures, measure_failures
    )


def _plan(model: BaseModel, t: Any, u: Any, hold: Any, y_sd: Any, missing: Any) -> Record:
    y_names, u_names = signal_names(model)
    u, y_sd = labels.in_order(u, u_names), labels.errors_in_order(y_sd, y_names)
    u_names = u_names or labels.signal_names(u)
    shape = (model.engine.m, as_times(t).size)
    y = np.zeros(shape)
    if missing is not None:
        labels.warn_if_unpaired(t=t, missing=missing)
        gaps = np.asarray(labels.errors_in_order(missing, y_names, "missing"))
        if gaps.dtype != bool or gaps.shape not in (shape, shape[1:]):
            raise ValueError(
                f"missing holds {gaps.dtype} with shape {gaps.shape}, but must hold booleans "
                f"with shape {shape} or {shape[1:]}"
            )
        y = np.where(gaps, np.nan, y)
    signals = Signals.planned(t, u, len(y), labels.holds_in_order(hold, u_names), y, y_sd)
    signals.require_observation()
    description = Description(
        hold if isinstance(hold, str) else signals.hold,
        y_names or labels.default_names("y", len(y)),
        u_names or labels.default_names("u", len(signals.u)),
    )
    return assemble(signals, description)
