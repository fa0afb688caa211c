"""Parameters in groups: the block solves against dense ones, and the cost of many groups."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.profile import intervals
from cdkf_tf.inference.search.starts import estimate_from
from tests.inference.functions import INF, Counter, panel, said, summed
from tests.inference.test_intervals import variance_ends

Z = stats.norm.ppf(0.975)


def quadratic(matrix, centre, groups, lower=-INF):
    size = len(centre)

    def by_group(x):
        """The shares are the groups' own only if each has one parameter, and none is common."""
        gradients = (x - centre) @ matrix
        return gradients * (x - centre) / 2, gradients

    return Objective(
        summed(by_group),
        tuple(f"p{i}" for i in range(size)),
        np.ones(size),
        np.full(size, float(lower)),
        np.full(size, INF),
        groups=groups,
        by_group=by_group,
        tick=Counter(),
    )


def test_the_covariance_of_groups_equals_the_dense_one():
    groups = np.array([0, 1, 2, -1, 2, 0, 1, -1, -1])
    random, matrix = np.random.default_rng(0), np.zeros((9, 9))
    for group in range(3):
        part = random.normal(size=(9, 9)) * np.isin(groups, (group, -1))
        matrix += part.T @ part
    objective = quadratic(matrix, random.normal(size=9), groups)
    assert_allclose(estimate_from(objective, objective.start).cov, np.linalg.inv(matrix), atol=1e-7)


@pytest.mark.parametrize("own_variance", [False, True])
def test_the_evaluations_hardly_grow_with_the_groups(own_variance):
    counts = []
    for groups in (100, 1000):
        objective, means, variances = panel(groups, own_variance=own_variance)
        estimate = estimate_from(objective, objective.start)
        variance = variances if own_variance else np.array([variances.mean()])
        values = 8 if own_variance else 8 * groups
        errors = [*np.sqrt(variance / 8) * np.ones(groups), *variance * np.sqrt(2 / values)]
        assert not estimate.notes
        assert_allclose((estimate.x - [*means, *variance]) / errors, 0, atol=1e-3)
        assert_allclose(estimate.stderr, errors, rtol=1e-3)
        counts.append(objective.tick.count)
    assert counts[1] <= 1.5 * counts[0] <= 200


def test_many_groups_get_their_profiles_at_once():
    objective, means, variances = panel(200, own_variance=True, count=4)
    estimate = estimate_from(objective, objective.start)
    counter = Counter()
    ends, profiled = intervals.confidence(replace(objective, tick=counter), estimate, 0.95)
    assert profiled.all() and counter.count < 600
    reach = np.sqrt(variances * np.expm1(Z**2 / 4))
    assert_allclose(ends[:200] - means[:, None], reach[:, None] * [-1, 1], rtol=0.04)
    assert_allclose(ends[200:], variances[:, None] * variance_ends(4), rtol=0.04)


def test_walds_intervals_stand_beside_a_common_variance():
    objective, _, _ = panel(1000)
    estimate = estimate_from(objective, objective.start)
    counter = Counter()
    found = intervals.confidence(replace(objective, tick=counter), estimate, 0.95)
    assert not found.profiled.any() and counter.count < 100


def test_many_groups_on_their_bounds():
    centre = np.random.default_rng(0).normal(1, 2, 300)
    objective = quadratic(np.eye(300), centre, np.arange(300), lower=0)
    estimate = estimate_from(objective, objective.start)
    assert_allclose(estimate.x, np.maximum(centre, 0), atol=1e-3)
    assert (estimate.on_bound == (centre < 0)).all() and len(said(estimate)) < 300
    ends = intervals.confidence(objective, estimate, 0.95).ends
    exact = np.column_stack(
        [np.maximum(centre - Z, 0), centre + np.hypot(Z, np.minimum(centre, 0))]
    )
    assert_allclose(ends, exact, atol=intervals.TRUSTED * Z * 1.1)
    assert ((ends[:, 0] == 0) == (centre < Z)).all() and objective.tick.calls < 200


@pytest.mark.parametrize("weight", np.geomspace(1, 1e4, 13))
def test_a_common_offset_beside_every_groups_own_is_not_determined(weight):
    """Far along this ridge, rounding feigns rises and falls. Each weight rounds differently."""
    design = np.column_stack([np.eye(50), np.ones(50)])
    objective = quadratic(
        weight * design.T @ design, np.linspace(2, 3, 51), np.append(range(50), -1)
    )
    estimate = estimate_from(objective, objective.start)
    assert np.isinf(estimate.stderr).all() and "(rank 50 of 51)" in said(estimate)
    assert np.linalg.norm(design[7] @ estimate.factor) == pytest.approx(weight**-0.5, rel=1e-4)
    assert len(said(estimate)) < 600
