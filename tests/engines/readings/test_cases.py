"""Whole jobs that a Gaussian reading gets wrong."""

import numpy as np
import pytest

from cdkf_tf import Param, Record, UndefinedLikelihoodError, from_equations


def test_a_bearing_that_crosses_the_cut_keeps_its_track():
    model = from_equations(
        """
        dx = -0.05 * (x + 200) * dt + 3 * dw1
        dy = -0.3 * y * dt + s * dw2
        x(0) ~ normal(-200, 10)
        y(0) ~ normal(0, 10)
        bearing ~ angle(atan2(y, x), 0.01)
        distance ~ normal(sqrt(x^2 + y^2), 2)
        """,
        th={"s": Param(8, lower=0)},
    )
    run = model.sim(None, np.arange(150.0), seed=0)
    assert np.sum(np.abs(np.diff(run.y[0])) > 6) > 20
    record = Record(run.t, None, run.y)
    assert np.abs(model.smooth(record).mean - run.x).max() < 8
    ahead = model.predict(record)
    assert ahead.rmse[0] < 0.05 and ahead.coverage[0] > 0.88


def test_an_epidemic_is_fitted_to_its_daily_cases():
    model = from_equations(
        """
        infection = beta * S * I / 2000
        dS = -infection * dt - sqrt(infection) * dw1
        dI = (infection - 0.25 * I) * dt + sqrt(infection) * dw1 - sqrt(0.25 * I) * dw2
        S(0) = 1980
        I(0) = 20
        cases ~ poisson(rho * total(infection))
        """,
        th={"beta": Param(0.4, lower=0), "rho": Param(0.8, lower=0)},
        nonnegative=["S", "I"],
    )
    truth, t = {"beta": 0.6, "rho": 0.5}, np.arange(50.0)
    record = Record(t, None, model.sim(None, t, truth, seed=0).y)
    fit = model.fit(record)
    assert fit.success
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < 0.2
    assert fit.model.particle_loglik(record, seed=0).value == pytest.approx(fit.loglik, abs=1)


def test_a_count_that_the_model_rules_out_is_named():
    model = from_equations("dx = -dt\nx(0) = 2\ny ~ poisson(k * x)", th={"k": 1})
    record = Record([0, 1, 3], None, [2, 1, 1])
    with pytest.raises(UndefinedLikelihoodError, match="reading at t = 3 no chance"):
        model.loglik(record)
    assert model.loglik_at(record, [[1.0]]) == [-np.inf]
