"""The thesis's examples and four real records, against figures that others computed."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from cdkf_tf import FitWarning, IdentifiabilityWarning, Record
from experiments.common import read_data
from experiments.records import building
from experiments.records import published as real_records
from experiments.thesis import examples, nile
from tests import reference


def need(name):
    try:
        read_data(name)
    except FileNotFoundError as error:
        pytest.skip(str(error))


def assert_within_sampling_error(statistic, values, expected, rounding):
    """Four bootstrap standard errors, and the rounding of the expected figure."""
    draws = np.random.default_rng(0).choice(values, (300, len(values)))
    error = np.std([statistic(draw) for draw in draws])
    assert abs(statistic(values) - expected) <= 4 * error + rounding


@pytest.mark.parametrize("number", examples.EXAMPLES)
def test_thesis_example(number):
    sd, error, longer_error, at_start, at_estimate = examples.EXAMPLES[number].expected
    study, longer = examples.study(number, 200, everything=True), examples.study(number, 60, 1000)
    assert study.failed == longer.failed == 0
    for statistic, values, expected, rounding in (
        (np.std, study.estimates.ravel(), sd, 0.02 * sd),
        (np.median, study.measures["relative error"], error, 0.02 * error),
        (np.median, examples.relative_error(number, longer.estimates), longer_error, 5e-5),
        (np.mean, study.measures["chi at start"], at_start, 0.5),
        (np.mean, study.measures["chi at estimate"], at_estimate, 0.5),
    ):
        assert_within_sampling_error(statistic, values, expected, rounding)


def test_coverage_and_spread_of_the_first_example():
    study = examples.study(1, 1000)
    assert np.all((study.coverage >= 0.93) & (study.coverage <= 0.97))
    assert_allclose(study.spread, study.cramer_rao, rtol=0.1)


def test_nile_by_mle_fit():
    result = nile.fit()[1]
    assert result.success
    assert_allclose(result.x, [1469.18, 15098.5], rtol=1e-4)
    assert result.fun == pytest.approx(632.5456, abs=1e-4)


def test_nile_from_a_diffuse_start():
    record, fit = real_records.fit_nile()
    assert_allclose(fit.th, [1469.1, 15099], rtol=1e-4)
    assert fit.loglik == pytest.approx(-632.5456, abs=1e-4) and fit.nobs == 99
    smoothed = fit.model.smooth(record)
    ours = smoothed.mean[0], smoothed.cov[:, 0, 0]
    assert_allclose(ours, real_records.statsmodels_levels(record, fit), rtol=1e-9)


@pytest.mark.parametrize("seconds", [86400, 1])
def test_house(seconds):
    need("armadillo.csv")
    fit, units = real_records.fit_house(seconds), real_records.in_units(seconds)
    _, estimates, errors = np.transpose(list(real_records.HOUSE.values()))
    assert fit.success and fit.loglik == pytest.approx(331.057569, abs=1e-5)
    assert_allclose(fit.th / units, estimates, rtol=1e-3)
    assert_allclose(list(fit.stderr.values()) / units, errors, rtol=0.01)


def test_heater():
    need("tclab_sine.csv")
    need("tclab_step.csv")
    sine = real_records.heater_record("tclab_sine.csv")
    model = real_records.heater_model(sine.y[0, 0])
    planned = model.identifiability(sine.t, sine.u)
    assert (planned.rank, planned.undetermined) == (3 + 1, ("Ub", "CpH", "CpS"))
    with pytest.warns(IdentifiabilityWarning, match="Not determined: Ub, CpH, CpS"):
        fit = model.fit(sine)
    assert fit.success and fit.loglik == pytest.approx(-64.1971, abs=1e-4)
    assert_allclose([fit.params["Ua"], fit.params["sd"]], [0.041672, 0.25984], rtol=2e-5)
    assert np.isinf(fit.stderr["Ub"]) and fit.stderr["Ua"] < 1e-4

    step = real_records.heater_record("tclab_step.csv")
    predicted = real_records.predict_step_test(fit).y_mean[0]
    Ua, Ub, CpH, CpS, _ = fit.th

    def rates(rise, _):
        flow = Ub * (rise[0] - rise[1])
        return [(0.032 * 50 - Ua * rise[0] - flow) / CpH, flow / CpS]

    assert np.all(step.u[1, :-1] == 50)
    assert_allclose(predicted, step.y[0, 0] + integrate.odeint(rates, [0, 0], step.t)[:, 1], 1e-6)


@pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
@pytest.mark.parametrize("name", building.EXPECTED)
def test_building(name):
    need("building.csv")
    frame = read_data("building.csv")
    train, whole = (
        Record.from_frame(rows, "Ti", ["Ta", "Ph"], "time", "h") for rows in (frame[:624], frame)
    )
    fit = building.models(frame.Ti[0])[name].fit(train)
    loglik, loss, times, scores = building.figures(name, fit, whole)
    expected_loglik, expected_loss, expected_times, expected_scores = building.EXPECTED[name]
    assert loglik == pytest.approx(expected_loglik, abs=1e-3)
    assert_allclose([loss, scores], [expected_loss, expected_scores], atol=0.005)
    for found, expected in zip(times, expected_times, strict=True):
        assert_allclose(found, expected, atol=0.05 if expected[0] < 10 else 0.5)


@pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
def test_the_heaters_interval_holds_a_capacity_that_a_fit_of_its_own_accepts():
    need("building.csv")
    frame = read_data("building.csv")[:624]
    record = Record.from_frame(frame, "Ti", ["Ta", "Ph"], "time", "h")
    model = building.models(frame.Ti[0])["TiTeTh"]
    fit = model.fit(record)
    held = model.fixing({"Ch": 75}).fit(record, starts=40, seed=0)
    assert 2 * (fit.loglik - held.loglik) < 1.96**2
    assert fit.conf_int()["Ch"][1] > 75


def test_the_two_state_building_passes_its_nearest_maximum():
    need("building.csv")
    frame = read_data("building.csv")[:624]
    record = Record.from_frame(frame, "Ti", ["Ta", "Ph"], "time", "h")
    with pytest.warns(FitWarning):
        fit = building.models(frame.Ti[0])["TiTe"].fit(record)
    p = SimpleNamespace(**fit.params)
    air, wall, out = 1 / (p.Ci * p.Rie), 1 / (p.Ce * p.Rie), 1 / (p.Ce * p.Rea)
    spec = {"F": [[-air, air], [wall, -wall - out]], "C": [[0, 1 / p.Ci], [out, 0]], "H": [[1, 0]]}
    spec |= {"G": np.diag([p.si, p.se]), "x0_mean": [frame.Ti[0], p.Te0], "x0_cov": 0.1}
    M = reference.matrices(spec | {"w_cov": 1, "v_cov": p.sv**2}, None)
    assert fit.loglik > 682.7
    assert fit.loglik == pytest.approx(reference.loglik(M, record.t, record.u, record.y), abs=1e-4)
