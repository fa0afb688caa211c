"""The methods that every kind of model has. They know the model only as an Engine."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import (
    Record,
    as_record,
    as_records,
    batch_of,
    description_of,
    inputs_for,
    signals_of,
    times_in,
)
from cdkf_tf.data.signals import Signals
from cdkf_tf.engines.protocol import Engine, Total
from cdkf_tf.engines.readings import particles as particle_filter
from cdkf_tf.engines.readings.engine import unwrapped
from cdkf_tf.engines.readings.particles import ParticleLoglik
from cdkf_tf.likelihood.effects.engine import integrating
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.models import fitting, fixing, free_run, sampling
from cdkf_tf.models.named import Named
from cdkf_tf.models.robust import robust_fit
from cdkf_tf.results import prediction
from cdkf_tf.results.fit.fit import Fit
from cdkf_tf.results.identifiability import Identifiability
from cdkf_tf.results.information import analyse
from cdkf_tf.results.posterior.posterior import Posterior
from cdkf_tf.results.source import Source
from cdkf_tf.results.states import Filtered, Simulation, States
from cdkf_tf.results.tracking import starting
from cdkf_tf.results.tracking.tracker import Tracker
from cdkf_tf.support.arrays import Array, Seed, as_choice, as_count, as_generator
from cdkf_tf.support.errors import CdkfWarning, warn

Several = list[Record] | tuple[Record, ...]
Records = Record | Several
SomeEngine = TypeVar("SomeEngine", bound=Engine)


class BaseModel(Named, Generic[SomeEngine]):
    """A model of any kind.

    In every method, signals are rows and time runs along columns. A method's `th` is a sequence of
    the free parameters, or a dict that overrides some by name. By default it is the declared one.
    """

    def __init__(self, engine: SomeEngine) -> None:
        self.engine = integrating(engine)
        """For the package's own layers. It is not part of the public API."""

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names, in the order of gradients and covariances."""
        return self.engine.parameters.free_names

    @property
    def th(self) -> Array:
        """The free parameters' declared values. Fitting does not change them."""
        return self.engine.parameters.values[self.engine.parameters.free]

    def with_values(self, th: Any, data: Records | None = None) -> Self:
        """A copy with `th` as its declared values. It shares all that has been compiled.

        With `data`, the copy also keeps those records' signal names and per-record values.
        """
        other, parameters = copy.copy(self), self.engine.parameters
        if data is None:
            declared = parameters.declaring(parameters.resolve(th))
        else:
            problem = self._problem(data, th)
            layout, first = problem.layout, problem.records[0]
            digests = [owner.digest for owner in problem.owners]
            declared = parameters.fitted_to(
                layout.params(layout.start),
                layout.table(layout.start),
                dict(zip(layout.labels, digests, strict=False)),
            )
            other._u_names, other._y_names = first.u_names, first.y_names
            clock = description_of(first).clock
            other._time_unit = None if clock is None else clock.unit
        other.engine = self.engine.declaring(declared)
        return other

    def fixing(self, values: Any) -> Self:
        """A copy in which some parameters are fixed, given as a dict such as `{"a": 0.3}`.

        A list of names fixes them at their declared values. They lose any prior, and a per-record
        one becomes common to all records.
        """
        return fixing.fixing(self, values)

    def sim(
        self,
        u: Any,
        t: Any,
        th: Any = None,
        seed: Seed = None,
        *,
        hold: Any = "zoh",
        y_sd: Any = None,
    ) -> Simulation:
        """Simulate, and return `(x, y, t, k)` with shapes n×N, m×N, (N,) and k = N - 1.

        `u` is r×N, a function of time, or None. `hold` and `y_sd` are as for a Record. A diffuse
        state starts exactly at `x0_mean`. The result also has `plot()` and `to_frame()`.
        """
        values, random = self.engine.parameters.resolve(th), as_generator(seed)
        batch = self._planned(t, u, hold, y_sd)
        x, y = self.engine.simulate(batch, values, random)
        run = Simulation(x, y, batch.t.copy(), batch.t.size - 1)
        return self._labelled(run.sourced(Source.without_readings(len(y), self._y_names)))

    def loglik(self, data: Records, th: Any = None) -> float:
        """ln L of a Record, or of a list of independent ones."""
        return -self._evaluate(data, th, gradient=False).chi

    def loglik_and_grad(self, data: Records, th: Any = None) -> tuple[float, Array]:
        """ln L, and its gradient by the free parameters, a per-record one once for each record."""
        result = self._evaluate(data, th, gradient=True)
        return -result.chi, -result.gradient

    def loglik_at(self, data: Records, points: Any, *, gradient: bool = False) -> Any:
        """ln L at many points at once, which is much quicker than one after another.

        `points` is K×s, with the free parameters in each row as for a sequence `th`. The result has
        K values, which are -inf where there is no model. With `gradient` it is a pair: those
        values, and their K×s gradients, which are NaN where there is none.
        """
        if not isinstance(gradient, bool | np.bool_):
            raise TypeError(f"gradient must be True or False, but is {gradient!r}")
        problem = self._problem(data, None, fitting=True)
        found = problem.loglik_at(problem.layout.as_points(points), gradient=bool(gradient))
        return found if gradient else found[0]

    def particle_loglik(
        self,
        data: Records,
        th: Any = None,
        particles: int = 10_000,
        seed: Seed = None,
        *,
        substeps: int | None = None,
    ) -> ParticleLoglik:
        """ln L by a particle filter, to check `loglik` where that is an approximation.

        The result has `value` and `stderr`. It warns if the particles' weights collapse. Nonlinear
        dynamics move in short steps, whose number in each interval `substeps` may set.
        """
        count = as_count(particles, "particles", particle_filter.FEWEST)
        steps = 0 if substeps is None else as_count(substeps, "substeps")
        problem, random = self._problem(data, th), as_generator(seed)
        values = problem.layout.values(problem.layout.start)
        if np.isnan(values).any():
            raise ValueError(
                "particle_loglik cannot integrate over random effects: give each a value in th, to "
                "check ln L given those"
            )
        engine = unwrapped(self.engine)
        return particle_filter.estimate(engine, problem.batch, values, count, steps, random)

    def fit(
        self,
        data: Records,
        th: Any = None,
        starts: int = 1,
        seed: Seed = None,
        executor: Executor | None = None,
        *,
        check: bool = True,
        progress: bool | None = None,
        time_limit: float | None = None,
        robust: bool = False,
        focus: str = "prediction",
        errors: str | None = None,
    ) -> Fit:
        """Find the maximum-likelihood estimate, or with priors the mode, and its uncertainty.

        Parameters
        ----------
        data : Record or list of Record
        th : sequence or dict, optional
            The first start.
        starts : int
            The others are drawn around the first, from `seed`, and run on `executor` if given.
        check : bool
            Whether to warn first of what endangers the estimate, such as a growing mode.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
        time_limit : float, optional
            After this many seconds the best point so far is returned, marked as not converged.
        robust : bool
            Whether to find outliers and fit as if they were missing. `outliers` marks them.
        focus : {"prediction", "simulation"}
            The likelihood rewards a good prediction of each next reading. "simulation" minimises
            the error of the free run instead, and then fits the noise with the rest held.
        errors : {"hessian", "sandwich"}, optional
            The sandwich allows for heavy tails and for correlated innovations. It is the default,
            and the only choice, for a simulation.
        """
        if not isinstance(robust, bool | np.bool_):
            raise TypeError(f"robust must be True or False, but is {robust!r}")
        simulates = as_choice(focus, "focus", ("prediction", "simulation")) == "simulation"
        errors = None if errors is None else as_choice(errors, "errors", ("hessian", "sandwich"))
        if simulates:
            free_run.require_options(robust, errors)
        problem = self._starting(data, th)
        if robust and problem.has_effects:
            raise ValueError(
                "robust=True cannot take random effects, since a record's effects would absorb its "
                "outliers: give the readings heavy tails instead, with student_t"
            )
        search = free_run.fit if simulates else robust_fit if robust else fitting.fit
        found = search(
            self,
            problem,
            starts,
            seed,
            executor,
            check=check,
            progress=progress,
            time_limit=time_limit,
        )
        return fitting.with_sandwich(found) if errors == "sandwich" and not simulates else found

    def posterior(
        self,
        data: Records,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        executor: Executor | None = None,
        *,
        th: Any = None,
        warmup: int | None = None,
        target_accept: float = 0.85,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the parameters' posterior by NUTS. It needs the extra `cdkf_tf[bayes]`.

        A parameter without a prior is flat between its bounds.

        Parameters
        ----------
        data : Record or list of Record
        draws, chains : int
            Each chain keeps `draws` draws. The chains start apart, around the mode.
        seed, executor : optional
            A seed gives the same draws whether or not the chains run on an executor.
        th : sequence or dict, optional
            Where the search for the mode starts.
        warmup : int, optional
            How many draws each chain first spends on adapting. By default a third of `draws`.
        target_accept : float
            Nearer to 1, the steps are smaller and diverge less often.
        progress : bool, optional
            As for `fit`.
        """
        settings = sampling.settings_of(draws, warmup, target_accept)
        problem = self._starting(data, th)
        return sampling.posterior(
            self, problem, settings, chains, seed, executor, progress=progress
        )

    @overload
    def filter(self, record: Record, th: Any = None) -> Filtered: ...
    @overload
    def filter(self, record: Several, th: Any = None) -> list[Filtered]: ...
    def filter(self, record: Records, th: Any = None) -> Any:
        """The state at each sample given the samples so far, and the innovations.

        The result has `t`, `mean`, `cov`, `predictions`, `innovations`, `innovation_cov`,
        `standardized`, `loglik`, `plot()` and `to_frame()`. A list of records gives a list.
        """
        if isinstance(record, list | tuple):
            return self._each(record, th, lambda model, one: model.filter(one))
        problem = self._problem(as_record(record), th)
        return self._labelled(Filtered.of(record, problem.filter(problem.layout.start)))

    @overload
    def smooth(self, record: Record, th: Any = None, t: Any = None) -> States: ...
    @overload
    def smooth(self, record: Several, th: Any = None, t: Any = None) -> list[States]: ...
    def smooth(self, record: Records, th: Any = None, t: Any = None) -> Any:
        """The states and outputs given the whole record, at its samples or at any times `t`.

        The result has `t`, `mean`, `cov`, `y_mean`, `y_cov`, `plot()` and `to_frame()`. A list of
        records gives a list.
        """
        if isinstance(record, list | tuple):
            return self._each(record, th, lambda model, one: model.smooth(one, t=t))
        signals = signals_of(record)
        where = np.arange(signals.t.size)
        if t is not None:
            signals, where = signals.including(times_in(record, t))
        return self._smooth_at(record, signals, where, th)

    def forecast(self, record: Record, t: Any, u: Any = None, th: Any = None) -> States:
        """The states and outputs at the times `t`, from the record's end on.

        `u` is the input at those times, r×T, or a function of time. An array continues the
        record's input under the record's hold, so a held input keeps its last value until `t[0]`.
        The result has `t`, `mean`, `cov`, `y_mean`, `y_cov`, `plot()` and `to_frame()`.
        """
        signals, times = signals_of(record), times_in(record, t)
        longer = signals.continued(times, inputs_for(self._with_names(record), u, t))
        return self._smooth_at(record, longer, signals.t.size + np.arange(times.size), th)

    @overload
    def predict(
        self, record: Record, steps: int | None = 1, th: Any = None, *, start: Any = None
    ) -> prediction.Prediction: ...
    @overload
    def predict(
        self, record: Several, steps: int | None = 1, th: Any = None, *, start: Any = None
    ) -> list[prediction.Prediction]: ...
    def predict(
        self, record: Records, steps: int | None = 1, th: Any = None, *, start: Any = None
    ) -> Any:
        """Predict a record's readings from the time or date `start` on, and score the predictions.

        Each sample is predicted from the readings at least `steps` samples before it. `steps=None`
        is a free run, from the inputs and the readings before `start` alone. The result has `t`,
        `y_mean`, `y_cov`, `y`, for each output `rmse` and `coverage` of the 95 % band, and
        `plot()` and `to_frame()`. A list of records gives a list.
        """
        if isinstance(record, list | tuple):
            return self._each(record, th, lambda model, one: model.predict(one, steps, start=start))
        values = self._values_for(record, th)
        return self._labelled(prediction.predict(self.engine, record, values, steps, start))

    def track(
        self,
        record: Record | None = None,
        th: Any = None,
        *,
        hold: Any = "zoh",
        time_unit: str | None = None,
        limits: bool = False,
    ) -> Tracker:
        """A filter that takes one sample at a time, from the model's start or after a record.

        Parameters
        ----------
        hold : {"zoh", "foh", "impulse"}, or a list or dict with one for each input
            A record brings its own.
        time_unit : str, optional
            What the model counts time in, if the times will be dates. A record from dates brings
            its own, and so does a model that was fitted to one.
        limits : bool
            Whether to compile at once for readings below or above a limit. Otherwise a model with
            plain normal readings does that when the first such reading comes.
        """
        if record is None:
            return starting.afresh(
                self, self.engine.parameters.resolve(th), hold, time_unit, bool(limits)
            )
        values = self._values_for(record, th)
        return starting.after(self, values, self._with_names(record), hold, time_unit, bool(limits))

    def draw_states(self, record: Record, draws: int, th: Any = None, seed: Seed = None) -> Array:
        """Paths of the state at the samples, drawn given the whole record: draws×n×N."""
        draws, random = as_count(draws, "draws"), as_generator(seed)
        values = self._values_for(record, th)
        return self.engine.draw_states(batch_of(record), values, draws, random)

    def fisher(
        self, t: Any, u: Any, th: Any = None, *, hold: Any = "zoh", y_sd: Any = None
    ) -> Array:
        """The expected Fisher information of all N samples of a planned experiment, s×s."""
        return self.identifiability(t, u, th, hold=hold, y_sd=y_sd).information.copy()

    def identifiability(
        self, t: Any, u: Any, th: Any = None, *, hold: Any = "zoh", y_sd: Any = None
    ) -> Identifiability:
        """What a planned experiment determines, with the Cramér–Rao standard errors.

        The result has `ok`, `rank`, `undetermined`, `directions`, `stderr`, `information` and
        `names`.
        """
        parameters = self.engine.parameters
        values = parameters.resolve(th)
        found = self.engine.expected_information(self._planned(t, u, hold, y_sd), values)
        return Identifiability.of(analyse(*found, parameters.free_names, values[parameters.free]))

    def _each(self, data: Several, th: Any, job: Callable[[Self, Record], Any]) -> list[Any]:
        """`job` for each record, by a model that holds that record's values as `loglik` would."""
        layout, found = self._problem(list(map(as_record, data)), th).layout, []
        table = layout.table(layout.start)
        for i, record in enumerate(data):
            model, values = copy.copy(self), table[min(i, len(table) - 1)]
            model.engine = self.engine.declaring(self.engine.parameters.declaring(values))
            try:
                found.append(job(model, record))
            except ValueError as error:
                error.args = (f"in record {record.name or i}, {error}",)
                raise
        return found

    def _problem(self, data: Records, th: Any, *, fitting: bool = False) -> Problem:
        self._require_names(data)
        return Problem(self.engine, self._with_names(data), th, fitting=fitting)

    def _starting(self, data: Records, th: Any) -> Problem:
        """The problem for a search that starts at `th`."""
        problem = self._problem(data, th, fitting=True)
        problem.require_population()
        changed = self.engine.parameters.refixed(th)
        if changed:
            warn(
                f"th names every parameter, so it also moves the fixed {', '.join(changed)}: if it "
                "is another fit's params, leave the fixed ones out",
                CdkfWarning,
            )
        return problem

    def _require_names(self, data: Records) -> None:
        """Refuse records that hold the model's own signals in another order."""
        if self._y_names is not None and self._u_names is not None:
            first = as_records(data)[0]
            own = (self._y_names, self._u_names)
            labels.compare_names((first.y_names, first.u_names), own, "the record", "the model")

    def _evaluate(self, data: Records, th: Any, *, gradient: bool) -> Total:
        batch, parameters = batch_of(data), self.engine.parameters
        if not (batch.has_known or parameters.any_per_record):
            self._require_names(data)
            # Laying out values for each record would take as long as a short record's filter.
            return self.engine.evaluate(batch, parameters.resolve(th), gradient=gradient)
        problem = self._problem(data, th)
        return problem.evaluate(problem.layout.start, gradient=gradient)

    def _planned(self, t: Any, u: Any, hold: Any, y_sd: Any) -> Batch:
        u = labels.in_order(u, self._u_names)
        hold = labels.holds_in_order(hold, self._u_names)
        signals = Signals.planned(t, u, self.engine.m, hold, 0.0, y_sd)
        self._require_inputs(len(signals.u))
        return Batch([signals])

    def _values_for(self, record: Record, th: Any) -> Array:
        layout = self._problem(as_record(record), th).layout
        return layout.values(layout.start)

    def _smooth_at(self, record: Record, signals: Signals, where: np.ndarray, th: Any) -> States:
        moments = self.engine.smooth(Batch([signals]), self._values_for(record, th))
        return self._labelled(States.of(record, signals.t, moments, where))


def signal_names(model: BaseModel) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """The names of a model's outputs and of its inputs, if it knows them."""
    return model._y_names, model._u_names
