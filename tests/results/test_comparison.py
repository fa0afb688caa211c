"""Comparing fits, and what a fit says of itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import Fit, FitWarning, Param, Record, compare
from cdkf_tf.data.record import blanked
from cdkf_tf.results.fit.fit import with_outliers
from tests.results.fitted import (
    NOISE,
    T,
    U,
    panel_fit,
    plain,
    plain_fit,
    readings,
    regression,
    room,
    room_fit,
)


def test_the_table():
    # The second slope's t² is 3, which AIC takes for real and BIC does not.
    residual = NOISE - U.T @ np.linalg.lstsq(U.T, NOISE)[0]
    slope = np.sqrt(3 * np.linalg.inv(U @ U.T)[1, 1])
    record = Record(T, U, U[0] + slope * U[1] + residual)
    small = regression(lambda p: [p.a, 0], {"a": 2.0}).fit(record, check=False)
    fits = {"<i>one</i>": small, "two": plain().fit(record, check=False)}
    table = compare(fits)
    assert table.best == "two" and compare(fits, criterion="bic").best == "<i>one</i>"
    top = stats.norm.logpdf(residual).sum()
    frame = table.to_frame()
    assert_allclose(frame.loglik, [top - 1.5, top])
    assert_allclose(frame.aic, [5 - 2 * top, 4 - 2 * top])
    assert_allclose(frame.bic, [3 + np.log(60) - 2 * top, 2 * np.log(60) - 2 * top])
    assert list(frame.verdict) == ["about as good", "best"]
    assert "<i>" in str(table) and "<i>" not in table._repr_html_()


def test_other_data_are_refused():
    other = plain().fit(readings(2, 4.001), check=False)
    with pytest.raises(ValueError, match=r"'a' and 'b' .* same data"):
        compare({"a": plain_fit(), "b": other})
    for fits in ([plain_fit()], {"a": plain()}):
        with pytest.raises(TypeError, match="compare takes"):
            compare(fits)


def test_diffuse_starts_of_different_sizes_are_refused():
    diffuse = room(x0_cov="diffuse").fit(room_fit().records)
    with pytest.raises(ValueError, match="diffuse"):
        compare({"given": room_fit(), "diffuse": diffuse})


def test_fits_with_different_outliers_are_refused():
    record, mask = readings(2, 4), (T == 7)[None]
    robust = with_outliers(plain().fit(blanked(record, mask), check=False), [record])
    assert_array_equal(robust.outliers[0], mask)
    assert robust.records == (record,) and not plain_fit().outliers[0].any()
    assert "59 observations, with 1 more left out" in robust.summary()
    for ask in (lambda: compare({0: robust, 1: plain_fit()}), lambda: robust.lr_test(plain_fit())):
        with pytest.raises(ValueError, match="different outliers"):
            ask()


def test_with_a_prior(tmp_path):
    prior, record = stats.norm(1, 0.05), readings(2, 0)
    model = regression(lambda p: [p.a, 0], {"a": Param(1, prior=prior)})
    fit = model.fit(record, check=False)
    mode = (U[0] @ record.y[0] + 400) / (U[0] @ U[0] + 400)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(record.y[0] - mode * U[0]).sum())
    assert fit.logpost == pytest.approx(fit.loglik + prior.logpdf(mode)) and fit.agreed == 1
    assert "posterior mode" in fit.summary() and "Mostly from the priors" in fit.summary()
    free = plain().fit(record, check=False)
    with pytest.raises(ValueError, match="without priors"):
        free.lr_test(fit)
    with pytest.warns(FitWarning, match="With priors"):
        compare({"prior": fit, "free": free})
    fit.save(tmp_path / "saved")
    assert Fit.load(tmp_path / "saved", model).summary() == fit.summary()
    with pytest.raises(ValueError, match="priors differ"):
        Fit.load(tmp_path / "saved", regression(lambda p: [p.a, 0], {"a": 1.0}))


def test_the_summary_gives_the_diagnostics_and_the_checks():
    fit = plain().fit(Record(T, U, 3 * np.sin(T / 5)), check=False)
    assert fit.diagnostics().verdict in fit.summary() and "whiteness" in fit.summary()
    assert "Note: (F, C) is not controllable" in fit.summary()
    assert fit.logpost == fit.loglik


@pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
def test_profile_intervals_are_marked():
    model = regression(lambda p: [p.a, p.b], {"a": 1.0, "b": Param(1, lower=0)})
    fit = model.fit(readings(2, -0.2), check=False)
    (row,) = (line for line in fit.summary().splitlines() if line.startswith("b "))
    assert "on a bound" in row and row.endswith("*") and f"{fit.conf_int()['b'][1]:.6g}" in row
    assert fit.to_frame().loc["b", ["profiled", "status"]].tolist() == [True, "on a bound"]


def test_many_records_make_a_short_summary_and_a_long_frame():
    fit = panel_fit()
    assert "a[r3]" not in fit.summary() and "per record" in fit.summary()
    row = fit.to_frame().loc["a[r3]"]
    assert (row.estimate, row.stderr) == (fit.params["a[r3]"], fit.stderr["a[r3]"])
    assert (row.low, row.high) == fit.conf_int()["a[r3]"]
    assert plain_fit().to_frame().status.tolist() == ["estimated", "estimated", "fixed"]
