"""The Engine of a model with random effects, which wraps that of a single subject."""

import copy
from typing import Any, Self, TypeVar, cast

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.protocol import Engine, Filtering, Information, Moments, Remark, Total
from cdkf_tf.likelihood.effects import inferred, states
from cdkf_tf.likelihood.effects.conditional import Conditional
from cdkf_tf.likelihood.effects.marginal import Marginal
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.runtime.compilation import Cache
from cdkf_tf.support.arrays import Array

SomeEngine = TypeVar("SomeEngine", bound=Engine)

# The information is a mean over so many simulated subjects, which gives it to about 5 %.
_SUBJECTS = 1000


def integrating(engine: SomeEngine) -> SomeEngine:
    """The engine itself, or if its model has random effects, one that integrates them out."""
    return cast(SomeEngine, PopulationEngine(engine)) if engine.parameters.effects.size else engine


class PopulationEngine:
    """See `Engine`. Among the `values`, an effect is NaN unless it has been set."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        """The engine with the effects as free parameters."""
        self.parameters: Parameters = inner.parameters.integrating()
        self.n, self.r, self.m = inner.n, inner.r, inner.m
        self._kernels = Cache()

    def matrices(self, values: Array) -> Any:
        """Those of a typical subject, whose effects are 0."""
        return self.inner.matrices(typical(values))

    def with_substeps(self, substeps: int) -> Self:
        """As for a nonlinear engine."""
        other = copy.copy(self)
        other.inner = self.inner.with_substeps(substeps)
        return other

    def declaring(self, parameters: Parameters) -> Self:
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def with_parameters(self, parameters: Parameters) -> Self:
        inner = self.inner.with_parameters(parameters.conditional())
        return type(self)(inner).declaring(parameters)

    def without_process_noise(self, *, exact_start: bool) -> Self:
        quiet = self.inner.without_process_noise(exact_start=exact_start)
        return type(self)(quiet).declaring(self.parameters)

    def require_valid(self, values: Array) -> None:
        self.inner.require_valid(typical(values))

    def likelihood(self, batch: Batch) -> Marginal:
        def make() -> Marginal:
            return Marginal(Conditional(self.inner, batch, self._kernels), self.parameters.free)

        return batch.memo.get(self._kernels, make)

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        likelihood, rows = self.likelihood(batch), np.atleast_2d(values)
        likelihood.verify(rows, likelihood.plan(rows))
        found = likelihood.total(rows)
        return found if values.ndim == 2 else Total(found.chi, found.gradient[0])

    def expected_information(self, batch: Batch, values: Array) -> Information:
        """That of one subject: the scores' mean square, over simulated ones."""
        self.parameters.require_free()
        random = np.random.default_rng(0)
        subjects = [
            states.with_readings(batch, self.simulate(batch, values, random)[1] + 0 * batch.y)
            for _ in range(_SUBJECTS)
        ]
        likelihood, table = self.likelihood(Batch(subjects)), np.tile(values, (_SUBJECTS, 1))
        scores = likelihood(table[None], likelihood.plan(table), gradient=True, strict=True)[1][0]
        matrix = scores.T @ scores / _SUBJECTS
        return Information(matrix, matrix.diagonal().copy())

    def infer_effects(self, batch: Batch, values: Array) -> inferred.Inferred:
        """What each record's readings tell of its effects."""
        return inferred.infer(self.likelihood(batch), np.atleast_2d(values))

    def draw_effects(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        """Of each record's effects given its readings, records×draws×effects."""
        return inferred.draw(self.likelihood(batch), np.atleast_2d(values), draws, random)

    def filter(self, batch: Batch, values: Array) -> Filtering:
        if not np.isnan(values).any():
            return self.inner.filter(batch, values)
        return states.filter_record(self, batch, values)

    def smooth(self, batch: Batch, values: Array) -> Moments:
        if not np.isnan(values).any():
            return self.inner.smooth(batch, values)
        return states.smooth(self, batch, values)

    def predict(self, batch: Batch, values: Array, steps: int) -> Moments:
        if not np.isnan(values).any():
            return self.inner.predict(batch, values, steps)
        return states.predict(self, batch, values, steps)

    def draw_states(
        self, batch: Batch, values: Array, draws: int, random: np.random.Generator
    ) -> Array:
        effects = self.draw_effects(batch, values, draws, random)[0]
        rows = np.tile(values, (draws, 1))
        rows[:, self.parameters.effects] = effects
        return np.concatenate([self.inner.draw_states(batch, row, 1, random) for row in rows])

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        own, unset = values.copy(), np.isnan(values)
        own[unset] = random.normal(size=unset.sum())
        return self.inner.simulate(batch, own, random)

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        return self.inner.remarks(batch, typical(values), dangers_only=dangers_only)


def typical(values: Array) -> Array:
    """The values with 0 for each effect that is not set."""
    return np.where(np.isnan(values), 0.0, values)
