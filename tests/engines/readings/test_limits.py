"""Readings below or above a limit, and diffuse starts."""

import functools
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cdkf_tf import Fit, Model, NonlinearModel, Param, Record, from_equations

R = np.array([[0.3, 0.2], [0.2, 0.5]])


def test_a_limit_on_one_of_two_correlated_readings_is_exact():
    H = np.array([[1.0], [2.0]])
    models = (
        Model(-1, None, 1, H, 0.5, 1, 1, R),
        NonlinearModel(
            lambda t, x, u, p: [-x[0]], lambda t, x, u, p: [x[0], 2 * x[0]], 1, 0.5, 1, 1, R
        ),
    )
    B = H @ H.T + R
    second = stats.norm(1 + B[1, 0] / B[0, 0] * 0.3, np.sqrt(B[1, 1] - B[1, 0] ** 2 / B[0, 0]))
    wanted = stats.norm.logpdf(0.8, 0.5, np.sqrt(B[0, 0])) + second.logsf(2)
    record = Record([0], None, [[0.8], [2]], above=[[False], [True]])
    for model in models:
        assert model.filter(record).loglik == pytest.approx(wanted, abs=1e-12)
    with pytest.raises(ValueError, match="errors correlate"):
        models[0].particle_loglik(record)


@functools.cache
def trend():
    text = """
    dlevel = slope * dt + s * dw1
    dslope = 0.1 * dw2
    dwave = -wave * dt + 0.3 * dw3
    level(0) ~ diffuse()
    slope(0) ~ diffuse()
    wave(0) ~ stationary()
    y ~ normal(level + wave, 0.2)
    """
    return from_equations(text, th={"s": 0.4})


def test_a_limit_that_says_nothing_is_a_gap_even_after_a_diffuse_start():
    model, t = trend(), np.cumsum(np.random.default_rng(0).uniform(0.5, 2, 12))
    y, void = model.sim(None, t, seed=0).y, np.isin(np.arange(12), [1, 6])
    gap, limit = (
        Record(t, None, np.where(void, np.nan, y)),
        Record(t, None, y + 1e3 * void, below=void),
    )
    for ours, theirs in zip(model.loglik_and_grad(limit), model.loglik_and_grad(gap), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-8)
    for method in (model.smooth, model.filter, functools.partial(model.predict, steps=2)):
        ours, theirs = method(limit), method(gap)
        for name in {"mean", "cov", "y_cov", "innovation_cov"} & set(vars(ours)):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-9)


def test_a_diffuse_start_is_fixed_by_the_first_count_above_zero():
    model = from_equations("dx = s * dw\nx(0) ~ diffuse()\ny ~ poisson(exp(x))", th={"s": 0.0})
    record = Record(np.arange(4), None, [0, 0, 400, 380])
    # A flat log mean gives the second count a negative binomial distribution.
    found = model.filter(record)
    assert found.loglik == pytest.approx(stats.nbinom.logpmf(380, 400, 0.5), abs=0.01)
    assert np.isinf(found.cov[:2]).all() and np.isnan(found.standardized[0, :3]).all()
    assert found.mean[0, 2] == pytest.approx(stats.loggamma.mean(400), abs=1e-7)
    assert found.cov[2, 0, 0] == pytest.approx(stats.loggamma.var(400), 1e-6)
    loglik, gradient = model.loglik_and_grad(record, [0.1])
    assert gradient[0] == pytest.approx((model.loglik(record, [0.100001]) - loglik) / 1e-6, 1e-4)


def test_limits_come_from_a_file_and_stay_in_a_saved_fit(tmp_path):
    model = from_equations(
        "dx = -x * dt + dw\nx(0) ~ stationary()\nconc ~ normal(mean + x, 0.3)",
        th={"mean": Param(1)},
    )
    t = np.arange(300.0)
    y = model.sim(None, t, {"mean": 2}, seed=0).y[0]
    frame = pd.DataFrame({"t": t, "conc": np.maximum(y, 2), "BLQ": y < 2, "id": t // 150})
    record = model.read(frame, "t", below="BLQ")
    np.testing.assert_array_equal(record.below[0], y < 2)
    for marks in (frame.BLQ, frame.BLQ.astype(int), frame.BLQ.astype(int).where(frame.BLQ)):
        text = io.StringIO(frame.assign(BLQ=marks).to_csv(index=False))
        parts = model.read(text, by="id", above={"conc": "BLQ"})
        np.testing.assert_array_equal(np.hstack([one.above for one in parts]), record.below)

    fit = model.fit(record)
    assert abs(fit.th[0] - 2) < 3 * fit.stderr["mean"] and fit.diagnostics().ok
    fit.save(tmp_path / "a.fit")
    assert b'"version": 2' in zipfile.ZipFile(tmp_path / "a.fit").read("content.json")
    again = Fit.load(tmp_path / "a.fit")
    np.testing.assert_array_equal(again.records[0].below, record.below)
    assert str(again) == str(fit)
    assert "below" in [line.get_label() for line in fit.plot().axes[0].lines]
    with pytest.raises(ValueError, match="robust=True cannot use readings that are below"):
        model.fit(record, robust=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"below": [0, 1, 0]}, r"below\[0, 1\] is set where y is NaN"),
        ({"below": [1, 0, 0], "above": [1, 0, 0]}, "both below and above"),
        ({"above": [0.5, 0, 0]}, "The limit itself belongs in y"),
        ({"above": np.zeros((2, 3))}, "above has 2 rows but y has 1"),
    ],
)
def test_bad_marks_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Record([0, 1, 2], None, [1, np.nan, 2], **options)
