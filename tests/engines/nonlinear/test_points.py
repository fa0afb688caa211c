"""The likelihood of many points at once, against the closed form of a scalar filter."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import Record, UndefinedLikelihoodError
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines import planning
from cdkf_tf.engines.protocol import Status
from tests.engines.nonlinear.shared import scalar
from tests.engines.nonlinear.test_filters import CASE, chain
from tests.engines.nonlinear.test_steps import EXACT, QUIET, T, Y, by_hand


def likelihood(records=1):
    return scalar().engine.likelihood(batch_of([Record(T, QUIET, Y)] * records))


def points(*ths):
    return np.array([[scalar().engine.parameters.resolve(th)] for th in ths])


def test_no_rate_meets_a_wall_or_a_wrong_value():
    """600 points take several calls. The plan is for a rate at which one step is enough."""
    rates, function = np.geomspace(1e-3, 300, 600), likelihood()
    values = points(*({"a": a} for a in rates))
    plan, right = function.plan(values[0]), -by_hand(T, Y, rates)
    first = function(values, plan, gradient=False)
    served = first.status[:, 0] == Status.DEFINED
    assert served[:100].all() and (first.status[~served] == Status.COARSE).all()
    assert_allclose(first.chi[served, 0], right[served], rtol=1e-4)
    for strict, rtol in ((False, 1e-4), (True, 1e-6)):
        found = planning.evaluate(function, values, plan, gradient=True, strict=strict)
        assert not found.status.any()
        assert_allclose(found.chi[:, 0], right, rtol=rtol)
    slopes = (by_hand(T, Y, rates * (1 - 1e-5)) - by_hand(T, Y, rates * (1 + 1e-5))) / 2e-5
    assert_allclose(found.gradient[:, 0, 0] * rates, slopes, atol=1e-4)


def test_a_plan_is_kept_only_while_it_serves():
    function, (slow, near, fast) = likelihood(), points({"a": 0.3}, {"a": 0.29}, {"a": 300})
    plan = function.plan(slow)
    assert function.plan(near, plan) is plan
    finer = function.plan(fast, plan)
    assert function.plan(fast, finer) is finer is not plan
    assert function.plan(slow, finer).counts.sum() < finer.counts.sum() / 4


def test_bad_points_do_not_spoil_their_neighbours():
    blowing_up = EXACT | {"a": 0, "square": 1, "x0": 0.4}
    function, values = likelihood(), points({}, {"r": -1}, {}, blowing_up, {}, {}, {})
    values[5, 0, 0] = np.nan
    plan = function.plan(values[0])
    found = planning.evaluate(function, values, plan, gradient=True)
    assert_array_equal(found.status[:, 0], [0, 1, 0, 1, 0, 1, 0])
    alone = function(values[:1], plan, gradient=True)
    assert (found.chi[::2] == alone.chi).all() and (found.gradient[::2] == alone.gradient).all()
    assert "v_cov" in str(function.error(values[1], plan))
    with pytest.raises(UndefinedLikelihoodError, match="blows up") as caught:
        function.plan(values[3], plan)
    assert "blows up" in str(pickle.loads(pickle.dumps(caught.value)))


def test_each_record_has_its_own_row():
    starts, function = np.arange(6.0).reshape(2, 3), likelihood(3)
    values = points(*({"x0": x0} for x0 in starts.flat)).reshape(2, 3, -1)
    plan = function.plan(values[1])
    found = function(values, plan, gradient=True)
    assert_allclose(found.chi, -by_hand(T, Y, x0=starts), rtol=1e-5)
    common = function(values[:, :1], plan, gradient=True)
    assert_allclose(common.chi, 3 * found.chi[:, :1])
    assert_allclose(common.gradient, 3 * found.gradient[:, :1])


@pytest.mark.parametrize("solver", ["dopri5", "bdf"])
def test_the_adaptive_solvers_take_many_points(solver):
    model = chain(solver)
    function = model.engine.likelihood(batch_of(CASE))
    values = np.array([[[0, 1, 1, 0]], [[-9, 0, 0, 0]], [[1, 1, 0, 0]]], float)
    found = function(values, function.plan(values[0]), gradient=True, strict=True)
    assert_array_equal(found.status[:, 0], [0, 1, 0])
    assert_allclose(found.chi[::2, 0], [2.5189764828, -0.2655865894], rtol=1e-6)
    expected = [-chain("rk4").loglik_and_grad(CASE, th)[1] for th in values[::2, 0]]
    assert_allclose(found.gradient[::2, 0], expected, rtol=1e-4, atol=1e-7)
