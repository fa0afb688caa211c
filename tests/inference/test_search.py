"""The search and its verdict, on functions with known answers. Nothing is compiled."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.search.as_asked import minimise_as_asked, notes_on
from cdkf_tf.inference.search.notes import OUT_OF_TIME
from cdkf_tf.inference.search.starts import descend_from, estimate_from
from cdkf_tf.support.errors import SolverError
from tests.inference.functions import INF, fitted, normal, objective_of, said


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


@pytest.mark.parametrize("start", [(-1.2, 1), (0, 0), (30, -50)])
def test_rosenbrocks_valley(start):
    _, estimate = fitted(rosenbrock, start)
    assert estimate.fault is None and not estimate.notes and estimate.optimizer.success
    assert_allclose(estimate.x, 1, atol=1e-4)
    assert_allclose(estimate.cov, np.linalg.inv([[802, -400], [-400, 200]]), rtol=2e-3)


@pytest.mark.parametrize("units", [1e-7, 1, 1e7])
@pytest.mark.parametrize("start", [(1, 1), (0, 1), (1e-12, 100), (-300, 1e-6)])
@pytest.mark.parametrize("lower", [-INF, 0])
def test_a_normal_sample_in_any_units(units, start, lower):
    scale = np.array([units, units**2])
    _, estimate = fitted(
        lambda a, b: normal(a / units, b / units**2),
        start * scale,
        [-INF, lower],
    )
    assert_allclose(estimate.x / scale, [3, 0.01], rtol=1e-5)
    assert_allclose(estimate.stderr / scale, [0.01, 0.01 * np.sqrt(0.02)], rtol=1e-4)


@pytest.mark.parametrize("start", [1, 0, 1e-12])
def test_a_mean_of_exactly_zero_is_an_ordinary_estimate(start):
    _, estimate = fitted(lambda a, b: normal(a, b, sample_mean=0), [start, 1], [-INF, 0])
    assert not estimate.notes and abs(estimate.x[0]) < 1e-6
    assert estimate.stderr[0] == pytest.approx(0.01, rel=1e-4)


def test_an_ordinary_fit_takes_few_evaluations():
    def two_samples(a, b, c, d):
        return normal(a, b) + normal(a + c, b + d, sample_mean=5, sample_variance=0.04)

    objective, estimate = fitted(two_samples, [2.8, 0.02, 2.3, 0.05], [-INF, 0, -INF, 0])
    assert_allclose(estimate.x, [3, 0.01, 2, 0.03], rtol=1e-5)
    assert estimate.optimizer.nfev == objective.tick.count and objective.tick.calls <= 45


@pytest.mark.parametrize("extra", [lambda b: b, lambda b: b**2], ids=["variance", "deviation"])
@pytest.mark.parametrize("start", [0, 1e-9, 1, 1e4])
def test_a_variance_ends_on_its_bound(extra, start):
    _, estimate = fitted(lambda a, b: normal(a, 0.04 + extra(b)), [1, start], [-INF, 0])
    assert estimate.fault is None and estimate.x[1] < 1e-4 and "On a bound: b." in said(estimate)
    assert_allclose(estimate.stderr, [0.02, np.nan], rtol=1e-4)


def test_an_upper_bound_with_a_correlated_neighbour():
    _, estimate = fitted(rosenbrock, [-1, 2], upper=[0.5, INF])
    assert_allclose(estimate.x, [0.5, 0.25], atol=1e-5)
    assert_allclose(estimate.stderr, [np.nan, 200**-0.5], rtol=1e-4)


def test_an_optimum_just_beside_a_bound_is_no_edge():
    _, estimate = fitted(lambda a: (a - 0.03) ** 2 / 2, [1], 0)
    assert not estimate.notes and estimate.stderr == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("lower", [0, -INF])
@pytest.mark.parametrize("units", [1e-6, 1e6])
@pytest.mark.parametrize("start", [1e-10, 1e-3, 1, 100])
def test_a_time_constant_that_runs_off(start, units, lower):
    """The function falls all the way to b = 0, where it is undefined."""
    _, estimate = fitted(
        lambda a, b: normal(a + 0.1 * b / units, 0.02 + (b / units) ** 1.5 / np.sqrt(b / units)),
        [1, start * units],
        [-INF, lower],
    )
    assert estimate.fault is None and "Ran off: b toward 0." in said(estimate)
    assert estimate.optimizer.fun == pytest.approx(normal(3, 0.02), abs=1e-5)
    assert_allclose(estimate.stderr, [np.sqrt(0.02) / 10, INF], rtol=1e-3)


@pytest.mark.parametrize("start", [(1, 1, 1), (1e-3, 50, 1), (200, 1e-3, 0.1), (3e7, 1e-7, 0.01)])
def test_two_parameters_that_run_off_with_their_product_fixed(start):
    _, estimate = fitted(lambda a, b, c: normal(a * b, c) + 5 * b / (1 + b), start, 0)
    assert estimate.fault is None and estimate.ran_off.tolist() == [True, True, False]
    assert "Ran off: a toward infinity, b toward 0." in said(estimate)
    assert estimate.optimizer.fun == pytest.approx(normal(3, 0.01), abs=1e-5)
    assert_allclose(estimate.stderr, [INF, INF, 0.01 * np.sqrt(0.02)], rtol=1e-3)
    a, b, _ = estimate.x
    assert np.linalg.norm([b, a, 0] @ estimate.factor) == pytest.approx(0.01, rel=1e-3)
    assert abs(estimate.directions @ [b, a, 0]) < 1e-3 * a * b


@pytest.mark.parametrize(
    ("mean", "start", "lower"),
    [
        (lambda a, b: a * b, (1, 2), -INF),
        (lambda a, b: a * b, (1, 2), 0),
        (lambda a, b: a + b, (1, -1), -INF),
        (lambda a, b: a + b, (1, 1), 0),
        (lambda a, b: a + b, (3, 1e-6), 0),
        (lambda a, b: a + b, (3, 0), 0),
        (lambda a, b: a**2 + b**2, (1, 2), 0),
    ],
)
def test_a_ridge_is_no_run_off(mean, start, lower):
    _, estimate = fitted(lambda a, b, c: normal(mean(a, b), c), [*start, 1], [lower, lower, 0])
    assert "Not determined: a, b (rank 2 of 3)" in said(estimate) and not estimate.at_edge
    assert_allclose(estimate.stderr, [INF, INF, 0.01 * np.sqrt(0.02)], rtol=1e-3)


def test_a_parameter_with_no_effect():
    _, estimate = fitted(lambda a, b, c: normal(a + 0 * b, c), [1, 2, 1])
    assert "b has no effect" in said(estimate) and estimate.x[1] == 2


@pytest.mark.parametrize("start", [1e-9, 1e9])
def test_a_start_on_a_plateau(start):
    _, estimate = fitted(lambda a: 50 * (np.exp(-1 / a) - 0.6) ** 2, [start], 0)
    assert estimate.x == pytest.approx([-1 / np.log(0.6)], rel=1e-4)


def test_a_plateau_that_two_parameters_must_leave_together():
    def formula(a, b):
        return 1e3 * np.log(a * b) ** 2 + 50 * (np.exp(-1 / a) - 0.6) ** 2

    _, estimate = fitted(formula, [1e-6, 1e6], 0)
    assert_allclose(estimate.x, (-np.log(0.6)) ** np.array([-1, 1]), rtol=1e-4)


@pytest.mark.parametrize("lower", [-INF, 0])
def test_a_saddle_is_left(lower):
    _, estimate = fitted(lambda a: normal(3, 0.001 + a**2), [0], lower)
    assert estimate.x**2 == pytest.approx([0.009], rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "lower"), [(lambda a: 50 * np.log(a), 0), (lambda a: a + np.sqrt(a - 1) ** 3, -INF)]
)
def test_no_maximum_is_no_success(formula, lower):
    _, estimate = fitted(formula, [2], lower)
    assert "not stationary" in estimate.fault and "change of a" in said(estimate)
    assert np.isnan(estimate.cov).all() and not estimate.optimizer.success


@pytest.mark.parametrize("start", [(1, 1, 1), (5, 2, 3), (2, 4, 0.1)])
def test_an_optimum_in_a_corner(start):
    def formula(a, b, c):
        return 12 * (a - 3) ** 2 + 4 * np.sqrt((a - 3) ** 2) + a + normal(b + (a - 3) / 30, c)

    _, estimate = fitted(formula, start, 0)
    assert estimate.fault is None and "At a corner of ln L: a." in said(estimate)
    assert_allclose(estimate.x, [3, 3, 0.01], rtol=1e-4)
    assert_allclose(estimate.stderr, [np.nan, 0.01, 0.01 * np.sqrt(0.02)], rtol=1e-3)


def two_wells(a):
    return 10 * (a**2 - 1) ** 2 + a


@pytest.mark.parametrize(("start", "relaxed"), [(1, -2), (-1, 2)])
def test_a_relaxation_can_help_and_cannot_harm(start, relaxed):
    relaxation = objective_of(lambda a: (a - relaxed) ** 2, [start]).function
    assert fitted(two_wells, [start])[1].x == pytest.approx([start], abs=0.1)
    assert fitted(two_wells, [start], relaxations=[relaxation])[1].x == pytest.approx([-1], abs=0.1)


def test_a_variance_that_a_relaxation_made_needless_comes_back():
    def formula(a, variance):
        return two_wells(a) + np.log(variance) + 1 / variance

    # At the relaxation's end the variance is zero, where the formula is undefined.
    relaxed = objective_of(lambda a, variance: (a + 2) ** 2 + variance, [1, 2], [-np.inf, 0])
    _, estimate = fitted(formula, [1, 2], [-np.inf, 0], relaxations=[relaxed.function])
    assert estimate.x == pytest.approx([-1, 1], abs=0.1)


def test_the_end_is_that_of_the_accurate_function():
    def planned(errors):
        finer = (lambda x: planned(errors[1:])) if errors[1:] else (lambda x: None)
        return objective_of(lambda a: (a - 2 - errors[0]) ** 2, [1], replanned=finer)

    objective = planned([0.5, 0.1, 0.0])
    assert estimate_from(objective, objective.start).x == pytest.approx([2], abs=1e-3)


def test_a_deadline_leaves_the_best_point_so_far(monkeypatch):
    plain, seen = objective_of(rosenbrock, [-1.2, 1]), []

    def function(x):
        seen.append(plain.function(x)[0].min())
        return plain.function(x)

    monkeypatch.setattr(time, "time", lambda: len(seen))
    estimate = estimate_from(replace(plain, function=function), plain.start, deadline=9.5)
    assert len(seen) < 12 and estimate.fault == OUT_OF_TIME and np.isnan(estimate.stderr).all()
    assert estimate.optimizer.fun == rosenbrock(*estimate.x) < seen[0]
    assert estimate.optimizer.fun == pytest.approx(min(seen), abs=1e-3)


@pytest.mark.parametrize("when", [2, 6, 30, 60])
def test_an_interrupt_ends_the_search_at_once(when):
    plain = objective_of(lambda a, b, c: normal(a * b, c), [1, 2, 1])

    def tick(count):
        plain.tick(count)
        if plain.tick.calls == when:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        estimate_from(replace(plain, tick=tick), plain.start)
    assert plain.tick.calls == when


@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP", "Nelder-Mead", "trust-exact"])
def test_the_users_own_method(method):
    with np.errstate(all="ignore"):
        result, point = minimise_as_asked(objective_of(rosenbrock, [-1.2, 1]), method, None)
        assert point.fault() is None
    assert_allclose(result.x, 1, atol=1e-2)


def test_a_loose_method_still_shows_a_ridge():
    objective = objective_of(lambda a, b, c: normal(a + b**2, c), [1, 2, 1])
    with np.errstate(all="ignore"):
        _, point = minimise_as_asked(objective, "Nelder-Mead", None)
        ((_, text),) = notes_on(point, point.fault(1e-3))
    assert "Not determined: a, b" in text


def test_an_end_that_cannot_be_computed_accurately_gives_way_to_the_plain_one():
    def replanned(x):
        if x[0] < 0:
            raise SolverError("too stiff")

    def exact(x):
        return np.where(x < 0, INF, two_wells(x))[:, 0]

    relaxation = objective_of(lambda a: (a + 2) ** 2, [1]).function
    _, estimate = fitted(two_wells, [1], relaxations=[relaxation], replanned=replanned, exact=exact)
    assert estimate.fault is None and estimate.x == pytest.approx([1], abs=0.1)
    with pytest.raises(SolverError):
        fitted(two_wells, [-1], replanned=replanned)


def test_parameters_that_are_all_but_collinear_keep_their_errors():
    def formula(a, b):
        return 1e9 * (a - b) ** 2 + 50 * (a - 2) ** 2 + 0 * np.sqrt(b - 1)

    _, estimate = fitted(formula, [3, 3], 0)
    assert not estimate.notes and estimate.stderr == pytest.approx([0.1, 0.1], rel=1e-3)


def test_an_estimate_is_plain_data():
    _, estimate = fitted(lambda a, b, c: normal(a * b, c), [1, 2, 1])
    plain, arrays = estimate.as_data()
    again = Estimate.from_data(json.loads(json.dumps(plain)), arrays)
    assert again.notes == estimate.notes and again.optimizer.fun == estimate.optimizer.fun
    assert_array_equal(again.cov, estimate.cov)
    with pytest.raises(ValueError, match="shapes"):
        Estimate.from_data(plain, arrays | {"x": np.zeros(2)})


def with_pilot(formula, pilot, start, lower=-INF):
    """A thousand readings, each with `formula` as its term, and a hundred with the `pilot`'s."""
    few = objective_of(lambda *x: 100 * pilot(*x), start, lower, readings=100)
    asked = []

    def whole(*x):
        asked.append(x[0].real.ravel()[0])
        return 1000 * formula(*x)

    return fitted(whole, start, lower, readings=1000, pilot=lambda: few)[1], np.array(asked)


