"""`to_discrete`, against other exponentials, the filter's limit, and the model's own simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model, ModelCheckWarning, Record
from tests import reference
from tests.fixtures import AWKWARD, TH, awkward


@pytest.mark.parametrize("dt", [1e-3, 0.7, 2000])
def test_the_matrices(dt):
    found, M = awkward().to_discrete(dt), reference.matrices(AWKWARD, TH)
    Phi, Gamma, _, Q = reference.interval(M, dt)
    expected = {"Phi": Phi, "Gamma": Gamma, "Q": Q, "H": M.H, "D": M.D, "R": M.R}
    for name, matrix in (expected | {"y_offset": M.offset}).items():
        assert_allclose(getattr(found, name), matrix, rtol=1e-9, atol=1e-15)


def test_the_gain_is_where_the_filter_settles():
    random, t = np.random.default_rng(0), 2.0 * np.arange(60)
    u, y = random.normal(size=(4, 60)), random.normal(size=(2, 60))
    run, found = awkward().filter(Record(t, u, y)), awkward().to_discrete(2.0)
    before = found.Phi @ run.mean[:, -2] + found.Gamma @ u[:, -2]
    assert_allclose(run.mean[:, -1], before + found.K @ run.innovations[:, -1], rtol=1e-9)
    assert_allclose(run.cov[-1], found.P - found.K @ found.H @ found.P, rtol=1e-9)


@pytest.mark.parametrize(("q", "r"), [(2, 3), (2e-30, 3e-30), (1e-20, 1), (1e12, 1e-6), (2, 0)])
def test_a_random_walk_in_any_units(q, r):
    found = Model(0, None, 1, 1, 0, 1, q, r).to_discrete(1)
    P = q / 2 + np.sqrt(q * q / 4 + q * r)
    assert_allclose([found.P.item(), found.K.item()], [P, P / (P + r)], rtol=1e-6)
    assert found.Gamma.shape == (1, 0)


def test_states_without_noise():
    assert Model(0, None, 0, 1, 0, 1, 0, 1).to_discrete(1).K == 0
    unstable = Model(np.log(2), None, 0, 1, 0, 1, 0, 1).to_discrete(1)
    assert_allclose([unstable.P.item(), unstable.K.item()], [3, 0.75])


@pytest.mark.parametrize("rate", [0, 0.1])
def test_a_hidden_mode_that_does_not_decay(rate):
    model = Model([[-1, 0], [0, rate]], None, np.eye(2), [[1, 0]], 0, 1, 1, 1)
    with pytest.warns(ModelCheckWarning, match="no steady state"):
        found = model.to_discrete(1)
    assert np.isnan(found.K).all() and np.isfinite(found.Q).all()


@pytest.mark.parametrize("hold", ["zoh", ["impulse", "zoh", "impulse", "impulse"]])
def test_dead_times_and_impulses(hold):
    quiet = {"x0_mean": 0, "x0_cov": 0, "w_cov": 0, "v_cov": 1, "delay": [0.2, 1.3, 0, 1.0]}
    model = Model(**AWKWARD | quiet, th=TH, solver="exact")
    u = np.random.default_rng(0).normal(size=(4, 9))
    record = Record(0.5 * np.arange(9), u, np.zeros((2, 9)), hold)
    found = model.to_discrete(0.5, hold=hold)
    x, y = np.zeros(len(found.Phi)), []
    for column in u.T:
        y.append(found.H @ x + found.D @ column + found.y_offset)
        x = found.Phi @ x + found.Gamma @ column
    assert_allclose(np.transpose(y), model.filter(record).predictions, atol=1e-10)


def test_bad_input():
    for dt, hold, text in ((0, "zoh", "positive"), (1, "foh", "foh"), (1, ["zoh"], "4 inputs")):
        with pytest.raises(ValueError, match=text):
            awkward().to_discrete(dt, hold=hold)
    with pytest.raises(ValueError, match="overflows"):
        Model(1, None, 1, 1, 0, 1, 1, 1).to_discrete(1e4)
