"""Real models whose fits end at the edge, and what stays in the user's hands meanwhile."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cdkf_tf import FitWarning, Model, Param, Record
from cdkf_tf.models import fitting

pytestmark = pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
T = np.arange(100.0)


def positive(value):
    return Param(value, lower=0)


@pytest.fixture(scope="module")
def motion():
    return Model(
        lambda p: [[0, 1], [-1 / p.tp / p.tv, -1 / p.tp - 1 / p.tv]],
        None,
        [0, 1],
        [1, 0],
        0,
        "stationary",
        lambda p: 2 * p.v * (p.tp + p.tv) / (p.tp * p.tv) ** 2,
        0,
        {"tp": positive(5), "tv": positive(0.1), "v": positive(1)},
    )


def positions(seed):
    """A first-order process, so the samples cannot show a velocity."""
    random = np.random.default_rng(seed)
    t = np.cumsum(random.uniform(0.5, 1.5, 100))
    return t, np.linalg.cholesky(2 * np.exp(-abs(t[:, None] - t) / 8)) @ random.normal(size=100)


def first_order_fit(t, y):
    """The best ln L, tp and v in the limit of tv = 0, from the exact transition densities."""

    def chi(logarithms):
        tp, v = np.exp(logarithms)
        decay = np.append(0, np.exp(-np.diff(t) / tp))
        return -stats.norm.logpdf(y, decay * np.roll(y, 1), np.sqrt(v * (1 - decay**2))).sum()

    best = optimize.minimize(chi, [2, 0])
    return -best.fun, *np.exp(best.x)


def slope_at_the_limit(t, y, tv=1e-3):
    """How ln L changes with a small tv beside the limit's best fit, by dense algebra."""
    lag, (_, tp, v) = abs(t[:, None] - t), first_order_fit(t, y)
    smooth = (tp * np.exp(-lag / tp) - tv * np.exp(-lag / tv)) / (tp - tv)
    with_tv, without = (
        stats.multivariate_normal.logpdf(y, cov=v * c) for c in (smooth, np.exp(-lag / tp))
    )
    return (with_tv - without) / tv


def test_a_time_constant_that_goes_to_zero_is_an_optimum(motion):
    ran_off = 0
    for seed in range(10):
        t, y = positions(seed)
        fit, limit = motion.fit(Record(t, None, y)), first_order_fit(t, y)[0]
        assert fit.success and np.isfinite([fit.stderr["tp"], fit.stderr["v"]]).all(), fit.message
        assert fit.loglik > limit - 1e-4
        assert ("Ran off: tv toward 0." in fit.message) == (fit.loglik < limit + 1e-4)
        ran_off += "Ran off" in fit.message
    assert ran_off >= 3


@pytest.mark.parametrize("unit", [1e-3, 1, 3600])
@pytest.mark.parametrize("start", [(5, 0.1, 1), (100, 1e-7, 1e-3), (2, 1, 50)])
def test_the_verdict_depends_on_neither_start_nor_units(motion, start, unit):
    # Of ten such records, the one whose likelihood falls fastest as tv leaves zero.
    t, y = min(map(positions, range(10)), key=lambda pair: slope_at_the_limit(*pair))
    expected = motion.fit(Record(t, None, y))
    fit = motion.fit(Record(t * unit, None, y), np.multiply(start, [unit, unit, 1]))
    # The two time constants can change places.
    slow, fast = sorted(("tp", "tv"), key=fit.params.get, reverse=True)
    assert fit.success and f"Ran off: {fast} toward 0." in fit.message
    errors = [fit.stderr[slow] / unit, fit.stderr["v"]]
    assert_allclose(errors, [expected.stderr["tp"], expected.stderr["v"]], rtol=1e-2)
    low, high = fit.conf_int()[fast]
    assert low == 0 and high / unit == pytest.approx(expected.conf_int()["tv"][1], rel=2e-2)


def test_a_profile_goes_on_past_an_undefined_warm_start():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.995], [0.995, 1]], 100).T
    th = {"a": positive(1), "b": positive(1), "c": 0.5}
    model = Model(-1, None, 0, [[0], [0]], 0, 0, 1, lambda p: [[p.a, p.c], [p.c, p.b]], th)
    square = np.mean(y[0] ** 2)

    def excess(a):
        return 100 * (np.log(a / square) + square / a - 1) - stats.chi2.ppf(0.95, 1)

    exact = [optimize.brentq(excess, square, square * factor) for factor in (0.1, 10)]
    assert model.fit(Record(T, None, y)).profile("a").interval == pytest.approx(exact, rel=1e-3)


@pytest.fixture(scope="module")
def mean():
    return Model(-1, None, 0, 0, 0, 0, 1, 1, {"k": positive(1)}, y_offset=lambda p: p.k)


SLIGHT = Record(T, None, 0.11 + np.tile([1.0, -1.0], 50))


def test_an_interval_keeps_a_bound_that_the_likelihood_accepts(mean):
    assert mean.fit(SLIGHT).conf_int()["k"] == pytest.approx((0, 0.306), abs=5e-3)


def test_no_interval_is_narrow_because_another_parameter_ran_off():
    model = Model(
        lambda p: -1 / p.tau,
        lambda p: p.k / p.tau,
        1,
        1,
        0,
        "stationary",
        lambda p: p.q,
        lambda p: p.r,
        {"tau": positive(1), "k": 2.0, "q": positive(0.1), "r": positive(0.1)},
        solver="exact",
    )
    t = np.arange(60.0)
    u = np.sign(np.sin(t / 6))
    fit = model.fit(Record(t, u, model.sim(u, t, {"tau": 0.3, "q": 0.5}, seed=0).y))
    assert fit.success and fit.conf_int()["r"][0] < 0.1


def test_the_message_says_why_a_start_failed(mean, monkeypatch):
    real, calls = fitting.descend_from, itertools.count()

    def second_fails(*arguments):
        if next(calls) == 1:
            raise MemoryError("no room")
        return real(*arguments)

    monkeypatch.setattr(fitting, "descend_from", second_fails)
    with ThreadPoolExecutor(1) as executor:
        fit = mean.fit(SLIGHT, starts=3, seed=0, executor=executor)
    assert fit.success and np.isnan(fit.start_logliks).tolist() == [False, True, False]
    assert "1 of 3 starts failed.\nStart 1: MemoryError: no room." in fit.message


@pytest.mark.parametrize("starts", [1, 3])
def test_a_time_limit_returns_the_best_point_so_far(motion, starts, monkeypatch):
    t, y = positions(0)
    record = Record(t, None, y)
    whole, clock = motion.fit(record), itertools.count()
    monkeypatch.setattr(time, "time", lambda: next(clock))
    with pytest.warns(FitWarning, match="time limit ran out"):
        fit = motion.fit(record, starts=starts, seed=0, time_limit=10)
    assert not fit.success and np.isnan(fit.cov).all()
    assert motion.loglik(record) < fit.loglik < whole.loglik
    assert fit.loglik == pytest.approx(motion.loglik(record, fit.th))


@pytest.mark.parametrize("limit", [0, -1, np.nan, "soon"])
def test_a_time_limit_must_be_a_positive_number(mean, limit):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        mean.fit(SLIGHT, time_limit=limit)
