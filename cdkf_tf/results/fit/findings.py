"""All that a fit knows, for the modules that answer a user's questions about it."""

import contextlib
import functools
import numbers
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.profile import intervals, marginal
from cdkf_tf.inference.profile.quantity import Region
from cdkf_tf.inference.search.starts import estimate_from
from cdkf_tf.language.equations import Equations
from cdkf_tf.likelihood import small_samples
from cdkf_tf.likelihood.incidental.assessment import Assessment, assess
from cdkf_tf.likelihood.incidental.restricted import RestrictedProblem
from cdkf_tf.likelihood.prior_weight import note_at_mode
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.likelihood.sandwich import Sandwich
from cdkf_tf.results.diagnostics import diagnostics
from cdkf_tf.results.diagnostics.own_effects import own_effects
from cdkf_tf.results.fit.effects import Effects
from cdkf_tf.results.fit.named_values import Naming
from cdkf_tf.results.storage.saved_model import equations_of
from cdkf_tf.support import tasks, waiting
from cdkf_tf.support.arrays import Array, as_count
from cdkf_tf.support.errors import FitWarning, PrecisionWarning, warn

SUMMARY_LEVEL = 0.95
SAME_OPTIMUM = 1e-3
"""Two values of ln L that are this close belong to one optimum."""


class Review(NamedTuple):
    """What the filter and the model's checks say at the estimate."""

    standardized: Array
    """The innovations of all the records, end to end."""
    effects: Array | None
    """What the per-record parameters do to them, which the diagnostics allow for."""
    verdict: str
    """The diagnostics, in a line."""
    remarks: tuple[str, ...]


def log_prior_of(problem: Problem, x: Array) -> float | None:
    """The priors' log density at x, or None if there are none."""
    return problem.log_prior(x) if problem.has_priors else None


def position_among(records: Sequence[Record], record: Any) -> int:
    """Which of the records is meant by a position, a name or the Record itself."""
    if isinstance(record, numbers.Integral):
        if as_count(record, "record", 0) >= len(records):
            raise ValueError(f"record is {record}, but the fit has {len(records)} records")
        return int(record)
    if not isinstance(record, str | Record):
        raise TypeError(f"record must be a position or a name, but is {record!r}")
    same = [i for i, one in enumerate(records) if record is one or record == one.name]
    if len(same) != 1:
        names = [one.name for one in records if one.name is not None]
        known = f"their names include {names[:8]}" if names else "they have no names"
        raise ValueError(
            f"record is {record!r}, which is {'several' if same else 'none'} of the fit's "
            f"records: give a position ({known})"
        )
    return same[0]


