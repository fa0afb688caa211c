"""The sampler on densities that are known in closed form. Nothing here is compiled."""

import numpy as np
import pytest
from scipy import stats

from cdkf_tf.inference.objective import Objective, one_by_one
from cdkf_tf.inference.sample.approximation import Terrain, survey
from cdkf_tf.inference.sample.sampler import STATISTICS, Settings, run_chain
from cdkf_tf.inference.search.starts import estimate_from
from cdkf_tf.results.posterior import convergence
from cdkf_tf.support.errors import UndefinedLikelihoodError

INF = np.inf
SETTINGS = Settings(1000, 300, 0.8)


def objective_of(function, start, lower=-INF, upper=INF):
    start = np.array(start, float)
    lower, upper = (np.broadcast_to(np.array(end, float), start.shape) for end in (lower, upper))

    def guarded(x):
        with np.errstate(all="ignore"):
            value, gradient = function(*x)
        if not np.isfinite([value, *gradient]).all():
            raise UndefinedLikelihoodError("no density")
        return float(value), np.array(gradient, float)

    return Objective(one_by_one(guarded), tuple("abcd"[: start.size]), start, lower, upper)


def sample(objective, terrain=None, settings=SETTINGS):
    terrain = terrain or survey(objective, estimate_from, np.zeros(objective.start.size, bool))
    chains = [run_chain(objective, terrain, settings, seed) for seed in range(4)]
    x = np.array([chain.x for chain in chains])
    statistics = {name: np.array([one.statistics[name] for one in chains]) for name in STATISTICS}
    faults = convergence.faults(
        objective.names,
        convergence.measure(x),
        statistics,
        settings,
        undefined=sum(chain.undefined for chain in chains),
        unconfined=terrain.unconfined,
    )
    return x, statistics, "\n".join(faults)


def test_every_kind_of_bound():
    def function(a, b, c, d):
        value = (a - 2) - 2 * np.log(a - 2) - b / 1e-3 - np.log(c + 1) - 3 * np.log(3 - c)
        slopes = [1 - 2 / (a - 2), -1e3, 3 / (3 - c) - 1 / (c + 1), (d - 5e4) / 100]
        return value + (d - 5e4) ** 2 / 200, slopes

    objective = objective_of(function, [3, 0, 0, 1], [2, -INF, -1, -INF], [INF, 0, 3, INF])
    x, statistics, _ = sample(objective, settings=Settings(800, 200, 0.85))
    exact = [stats.gamma(3, 2), stats.weibull_max(1, 0, 1e-3), stats.beta(2, 4, -1, 4)]
    for draws, one in zip(np.vstack(x)[::4].T, [*exact, stats.norm(5e4, 10)], strict=True):
        assert stats.kstest(draws, one.cdf).pvalue > 1e-3
    assert statistics["lp"][2, 7] == pytest.approx(-function(*x[2, 7])[0])


def test_a_strong_correlation_costs_no_more_steps():
    cov = np.array([[1e-8, 0.9999], [0.9999, 1e8]])
    precision = np.linalg.inv(cov)

    def function(*x):
        return x @ precision @ x / 2, precision @ x

    x, statistics, faults = sample(objective_of(function, [1e-4, 1e4]))
    np.testing.assert_allclose(np.cov(np.vstack(x).T), cov, rtol=0.15)
    assert statistics["n_steps"].mean() < 5
    assert not faults


def test_a_sum_of_positive_parameters_is_proper():
    def function(a, b):
        return (a + b - 1) ** 2 / 2e-2, [(a + b - 1) / 1e-2] * 2

    x, _, _ = sample(objective_of(function, [1, 1], 0), settings=Settings(400, 200, 0.85))
    assert x[..., 0].mean() == pytest.approx(0.505, abs=0.06)
    assert x[..., 0].std() == pytest.approx(0.297, abs=0.04)


def product(a, b):
    return 50 * (a * b - 1) ** 2, 100 * (a * b - 1) * np.array([b, a])


