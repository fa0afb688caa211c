"""The gradient filter against batch least squares, and the paper's studies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from cdkf_tf.applications import extremum
from cdkf_tf.support.errors import IdentifiabilityWarning, PrecisionWarning
from experiments.papers import extremum as paper

RANDOM = np.random.default_rng(0)
U = np.repeat(RANDOM.normal(1, 1, 20), [1, 2] * 10)
R = RANDOM.uniform(0.01, 0.5, 30)
Z = 3 - U + 0.7 * U**2 + RANDOM.normal(0, np.sqrt(R))
X0 = np.array([1.0, -2.0, 0.5])
P0 = np.array([[4.0, 1.0, -0.5], [1.0, 3.0, 0.2], [-0.5, 0.2, 2.0]])


def stacked(estimate):
    return np.array([estimate.value, estimate.gradient, estimate.curvature])


def joint_gaussian(z, k, Q):
    """Condition the state at sample k on all readings up to k at once."""

    def moved(i):
        blocks = [[[1, h, h * h / 2], [0, 1, h], [0, 0, 1]] for h in U[i] - U[: i + 1]]
        return np.hstack([*blocks, np.zeros((3, 3 * (k - i)))])

    mean, cov = np.concatenate([X0, np.zeros(3 * k)]), block_diag(P0, *[Q] * k)
    seen = np.flatnonzero(~np.isnan(z[: k + 1]))
    H, last = np.array([moved(i)[0] for i in seen]), moved(k)
    K = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + np.diag(R[seen]))
    return last @ (mean + K @ (z[seen] - H @ mean)), last @ (cov - K @ H @ cov) @ last.T


@pytest.mark.parametrize(
    ("process_var", "diagonal"), [(0, [0, 0, 0]), (0.3, [0, 0, 0.3]), ([0.1, 0.2, 0.3],) * 2]
)
def test_record_matches_the_joint_gaussian(process_var, diagonal):
    z = np.where(np.isin(np.arange(30), [3, 4, 17]), np.nan, Z)
    estimate = extremum.estimate_gradient(U, z, R, X0, P0, process_var=process_var)
    for k in (0, 1, 4, 29):
        mean, cov = joint_gaussian(z, k, np.diag(diagonal))
        assert_allclose(stacked(estimate)[:, k], mean, atol=1e-9)
        assert_allclose(estimate.cov[k], cov, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_default_prior_gives_weighted_least_squares_in_any_units_of_z(unit):
    estimate = extremum.estimate_gradient(U, unit * Z, unit**2 * R)
    c2, c1, c0 = np.polyfit(U - U[-1], Z, 2, w=R**-0.5)
    assert_allclose(stacked(estimate)[:, -1] / unit, [c0, c1, 2 * c2], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"x0": X0, "P0": P0, "process_var": [0.1, 0.2, 0.3]}])
def test_live_equals_record(options):
    z = np.where(np.arange(30) == 7, np.nan, Z)
    whole = extremum.estimate_gradient(U, z, R, **options)
    tracker = extremum.GradientTracker(noise_var=R[5], **options)
    for k in range(30):
        if k == 9:
            tracker = pickle.loads(pickle.dumps(tracker))
            with pytest.raises(ValueError, match="overflow"):
                tracker.update(1e200, 1.0)
        sample = tracker.update(U[k], z[k], None if k == 5 else R[k])
        assert_array_equal(stacked(sample), stacked(whole)[:, k])
        assert_array_equal(sample.cov, whole.cov[k])


def test_planned_gains_equal_the_filter():
    whole = extremum.estimate_gradient(U, Z, R, X0, P0, process_var=0.1)
    schedule = extremum.plan_gains(U, R, P0, process_var=0.1)
    assert_allclose(schedule.gain, whole.cov[:, 0].T / R, atol=1e-12)
    assert_allclose(stacked(schedule.apply(Z, X0)), stacked(whole), atol=1e-12)
    tracker = schedule.tracker(X0)
    samples = [tracker.update(z) for z in Z]
    assert_allclose(np.transpose([stacked(each) for each in samples]), stacked(whole), atol=1e-12)
    assert_array_equal([each.cov for each in samples], whole.cov)
    with pytest.raises(ValueError, match="all 30 planned samples"):
        tracker.update(1.0)


def test_noise_study():
    error, differences = np.median(paper.noise_study(0.05), axis=1)
    assert error <= 0.03
    assert differences >= 500 * error


def test_bias_from_a_wrong_start_is_linear_and_dies_away():
    bias = paper.wrong_start(5, 1e4)
    assert bias[0] == pytest.approx(5)
    assert np.abs(bias[50:]).max() < 1e-3
    assert_allclose(paper.wrong_start(-12, 1e4), -2.4 * bias, atol=1e-9)


def test_closed_loop_follows_a_moving_minimum_only_with_process_noise():
    def distance(process_var):
        minimum, centre = paper.closed_loop(process_var, seed=0)
        return np.sqrt(np.mean((centre - minimum)[300:] ** 2))

    assert distance([1e-2]) < 0.15
    assert distance([0.0]) > 0.5


def test_units_of_u_that_defeat_the_default_prior_are_reported():
    with pytest.warns(PrecisionWarning, match="smaller P0"):
        extremum.estimate_gradient(300 * U, Z, R)
    with pytest.warns(IdentifiabilityWarning, match="rescale u"):
        extremum.estimate_gradient(1e-4 * U, Z, R)
    for h in (300, 1e-4):
        scaled = extremum.estimate_gradient(h * U, Z, R, P0=1e8 * R[0] * np.diag([1, h**-2, h**-4]))
        plain = extremum.estimate_gradient(U, Z, R)
        assert h * scaled.gradient[-1] == pytest.approx(plain.gradient[-1], rel=1e-6)


def test_a_first_noise_variance_that_narrows_the_default_prior_is_reported():
    with pytest.warns(IdentifiabilityWarning, match="first noise variance"):
        extremum.estimate_gradient(U, Z, [1e-7, *R[1:]])
    with pytest.warns(IdentifiabilityWarning, match="first noise variance"):
        extremum.GradientTracker(0.1).update(U[0], Z[0], 1e-7)


def test_other_containers_are_read_and_left_unchanged():
    u, z = U.copy(), Z.copy()
    estimate = extremum.estimate_gradient(pd.Series(u), z[None], list(R))
    extremum.plan_gains(u, R).apply(z)
    assert_array_equal(estimate.gradient, extremum.estimate_gradient(U, Z, R).gradient)
    assert_array_equal([u, z], [U, Z])
    assert u.flags.writeable


def test_results_print_and_plot():
    estimate = extremum.estimate_gradient(U, Z, R)
    assert f"gradient {estimate.gradient[-1]:.6g} ±" in str(estimate)
    figure, axes = pyplot.subplots(3)
    assert estimate.plot(axes) is figure
    assert_array_equal(axes[1].lines[0].get_ydata(), estimate.gradient)
    schedule = extremum.plan_gains(U, R)
    assert "30 samples" in str(schedule)
    assert_array_equal(schedule.plot().axes[2].lines[0].get_ydata(), schedule.gain[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": []}, "u is empty"),
        ({"u": None}, "u is None"),
        ({"u": np.ones((2, 15))}, "must be flat"),
        ({"u": np.where(U > 2, np.nan, U)}, r"u\[\d+\] is NaN"),
        ({"u": 1e200 * U}, "overflow"),
        ({"z": Z[:-1]}, "z has 29 values"),
        ({"z": Z + np.inf}, "infinite"),
        ({"z": Z + 1j}, "real numbers"),
        ({"z": ["a"] * 30}, "real numbers"),
        ({"noise_var": 0}, "must be positive"),
        ({"noise_var": -R}, "must be positive"),
        ({"noise_var": R[:3]}, "noise_var has 3 values"),
        ({"noise_var": 1e305}, "overflow"),
        ({"x0": [1, 2]}, "x0 has 2 values"),
        ({"P0": -1}, "negative variance"),
        ({"P0": np.triu(P0)}, "not symmetric"),
        ({"P0": [1, 2, 3]}, "3×3"),
        ({"process_var": -1}, "must not be negative"),
        ({"process_var": [1, 2]}, "process_var has 2 values"),
    ],
)
def test_bad_record(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        extremum.estimate_gradient(**{"u": U, "z": Z, "noise_var": R, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extremum.GradientTracker(0), "must be positive"),
        (lambda: extremum.GradientTracker([1, 2]), "one number"),
        (lambda: extremum.GradientTracker(1).update([1, 2], 1), "one number"),
        (lambda: extremum.GradientTracker(1).update(np.nan, 1), "u is NaN"),
        (lambda: extremum.GradientTracker(1).update(1, [1, 2]), "z has 2 values"),
        (lambda: extremum.GradientTracker(1).update(1, 1, -1), "must be positive"),
        (lambda: extremum.plan_gains(U, 1).apply(Z[1:]), "z has 29 values"),
        (lambda: extremum.plan_gains(U, 1).tracker().update(np.nan), "every reading"),
        (lambda: extremum.ScheduledTracker(U), "plan_gains"),
    ],
)
def test_bad_live_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
