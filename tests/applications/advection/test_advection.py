"""The paper's estimators against NumPy and its table, and maximum likelihood against the truth."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from cdkf_tf.applications import advection
from cdkf_tf.applications.advection import grid_model
from experiments.papers import advection as paper
from experiments.papers.advection import DL, DT, TRUTH

Y = paper.field(0.002, seed=0)
UNITS = np.array([2 * DL / DT, DL**2 / DT])


def scheme(b1, b2, samples=60):
    """A field that follows the explicit scheme exactly, between random ends."""
    x = np.random.default_rng(0).normal(size=(7, samples))
    for k in range(samples - 1):
        x[1:-1, k + 1] = (b1 + b2) * x[:-2, k] + (1 - 2 * b2) * x[1:-1, k] + (b2 - b1) * x[2:, k]
    return x


def reference(y, i, method):
    """The paper's estimators, with the filter's Jacobian written out."""
    X, target = y[i - 1 : i + 2, :-1].T, y[i, 1:]
    a, (squares,), *_ = np.linalg.lstsq(X, target)
    s2, T = squares / (len(X) - 3), np.array([[1, 0, -1], [1, 0, 1]]) / 2
    v0, Vb = s2 / (1 + a @ a), s2 * T @ np.linalg.inv(X.T @ X) @ T.T
    if method == "ols":
        return T @ a, Vb, v0
    y = y[i - 2 : i + 3]
    x, P = np.append(y[:, 0], T @ a * (method == "combined")), block_diag(v0 * np.eye(5), Vb)
    for reading in y.T[1:]:
        J = np.diag([0.0, 0, 0, 0, 0, 1, 1])
        for j in (1, 2, 3):
            J[j, j - 1 : j + 2] = x[5] + x[6], 1 - 2 * x[6], x[6] - x[5]
            J[j, 5:] = x[j - 1] - x[j + 1], x[j - 1] - 2 * x[j] + x[j + 1]
        x[:5] = reading[0], *(J[1:4, :5] @ x[:5]), reading[4]
        P = J @ P @ J.T + np.diag([v0, 0, 0, 0, v0, 0, 0])
        K = P[:, 1:4] @ np.linalg.inv(P[1:4, 1:4] + v0 * np.eye(3))
        x, P = x + K @ (reading[1:4] - x[1:4]), P - K @ P[1:4]
    return x[5:], P[5:, 5:], v0


@pytest.mark.parametrize(
    ("method", "node"),
    [("ols", 1), ("ols", None), ("ekf", 18), ("combined", 2), ("combined", None)],
)
def test_published_methods_match_numpy(method, node):
    y = Y.copy()
    found = advection.identify(y, DT, DL, method, node)
    b, cov, v0 = reference(Y, node or 10, method)
    assert_allclose([found.v, found.D], UNITS * b, rtol=1e-7)
    assert_allclose(found.cov, np.outer(UNITS, UNITS) * cov, rtol=1e-6)
    assert found.noise_var == pytest.approx(v0, rel=1e-9)
    assert_array_equal(y, Y)


@pytest.mark.parametrize("method", ["ols", "combined"])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e100])
def test_a_field_without_noise_gives_its_own_coefficients(method, unit):
    found = advection.identify(unit * scheme(-0.07, 0.3), 0.5, 3.0, method)
    assert_allclose([found.v, found.D], [-0.07 * 2 * 3 / 0.5, 0.3 * 9 / 0.5], rtol=1e-9)


@pytest.mark.parametrize("sigma", paper.PUBLISHED)
@pytest.mark.parametrize("method", paper.PUBLISHED_MEANS)
def test_the_papers_table(sigma, method):
    estimates, _ = paper.study(sigma, 200, method=method)
    assert_allclose(paper.percent_error(estimates), paper.PUBLISHED[sigma][method], rtol=0.25)
    if sigma == 0.01:
        # Both means are of random runs, and the published one is rounded.
        slack = 0.005 + 4 * estimates.std(axis=0) / np.sqrt(len(estimates))
        assert np.all(np.abs(estimates.mean(axis=0) - paper.PUBLISHED_MEANS[method]) < slack)


@pytest.mark.parametrize("order", [2, 4])
def test_stencils_are_exact_for_polynomials_of_their_order(order):
    polynomial, at = np.polynomial.Polynomial([0.3, -1, 2, 0.5, -0.2][: order + 1]), np.arange(9)
    for k, matrix in enumerate(grid_model.differences(9, order), start=1):
        assert_allclose(matrix @ polynomial(at), polynomial.deriv(k)(at[1:-1]), atol=1e-9)


def test_mle_beats_the_paper():
    found = advection.identify(paper.field(0.01, seed=0), DT, DL, "mle")
    errors = np.abs([found.v, found.D] - TRUTH)
    assert np.all(errors <= [0.025, 0.007] * TRUTH)
    assert np.all(errors < 4 * np.sqrt(found.cov.diagonal()))


def thinned(seed, missing=0.0):
    """Every second node and sixth time of the paper's field, which is quicker to fit."""
    return paper.field(0.002, seed, missing)[::2, ::6]


def test_mle_standard_errors_match_the_scatter():
    fits = [advection.identify(thinned(seed)[:, :100], 6 * DT, 2 * DL, "mle") for seed in range(30)]
    scatter = np.std([[fit.v, fit.D] for fit in fits], axis=0, ddof=1)
    ratios = scatter / np.mean([list(fit.stderr.values()) for fit in fits], axis=0)
    # The scatter of 30 runs is known to 13 %. The limits are less than a factor of 2 apart, so no
    # standard error can pass both as it is and doubled or halved.
    assert np.all((ratios > 0.68) & (ratios < 1.34))


