"""The likelihood and its two gradients, against the joint Gaussian density."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import integrate, stats

from cdkf_tf import Model, Record
from tests import reference
from tests.fixtures import AWKWARD, SCALAR, SOLVERS, TH, awkward, awkward_data, awkward_spec


def density(t, u, y, hold="zoh", start=None):
    return lambda th: reference.loglik(reference.matrices(awkward_spec(start), th), t, u, y, hold)


@pytest.mark.parametrize("solver", SOLVERS)
def test_thesis_criterion_and_both_gradients(solver):
    t, u, y = awkward_data(gaps=False)
    blanked = y.copy()
    blanked[:, 0] = np.nan
    model, expected, th = awkward(solver), density(t, u, blanked), TH * 1.1
    chi = model.lik(t, u, y, th)
    assert type(chi) is float
    assert chi == pytest.approx(-expected(th), rel=1e-10 if solver == "exact" else 1e-9)
    by_tape, by_equations = (model.dL(t, u, y, th, how) for how in ("autodiff", "sensitivity"))
    assert_allclose(by_tape, -reference.derivative(expected, th), rtol=1e-7)
    assert_allclose(by_equations, by_tape, rtol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [None, "stationary", "diffuse"])
@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_record_with_gaps(solver, start, hold):
    t, u, y = awkward_data()
    expected = density(t, u, y, hold, start)
    value, gradient = awkward(solver, start).loglik_and_grad(Record(t, u, y, hold))
    assert value == pytest.approx(expected(TH), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-7)


@pytest.mark.parametrize("start", ["stationary", "diffuse"])
def test_sensitivity_equations_with_other_starts(start):
    t, u, y = awkward_data()
    y[:, 0] = np.nan
    expected = -reference.derivative(density(t, u, y, start=start), TH)
    assert_allclose(awkward("exact", start).dL(t, u, y, method="sensitivity"), expected, rtol=1e-7)


@pytest.mark.parametrize("start", [None, "stationary", "diffuse"])
def test_records_of_any_length_and_hold_are_independent(start):
    t, u, y = awkward_data()
    parts = [
        (t, u, y, "foh"),
        (t[:5] - 9, u[:, 2:7], y[:, 3:8], "zoh"),
        (t[3:], -u[:, 3:], y[:, :6], "foh"),
    ]

    def expected(th):
        return sum(density(*part, start)(th) for part in parts)

    value, gradient = awkward("exact", start).loglik_and_grad([Record(*part) for part in parts])
    assert value == pytest.approx(expected(TH), rel=1e-10)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-7)


def test_a_changed_list_of_records_is_seen():
    t, u, y = awkward_data()
    a, b, c = (Record(t, u, y + shift) for shift in range(3))
    records, model = [a, b], awkward()
    model.loglik(records)
    records[1] = c
    assert model.loglik(records) == pytest.approx(model.loglik(a) + model.loglik(c), rel=1e-12)


def test_every_interval_different():
    random = np.random.default_rng(2)
    t = np.cumsum(np.append(random.exponential(0.3, 150), [400, 1e-7]))
    u, y = random.normal(size=(4, t.size)), random.normal(size=(2, t.size))
    expected = density(t, u, y)
    value, gradient = awkward("dopri5").loglik_and_grad(Record(t, u, y))
    assert value == pytest.approx(expected(TH), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-6)


def test_many_outputs():
    random = np.random.default_rng(3)
    H, R = random.normal(size=(6, 3)), np.cov(random.normal(size=(6, 20)))
    spec = {**AWKWARD, "H": H, "v_cov": R, "D": None, "y_offset": None}
    t, u, _ = awkward_data()
    y = np.where(random.random((6, t.size)) < 0.3, np.nan, random.normal(size=(6, t.size)))

    def expected(th):
        return reference.loglik(reference.matrices(spec, th), t, u, y)

    value, gradient = Model(**spec, th=TH).loglik_and_grad(Record(t, u, y))
    assert value == pytest.approx(expected(TH), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-7)


FUNCTIONS = {
    "smooth": (lambda t: tf.sin(7 * t) + 0.1 * t, lambda t: np.sin(7 * t) + 0.1 * t),
    "jump": (lambda t: [tf.cast(t > 0.77, tf.float64)], lambda t: float(t > 0.77)),
    "scalar only": (
        lambda t: tf.reduce_sum(tf.cos(t * np.array([1.0, 3.0]))),
        lambda t: np.cos(t) + np.cos(3 * t),
    ),
    "constant": (lambda t: [[0.1]], lambda t: 0.1),
}


@pytest.fixture(scope="module")
def driven():
    return Model(**{**SCALAR, "F": lambda th: -th[0]}, th=[1.3], D=0.4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_input_as_a_function_of_time(name, driven):
    function, in_numpy = FUNCTIONS[name]
    t, y = np.array([0, 0.3, 0.3, 2, 6.5]), np.array([0.1, -0.2, 0.3, 0.5, 1.0])

    def chi(th):
        def response(end):
            forced = integrate.quad(
                lambda s: np.exp(-th[0] * (end - s)) * in_numpy(s),
                0,
                end,
                points=[0.77 * (end > 1)],
                epsabs=1e-13,
                limit=200,
            )
            return forced[0] + 0.4 * in_numpy(end)

        cov = reference.joint(reference.matrices({**SCALAR, "F": -th[0]}, th), t, 0 * t).yy
        return -stats.multivariate_normal([*map(response, t[1:])], cov[1:, 1:]).logpdf(y[1:])

    assert driven.lik(t, function, y) == pytest.approx(chi([1.3]), rel=1e-9)
    for method in ("autodiff", "sensitivity"):
        gradient = driven.dL(t, function, y, method=method)
        assert_allclose(gradient, reference.derivative(chi, [1.3]), rtol=1e-7)


def test_yhat_is_the_mean_given_the_samples_before():
    t, u, y = awkward_data(gaps=False)
    M, predictions = reference.matrices(AWKWARD, TH), awkward().yhat(t, u, y)
    for k in range(2, t.size):
        past = np.where((np.arange(t.size) < k) & (np.arange(t.size) > 0), y, np.nan)
        x = reference.conditioned(M, t, u, past)[0][:, k]
        assert_allclose(predictions[:, k], M.H @ x + M.D @ u[:, k] + M.offset, atol=1e-10)
    assert_allclose(predictions[:, 0], M.H @ M.x0 + M.D @ u[:, 0] + M.offset)


def test_inputs_of_any_type_are_taken_and_left_unchanged():
    t, u, y = np.arange(9), np.ones((4, 9), np.int8), np.arange(18, dtype=np.float32).reshape(2, 9)
    expected = awkward().lik(t.astype(float), u.astype(float), y.astype(float))
    assert awkward().lik(range(9), tf.constant(u), y.tolist(), tf.constant(TH)) == expected
    y = y.astype(float)
    assert awkward().lik(t, u, y) == expected
    assert y[0, 0] == 0 and y.flags.writeable
