"""`loglik_at`, against the normal density and against one point at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import Model, NonlinearModel, Param, Record

T = np.arange(20.0)
Y = np.random.default_rng(0).normal(size=(3, T.size))


def decay(kind, per_record=False):
    """y = m exp(-a t) + N(0, r)."""
    th = {"a": 0.3, "m": Param(1, per_record=per_record), "r": Param(1, prior=stats.expon())}
    if kind == "linear":
        return Model(lambda p: -p.a, None, 0, 1, lambda p: p.m, 0, 0, lambda p: p.r, th)
    return NonlinearModel(
        lambda t, x, u, p: [-p.a * x[0]],
        lambda t, x, u, p: [x[0]],
        0,
        lambda p: [p.m],
        0,
        0,
        lambda p: p.r,
        th,
    )


def exact(a, m, r, y):
    """The value, and its derivatives by a, m and r."""
    shape = np.exp(-a * T)
    error = y - m * shape
    slopes = [-m * (T * shape) @ error / r, shape @ error / r, np.sum(error**2 / r - 1) / (2 * r)]
    return stats.norm.logpdf(error, 0, np.sqrt(r)).sum(), np.array(slopes)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_bad_points_do_not_spoil_their_neighbours(kind):
    points = np.exp(np.random.default_rng(0).uniform(-2, 3, (150, 3)))
    points[::7, 2] *= -1
    given = points.copy()
    values, gradients = decay(kind).loglik_at(Record(T, None, Y[0]), points, gradient=True)
    assert_array_equal(points, given)
    assert (values[::7] == -np.inf).all() and np.isnan(gradients[::7]).all()
    for value, gradient, point in zip(values, gradients, points, strict=True):
        if point[2] > 0:
            expected, slopes = exact(*point, Y[0])
            assert value == pytest.approx(expected, rel=1e-6)
            assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert_allclose(decay(kind).loglik_at(Record(T, None, Y[0]), points), values, rtol=1e-6)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_each_record_has_its_own_column(kind):
    model, records = decay(kind, per_record=True), [Record(T, None, y) for y in Y]
    points = np.random.default_rng(1).uniform(0.2, 2, (5, 5))
    values, gradients = model.loglik_at(records, points, gradient=True)
    for value, gradient, (a, *own, r) in zip(values, gradients, points, strict=True):
        parts, slopes = map(
            np.array, zip(*(exact(a, m, r, y) for m, y in zip(own, Y, strict=True)), strict=True)
        )
        assert value == pytest.approx(parts.sum(), rel=1e-6)
        assert_allclose(
            gradient, [slopes[:, 0].sum(), *slopes[:, 1], slopes[:, 2].sum()], rtol=1e-4
        )
    once = model.loglik_at(records, [[0.5, 2, 1]])
    assert once == pytest.approx([model.loglik(records, [0.5, 2, 1])])


def test_bad_input():
    model, record = decay("linear"), Record(T, None, Y[0])
    assert model.loglik_at(record, np.empty((0, 3))).shape == (0,)
    assert model.loglik_at(record, [[1, 1, -1]]).tolist() == [-np.inf]
    for points in ([1, 1, 1], [[1, 1]], np.ones((2, 2, 3))):
        with pytest.raises(ValueError, match="a row for each point"):
            model.loglik_at(record, points)
    with pytest.raises(ValueError, match="points"):
        model.loglik_at(record, [[1, np.nan, 1]])
