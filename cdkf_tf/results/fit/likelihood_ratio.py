"""When two fits' likelihoods may be compared, and the test of nested models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.data.record import Record
from cdkf_tf.likelihood.incidental.assessment import OPENING
from cdkf_tf.likelihood.incidental.probes import Probes, are_same
from cdkf_tf.results.fit.findings import SAME_OPTIMUM, Findings
from cdkf_tf.support.errors import FitWarning, warn


class LikelihoodRatio(NamedTuple):
    """Twice the gain in ln L, the number of extra parameters, and the p-value."""

    statistic: float
    df: int
    p_value: float


def require_likelihood(findings: Findings, who: str) -> None:
    """Refuse a fit whose ln L is no maximum."""
    if findings.run_names:
        raise ValueError(
            f'{who} has focus="simulation", so its ln L was not maximised and cannot be set beside '
            "another: compare the rmse of predict(record, steps=None), on data that no fit saw"
        )


def require_comparable(one: Findings, other: Findings, who: str = "the fits") -> None:
    """Refuse fits whose likelihoods are densities of different things."""
    refusal = f"{who} do not count the same observations"
    if not _same_readings(one.records, other.records):
        raise ValueError(f"{refusal}: fit both to the same data, with the records in one order")
    if not _same_readings(one.fitted, other.fitted):
        raise ValueError(
            f"{refusal}, as they leave out different outliers: set all those readings to NaN, and "
            "fit both again without robust"
        )
    if one.nobs != other.nobs or not np.array_equal(_spent(one), _spent(other)):
        raise ValueError(
            f"{refusal} ({one.nobs} and {other.nobs}), as their diffuse starts use up different "
            "readings, so which is better would depend on the units of y: give both equally many "
            "diffuse states, seen in the same outputs, or start from a variance or a parameter"
        )


def _same_readings(ours: Sequence[Record], theirs: Sequence[Record]) -> bool:
    return len(ours) == len(theirs) and all(
        np.array_equal(one.y, other.y, equal_nan=True)
        for one, other in zip(ours, theirs, strict=True)
    )


def _spent(findings: Findings) -> np.ndarray:
    """How many readings of each output went to fix a diffuse start."""
    readings = np.isfinite(np.hstack([record.y for record in findings.fitted])).sum(1)
    if len(readings) == 1 or readings.sum() == findings.nobs:
        return np.full(len(readings), readings.sum() - findings.nobs)
    return readings - np.isfinite(findings.review.standardized).sum(1)


def likelihood_ratio(one: Findings, other: Findings) -> LikelihoodRatio:
    """Test the smaller of two nested models against the larger."""
    for findings in (one, other):
        require_likelihood(findings, "one of the fits")
    require_comparable(one, other)
    if one.log_prior is not None or other.log_prior is not None:
        raise ValueError(
            "a fit with priors ends at the posterior mode and not at the likelihood's maximum, so "
            "the ratio has no χ² distribution: for this test, fit both models without priors"
        )
    small, large = sorted((one, other), key=lambda findings: len(findings.naming.free))
    df = len(large.naming.free) - len(small.naming.free)
    statistic = 2 * (large.loglik - small.loglik)
    if df == 0:
        raise ValueError("the fits have equally many free parameters: compare their aic or bic")
    if statistic < -2 * SAME_OPTIMUM:
        raise ValueError(
            f"the larger model fits worse, by {-statistic / 2:.3g} in ln L: the models are not "
            "nested, or the larger missed its optimum"
        )
    if one.estimate.fault or other.estimate.fault:
        warn("a fit did not converge, so the test cannot be trusted", FitWarning)
    statistic = max(statistic, 0.0)
    if small.sandwich is not None or large.sandwich is not None:
        return LikelihoodRatio(statistic, df, _by_sandwich(small, large, statistic))
    test = LikelihoodRatio(statistic, df, _p_value(statistic, df, _further_effects(small, large)))
    notes = [*small.estimate.notes, *large.estimate.notes]
    is_exact = not any(text.startswith(OPENING) for _, text in notes)
    if not is_exact and small.has_model and large.has_model:
        test, is_exact = _on_short_records(small, large, test)
    if not is_exact:
        warn(
            "the records are short for their own values, and no exact correction is known for "
            "these fits (or one was loaded without its model): the p-value may be far too small",
            FitWarning,
        )
    return test


def _further_effects(small: Findings, large: Findings) -> int:
    """How many random effects act in the larger model alone. Each has its sd on a bound."""
    ours, theirs = (
        0 if one.effects is None else one.effects.acting.sum() for one in (small, large)
    )
    if small.effects is not None:  # An effect may be idle only because its sd was estimated as 0.
        ours = min(ours + small.estimate.on_bound.sum(), len(small.effects.names))
    return max(int(theirs - ours), 0)


def _p_value(statistic: float, df: int, bounded: int) -> float:
    """Where some of the `df` parameters lie on a bound, the ratio has a mixture of χ² laws.

    For one, that is half and half (Stram and Lee, 1994), and for several, that is an upper limit
    (Kodde and Palm, 1986). If all do, the weights are binomial (Self and Liang, 1987).
    """
    from scipy import special

    count = bounded if bounded == df else min(bounded, 1)
    fewer = np.arange(count + 1)
    tails = np.where(
        fewer < df, special.chdtrc(np.maximum(df - fewer, 1), statistic), statistic == 0
    )
    return float(special.binom(count, fewer) @ tails / 2**count)


def _by_sandwich(small: Findings, large: Findings, statistic: float) -> float:
    """The p-value where the model's noise is not trusted.

    The ratio is then a weighted sum of χ² variables (Kent, 1982), whose first two moments are
    matched (Rao and Scott, 1981). As the weights are estimates, the test is by Fisher's F.
    """
    from scipy import linalg, special

    sandwich, names = large.sandwich, large.naming.free
    if sandwich is None:
        raise ValueError('only the smaller model has errors="sandwich": give the larger them too')
    extra = [i for i, name in enumerate(names) if name not in small.naming.free]
    if len(names) - len(extra) != len(small.naming.free):
        raise ValueError(
            'with errors="sandwich" the test must know which parameters the smaller model fixes: '
            "make that from the larger with fixing"
        )
    errors = large.estimate.stderr[extra]
    if not np.isfinite(errors).all():
        raise ValueError(
            'with errors="sandwich" the test needs the standard errors of the further parameters, '
            f"but {names[extra[np.argmin(np.isfinite(errors))]]} has none"
        )
    wide, plain = (one[extra] / errors[:, None] for one in (large.estimate.factor, sandwich.plain))
    weights = linalg.eigvalsh(wide @ wide.T, plain @ plain.T)
    count = weights.sum() ** 2 / np.square(weights).sum()
    return float(special.fdtrc(count, sandwich.df[extra].min(), statistic / weights.sum()))


def _on_short_records(
    small: Findings, large: Findings, plain: LikelihoodRatio
) -> tuple[LikelihoodRatio, bool]:
    """The test with the per-record values allowed for, and whether that is exact."""
    from scipy import special

    fits, df = (small, large), plain.df
    probes = [Probes(fit.problem, fit.estimate) for fit in fits]
    # The values of a record without readings are no parameters of the likelihood.
    free = [int(np.sum(~fit.estimate.undetermined | fit.estimate.ran_off)) for fit in fits]
    left = large.nobs - free[1] + 1
    if left > 0 and free[1] > free[0] and all(one.noise_is_a_scale() for one in probes):
        # The ratio is then that of two sums of squares, which has Fisher's F distribution.
        df = free[1] - free[0]
        F = np.expm1(plain.statistic / large.nobs) * left / df
        is_linear = all(fit.incidental is None or fit.incidental.is_linear for fit in fits)
        return LikelihoodRatio(plain.statistic, df, float(special.fdtrc(df, left, F))), is_linear
    if small.restricted is None or large.restricted is None:
        return plain, False
    if not are_same(probes[0].design, probes[1].design):
        return plain, False
    statistic = max(2 * (large.restricted.logpost - small.restricted.logpost), 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic))), True
