"""Errors that allow for a wrong model of the noise: H⁻¹ J H⁻¹ (Huber, 1967; White, 1982).

H is the Hessian, and J the covariance of the gradient, as the samples' own parts of it show. All
is done in the coordinates in which H is I, so J is I too if the model is right.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.long_run import long_run
from cdkf_tf.inference.profile.intervals import Intervals, wald_alone
from cdkf_tf.inference.profile.quantity import Region
from cdkf_tf.likelihood import scores
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.likelihood.scores import Scores
from cdkf_tf.support.arrays import Array

# From about so many clusters, Student's quantile is within 5 % of the normal one, so little is
# gained by assuming anything of the correlation within them.
_MANY_RECORDS = 30


class Sandwich(NamedTuple):
    """What is known of a fit's errors, beside the estimate's own `factor`."""

    plain: Array
    """The factor that the Hessian gave."""
    df: Array
    """For each parameter, the degrees of freedom of its error."""
    clusters: int
    """How many records were taken as clusters, or 0."""

    @property
    def text(self) -> str:
        """For a summary."""
        allowed = "residuals that are correlated in time"
        if self.clusters:
            allowed = f"any correlation within a record, with the {self.clusters} as clusters"
        return (
            f"The standard errors are the sandwich's. They allow for heavy tails, and for "
            f"{allowed}. The intervals are Student's, on at least {self.df.min():.0f} degrees "
            "of freedom."
        )

    def quantiles(self, level: float) -> Array:
        """How many standard errors each parameter's interval reaches to each side."""
        from scipy import special

        return special.stdtrit(self.df, (1 + level) / 2)

    def intervals(self, region: Region, level: float) -> Intervals:
        """Wald's. A parameter without a standard error gets all that its bounds allow."""
        estimate = region.estimate
        wider = replace(estimate, factor=estimate.factor * self.quantiles(level)[:, None])
        return wald_alone(wider, region.lower, region.upper, 1)


def widened(problem: Problem, region: Region) -> tuple[Estimate, Sandwich]:
    """The estimate with the sandwich's errors in place of the Hessian's."""
    estimate = region.estimate
    plain, common = estimate.factor, problem.layout.groups < 0
    if not (np.isfinite(plain).all() and plain.any()):
        return estimate, Sandwich(plain, np.ones(len(plain)), 0)
    if np.isnan(problem.layout.values(estimate.x)).any():
        J, df, clusters = _with_effects(problem, region)
    else:
        J, df, clusters = _from_samples(scores.by_sample(problem, region), plain, common)
    if problem.has_priors:
        # A prior keeps its own share of H, so a right model gets the posterior's errors.
        J = J + plain.T * np.maximum(problem.priors.curvature(estimate.x), 0) @ plain
    variances, axes = np.linalg.eigh(J)
    factor = plain @ axes * np.sqrt(np.maximum(variances, 0))
    return replace(estimate, factor=factor), Sandwich(plain, np.maximum(df, 1.0), clusters)


def _with_effects(problem: Problem, region: Region) -> tuple[Array, Array, int]:
    """Random effects join a record's samples, so only the records are independent."""
    sums = scores.by_record(problem, region)
    if (problem.layout.groups >= 0).any() or len(sums) < 2:
        raise ValueError(
            'with random effects, errors="sandwich" compares the records with each other, so it '
            "needs several, and no per-record parameter: make that a random effect too"
        )
    return _between(sums), np.full(len(region.start), len(sums) - 1.0), len(sums)


def _from_samples(
    records: Sequence[Scores], plain: Array, common: np.ndarray
) -> tuple[Array, Array, int]:
    """J, each parameter's degrees of freedom, and the number of clusters."""
    sizes = np.array([len(one.samples) for one in records])
    mean = np.vstack([one.samples for one in records]).mean(0)
    found = long_run(
        [one.samples - mean for one in records], sums_vanish=len(records) == 1 or not common.all()
    )

    def total(roots: Sequence[Array]) -> Array:
        return _square(np.vstack([Z @ one.basis for Z, one in zip(roots, records, strict=True)]))

    J = total(found.roots) + total([_absorbed(one) for one in records])
    df = np.where(common, found.df, found.df * np.median(sizes) / sizes.sum())

    # Records of unequal lengths count as fewer (Carter, Schnepel and Steigerwald, 2017).
    count = sizes.sum() ** 2 / np.square(sizes).sum()
    if not plain[common].any() or (count < _MANY_RECORDS and count - 1 < max(found.df, 1)):
        return J, df, 0
    return _clustered(records, plain[common], J), np.where(common, count - 1, df), len(records)


def _clustered(records: Sequence[Scores], of_common: Array, within: Array) -> Array:
    """J from the records' sums. Those are zero by a record's own values, which keep `within`."""
    from scipy import linalg

    lengths = np.linalg.norm(of_common, axis=1)
    span = linalg.orth((of_common[lengths > 0] / lengths[lengths > 0, None]).T)
    between = _between(np.array([one.samples.sum(0) @ one.basis @ span for one in records]))
    # The same as `_absorbed`, for a whole record.
    between += sum(_square(_square(one.slopes @ one.basis @ span)) for one in records)
    own = np.eye(len(span)) - span @ span.T
    return span @ between @ span.T + own @ within @ own


def _absorbed(record: Scores) -> Array:
    """A root of the variance that the fit has taken out of the residuals, by the model.

    A reading of leverage h has lost the share h. So a parameter that a single reading determines
    gets the Hessian's error, where the residuals alone would give it none.
    """
    slopes = record.slopes
    leverage = np.einsum("ki,ij,kj->k", slopes, record.basis @ record.basis.T, slopes)
    return np.asarray(np.linalg.qr(np.sqrt(np.clip(leverage, 0, 1))[:, None] * slopes, "r"))


def _between(sums: Array) -> Array:
    """The covariance of the total of independent rows."""
    return _square(sums - sums.mean(0)) * len(sums) / (len(sums) - 1)


def _square(root: Array) -> Array:
    return root.T @ root
