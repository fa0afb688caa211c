import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError

import cloudpickle
import numpy as np
import pytest
import scipy.optimize
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import (
    CdkfWarning,
    FitWarning,
    IdentifiabilityWarning,
    Model,
    Param,
    Record,
)
from cdkf_tf.engines.linear import points
from cdkf_tf.support import tasks
from tests import reference
from tests.fixtures import GRID, LAG, SCALAR, lag

U = 10 * np.sign(np.sin(GRID))


@pytest.fixture(scope="module")
def y():
    return lag().sim(U, GRID, seed=0).y


@pytest.fixture(scope="module")
def optimum(y):
    """The thesis's estimate, with neither our filter nor our gradient."""
    blanked = np.where(np.arange(100) > 0, y, np.nan)
    return scipy.optimize.minimize(
        lambda th: -reference.loglik(reference.matrices(LAG, th), GRID, U, blanked),
        [1, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"gradient": "sensitivity"},
        *({"method": m} for m in ("BFGS", "TNC", "SLSQP", "Nelder-Mead", "trust-exact")),
    ],
)
def test_mle_fit(keywords, y, optimum, capfd):
    result = lag().mle_fit([0.3, 4], GRID, U, y, **keywords)
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success
    assert_allclose(result.x, optimum.x, rtol=2e-4)
    assert result.fun == pytest.approx(optimum.fun, abs=1e-3)
    assert_allclose(
        result.jac, lag().dL(GRID, U, y, result.x, keywords.get("gradient", "autodiff"))
    )
    assert capfd.readouterr() == ("", "")


def test_mle_fit_passes_on_bounds_and_options(y):
    with pytest.warns(FitWarning, match="On a bound: th0"):
        assert lag().mle_fit([0.3, 4], GRID, U, y, bounds=[(None, 0.7), (0, None)]).x[0] == 0.7
    with pytest.warns(FitWarning, match="not stationary"):
        result = lag().mle_fit([0.3, 4], GRID, U, y, options={"maxiter": 1})
    assert result.nit == 1 and not result.success
    with pytest.warns(FitWarning, match="not stationary"):
        assert not lag().mle_fit([0.3, 4], GRID, U, y, options={"ftol": 0.9}).success


def constant_model(mean, variance, th, **others):
    """Independent normal values, whose fit has a closed form."""
    spec = SCALAR | {"C": None, "G": 0, "x0_cov": 0, "v_cov": variance} | others
    return Model(**spec, y_offset=mean, th=th)


VALUES = np.random.default_rng(0).normal(3, 0.1, 100)
SAMPLE = Record(GRID, None, VALUES)


@pytest.fixture(scope="module")
def normal():
    return constant_model(lambda th: th[0], lambda th: th[1], [1.0, 1.0])


@pytest.mark.parametrize("method", ["L-BFGS-B", "BFGS", "SLSQP", "Nelder-Mead"])
def test_an_undefined_trial_step_does_not_end_the_fit(method, normal, monkeypatch):
    tried, evaluate = [], points.evaluate
    monkeypatch.setattr(
        points, "evaluate", lambda *a, **k: tried.extend(a[2].copy()) or evaluate(*a, **k)
    )
    result = normal.mle_fit([3, 1], GRID, None, VALUES, method=method, check=False)
    assert min(values[1] for values in tried) <= 0
    assert result.success
    assert_allclose(result.x, [VALUES[1:].mean(), VALUES[1:].var()], rtol=5e-3)


@pytest.mark.parametrize("units", [1e-7, 1e-3, 1, 1e7])
@pytest.mark.parametrize("start", [(1, 1), (0, 1), (1e-12, 100), (-300, 1e-6)])
def test_estimates_and_errors_in_any_units(units, start, normal):
    values = VALUES * units
    fit = normal.fit(Record(GRID, None, values), np.multiply(start, [units, units**2]), check=False)
    assert fit.success
    assert_allclose(fit.th, [values.mean(), values.var()], rtol=1e-5)
    errors = [values.std() / 10, values.var() * np.sqrt(2) / 10]
    assert_allclose(list(fit.stderr.values()), errors, rtol=1e-4)


