"""`robust=True` against the fit in which the spoilt readings are simply missing."""

import functools
import warnings

import numpy as np
import pytest

from cdkf_tf import Fit, FitWarning, Model, NonlinearModel, Param, Record
from experiments import outliers


@functools.cache
def case(name):
    return outliers.CASES[name]()


def simulated(name, seed=0):
    chosen = case(name)
    return chosen.model.sim(chosen.u, chosen.t, seed=seed).y


def fit_of(name, y, **options):
    chosen = case(name)
    return chosen.model.fit(Record(chosen.t, chosen.u, y), chosen.start, check=False, **options)


@pytest.mark.parametrize("name", outliers.CASES)
@pytest.mark.parametrize("kind", list(outliers.KINDS)[1:])
def test_three_per_cent_of_spikes(name, kind):
    for seed in range(2):
        found = outliers.trial(case(name), outliers.KINDS[kind], seed)
        assert found.robust < 1 < found.plain


@pytest.mark.parametrize("name", outliers.CASES)
def test_clean_data_give_the_plain_fit(name):
    y = simulated(name)
    robust = fit_of(name, y, robust=True)
    assert not robust.outliers[0].any()
    np.testing.assert_array_equal(robust.th, fit_of(name, y).th)


@pytest.mark.parametrize("where", [[0], [1], [0, 1, 2], [1, 2, 3], [199], [100, 101, 102]])
def test_outliers_where_the_state_is_unknown(where):
    """A diffuse start, or a long gap, takes in any reading and then turns the good ones away."""
    y = simulated("trend")
    y[0, 70:100] = np.nan
    y[0, where] += 60
    fit = fit_of("trend", y, robust=True)
    assert np.flatnonzero(fit.outliers[0]).tolist() == where


@pytest.mark.parametrize("name", ["trend", "lag"])
@pytest.mark.parametrize("place", outliers.PLACES)
@pytest.mark.parametrize("fault", outliers.FAULTS)
def test_a_run_of_any_length_anywhere(name, place, fault):
    for length in (4, 5, 9, 25):
        random = np.random.default_rng(length)
        record, wanted = outliers.with_a_run(case(name), place, length, fault, 40, random)
        ideal = fit_of(name, np.where(wanted, np.nan, record.y))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = fit_of(name, record.y, robust=True)
        assert fit.outliers[0][wanted].all() and fit.outliers[0].sum() <= length + 2
        assert np.all(np.abs(fit.th - ideal.th) < np.sqrt(ideal.cov.diagonal()))
        # Nothing tells a run at the end from a shift that lasts.
        if place != "end":
            assert len(caught) == (length > 10)


@pytest.mark.parametrize("name", ["trend", "lag"])
@pytest.mark.parametrize("share", [0.3, 0.7, 0.96])
def test_a_shift_that_lasts_is_called_one(name, share):
    y, t = simulated(name), case(name).t
    first = int(share * t.size)
    y[0, first:] += {"trend": 30, "lag": 3}[name]
    with pytest.warns(FitWarning, match=f"jump at about t = {t[first]:g} .* a shift that lasts"):
        fit_of(name, y, robust=True)


@pytest.mark.parametrize("length", [1, 2, 6])
def test_a_fitted_initial_state_does_not_hide_a_run_at_the_start(length):
    th = {"tau": Param(10, lower=0), "r": Param(0.01, lower=0), "x0": 1.0}
    F, C = lambda p: -1 / p.tau, lambda p: 2 / p.tau
    model = Model(F, C, 0.07, 1, lambda p: [p.x0], 0, 1, lambda p: p.r, th)
    t, u = case("lag")[2:]
    y = model.sim(u, t, seed=length).y + 5 * (t < length)
    fit = model.fit(Record(t, u, y), robust=True)
    assert np.flatnonzero(fit.outliers[0]).tolist() == list(range(length))


def test_a_run_in_one_of_two_sensors_leaves_the_other_alone():
    y, wanted = simulated("two sensors"), np.zeros((2, 300), bool)
    wanted[0, :7] = wanted[1, 150:159] = True
    np.testing.assert_array_equal(
        fit_of("two sensors", y + 4 * wanted, robust=True).outliers[0], wanted
    )


def test_progress_is_shown_in_one_bar(capsys):
    y = simulated("lag")
    y[0, 50] += 4
    fit_of("lag", y, robust=True, progress=True)
    shown = capsys.readouterr().err
    assert "robust fit: " in shown and "\rfit: " not in shown