def test_a_pilot_takes_the_long_way_and_the_answer_is_that_of_all_readings():
    estimate, asked = with_pilot(rosenbrock, lambda a, b: rosenbrock(a + 0.01, b), [-30, 50])
    assert_allclose(estimate.x, 1, atol=1e-5)
    assert_allclose(1000 * estimate.cov, np.linalg.inv([[802, -400], [-400, 200]]), rtol=2e-3)
    assert abs(asked - 1).max() < 0.1


@pytest.mark.parametrize("start", [1, -1])
def test_a_pilot_that_fits_better_than_the_other_readings_can_help_and_cannot_harm(start):
    estimate, _ = with_pilot(two_wells, lambda a: (a + start) ** 2 - 2, [start])
    assert estimate.x == pytest.approx([-1], abs=0.1)


def test_what_a_pilot_would_lose_on_a_plateau_is_found_from_the_given_start():
    def formula(rate):
        return (np.exp(-rate) - np.exp(-1)) ** 2

    estimate, asked = with_pilot(formula, lambda rate: np.exp(-2 * rate), [2], lower=0)
    assert estimate.x == pytest.approx([1], abs=1e-3) and asked.max() < 3


def test_further_starts_explore_all_the_readings_and_not_the_pilot():
    few = objective_of(lambda a: 100 * (a - 1) ** 2, [2], readings=100)
    objective = objective_of(
        lambda a: 1000 * (a**2 - 1) ** 2, [2], readings=1000, pilot=lambda: few
    )
    ends = descend_from(objective, np.array([[2.0], [-1.2]]))
    assert_allclose(ends.points.x, [[1], [-1]], atol=1e-3)


def test_what_a_pilot_has_gained_is_kept_when_time_runs_out(monkeypatch):
    few = objective_of(lambda a: 100 * (a - 1) ** 2, [1e9], readings=100)
    objective = objective_of(lambda a: 1000 * (a - 1) ** 2, [1e9], readings=1000, pilot=lambda: few)
    monkeypatch.setattr(time, "time", iter(range(1000)).__next__)
    estimate = estimate_from(objective, objective.start, deadline=2)
    assert estimate.fault == OUT_OF_TIME and 1 < estimate.x[0] < 0.5e9
