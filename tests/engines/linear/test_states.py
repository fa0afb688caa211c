"""The filter, smoother, forecast and simulator, against the conditioned joint Gaussian."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import Model, Record
from tests import reference
from tests.fixtures import AWKWARD, SCALAR, SOLVERS, TH, awkward, awkward_data, awkward_spec

STARTS = [None, "stationary", "diffuse"]


def assert_moments(result, M, u, mean, cov):
    assert_allclose(result.mean, mean, atol=1e-9)
    assert_allclose(result.cov, cov, atol=1e-9)
    assert_allclose(result.y_mean, M.H @ mean + M.D @ u + M.offset[:, None], atol=1e-9)
    assert_allclose(result.y_cov, M.H @ cov @ M.H.T + M.R, atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", STARTS)
def test_filter(solver, start):
    t, u, y = awkward_data()
    M = reference.matrices(awkward_spec(start), TH)
    result = awkward(solver, start).filter(Record(t, u, y))
    assert result.loglik == pytest.approx(reference.loglik(M, t, u, y), rel=1e-9)
    for k in range(2, t.size):
        mean, cov = reference.conditioned(M, t, u, np.where(np.arange(t.size) <= k, y, np.nan))
        assert_allclose(result.mean[:, k], mean[:, k], atol=1e-8)
        assert_allclose(result.cov[k], cov[k], atol=1e-8)
        mean, cov = reference.conditioned(M, t, u, np.where(np.arange(t.size) < k, y, np.nan))
        e = y[:, k] - M.H @ mean[:, k] - M.D @ u[:, k] - M.offset
        B = M.H @ cov[k] @ M.H.T + M.R
        assert_allclose(result.innovations[:, k], e, rtol=1e-7)
        assert_allclose(result.innovation_cov[k], B, rtol=1e-7)
        if np.isfinite(e).all():
            white = np.linalg.solve(np.linalg.cholesky(B), e)
            assert_allclose(result.standardized[:, k], white, rtol=1e-7)
    assert np.isinf(result.cov[0]).any() == (start == "diffuse")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_smooth_and_forecast(solver, start, hold):
    t, u, y = awkward_data()
    model, M = awkward(solver, start), reference.matrices(awkward_spec(start), TH)
    record = Record(t, u, y, hold)
    assert_moments(model.smooth(record), M, u, *reference.conditioned(M, t, u, y, hold))

    between = u[:, 6] + (hold == "foh") * (u[:, 7] - u[:, 6]) * (5 - t[6]) / (t[7] - t[6])
    future = np.arange(8.0).reshape(4, 2)
    longer = (
        np.insert(t, [7, 9, 9], [5, 8, 9.5]),
        np.insert(u, [7, 9, 9], np.column_stack([between, future]), 1),
        np.insert(y, [7, 9, 9], np.nan, 1),
    )
    mean, cov = reference.conditioned(M, *longer, hold)
    for result, at in (
        (model.smooth(record, t=[5, t[0], 5]), [7, 0, 7]),
        (model.forecast(record, [8, 9.5], future), [10, 11]),
    ):
        assert_array_equal(result.t, longer[0][at])
        assert_moments(result, M, longer[1][:, at], mean[:, at], cov[at])


@pytest.mark.parametrize(
    "changes",
    [
        {"x0_cov": 0},
        {"G": 0, "x0_cov": np.outer([1, 2, -1], [1, 2, -1])},
        {"G": 0, "x0_cov": 0},
        {"G": 0, "F": [[-30, 29, 0], [29, -30, 0], [0, 1, 0]]},
        {"v_cov": [[1, 2], [2, 4]]},
    ],
)
def test_smoother_with_singular_covariances(changes):
    t, u, y = awkward_data()
    M = reference.matrices(AWKWARD | changes, TH)
    result = Model(**AWKWARD | changes, th=TH, solver="exact").smooth(Record(t, u, y))
    assert_moments(result, M, u, *reference.conditioned(M, t, u, y))


def test_a_vague_start_smooths_like_a_diffuse_one():
    record = Record(*awkward_data())
    vague = Model(**AWKWARD | {"x0_cov": 1e12}, th=TH, solver="exact").smooth(record)
    assert_allclose(vague.cov, awkward("exact", "diffuse").smooth(record).cov, rtol=1e-6, atol=1e-9)


def test_what_a_diffuse_start_leaves_unknown_has_infinite_variance():
    changes = {"F": -np.diag([1, 2, 0]), "H": [[1, 1, 0], [0, 1, 0]], "x0_cov": "diffuse"}
    result = Model(**AWKWARD | changes, th=TH, solver="exact").smooth(Record(*awkward_data()))
    assert np.isinf(result.cov[:, 2, 2]).all()
    assert np.isfinite(result.cov[:, :2, :2]).all() and np.isfinite(result.y_cov).all()


def test_forecast_and_smooth_with_an_input_function():
    model, t = Model(**SCALAR | {"G": 0, "x0_cov": 0}), np.array([2.5, 4])

    def response(t):
        return (np.sin(t) - np.cos(t) + np.exp(-t)) / 2

    quiet, driven = Record([-1, 0], [0, 0], [1, 1]), Record([0, 3], tf.sin, [1, 1])
    assert_allclose(model.forecast(quiet, t, tf.sin).mean[0], response(t), rtol=1e-9)
    assert_allclose(model.smooth(driven, t=t).mean[0], response(t), rtol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_simulations_have_the_moments_of_the_model(solver):
    t, u, _ = awkward_data()
    t = t + np.where(np.arange(t.size) > 6, 500, 0)
    J, runs = reference.joint(reference.matrices(AWKWARD, TH), t, u), 1500
    draws = [awkward(solver).sim(u, t, seed=seed) for seed in range(runs)]
    draws = np.array([np.append(run.x.T, run.y.T) for run in draws])
    mean, cov = np.append(J.x, J.y), np.block([[J.xx, J.xy], [J.xy.T, J.yy]])
    variance = cov.diagonal()
    limit = stats.norm.isf(1e-3 / cov.size)
    assert np.all(np.abs(draws.mean(0) - mean) < limit * np.sqrt(variance / runs))
    error = np.sqrt((np.outer(variance, variance) + cov**2) / runs)
    assert np.all(np.abs(np.cov(draws.T) - cov) < limit * error)


def test_a_seed_repeats_a_run():
    t, u, _ = awkward_data()
    x, y, times, k = awkward().sim(u, t, seed=5)
    assert (x.shape, y.shape, k) == ((3, 9), (2, 9), 8)
    assert_array_equal(times, t)
    assert_array_equal(awkward().sim(u, t, seed=5).y, y)
    assert not np.array_equal(awkward().sim(u, t, seed=6).y, y)
    assert not np.array_equal(awkward().sim(u, t).y, awkward().sim(u, t).y)
