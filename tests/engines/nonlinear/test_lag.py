"""A lag, as both kinds of model: far from the estimate, and with a variance that dies away."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import stats

from cdkf_tf import Model, NonlinearModel, Param, Record, compare
from tests.engines.nonlinear.shared import first, scalar


@functools.cache
def both(kind="ekf", prior=False):
    th = {"k": Param(1.0, lower=0, prior=stats.lognorm(1.5, scale=2) if prior else None), "g": 1.0}
    return (
        Model(lambda p: -p.k, lambda p: p.k * p.g, 0, 1, 0, 0.01, 1, 0.09, th, solver="exact"),
        NonlinearModel(
            lambda t, x, u, p: [p.k * (p.g * u[0] - x[0])],
            *(first, 0, [0], 0.01, 1, 0.09, th),
            filter=kind,
        ),
    )


def steps(count=40):
    """The lag is quick beside the samples, so a short record bounds k only from below."""
    t = np.arange(float(count))
    return Record(t, t // 5 % 2, both()[0].sim(t // 5 % 2, t, {"k": 1.8}, seed=3).y)


def test_a_profile_goes_on_where_the_estimates_steps_are_unstable():
    theirs, ours = (model.fit(steps()) for model in both())
    assert ours.conf_int()["k"][1] == theirs.conf_int()["k"][1] == np.inf
    assert_allclose(*(fit.profile("k", [10, 130, 1e4]).loglik for fit in (ours, theirs)), atol=1e-4)


def test_so_does_a_posterior():
    theirs, ours = (
        model.posterior(steps(), draws=1500, chains=2, seed=0) for model in both(prior=True)
    )
    assert ours.divergences < 10
    assert np.mean(ours.draws["k"] > 20) == pytest.approx(np.mean(theirs.draws["k"] > 20), abs=0.05)
    assert ours.draws["k"].max() > 50


def test_the_unscented_filter_outlasts_the_variance():
    theirs, ours = (model.loglik_and_grad(steps(700)) for model in both("ukf"))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_rounding_is_no_curvature():
    assert "far from linear" not in str(both()[1].fit(steps(190)).summary())


def test_one_curved_record_among_many_is_remarked_on_in_a_comparison_too():
    """The last record alone has a cubic term."""
    t, model, th = 0.5 * np.arange(19), scalar(), {"q": 1.0}
    runs = [{"b": b} for b in [0] * 9 + [3]]
    records = [Record(t, 0 * t, model.sim(0 * t, t, th | run, seed=0).y, known=run) for run in runs]
    assert "far from linear" not in str(model.fit(records[:-1], th).summary())
    fit = model.fit(records, th)
    assert "far from linear" in str(fit.summary())
    assert "far from linear" in str(compare({"cubic": fit}))


def test_the_unscented_filter_starts_from_a_state_that_is_known():
    """The level is known and its rate is not. The exact ln L, by quadrature, is -1.1932."""
    model = NonlinearModel(
        lambda t, x, u, p: [-0.1 * tf.exp(x[1]) * x[0], 0],
        *(first, 0, [10, 0], np.diag([0, 0.03]), 1, 0.25),
        filter="ukf",
    )
    record = Record([0, 2, 10], None, [np.nan, 8, 4])
    assert model.loglik(record) == pytest.approx(-1.1932, abs=0.02)


def test_the_unscented_filter_averages_noise_that_follows_the_state():
    """dx = (1 - x) dt + s x dw settles at the variance s² / (2 - s²), and E x² is 1 more."""
    model = NonlinearModel(
        lambda t, x, u, p: [1 - x[0]],
        first,
        lambda t, x, u, p: 0.8 * x[0],
        *([1], 0, 1, lambda t, x, u, p: x[0] ** 2),
        filter="ukf",
    )
    ahead, variance = model.forecast(Record([0], None, [1]), [20]), 0.64 / 1.36
    assert ahead.cov.item() == pytest.approx(variance, rel=1e-5)
    assert ahead.y_cov.item() == pytest.approx(1 + 2 * variance, rel=1e-5)


def test_a_small_state_is_solved_as_well_as_a_large_one():
    model = NonlinearModel(
        lambda t, x, u, p: [-0.01 * x[0], 1e-6 * tf.cos(5 * t)], first, 0, [1e6, 0], 0, 1, 1
    )
    t = np.arange(6.0)
    assert_allclose(1e6 * model.sim(None, t).x[1], np.sin(5 * t) / 5, atol=2e-6)