def test_the_result_is_that_of_the_blanked_record(tmp_path):
    y = simulated("two sensors")
    y[1, 10:20] = np.nan
    wanted = np.zeros(y.shape, bool)
    wanted[0, [15, 50, 120]] = wanted[1, [80, 81, 120]] = True
    spoilt = y + 5 * wanted
    fit, ideal = (
        fit_of("two sensors", spoilt, robust=True),
        fit_of("two sensors", np.where(wanted, np.nan, y)),
    )
    np.testing.assert_array_equal(fit.outliers[0], wanted)
    np.testing.assert_array_equal(fit.records[0].y, spoilt)
    np.testing.assert_allclose(fit.cov, ideal.cov, rtol=1e-3)
    assert (fit.loglik, fit.nobs) == pytest.approx((ideal.loglik, ideal.nobs))
    marks = [line for line in fit.plot().axes[0].lines if line.get_label() == "outlier"]
    assert np.flatnonzero(np.isfinite(marks[0].get_ydata())).tolist() == [15, 50, 120]
    fit.save(tmp_path / "fit.zip")
    np.testing.assert_array_equal(Fit.load(tmp_path / "fit.zip").outliers[0], wanted)


def test_a_reading_with_a_wide_error_bar_is_no_outlier():
    chosen, y = case("lag"), simulated("lag")
    y_sd = np.zeros(y.shape)
    y[0, [50, 90]] += 4
    y_sd[0, 50] = 3
    fit = chosen.model.fit(Record(chosen.t, chosen.u, y, y_sd=y_sd), robust=True)
    assert np.flatnonzero(fit.outliers[0]).tolist() == [90]


def test_a_sensor_that_sticks_draws_a_warning():
    y = simulated("lag")
    y[0, 200:212] = 9
    with pytest.warns(FitWarning, match=r"12 readings of y in a row .* from t = 200"):
        fit = fit_of("lag", y, robust=True)
    assert fit.outliers[0].sum() == 12


def test_the_time_limit_holds():
    with pytest.warns(FitWarning) as caught:
        fit = fit_of("lag", simulated("lag"), robust=True, time_limit=1e-6)
    assert not fit.success
    assert any("before the outliers were settled" in str(one.message) for one in caught)


def test_a_reading_that_blows_up_a_nonlinear_filter():
    model, start, t, u = outliers.harvested_stock()
    y = model.sim(u, t, seed=0).y
    y[0, [90, 91]] = -30
    with pytest.raises(ValueError, match="blows up"):
        model.fit(Record(t, u, y), start)
    fit = model.fit(Record(t, u, y), start, robust=True)
    assert np.flatnonzero(fit.outliers[0]).tolist() == [90, 91]


def test_a_nonlinear_model_with_several_records():
    model = NonlinearModel(
        drift=lambda t, x, u, p: [p.rate * x[0] * (1 - x[0] / p.top)],
        output=lambda t, x, u, p: [x[0]],
        G=0.03,
        x0_mean=[0.5],
        x0_cov=0.01,
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th={
            "rate": Param(0.8, lower=0),
            "top": Param(3, lower=0, per_record=True),
            "sv": Param(0.05, lower=0),
        },
    )
    t, places = np.linspace(0, 10, 60), ([5, 30, 31, 32], [], [59])
    spoilt, blanked = [], []
    for seed, where in enumerate(places):
        y, wanted = model.sim(None, t, {"top": 2 + seed}, seed).y, np.isin(np.arange(60), where)
        spoilt.append(Record(t, None, y + 2 * wanted))
        blanked.append(Record(t, None, np.where(wanted, np.nan, y)))
    fit = model.fit(spoilt, robust=True)
    assert [np.flatnonzero(mask).tolist() for mask in fit.outliers] == list(places)
    np.testing.assert_allclose(fit.th, model.fit(blanked).th, rtol=1e-3)
    assert fit.model.loglik(spoilt[0]) < fit.loglik


@pytest.mark.parametrize("seed", [100, 141])
def test_a_nonlinear_model_whose_screen_lets_a_wild_reading_back(seed):
    """In these two records of the study, one round's readings have no likelihood at any start."""
    trial = outliers.run_trial(outliers.FRESH_CASES["stock"](), seed)
    assert trial.near or trial.warned
