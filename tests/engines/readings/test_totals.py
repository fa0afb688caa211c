"""Totals and averages against the joint normal density of a finely divided path."""

import functools

import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import nile

from cdkf_tf import Model, NonlinearModel, Param, Record, from_equations

TEXT = """
dx = (u - a * x) * dt + s * dw
x(0) ~ normal(0.5, 1)
mean ~ normal(average(x), 0.2)
meter ~ normal(total(2 * x + u + 1) - x, 0.3)
"""
TH = {"a": 0.7, "s": 0.8}
T = np.array([0, 0.5, 2, 2.25, 3.5, 4, 6])
U = np.array([[1, -1, 0.5, 2, 0, 1, 0]])
Y = np.array([[np.nan, 0.9, np.nan, 0.1, 1.4, 1.2, 0.7], [np.nan, 1, -0.4, np.nan, 6, 0.4, 6.1]])
RECORD = Record(T, U, Y)
STEP = 1 / 200


def joint(a, s, delay=0.0):
    """The path's mean and covariance, and the readings as a matrix on it and an offset."""
    t = np.arange(0, T[-1] + STEP / 2, STEP)
    middle = t[:-1] + STEP / 2
    u = np.where(middle > delay, U[0, np.searchsorted(T, middle - delay) - 1], 0)
    mean = [0.5]
    for level in u:
        mean.append(level / a + (mean[-1] - level / a) * np.exp(-a * STEP))
    variance = s**2 / (2 * a) + (1 - s**2 / (2 * a)) * np.exp(-2 * a * np.minimum.outer(t, t))
    cov = variance * np.exp(-a * np.abs(t[:, None] - t))
    rows, offset = np.zeros((2, T.size, t.size)), np.zeros((2, T.size))
    at = np.rint(T / STEP).astype(int)
    for k in range(1, T.size):
        rows[:, k, at[k - 1] : at[k]] += STEP / 2
        rows[:, k, at[k - 1] + 1 : at[k] + 1] += STEP / 2
        rows[:, k] *= [[1 / (T[k] - T[k - 1])], [2]]
        rows[1, k, at[k]] -= 1
        offset[1, k] = STEP * np.sum(u[at[k - 1] : at[k]] + 1)
    return np.array(mean), cov, rows, offset


def given(seen, a=0.7, s=0.8, delay=0.0):
    """ln L of the readings that are `seen`, and the path's moments given them."""
    mean, cov, rows, offset = joint(a, s, delay)
    A, e = rows[seen], (Y - offset - rows @ mean)[seen]
    B = A @ cov @ A.T + np.diag(np.broadcast_to([[0.04], [0.09]], Y.shape)[seen])
    K = np.linalg.solve(B, A @ cov).T
    return stats.multivariate_normal(cov=B).logpdf(e), mean + K @ e, cov - K @ A @ cov


