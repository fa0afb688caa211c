"""Real records of several runs. They are skipped where their files are missing."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from experiments.common import read_data
from experiments.records import heater_runs, populations, theophylline


def table(name):
    try:
        return read_data(name)
    except FileNotFoundError as error:
        pytest.skip(str(error))


def test_three_heater_runs_with_a_dead_time():
    """The figures are those of a filter in statsmodels."""
    table("tclab_runs.csv")
    fit = heater_runs.fit_runs()
    assert fit.success and fit.loglik == pytest.approx(2250.604, abs=1e-3)
    assert (fit.params["L"], fit.stderr["L"]) == pytest.approx((2.69, 0.58), abs=0.01)
    own = [fit.params[f"T0[{run}]"] for run in (1, 2, 3)]
    assert own == pytest.approx([22.968, 24.098, 23.769], abs=1e-3)


def test_pooled_theophylline_is_least_squares_on_the_closed_form():
    data = table("theoph.csv")

    def curve(t, ka, ke, V):
        return data.Dose * ka / (V * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

    expected, _ = curve_fit(curve, data.Time, data.conc, [1, 0.1, 1], xtol=1e-12, ftol=1e-14)
    fit = theophylline.fit_pooled()
    assert fit.success and fit.loglik == pytest.approx(-235.6095, abs=1e-4)
    assert fit.th[:3] == pytest.approx(expected, rel=1e-4)


def test_theophylline_with_random_effects():
    """The figures are those of a quadrature on the closed form."""
    table("theoph.csv")
    model, records = populations.theophylline()
    fit = model.fit(records)
    assert fit.success and fit.loglik == pytest.approx(-177.7399, abs=1e-3)
    assert fit.th == pytest.approx([-2.4591, 0.4809, -3.2267, 0.6592, 0.1675, 0.7082], abs=3e-4)
    errors = [0.051, 0.199, 0.060, 0.153, 0.036, 0.048]
    assert list(fit.stderr.values()) == pytest.approx(errors, abs=1e-3)


def test_phenobarbital_with_random_effects():
    table("pheno.csv")
    model, records = populations.phenobarbital()
    fit = model.fit(records)
    assert fit.success and fit.loglik == pytest.approx(-435.387, abs=2e-3)
    expected = [0.0046169, 0.97526, 0.15862, 0.028963, 0.027868, 0.013240]
    assert fit.derive(list(populations.NONMEM), method="wald").value == pytest.approx(
        expected, 3e-3
    )
    test = fit.lr_test(model.fixing({"theta3": 0}).fit(records))
    assert test.statistic == pytest.approx(4.50, abs=0.01)
