"""Where the drift is linear, every result must be that of Model."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import Model, NonlinearModel, Record
from tests.fixtures import AWKWARD, TH, T, awkward, awkward_data

HOLD = ["foh", "impulse", "zoh", "foh"]
Y_SD = np.linspace(0, 0.4, 2 * T.size).reshape(2, -1)


def affine(first, second, offset=lambda th: 0.0):
    def function(t, x, u, th):
        A, B, c = (tf.convert_to_tensor(M(th), tf.float64) for M in (first, second, offset))
        return tf.linalg.matvec(A, x) + tf.linalg.matvec(B, u) + c

    return function


def twin(kind="ekf"):
    return _twin(kind)


@functools.cache
def _twin(kind):
    return NonlinearModel(
        affine(AWKWARD["F"], AWKWARD["C"]),
        affine(AWKWARD["H"], AWKWARD["D"], AWKWARD["y_offset"]),
        *(AWKWARD[name] for name in ("G", "x0_mean", "x0_cov", "w_cov", "v_cov")),
        TH,
        filter=kind,
    )


@functools.cache
def record():
    """With gaps, a repeated time, known errors, and every kind of hold."""
    return Record(*awkward_data(), HOLD, y_sd=Y_SD)


def assert_same(ours, theirs, fields):
    for field in fields:
        assert_allclose(getattr(ours, field), getattr(theirs, field), 1e-6, 1e-7, err_msg=field)


def test_likelihood_of_several_records():
    t, u, y = awkward_data()
    records = [record(), Record(t[:1], u[:, :1], y[:, :1]), Record(t[2:], -u[:, 2:], y[:, 2:])]
    value, gradient = twin().loglik_and_grad(records)
    expected, expected_gradient = awkward().loglik_and_grad(records)
    assert value == pytest.approx(expected, rel=1e-6)
    assert_allclose(gradient, expected_gradient, rtol=1e-5)


@pytest.mark.parametrize("solver", ["rk4", "dopri5", "bdf"])
def test_five_states_whose_moments_have_a_gradient_of_their_own(solver):
    random = np.random.default_rng(0)
    coupling, H = random.normal(size=(5, 5)), random.normal(size=(2, 5))
    data = Record(np.cumsum(random.uniform(0.1, 0.5, 12)), None, random.normal(size=(2, 12)))

    def F(th):
        return th[0] * coupling - th[1] * np.eye(5)

    rest = (random.normal(size=(5, 2)), np.ones(5), lambda th: th[2], 1, 0.5, [0.8, 1.5, 2])
    ours = NonlinearModel(
        lambda t, x, u, th: tf.linalg.matvec(F(th), x),
        lambda t, x, u, th: H @ x,
        *rest,
        solver=solver,
    )
    value, gradient = ours.loglik_and_grad(data)
    expected, expected_gradient = Model(F, None, rest[0], H, *rest[1:]).loglik_and_grad(data)
    assert value == pytest.approx(expected, rel=1e-6)
    assert_allclose(gradient, expected_gradient, rtol=1e-5)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_filter(kind):
    fields = ("mean", "cov", "predictions", "innovation_cov", "standardized", "loglik")
    assert_same(twin(kind).filter(record()), awkward().filter(record()), fields)


def test_smoother_and_forecast():
    fields, later = ("mean", "cov", "y_mean", "y_cov"), ([7.5, 9.0], np.ones((4, 2)))
    for ask in (
        lambda model: model.smooth(record()),
        lambda model: model.smooth(record(), t=[0.55, 3.1, 5.0]),
        lambda model: model.forecast(record(), *later),
    ):
        assert_same(ask(twin()), ask(awkward()), fields)


@pytest.mark.parametrize(("steps", "start"), [(1, None), (3, None), (20, None), (None, 2.4)])
def test_predict(steps, start):
    ours, theirs = (model.predict(record(), steps, start=start) for model in (twin(), awkward()))
    assert_same(ours, theirs, ("y_mean", "y_cov"))


def test_draws_have_the_joint_distribution_of_the_linear_engines():
    draws = 40_000
    ours, theirs = (
        model.draw_states(record(), draws, seed=seed).reshape(draws, -1)
        for seed, model in enumerate((twin(), awkward()))
    )
    error = 5 * np.sqrt(2 / draws)
    sd = theirs.std(0)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < error * sd).all()
    assert (np.abs(np.cov(ours.T) - np.cov(theirs.T)) < 1.5 * error * np.outer(sd, sd)).all()


def test_expected_information_is_exact():
    t, u, _ = awkward_data()
    ours, theirs = (model.fisher(t, u, hold=HOLD, y_sd=Y_SD) for model in (twin(), awkward()))
    assert_allclose(ours, theirs, rtol=1e-5)


def test_simulated_innovations_are_white_to_the_linear_filter():
    random = np.random.default_rng(0)
    t, u = np.cumsum(random.uniform(0.1, 2, 190)), random.normal(size=(4, 190))
    white = []
    for seed in range(30):
        y = twin().sim(u, t, seed=seed, hold=HOLD, y_sd=0.1).y
        white.append(awkward().filter(Record(t, u, y, HOLD, y_sd=0.1)).standardized)
    white = np.hstack(white)
    error = 4 / np.sqrt(white.shape[1])
    assert_allclose(white.mean(1), 0, atol=error)
    assert_allclose(np.cov(white[:, 1:], white[:, :-1]), np.eye(4), atol=1.5 * error)


def test_linearize_gives_back_the_matrices():
    ours = twin().linearize([1, 2, 3], [0.5, 0, -1, 2]).to_statespace()
    for name, matrix in zip("ABCD", "FCHD", strict=True):
        assert_allclose(getattr(ours, name), AWKWARD[matrix](TH), atol=1e-14)
