"""The particle filter against exact values."""

import numpy as np
import pytest
from scipy import linalg, stats

from cdkf_tf import Model, PrecisionWarning, Record, from_equations
from experiments.readings import accuracy

T = np.cumsum(np.random.default_rng(0).uniform(0.3, 0.7, 100))


def test_it_is_exact_for_a_linear_model_and_its_error_is_honest():
    R = [[0.5, 0.2], [0.2, 0.4]]
    model = Model(
        [[0, 1], [-2, -0.5]], [[0], [1]], [[0], [1]], np.eye(2), [0, 0], "stationary", 1, R
    )
    y = model.sim(np.sin(T), T, seed=0).y
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    record = Record(T, np.sin(T), y)
    values, errors = np.transpose(
        [model.particle_loglik(record, None, 4000, k) for k in range(100)]
    )
    scores = (values - model.loglik(record)) / errors
    assert abs(scores.mean()) < 0.4 and 0.75 < scores.std() < 1.35 and errors.mean() < 0.3
    assert model.particle_loglik(record, None, 4000, 0).value == values[0]


def test_it_agrees_with_a_grid_on_a_double_well():
    model = from_equations(
        "dx = (x - x^3) * dt + 0.8 * dw\nx(0) ~ normal(0, 1)\ny ~ normal(x, 0.7)"
    )
    t = np.arange(100) / 2
    record = Record(t, None, model.sim(None, t, seed=0).y)
    x, h = np.linspace(-3.5, 3.5, 701, retstep=True)
    up, down = (0.32 / h**2 + sign * (x - x**3) / (2 * h) for sign in (1, -1))
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    step = linalg.expm((rates - np.diag(rates.sum(1))) / 2)
    chances, exact = stats.norm.pdf(x) * h, 0.0
    for y in record.y[0]:
        chances = chances * stats.norm.pdf(y, x, 0.7)
        exact += np.log(chances.sum())
        chances = chances / chances.sum() @ step
    found = model.particle_loglik(record, particles=40_000, seed=0)
    assert abs(found.value - exact) < 4 * found.stderr < 0.4
    assert abs(model.loglik(record) - exact) > 4 * found.stderr


def test_it_is_exact_for_noise_that_follows_the_state_with_doses_and_totals():
    model = from_equations(
        """
        dx = (u - 0.3 * x) * dt + 0.5 * x * dw
        dz = u * dt
        x(0) = 1
        z(0) = 0
        y ~ lognormal(log(x), 0.3)
        count ~ poisson(total(z))
        """,
        "u",
    )
    t, y, counts = np.arange(6.0), np.array([2, 1.1, 1.5, 0.6, 0.3]), [3, 1, 2, 0, 4]
    record = Record(
        t,
        np.eye(1, 6) * 2,
        np.pad([y, counts], ((0, 0), (1, 0)), constant_values=np.nan),
        "impulse",
    )
    cov = 0.25 * np.minimum.outer(t[1:], t[1:]) + 0.09 * np.eye(5)
    exact = stats.multivariate_normal(np.log(3) - 0.425 * t[1:], cov).logpdf(np.log(y))
    exact += stats.poisson.logpmf(counts, 2).sum() - np.log(y).sum()
    found = model.particle_loglik(record, particles=40_000, seed=0)
    assert abs(found.value - exact) < 4 * found.stderr < 0.1


def test_it_takes_limits_several_records_and_a_diffuse_start():
    case = accuracy.CASES[4]
    model = accuracy.model_of(case.text)
    records = [accuracy.record_of(model, case, seed) for seed in range(2)]
    found = model.particle_loglik(records, {"c": case.c}, seed=0)
    assert abs(found.value - sum(accuracy.exact(case, one) for one in records)) < 4 * found.stderr

    level = Model(0, None, 1, 1, 0, "diffuse", 0.2, 1)
    record = Record(T, None, 50 + level.sim(None, T, seed=0).y)
    found = level.particle_loglik(record, seed=0)
    assert abs(found.value - level.loglik(record)) < 4 * found.stderr < 1

    with pytest.warns(PrecisionWarning, match="weights collapse at t = "):
        level.particle_loglik(Record(T, None, record.y + 12 * (T > 20)), seed=0)