@dataclass(eq=False)
class Findings:
    """A fit's data. What takes the model to compute is computed when first needed, and kept.

    A fit that was loaded without its model has no `source`, and only what was kept.
    """

    records: tuple[Record, ...]
    """As the user gave them."""
    fitted: tuple[Record, ...]
    """The same without their outliers."""
    naming: Naming
    region: Region
    start_logliks: Array
    log_prior: float | None
    """At the estimate, or None if no parameter has a prior."""
    source: tuple[Any, Problem] | None
    """The model as it was declared, and its problem on the fitted records."""
    prior_note: str = ""
    """Which estimates owe more to their priors than to the data."""
    robust: bool = False
    sandwich: Sandwich | None = None
    """How the errors were found, if they are not the Hessian's."""
    run_names: tuple[str, ...] = ()
    """The parameters that were fitted to the free run, if that was the focus."""
    kept_nobs: int | None = None
    kept_review: Review | None = None
    kept_intervals: dict[tuple[float, str], intervals.Intervals] = field(default_factory=dict)
    kept_identity: dict[str, Any] | None = None
    """What a saved fit knows its model by."""
    kept_equations: Equations | None = None
    kept_effects: Effects | None = None

    @classmethod
    def of(
        cls, model: Any, problem: Problem, estimate: Estimate, logliks: Sequence[float]
    ) -> "Findings":
        """From a search. It evaluates no likelihood."""
        layout, records = problem.layout, problem.records
        naming = Naming(
            layout.parameters.names,
            layout.names,
            layout.params(estimate.x),
            layout.labels,
            [record.known for record in records],
        )
        region = Region(estimate, layout.lower, layout.upper, layout.start)
        return cls(
            records,
            records,
            naming,
            region,
            np.array(logliks),
            log_prior_of(problem, estimate.x),
            source=(model, problem),
            prior_note=note_at_mode(problem, estimate),
        )

    @property
    def estimate(self) -> Estimate:
        """Where the best start ended."""
        return self.region.estimate

    @property
    def logpost(self) -> float:
        """What the search maximised."""
        return -float(self.estimate.optimizer.fun)

    @property
    def top(self) -> float:
        """The best of the values that the starts reached."""
        return self.estimate.maxima[0].loglik if self.run_names else self.logpost

    @property
    def loglik(self) -> float:
        """ln L at the estimate."""
        return self.logpost - (self.log_prior or 0.0)

    @property
    def outliers(self) -> tuple[np.ndarray, ...]:
        """For each record, the readings that the fit left out."""
        pairs = zip(self.records, self.fitted, strict=True)
        return tuple(np.isnan(fitted.y) & ~np.isnan(given.y) for given, fitted in pairs)

    @property
    def advises(self) -> bool:
        """Whether the diagnostics may still suggest the sandwich."""
        return self.sandwich is None

    @property
    def has_model(self) -> bool:
        """Whether there is a likelihood to evaluate."""
        return self.source is not None

    @property
    def equations(self) -> Equations | None:
        """The model's, if it has any."""
        return equations_of(self.source, self.kept_equations)

    def _source(self) -> tuple[Any, Problem]:
        if self.source is None:
            raise ValueError(
                "this needs the model, and the fit was opened without one: open it with "
                "Fit.load(path, model=...)"
            )
        return self.source

    @property
    def problem(self) -> Problem:
        """The engine on the fitted records."""
        return self._source()[1]

    @functools.cached_property
    def model(self) -> Any:
        """The model with the estimates as its declared values."""
        return self._source()[0].with_values(dict(self.naming.params), self.records)

    @contextlib.contextmanager
    def profiling(self, title: str, progress: bool | None) -> Iterator[Objective]:
        """The Objective as the search had it, accurate at the estimate, behind a progress bar."""
        if self.sandwich is not None:
            asked = 'focus="simulation"' if self.run_names else 'errors="sandwich"'
            raise ValueError(
                f"a profile of the likelihood trusts the model's noise, which a fit with {asked} "
                "does not: use the default intervals, which come from its own standard errors"
            )
        region, objective = self.region, self.problem.objective(self.estimate.x)
        bar = tasks.progress_bar(progress, title, None, " evaluations")
        with bar, waiting.announcing(progress):
            yield replace(
                objective,
                start=region.start,
                lower=region.lower,
                upper=region.upper,
                tick=bar.update,
            )

    @functools.cached_property
    def incidental(self) -> Assessment | None:
        """What the per-record values do to the fit, if they matter and the model can tell."""
        if not self.has_model or isinstance(self.problem, RestrictedProblem):
            return None
        return assess(self.problem, self.estimate)

    @functools.cached_property
    def restricted(self) -> "Findings | None":
        """The fit by the restricted likelihood, where the default intervals are to be its."""
        if self.incidental is None or self.incidental.restriction is None:
            return None
        problem, x = RestrictedProblem(self.problem, self.incidental.restriction), self.estimate.x
        estimate = estimate_from(replace(problem.objective(x), start=self.region.start), x)
        if estimate.fault:
            warn(f"the intervals are not corrected for short records: {estimate.fault}", FitWarning)
            return None
        return Findings.of(self._source()[0], problem, estimate, [])

    @functools.cached_property
    def widening(self) -> float:
        """The default intervals' factor on the normal quantile."""
        return small_samples.widening(self.problem, self.region, self.nobs)

    @property
    def nobs(self) -> int:
        """How many readings count."""
        if self.kept_nobs is None:
            self.kept_nobs = self.problem.observations(self.estimate.x)
        return self.kept_nobs

    @property
    def effects(self) -> Effects | None:
        """Each record's random effects, if the model has any."""
        if self.kept_effects is None and self.has_model:
            found = self.problem.infer_effects(self.estimate.x)
            if found is not None:
                names = self.problem.engine.parameters.effect_names
                self.kept_effects = Effects.of(names, found, self.records)
        return self.kept_effects

    @property
    def review(self) -> Review:
        """The innovations and the checks."""
        if self.kept_review is None:
            x = self.estimate.x
            problem = self.problem.given_effects(x)
            with warnings.catch_warnings():
                # The fit has already warned of rounding at this very point.
                warnings.simplefilter("ignore", PrecisionWarning)
                filtering = problem.filter(x)
                effects = own_effects(problem, x, filtering)
            found = problem.engine.remarks(
                problem.batch, problem.layout.values(x), dangers_only=False
            )
            self.kept_review = Review(
                filtering.standardized,
                effects,
                diagnostics.verdict(self.fitted, filtering.standardized, effects, self.advises),
                tuple(remark.text for remark in found),
            )
        return self.kept_review

    def innovations(self, data: Any) -> tuple[tuple[Record, ...], Array, Array | None]:
        """What the diagnostics take: of the fitted records, or of other `data` at the estimate."""
        if data is None:
            return self.fitted, self.review.standardized, self.review.effects
        problem = self.model._problem(data, None)
        problem = problem.given_effects(problem.layout.start)
        return problem.records, problem.filter(problem.layout.start).standardized, None

    def confidence(
        self,
        level: float,
        method: str = "wald",
        progress: bool | None = None,
        only: int | None = None,
    ) -> intervals.Intervals:
        """The free parameters' intervals. With `only`, the others' may be left unchecked."""
        if (level, method) in self.kept_intervals:
            return self.kept_intervals[level, method]
        if self.sandwich is not None and method == "wald":
            return self.sandwich.intervals(self.region, level)
        if not self.has_model and method == "wald":
            nearly = self.nearly_wald()
            if nearly.all() if only is None else nearly[only]:
                return self._wald(level)
        if method == "wald" and self.restricted is not None:
            ends = self.restricted.confidence(level, method, progress).ends
            self.kept_intervals[level, method] = intervals.Intervals(ends, np.ones(len(ends), bool))
            return self.kept_intervals[level, method]
        wider = self.widening if method == "wald" and not self.estimate.fault else 1
        # Side by side, the quick profiles of all cost little more than one, and are kept.
        only = only if method == "profile" else None
        with self.profiling("intervals", progress) as objective:
            if method == "wald" and self.log_prior is not None and not self.estimate.fault:
                found = marginal.credible(objective, self.estimate, level)
            else:
                found = intervals.confidence(objective, self.estimate, level, method, wider, only)
        if only is None:
            self.kept_intervals[level, method] = found
        return found

    def _wald(self, level: float) -> intervals.Intervals:
        depth = intervals.normal_quantile(level)
        return intervals.wald_alone(self.estimate, self.region.lower, self.region.upper, depth)

    def nearly_wald(self) -> np.ndarray:
        """For which parameters the saved intervals show Wald's to be good enough."""
        kept, wald = self.kept_intervals[SUMMARY_LEVEL, "wald"], self._wald(SUMMARY_LEVEL)
        return ~kept.profiled | intervals.agree(wald.ends, kept.ends, self.estimate.x, roughly=True)

    def position(self, record: Any) -> int:
        """Which record is meant by a position, a name or the Record itself."""
        return position_among(self.records, record)

    def title(self, position: int) -> str:
        """Say which record this is, unless there is no other and it has no name."""
        name = self.records[position].name
        if name is not None:
            return f"record {name}"
        return f"record {position}" if len(self.records) > 1 else ""
