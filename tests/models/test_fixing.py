"""Nested models by `fixing`, lists of records, and diagnostics on other records."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cdkf_tf import Fit, Param, Record, from_equations
from tests.results.fitted import NOISE, T, U, panel_fit, plain, plain_fit, readings, regression

DECAY = "dx = -k * x * dt + s * dw\nx(0) ~ normal(3, 1)\ny ~ normal(x + c, 0.3)"


def test_a_nested_model_has_the_restricted_least_squares():
    record, larger = readings(2, 4), plain_fit()
    fit = plain().fixing({"a": 2.1}).fit(record, check=False)
    rest = record.y[0] - 2.1 * U[0]
    assert fit.names == ("b",) and plain().names == ("a", "b") and fit.params["a"] == 2.1
    assert_allclose(fit.th, U[1] @ rest / (U[1] @ U[1]), rtol=1e-5)
    z = (larger.params["a"] - 2.1) / larger.stderr["a"]
    assert larger.lr_test(fit)[:2] == (pytest.approx(z**2, rel=1e-3), 1)
    assert larger.model.fixing(["a"]).loglik(record) == pytest.approx(larger.loglik)


@pytest.mark.parametrize("linear", [True, False])
def test_fixed_equations_are_those_declared_so(linear, tmp_path):
    th = {"k": Param(0.2, lower=0, prior=stats.expon()), "s": Param(0.3, lower=0), "c": 0.0}
    whole = from_equations(DECAY, th=th, linear=linear)
    record = Record(T, None, whole.sim(None, T, seed=0).y)
    value, slopes = whole.loglik_and_grad(record, {"k": 0.25})
    nested = whole.fixing({"k": 0.25})
    assert_allclose(np.append(*nested.loglik_and_grad(record)), [value, *slopes[1:]], rtol=1e-6)
    fit = nested.fit(record)
    assert fit.logpost == fit.loglik
    fit.save(tmp_path / "nested.fit")
    again = Fit.load(tmp_path / "nested.fit").model
    assert again.names == ("s", "c") and again.loglik(record) == pytest.approx(fit.loglik)


def test_fixing_a_per_record_parameter_makes_it_common():
    fit = panel_fit()
    nested = fit.model.fixing({"a": 1.5})
    errors = [
        one.y[0] - 1.5 * U[0] - fit.params["b"] * one.known["c"] * U[1] for one in fit.records
    ]
    assert nested.loglik(list(fit.records)) == pytest.approx(stats.norm.logpdf(errors).sum())
    with pytest.raises(ValueError, match="one record's value"):
        fit.model.fixing({"a[r0]": 1})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"z": 1}, "unknown parameter 'z'"),
        ({"a": -1}, "outside its bounds"),
        ({"a": np.nan}, "of a"),
    ],
)
def test_what_cannot_be_fixed(given, message):
    model = regression(lambda p: [p.a, 1], {"a": Param(1, lower=0)})
    with pytest.raises(ValueError, match=message):
        model.fixing(given)
    with pytest.raises(TypeError, match="dict"):
        model.fixing([0.3])


def test_a_list_gives_each_record_its_own_values():
    model = regression(lambda p: [p.a, p.b], {"a": Param(1, per_record=True), "b": 1.0})
    records = [readings(1, 4), readings(2, 4)]
    means = [a * U[0] + 3 * U[1] for a in (5, 7)]
    for th in ([5, 7, 3], {"a[0]": 5, "a[1]": 7, "b": 3}):
        assert_allclose([one.predictions[0] for one in model.filter(records, th)], means)
        assert_allclose([one.y_mean[0] for one in model.smooth(records, th)], means)
        found = model.predict(tuple(records), None, th, start=10)
        assert_allclose([one.y_mean[0] for one in found], np.array(means)[:, 10:])
    with pytest.raises(ValueError, match="in record 1, start is 30"):
        model.predict([records[0], Record(T[:9], U[:, :9], NOISE[:9])], start=30)
    with pytest.raises(TypeError, match="expected a Record"):
        model.filter([records[0], 3])


def test_diagnostics_on_other_records():
    fit, random = plain_fit(), np.random.default_rng(5)
    noise = random.normal(size=60)
    (mean,) = (
        test
        for test in fit.diagnostics(data=Record(T, U, fit.th @ U + noise + 2)).tests
        if test.name == "mean"
    )
    assert not mean.passed and fit.diagnostics().ok
    assert fit.diagnostics(data=list(fit.records)).tests == fit.diagnostics().tests
    figure = fit.plot_diagnostics(data=Record(T, U, fit.th @ U + noise))
    assert_allclose(figure.axes[0].lines[0].get_ydata(), noise, atol=1e-9)
    with pytest.raises(ValueError, match="none for the record 'new'"):
        panel_fit().diagnostics(data=readings(1, 4, name="new", known={"c": 1}))
