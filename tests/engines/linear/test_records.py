"""Known errors, impulses and dead times, alone and together, against the joint Gaussian."""

import functools

import control
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import integrate, stats

from cdkf_tf import CdkfWarning, Model, ModelCheckWarning, Param, Record, design_input
from cdkf_tf.data import delays
from cdkf_tf.data.record import batch_of
from tests import reference
from tests.fixtures import AWKWARD, SCALAR, SOLVERS, TH, awkward_data

HOLDS = ["foh", "impulse", "zoh", "foh"]
MIXED = ("diffuse", "stationary", 0.4)
T, U, Y = awkward_data()
SD = np.where(np.isnan(Y), np.nan, np.random.default_rng(5).uniform(0, 1, Y.shape))
RECORD = Record(T, U, Y, HOLDS, y_sd=SD)
TIMES = [0, 1, 2.5]


def spec(start=None):
    start = list(start) if isinstance(start, tuple) else start or AWKWARD["x0_cov"]
    return AWKWARD | {
        "x0_cov": start,
        "delay": lambda th: [0.38 * th[0], 0.83 * th[1], 2.2 * th[2], 0],
    }


@functools.cache
def delayed(solver="exact", start=None):
    return Model(**spec(start), th=TH, solver=solver)


def density(start=None, *data):
    data = data or (T, U, Y, HOLDS, SD)
    return lambda th: reference.loglik(reference.matrices(spec(start), th), *data)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("changes", "u", "y", "keywords", "published"),
    [
        ({}, [0, 0, 0], [0.3, -0.2, 4], {"y_sd": [0.1, 0.2, 3]}, -4.6355373500),
        ({}, [2, 1, 0], [0.3, 0.9, 0.5], {"hold": "impulse"}, -2.2775747409),
        ({"delay": lambda th: 0.7 * th[0]}, [1, -1, 0], [0.3, 0.4, -0.2], {}, -2.2711608897),
    ],
)
def test_known_values(solver, changes, u, y, keywords, published):
    scalar = SCALAR | {"F": lambda th: -th[1]} | changes
    model = Model(**scalar, th=[1, 1], solver=solver)
    value, gradient = model.loglik_and_grad(Record(TIMES, u, y, **keywords))
    assert value == pytest.approx(published, abs=1e-9)
    expected = reference.derivative(
        lambda th: reference.loglik(reference.matrices(scalar, th), TIMES, u, y, **keywords), [1, 1]
    )
    assert_allclose(gradient, expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize(
    ("solver", "start"),
    [("exact", None), ("dopri5", "stationary"), ("exact", "diffuse"), ("bdf", MIXED)],
)
def test_all_together_by_both_gradients(solver, start):
    model, expected = delayed(solver, start), density(start)
    value, gradient = model.loglik_and_grad(RECORD)
    assert value == pytest.approx(expected(TH), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-6)
    if solver == "exact":
        blanked = np.where(np.arange(T.size) > 0, Y, np.nan)
        slope = -reference.derivative(density(start, T, U, blanked), TH)
        assert_allclose(model.dL(T, U, Y, method="sensitivity"), slope, rtol=1e-6)


def test_records_do_not_leak_into_each_other():
    parts = [
        (T, U, Y, HOLDS, SD),
        (T[:1], U[:, :1], Y[:, 1:2], "zoh", 0),
        (T[3:] - 40, -U[:, 3:], Y[:, :6], HOLDS[::-1], 0.3),
    ]
    records = [Record(t, u, y, hold, y_sd=sd) for t, u, y, hold, sd in parts]

    def expected(th):
        return sum(density(None, *part)(th) for part in parts)

    value, gradient = delayed().loglik_and_grad(records)
    assert value == pytest.approx(expected(TH), rel=1e-10)
    assert_allclose(gradient, reference.derivative(expected, TH), rtol=1e-6)


@pytest.mark.parametrize("start", [None, MIXED])
def test_states(start):
    model, M = delayed("exact", start), reference.matrices(spec(start), TH)
    mean, cov = reference.conditioned(M, T, U, Y, HOLDS, SD)
    smoothed, filtered = model.smooth(RECORD), model.filter(RECORD)
    assert_allclose(smoothed.mean, mean, atol=1e-9)
    assert_allclose(smoothed.cov, cov, atol=1e-9)
    assert_allclose(filtered.mean[:, -1], mean[:, -1], atol=1e-9)
    assert filtered.loglik == pytest.approx(density(start)(TH), rel=1e-9)
    assert_allclose(model.smooth(RECORD, t=T[[6, 1]]).mean, mean[:, [6, 1]], atol=1e-9)

    future = np.arange(8.0).reshape(4, 2)
    longer = (
        np.append(T, [8, 9.5]),
        np.hstack([U, future]),
        np.hstack([Y, np.full((2, 2), np.nan)]),
    )
    mean, cov = reference.conditioned(M, *longer, HOLDS, np.pad(SD, [(0, 0), (0, 2)]))
    forecast = model.forecast(RECORD, [8, 9.5], future)
    direct = reference.forced(M, *longer[:2], HOLDS)[1].T
    assert_allclose(forecast.cov, cov[-2:], atol=1e-9)
    assert_allclose(
        forecast.y_mean, (M.H @ mean + M.D @ direct + M.offset[:, None])[:, -2:], atol=1e-9
    )


def test_smoothing_between_samples_gives_no_impulse_twice():
    M = reference.matrices(spec(), TH)
    between = np.where(np.equal(HOLDS, "foh"), np.mean(U[:, 6:8], axis=1), U[:, 6]) * [1, 0, 1, 1]
    middle = np.mean(T[6:8])
    longer = (np.insert(T, 7, middle), np.insert(U, 7, between, 1), np.insert(Y, 7, np.nan, 1))
    mean, _ = reference.conditioned(M, *longer, HOLDS, np.insert(SD, 7, 0, 1))
    assert_allclose(delayed().smooth(RECORD, t=[middle, T[-1]]).mean, mean[:, [7, -1]], atol=1e-9)


@pytest.mark.parametrize(
    ("start", "steps"), [(None, 1), (None, 3), (None, 100), (MIXED, 1), (MIXED, 6)]
)
def test_predictions_some_steps_ahead(start, steps):
    M = reference.matrices(spec(start), TH)
    found = delayed("exact", start).predict(RECORD, steps)
    direct = reference.forced(M, T, U, HOLDS)[1]
    for k in range(T.size):
        if start and k < steps:
            assert np.isinf(found.y_cov[k]).all()
            continue
        past = np.where(np.arange(T.size) <= k - steps, Y, np.nan)
        mean, cov = reference.conditioned(M, T, U, past, HOLDS, SD)
        assert_allclose(
            found.y_mean[:, k], M.H @ mean[:, k] + M.D @ direct[k] + M.offset, atol=1e-8
        )
        errors = np.diag(np.nan_to_num(SD[:, k]) ** 2)
        assert_allclose(found.y_cov[k], M.H @ cov[k] @ M.H.T + M.R + errors, atol=1e-8)


def assert_drawn_from(draws, mean, cov):
    variance, limit = cov.diagonal(), stats.norm.isf(1e-3 / cov.size)
    assert np.all(np.abs(draws.mean(0) - mean) < limit * np.sqrt(variance / len(draws)))
    error = np.sqrt((np.outer(variance, variance) + cov**2) / len(draws))
    assert np.all(np.abs(np.cov(draws.T) - cov) < limit * error)


@pytest.mark.parametrize("start", [None, MIXED])
def test_drawn_paths_have_the_joint_distribution(start):
    paths = delayed("exact", start).draw_states(RECORD, 3001, seed=0)
    assert paths.shape == (3001, 3, T.size)
    expected = reference.posterior(reference.matrices(spec(start), TH), T, U, Y, HOLDS, SD)
    assert_drawn_from(paths.transpose(0, 2, 1).reshape(3001, -1), *expected)


def test_simulations_and_the_information():
    errors = np.nan_to_num(SD)
    J = reference.joint(reference.matrices(spec(), TH), T, U, HOLDS, errors)
    runs = [
        delayed().sim(U, T, seed=seed, hold=HOLDS, y_sd=errors).y.T.ravel() for seed in range(800)
    ]
    assert_drawn_from(np.array(runs), J.y, J.yy)
    expected = reference.fisher(spec(), TH, T, U, HOLDS, errors)
    assert_allclose(delayed().fisher(T, U, hold=HOLDS, y_sd=errors), expected, rtol=1e-6)


LATE = SCALAR | {"delay": lambda th: th[0]}


@pytest.fixture(scope="module")
def late():
    return Model(**LATE, th=[Param(0.3, lower=0)], solver="exact")


@pytest.mark.parametrize("offset", [0, 1.7e9])
@pytest.mark.parametrize("delay", [0, 0.1, 0.3, 0.537, 5])
def test_delays_of_any_length_on_a_regular_grid(late, delay, offset):
    """Where a change arrives exactly at a sample, the gradient is that of a growing delay."""
    t, (u, y) = 0.1 * np.arange(12), np.random.default_rng(0).normal(size=(2, 12))

    def expected(delay):
        return reference.loglik(reference.matrices(LATE, [delay]), t, u, y)

    value, gradient = late.loglik_and_grad(Record(t + offset, u, y), [delay])
    slope = (4 * expected(delay + 1e-5) - expected(delay + 2e-5) - 3 * expected(delay)) / 2e-5
    assert value == pytest.approx(expected(delay), rel=1e-5 if offset else 1e-10)
    assert_allclose(gradient, [slope], rtol=1e-4 if offset else 1e-6, atol=1e-8)


def test_a_delay_on_many_uneven_times(late):
    random = np.random.default_rng(0)
    t, (u, y) = np.cumsum(random.exponential(0.2, 140)), random.normal(size=(2, 140))
    cov = reference.joint(reference.matrices(SCALAR, ()), t, 0 * t).yy

    def expected(th):
        responses = -np.expm1(-np.maximum(t[:, None] - t - th[0], 0))
        return stats.multivariate_normal(responses @ np.diff(u, prepend=0), cov).logpdf(y)

    value, gradient = late.loglik_and_grad(Record(t, u, y))
    assert value == pytest.approx(expected([0.3]), rel=1e-10)
    assert_allclose(gradient, reference.derivative(expected, [0.3], 1e-6), rtol=1e-6)
    assert late.filter(Record(t, u, y)).loglik == pytest.approx(value, rel=1e-10)
    assert_allclose(late.dL(t, u, y, method="sensitivity"), late.dL(t, u, y), rtol=1e-8)


def test_switches_within_steps_equal_divided_steps(monkeypatch):
    random = np.random.default_rng(0)
    t = np.cumsum(np.where(random.random(170) < 0.05, 0, random.integers(1, 900, 170) / 1000))
    u, y = random.normal(size=(4, 170)).round(), random.normal(size=(2, 170))
    holds, th = ["zoh", "impulse", "zoh", "impulse"], [1, 1, 1.2, 0.8, -1.1]

    def results():
        data = [Record(t[part], u[:, part], y[:, part], holds) for part in np.s_[:165, 165:]]
        model = delayed()
        steps = model.engine.discretisation.arrange(batch_of(data), np.array(th))
        return type(steps), np.hstack(model.loglik_and_grad(data, th))

    kind, quick = results()
    monkeypatch.setattr(delays, "_FEW_LENGTHS", 1000)
    other, divided = results()
    assert (kind, other) == (delays.Switched, delays.Delayed)
    assert_allclose(quick, divided, rtol=1e-9)


def test_a_delayed_input_function(late):
    t, y = np.array([0, 0.2, 2, 6.5]), np.array([0.1, -0.2, 0.5, 1.0])
    cov = reference.joint(reference.matrices(SCALAR, ()), t, 0 * t).yy

    def expected(th):
        ends = np.maximum(t - th[0], 0)
        mean = [integrate.quad(lambda s, e=e: np.exp(s - e) * np.cos(3 * s), 0, e)[0] for e in ends]
        return stats.multivariate_normal(mean, cov).logpdf(y)

    value, gradient = late.loglik_and_grad(Record(t, lambda s: tf.cos(3 * s), y))
    assert value == pytest.approx(expected([0.3]), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, [0.3]), rtol=1e-6)


