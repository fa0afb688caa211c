"""`focus="simulation"`, against SciPy's least squares on a free run in closed form."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from cdkf_tf import Fit, Param, Record, compare, from_equations

T = np.arange(180.0)
U = np.sign(np.sin(T / 9))
LAG = "dx = (k * u - x) / tau * dt + {} * dw\nx(0) = 0\ny ~ normal(x + c, {})"
TH = {"k": 1.0, "tau": Param(5, lower=0), "c": Param(0, fixed=True)}
NOISE = {"s": Param(0.1, lower=0), "sd": Param(0.1, lower=0)}


def lag(k, tau, u=U):
    pole = np.exp(-1 / tau)
    return signal.lfilter([0, k * (1 - pole)], [1, -pole], u)


def plant(seed=0, offset=0.0):
    """Two lags and a slow disturbance, of which the model has one lag."""
    slow, white = np.random.default_rng(seed).normal(size=(2, T.size))
    return Record(T, U, lag(1, 2, lag(2, 6)) + lag(1, 8, slow) + 0.2 * white + offset)


def least_squares(record):
    return optimize.least_squares(lambda p: lag(*p) - record.y[0], [1, 5], xtol=1e-12).x


@functools.cache
def model(linear=True):
    return from_equations(LAG.format("s", "sd"), "u", TH | NOISE, linear=linear)


@functools.cache
def fitted(linear=True):
    return model(linear).fit(plant(), focus="simulation")


@pytest.mark.parametrize("linear", [True, False])
def test_it_is_least_squares_and_then_the_noise(linear):
    fit, record = fitted(linear), plant()
    assert_allclose(fit.th[:2], least_squares(record), rtol=1e-3)
    noise = model().fixing(dict(zip(("k", "tau"), fit.th, strict=False))).fit(record)
    assert_allclose(fit.th[2:], noise.th, rtol=1e-3)
    assert fit.success and fit.loglik == pytest.approx(fit.model.loglik(record))
    runs = [one.model.predict(record, None).rmse for one in (fit, model().fit(record))]
    assert runs[0] < runs[1]


@pytest.mark.parametrize(("s", "sd"), [("0.3", "0"), ("0.3", "0.1"), ("0.02 * tau", "0.1")])
def test_noise_that_is_given_or_absent_leaves_least_squares(s, sd):
    text = LAG.format(s, sd).replace("x(0) = 0", "x(0) ~ normal(0, 0.5)")
    fit = from_equations(text, "u", TH).fit(plant(), focus="simulation", check=False)
    assert_allclose(fit.th, least_squares(plant()), rtol=2e-3)


def test_an_unknown_start_is_estimated_too():
    text = "dx = -x / tau * dt + s * dw\nx(0) ~ diffuse()\ny ~ normal(x, 0.1)"
    y = 10 * np.exp(-T / 40) + 0.1 * np.random.default_rng(0).normal(size=T.size) + np.sin(T) / 5
    decay = from_equations(text, th={"tau": Param(20, lower=0), "s": NOISE["s"]})
    fit = decay.fit(Record(T, None, y), focus="simulation")
    expected = optimize.least_squares(lambda p: p[0] * np.exp(-T / p[1]) - y, [9, 30]).x[1]
    assert fit.params["tau"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("start", "offset"), [("normal(0, 100)", 0.0), ("normal(0, 4)", 6.0)])
def test_so_is_one_that_is_vague_or_wrong(start, offset):
    text = LAG.format("s", "sd").replace("x(0) = 0", f"x(0) ~ {start}")
    y = plant().y[0] + offset * np.exp(-T / 8)
    fit = from_equations(text, "u", TH | NOISE).fit(Record(T, U, y), focus="simulation")
    found = optimize.least_squares(lambda p: lag(*p[:2]) + p[2] * np.exp(-T / p[1]) - y, [1, 5, 0])
    assert_allclose(fit.th[:2], found.x[:2], rtol=0.01)
    assert "at an estimate" in fit.message


def test_a_disturbances_own_dynamics_are_noise():
    text = (
        LAG.format(0, 0.2).replace("+ c,", "+ c + d,")
        + "\ndd = -d / slow * dt + s * dw2\nd(0) ~ stationary()"
    )
    th = TH | {"slow": Param(3, lower=0), "s": NOISE["s"]}
    fit = from_equations(text, "u", th).fit(plant(), focus="simulation", check=False)
    assert_allclose(fit.th[:2], least_squares(plant()), rtol=1e-3)
    assert "the noise: slow, s" in fit.message


def test_lognormal_readings_get_least_squares_of_their_logarithms():
    text = LAG.format("s", "sd").replace("y ~ normal", "y ~ lognormal")
    fit = from_equations(text, "u", TH | NOISE).fit(
        Record(T, U, np.exp(plant().y)), focus="simulation"
    )
    assert_allclose(fit.th, fitted().th, rtol=2e-3)
    assert_allclose(list(fit.stderr.values()), list(fitted().stderr.values()), rtol=0.05)


def test_records_keep_their_own_values():
    own = from_equations(LAG.format("s", "sd"), "u", TH | NOISE | {"c": Param(0, per_record=True)})
    records = [plant(1, 3), plant(2, -1)]
    fit = own.fit(records, focus="simulation", starts=3, seed=0)
    y = np.array([record.y[0] for record in records])
    found = optimize.least_squares(lambda p: (lag(*p[:2]) + p[2:, None] - y).ravel(), [1, 5, 0, 0])
    assert_allclose(fit.th[:4], found.x, rtol=1e-3)
    assert fit.agreed == 3 and fit.model.loglik(records) == pytest.approx(fit.loglik)


def test_its_errors_are_the_scatter_of_its_estimates():
    fits = [model().fixing(["sd"]).fit(plant(seed), focus="simulation") for seed in range(4)]
    scatter = np.std([least_squares(plant(seed))[0] for seed in range(300)])
    assert np.mean([fit.stderr["k"] for fit in fits]) == pytest.approx(scatter, rel=0.35)


def test_it_says_what_it_is(tmp_path):
    fit, plain = fitted(), model().fit(plant())
    fit.save(tmp_path / "run.fit")
    for one in fit, Fit.load(tmp_path / "run.fit"):
        assert (one.focus, one.errors, plain.focus) == ("simulation", "sandwich", "prediction")
        assert "minimised over k, tau" in str(one) and "the noise: s, sd" in str(one)
        assert np.isnan([one.aic, one.bic]).all() and one.agreed == 1
        assert_allclose(one.gain().stderr, fit.stderr["k"], rtol=1e-4)
        with pytest.raises(ValueError, match="not maximised"):
            compare({"run": one, "plain": plain})
        with pytest.raises(ValueError, match="not maximised"):
            plain.lr_test(one)


@pytest.mark.parametrize(
    ("fixed", "options", "message"),
    [
        ([], {"robust": True}, "outliers"),
        ([], {"errors": "hessian"}, "correlated"),
        ([], {"focus": "free"}, "focus"),
        (["k", "tau"], {}, "nothing to fit"),
    ],
)
def test_refusals(fixed, options, message):
    with pytest.raises(ValueError, match=message):
        model().fixing(fixed).fit(plant(), **{"focus": "simulation"} | options)
