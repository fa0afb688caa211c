"""Fast paths are really taken, and change no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from cdkf_tf import Model, Record
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines.linear import point
from tests import reference
from tests.fixtures import AWKWARD, TH, awkward, awkward_data, awkward_spec


def compare(model, data, th=None, path=None):
    """Return the evaluation, after checking it against the plain loop."""
    core, batch = model.engine.discretisation, batch_of(data)
    values = core.structure.parameters.resolve(th)
    if path:
        result = point.run(core, batch, values, path, True)
    else:
        result = point.evaluate(core, batch, values, True)
        value, gradient = model.loglik_and_grad(data, th)
        assert model.loglik(data, th) == value == pytest.approx(-result.chi, rel=1e-11)
        assert_allclose(gradient, -result.gradient, rtol=1e-7)
    plain = point.run(core, batch, values, "plain", True)
    assert result.chi == pytest.approx(plain.chi, rel=1e-9)
    assert_allclose(result.gradient, plain.gradient, rtol=1e-7)
    return result


def long_record(N, missing=(), hold="zoh"):
    t, u = 0.3 * np.arange(N), np.random.default_rng(0).normal(size=(4, N))
    y = awkward().sim(u, t, seed=0).y
    for where in missing:
        y[where] = np.nan
    return Record(t, u, y, hold)


@pytest.mark.parametrize("N", [2000, 30_000])
def test_the_steady_gain_agrees_with_the_plain_loop_and_with_statsmodels(N):
    record, M = long_record(N), reference.matrices(AWKWARD, 1.1 * TH)
    result = compare(awkward("dopri5"), record, 1.1 * TH)
    assert result.path == "steady" and result.criterion.held_from < 500

    Phi, Gamma, _, Q = reference.interval(M, 0.3)
    peer = KalmanFilter(2, 3, tolerance=0)
    peer.bind(np.asfortranarray(record.y - M.D @ record.u - M.offset[:, None]))
    peer.transition, peer.state_cov, peer.selection = Phi, Q, np.eye(3)
    peer.design, peer.obs_cov, peer.state_intercept = M.H, M.R, Gamma @ record.u
    peer.initialize_known(M.x0, M.P0)
    assert -result.chi == pytest.approx(peer.loglike(), rel=1e-9)


@pytest.mark.parametrize(
    ("N", "rate", "path"), [(40, 2, "plain"), (80, 2, "steady"), (80, 1e-3, "steady")]
)
def test_many_outputs_hold_the_gain_on_a_short_record(N, rate, path):
    H, R = np.linspace(0.5, 2, 12)[:, None], np.diag(np.linspace(0.1, 1, 12))
    model = Model(lambda p: -p.a, None, lambda p: p.a, H, 0, 1, 1, R, {"a": 1})
    record = Record(np.arange(N), None, model.sim(None, np.arange(N), [rate], seed=0).y)
    result = compare(model, record, [rate])

    lags, later = abs(record.t[:, None] - record.t), record.t[:, None] + record.t
    states = rate / 2 * np.exp(-rate * lags) + (1 - rate / 2) * np.exp(-rate * later)
    density = stats.multivariate_normal(cov=np.kron(states, H @ H.T) + np.kron(np.eye(N), R))
    assert result.path == path
    assert -result.chi == pytest.approx(density.logpdf(record.y.T.ravel()), rel=1e-9)


@pytest.mark.parametrize(
    ("missing", "path", "after"),
    [
        ([np.s_[:, 0]], "steady", 0),
        ([np.s_[0, 300:600]], "steady", 600),
        ([np.s_[1]], "steady", 0),
        ([np.s_[:, 400:]], "steady", 400),
        ([np.s_[0, 1900]], "plain", -2),
    ],
)
def test_the_gain_is_held_only_after_the_last_gap(missing, path, after):
    result = compare(awkward(), long_record(2000, missing))
    assert result.path == path and after < result.criterion.held_from < 2000


def test_a_second_record_starts_afresh():
    result = compare(awkward(), [long_record(700), long_record(2000)])
    assert result.path == "steady" and 700 < result.criterion.held_from < 1200


@pytest.fixture(scope="module")
def oscillator():
    th = {"damping": 0.0, "stiffness": 4.0, "q": 0.0, "r": 0.5, "p": 1.0}
    return Model(
        F=lambda th: [[0, 1], [-th.stiffness, -th.damping]],
        C=None,
        G=[0, 1],
        H=[1, 0],
        x0_mean=[1, 0],
        x0_cov=lambda th: th.p,
        w_cov=lambda th: th.q,
        v_cov=lambda th: th.r,
        th=th,
    )


@pytest.mark.parametrize(
    ("th", "settles"),
    [
        ({"q": 1e-2}, True),
        ({"q": 1e-4}, True),
        ({"q": 1e-12}, False),
        ({}, False),
        ({"p": 0}, False),
        ({"p": 0, "damping": 0.1}, True),
        ({"stiffness": 0, "q": 1e-8}, True),
    ],
)
def test_gains_that_settle_slowly_or_never(oscillator, th, settles):
    t = np.arange(12_000) * 0.5
    result = compare(oscillator, Record(t, None, oscillator.sim(None, t, th, seed=0).y), th)
    assert result.path == "steady" and (result.criterion.held_from < t.size) == settles


@pytest.fixture(scope="module")
def walk():
    return Model(0, None, 1, 1, 0, lambda th: th[2], lambda th: th[0], lambda th: th[1], [1, 1, 1])


@pytest.mark.parametrize(("q", "path"), [(1e-4, "steady"), (1e-10, "plain"), (0, "plain")])
def test_a_long_random_walk_with_tiny_noise(walk, q, path):
    t = np.arange(20_000)
    assert compare(walk, Record(t, None, walk.sim(None, t, [q, 1, 1], 0).y), [q, 1, 1]).path == path


def test_a_start_at_the_steady_covariance_still_lets_its_derivatives_settle(walk):
    th = [1e-3, 1, linalg.solve_discrete_are([[1]], [[1]], [[1e-3]], [[1]]).item()]
    t = np.arange(20_000)
    assert (
        300
        < compare(walk, Record(t, None, walk.sim(None, t, th, 0).y), th).criterion.held_from
        < 1000
    )


def test_the_square_root_filter_agrees_with_the_plain_loop():
    compare(awkward(), long_record(150, [np.s_[0, ::3], np.s_[1, ::5]]), path="square root")


@pytest.fixture(scope="module")
def wide():
    """Ten states in units from 1e-3 to 1e3, with two inputs and three outputs."""
    random, units = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 10)[:, None]
    skew = np.triu(random.normal(size=(10, 10)), 1)
    skew, rates = units * (skew - skew.T) / units.T, np.diag(np.geomspace(0.05, 2, 10))
    C, H = units * random.normal(size=(10, 2)), random.normal(size=(3, 10)) / units.T
    return Model(
        F=lambda th: th.coupling * skew - th.rate * rates,
        C=lambda th: th.gain * C,
        G=np.diag(units[:, 0]),
        H=lambda th: H * th.sensor,
        x0_mean=lambda th: th.gain * units,
        x0_cov=lambda th: th.p * np.diag(units[:, 0] ** 2),
        w_cov=lambda th: th.q,
        v_cov=lambda th: th.r * (np.eye(3) + 0.3),
        th={"coupling": 1, "rate": 1, "gain": 1, "sensor": 1, "p": 1, "q": 0.3, "r": 0.2},
        solver="exact",
    )


@pytest.mark.parametrize(
    ("th", "path"),
    [
        ({}, "doubling"),
        ({"p": 0}, "doubling"),
        ({"r": 0}, "doubling"),
        ({"q": 1e-5, "rate": 0.01}, "doubling"),
        ({"q": 0, "rate": 0}, "steady"),
        ({"p": 1e5, "q": 1e-4}, "steady"),
    ],
)
def test_many_states_take_the_steady_gain_from_the_start_where_that_is_safe(wide, th, path):
    t, u = 0.1 * np.arange(601), np.random.default_rng(1).normal(size=(2, 601))
    y = wide.sim(u, t, th, seed=0).y
    y[0, :3] = y[2] = np.nan
    assert compare(wide, Record(t, u, y), th).path == path


@pytest.mark.parametrize(
    ("solver", "start", "hold", "delay"),
    [
        ("dopri5", None, "zoh", None),
        ("exact", "stationary", "foh", None),
        (
            "bdf",
            [0.3, "stationary", "stationary"],
            ["foh", "impulse", "zoh", "zoh"],
            lambda th: th[1],
        ),
    ],
)
def test_a_short_record_runs_as_one_kernel(solver, start, hold, delay, monkeypatch):
    monkeypatch.setattr(point, "of_system", pytest.fail)
    spec, data = awkward_spec(start) | {"delay": delay}, (*awkward_data(), hold)
    th = TH * 1.03

    def expected(th):
        return reference.loglik(reference.matrices(spec, th), *data)

    value, gradient = Model(**spec, th=th, solver=solver).loglik_and_grad(Record(*data))
    assert value == pytest.approx(expected(th), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, th), rtol=1e-6)


@pytest.mark.parametrize("slowest", [0.05, 1e-9, 0, -0.01])
def test_a_state_without_noise_is_only_carried_along_however_slow_it_is(slowest):
    random, N = np.random.default_rng(0), 600
    F = np.triu(random.normal(size=(10, 10)), 1) / 3 - np.diag([slowest, *np.linspace(0.5, 2, 9)])
    C, H = random.normal(size=(10, 2)), random.normal(size=(3, 10))
    model = Model(
        F=lambda th: th[0] * F,
        C=C,
        G=0,
        H=H,
        x0_mean=lambda th: th[1] * np.ones(10),
        x0_cov=0,
        w_cov=1,
        v_cov=lambda th: th[2] ** 2,
        th=[1, 2, 0.5],
        solver="exact",
    )
    t, u = 0.1 * np.arange(N), random.normal(size=(2, N))
    step = linalg.expm(0.1 * np.block([[F, C], [np.zeros((2, 12))]]))[:10]
    x = np.full((10, N), 2.0)
    for k in range(1, N):
        x[:, k] = step @ np.append(x[:, k - 1], u[:, k - 1])
    errors = random.normal(0, 0.5, (3, N))
    errors[0, :5] = np.nan
    result = compare(model, Record(t, u, H @ x + errors))
    assert result.path == "certain"
    assert result.chi == pytest.approx(np.nansum(2 * errors**2 + np.log(2 * np.pi * 0.25) / 2))


@pytest.mark.parametrize("rate", [1e45, 1e308])
def test_where_there_are_no_transitions_no_other_filter_is_tried(wide, rate, monkeypatch):
    tried, run = [], point.run
    monkeypatch.setattr(point, "run", lambda *given: tried.append(given[3]) or run(*given))
    record = Record(0.1 * np.arange(601), np.ones((2, 601)), np.ones((3, 601)))
    assert wide.loglik_at(record, [wide.th * [1, rate, 1, 1, 1, 1, 1]]) == -np.inf
    assert tried == ["doubling"]