def test_the_best_input_for_a_delay(late):
    t = np.array([0, 0.4, 1, 1.2, 2, 2.9])
    best = design_input(late, t, 1, seed=0, y_sd=0.2)
    corners = np.where((np.arange(32)[:, None] >> np.arange(6)) & 1, 1, -1)
    expected = max(reference.fisher(LATE, [0.3], t, u, y_sd=0.2).item() for u in corners)
    assert best.fisher.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("y_sd", [0, [0.2, 0, 1], [1e-8] * 3])
def test_readings_with_little_or_no_error(y_sd):
    scalar = SCALAR | {"F": lambda th: -th[1], "v_cov": 0, "x0_cov": 0.01, "w_cov": 0.01}
    data = (TIMES, [0, 0.1, 0], [0.1, -0.05, 0.12])
    expected = reference.loglik(reference.matrices(scalar, [1, 1]), *data, y_sd=y_sd)
    value = Model(**scalar, th=[1, 1]).loglik(Record(*data, y_sd=y_sd))
    assert value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("changing_until", [0, 100, 700])
def test_known_errors_on_a_long_regular_record(changing_until):
    t, (y, errors) = np.arange(700.0), np.random.default_rng(0).uniform(0, 1, (2, 700))
    errors[changing_until:] = 0.5
    expected = reference.loglik(reference.matrices(SCALAR, ()), t, 0 * t, y, y_sd=errors)
    value = Model(**SCALAR, solver="exact").loglik(Record(t, 0 * t, y, y_sd=errors))
    assert value == pytest.approx(expected, rel=1e-9)