@pytest.fixture(scope="module")
def fit():
    th = {"mean": 1.0, "<b>$x^$\n": Param(2, fixed=True), "sd": Param(1, lower=0)}
    return constant_model(lambda th: th.mean, lambda th: th.sd**2, th).fit(SAMPLE, check=False)


def test_the_result(fit):
    assert fit.names == ("mean", "sd") and list(fit.params.values())[1] == 2
    assert fit.loglik == pytest.approx(stats.norm.logpdf(VALUES, VALUES.mean(), VALUES.std()).sum())
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(2 * np.log(100) - 2 * fit.loglik)
    assert_allclose(fit.corr, np.eye(2), atol=1e-4)
    assert_array_equal(fit.optimizer.x, fit.th)
    assert pickle.loads(cloudpickle.dumps(fit)).summary() == fit.summary()


def test_the_result_is_frozen(fit):
    with pytest.raises(FrozenInstanceError):
        fit.loglik = 0
    fit.params["mean"] = fit.optimizer.x[0] = 0
    assert fit.params["mean"] == fit.th[0] != 0


def test_names_stay_text(fit):
    assert "<b>$x^$\\n" in fit.summary() and "fixed" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()


def test_intervals(fit):
    mean, sd, z = VALUES.mean(), VALUES.std(), stats.norm.ppf(0.95)
    ends = fit.conf_int(0.9)
    assert_allclose(ends["mean"], mean + z * sd / 10 * np.array([-1, 1]), rtol=1e-6)
    assert_allclose(ends["sd"], sd * np.exp(z / np.sqrt(200) * np.array([-1, 1])), rtol=1e-5)
    reach = sd * np.sqrt(np.expm1(z**2 / 100))
    assert_allclose(fit.conf_int(0.9, "profile")["mean"], [mean - reach, mean + reach], rtol=1e-6)
    profile = fit.profile("mean", [2.9, 3.3])
    expected = [stats.norm.logpdf(VALUES, m, np.hypot(sd, m - mean)).sum() for m in (2.9, 3.3)]
    assert_allclose(profile.loglik, expected, atol=1e-6)
    assert fit.profile("sd").plot().axes[0].get_xlabel() == "sd"


@pytest.mark.parametrize("bounds", [(2.999, 3.02), (-np.inf, 3.02), (2.999, np.inf)])
def test_intervals_respect_the_bounds(bounds):
    model = constant_model(lambda th: th[0], 0.01, [Param(3, *bounds)])
    fit = model.fit(SAMPLE, check=False)
    assert (
        not bounds[0]
        < fit.th[0] - 2 * fit.stderr["th0"]
        < fit.th[0] + 2 * fit.stderr["th0"]
        < bounds[1]
    )
    for method in ("wald", "profile"):
        low, high = fit.conf_int(method=method)["th0"]
        assert bounds[0] <= low < fit.th[0] < high <= bounds[1]


def test_likelihood_ratio(fit, normal):
    small = constant_model(3, lambda th: th[0], [1.0]).fit(SAMPLE, check=False)
    statistic = 100 * np.log(np.mean((VALUES - 3) ** 2) / VALUES.var())
    assert_allclose(fit.lr_test(small), (statistic, 1, stats.chi2.sf(statistic, 1)), rtol=1e-5)
    assert small.lr_test(fit) == fit.lr_test(small)
    with pytest.raises(ValueError, match="equally many free"):
        fit.lr_test(fit)
    with pytest.raises(ValueError, match="same observations"):
        small.lr_test(normal.fit(Record(GRID, None, -VALUES), check=False))


@pytest.mark.parametrize("extra", [lambda q: q, lambda sd: sd**2, lambda q: tf.sqrt(q) ** 2])
def test_an_estimate_on_a_bound(extra):
    th = {"mean": 1.0, "extra": Param(1, lower=0)}
    model = constant_model(lambda th: th.mean, lambda th: 0.04 + extra(th.extra), th)
    with pytest.warns(FitWarning, match="On a bound: extra"):
        fit = model.fit(SAMPLE, check=False)
    assert fit.success and fit.params["extra"] < 1e-4 and np.isnan(fit.stderr["extra"])
    assert fit.stderr["mean"] == pytest.approx(0.02, rel=1e-4)
    low, high = fit.profile("extra").interval
    assert low == 0 < high < 0.1


