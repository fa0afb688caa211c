"""All that follows a fit, for a count beside a Gaussian reading with gaps in each."""

import functools
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from cdkf_tf import Fit, Param, Record, design_input, from_equations

TEXT = """
dx = (k * u - x) / tau * dt + s * dw
x(0) ~ stationary()
cases ~ poisson(3 * exp(x))
gauge ~ normal(x, 0.5)
"""
TRUTH = {"k": 1.0, "tau": 4.0, "s": 0.5}
T = np.arange(190.0)
U = np.sign(np.sin(T / 9))


@functools.cache
def fitted():
    th = {"k": 0.5, "tau": Param(2, lower=0), "s": Param(1, lower=0)}
    model = from_equations(TEXT, "u", th)
    y = model.sim(U, T, TRUTH, seed=0).y
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    record = Record(T, U, y)
    return model.fit(record), record


def test_the_fit_finds_the_truth_and_passes_its_tests():
    fit, record = fitted()
    assert fit.success and fit.diagnostics().ok and fit.nobs == np.isfinite(record.y).sum()
    for name, (low, high) in fit.conf_int(0.999).items():
        assert low < TRUTH[name] < high
    np.testing.assert_allclose(fit.gain().value, fit.params["k"])
    wrong = Record(T, U, [np.where(T % 2, 0, 4 * record.y[0]), record.y[1]])
    assert not fit.diagnostics(data=wrong).ok


def test_quantile_residuals_are_standard_normal_and_repeat():
    model, t = fitted()[0].model.with_values(TRUTH), np.arange(3000.0)
    record = Record(t, -np.ones(t.size), model.sim(-np.ones(t.size), t, seed=1).y)
    limited = Record(t, record.u, np.minimum(record.y, [[2], [0]]), above=record.y > [[2], [0]])
    for one in (record, limited):
        white = model.filter(one).standardized
        assert all(stats.kstest(row, "norm").pvalue > 0.001 for row in white)
        assert abs(np.corrcoef(white)[0, 1]) < 0.06
    np.testing.assert_array_equal(model.filter(limited).standardized, white)


@pytest.mark.parametrize("size", [30, 50])
def test_records_of_one_length_do_not_share_their_random_parts(size):
    """Where most counts are 0, those parts are most of the residuals."""
    model = from_equations("dx = 0 * dt\nx(0) = a\ny ~ poisson(exp(x))", th={"a": np.log(0.4)})
    counts = np.random.default_rng(0).poisson(0.4, (300, size))
    white = [model.filter(Record(range(size), None, y)).standardized[0] for y in counts]
    assert stats.kstest(np.sum(white, 1) / np.sqrt(size), "norm").pvalue > 1e-4
    # Late in the records, a count of 0 falls anywhere within its own chance.
    late = stats.norm.cdf(np.array(white)[counts[:, -1] == 0, -1]) / np.exp(-0.4)
    assert stats.kstest(late, "uniform").pvalue > 1e-4


def test_a_forecast_has_the_quantiles_and_moments_of_a_count():
    fit, record = fitted()
    ahead = pickle.loads(pickle.dumps(fit.model.forecast(record, [190, 195], [1, 1])))
    low, high = ahead.band(0.9)
    mean, sd = ahead.mean[0, 1], np.sqrt(ahead.cov[1, 0, 0])

    def cdf(count):
        def integrand(z):
            return stats.poisson.cdf(count, 3 * np.exp(mean + sd * z)) * stats.norm.pdf(z)

        return integrate.quad(integrand, -9, 9)[0]

    assert cdf(low[0, 1] - 1) < 0.05 <= cdf(low[0, 1])
    assert cdf(high[0, 1] - 1) < 0.95 <= cdf(high[0, 1])
    assert high[1, 1] == pytest.approx(stats.norm.ppf(0.95, mean, np.hypot(sd, 0.5)), 1e-6)
    rate, spread = stats.lognorm.stats(sd, 0, 3 * np.exp(mean))
    assert ahead.y_mean[0, 1] == pytest.approx(rate, 1e-9)
    np.testing.assert_allclose(ahead.y_cov[1, 0], [rate + spread, rate * sd**2], 1e-9)
    assert (fit.model.predict(record).coverage > 0.9).all()
    band = ahead.plot().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() >= 0 and not (band % 1).any()


def test_each_record_has_its_own_likelihood_at_many_points():
    fit, record = fitted()
    parts = [Record(T[own], U[own], record.y[:, own]) for own in np.split(np.arange(190), [9, 70])]
    model = from_equations(TEXT, "u", {"k": Param(1, per_record=True), "tau": 4, "s": 0.5})
    points = np.random.default_rng(0).uniform(0.5, 2, (40, 5))
    values, gradients = model.loglik_at(parts, points, gradient=True)
    order = [model.names.index(name) for name in ("k", "tau", "s")]
    assert order == [0, 1, 2]
    own = [fit.model.loglik_and_grad(one, points[-1, [i, 3, 4]]) for i, one in enumerate(parts)]
    slopes = np.array([one[1] for one in own])
    assert values[-1] == pytest.approx(sum(one[0] for one in own), 1e-10)
    np.testing.assert_allclose(gradients[-1], [*slopes[:, 0], *slopes[:, 1:].sum(0)], 1e-8)


def test_the_expected_information_is_that_of_independent_counts():
    model = from_equations("dx = -r * x * dt\nx(0) = x0\ny ~ poisson(x)", th={"r": 0.1, "x0": 20})
    t = np.arange(15.0)
    mean = 20 * np.exp(-0.1 * t)
    slopes = np.array([-t * mean, mean / 20])
    np.testing.assert_allclose(model.fisher(t, None), slopes / mean @ slopes.T, 0.12)


def test_a_saved_fit_opens_whole(tmp_path):
    fit, record = fitted()
    fit.save(tmp_path / "a.fit")
    again = Fit.load(tmp_path / "a.fit")
    assert str(again) == str(fit) and again.model.loglik(record) == pytest.approx(fit.loglik)


def test_what_cannot_apply_says_so():
    fit, record = fitted()
    for job in (
        lambda: fit.model.fit(record, robust=True),
        lambda: fit.model.to_discrete(1.0),
        lambda: fit.model.dL(T, U, record.y, method="sensitivity"),
        lambda: design_input(fit.model, T, (-1, 1)),
    ):
        with pytest.raises(ValueError, match="needs plain normal readings"):
            job()


@pytest.mark.parametrize(
    ("reading", "y", "options", "cause"),
    [
        ("poisson(exp(x))", -1, {}, "is -1 at t = 1, but a count cannot be negative"),
        ("negative_binomial(exp(x), 2)", 1.5, {}, "a count must be a whole number"),
        ("binomial(u, logistic(x))", 6, {}, "cannot exceed its trials"),
        ("binomial(u, logistic(x))", 5, {"above": [0, 1]}, "cannot exceed its trials"),
        ("poisson(exp(x))", 0, {"below": [0, 1]}, "no count is below 0"),
        ("lognormal(x, 1)", 0, {}, "a lognormal reading is above 0"),
        ("poisson(exp(x))", 1, {"y_sd": 0.1}, "y_sd cannot apply to a poisson"),
    ],
)
def test_impossible_readings_are_refused(reading, y, options, cause):
    model = from_equations(f"dx = (u - x) * dt + dw\nx(0) = 0\ny ~ {reading}", "u")
    with pytest.raises(ValueError, match=cause):
        model.loglik(Record([0, 1], [9, 5], [np.nan, y], **options))
