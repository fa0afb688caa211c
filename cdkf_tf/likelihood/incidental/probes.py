"""How the parameters enter a model, as a few of its records show when each is moved a little."""

import functools

import numpy as np

from cdkf_tf.data.record import batch_of, blanked
from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.search.hessian import Pattern
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array

# So many records are looked at, from the first to the last, since each takes a call of its own.
_RECORDS = 4
# A parameter is moved by about this share of its size. What then changes by less than the cube of
# that share is taken not to depend on it.
_PROBE = 0.01
_SAME = _PROBE**3


def are_same(one: Array, other: Array) -> bool:
    """Whether two results of a probe differ by no more than rounding and the solver explain."""
    return one.shape == other.shape and np.allclose(one, other, _SAME, _SAME * abs(one).max())


class Probes:
    """Looks at a problem around an estimate."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._x = problem, estimate.x
        self.common = problem.layout.groups < 0
        errors = np.where(np.isfinite(estimate.stderr), estimate.stderr, 0)
        sizes = np.maximum(np.abs(self._x), errors)
        self._step = _inward(problem, self._x, np.where(sizes > 0, sizes, 1))
        read = [k for k, record in enumerate(problem.records) if not np.isnan(record.y).all()]
        self._records = [
            read[k] for k in np.unique(np.linspace(0, len(read) - 1, _RECORDS, dtype=int))
        ]

    def _moved(self, which: np.ndarray) -> Array:
        return self._x + which * self._step

    def _each(self, which: np.ndarray) -> list[np.ndarray]:
        return [np.arange(which.size) == i for i in np.flatnonzero(which)]

    def _noise(self, x: Array) -> Array:
        problem = self._problem
        runs = (
            problem.engine.filter(problem.batch.parts[k], problem.values_of(x, k))
            for k in self._records
        )
        variances = np.hstack([np.einsum("kii->ik", run.moments.y_cov).ravel() for run in runs])
        return np.where(np.isfinite(variances), variances, 0)

    def _free_runs(self, x: Array) -> Array:
        problem, means = self._problem, []
        for k in self._records:
            unread = blanked(problem.records[k], np.ones(problem.records[k].y.shape, bool))
            run = problem.engine.filter(batch_of(unread), problem.values_of(x, k))
            means.append(run.moments.y_mean)
        return np.hstack(means)

    def _design_at(self, x: Array) -> Array:
        """What a unit of each per-record parameter adds to the readings' mean."""
        members = Pattern(self._problem.layout.groups, x.size).members
        here, columns = self._free_runs(x), []
        for own in members.T:
            step = np.isin(np.arange(x.size), own) * np.abs(self._step[own]).max() / _PROBE
            columns.append((self._free_runs(x + step) - here) / step.max())
        return np.array(columns)

    @functools.cached_property
    def design(self) -> Array:
        """The same at the estimate, for per-record parameters that enter the mean linearly."""
        return self._design_at(self._x)

    def in_design(self) -> np.ndarray:
        """Which common parameters change it, as a rate changes the effect of an initial state."""
        found = np.zeros(self._x.size, bool)
        if not are_same(self.design, self._design_at(self._moved(self.common))):
            for one in self._each(self.common):
                found[one] = not are_same(self.design, self._design_at(self._moved(one)))
        return found

    def in_noise(self, which: np.ndarray) -> bool:
        """Whether any of these parameters changes the innovations' variances."""
        return not are_same(self._noise(self._x), self._noise(self._moved(which)))

    def noise_is_a_scale(self) -> bool:
        """Whether the parameters change the innovations' variances, and all by one factor."""
        here, everything = self._noise(self._x), np.ones(self._x.size, bool)
        there = self._noise(self._moved(everything))
        return not are_same(here, there) and are_same(here, there * here.sum() / there.sum())


def _inward(problem: Problem, x: Array, sizes: Array) -> Array:
    """Small steps that stay within the bounds. They are uneven, so that no two cancel."""
    step = _PROBE * sizes * np.random.default_rng(0).uniform(0.5, 1, x.size)
    return np.where(x + step > problem.layout.upper, -step, step)


def scales_of_priors(problem: Problem) -> np.ndarray:
    """Which common parameters do no more than stretch per-record values that have a prior.

    The slope of ln L by such a parameter is at every point the same mixture of the slopes along
    which all records' values are shifted, and stretched about their prior's median.
    """
    layout, priors = problem.layout, problem.engine.parameters.priors
    found = np.zeros(layout.start.size, bool)
    members = Pattern(layout.groups, found.size).members
    members = members[:, problem.priors.given[members].all(0)]
    if len(members) < 2 or not members.size:
        return found
    own = [priors[layout.source[i]] for i in members[0]]
    median, spread = np.transpose([(one.median, one.spread) for one in own if one is not None])
    count = len(own)
    # Twice as many points as the mixture has terms leave no room for a fit by chance.
    points = np.tile(layout.start, (2 * count * (count + 1), 1))
    scores = np.random.default_rng(0).uniform(-0.5, 0.5, points[:, members].shape)
    points[:, members] = median + spread * scores
    objective = problem.objective(with_priors=False)
    points = objective.clip(points)
    chi, slopes = objective(points)
    if np.isinf(chi).any():
        return found
    scores, by_scores = (points[:, members] - median) / spread, slopes[:, members] * spread
    stretches = np.einsum("pgi,pgj->pij", scores, by_scores).reshape(len(points), -1)
    terms, wanted = np.hstack([by_scores.sum(1), stretches]), slopes[:, layout.groups < 0]
    weights = np.linalg.lstsq(terms, wanted)[0]
    explained = np.abs(terms @ weights - wanted).max(0) <= _SAME * np.abs(wanted).max(0)
    stretching = np.abs(weights[count:]).max(0) > np.abs(weights[:count]).max(0)
    found[layout.groups < 0] = explained & stretching
    return found
