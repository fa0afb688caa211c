"""Drifts that switch, against closed forms. One model serves many cases, as each compiles anew."""

import functools
import pickle

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import norm

from cdkf_tf import NonlinearModel, Record, SolverError
from tests.engines.nonlinear.shared import first, fixed

SD = 0.02
SOLVERS = pytest.mark.parametrize("solver", ["rk4", "dopri5", "bdf"])
T = 0.5 * np.arange(24)


def _heater_drift(t, x, u, th):
    """The first state is heated for a while. The second rises at one rate, and then at another."""
    heated = (t > th.on) & (t <= th.off)
    return [tf.cast(heated, tf.float64) - th.k * x[0], tf.where(x[1] < th.level, th.a, th.b)]


TRUTH = {"on": 1.3, "off": 6.2, "k": 0.3, "level": 1.0, "a": 0.45, "b": 0.1}


@functools.cache
def heater(solver="rk4", kind="ekf"):
    return NonlinearModel(
        _heater_drift,
        lambda t, x, u, th: x,
        lambda th: [0, th.s],
        [0, 0],
        lambda th: [[0, 0], [0, th.P0]],
        1,
        SD**2,
        TRUTH | fixed(s=0, P0=0),
        solver=solver,
        filter=kind,
    )


def heater_path(t, on, off, k, level, a, b):
    warmth = -np.expm1(-k * (np.clip(t, on, off) - on)) / k * np.exp(-k * np.maximum(t - off, 0))
    return np.array([warmth, np.minimum(a * t, level) + b * np.maximum(t - level / a, 0)])


def heater_record(t=T):
    noise = SD * np.random.default_rng(0).normal(size=(2, t.size))
    return Record(t, None, heater_path(t, **TRUTH) + noise)


def assert_has_slopes(gradient, function, at, step=1e-7, rtol=1e-4):
    """Each entry lies between the slopes to either side, which differ only at a kink of ln L."""
    steps = step * np.maximum(np.abs(at), 1)
    sides = [optimize.approx_fprime(at, function, side * steps) for side in (1, -1)]
    slack = rtol * (np.abs(sides).max(0) + 1e-2 * np.abs(sides).max())
    assert (np.min(sides, 0) - slack <= gradient).all(), (gradient, sides)
    assert (gradient <= np.max(sides, 0) + slack).all(), (gradient, sides)


CASES = {
    "between samples": {"on": 1.1, "off": 6.7, "k": 0.35, "a": 0.43},
    "at samples": {"on": 1.0, "off": 7.0, "a": 0.4},
    "at the start": {"on": 0.0},
    "twice in an interval": {"on": 2.1, "off": 2.102},
    "both at once": {"on": 2.25, "a": 1 / 2.25},
    "stiff, with no variance": {"k": 3000},
    "never": {"on": 50, "off": 60, "level": 99},
}


@SOLVERS
def test_loglik_and_its_gradient_wherever_the_switches_lie(solver):
    record = heater_record()

    def exact(th):
        return norm.logpdf(record.y, heater_path(T, max(th[0], 0), *th[1:]), SD).sum()

    for case in CASES.values():
        at = np.array(list((TRUTH | case).values()), float)
        value, gradient = heater(solver).loglik_and_grad(record, at)
        assert value == pytest.approx(exact(at), rel=1e-6), case
        assert_has_slopes(gradient, exact, at, 1e-9)
        if at[0] == 0:  # An earlier start changes nothing, so only the later side tells the way.
            assert gradient[0] == pytest.approx(optimize.approx_fprime(at, exact)[0], rel=1e-4)


@SOLVERS
def test_a_whole_fit_is_that_of_least_squares(solver):
    record, start = heater_record(), np.array([1.0, 7.0, 0.4, 1.2, 0.4, 0.15])
    right = optimize.least_squares(
        lambda th: (heater_path(T, *th) - record.y).ravel() / SD, list(TRUTH.values())
    )
    errors = np.sqrt(np.linalg.inv(right.jac.T @ right.jac).diagonal())
    fit = heater(solver).fit(record, start)
    assert fit.success
    assert_allclose((fit.th - right.x) / errors, 0, atol=0.01)
    assert_allclose(np.sqrt(fit.cov.diagonal()), errors, rtol=0.05)


def test_the_clock_may_be_large():
    epoch, record = 1.7e9, heater_record()
    at = TRUTH | {"on": 1.0, "off": 6.25}
    value, gradient = heater().loglik_and_grad(record, at)
    late = heater().loglik_and_grad(
        Record(T + epoch, None, record.y), at | {"on": epoch + 1, "off": epoch + 6.25}
    )
    assert late[0] == pytest.approx(value, rel=1e-5)
    assert_allclose(late[1], gradient, rtol=1e-4)


