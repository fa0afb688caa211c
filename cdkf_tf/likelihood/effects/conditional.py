"""chi of single records with their effects given, for any list of such problems."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import planning
from cdkf_tf.engines.protocol import Engine, Likelihood, Plan
from cdkf_tf.engines.readings.engine import dynamics_of
from cdkf_tf.engines.readings.linear import LinearMotion
from cdkf_tf.engines.readings.nonlinear import NonlinearMotion
from cdkf_tf.engines.wide.passes import Wide, motion_for, wide_for
from cdkf_tf.runtime.compilation import Cache
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# Where no steps have been planned for a record, so many of its problems are tried for them.
_TRIES = 3


class Conditional:
    """The wide kernel takes the problems if it can, and the engine's own likelihood the rest."""

    def __init__(self, engine: Engine, batch: Batch, kernels: Cache) -> None:
        self.engine, self.batch = engine, batch
        self._kernels = kernels
        self._likelihoods: dict[int, Likelihood] = {}

    def on(self, batch: Batch) -> "Conditional":
        """The same for other records."""
        return Conditional(self.engine, batch, self._kernels)

    @functools.cached_property
    def _wide(self) -> Wide | None:
        return wide_for(self.engine, self.batch, self._kernels)

    def require_data(self, table: Array) -> None:
        """Refuse records that do not fit the model, given a row of values for each."""
        self.engine.likelihood(self.batch)
        motion = motion_for(self.engine, self.batch)
        if isinstance(motion, LinearMotion):
            motion.admit(self.batch, table)
        elif isinstance(motion, NonlinearMotion):
            motion.course(self.batch, table)

    def likelihood(self, record: int) -> Likelihood:
        """The engine's own, for one record."""
        if record not in self._likelihoods:
            self._likelihoods[record] = self.engine.likelihood(Batch([self.batch.records[record]]))
        return self._likelihoods[record]

    def observations(self) -> int:
        """How many readings count. Some go to fix a diffuse start."""
        engine = self.engine
        if not getattr(dynamics_of(engine).solver.structure, "is_diffuse", False):
            return self.batch.readings
        whole = engine.likelihood(self.batch)
        return whole.observations(whole.plan(engine.parameters.values[None]))

    def plan(self, table: Array) -> Any:
        """The solver's steps for problems near these, which are a row for each record."""
        if self._wide is not None:
            return self._wide.plan(table)
        return tuple(self._own_plan(record, row[None]) for record, row in enumerate(table))

    def _own_plan(self, record: int, rows: Array) -> Plan:
        for row in rows[:_TRIES]:
            with contextlib.suppress(UndefinedLikelihoodError):
                return self.likelihood(record).plan(row[None])
        return None

    def __call__(
        self, values: Array, records: np.ndarray, steps: Any, gradient: bool
    ) -> tuple[Array, Array]:
        """chi of each row on its record, which is infinite where undefined, and the gradients."""
        if self._wide is None:
            chi = np.full(len(values), np.inf)
            slopes = np.zeros((len(values), self.engine.parameters.free.size))
            left = np.arange(len(values))
        else:
            chi, slopes, left = self._wide(values, records, steps, gradient)
            steps = None
        left = left[np.argsort(records[left], kind="stable")]
        for rows in np.split(left, np.flatnonzero(np.diff(records[left])) + 1) if left.size else ():
            record = int(records[rows[0]])
            plan = steps[record] if steps else None
            plan = self._own_plan(record, values[rows]) if plan is None else plan
            if plan is not None:
                # Far out in the tails, a node must not cost what all the others do.
                thrifty = self.likelihood(record).thrifty(plan)
                found = planning.evaluate(thrifty, values[rows, None], plan, gradient=gradient)
                chi[rows] = np.where(found.status, np.inf, found.chi)[:, 0]
                slopes[rows] = found.gradient[:, 0]
        slopes[np.isinf(chi)] = 0
        return chi, slopes


class Joint(NamedTuple):
    """Minus the log density of a record's readings and effects, less the effects' constant.

    A *case* is a record with a row of values, in which the effects to integrate out are NaN.
    """

    conditional: Conditional
    values: Array
    records: np.ndarray
    steps: Any = None

    @property
    def effects(self) -> np.ndarray:
        """Their positions among the values."""
        return self.conditional.engine.parameters.effects

    def at(self, cases: np.ndarray, effects: Array) -> Array:
        """The values of these cases, with a row of effects for each."""
        values = self.values[cases]
        given = values[:, self.effects]
        values[:, self.effects] = np.where(np.isnan(given), effects, given)
        return values

    def __call__(
        self, cases: np.ndarray, effects: Array, gradient: bool = True
    ) -> tuple[Array, Array, Array]:
        """The heights, their gradients by the effects, and chi's by all that the engine frees."""
        chi, slopes = self.conditional(
            self.at(cases, effects), self.records[cases], self.steps, gradient
        )
        columns = np.searchsorted(self.conditional.engine.parameters.free, self.effects)
        unset = np.isnan(self.values[:, self.effects])
        pull = slopes[:, columns] if unset.all() else slopes[:, columns] * unset[cases]
        return chi + np.einsum("ki,ki->k", effects, effects) / 2, pull + effects, slopes
