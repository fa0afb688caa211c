"""What a result is computed from: an engine with records. It gives `inference` its Objective."""

import contextlib
import copy
import functools
import zlib
from typing import Any

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.data.record import Record, as_records, batch_of, blanked, digest_of
from cdkf_tf.engines.protocol import Engine, Filtering, Likelihood, Moments, Total, terms_of
from cdkf_tf.engines.readings.engine import joined_residuals
from cdkf_tf.inference.objective import Objective
from cdkf_tf.likelihood.chi import Chi
from cdkf_tf.likelihood.effects.inferred import Inferred
from cdkf_tf.parameters.layout import Layout, Owner
from cdkf_tf.parameters.priors import Priors
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError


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

    def on(self, engine: Engine, x: Array) -> "Problem":
        """A problem for a search from x, with a variant of the engine. It may free fewer values."""
        return Problem(engine, self.records, self.layout.params(x), fitting=True)

    @property
    def has_effects(self) -> bool:
        """Whether any random effect is to be integrated out."""
        return bool(np.isnan(self.layout.values(self.layout.start)).any())

    @property
    def records_read(self) -> int:
        """How many records have a reading."""
        return sum(not np.isnan(record.y).all() for record in self.records)

    def require_population(self) -> None:
        """Refuse to estimate how records differ from a single one."""
        if self.has_effects and self.records_read < 2 and not self.has_priors:
            raise ValueError(
                "the model has random effects, which tell how records differ, but only one record "
                "has readings: pass a list with a record for each subject, as read(..., by=...) "
                "gives. To follow a single subject, use smooth or forecast"
            )

    def infer_effects(self, x: Array) -> Inferred | None:
        """What each record's readings tell of its random effects, if there are any."""
        if not self.has_effects:
            return None
        engine: Any = self.engine
        return engine.infer_effects(self.batch, self.layout.values(x))

    def given_effects(self, x: Array) -> "Problem":
        """The same with each record's random effects set to one draw, given its readings.

        If the model is right, a draw and the readings are distributed as the true effects and the
        readings are. So the innovations are then independent, as if the effects were known
        (Lavielle and Ribba, 2016).
        """
        if not self.has_effects:
            return self
        engine: Any = self.engine
        # One seed for all data would shift the innovations of every study of one size alike. The
        # order of the readings sets studies apart, and neither units nor rounding change it.
        order = np.argsort(self.batch.y, kind="stable").astype("<i8")
        other, random = copy.copy(self), np.random.default_rng(zlib.crc32(order.tobytes()))
        drawn = engine.draw_effects(self.batch, self.layout.values(x), 1, random)
        other.layout = self.layout.with_effects(drawn[:, 0])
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
        priors = self.priors if with_priors and self.has_priors else None
        if priors is not None:
            priors.require_start(start)
        return Chi(layout, self._likelihood(), start, priors).objective(
            self.batch.t.size * self.engine.m
        )

    def loglik_at(self, points: Array, *, gradient: bool) -> tuple[Array, Array]:
        """ln L at K points, within the model's tolerance, and the gradients if asked for."""
        likelihood = self._likelihood()
        loglik, slopes = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        if self.has_effects:  # A point is already many problems, and needs rules of its own.
            for k, x in enumerate(points):
                with contextlib.suppress(UndefinedLikelihoodError):
                    found = self.evaluate(x, gradient=gradient)
                    loglik[k], slopes[k] = -found.chi, -found.gradient
            return loglik, slopes
        for first, x in enumerate(points):
            chi = Chi(self.layout, likelihood, x)
            try:
                values, gradients = chi(points[first:], gradient=gradient, strict=True)
            except UndefinedLikelihoodError:  # No plan can be made at this point.
                continue
            lost = np.isinf(values)
            if gradient and lost.any():  # There may be a value without a gradient.
                values[lost] = chi.exact(points[first:][lost])
            loglik[first:], slopes[first:] = -values, np.where(lost[:, None], np.nan, -gradients)
            break
        return loglik, slopes

    def verify(self, x: Array) -> None:
        """Warn if rounding may have spoilt ln L at x."""
        likelihood, values = self._likelihood(), self.layout.stacked(x[None])[0]
        likelihood.verify(values, likelihood.plan(values))

    def observations(self, x: Array) -> int:
        """How many readings count."""
        likelihood = self._likelihood()
        return likelihood.observations(likelihood.plan(self.layout.stacked(x[None])[0]))

    def filter(self, x: Array) -> Filtering:
        """Filter all the records, and return the results end to end."""
        values = self.layout.values(x)
        if self.has_effects:  # Each record has its own.
            values = np.broadcast_to(values, (len(self.records), values.shape[-1]))
        if values.ndim == 1:
            return self.engine.filter(self.batch, values)
        parts = [self.engine.filter(*pair) for pair in zip(self.batch.parts, values, strict=True)]
        mean, cov, y_mean, y_cov = zip(*(part.moments for part in parts), strict=True)
        moments = Moments(np.hstack(mean), np.vstack(cov), np.hstack(y_mean), np.vstack(y_cov))
        is_gaussian = all(part.terms is None for part in parts)
        terms = None if is_gaussian else np.concatenate(list(map(terms_of, parts)))
        residuals = joined_residuals(parts, self.batch)
        return Filtering(moments, residuals, sum(part.chi for part in parts), terms)

    def _likelihood(self) -> Likelihood:
        return self.engine.likelihood(self.batch)
