"""All that follows a fit serves a NonlinearModel, and as it serves the same linear Model."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import norm

from cdkf_tf import Fit, Model, NonlinearModel, Param, Record, compare, design_input, monte_carlo
from experiments.common import read_data
from experiments.records import lynx_hare, silverbox, tanks
from tests.engines.nonlinear.shared import scalar
from tests.fixtures import SCALAR

T = 0.5 * np.arange(150)
U = np.sign(np.sin(0.4 * T))


@functools.cache
def fits():
    linear = Model(
        **(SCALAR | {"F": lambda th: -th.a, "w_cov": lambda th: th.q}),
        th={"a": Param(1, lower=0), "q": Param(1, lower=0)},
    )
    record = Record(T, U, linear.sim(U, T, [2.5, 0.6], seed=0).y)
    return scalar().fit(record), linear.fit(record)


def test_estimates_errors_and_intervals():
    ours, theirs = fits()
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-6)
    assert ours.loglik == pytest.approx(ours.model.loglik(ours.records[0]), rel=1e-9)
    assert_allclose(ours.th, theirs.th, rtol=1e-4)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-3)
    for ask in (
        lambda fit: list(fit.conf_int(method="profile").values()),
        lambda fit: fit.derive(lambda p: p.q / (2 * p.a)).interval,
    ):
        assert_allclose(ask(ours), ask(theirs), rtol=1e-3)


def test_diagnostics_and_comparison():
    ours, theirs = fits()
    assert ours.diagnostics().ok == theirs.diagnostics().ok
    assert "curvature" not in str(ours.summary())
    wrong = scalar().fit(ours.records[0], {"b": 20})
    assert compare({"linear": ours, "cubic": wrong}).best == "linear"
    assert "curvature" in str(wrong.summary())


def test_saving(tmp_path):
    fit = fits()[0]
    fit.save(tmp_path / "fit")
    again = Fit.load(tmp_path / "fit", model=scalar())
    assert again.params == fit.params
    assert_allclose(*(one.model.predict(fit.records[0], 2).y_mean for one in (again, fit)))


def test_what_only_a_linear_model_has_is_refused_by_name():
    fit = fits()[0]
    for ask in (fit.time_constants, fit.gain, fit.plot_bode):
        with pytest.raises((TypeError, ValueError), match="linearize"):
            ask()
    with pytest.raises(TypeError, match="Model"):
        design_input(scalar(), T, u_min=-1, u_max=1)


@functools.cache
def dosed():
    """A drug that is cleared at the rate k1 k2 x², read on a logarithmic scale."""
    return NonlinearModel(
        lambda t, x, u, th: [u[0] - th.k1 * th.k2 * x[0] ** 2],
        lambda t, x, u, th: [tf.math.log(x[0]) + th.offset],
        0,
        [0],
        0,
        0,
        0.01,
        {"k1": 0.5, "k2": 1.0, "offset": Param(0, per_record=True)},
    )


def test_doses_and_per_record_values_against_the_closed_form():
    """Nothing is read at the dose's own time, where the logarithm does not exist."""
    t, y = np.array([0, 1, 2, 4.0]), np.array([np.nan, 0.2, -0.3, -0.8])
    doses, offsets = np.array([[2.0], [5.0]]), np.array([[0.1], [-0.2]])
    records = [Record(t, dose * (t == 0), y, "impulse") for dose in doses]
    level = 1 / (1 / doses + 0.5 * t[1:])
    e = y[1:] - np.log(level) - offsets
    value, gradient = dosed().loglik_and_grad(records, [0.5, 1, *offsets.ravel()])
    assert value == pytest.approx(-(e**2 / 0.01 + np.log(2 * np.pi * 0.01)).sum() / 2, rel=1e-6)
    by_rate = -(e * level * t[1:]).sum() / 0.01
    assert_allclose(gradient, [by_rate, by_rate / 2, *e.sum(1) / 0.01], rtol=1e-5)


def test_the_information_of_a_nonlinear_model():
    """With no noise in the state it is Σ y′ y′ᵀ / R, and here y = x0 / √(1 + 2 x0² t) at a = 0."""
    t = T
    th = {"a": 0, "b": 1, "q": 0, "P0": 0, "x0": 1}
    by_a = -(t + t**2) / (1 + 2 * t) ** 1.5
    assert scalar().fisher(t, 0 * t, th)[0, 0] == pytest.approx(by_a @ by_a / 0.1, rel=1e-5)


def test_a_study_on_dask_is_the_same_and_meets_the_bound():
    th = {"b": 0.3, "q": 0.05, "r": 0.01}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        there = monte_carlo(scalar(), T, U, 4, 0, client.get_executor(), th=th)
    here = monte_carlo(scalar(), T, U, 40, 0, th=th)
    assert_allclose(there.estimates, here.estimates[:4], rtol=1e-9)
    bound = list(scalar().identifiability(T, U, th).stderr.values())
    assert_allclose(here.estimates.std(0, ddof=1), bound, rtol=3 / np.sqrt(2 * 40))


def need(name):
    try:
        read_data(name)
    except FileNotFoundError as error:
        pytest.skip(str(error))


def test_the_lynx_and_hare_reach_their_maximum_from_a_rough_start():
    need("lynx_hare.csv")
    fit = lynx_hare.fitted()
    assert fit.loglik == pytest.approx(lynx_hare.LOGLIK, abs=5e-5)
    assert fit.params == pytest.approx(lynx_hare.MAXIMUM, rel=3e-4)


def test_the_cascaded_tanks_run_as_scipy_solves_them():
    """The pump is strong enough here for both tanks to overflow, again and again."""
    need("cascaded_tanks.csv")
    data, th = tanks.record("est"), {"pump": 0.06, "a2": 0.055}
    p = SimpleNamespace(**tanks.START | th)

    def rates(_, x, u):
        gain = p.pump * u - p.a1 * np.sqrt(x[0])
        spilt = max(gain, 0) * (x[0] >= tanks.FULL)
        below = p.c * p.a1 * np.sqrt(x[0]) + p.spill * spilt - p.a2 * np.sqrt(x[1])
        return [gain - spilt, min(below, 0) if x[1] >= tanks.FULL else below]

    path = [[p.upper0, p.lower0]]
    for h, u in zip(np.diff(data.t), data.u[0], strict=False):
        path.append(solve_ivp(rates, (0, h), path[-1], args=(u,), rtol=1e-11, atol=0).y[:, -1])
    assert (np.max(path, 0) >= tanks.FULL).all()
    expected = norm.logpdf(data.y[0], np.transpose(path)[1], p.sv).sum()
    assert tanks.model().loglik(data, th) == pytest.approx(expected, rel=2e-6)


def test_the_silverbox_reaches_the_independent_maximum():
    need("silverbox.csv")
    fit = silverbox.model().fit(silverbox.record(silverbox.FITTED))
    assert fit.loglik == pytest.approx(silverbox.LOGLIK, abs=0.06)
    assert fit.params["k3"] == pytest.approx(3.9476, abs=2e-4)
