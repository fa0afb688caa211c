"""The Engine of a model with readings of any kind, on dynamics of either kind."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear.ahead import with_unknown
from cdkf_tf.engines.protocol import Filtering, Information, Likelihood, Moments, Remark, Total
from cdkf_tf.engines.readings import samples, trail
from cdkf_tf.engines.readings.motions import Motion, motion_of
from cdkf_tf.engines.readings.predictive import Predictive
from cdkf_tf.engines.readings.residuals import quantile_residuals, seeds_of
from cdkf_tf.engines.readings.steppers import stepper_of
from cdkf_tf.engines.readings.trail import Beliefs, Trail
from cdkf_tf.engines.stepping import Stepper
from cdkf_tf.kernels.readings.outputs import Setting
from cdkf_tf.language.readings import Sensing
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.support.arrays import Array, require_memory

# The information is a mean over runs that hold about this many samples. With 200 runs its standard
# errors are good to about 5 %, and with 2,000 to 2 %.
_SAMPLES, _FEWEST_RUNS, _MOST_RUNS = 200_000, 200, 2000
# A diffuse variance below this share of the terms that make it up is rounding.
_ROUNDING = 1e-13


class Foreseen(Moments):
    """Moments that also know the whole distribution of the readings."""

    predictive: Predictive
    chances: Array
    """After a filter, what `quantile_residuals` takes."""

    @property
    def predictives(self) -> tuple[Predictive, ...]:
        """As a mixture."""
        return (self.predictive,)


def with_readings(engine: Any, readings: Any) -> Any:
    """The engine with a user's texts, or a Sensing, as its readings. None leaves it as it is."""
    if readings is None:
        return engine
    if not isinstance(readings, Sensing):
        readings = Sensing.parse(readings, engine.m, engine.r, engine.parameters.names)
    return ReadingsEngine(engine, readings)


def joined_residuals(parts: Sequence[Filtering], batch: Batch) -> Array:
    """Those of a batch's records, end to end. Their random parts are drawn anew, as one set."""
    residuals = [part.standardized for part in parts]
    drawn = {i: part.moments for i, part in enumerate(parts) if isinstance(part.moments, Foreseen)}
    if drawn:
        seeds = seeds_of(next(iter(drawn.values())).predictive.outputs, batch)
        for i, moments in drawn.items():
            own = seeds[batch.starts[i] : batch.starts[i] + batch.sizes[i]]
            residuals[i] = quantile_residuals(moments.chances, own)
    return np.hstack(residuals)


def unwrapped(engine: Any) -> Any:
    """The engine within one that integrates over random effects, or else the engine itself."""
    return getattr(engine, "inner", engine)


def dynamics_of(engine: Any) -> Any:
    """The linear or the nonlinear engine that has a model's dynamics."""
    return getattr(unwrapped(engine), "base", unwrapped(engine))


def is_matched(engine: Any) -> bool:
    """Whether a model has other readings than plain Gaussian ones."""
    return isinstance(unwrapped(engine), ReadingsEngine)


def require_gaussian(engine: Any, batch: Batch | None, what: str, advice: str) -> None:
    """Refuse a job that rests on plain Gaussian readings."""
    if is_matched(engine):
        raise ValueError(f"{what} needs plain normal readings of an instant: {advice}")
    if batch is not None and batch.has_limits:
        raise ValueError(f"{what} cannot use readings that are below or above a limit: {advice}")


