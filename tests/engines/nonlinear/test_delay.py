"""Dead times and the cubic hold, against the same linear system as a Model."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model, NonlinearModel, Param, Record
from tests.engines.nonlinear.shared import scalar
from tests.engines.nonlinear.test_switches import SOLVERS, assert_has_slopes

TH = {"a": Param(0.7, lower=0), "L": Param(0.83, lower=0), "M": Param(0.2, lower=0)}
RANDOM = np.random.default_rng(0)
UNEVEN = np.cumsum(RANDOM.uniform(0.2, 0.8, 25))
U, Y = RANDOM.normal(size=(2, 25)) * (np.arange(25) % 4 > 0), RANDOM.normal(size=25)


def delays(th):
    return [th.L, th.M]


@functools.cache
def linear():
    return Model(
        lambda th: -th.a, [[1, -2]], 0.3, 1, 0.5, 1, 1, 0.1, TH, D=[[0, 0.4]], delay=delays
    )


@functools.cache
def same(solver="rk4"):
    return NonlinearModel(
        lambda t, x, u, th: [u[0] - 2 * u[1] - th.a * x[0]],
        lambda t, x, u, th: [x[0] + 0.4 * u[1]],
        *(0.3, [0.5], 1, 1, 0.1, TH),
        delay=delays,
        solver=solver,
    )


def assert_agree(model, records, th=None):
    ours, theirs = (one.loglik_and_grad(records, th) for one in (model, linear()))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4, atol=1e-5)


@SOLVERS
def test_each_solver_with_two_records(solver):
    holds = ["impulse", "cubic"]
    assert_agree(same(solver), [Record(UNEVEN, U, Y, holds), Record(UNEVEN - 9, -U, Y, holds)])


def test_held_inputs_at_any_delay():
    record = Record(0.1 * np.arange(25), U, Y)
    for L in (0.03, 0.77, 50):
        assert_agree(same(), record, {"L": L, "M": 0.25})
    for at in ([0.7, 0.3, 0.25], [0.7, 1e-8, 0.25]):
        value, gradient = same().loglik_and_grad(record, np.round(at, 3))
        assert value == pytest.approx(linear().loglik(record, np.round(at, 3)), rel=1e-6)
        assert_has_slopes(gradient, lambda th: linear().loglik(record, th), np.array(at), 1e-8)
    for M in (0, 0.3):
        assert same().loglik(record, {"M": M}) == pytest.approx(linear().loglik(record, {"M": M}))


def test_states_and_predictions():
    record = Record(UNEVEN, U, Y)
    for ask in (
        lambda model: model.smooth(record).mean,
        lambda model: model.smooth(record).y_mean,
        lambda model: model.predict(record, steps=3).y_mean,
        lambda model: model.forecast(record, UNEVEN[-1] + np.array([0.3, 2]), U[:, 1:3]).y_mean,
    ):
        assert_allclose(ask(same()), ask(linear()), atol=1e-6)
    assert same().linearize([0]).loglik(record) == pytest.approx(linear().loglik(record))


def test_a_whole_fit():
    t = 0.5 * np.arange(100)
    u = np.array([t // 4 % 2, np.sin(t)])
    record = Record(t, u, linear().sim(u, t, {"L": 1.7}, seed=0, hold="foh").y, "foh")
    ours, theirs = same().fit(record), linear().fit(record)
    assert_allclose(ours.th, theirs.th, rtol=1e-3)
    assert_allclose(ours.cov.diagonal(), theirs.cov.diagonal(), rtol=1e-2)


def test_the_cubic_hold_without_a_delay():
    """The value is that of the joint Gaussian density, with SciPy's spline through the input."""
    record = Record([0, 1, 2.5, 3, 4], [1, -1, 0, 2, 1], [0.8, 0.9, -0.6, 0.1, 1], "cubic")
    assert scalar().loglik(record) == pytest.approx(-4.5245492792, rel=1e-6)


@pytest.mark.parametrize("L", [0, 0.4, 1], ids=["at once", "later", "at a repeated time"])
@pytest.mark.parametrize("t", [[0, 1, 1, 2, 3], [0, 0, 1, 1, 2], [0, 1, 1, 1, 2], [0, 1, 2, 3, 3]])
def test_doses_at_repeated_times_count_once_and_when_a_linear_model_counts_them(t, L):
    record, th = Record(t, [[1, 2, 3, 4, 5], U[1, :5]], Y[:5], ["impulse", "foh"]), {"L": L}
    ours, theirs = (one.loglik_and_grad(record, th) for one in (same(), linear()))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-6)
    assert ours[1][0] == pytest.approx(theirs[1][0], rel=1e-4)