@functools.cache
def model_of(kind):
    if kind in ("linear", "nonlinear"):
        return from_equations(TEXT, "u", TH, linear=kind == "linear")
    readings = ["normal(average(y), 0.2)", "normal(total(2 * y + u + 1) - y, 0.3)"]
    rest = (0.5, 1, lambda p: p.s**2, 0, TH)
    if kind == "matrices":
        return Model(lambda p: -p.a, 1, 1, 1, *rest, readings=readings)
    functions = (lambda t, x, u, p: [u[0] - p.a * x[0]], lambda t, x, u, p: [x[0]])
    return NonlinearModel(*functions, 1, *rest, readings=readings, solver="dopri5")


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "matrices", "functions"])
def test_the_likelihood_and_its_gradient_are_exact(kind):
    seen, point = ~np.isnan(Y), np.array([0.7, 0.8])
    loglik, gradient = model_of(kind).loglik_and_grad(RECORD)
    assert loglik == pytest.approx(given(seen)[0], abs=5e-4)
    wanted = [
        (given(seen, *point + h)[0] - given(seen, *point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(gradient, wanted, atol=2e-3)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_states_between_the_rows_and_predictions_are_exact(kind):
    model, seen = model_of(kind), ~np.isnan(Y)
    _, mean, cov = given(seen)
    times = np.array([0, 1, 2, 3, 6])
    found, at = model.smooth(RECORD, t=times), np.rint(times / STEP).astype(int)
    np.testing.assert_allclose(found.mean[0], mean[at], atol=2e-4)
    np.testing.assert_allclose(found.cov[:, 0, 0], cov[at, at], atol=2e-4)
    assert np.isnan(found.y_mean[:, 0]).all()

    _, mean, cov = given(seen & (T <= 3.5))
    rows, offset = (part[:, -1] for part in joint(0.7, 0.8)[2:])
    shorter = Record(T[:5], U[:, :5], Y[:, :5])
    for ahead in (model.predict(RECORD, 2), model.forecast(shorter, T[5:], U[:, 5:])):
        np.testing.assert_allclose(ahead.y_mean[:, -1], rows @ mean + offset, atol=2e-4)
        wanted = rows @ cov @ rows.T + np.diag([0.04, 0.09])
        np.testing.assert_allclose(ahead.y_cov[-1], wanted, atol=5e-4)


def test_drawn_paths_and_simulated_readings_have_the_right_moments():
    model, at = model_of("linear"), np.rint(T / STEP).astype(int)
    _, mean, cov = given(~np.isnan(Y))
    paths = model.draw_states(RECORD, 20_000, seed=0)[:, 0]
    np.testing.assert_allclose(paths.mean(0), mean[at], atol=0.02)
    np.testing.assert_allclose(np.cov(paths.T), cov[np.ix_(at, at)], atol=0.02)
    for kind in ("linear", "nonlinear"):
        run = model_of(kind).sim(np.ones(3000), np.arange(3000.0), seed=0)
        assert np.isnan(run.y[:, 0]).all() and run.x.shape == (1, 3000)
        white = model.filter(Record(run.t, np.ones(3000), run.y)).standardized[:, 1:]
        np.testing.assert_allclose([white.mean(1), white.std(1) - 1], 0, atol=0.06)


def test_a_dead_time_has_its_gradient():
    text = TEXT.replace("u ", "delayed(u, L) ")
    model, seen = from_equations(text, "u", TH | {"L": 0.3}), ~np.isnan(Y)
    loglik, gradient = model.loglik_and_grad(RECORD)
    assert loglik == pytest.approx(given(seen, delay=0.3)[0], abs=5e-4)
    later, earlier = (given(seen, delay=0.3 + one)[0] for one in (STEP, -STEP))
    assert gradient[2] == pytest.approx((later - earlier) / (2 * STEP), 2e-3)


def test_the_nile_as_yearly_averages_with_no_other_noise():
    volume = nile.load().data.volume.to_numpy() / 100
    model = from_equations(
        """
        dx = -rate * x * dt + sd * sqrt(2 * rate) * dw
        x(0) ~ stationary()
        flow ~ normal(mean + average(x), 0)
        """,
        th={"rate": Param(1, lower=0), "sd": Param(1, lower=0), "mean": 9},
    )
    fit = model.fit(Record(np.arange(101), None, np.append(np.nan, volume)))
    assert fit.loglik == pytest.approx(-182.07212, abs=1e-5)
    np.testing.assert_allclose(fit.th, [1.39066, 2.05714, 9.19348], 1e-4)
    assert fit.time_constants().value == pytest.approx([1 / 1.39066], 1e-4)


def test_a_total_needs_a_row_before_it_and_a_reading_around_it():
    with pytest.raises(ValueError, match=r"y\[0\] is 1 at t = 0, but a total .* row before"):
        model_of("linear").loglik(Record(T, U, np.ones(Y.shape)))
    for line, cause in (
        ("dz = total(x) * dt\nz(0) = 0", "used by a state"),
        ("other ~ poisson(total(average(x)))", "used within total"),
    ):
        with pytest.raises(ValueError, match=cause):
            from_equations(TEXT + line, "u", TH)
