"""Roots and powers where the state is zero, and states that cannot be negative."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

from cdkf_tf import NonlinearModel, Record, UndefinedLikelihoodError
from tests.engines.nonlinear.shared import first, fixed
from tests.engines.nonlinear.test_switches import SOLVERS, assert_has_slopes

T = np.arange(8.0)


@functools.cache
def hill(solver):
    """The last state rests at zero until it is fed. Three spellings of one response follow it."""

    def drift(t, x, u, th):
        c = x[3]
        return [
            c**th.n / (th.K**th.n + c**th.n),
            1 / (1 + (th.K / c) ** th.n),
            tf.sigmoid(th.n * (tf.math.log(c) - tf.math.log(th.K))),
            th.k * u[0],
        ]

    th = {"n": 1.5, "K": 2.0, "k": 0.8}
    return NonlinearModel(drift, lambda t, x, u, th: x[:3], 0, [0] * 4, 0, 1, 1, th, solver=solver)


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_a_hill_term_on_a_state_that_rests_at_zero(solver):
    def exact(th):
        n, K, k = th
        path = [
            quad(lambda s: 1 / (1 + (K / k / s) ** n), 0, t - 2, epsabs=1e-13)[0] for t in T[3:]
        ]
        return 3 * norm.logpdf(0, [0, 0, 0, *path]).sum()

    record = Record(T, T >= 2, np.zeros((3, T.size)))
    for n in (0.6, 1, 1.5, 2, 6):
        at = np.array([n, 2.0, 0.8])
        value, gradient = hill(solver).loglik_and_grad(record, at)
        assert value == pytest.approx(exact(at), rel=1e-6)
        assert_has_slopes(gradient, exact, at, 1e-6)


@functools.cache
def tanks(solver):
    """Three spellings of a tank that drains, and a pair whose flow can reverse."""

    def drift(t, x, u, th):
        return [
            -th.a * tf.sqrt(tf.maximum(x[0], 0)),
            tf.where(x[1] > 0, -th.a * tf.sqrt(x[1]), 0),
            -th.a * tf.maximum(x[2], 1e-12) ** 0.5,
            -th.a * tf.sign(x[3]) * tf.sqrt(tf.abs(x[3])) - th.pump,
        ]

    th = {"a": 0.7, "x0": 2.0, "pump": 1.0} | fixed(P0=0)
    start = lambda th: [th.x0] * 4, lambda th: th.P0
    return NonlinearModel(drift, lambda t, x, u, th: x, 0, *start, 1, 0.01, th, solver=solver)


@SOLVERS
def test_a_tank_that_runs_dry(solver):
    y = np.vstack([np.tile(0.1 * np.cos(T), (3, 1)), np.nan * T])

    def exact(th):
        level = np.maximum(np.sqrt(th[1]) - th[0] * T / 2, 0) ** 2
        return norm.logpdf(y[:3], level, 0.1).sum()

    model = tanks(solver)
    value, gradient = model.loglik_and_grad(Record(T, None, y))
    assert value == pytest.approx(exact(model.th), rel=1e-6)
    assert_has_slopes(gradient, exact, model.th)


def test_a_variance_passes_through_a_root_of_zero():
    """With one state and no noise, the sd is in proportion to the rate of change."""

    def exact(th):
        a, x0, pump = th

        def time_to(x, side):
            return (
                2
                * (np.sqrt(x) - pump / (side * a) * np.log1p(side * a * np.sqrt(x) / pump))
                / (side * a)
            )

        left = 3 - time_to(x0, 1)
        x = brentq(lambda x: time_to(x, -1) - left, 0, (pump / a) ** 2 * 0.999, xtol=1e-15)
        ratio = (pump - a * np.sqrt(x)) / (pump + a * np.sqrt(x0))
        return norm.logpdf(-0.5, -x, np.sqrt(0.01 + ratio**2))

    y = np.full((4, 2), np.nan)
    y[3, 1] = -0.5
    model = tanks("rk4")
    value, gradient = model.loglik_and_grad(Record([0, 3], None, y), {"P0": 1})
    assert value == pytest.approx(exact(model.th), rel=2e-6)
    assert_has_slopes(gradient, exact, model.th, rtol=1e-3)


def test_the_message_names_the_operation_that_has_no_slope():
    model = NonlinearModel(
        lambda t, x, u, th: [tf.sqrt(th.a - 1) - x[0]],
        lambda t, x, u, th: [tf.asin(th.b) * x[0]],
        *(0, [1], 0, 1, 1, {"a": 2.0, "b": 0.5}),
    )
    record = Record(T, None, T)
    for th, cause in (({"a": 1}, r"drift takes sqrt\(0"), ({"b": 1}, r"output takes asin\(1")):
        with pytest.raises(UndefinedLikelihoodError, match=f"derivative by.*{cause}"):
            model.loglik_and_grad(record, th)


@functools.cache
def epidemic(kind):
    def rates(x, th):
        return th.beta * x[0] * x[1] / 100, th.gamma * x[1]

    def drift(t, x, u, th):
        infection, recovery = rates(x, th)
        return [-infection, infection - recovery]

    def G(t, x, u, th):
        infection, recovery = map(tf.sqrt, rates(x, th))
        return [[-infection, 0], [infection, -recovery]]

    output, th = lambda t, x, u, th: [x[1]], {"beta": 0.9, "gamma": 0.5}
    return NonlinearModel(drift, output, G, [97, 3], 0, 1, 1, th, nonnegative=[0, 1], filter=kind)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_an_epidemic_that_dies_out(kind):
    model, t = epidemic(kind), np.arange(60.0)
    runs = [epidemic("ekf").sim(None, t, seed=seed) for seed in range(20)]
    for run in runs:
        over = run.x[1] == 0
        assert run.x.min() == 0 and over[np.argmax(over) :].all()
    record = Record(t, None, max(runs, key=lambda run: run.x[1].sum()).y)
    for states in (model.filter(record), model.smooth(record), model.forecast(record, [61, 70])):
        assert states.mean.min() >= 0
    assert model.draw_states(record, draws=20, seed=0).min() == 0
    gradient = model.loglik_and_grad(record)[1]
    assert_has_slopes(gradient, lambda th: model.loglik(record, th), model.th, 1e-5, 1e-3)


def test_a_nonnegative_state_waits_at_zero_for_its_next_dose():
    """It falls at the rate k, and so would be far below zero by then."""
    model = NonlinearModel(
        lambda t, x, u, th: [u[0] - th[0]], first, 0, [1], 0, 1, 1, [0.8], nonnegative=[0]
    )
    doses = 2.0 * (T == 4)

    def exact(th):
        return np.maximum(np.where(T > 4, 2 - th[0] * (T - 4), 1 - th[0] * T), 0)

    assert_allclose(model.sim(doses, T, hold="impulse").x[0], exact([0.8]), atol=1e-7)
    gradient = model.loglik_and_grad(Record(T, doses, 0 * T + 1, hold="impulse"))[1]
    assert_has_slopes(gradient, lambda th: norm.logpdf(1, exact(th)).sum(), model.th)

    rates = np.array([[0.1], [0.8], [0.2], [0.3], [3]])  # The first and the third never reach zero.
    record = Record(T, doses, 0 * T + 1, hold="impulse")
    level = [
        np.where(
            T > 4, np.maximum(max(1 - 4 * k, 0) + 2 - k * (T - 4), 0), np.maximum(1 - k * T, 0)
        )
        for k in rates[:, 0]
    ]
    assert_allclose(model.loglik_at(record, rates), norm.logpdf(1, level).sum(1), rtol=1e-6)
