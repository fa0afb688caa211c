"""A pilot's likelihood is that of its own samples, and a fit by way of it is the same fit."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Param, RandomEffect, Record, from_equations
from cdkf_tf.engines.pilots import taken
from cdkf_tf.inference.search.starts import estimate_from

SPRING = """
dx = v * dt
dv = (u - w^2 * (x + k * x^3) - 0.2 * v) * dt
x(0) = 1
v(0) = 0
y ~ normal(x, sd)
"""


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("sizes", [[5] * 2000, [300] * 100, [2000] * 40, [1] * 5000 + [90]])
def test_a_pilot_has_about_a_tenth_of_the_samples(sizes, whole):
    sizes = np.array(sizes)
    counts = taken(sizes, whole=whole)
    assert (counts <= sizes).all()
    assert max(sizes.sum() / 10, 1000) <= counts.sum() <= sizes.sum() / 4
    assert not whole or ((counts == 0) | (counts == sizes)).all()


def test_there_is_none_where_it_would_save_little():
    assert taken(np.array([3000]), whole=False) is None
    assert taken(np.array([50_000, 50_000]), whole=True) is None


def test_of_long_records_it_is_their_beginnings():
    th = {"w": Param(1, lower=0), "k": 0.3, "sd": Param(0.05, lower=0)}
    model, random = from_equations(SPRING, inputs=["u"], th=th), np.random.default_rng(0)
    t, inputs = 0.3 * np.arange(2500), random.normal(size=(2, 2500))
    records = [Record(t, u, model.sim(u, t, seed=random).y) for u in inputs]
    objective = model._problem(records, 1.1 * model.th).objective()

    value, gradient = objective.pilot().at(objective.start)
    beginnings = [Record(t[:500], one.u[:, :500], one.y[:, :500]) for one in records]
    loglik, slopes = model.loglik_and_grad(beginnings, objective.start)
    assert_allclose([value, *gradient], [-loglik, *-slopes], rtol=1e-4)

    piloted, plain = (
        estimate_from(one, one.start) for one in (objective, replace(objective, pilot=lambda: None))
    )
    assert (abs(piloted.x - plain.x) < 0.05 * plain.stderr).all()
    assert_allclose(piloted.stderr, plain.stderr, rtol=1e-3)


def test_of_a_population_it_is_some_subjects_with_their_own_covariates():
    model = from_equations(
        "dx = 0 * dt\nx(0) = 0\ny ~ normal(x + slope * weight + between * eta, sd)",
        th={"slope": 2, "between": 1, "sd": 0.5, "eta": RandomEffect()}
        | {"weight": Param(1, fixed=True)},
    )
    random, t = np.random.default_rng(0), np.arange(10.0)
    weights = random.uniform(1, 2, 400)
    y = 2 * weights[:, None] + random.normal(size=(400, 1)) + random.normal(0, 0.5, (400, 10))
    records = [Record(t, None, row, known={"weight": w}) for row, w in zip(y, weights, strict=True)]
    objective = model._problem(records, None).objective()
    value, gradient = objective.pilot().at(objective.start)

    rows = np.flatnonzero(taken(np.full(400, 10), whole=True))
    misses, cov = y[rows] - 2 * weights[rows, None], 1 + 0.25 * np.eye(10)
    scaled = np.linalg.solve(cov, misses.T).T
    expected = (misses * scaled).sum() + rows.size * np.linalg.slogdet(2 * np.pi * cov)[1]
    assert value == pytest.approx(expected / 2, abs=1e-3)
    assert gradient[0] == pytest.approx(-weights[rows] @ scaled.sum(1), abs=1e-3)
