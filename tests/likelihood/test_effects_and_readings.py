"""Random effects under readings that are not plain Gaussian ones."""

import functools

import numpy as np
import pytest
from scipy import special, stats

from cdkf_tf import Param, RandomEffect, Record, from_equations
from tests.likelihood import populations
from tests.likelihood.populations import DRUG, drug, on_a_grid

T = np.array([0, 0.5, 1.5, 3])
TH = {"a": 0.6, "s": Param(0.5, lower=0), "eta": RandomEffect()}


@functools.cache
def decay(reading, **options):
    text = f"dx = -a * x * dt\nx(0) = 3 * exp(s * eta)\ny ~ {reading}"
    return from_equations(text, th=TH, **options)


def curve(effects, a=0.6, s=0.5):
    return 3 * np.exp(s * effects - a * T)


def summed(x, a=0.6):
    return np.diff(-x / a, prepend=np.nan)


@pytest.mark.parametrize(
    ("reading", "options", "density"),
    [
        ("poisson(x)", {}, lambda y, x, a: stats.poisson.logpmf(y, x)),
        ("poisson(total(x))", {}, lambda y, x, a: stats.poisson.logpmf(y, summed(x, a))),
        (
            "poisson(total(x))",
            {"linear": False},
            lambda y, x, a: stats.poisson.logpmf(y, summed(x, a)),
        ),
        ("negative_binomial(x, 2)", {}, lambda y, x, a: stats.nbinom.logpmf(y, 2, 2 / (2 + x))),
        (
            "binomial(9, logistic(x - 2))",
            {},
            lambda y, x, a: stats.binom.logpmf(y, 9, special.expit(x - 2)),
        ),
        ("student_t(x, 0.7, 3)", {}, lambda y, x, a: stats.t.logpdf(y, 3, x, 0.7)),
        ("lognormal(log(x), 0.3)", {}, lambda y, x, a: stats.lognorm.logpdf(y, 0.3, 0, x)),
        ("normal(x, 0.3 * x)", {}, lambda y, x, a: stats.norm.logpdf(y, x, 0.3 * x)),
    ],
)
def test_each_reading_against_a_grid(reading, options, density):
    y = np.array([[np.nan, 4, 2, 1], [np.nan, 1, np.nan, 1]])

    def exact(a, s):
        def given(row):
            return lambda e: np.nansum(density(row, curve(e, a, s), a), 1)

        return sum(on_a_grid(given(row), points=2001)[0] for row in y)

    loglik, gradient = decay(reading, **options).loglik_and_grad(
        [Record(T, None, row) for row in y]
    )
    assert loglik == pytest.approx(exact(0.6, 0.5), abs=2e-4)
    slopes = [
        (exact(0.6 + h, 0.5 + k) - exact(0.6 - h, 0.5 - k)) / 2e-5 for h, k in 1e-5 * np.eye(2)
    ]
    assert gradient == pytest.approx(slopes, abs=3e-3)


def test_a_subject_wholly_below_the_limit():
    record = Record(T, 4.0 * (T == 0), [np.nan, 3, 3, 3], hold="impulse", below=T > 0)

    def log_chance(effects):
        return stats.norm.logcdf(3, populations.drug_curve(T[1:], DRUG, effects), 0.5).sum(1)

    exact, grid, weights = on_a_grid(log_chance, 2, 600)
    assert drug().loglik(record) == pytest.approx(exact, abs=1e-3)
    expected = weights @ populations.drug_curve(T, DRUG, grid)
    assert drug().smooth(record).y_mean[0] == pytest.approx(expected, abs=2e-3)
    fit = drug().fit([*populations.drug_records(12), record])
    assert fit.success and fit.effects.mean[-1, 1] > 1


def test_counts_of_a_process_with_noise_of_its_own():
    text = "dx = -a * x * dt + 0.4 * dw\nx(0) ~ stationary()\ny ~ poisson(exp(1 + x + s * eta))"
    model, plain = (from_equations(text, th=TH | more) for more in ({}, {"eta": 0.0}))
    record = Record(T, None, [5, 7, 2, 9])
    exact = on_a_grid(
        lambda e: plain.loglik_at(record, np.hstack([e * 0 + [0.6, 0.5], e])), points=128
    )
    assert model.loglik(record) == pytest.approx(exact[0], abs=1e-4)


def test_a_counts_prediction_and_residual():
    model, y = decay("poisson(x)"), np.array([9, 4, 0, 2])
    found = model.filter(Record(T, None, y))
    for k in range(4):
        _, grid, weights = on_a_grid(lambda e, k=k: stats.poisson.logpmf(y, curve(e))[:, :k].sum(1))
        rate = curve(grid)[:, k]
        assert found.predictions[0, k] == pytest.approx(weights @ rate, rel=1e-4)
        low, high = (weights @ stats.poisson.cdf(count, rate) for count in (y[k] - 1, y[k]))
        assert low <= stats.norm.cdf(found.standardized[0, k]) <= high
    with pytest.raises(ValueError, match=r"2\.5"):
        model.loglik([Record(T, None, [1, 2.5, 0, 1])] * 2)


def test_bands_are_those_of_the_mixture_over_the_effects():
    """Given its effects a reading is sharp, and over them it is lognormal."""
    text = "dx = -a * x * dt\nx(0) = 3 * exp(s * eta + 0.1 * other)\ny ~ lognormal(log(x), 0.15)"
    model = from_equations(text, th=TH | {"other": RandomEffect()})
    record = Record(T, None, [5, np.nan, 1.7, 0.9])
    mean, cov = np.log(curve(0)), 0.26 + 0.15**2 * np.eye(4)
    ends = np.log(model.predict(record).band(0.9))[:, 0]
    for k, seen in enumerate([[], [0], [0], [0, 2]]):
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, k])
        centre = mean[k] + gain @ (np.log(record.y[0]) - mean)[seen]
        shares = stats.norm.cdf(ends[:, k], centre, np.sqrt(cov[k, k] - gain @ cov[seen, k]))
        assert shares == pytest.approx([0.05, 0.95], abs=0.01)


def test_a_band_has_no_width_before_the_first_dose():
    text = "dx = 3 * exp(s * eta) * dt\nx(0) = 0\ny ~ lognormal(log(x), a)"
    record = Record(T, None, [np.nan, np.nan, np.nan, 9])
    ends = np.array(from_equations(text, th=TH).predict(record).band(0.9))[:, 0]
    assert ends[:, 0] == pytest.approx([0, 0], abs=1e-100)
    shares = stats.norm.cdf(np.log(ends[:, 1:]), np.log(3 * T[1:]), np.hypot(0.5, 0.6))
    assert shares == pytest.approx(np.repeat([[0.05], [0.95]], 3, 1), abs=1e-3)


def test_the_slope_by_a_shape_at_a_limit():
    th = {"df": 4.0, "eta": RandomEffect()}
    model = from_equations("dx = 0 * dt\nx(0) = 0.5 * eta\ny ~ student_t(x, 1, df)", th=th)
    record = Record([0], None, [-2.0], below=[True])

    def exact(df):
        return on_a_grid(lambda e: stats.t.logcdf(-2, df, 0.5 * e[:, 0]))[0]

    loglik, gradient = model.loglik_and_grad(record)
    slope = (exact(4.001) - exact(3.999)) / 0.002
    assert (loglik, *gradient) == pytest.approx((exact(4), slope), abs=2e-4)