def test_a_state_space_says_what_it_does_with_a_delay(late):
    with pytest.warns(CdkfWarning, match=r"delay \[0.3\] is left out.*pade"):
        assert late.to_statespace().nstates == 1
    assert late.to_statespace(pade=4)(2j) == pytest.approx(np.exp(-0.6j) / (1 + 2j), rel=1e-8)
    named = control.ss(-1, 1, 1, 0, inputs="heat", outputs="room")
    system = Model.from_statespace(named, 1, 1).to_statespace()
    assert (system.input_labels, system.output_labels) == (["heat"], ["room"])


def test_a_delay_that_makes_the_likelihood_jump_draws_a_warning():
    model = Model(**LATE, D=1, th=[Param(0.3, lower=0)], solver="exact")
    with pytest.warns(CdkfWarning) as caught:
        model.fit(Record(TIMES, [1, -1, 0], [0.3, 1.4, -1.2]))
    assert any(w.category is ModelCheckWarning and "jumps" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(**SCALAR, delay=-1), "delay is -1.*negative"),
        (lambda: Model(**SCALAR, delay=[1, 2]), "each input needs one dead time"),
        (lambda: Model(**SCALAR | {"C": None}, delay=1), "no input"),
        (lambda: Model(**SCALAR | {"v_cov": [1, 2, 3]}), "y_sd"),
        (lambda: Model(**SCALAR | {"x0_cov": ["diffuse", 1]}), "lists 2 starts"),
        (lambda: Model(**SCALAR | {"x0_cov": ["flat"]}), r"x0_cov\[0\] is 'flat'"),
        (lambda: delayed().loglik(RECORD, {"th1": -0.1}), "cannot be negative"),
        (lambda: Record(T, U, Y, y_sd=-SD), r"y_sd\[0, 1\] is negative"),
        (lambda: Record(T, U, Y, y_sd=SD[0]), "y_sd has 1 rows"),
        (lambda: Record(T, U, Y, y_sd=SD * np.nan), "NaN where y has a reading"),
        (lambda: Record(T, U, Y, HOLDS[:2]), "hold has 2 entries"),
        (lambda: Record(T, tf.sin, Y, "impulse"), "array of amounts"),
        (lambda: delayed().draw_states(RECORD, 0), "draws is 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
