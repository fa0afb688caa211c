"""All that a posterior knows, and how that is saved. docs/reference/bayes.md lists the entries."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.inference.sample.sampler import STATISTICS
from cdkf_tf.language.equations import Equations
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.results.fit.named_values import Naming
from cdkf_tf.results.posterior.convergence import Mixing
from cdkf_tf.results.storage import archive, saved_fit, saved_model
from cdkf_tf.results.storage.archive import array, entry, texts
from cdkf_tf.results.storage.saved_fit import NOT_THE_MODEL
from cdkf_tf.support.arrays import Array

_KIND = "posterior"
# A model is known again by its log posterior at a few draws, to within these.
_CHECKED_DRAWS = 3
_ABSOLUTE, _RELATIVE = 1e-5, 1e-7


@dataclass(frozen=True, eq=False)
class Sampled:
    """A posterior's data. One that was loaded without its model has no `source`."""

    records: tuple[Record, ...]
    naming: Naming
    """Its `params` hold the first draw."""
    x: Array
    """chains×draws×s."""
    statistics: dict[str, np.ndarray]
    mixing: Mixing
    faults: tuple[str, ...]
    remark: str
    """Which parameters come mostly from the priors."""
    flat: tuple[str, ...]
    """The declared parameters that are free and have no prior."""
    source: tuple[Any, Problem] | None
    kept_identity: dict[str, Array] | None = None
    kept_equations: Equations | None = None

    @classmethod
    def of(
        cls,
        model: Any,
        problem: Problem,
        x: Array,
        statistics: dict[str, np.ndarray],
        mixing: Mixing,
        faults: Sequence[str],
        remark: str,
    ) -> "Sampled":
        """From the chains."""
        layout, records, declared = problem.layout, problem.records, problem.engine.parameters
        known = [record.known for record in records]
        naming = Naming(declared.names, layout.names, layout.params(x[0, 0]), layout.labels, known)
        flat = tuple(declared.names[i] for i in declared.free if declared.priors[i] is None)
        source = (model, problem)
        return cls(records, naming, x, statistics, mixing, tuple(faults), remark, flat, source)

    @property
    def equations(self) -> Equations | None:
        """The model's, if it has any."""
        return saved_model.equations_of(self.source, self.kept_equations)

    @property
    def rows(self) -> Array:
        """The draws of all the chains, one in each row."""
        return self.x.reshape(-1, self.x.shape[-1])

    def spread(self, count: int) -> Array:
        """At most `count` of the rows, evenly spaced."""
        count = min(count, len(self.rows))
        return self.rows[np.arange(count) * len(self.rows) // count]

    def named(self, count: int) -> Iterator[dict[str, float]]:
        """The same as dicts of the free parameters."""
        for row in self.spread(count):
            yield dict(zip(self.naming.free, row.tolist(), strict=True))

    @functools.cached_property
    def model(self) -> Any:
        """The model, knowing the records and the fixed values that it was sampled with."""
        if self.source is None:
            raise ValueError(
                "this needs the model, and the posterior was opened without one: open it with "
                "Posterior.load(path, model=...)"
            )
        return self.source[0].with_values(dict(self.naming.params), self.records)


def _heights(sample: Sampled, problem: Problem) -> Array:
    """ln L and the priors' log density at a few draws, a pair in each row."""
    return np.array(
        [
            (-problem.evaluate(x, gradient=False).chi, problem.log_prior(x))
            for x in sample.spread(_CHECKED_DRAWS)
        ]
    )


def _identity(sample: Sampled) -> dict[str, Array]:
    """What tells the model again."""
    if sample.kept_identity is not None:
        return sample.kept_identity
    assert sample.source is not None
    problem = sample.source[1]
    return {
        "declared_values": np.array(problem.engine.parameters.values, float),
        "bounds": np.array([problem.layout.lower, problem.layout.upper]),
        "heights": _heights(sample, problem),
    }


def save(sample: Sampled, path: Any) -> None:
    """Write a posterior, with all that its summary shows."""
    content = {
        "records": saved_fit.records_content(sample.records),
        "parameters": saved_fit.naming_content(sample.naming),
        "draws": sample.x,
        "statistics": sample.statistics,
        "mixing": sample.mixing._asdict(),
        "faults": sample.faults,
        "remark": sample.remark,
        "flat": sample.flat,
        "identity": _identity(sample),
        **saved_model.content_of(sample.equations),
    }
    archive.write(path, _KIND, content, saved_model.version_for(sample.equations, sample.records))


def load(path: Any, model: Any) -> Sampled:
    """Read a posterior, and join it to the model that is given, or else to the one it holds."""
    saved_model.require_model(model)
    sample = archive.read(path, _KIND, _sample_from)
    values = _identity(sample)["declared_values"]
    source = saved_model.joined(
        path, model, sample.equations, values, lambda one: (one, _problem_of(sample, one))
    )
    return replace(sample, source=source)


def _sample_from(content: dict[str, Any]) -> Sampled:
    records = saved_fit.records_from(content)
    naming = saved_fit.naming_from(content["parameters"], records)
    count, found, identity = len(naming.free), content["statistics"], content["identity"]
    x = array(content, "draws", None, None, count)
    if not x.size or not np.isfinite(x).all():
        raise ValueError("the draws are missing or not finite")
    array(identity, "declared_values", len(naming.declared))
    array(identity, "bounds", 2, count)
    array(identity, "heights", _CHECKED_DRAWS, 2)
    return Sampled(
        records,
        naming,
        x,
        {name: array(found, name, *x.shape[:-1], dtype=kind) for name, kind in STATISTICS.items()},
        Mixing(*(array(content["mixing"], name, count) for name in Mixing._fields)),
        texts(content, "faults"),
        entry(content, "remark", str),
        texts(content, "flat"),
        source=None,
        kept_identity=identity,
        kept_equations=saved_model.equations_from(content),
    )


def _problem_of(sample: Sampled, model: Any) -> Problem:
    """The model on the saved records. It must give the saved posterior."""
    identity = _identity(sample)
    declared = identity["declared_values"]
    problem = saved_fit.problem_with(model, sample.naming, declared, sample.records)
    try:
        heights = _heights(sample, problem)
    except ValueError as error:
        raise ValueError(f"{NOT_THE_MODEL}: {error}") from error
    agree = np.isclose(heights, identity["heights"], _RELATIVE, _ABSOLUTE)
    same_likelihood, same_priors = map(np.all, agree.T)
    if not same_likelihood:
        raise ValueError(f"{NOT_THE_MODEL}: at the saved draws it gives another ln L")
    bounds = [problem.layout.lower, problem.layout.upper]
    if not (same_priors and np.array_equal(bounds, identity["bounds"])):
        raise ValueError(f"{NOT_THE_MODEL}: its priors or bounds differ")
    return problem
