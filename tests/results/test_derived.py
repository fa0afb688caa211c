"""Derived figures, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cdkf_tf import FitWarning, IdentifiabilityWarning, Model, Param, Record
from cdkf_tf.results.control import response
from tests.results.fitted import (
    U,
    least_squares,
    panel_fit,
    plain,
    plain_fit,
    readings,
    regression,
    room_fit,
)

Z = stats.norm.ppf(0.975)


def fieller(record):
    """With a known variance, the ends of the profile interval of a / b solve this quadratic."""
    (a, b), V = least_squares(record)
    terms = [b * b - Z**2 * V[1, 1], -2 * (a * b - Z**2 * V[0, 1]), a * a - Z**2 * V[0, 0]]
    return np.sort(np.roots(terms))


def test_the_delta_method():
    (a, b), cov = least_squares(readings(2, 4))
    found = plain_fit().derive(lambda p: p.c * p.a / p["b"])
    slopes = 3 * np.array([1 / b, -a / b**2])
    error = np.sqrt(slopes @ cov @ slopes)
    assert type(found.value) is type(found.stderr) is float and not found.profiled
    assert_allclose([found.value, found.stderr], [3 * a / b, error], rtol=1e-5)
    assert_allclose(found.interval, [3 * a / b - Z * error, 3 * a / b + Z * error], rtol=1e-5)


def test_arrays_positions_and_constants():
    fit = plain_fit()
    found = fit.derive(lambda p: [[p[0], math.exp(p[1])], [p.c, sum(p)]], level=0.5)
    cov = least_squares(readings(2, 4))[1]
    errors = [[cov[0, 0] ** 0.5, np.exp(fit.th[1]) * cov[1, 1] ** 0.5], [0, cov.sum() ** 0.5]]
    assert_allclose(found.stderr, errors, rtol=1e-5)
    high = found.value + stats.norm.ppf(0.75) * found.stderr
    high[0, 1] = np.exp(fit.conf_int(0.5)["b"][1])
    assert_allclose(found.interval[1], high)
    assert found.to_frame().shape == (4, 5) and "25 %" in str(found)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_profile_of_a_ratio_is_fiellers_interval(unit):
    found = plain_fit().derive(lambda p: unit * p.a / p.b, method="profile")
    assert_allclose(found.interval, unit * fieller(readings(2, 4)), rtol=1e-5)


def test_a_skewed_figure_gets_its_profile_unasked():
    record = readings(2, 0.4)
    fit = plain().fit(record, check=False)
    found = fit.derive(lambda p: p.a / p.b)
    assert found.profiled and "profile" in str(found)
    assert_allclose(found.interval, fieller(record), rtol=1e-3)
    assert not fit.derive(lambda p: p.a / p.b, method="wald").profiled


def test_rounding_is_no_slope_and_a_faint_slope_is_no_rounding():
    fit = plain_fit()
    found = fit.derive(lambda p: [(p.a / 7 + p.b / 7) * 7 / (p.a + p.b), 1e9 + p.a])
    assert_allclose(found.stderr, [0, fit.stderr["a"]], rtol=1e-4)
    assert not found.profiled.any()


def test_a_figure_at_its_own_turning_point():
    fit = plain_fit()
    found = fit.derive(lambda p: (p.a - fit.params["a"]) ** 2)
    reach = (Z * fit.stderr["a"]) ** 2
    assert_allclose(found.interval, [0, reach], atol=1e-3 * reach)


@pytest.mark.parametrize(
    ("slope", "unseen"),
    [(lambda p: p.a * p.c, lambda p: p.a / p.c), (lambda p: p.a + 1e6 * p.c, lambda p: p.c)],
)
def test_along_a_ridge(slope, unseen):
    record = readings(2, 4)
    model = regression(lambda p: [slope(p), p.b], {"a": 3.0, "b": 1.0, "c": 1e-6})
    with pytest.warns(IdentifiabilityWarning):
        fit = model.fit(record, check=False)
    (a, _), cov = least_squares(record)
    seen = fit.derive(slope, method="profile")
    assert_allclose([seen.value, seen.stderr], [a, cov[0, 0] ** 0.5], rtol=1e-4)
    assert_allclose(seen.interval, a + Z * seen.stderr * np.array([-1, 1]), rtol=1e-4)
    assert_allclose(fit.gain().stderr, [np.sqrt(cov.diagonal())], rtol=1e-4)
    assert fit.derive(lambda p: (p.a / 7 + p.c / 7) * 7 / (p.a + p.c)).stderr == 0
    for function in (unseen, lambda p: p.a, lambda p: p.a + p.b):
        found = fit.derive(function)
        assert found.stderr == np.inf and found.interval == (-np.inf, np.inf)


@pytest.mark.parametrize("power", [1, 2])
def test_on_a_bound(power):
    record = readings(2, -0.2)
    model = regression(lambda p: [p.a, p.b**power], {"a": 1.0, "b": Param(1, lower=0)})
    with pytest.warns(FitWarning, match="bound"):
        fit = model.fit(record, check=False)
    best, cov = least_squares(record)

    def least(weights, value):
        """The criterion where weights · (a, b) = value, and b is not negative."""
        point = best + cov @ weights * (value - weights @ best) / (weights @ cov @ weights)
        if point[1] < 0:
            point = np.array([value / weights[0], 0])
        return (point - best) @ U @ U.T @ (point - best) / 2

    def end(weights, far):
        start = weights[0] * fit.params["a"]
        limit = least(np.array([0, 1]), 0) + Z**2 / 2
        return optimize.brentq(lambda value: least(weights, value) - limit, start, start + far)

    own = fit.derive(lambda p: p.b**power)
    assert np.isnan(own.stderr)
    assert_allclose(own.interval, [0, end(np.array([0, 1]), 1)], atol=1e-4)
    total, weights = fit.derive(lambda p: p.a + 5 * p.b**power), np.array([1, 5])
    assert total.stderr == pytest.approx(fit.stderr["a"])
    assert_allclose(total.interval, [end(weights, -2), end(weights, 2)], rtol=1e-4)


def test_parameters_that_run_off_together():
    record = readings(2, -0.2)
    th = {"a": Param(1, lower=0), "c": Param(1, lower=0)}
    with pytest.warns(FitWarning, match="Ran off"):
        fit = regression(lambda p: [p.a * p.c, p.a], th).fit(record, check=False)
    product, squares = fit.derive(lambda p: p.a * p.c), U[0] @ U[0]
    slope, error = U[0] @ record.y[0] / squares, squares**-0.5
    assert_allclose([product.value, product.stderr], [slope, error], rtol=1e-3)
    assert_allclose(product.interval, [slope - Z * error, slope + Z * error], rtol=1e-3)
    assert fit.derive(lambda p: p.c).stderr == np.inf


def test_each_records_own_values():
    fit = panel_fit()
    assert fit.derive(lambda p: p["a[r3]"]).stderr == pytest.approx(fit.stderr["a[r3]"])
    own = fit.derive(lambda p: [p.a, p.b * p.c], record="r3")
    assert_allclose(own.value, [fit.params["a[r3]"], 4 * fit.params["b"]])
    assert_allclose(fit.gain(record=3).stderr[0], own.stderr)
    assert fit.time_constants().value == [1]
    for ask in (fit.gain, fit.plot_bode, lambda: fit.derive(lambda p: p.a)):
        with pytest.raises(ValueError, match="record="):
            ask()
    with pytest.raises(ValueError, match="different values of c"):
        fit.derive(lambda p: p.c)
    with pytest.raises(ValueError, match="none of the fit's records"):
        fit.gain(record="r99")


def test_time_constants_and_gains():
    fit = room_fit()
    times, gains = fit.time_constants(), fit.gain()
    assert_allclose([times.value[0], times.stderr[0]], [fit.params["tau"], fit.stderr["tau"]])
    assert_allclose(gains.value, [[1, fit.params["gain"]]])
    assert_allclose(gains.stderr, [[0, fit.stderr["gain"]]], atol=1e-8)
    assert_allclose([end[0, 0] for end in gains.interval], 1)
    assert gains.labels[1] == "heater → inside"
    by_profile = fit.time_constants(method="profile").interval
    assert_allclose(np.ravel(by_profile), fit.profile("tau").interval, rtol=1e-4)


def test_the_gain_beside_an_integrator():
    # Input 0 feeds a lag. Input 1 feeds an integrator, which only output 1 sees.
    F, C, H = np.diag([-0.5, 0.0]), np.diag([1.0, -1.0]), np.array([[3.0, 0], [1, 1]])
    basis = np.array([[1.0, 0.3], [-0.7, 2]])
    for S in (np.eye(2), basis):
        inverse = np.linalg.inv(S)
        gain = response.steady_gain(S @ F @ inverse, S @ C, H @ inverse, np.ones((2, 2)))
        assert_allclose(gain, [[7, 1], [3, -np.inf]])
        assert_allclose(response.time_constants(S @ F @ inverse), [2, np.inf])
    assert_allclose(response.time_constants(np.array([[-0.25, 3], [-3, -0.25]])), [4, 4])


def test_bad_input():
    fit = plain_fit()
    for function, error, text in (
        (2.0, TypeError, "takes a function"),
        (lambda p: p.d, ValueError, "unknown parameter 'd'"),
        (lambda p: None, TypeError, "must return a number"),
        (lambda p: (-p.a) ** 0.5, ValueError, "complex"),
        (lambda p: math.nan, ValueError, "NaN"),
        (lambda p: np.float32(p.a), TypeError, "too coarse"),
    ):
        with pytest.raises(error, match=text):
            fit.derive(function)
    unforced = Model(-1, None, 0, 1, 0, 0, 0, lambda p: p[0], [Param(1, lower=0)], solver="exact")
    with pytest.raises(ValueError, match="needs an input"):
        unforced.fit(Record(np.arange(60), None, U[0]), check=False).gain()