@pytest.mark.parametrize(
    ("mean", "lost"),
    [
        (lambda th: th[0] * th[1], ["th0", "th1"]),
        (lambda th: th[0], ["th1"]),
    ],
)
def test_what_is_not_determined_gets_no_standard_error(mean, lost):
    with pytest.warns(IdentifiabilityWarning, match=f"Not determined: {', '.join(lost)} "):
        fit = constant_model(mean, lambda th: th[2], [1.0, 2, 1]).fit(SAMPLE, check=False)
    assert [name for name, error in fit.stderr.items() if np.isinf(error)] == lost
    assert fit.stderr["th2"] == pytest.approx(VALUES.var() * np.sqrt(2) / 10, rel=1e-4)
    assert fit.conf_int()["th1"] == (-np.inf, np.inf) and "undetermined" in fit.summary()


def test_a_saddle_is_left():
    fit = constant_model(3, lambda th: 0.001 + th[0] ** 2, [0.0]).fit(SAMPLE, check=False)
    assert fit.th[0] ** 2 == pytest.approx(np.mean((VALUES - 3) ** 2) - 0.001, rel=1e-4)


def test_no_maximum_is_no_success(normal):
    with pytest.warns(FitWarning, match="did not converge"):
        fit = normal.fit(Record(GRID, None, np.full(100, 3.0)), check=False)
    assert not fit.success and np.isnan(fit.cov).all()


def test_a_maximum_past_the_models_edge_is_no_success():
    model = constant_model(lambda th: 2 - tf.sqrt(th[0] - 1) ** 3 - th[0], 1.0, [2.0])
    with pytest.warns(FitWarning, match="did not converge"):
        assert not model.fit(SAMPLE, check=False).success


def test_several_starts_find_the_better_optimum(capsys):
    model = constant_model(lambda th: th[0] * tf.sin(th[0]), 0.01, [Param(2.5, 0, 7.5)])
    alone = constant_model(lambda th: th[0] * tf.sin(th[0]), 0.01, [Param(2.5, 1, 3)])
    local = alone.fit(SAMPLE, check=False)
    fit = model.fit(SAMPLE, starts=30, seed=0, check=False, progress=True)
    assert "30/30" in capsys.readouterr().err
    assert fit.th[0] * np.sin(fit.th[0]) == pytest.approx(VALUES.mean())
    assert 0 < fit.agreed < 30 and f"{fit.agreed} of 30 starts agreed" in fit.message
    assert np.isclose(fit.start_logliks, local.loglik).any()
    with ThreadPoolExecutor(2) as executor:
        again = model.fit(SAMPLE, starts=30, seed=0, executor=executor, check=False)
    assert_array_equal(again.start_logliks, fit.start_logliks)


@pytest.mark.parametrize(("watched", "delay"), [(True, 0), (True, 1e6), (False, 0)])
def test_a_long_summary_or_profile_shows_a_bar_to_someone_who_watches(
    y, watched, delay, monkeypatch, capsys
):
    fit = Model(**LAG, th=[0.5, 2]).fit(Record(GRID, U, y), check=False)
    monkeypatch.setattr(tasks, "is_watched", lambda: watched)
    monkeypatch.setattr(tasks, "_BAR_DELAY_SECONDS", delay)
    shown = watched and not delay
    str(fit)
    assert ("intervals: " in capsys.readouterr().err) == shown
    fit.profile(fit.names[0])
    assert ("profile: " in capsys.readouterr().err) == shown


