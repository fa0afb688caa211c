"""What a result is computed from: an engine with records. It gives `inference` its Objective."""

import copy
import functools
from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import Record, as_records, batch_of, blanked, digest_of
from cdkf_tf.engines import planning
from cdkf_tf.engines.protocol import Engine, Filtering, Likelihood, Moments, Total
from cdkf_tf.inference.objective import Objective
from cdkf_tf.parameters.layout import Layout, Owner
from cdkf_tf.parameters.priors import Priors
from cdkf_tf.support.arrays import Array


class Criterion:
    """A Likelihood with the plan that it was last refined to."""

    def __init__(self, likelihood: Likelihood, values: Array) -> None:
        self._likelihood, self._values = likelihood, np.atleast_2d(values)

    @functools.cached_property
    def _plan(self) -> Any:
        return self._likelihood.plan(self._values)

    def evaluate(self, values: Array, *, gradient: bool) -> Total:
        table = np.atleast_2d(values)
        found, _ = planning.evaluate(self._likelihood, table[None], self._plan, gradient=gradient)
        if found.status.any():
            raise self._likelihood.error(table, self._plan)
        return Total(float(found.chi.sum()), found.gradient.reshape(*values.shape[:-1], -1))

    def information(self, values: Array) -> Any:
        return self._likelihood.information(values[None], self._plan)

    def refine(self, values: Array) -> bool:
        old = self._plan
        self._plan = self._likelihood.plan(np.atleast_2d(values), old)
        return self._plan is not old

    def relaxations(self) -> list["Criterion"]:
        return [Criterion(one, self._values) for one in self._likelihood.relaxations(self._values)]

    def verify(self, values: Array) -> None:
        self._likelihood.verify(np.atleast_2d(values), self._plan)

    def observations(self) -> int:
        return self._likelihood.observations(self._plan)


class Problem:
    """An engine on some records. x is the free parameters, in the order of `layout.names`.

    It pickles, with cloudpickle, and so can be sent to a worker.
    """

    def __init__(self, engine: Engine, data: Any, th: Any = None, *, fitting: bool = False) -> None:
        self.engine = engine
        self.records: tuple[Record, ...] = as_records(data)
        if fitting and not self.batch.readings:
            raise ValueError("nothing is observed: y holds no value, or only NaN")
        per_record = engine.parameters.per_record.any()
        self.owners = [
            Owner(record.name, record.known, digest_of(record) if per_record else "")
            for record in (self.records if per_record or self.batch.has_known else self.records[:1])
        ]
        self.layout = Layout(engine.parameters, self.owners, th, fitting=fitting)

    @property
    def batch(self) -> Batch:
        """The records, laid out."""
        return batch_of(self.records)

    @functools.cached_property
    def priors(self) -> Priors:
        """The priors of x."""
        return Priors(self.engine.parameters.priors, self.layout.source, self.layout.names)

    @property
    def has_priors(self) -> bool:
        """Whether any free parameter has a prior."""
        return any(prior is not None for prior in self.engine.parameters.priors)

    def log_prior(self, x: Array) -> float:
        """The priors' log density. A parameter without a prior adds nothing."""
        return self.priors.log_density(x)[0]

    def without(self, mask: np.ndarray) -> "Problem":
        """The same without the readings where `mask` holds. It covers the records end to end."""
        masks = np.hsplit(mask, np.cumsum([record.t.size for record in self.records])[:-1])
        other = copy.copy(self)
        other.records = tuple(
            blanked(record, own) if own.any() else record
            for record, own in zip(self.records, masks, strict=True)
        )
        return other

    def values_of(self, x: Array, record: int) -> Array:
        """Every parameter's value for one record."""
        values = self.layout.values(x)
        return values if values.ndim == 1 else values[record]

    def evaluate(self, x: Array, *, gradient: bool) -> Total:
        """-ln L, and its gradient by x if that is asked for."""
        result = self.engine.evaluate(self.batch, self.layout.values(x), gradient=gradient)
        return Total(result.chi, self.layout.gradient(result.gradient))

    def objective(self, x: Array | None = None, *, with_priors: bool = True) -> Objective:
        """A new Objective, -ln L less the priors' log density, from x or the layout's start."""
        layout = self.layout
        layout.parameters.require_free()
        start = layout.start if x is None else x
        function, information = self._function, self._information
        bayesian = with_priors and self.has_priors
        if bayesian:
            self.priors.require_start(start)
            function, information = self._function_with_priors, self._information_with_priors
        criterion = self._prepare(start)
        return Objective(
            functools.partial(function, criterion),
            layout.names,
            start,
            layout.lower,
            layout.upper,
            information=functools.partial(information, criterion),
            groups=layout.groups if len(layout.labels) > 1 else None,
            refine=lambda x: criterion.refine(layout.values(x)),
            # A posterior's intervals need no widening for few observations.
            observations=(lambda: np.inf) if bayesian else criterion.observations,
            relaxations=[functools.partial(function, one) for one in criterion.relaxations()],
        )

    def verify(self, x: Array) -> None:
        """Warn if rounding may have spoilt ln L at x."""
        self._prepare(x).verify(self.layout.values(x))

    def observations(self, x: Array) -> int:
        """How many readings count."""
        return self._prepare(x).observations()

    def filter(self, x: Array) -> Filtering:
        """Filter all the records, and return the results end to end."""
        values = self.layout.values(x)
        if values.ndim == 1:
            return self.engine.filter(self.batch, values)
        parts = [self.engine.filter(*pair) for pair in zip(self.batch.parts, values, strict=True)]
        mean, cov, y_mean, y_cov = zip(*(part.moments for part in parts), strict=True)
        return Filtering(
            Moments(np.hstack(mean), np.vstack(cov), np.hstack(y_mean), np.vstack(y_cov)),
            np.hstack([part.standardized for part in parts]),
            sum(part.chi for part in parts),
        )

    def _prepare(self, x: Array) -> Criterion:
        return Criterion(self.engine.likelihood(self.batch), self.layout.values(x))

    def _function(self, criterion: Criterion, x: Array) -> tuple[float, Array]:
        result = criterion.evaluate(self.layout.values(x), gradient=True)
        return result.chi, self.layout.gradient(result.gradient)

    def _information(self, criterion: Criterion, x: Array) -> tuple[Array, Array]:
        values = self.layout.values(x)
        if values.ndim == 1:
            return criterion.information(values)
        matrix, gross = np.zeros((x.size, x.size)), np.zeros(x.size)
        for record, (part, row) in enumerate(zip(self.batch.parts, values, strict=True)):
            own, slots = (
                Criterion(self.engine.likelihood(part), row).information(row),
                self.layout.slots(record),
            )
            matrix[np.ix_(slots, slots)] += own.matrix
            gross[slots] += own.gross
        return matrix, gross

    def _function_with_priors(self, criterion: Criterion, x: Array) -> tuple[float, Array]:
        log_prior, slopes = self.priors.log_density(x)
        chi, gradient = self._function(criterion, x)
        return chi - log_prior, gradient - slopes

    def _information_with_priors(self, criterion: Criterion, x: Array) -> tuple[Array, Array]:
        matrix, gross = self._information(criterion, x)
        own = self.priors.information(x)
        return matrix + np.diag(own), gross + own