@pytest.mark.parametrize(
    ("function", "lower", "names"),
    [
        (lambda a, b: (a**2, [2 * a, 0]), -INF, "along b,"),
        (lambda a, b: (a**2, [2 * a, 0]), 0, "along b,"),
        (lambda a, b: ((a + b) ** 2, [2 * (a + b)] * 2), -INF, "along a, b,"),
        (lambda a, b: ((a - b) ** 2, [2 * (a - b), 2 * (b - a)]), 0, "along a, b,"),
        (product, 0, "along (a|b|a, b),"),
        (lambda a, b: (a**2 + 1 / b, [2 * a, -1 / b**2]), 0, "along b,"),
        (lambda a, b: (a**2 - 2 * np.exp(-(b**2)), [2 * a, 4 * b * np.exp(-(b**2))]), -INF, "b,"),
        (lambda a, b: (a**2 + 3 * np.log(b) + b, [2 * a, 3 / b + 1]), 0, "bound of b,"),
    ],
)
def test_an_improper_posterior_is_refused(function, lower, names):
    with pytest.raises(ValueError, match=f"improper.*{names}"):
        sample(objective_of(function, [0.7, 0.6], lower))


def test_a_chain_that_runs_away_is_stopped():
    objective = objective_of(lambda a: (0, [0]), [1], 0)
    terrain = Terrain(np.zeros(1), np.eye(1), np.ones(1, bool))
    with pytest.raises(ValueError, match=r"improper.*along a,"):
        run_chain(objective, terrain, SETTINGS, 0)


def test_a_funnel_diverges():
    def function(a, b):
        return a**2 / 18 + a + (b * np.exp(-a)) ** 2 / 2, [
            a / 9 + 1 - (b * np.exp(-a)) ** 2,
            b * np.exp(-2 * a),
        ]

    terrain = Terrain(np.zeros(2), np.eye(2), np.zeros(2, bool))
    _, statistics, faults = sample(objective_of(function, [0, 1]), terrain, Settings(300, 100, 0.8))
    assert f"{statistics['diverging'].sum()} of 1200 draws ended in a divergence" in faults
    assert "target_accept=0.95" in faults


def test_a_region_without_a_likelihood_points_to_bounds():
    objective = objective_of(lambda a: (a**2 / 2 + 0 * np.sqrt(a + 0.5), [a]), [1])
    x, _, faults = sample(objective)
    assert x.mean() == pytest.approx(stats.truncnorm(-0.5, INF).mean(), abs=0.1)
    assert "likelihood is undefined" in faults


def test_chains_that_disagree_and_are_too_short():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    draws[0, :, 1] += 3
    quiet = {name: np.zeros((4, 500), kind) for name, kind in STATISTICS.items()}
    mixing, settings = convergence.measure(draws), Settings(500, 100, 0.8)
    apart, few = convergence.faults(
        "ab", mixing, quiet, settings, undefined=0, unconfined=np.ones(2, bool)
    )
    assert "R-hat is above 1.01 for b (" in apart
    assert "improper" in apart
    assert "Too few effective draws" in few
    assert "for b (" in few
    drifting = np.linspace(0, 5, 500)[None, :, None] + draws[1:2]
    assert (convergence.measure(drifting).r_hat > 1.2).all()


def test_chains_start_apart():
    firsts = []

    def function(a):
        firsts.append(a)
        return a**2 / 2, [a]

    terrain, starts = Terrain(np.zeros(1), np.eye(1), np.ones(1, bool)), []
    for seed in range(15):
        firsts.clear()
        run_chain(objective_of(function, [0]), terrain, Settings(20, 20, 0.8), seed)
        starts.append(next(a for a in firsts if a != 0))
    assert 1.2 < np.std(starts) < 3


def test_an_error_in_the_function_comes_back_as_it_is():
    calls = []

    def function(a):
        calls.append(a)
        if len(calls) > 50:
            raise MemoryError("out of room")
        return a**2 / 2, [a]

    terrain = Terrain(np.zeros(1), np.eye(1), np.ones(1, bool))
    with pytest.raises(MemoryError, match="out of room"):
        run_chain(objective_of(function, [0]), terrain, SETTINGS, 0)