def test_an_interrupted_fit_leaves_the_model_usable(y, monkeypatch):
    model, record, calls, evaluate = (
        Model(**LAG, th=[0.5, 2]),
        Record(GRID, U, y),
        [],
        points.evaluate,
    )

    def interrupt(*arguments, **keywords):
        if len(calls) in (0, 6):
            calls.append(None)
            raise KeyboardInterrupt
        calls.append(None)
        return evaluate(*arguments, **keywords)

    # First in the middle of tracing, and then in the middle of the search.
    with monkeypatch.context() as patch:
        patch.setattr(points.kernel, "evaluate", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(record)
    with monkeypatch.context() as patch:
        patch.setattr(points, "evaluate", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(record, starts=3)
    assert model.th.tolist() == [0.5, 2]
    assert_array_equal(model.fit(record).th, lag().fit(record, [0.5, 2]).th)


def test_two_threads_share_one_model(y):
    model, barrier = Model(**LAG, th=[0.5, 2]), threading.Barrier(2)
    records = [Record(GRID, U, y), Record(GRID, U, 2 * y)]

    def work(record):
        barrier.wait()
        return model.fit(record).th

    with ThreadPoolExecutor(2) as executor:
        together = list(executor.map(work, records))
    assert_array_equal(together, [model.fit(record).th for record in records])


@pytest.mark.parametrize("bounds", [(0.1, 3.01), (-1e20, 1e20), (-np.inf, 3.0085)])
def test_a_bound_does_not_distort_the_other_end_of_an_interval(bounds):
    fit = constant_model(lambda th: th[0], 0.01, [Param(3, *bounds)]).fit(SAMPLE, check=False)
    assert fit.conf_int()["th0"][0] == pytest.approx(VALUES.mean() - 0.0196, abs=1e-4)


@pytest.fixture(scope="module")
def gain_and_lag():
    th = {"tau": Param(5, 0), "k": 2.0, "q": Param(0.1, 0), "r": Param(0.05, 0)}
    model = Model(
        lambda p: -1 / p.tau,
        lambda p: p.k / p.tau,
        1,
        1,
        0,
        "stationary",
        lambda p: p.q,
        lambda p: p.r,
        th,
    )
    t = np.arange(100.0)
    u = np.sign(np.sin(t / 6))
    record = Record(t, u, model.sim(u, t, seed=1).y)
    return model, record, model.fit(record)


@pytest.mark.parametrize("start", [[0.01, 2, 0.1, 0.05], [5, 2, 1e7, 1e7], [1e-7] * 4, [1e7] * 4])
def test_a_start_on_a_plateau(gain_and_lag, start):
    model, record, best = gain_and_lag
    assert_allclose(model.fit(record, start).th, best.th, rtol=1e-3)


@pytest.mark.parametrize("units", [1e-7, 1e7])
def test_data_in_other_units_than_the_start(gain_and_lag, units):
    model, record, best = gain_and_lag
    fit = model.fit(Record(record.t, record.u, units * record.y))
    assert_allclose(fit.th, best.th * units ** np.array([0, 1, 2, 2]), rtol=1e-3)


def test_a_diffuse_fit_keeps_clear_of_points_where_more_observations_count():
    noise = 1e-12 * np.eye(2)
    model = Model(
        lambda th: -tf.linalg.diag(th),
        [1, 1],
        np.eye(2),
        [1, 1],
        0,
        "diffuse",
        noise,
        1e-12,
        [0.3, 3],
    )
    record = Record(GRID, 1e-5 * U, model.sim(1e-5 * U, GRID, seed=0).y)
    fit, expected = (model.fit(record, start, check=False) for start in ([1, 1], None))
    assert fit.nobs == expected.nobs == 98
    assert_allclose(np.sort(fit.th), expected.th, rtol=1e-4)


def test_another_fits_params_do_not_move_a_fixed_one_silently():
    model = constant_model(
        lambda th: th.mean, lambda th: th.r, {"mean": Param(3, fixed=True), "r": 1}
    )
    with pytest.warns(CdkfWarning, match="moves the fixed mean"):
        model.fit(SAMPLE, {"mean": 3.1, "r": 1}, check=False)
    assert model.fit(SAMPLE, {"mean": 3.1}, check=False).params["mean"] == 3.1
