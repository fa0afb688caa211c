"""Both filters and all solvers, against SciPy's integration of the moment equations."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import NonlinearModel, Record, SolverError, UndefinedLikelihoodError
from tests.engines.nonlinear import oracle, shared

T = np.array([0.2, 0.5, 0.6, 1.4, 1.9, 3.0])
U = np.array([[1.0, -0.5, 0.3, 0.0, 2.0, -1.0]])
Y = np.array([[0.9, 0.7, np.nan, -0.6, np.nan, 0.5], [-0.1, -0.5, -0.6, 0.7, np.nan, 1.2]])
MOMENTS = {"ekf": oracle.tangent, "ukf": oracle.sigma_points}


def pendulum_by_scipy(th, kind):
    def intensity(t, x, u):
        G = np.array(shared.pendulum_G(t, x, u, th, np))
        return G @ shared.PENDULUM_Q @ G.T

    equations = oracle.Equations(
        lambda t, x, u: np.array(shared.pendulum_drift(t, x, u, th, np)),
        lambda t, x, u: np.array(shared.pendulum_output(t, x, u, th, np)),
        intensity,
        lambda t, x, u: np.array(shared.pendulum_v_cov(t, x, u, th)),
        np.array([0.5 * th[0], -0.2]),
        shared.PENDULUM_P0,
    )
    return oracle.run(equations, T, U, Y, MOMENTS[kind])


@pytest.mark.parametrize("kind", MOMENTS)
def test_likelihood_and_gradient(kind):
    value, gradient = shared.pendulum(kind).loglik_and_grad(Record(T, U, Y))
    assert value == pytest.approx(pendulum_by_scipy(shared.PENDULUM_TH, kind)[0], rel=1e-6)
    expected = oracle.differences(lambda th: pendulum_by_scipy(th, kind)[0], shared.PENDULUM_TH)
    assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.parametrize("kind", MOMENTS)
def test_filter_and_smoother(kind):
    model, record = shared.pendulum(kind), Record(T, U, Y)
    _, filtered, smoothed = pendulum_by_scipy(shared.PENDULUM_TH, kind)
    for ours, theirs in ((model.filter(record), filtered), (model.smooth(record), smoothed)):
        assert_allclose(ours.mean.T, [x for x, _ in theirs], atol=1e-7)
        assert_allclose(ours.cov, [P for _, P in theirs], atol=1e-7)


def chain_drift(t, x, u, th):
    """A slow state, and a second one that follows its square at the rate th[1]."""
    return [-th[2] * x[0] - th[0] * x[0] ** 3 + u[0], th[1] * (x[0] ** 2 - x[1])]


@functools.cache
def chain(solver):
    """th[2] = 1 turns the slow state linear. th[3] is the second state's share in the output."""

    def output(t, x, u, th):
        return [th[2] * x[0] + (1 - th[2]) * tf.sin(x[0]) + th[3] * x[1]]

    return NonlinearModel(
        chain_drift,
        output,
        lambda t, x, u, th: [th[2] + (1 - th[2]) * x[0] / 2, 0],
        lambda th: [1 - th[2], 0.5],
        lambda th: 0.2 + 0.8 * th[2],
        1,
        0.1,
        [1, 1, 0, 0],
        solver=solver,
    )


CASE = Record([0, 1, 2.5], [1, -1, 0], [0.8, 0.9, -0.6])


def chain_by_scipy(th, **options):
    equations = oracle.Equations(
        lambda t, x, u: np.array(chain_drift(t, x, u, th)),
        lambda t, x, u: np.array([th[2] * x[0] + (1 - th[2]) * np.sin(x[0]) + th[3] * x[1]]),
        lambda t, x, u: np.diag([(th[2] + (1 - th[2]) * x[0] / 2) ** 2, 0]),
        lambda t, x, u: np.array([[0.1]]),
        np.array([1 - th[2], 0.5]),
        (0.2 + 0.8 * th[2]) * np.eye(2),
    )
    return oracle.run(equations, CASE.t, CASE.u, CASE.y, **options)[0]


@pytest.mark.parametrize("solver", ["rk4", "dopri5", "bdf"])
@pytest.mark.parametrize(
    ("th", "expected"), [([0, 1, 1, 0], -2.5189764828), ([1, 1, 0, 0], 0.2655865894)]
)
def test_known_values(solver, th, expected):
    assert chain(solver).loglik(CASE, th) == pytest.approx(expected, rel=1e-6)


@functools.cache
def stiff_by_scipy():
    th = np.array([1, 1e4, 0.3, 0.5])
    value = functools.partial(chain_by_scipy, method="LSODA", rtol=1e-11)
    # The rate hardly matters, so its derivative needs a long step to rise above the tolerance.
    slopes = oracle.differences(value, th, 5e-4)
    slopes[1] = (value(th * [1, 1 / 0.9, 1, 1]) - value(th * [1, 1 / 1.1, 1, 1])) / (0.2 * th[1])
    return th, value(th), slopes


@pytest.mark.parametrize("solver", ["rk4", "dopri5", "bdf"])
def test_rates_ten_thousand_apart(solver):
    th, expected, slopes = stiff_by_scipy()
    value, gradient = chain(solver).loglik_and_grad(CASE, th)
    assert value == pytest.approx(expected, rel=1e-6)
    assert_allclose(gradient[[0, 2, 3]], slopes[[0, 2, 3]], rtol=1e-5)
    assert gradient[1] == pytest.approx(slopes[1], rel=1e-3)


def test_only_bdf_takes_rates_a_billion_apart():
    th, at_ten_thousand, slopes = stiff_by_scipy()
    faster = th * [1, 1e5, 1, 1]
    for solver in ("rk4", "dopri5"):
        with pytest.raises(SolverError, match=r'too stiff.*solver="bdf"'):
            chain(solver).loglik(CASE, faster)
    # ln L nears its limit as 1 / rate.
    limit = at_ten_thousand + slopes[1] * th[1]
    assert chain("bdf").loglik(CASE, faster) == pytest.approx(limit, rel=2e-6)


@pytest.mark.parametrize("solver", ["rk4", "dopri5", "bdf"])
def test_a_state_that_blows_up_is_reported_with_its_time(solver):
    """dx/dt = x³ from 1 reaches infinity at t = 1/2."""
    with pytest.raises(UndefinedLikelihoodError, match=r"blows up at t = 0\.(5|4999)"):
        chain(solver).loglik(Record([0, 2], [0, 0], [np.nan, 1]), [-1, 0, 0, 0])
