"""`errors="sandwich"`, against regressions whose true errors are in closed form."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from cdkf_tf import Fit, Param, RandomEffect, Record, compare, from_equations
from tests.results.fitted import regression

SD = Param(1, lower=0)


@functools.cache
def line(per_record=False):
    th = {"a": Param(1, per_record=per_record), "b": 1.0, "sd": SD}
    return regression(lambda p: [p.a, p.b], th, v_cov=lambda p: p.sd**2)


def record_of(noise, u):
    return Record(np.arange(noise.size), [np.ones(noise.size), u], 2 + u + noise)


def autoregression(random, size, rho=0.7):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=size + 500))[500:]


def sandwich_fit(model, data, **options):
    return model.fit(data, check=False, errors="sandwich", **options)


@functools.cache
def correlated():
    random = np.random.default_rng(0)
    return record_of(autoregression(random, 700), random.normal(size=700))


def test_the_error_of_a_mean_under_correlated_noise():
    random, ratios = np.random.default_rng(1), []
    truth = np.sqrt(1.7 / 0.3 / 700), np.sqrt(1 / 700)
    for _ in range(20):
        record = record_of(autoregression(random, 700), random.normal(size=700))
        ratios.append(np.divide(list(sandwich_fit(line(), record).stderr.values())[:2], truth))
    assert_allclose(np.mean(ratios, 0), 1, atol=0.1)


def test_uneven_noise_gets_whites_errors_and_heavy_tails_widen_the_noises():
    random = np.random.default_rng(2)
    u = random.normal(size=3000)
    record = record_of(u * random.normal(size=u.size), u)
    fit, plain = sandwich_fit(line(), record), line().fit(record, check=False)
    X, errors = record.u.T, record.y[0] - fit.th[:2] @ record.u
    bread = np.linalg.inv(X.T @ X)
    white = np.sqrt(np.diag(bread @ (X.T * errors**2) @ X @ bread))
    of_sd = np.std(errors**2) / np.sqrt(u.size) / (2 * fit.params["sd"])
    assert_allclose(list(fit.stderr.values()), [*white, of_sd], rtol=0.08)
    assert fit.stderr["b"] > 1.5 * plain.stderr["b"] and fit.loglik == plain.loglik


def test_a_slow_drift_under_white_noise_is_seen():
    random, size = np.random.default_rng(3), 3000
    lags = np.arange(1, size)
    truth = np.sqrt(1.25 * size + 0.5 * (size - lags) @ 0.98**lags) / size
    errors = []
    for _ in range(8):
        noise = random.normal(size=size) + 0.5 * autoregression(random, size, 0.98)
        errors.append(sandwich_fit(line(), record_of(noise, random.normal(size=size))).stderr["a"])
    assert np.mean(errors) == pytest.approx(truth, rel=0.25)


def test_a_large_panel_is_clustered():
    random = np.random.default_rng(4)
    records = [
        record_of(random.normal() + random.normal(size=4), random.normal(size=4)) for _ in range(60)
    ]
    fit = sandwich_fit(line(), records)
    sums = np.array([one.u @ (one.y[0] - fit.th[:2] @ one.u) for one in records])
    bread = np.linalg.inv(sum(one.u @ one.u.T for one in records))
    expected = np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * 60 / 59)
    assert_allclose(list(fit.stderr.values())[:2], expected, rtol=0.02)
    assert "60 as clusters" in fit.message
    assert np.ptp(fit.conf_int()["a"]) == pytest.approx(
        2 * stats.t(59).ppf(0.975) * fit.stderr["a"]
    )


def test_a_records_own_value_keeps_an_error_among_clusters():
    random = np.random.default_rng(5)
    inputs = random.normal(size=(32, 20))
    records = [record_of(random.normal() * u + random.normal(size=20), u) for u in inputs]
    fit = sandwich_fit(line(per_record=True), records)
    *own, slope, _ = fit.stderr.values()
    assert np.sqrt(np.mean(np.square(own))) == pytest.approx(np.sqrt(2 / 20), rel=0.2)
    assert slope == pytest.approx(np.sqrt(1.15 / 32), rel=0.3)


def test_a_parameter_that_one_reading_determines_keeps_its_error():
    noise = np.random.default_rng(6).normal(size=150)
    record = record_of(noise, np.eye(150)[40])
    expected = line().fit(record, check=False).stderr["b"]
    assert sandwich_fit(line(), record).stderr["b"] == pytest.approx(expected, rel=0.05)


def test_a_prior_keeps_its_share():
    th = {"a": Param(2, prior=stats.norm(2, 0.001)), "b": 1.0}
    fit = sandwich_fit(regression(lambda p: [p.a, p.b], th), correlated())
    assert fit.stderr["a"] == pytest.approx(0.001, rel=0.01)


def test_a_nonlinear_model_gets_the_errors_of_the_same_linear_one():
    text = "dx = (u - x) / tau * dt + 0.2 * dw\nx(0) ~ normal(0, 1)\ny ~ normal(x, sd)"
    th, t = {"tau": Param(5, lower=0), "sd": SD}, np.arange(150.0)
    models = [from_equations(text, "u", th, linear=linear) for linear in (True, False)]
    u = np.sign(np.sin(t / 5))
    y = models[0].sim(u, t, {"sd": 0}, seed=0).y + 0.3 * np.random.default_rng(7).standard_t(4, 150)
    first, second = (sandwich_fit(model, Record(t, u, y)).cov for model in models)
    assert_allclose(first, second, rtol=0.01, atol=0.01 * first.diagonal().min())


def test_counts_that_scatter_too_much_get_the_error_of_their_mean():
    model = from_equations(
        "dx = 0 * dt\nx(0) = 0\ny ~ poisson(rate + x)", th={"rate": Param(3, lower=0)}
    )
    y = np.random.default_rng(8).negative_binomial(1, 0.2, 700)
    fit = sandwich_fit(model, Record(np.arange(700), None, y))
    assert fit.stderr["rate"] == pytest.approx(y.std() / np.sqrt(700), rel=0.1)


def test_all_that_is_reported_follows_the_sandwich(tmp_path):
    plain, fit = line().fit(correlated(), check=False), sandwich_fit(line(), correlated())
    assert 'errors="sandwich"' in str(plain) and 'errors="sandwich"' in str(plain.diagnostics())
    assert "are the sandwich's" in str(fit) and "fit with errors" not in str(fit)
    fit.save(tmp_path / "a.fit")
    for one in fit, Fit.load(tmp_path / "a.fit"), Fit.load(tmp_path / "a.fit", line()):
        assert (one.errors, one.stderr, str(one)) == ("sandwich", fit.stderr, str(fit))
        assert np.ptp(one.conf_int(0.9)["a"]) == pytest.approx(3.29 * fit.stderr["a"], rel=0.05)
        assert_allclose(one.derive("2 * a").interval, 2 * np.array(fit.conf_int()["a"]))
        both = one.derive("a + b")
        assert both.stderr == pytest.approx(np.sqrt(fit.cov[:2, :2].sum()))
        assert np.ptp(both.interval) == pytest.approx(3.92 * both.stderr, rel=0.05)
        for profile in (
            functools.partial(one.profile, "a"),
            functools.partial(one.conf_int, method="profile"),
            functools.partial(one.derive, "a + b", method="profile"),
        ):
            with pytest.raises(ValueError, match="trusts the model's noise"):
                profile()
    with pytest.raises(ValueError, match="errors"):
        line().fit(correlated(), errors="robust")


def test_the_ratio_test_agrees_with_the_interval():
    fit = sandwich_fit(line(), correlated())
    nested = line().fixing({"a": fit.conf_int()["a"][1]})
    small = sandwich_fit(nested, correlated())
    assert fit.lr_test(small).p_value == pytest.approx(0.05, rel=0.1)
    assert "does not change AIC" in str(compare({"small": small, "large": fit}))
    with pytest.raises(ValueError, match="only the smaller"):
        small.lr_test(line().fit(correlated(), check=False))


def test_random_effects_are_clustered_and_have_no_single_free_run():
    text = "dx = 0 * dt\nx(0) = 0\ny ~ normal(x + mean + spread * eta, sd)"
    model = from_equations(text, th={"mean": 0.0, "spread": SD, "sd": SD, "eta": RandomEffect()})
    random = np.random.default_rng(9)
    y = 2 * random.standard_t(3, (24, 1)) + random.normal(size=(24, 4))
    records = [Record(np.arange(4), None, row) for row in y]
    fit, within = sandwich_fit(model, records), y.var(1, ddof=1)
    of_sd = stats.sem(within) / (2 * np.sqrt(within.mean()))
    assert_allclose(
        [fit.stderr["mean"], fit.stderr["sd"]], [stats.sem(y.mean(1)), of_sd], rtol=0.01
    )
    assert_allclose(fit.model.smooth(records)[3].y_mean, fit.model.smooth(records[3]).y_mean)
    with pytest.raises(ValueError, match="random effects give many"):
        model.fit(records, focus="simulation")
