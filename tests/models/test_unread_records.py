"""A record with no reading, such as a subject who was dosed but whose samples were lost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cdkf_tf import Fit, Model, NonlinearModel, Param, Record

TH = {"rate": Param(1.0, lower=0), "r": Param(0.01, lower=0)}
T = np.arange(30) / 8
DOSES = 2.0 * (T % 1 == 0)


def linear(x0_cov=0):
    return Model(lambda p: -p.rate, 1, 0, 1, 0, x0_cov, 1, lambda p: p.r, TH)


def nonlinear():
    drift, output = lambda t, x, u, p: [u[0] - p.rate * x[0]], lambda t, x, u, p: [x[0]]
    return NonlinearModel(drift, output, 0, [0], 0, 1, lambda p: p.r, TH)


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_it_adds_nothing_and_can_be_forecast(build):
    table = pd.DataFrame({"id": list("aabb"), "t": [0, 1, 0, 1], "dose": [3, 0, 2, 0]})
    table["y"] = [np.nan, np.nan, np.nan, 0.8]
    unread, read = Record.from_groups(table, "id", "y", "dose", "t", hold="impulse")
    model = build()
    assert_allclose(model.loglik([unread, read]), stats.norm.logpdf(0.8, 2 / np.e, 0.1), 1e-5)
    assert model.loglik(unread) == 0
    assert_allclose(model.forecast(unread, [2.0], [0.0]).y_mean, 3 / np.e**2, 1e-5)


@pytest.mark.parametrize("x0_cov", [0, "diffuse"])
def test_a_fit_is_that_of_the_other_records(x0_cov, tmp_path):
    y = np.tril(np.exp(-np.subtract.outer(T, T)), -1) @ DOSES
    y += 0.1 * np.random.default_rng(0).normal(size=T.size)
    read, unread = (Record(T, DOSES, readings, "impulse") for readings in (y, y * np.nan))
    model = linear(x0_cov)
    alone, fit = model.fit(read), model.fit([unread, read, unread], robust=True)
    assert_allclose([*fit.th, fit.loglik, fit.nobs], [*alone.th, alone.loglik, alone.nobs], 1e-4)
    assert_allclose(fit.cov, alone.cov, rtol=1e-2)
    statistics = ([test.statistic for test in one.diagnostics().tests[:4]] for one in (fit, alone))
    assert_allclose(*statistics, rtol=1e-2)
    fit.save(tmp_path / "fit.zip")
    assert np.isnan(Fit.load(tmp_path / "fit.zip").records[0].y).all()
