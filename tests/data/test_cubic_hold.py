"""The cubic hold, against quadrature over SciPy's spline."""

import functools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from cdkf_tf import Model, NonlinearModel, Record
from cdkf_tf.data import plain
from tests import reference
from tests.fixtures import SCALAR

T, U, Y = np.array([[0, 1, 2.5, 3, 4], [1, -1, 0, 2, 1], [0.8, 0.9, -0.6, 0.1, 1]])
RECORD = Record(T, U, Y, "cubic")
M = reference.matrices(SCALAR, ())


@functools.cache
def model(kind):
    if kind == "linear":
        return Model(**SCALAR, solver="exact")
    drift, output = (lambda t, x, u, th: [u[0] - x[0]]), (lambda t, x, u, th: [x[0]])
    return NonlinearModel(drift, output, 1, [0], 1, 1, 0.1, rtol=1e-9)


def response(u, times):
    """Of dx = (u - x) dt, from rest at t = 0."""
    return np.array([quad(lambda s, t: np.exp(s - t) * u(s), 0, max(t, 0), t)[0] for t in times])


def loglik(forced, t=T, y=Y):
    return reference.loglik(M, t, 0 * t, y - forced)


def means(u, times):
    t = np.union1d(T, times)
    y, forced = np.full(t.size, np.nan), response(u, t)
    y[np.isin(t, T)] = Y
    return (reference.conditioned(M, t, 0 * t, y - forced)[0] + forced)[:, np.isin(t, times)]


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_loglik(kind):
    assert model(kind).loglik(RECORD) == pytest.approx(-4.5245492792, abs=1e-8)
    others = [Record(T, U, Y), RECORD, Record(T, U, Y, "foh")]
    expected = reference.loglik(M, T, U, Y) - 4.5245492792 + reference.loglik(M, T, U, Y, "foh")
    assert model(kind).loglik(others) == pytest.approx(expected, abs=1e-7)


def test_new_times_keep_the_spline_and_a_forecast_extends_it():
    times = np.array([0.3, 1, 2.9, 3.5])
    smoothed = model("linear").smooth(RECORD, t=times)
    assert smoothed.mean == pytest.approx(means(CubicSpline(T, U), times), abs=1e-8)
    whole = CubicSpline([*T, 5, 6.5], [*U, 0, 3])
    ahead = model("linear").forecast(RECORD, [4, 5, 6.5], [1, 0, 3])
    assert ahead.mean == pytest.approx(means(whole, [4, 5, 6.5]), abs=1e-8)


def test_a_dead_time_and_its_gradient():
    def expected(th):
        return loglik(response(CubicSpline(T, U), T - th[0]))

    late = Model(**SCALAR, th=[0.7], delay=lambda th: th[0], solver="exact")
    value, gradient = late.loglik_and_grad(RECORD)
    assert value == pytest.approx(expected([0.7]), abs=1e-8)
    assert gradient == pytest.approx(reference.derivative(expected, [0.7]), rel=1e-6)


def test_a_repeated_sample_counts_once_and_two_values_are_a_jump():
    twice = [0, 1, 2, 2, 3, 4]
    t, u, y = T[twice], U[twice], Y[twice]
    expected = loglik(response(CubicSpline(T, U), t), t, y)
    assert model("linear").loglik(Record(t, u, y, "cubic")) == pytest.approx(expected, abs=1e-8)
    u[3] = 5
    before, after = CubicSpline(t[:3], u[:3]), CubicSpline(t[3:], u[3:])
    expected = loglik(response(lambda s: before(s) if s < 2.5 else after(s), t), t, y)
    assert model("linear").loglik(Record(t, u, y, "cubic")) == pytest.approx(expected, abs=1e-6)


def test_each_input_keeps_its_own_hold_in_a_simulation():
    two = Model(-1, [[1, 2]], 0, 1, 0, 0, 1, 1, solver="exact")
    run = two.sim([np.ones(5), U], T, hold=["zoh", "cubic"], seed=0)
    assert run.x[0] == pytest.approx(1 - np.exp(-T) + 2 * response(CubicSpline(T, U), T), abs=1e-8)


def test_it_survives_saving_and_has_no_discrete_form():
    again = plain.from_plain(*plain.to_plain(RECORD))
    assert model("linear").loglik(again) == pytest.approx(-4.5245492792, abs=1e-8)
    with pytest.raises(ValueError, match='cannot take hold="cubic"'):
        model("linear").to_discrete(1, hold="cubic")