class ReadingsEngine:
    """See `Engine`. `base` has the dynamics, and its outputs are what the readings are about."""

    def __init__(self, base: Any, sensing: Sensing | None) -> None:
        self.base, self.sensing = base, sensing
        self.motion: Motion = motion_of(base.solver, sensing)
        self.parameters = base.parameters
        self.n, self.r, self.m = base.n, base.r, len(self.motion.readings.outputs)

    def declaring(self, parameters: Parameters) -> Self:
        other = copy.copy(self)
        other.parameters, other.base = parameters, self.base.declaring(parameters)
        return other

    def with_parameters(self, parameters: Parameters) -> Self:
        return type(self)(self.base.with_parameters(parameters), self.sensing)

    def without_process_noise(self, *, exact_start: bool) -> Self:
        return type(self)(self.base.without_process_noise(exact_start=exact_start), self.sensing)

    def with_substeps(self, substeps: int) -> Self:
        """As for a NonlinearEngine."""
        other: Any = copy.copy(self)
        other.motion = copy.copy(self.motion)
        other.motion.substeps = substeps
        return other

    def matrices(self, values: Array) -> Any:
        """Those of linear dynamics. Equations have as outputs what each reading is linear in.

        That is its mean, or the logarithm of that. H and D hold NaN where there is no such thing.
        """
        found = self.base.matrices(values)
        if self.sensing is None or not self.sensing.reads_states:
            return found
        H, D, offset = self.sensing.predictors(self.r, values)
        return found._replace(H=H, D=D, y_offset=offset)

    def require_valid(self, values: Array) -> None:
        self.motion.structure.evaluate(values)

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        return self.motion.evaluate(batch, values, gradient=gradient)

    def likelihood(self, batch: Batch) -> Likelihood:
        return self.motion.likelihood(batch)

    def expected_information(self, batch: Batch, values: Array) -> Information:
        """The mean square of the gradient, over runs from a fixed seed."""
        self.parameters.require_free()
        runs = int(np.clip(_SAMPLES // batch.t.size, _FEWEST_RUNS, _MOST_RUNS))
        many = Batch(batch.records * runs)
        y = np.where(
            np.isnan(many.y), np.nan, self.simulate(many, values, np.random.default_rng(0))[1]
        )
        parts = zip(many.records, np.split(y, many.starts[1:], 1), strict=True)
        drawn = Batch([replace(record, y=own, side=None) for record, own in parts])
        table = np.tile(values, (len(drawn.records), 1))
        slopes = self.evaluate(drawn, table, gradient=True).gradient
        matrix = slopes.T @ slopes / runs
        return Information(matrix, matrix.diagonal().copy())

    def filter(self, batch: Batch, values: Array) -> Filtering:
        found = self.motion.trail(batch, values)
        return self.filtering(batch, found, values, seeds_of(self.motion.readings.outputs, batch))

    def filtering(self, batch: Batch, found: Trail, values: Array, seeds: list[int]) -> Filtering:
        """The results of a pass, with each sample's seed for its residuals."""
        where = found.steps.step_of
        prior, (means, covs) = found.prior.at(where), (part[where] for part in found.before)
        signals = Beliefs.proper(means[:, 0], covs[:, 0])
        signals = found.signals(prior) if prior.U.size else signals
        moments = self._moments(found, values, found.filtered.at(where), signals, batch.y_sd)
        at = found.log_chances[where].T
        moments.chances = np.full((3, *at.shape), np.nan)
        for j, output in enumerate(self.motion.readings.outputs):
            read = np.flatnonzero(~np.isnan(at[j]))
            own = replace(moments.predictive, mean=means[:, j], cov=covs[:, j]).at(read)
            y, side, mass = batch.y[j, read], batch.side[j, read], at[j, read]
            with np.errstate(all="ignore"):
                rest = np.log(-np.expm1(np.minimum(mass, 0)))
            below, above = (
                np.select([side == 0, side == sign], [own.log_tail(j, y, sign), -np.inf], rest)
                for sign in (-1, 1)
            )
            mass = np.where((side != 0) | output.family.is_count, mass, -np.inf)
            moments.chances[:, j, read] = below, mass, above
        terms = -np.nansum(at, 0)
        return Filtering(
            moments, quantile_residuals(moments.chances, seeds), float(terms.sum()), terms
        )

    def smooth(self, batch: Batch, values: Array) -> Moments:
        found = self.motion.trail(batch, values)
        state = trail.smoothed(found).at(found.steps.step_of)
        return self._moments(found, values, state, found.signals(state), np.zeros(batch.y.shape))

    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        found = self.motion.trail(batch, values)
        state = found.ahead(steps)
        return self._moments(found, values, state, found.signals(state), batch.y_sd)

    def stepper(self, batch: Batch, values: Array) -> Stepper:
        return stepper_of(self, batch, values)

    def delays(self, values: Array) -> Array:
        return self.base.delays(values)

    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        n, found = self.motion.structure.n, self.motion.trail(batch, values)
        require_memory(32 * draws * n * found.steps.count, f"{draws} draws of the states")
        if found.filtered.U[-1].any():
            raise ValueError(
                "the readings do not determine every diffuse state, so there is no distribution to "
                "draw from: give the states that they miss a starting variance"
            )
        paths = trail.drawn(found, draws, random)[found.steps.step_of, : self.n].T
        bounded = getattr(self.motion.structure, "nonnegative", np.zeros(n, bool))[: self.n]
        return np.maximum(paths, np.where(bounded, 0, -np.inf)[:, None], order="C")

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        readings, (x, signals, u) = (
            self.motion.readings,
            self.motion.simulate(batch, values, random),
        )
        y, drawn = np.full(batch.y.shape, np.nan), ~samples.without_span(readings, batch)
        for j, arguments in enumerate(samples.arguments_at(readings, batch, u, values, signals)):
            family, own = readings.outputs[j].family, [one[drawn[j]] for one in arguments]
            if family.takes_y_sd:
                own[-1] = np.hypot(own[-1], batch.y_sd[j, drawn[j]])
            elif batch.y_sd[j].any():
                raise ValueError(f"y_sd cannot apply to a {family.name} reading: give it 0")
            try:
                with np.errstate(all="ignore"):
                    y[j, drawn[j]] = family.draw(random, *own)
                if np.isfinite(y[j, drawn[j]]).all() and not np.isnan(own).any():
                    continue
            except ValueError:  # NumPy's own check of the arguments.
                pass
            raise self.motion.structure.undefined(
                f"the state's path leaves the arguments of {family.name}("
                f"{', '.join(family.arguments)}) undefined, or out of their range",
                values,
            )
        return np.ascontiguousarray(x[: self.n]), y

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        return self.motion.remarks(batch, values, dangers_only=dangers_only)

    def _moments(
        self, found: Trail, values: Array, state: Beliefs, signals: Beliefs, y_sd: Array
    ) -> Foreseen:
        """From the state and the signals at each sample."""
        batch, readings, n = found.steps, self.motion.readings, self.n
        span, u = samples.rows_of(batch).span, found.u[batch.step_of]
        setting = Setting(batch.t, np.where(span > 0, span, 1), u, samples.by_sample(batch, values))
        rest = y_sd**2, np.zeros_like(y_sd, bool), self.motion.kernels, np.ones(span.size)
        predictive = Predictive(readings.outputs, setting, signals.x, signals.P, *rest)
        parts = zip(*map(predictive.describe, range(self.m)), strict=True)
        mean, variance, slope, reach = (np.stack(part, 1) for part in parts)
        with np.errstate(all="ignore"):
            y_cov = slope @ signals.P @ slope.mT
        flat, size = signals.U @ signals.U.mT, np.square(signals.whole).sum(-1)
        shows = np.einsum("kjab,kab->kj", reach, flat)
        vague = shows > _ROUNDING * np.einsum("kjaa,ka->kj", reach, size)
        y_cov[:, range(self.m), range(self.m)] = np.where(vague, np.inf, variance)
        undefined = samples.without_span(readings, batch).T
        mean[undefined], y_cov[undefined[:, None] | undefined[:, :, None]] = np.nan, np.nan
        cov = with_unknown(state.P, state.U, np.square(state.whole).sum(-1))[:, :n, :n]
        moments = Foreseen(state.x[:, :n, 0].T.copy(), cov, mean.T.copy(), y_cov)
        moments.predictive = replace(predictive, vague=vague.T)
        return moments
