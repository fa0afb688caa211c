"""Intervals and profiles, on functions with known answers. Nothing is compiled."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cdkf_tf import FitWarning
from cdkf_tf.inference.profile import intervals
from cdkf_tf.inference.profile.profiler import parts
from tests.inference.functions import INF, fitted, normal

Z = stats.norm.ppf(0.975)
BOTH = np.array([-1, 1])


def ends_of(height, low, middle, high):
    """Where a known profile has risen by Z² / 2."""
    sides = ((low, middle), (middle, high))
    return [optimize.brentq(lambda v: height(v) - Z**2 / 2, *side) for side in sides]


def variance_ends(count):
    return ends_of(lambda v: count / 2 * (np.log(v) + 1 / v - 1), 1e-3, 1, 1e3)


def test_walds_intervals_stand_on_a_large_sample():
    objective, estimate = fitted(lambda a, b: normal(a, b, 10_000), [1, 1], [-INF, 0])
    before = objective.tick.calls
    ends, profiled = intervals.confidence(objective, estimate, 0.95)
    assert not profiled.any() and objective.tick.calls - before < 15
    assert_allclose(ends, [3 + BOTH * Z / 1000, 0.01 * np.exp(BOTH * Z * 2e-4**0.5)], rtol=1e-4)


@pytest.mark.parametrize(("count", "method", "rtol"), [(4, "wald", 5e-3), (100, "profile", 1e-5)])
def test_profiles_of_a_normal_sample(count, method, rtol):
    found = fitted(lambda a, b: normal(a, b, count), [1, 1], [-INF, 0])
    ends, profiled = intervals.confidence(*found, 0.95, method)
    assert profiled.all()
    assert_allclose(ends[0] - 3, BOTH * 0.1 * np.sqrt(np.expm1(Z**2 / count)), rtol=10 * rtol)
    assert_allclose(ends[1] / 0.01, variance_ends(count), rtol=rtol)


@pytest.mark.parametrize("mean", [-1, 0, 0.5, 1.1, 1.9, 1.97, 2.5, 3.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_holds_its_bound_just_when_the_likelihood_accepts_it(mean, sign):
    found = fitted(lambda a: (sign * a - mean) ** 2 / 2, [sign], *sorted([0, sign * INF]))
    low, high = sorted(sign * intervals.confidence(*found, 0.95).ends[0])
    assert low == pytest.approx(max(mean - Z, 0), abs=5e-3) and (low == 0) == (mean < Z)
    assert high == pytest.approx(mean + np.hypot(Z, min(mean, 0)), abs=0.02)


def test_a_second_optimum_on_the_bound_is_kept():
    found = fitted(lambda a: (a - 3) ** 2 / 2 - 4 * np.exp(-20 * a), [3], 0)
    assert intervals.confidence(*found, 0.95).ends[0] == pytest.approx([0, 3 + Z], abs=0.01)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_profile_that_levels_off_has_no_end(method):
    """A correlation of 0.15 ± 0.1 allows any short time constant, and 0.85 any long one."""
    for correlation, side, limit in ((0.15, 0, 0), (0.85, 1, INF)):
        found = fitted(lambda a, c=correlation: 50 * (np.exp(-1 / a) - c) ** 2, [1], 0)
        ends = intervals.confidence(*found, 0.95, method).ends[0]
        other = -1 / np.log(correlation + (1 - 2 * side) * Z / 10)
        assert ends[side] == limit and ends[1 - side] == pytest.approx(other, rel=5e-3)


@pytest.mark.parametrize("square", [1, 2], ids=["variance", "deviation"])
def test_a_parameter_on_its_bound_does_not_narrow_the_others(square):
    """With b held at 0, a would be 3 ± 0.01. But b can make up for a smaller a."""

    def formula(a, b):
        return (a + b**square - 3) ** 2 / 2e-4 + (b**square + 0.1) ** 2 / 2

    objective, estimate = fitted(formula, [1, 1], [-INF, 0])
    ends, profiled = intervals.confidence(objective, estimate, 0.95)
    most = np.hypot(Z, 0.1) - 0.1
    assert estimate.stderr[0] == pytest.approx(0.01, rel=1e-3) and profiled.all()
    assert_allclose(ends, [[3 - most, 3 + Z / 100], [0, most ** (1 / square)]], atol=5e-3)


def test_a_pair_that_ran_off_does_not_narrow_the_others():
    def formula(a, b, c):
        return 1e3 * np.log(b * c) ** 2 + (a + b - 3) ** 2 / 2e-4 + (b + 0.1) ** 2 / 2

    objective, estimate = fitted(formula, [1, 1, 1], [-INF, 0, 0])
    most = np.hypot(Z, 0.1) - 0.1
    assert estimate.ran_off.tolist() == [False, True, True]
    expected = [[3 - most, 3 + Z / 100], [0, most], [1 / most, INF]]
    assert_allclose(intervals.confidence(objective, estimate, 0.95).ends, expected, rtol=5e-3)


def test_a_profile_goes_on_where_only_its_warm_start_is_undefined():
    """b is confined to a thin band around a curve, and the profile of a is a parabola."""

    def formula(a, b):
        return (a - 1) ** 2 / 2 - 5 * np.log(1 - ((b - np.sin(a)) / 0.05) ** 2)

    curve = intervals.curve(*fitted(formula, [1, 0.84]), 0, [-2, 4], 0.95)
    assert_allclose(curve.interval, 1 + BOTH * Z, atol=1e-4)
    assert_allclose(curve.loglik, -4.5, atol=1e-5)


def test_a_profile_ends_where_the_function_does():
    found = fitted(lambda a: (a - 2) ** 2 / 2 + 0 * np.sqrt(a - 1), [3])
    curve = intervals.curve(*found, 0, [0.5, 1.5], 0.95)
    assert_allclose(curve.interval, [1, 2 + Z], atol=1e-3)
    assert_allclose(curve.loglik, [-INF, -0.125])


def test_a_curves_own_values_reach_past_its_interval():
    curve = intervals.curve(*fitted(normal, [1, 1], [-INF, 0]), 1, None, 0.95)
    assert curve.values[0] < curve.interval[0] < curve.interval[1] < curve.values[-1]
    assert_allclose(curve.loglik, -normal(3, curve.values), atol=1e-6)


def test_a_higher_optimum_draws_one_warning():
    found = fitted(lambda a, b: (a**2 - 1) ** 2 + a + (b - a) ** 2, [1, 1])
    with pytest.warns(FitWarning, match="above the fit's") as caught:
        intervals.confidence(*found, 0.95)
    assert len(caught) == 1


def test_a_profile_has_the_accurate_functions_values():
    """The function that the search uses is too flat beyond a = 1."""
    objective, estimate = fitted(lambda a: a**2 / 2 - (a.real > 1) * (a - 1) ** 2 / 40, [0.5])
    objective = replace(objective, exact=lambda x: x[:, 0] ** 2 / 2)
    curve = intervals.curve(objective, estimate, 0, [3], 0.95)
    assert curve.loglik == pytest.approx([-4.5]) and curve.interval[1] == pytest.approx(Z, rel=1e-4)


@pytest.mark.parametrize("kink", [0.3, 1.0, 2.0, 3.0])
@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_prediction_that_leaves_the_model_does_not_end_the_profile(kink, method):
    """b follows a downward at first and then stops, and just past that there is no model."""

    def formula(a, b):
        valley = -kink * np.tanh(a / kink)
        return a**2 / 8 + 50 * (b - valley) ** 2 + 0 * np.log(b + 1.0001 * kink + 0.001)

    ends = intervals.confidence(*fitted(formula, [0.1, 0]), 0.95, method).ends
    assert_allclose(ends[0], 2 * Z * BOTH, rtol=0.01)


@pytest.mark.parametrize(("power", "least"), [(2, 1e-28), (1, 1e-12), (3, 1e-40)])
def test_an_interval_does_not_end_where_only_the_numbers_do(power, least):
    """A capacity that goes to 0 hides any noise, but cannot be computed below the `least`."""

    def formula(capacity, noise, mean):
        value = capacity * (1 + noise**power) + (mean - 3) ** 2
        return np.where(capacity.real < least, np.nan, value + 1e-3 * noise / (1 + noise))

    objective, estimate = fitted(formula, [1, 1, 1], [0, 0, -INF])
    assert intervals.confidence(objective, estimate, 0.95).ends[1].tolist() == [0, INF]


@pytest.mark.parametrize("start", [1, 1e-12])
def test_a_parameter_that_ran_off_comes_back_however_far_it_went(start):
    objective, estimate = fitted(lambda a, b: a + (b - 3) ** 2 + 0 * np.log(a), [start, 1], 0)
    ends = intervals.confidence(objective, estimate, 0.95).ends[0]
    assert_allclose(ends, [0, Z**2 / 2], rtol=1e-2)


@pytest.mark.parametrize("apart", [0, 1e-15, 1e-9])
@pytest.mark.parametrize("lower", [0, -INF])
def test_two_visits_to_one_place_do_not_send_the_next_guess_astray(apart, lower):
    """They differ by the search's tolerance, which says nothing of where the valley leads."""
    objective, estimate = fitted(lambda a, b: (a - 3) ** 2 + 50 * (b - a) ** 2, [1, 1], lower)
    tried = []
    watched = replace(objective, function=lambda x: (tried.append(x), objective.function(x))[1])
    with np.errstate(all="ignore"):
        profiler = intervals.Profiler(watched, estimate, intervals.QUICK)
        branches = profiler.branches(*parts(profiler.optimum, np.array([True, False])))
        upward = np.array([1])
        for x in ([3.5, 3.5], [3.5 + apart, 3.5001]):
            point = branches.lanes.take(upward).at(np.array([x]))
            branches.advance(upward, point.shaped_as(branches.inner.take(upward)))
        tried.clear()
        found = branches.visit(upward, np.array([4.0]))
    assert_allclose(found.x, [[4, 4]], atol=2e-3)
    assert_allclose(np.vstack(tried), 4, atol=0.1)