@SOLVERS
def test_the_variance_shrinks_as_the_state_slows_down(solver):
    """Paths that arrive earlier gain only b / a of their lead. Noise adds to that afterwards."""
    P0, s, end, (level, a, b) = 1e-4, 0.01, 5.0, (1.0, 0.45, 0.1)

    def exact(th):
        level, a, b = th[3:]
        variance = (P0 + s**2 * level / a) * (b / a) ** 2 + s**2 * (end - level / a)
        return norm.logpdf(1.3, level + b * (end - level / a), np.sqrt(variance + SD**2))

    record = Record([0, end], None, [[np.nan, np.nan], [np.nan, 1.3]])
    value, gradient = heater(solver).loglik_and_grad(record, {"P0": P0, "s": s})
    at = np.array([0, 0, 0, level, a, b])
    assert value == pytest.approx(exact(at), rel=1e-6)
    assert_has_slopes(gradient, exact, at, 1e-9)


def test_the_filter_and_the_simulator_agree_across_a_switch():
    th, t = {"P0": 1e-3, "s": 0.003}, np.array([0, 5.0])
    ends = [heater().sim(None, t, th, seed=seed).x[1, -1] for seed in range(400)]
    ahead = heater().filter(Record(t, None, [[0, 0], [np.nan, np.nan]]), th)
    assert np.std(ends) == pytest.approx(np.sqrt(ahead.cov[-1, 1, 1]), rel=4 / np.sqrt(800))
    assert np.mean(ends) == pytest.approx(ahead.mean[1, -1], abs=4 * np.std(ends) / 20)


def test_the_unscented_filter_crosses_switches():
    model, record = heater(kind="ukf"), heater_record()
    at = np.array(list((TRUTH | CASES["between samples"]).values()))
    for found, right in zip(
        model.loglik_and_grad(record, at), heater().loglik_and_grad(record, at), strict=True
    ):
        assert_allclose(found, right, rtol=1e-5)
    noisy = model.with_values({"P0": 1e-3, "s": 0.01})
    gradient = noisy.loglik_and_grad(record, at)[1]
    assert_has_slopes(gradient, lambda th: noisy.loglik(record, th), at, 1e-5, 1e-3)


@SOLVERS
def test_chattering_is_refused_with_advice(solver):
    with pytest.raises(SolverError, match=r"chatters.* t = 2\.5.*tf\.tanh"):
        heater(solver).loglik(heater_record(), {"b": -0.1})


def test_only_noise_lets_a_simulation_chatter():
    """The stationary density of dx = -a sign(x) dt + s dw is Laplace's, with the scale s² / 2a."""
    th = {"a": 1, "b": -1, "level": 0}
    with pytest.raises(SolverError, match="chatters"):
        heater().sim(None, T, th | {"level": 1})
    x = heater().sim(None, 2.0 * np.arange(190), th | {"s": 1}, seed=0).x[1]
    assert np.abs(x).mean() == pytest.approx(0.5, rel=4 / np.sqrt(190))


def test_a_copy_switches_too():
    record = heater_record()
    assert pickle.loads(pickle.dumps(heater())).loglik(record) == heater().loglik(record)


def test_schedules_that_samples_do_not_resolve():
    """A sample each day sees one phase of the day. Each state counts the hours of one rule."""

    def drift(t, x, u, th):
        rules = (t % 24 < th[0], tf.cos(2 * np.pi * t / 24) > th[1])
        return [*(tf.cast(rule, tf.float64) for rule in rules), tf.floor(t / th[2])]

    def exact(th):
        whole = np.floor(t / th[2])
        stairs = whole * (t - th[2] * (whole + 1) / 2)
        return norm.logpdf(0, [th[0] * t / 24, np.arccos(th[1]) * t / np.pi, stairs / 100]).sum()

    t, at = 24.0 * np.array([0, 1, 2, 3, 9]), np.array([8, 0.995, 17.3])
    model = NonlinearModel(drift, lambda t, x, u, th: x * [1, 1, 0.01], 0, [0] * 3, 0, 1, 1, at)
    value, gradient = model.loglik_and_grad(Record(t, None, np.zeros((3, t.size))))
    assert value == pytest.approx(exact(at), rel=1e-6)
    assert_has_slopes(gradient, exact, at, 1e-8)


def test_a_switch_on_an_input_between_samples_and_one_in_the_noise():
    def exact(th):
        return norm.logpdf(0.3, 1 - th[0] / 2, np.sqrt(1 + th[1] + 4 * (1 - th[1])))

    model = NonlinearModel(
        lambda t, x, u, th: [tf.cast(u[0] > th[0], tf.float64)],
        first,
        lambda t, x, u, th: 1 + tf.cast(t > th[1], tf.float64),
        *([0], 0, 1, 1, [0.5, 0.3]),
    )
    value, gradient = model.loglik_and_grad(Record([0, 1], [0, 2], [np.nan, 0.3], hold="foh"))
    assert value == pytest.approx(exact(model.th), rel=1e-6)
    assert_has_slopes(gradient, exact, model.th)
