"""The choice of steps, awkward records and closed forms, on one scalar model."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from cdkf_tf import (
    FitWarning,
    Model,
    NonlinearModel,
    PrecisionWarning,
    Record,
    UndefinedLikelihoodError,
)
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines.nonlinear import planner
from cdkf_tf.engines.nonlinear.course import Course
from tests.engines.nonlinear.shared import scalar
from tests.fixtures import SCALAR

T = np.arange(6.0)
QUIET = np.zeros(T.size)
Y = np.array([0.3, -0.2, 0.5, 0.1, 0.9, -0.4])
EXACT = {"q": 0, "P0": 0}


def by_hand(t, y, a=1.0, q=1.0, r=0.1, x0=0.0, P0=1.0):
    """ln L of dx = -a x dt + √q dw."""
    x, P, total = x0, P0, 0.0
    for h, reading in zip(np.diff(t, prepend=t[0]), y, strict=True):
        x, P = x * np.exp(-a * h), P * np.exp(-2 * a * h) - q * np.expm1(-2 * a * h) / (2 * a)
        total -= (np.log(2 * np.pi * (P + r)) + (reading - x) ** 2 / (P + r)) / 2
        x, P = x + P / (P + r) * (reading - x), P * r / (P + r)
    return total


def assert_follows(path, th, t=T):
    """With no noise in the state, ln L is that of the readings about its path."""
    value = scalar().loglik(Record(t, QUIET, Y), EXACT | th)
    assert value == pytest.approx(norm.logpdf(Y, path, np.sqrt(0.1)).sum(), rel=1e-6)


def counts_for(record, th=None):
    engine = scalar().engine
    course = Course(engine.method, batch_of((record,)))
    return planner.choose(course, engine.parameters.resolve(th)).plan.counts[: record.t.size]


@pytest.mark.parametrize("a", [1e-6, 0.1, 1.4, 2.78, 30, 3000])
def test_any_rate(a):
    value = scalar().loglik(Record(T, QUIET, Y), {"a": a})
    assert value == pytest.approx(by_hand(T, Y, a), rel=1e-6)


def test_a_long_gap_leaves_the_other_intervals_their_steps():
    t = 0.1 * T
    gapped = t + 5000 * (T > 2)
    record = Record(gapped, QUIET, Y)
    assert scalar().loglik(record) == pytest.approx(by_hand(gapped, Y), rel=1e-6)
    counts, usual = counts_for(record), counts_for(Record(t, QUIET, Y))
    assert counts[3] > 3000
    assert np.delete(counts, 3).max() <= usual.max() < 10


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    th = {"q": scale**2, "r": 0.1 * scale**2, "P0": scale**2}
    value = scalar().loglik(Record(T + 1.7e9, QUIET, scale * Y), th)
    assert value == pytest.approx(by_hand(T, Y) - T.size * np.log(scale), rel=1e-6)


def test_a_forcing_that_every_equal_step_would_miss():
    """Each stage of one step, and of two equal ones, sees the sine at zero."""
    omega = 8 * np.pi
    path = 50 * omega / (1 + omega**2) * (np.exp(-T) - 1)
    assert_follows(path, {"wave": 50, "omega": omega})


def test_closed_forms():
    assert_follows(1 / np.sqrt(1 / 9 + 2 * T), {"a": 0, "b": 1, "x0": 3})
    assert_follows((2 - 0.15 * T) ** 2, {"a": 0, "root": 0.3, "floor": 0, "x0": 4})


def test_the_gradient_is_right_for_a_state_at_rest():
    """x stays at u / a, so ln L alone would be content with one unstable step."""
    a = 20.0
    _, gradient = scalar().loglik_and_grad(Record(T, QUIET + a, Y), EXACT | {"a": a, "x0": 1})
    assert gradient[0] == pytest.approx(((Y - 1) / 0.1) @ (np.expm1(-a * T) / a), rel=1e-5)


def test_the_gradient_by_a_variance_at_zero():
    _, gradient = scalar().loglik_and_grad(Record(T, QUIET, Y), {"q": 0})
    expected = (by_hand(T, Y, q=1e-7) - by_hand(T, Y, q=-1e-7)) / 2e-7
    assert gradient[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("th", [{"r": 1e-16, "q": 1e-14}, {"r": 0}, {"P0": 1e14}])
def test_readings_far_more_exact_than_the_prior(th):
    y = 0.1 * np.exp(-T) + 1e-7 * Y if "q" in th else Y
    assert scalar().loglik(Record(T, QUIET, y), th) == pytest.approx(by_hand(T, y, **th), rel=1e-6)


def test_an_input_function():
    record = Record(T, lambda t: np.sin(3 * t), Y)
    assert scalar().loglik(record) == pytest.approx(Model(**SCALAR).loglik(record), rel=1e-6)


def test_a_long_record_is_within_rtol_whichever_way_it_is_reached():
    """The rates span those that one step an interval serves, just fails, and fails by far."""
    model = NonlinearModel(
        lambda t, x, u, th: -th[0] * x, lambda t, x, u, th: x, 1, [0], 1, 1, 0.1, [1], rtol=1e-7
    )
    t = 0.1 * np.arange(700)
    y = np.random.default_rng(0).normal(size=t.size)
    for a in np.geomspace(0.05, 5, 8):
        value, gradient = model.loglik_and_grad(Record(t, None, y), [a])
        near = by_hand(t, y, a * np.array([1, 1 + 1e-4, 1 - 1e-4]))
        assert value == pytest.approx(near[0], rel=1e-7)
        # RK4's error goes as the fifth power of the rate.
        assert abs(a * gradient[0] - (near[1] - near[2]) / 2e-4) < 5 * 1e-7 * abs(value)


def test_an_rtol_that_rounding_forbids_is_warned_of():
    y = 1e6 + 1e-9 * Y
    with pytest.warns(PrecisionWarning, match="could not be brought within rtol"):
        th = {"x0": 1e6, "r": 1e-18, "wave": 1e-7} | EXACT
        scalar().loglik(Record(T, QUIET + 1e6, y), th)


@pytest.mark.parametrize(
    ("th", "message"),
    [
        ({"a": 0, "square": 1, "x0": 0.4}, r"blows up at t = 2\.(5|499)"),
        ({"a": 0, "root": 1.6, "floor": 0, "x0": 4}, r"NaN.* at t = 2\.(5|499).*root"),
        ({"log": 1, "floor": 1, "x0": -2}, "NaN or infinite at t = 0"),
        ({"r": -1}, "v_cov is not positive semidefinite"),
        ({"q": -1}, "G is NaN"),
        ({"r": 0}, "reading at t = 0 has a singular"),
    ],
)
def test_a_model_that_breaks_down(th, message):
    with pytest.raises(UndefinedLikelihoodError, match=message):
        scalar().loglik(Record(T, QUIET, Y), EXACT | th)


def test_a_search_steps_back_from_a_state_that_blows_up():
    """dx/dt = x² - a x from 1 blows up for any a below 1, which is just beyond the optimum."""
    t, a = np.arange(30.0), 1.002
    y = a / (1 + (a - 1) * np.exp(a * t)) + 1e-3 * np.sin(7 * t)
    th = {"a": 3, "q": 1e-6, "square": 1, "x0": 1, "P0": 0, "r": 1e-6}
    record = Record(t, 0 * t, np.where(t > 6, y, np.nan))
    with pytest.raises(UndefinedLikelihoodError, match="blows up"):
        scalar().loglik(record, th | {"a": 0.9})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # q ends on its bound.
        assert scalar().fit(record, th).params["a"] == pytest.approx(a, abs=2e-3)


def test_a_thousand_records_with_their_own_values():
    random = np.random.default_rng(0)
    starts, ys = random.normal(size=1000), random.normal(size=(1000, 3))
    records = [
        Record(T[:3], QUIET[:3], y, known={"x0": x0}) for x0, y in zip(starts, ys, strict=True)
    ]

    def expected(a):
        return by_hand(T[:3], ys.T, a, x0=starts).sum()

    value, gradient = scalar().loglik_and_grad(records)
    assert value == pytest.approx(expected(1), rel=1e-6)
    assert_allclose(gradient[0], (expected(1 + 1e-5) - expected(1 - 1e-5)) / 2e-5, rtol=1e-4)


def _ringing(count):
    """A lightly damped oscillator with no process noise, read closely after a vague start."""
    t, random = 1.5 * np.arange(count), np.random.default_rng(0)
    arguments = {"x0_mean": [0, 0], "x0_cov": 1, "w_cov": 0, "v_cov": lambda p: p.sv**2}
    arguments["th"] = {"w": 0.45, "z": 0.05, "sv": 1e-3}
    exact = Model(
        lambda p: [[0, 1], [-(p.w**2), -2 * p.z * p.w]],
        [[0], [1]],
        [[0], [0]],
        [[1, 0]],
        **arguments,
    )
    model = NonlinearModel(
        lambda t, x, u, p: [x[1], u[0] - p.w**2 * x[0] - 2 * p.z * p.w * x[1]],
        lambda t, x, u, p: [x[0]],
        G=0,
        **arguments,
    )
    u = 0.03 * random.normal(size=count)
    return model, exact, Record(t, u, exact.sim(u, t, seed=0).y)


def test_a_long_fit_that_begins_in_rough_steps_ends_at_the_exact_maximum():
    model, exact, record = _ringing(1500)
    likelihood = model.engine.likelihood(batch_of(record))
    plan = likelihood.plan(model.th[None])
    assert plan.counts[1] > 2 * plan.counts[100], "only the vague start needs many steps"
    assert likelihood.rough(plan).counts.sum() < plan.counts.sum() / 2
    start = {"w": 0.4, "z": 0.1, "sv": 0.01}
    fit, right = model.fit(record, start), exact.fit(record, check=False)
    assert fit.loglik == pytest.approx(right.loglik, rel=1e-6)
    assert_allclose((fit.th - right.th) / list(right.stderr.values()), 0, atol=0.2)