@pytest.mark.parametrize(("dt", "samples"), [(0.08, 11), (0.02, 41)])
def test_mle_warns_of_coarse_steps_and_says_how_far_off_it_is(dt, samples):
    position, t = 1 + 0.2 * np.arange(11)[:, None], dt * np.arange(samples)
    modes = sum(np.exp(-3 * j * j * t) * np.sin(j * position) for j in (1, 2, 3))
    y = np.exp((position - t) / 3) * modes + np.random.default_rng(0).normal(0, 0.002, modes.shape)
    with pytest.warns(advection.GridWarning, match="steps are too coarse.* v is off") as caught:
        found = advection.identify(y, dt, 0.2, "mle")
    said = float(re.search(r"roughly (\S+)", str(caught[0].message))[1])
    assert 0.5 < said / (abs(found.v - 2) / found.stderr["v"]) < 2


def test_a_frames_labels_must_be_those_of_the_grid():
    frame = pd.DataFrame(Y, np.linspace(1, 3, 21), DT * np.arange(1001))
    assert advection.identify(frame, DT, DL, "ols").v == advection.identify(Y, DT, DL, "ols").v
    for other, dl, message in [
        (frame.drop(frame.index[3]), DL, "rows are not evenly spaced"),
        (frame[::-1], DL, "rows decrease"),
        (frame, 2 * DL, "0.1 apart, but dl is 0.2"),
    ]:
        with pytest.warns(advection.GridWarning, match=message):
            advection.identify(other, DT, dl, "ols")


def test_mle_with_missing_readings_in_other_units():
    y = thinned(seed=1, missing=0.2)
    y[3] = y[2:7, 0] = y[7, 50:120] = y[0, :2] = np.nan
    y = np.vstack([np.full(y.shape[1], np.nan), 300 + 1e3 * y[::-1]])
    before = y.copy()
    found = advection.identify(y, 60 * DT, 20 * DL, "mle")
    assert_allclose([found.v, found.D], TRUTH * [-1, 10], rtol=0.01)
    assert np.sqrt(found.noise_var) == pytest.approx(2, rel=0.1)
    assert f"± {found.stderr['D']:.2g}" in str(found)
    readings, fit = (line.get_ydata() for line in found.plot().axes[1].lines)
    assert np.nanstd(readings - fit) == pytest.approx(2, rel=0.3)
    assert_array_equal(y, before)


def test_fourth_order_differences_remove_the_bias_of_second_order_ones():
    fits = [advection.identify(thinned(0), 6 * DT, 2 * DL, "mle", order=order) for order in (2, 4)]
    second, fourth = (np.abs([fit.v, fit.D] - TRUTH) for fit in fits)
    assert np.all(second > 5 * fourth)


def test_a_long_gap_in_an_end_node_warns():
    y = thinned(0)
    y[-1, 100:120] = np.nan
    with pytest.warns(advection.GridWarning, match="end node 10 misses 20"):
        advection.identify(y, 6 * DT, 2 * DL, "mle")


@pytest.mark.parametrize(
    ("b", "message"),
    [((0, -0.01), "not clearly positive"), ((0, 0.52), "unstable"), ((0.2, 0.1), "past 2")],
)
def test_estimates_beyond_the_scheme_warn(b, message):
    with pytest.warns(advection.GridWarning, match=message):
        advection.identify(scheme(*b), 1, 1, "ols")


@pytest.mark.parametrize("method", paper.PUBLISHED_MEANS)
def test_pure_noise_warns(method):
    with pytest.warns(advection.GridWarning):
        advection.identify(np.random.default_rng(0).normal(size=Y.shape), DT, DL, method)


def test_result_prints_and_plots():
    y = Y.copy()
    y[0] = np.nan
    found = advection.identify(y, DT, DL)
    assert f"at node 10\nv = {found.v:.6g}" in str(found)
    assert_array_equal(found.history[:, -1], [found.v, found.D])
    figure, axes = pyplot.subplots(2)
    assert found.plot(axes) is figure
    assert np.std(axes[1].lines[1].get_ydata() - paper.field(0, 0)[10]) < 0.001


def without(where):
    y = Y.copy()
    y[where] = np.nan
    return y


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[0]}, "nodes × time"),
        ({"y": Y[:4]}, "at least 5 nodes"),
        ({"y": Y[:, :4]}, "5 times"),
        ({"y": None}, "y is None"),
        ({"y": Y + np.inf}, "infinite"),
        ({"y": Y + 1j}, "real numbers"),
        ({"y": without((8, 3))}, r"y\[8, 3\] is NaN"),
        ({"y": 0 * Y}, "same everywhere"),
        ({"y": np.tile(Y[:, :1], 50)}, "linearly dependent"),
        ({"dt": 0}, "must be positive"),
        ({"dt": np.arange(5)}, "one number"),
        ({"dl": -1}, "must be positive"),
        ({"dl": 1e200}, "float64"),
        ({"method": "MLE"}, "'mle'"),
        ({"node": 1}, "from 2 to 18"),
        ({"node": 20, "method": "ols"}, "from 1 to 19"),
        ({"node": -3}, "at least 0"),
        ({"node": 2.0}, "whole number"),
        ({"order": 4}, "only method='mle'"),
        ({"method": "mle", "y": Y.T}, "at most 200 nodes"),
        ({"method": "mle", "order": 3}, "2 or 4"),
        ({"method": "mle", "node": 3}, "every node"),
        ({"method": "mle", "y": Y * np.nan}, "all NaN"),
        ({"method": "mle", "y": 0 * Y + 1}, "same everywhere"),
        ({"method": "mle", "y": without(np.s_[3:])}, "readings at 3 nodes"),
        ({"method": "mle", "y": without(np.s_[0, 2:])}, "too few readings"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        advection.identify(**{"y": Y, "dt": DT, "dl": DL, **change})
