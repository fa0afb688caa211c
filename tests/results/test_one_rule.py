"""Every default interval follows one rule, and with priors holds its share of the posterior."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cdkf_tf import FitWarning, Model, Param, Record
from tests.results.fitted import least_squares, readings, regression

HALF_CHI2 = stats.chi2.ppf(0.95, 1) / 2


def positive(**starts):
    return {name: Param(start, lower=0) for name, start in starts.items()}


def constant(**declared):
    """y = m n + N(0, r)."""
    th = {"m": Param(0, fixed=True), "n": Param(1, fixed=True), "r": Param(1, fixed=True)}
    return Model(
        -1, None, 0, 1, 0, 0, 1, lambda p: p.r, th | declared, y_offset=lambda p: p.m * p.n
    )


def sample(count, mean=0.0):
    y = mean + np.random.default_rng(0).normal(size=count)
    return y, Record(np.arange(count), None, y)


@pytest.mark.parametrize("written", ["gain", "rate"])
def test_the_gain_of_a_step_response_that_has_hardly_bent(written):
    t = np.arange(40.0)
    y = 2 * (1 - np.exp(-0.01 * t)) + 0.05 * np.random.default_rng(2).normal(size=40)
    C = (lambda p: p.a * p.k) if written == "gain" else (lambda p: p.k)
    model = Model(lambda p: -p.a, C, 0, 1, 0, 0, 1, 0.05**2, positive(a=0.1, k=2))
    gain = model.fit(Record(t, np.ones(40), y), check=False).gain()

    def profile(k):
        def chi(ln_a):
            return np.sum(np.square(y + k * np.expm1(-np.exp(ln_a) * t))) / (2 * 0.05**2)

        return optimize.minimize_scalar(chi, bounds=(-14, 0), options={"xatol": 1e-10}).fun

    best = gain.value.item()
    limit = profile(best) + HALF_CHI2
    exact = [optimize.brentq(lambda k: profile(k) - limit, best, far) for far in (0.7, 1e3)]
    assert_allclose(np.ravel(gain.interval), exact, rtol=0.02)


def test_a_variance_has_about_its_exact_interval():
    y, record = sample(30)
    fit = constant(m=0.1, **positive(r=1)).fit(record, check=False)
    exact = 30 * y.var() / stats.chi2.ppf([0.975, 0.025], 29)
    assert_allclose(fit.derive(lambda p: p.r).interval, exact, rtol=0.1)
    half = stats.t.ppf(0.975, 29) * stats.sem(y)
    assert half < fit.conf_int()["m"][1] - y.mean() < 1.1 * half


@pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_figure_has_one_interval_however_it_is_written(seed):
    F, C, variances = lambda p: -1 / p.tau, lambda p: p.k / p.tau, (lambda p: p.q, lambda p: p.r)
    model = Model(F, C, 1, 1, 0, "stationary", *variances, positive(tau=5, k=2, q=0.1, r=0.05))
    t = np.arange(30.0)
    u = np.sign(np.sin(t / 6))
    record = Record(t, u, model.sim(u, t, seed=seed).y)
    fit = model.fit(record)
    for name, (low, high) in fit.conf_int().items():
        found = (
            fit.derive(lambda p, n=name: [p[n], 1 / np.float64(p[n]), np.log(p[n])])
            if fit.params[name]
            else None
        )
        if found is not None:
            with np.errstate(divide="ignore"):
                expected = [[low, 1 / high, np.log(low)], [high, np.divide(1, low), np.log(high)]]
            assert_allclose(found.interval, expected, rtol=1e-6)
    assert_allclose(np.ravel(fit.gain().interval), fit.conf_int()["k"], rtol=1e-6)
    # The same model with the stationary variance v = q tau / 2 as a parameter.
    variances, th = (lambda p: 2 * p.v / p.tau, lambda p: p.r), positive(tau=5, k=2, v=0.25, r=0.05)
    other = Model(F, C, 1, 1, 0, "stationary", *variances, th).fit(record)
    for ours, theirs in (
        (fit.derive(lambda p: p.q * p.tau / 2), other.conf_int()["v"]),
        (other.derive(lambda p: 2 * p.v / p.tau), fit.conf_int()["q"]),
    ):
        assert_allclose(ours.interval, theirs, rtol=0.02, atol=1e-4)


def test_a_figure_with_a_pole_in_its_interval_has_no_end():
    fit = constant(m=0.1).fit(sample(30)[1], check=False)
    low, high = fit.conf_int()["m"]
    assert low < 0 < high and fit.derive(lambda p: 1 / p.m).interval == (-np.inf, np.inf)
    assert fit.derive(lambda p: p.m**2).interval == pytest.approx(
        (0, max(low**2, high**2)), abs=1e-12
    )


def share(grid, weights, ends):
    return weights[(ends[0] <= grid) & (grid <= ends[1])].sum() / weights.sum()


@pytest.mark.parametrize(
    ("prior", "count"),
    [
        (stats.lognorm(2, scale=0.01), 30),
        (stats.halfcauchy(scale=0.1), 1),
        (stats.expon(scale=0.05), 30),
        (stats.uniform(0, 0.1), 10),
        (stats.beta(2, 8), 10),
        (stats.t(2, scale=0.02), 5),
        (stats.laplace(0.01, 0.05), 10),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", value),
)
@pytest.mark.filterwarnings("ignore:On a bound|At a corner")
def test_an_interval_holds_its_share_of_the_posterior(prior, count):
    y, record = sample(count)
    fit = constant(m=Param(0.02, prior=prior)).fit(record, check=False)
    grid = prior.ppf(np.linspace(0, 1, 400_001)[1:-1])
    weights = stats.norm.pdf(grid, y.mean(), count**-0.5)
    for level in (0.5, 0.95):
        low, high = fit.conf_int(level)["m"]
        assert share(grid, weights, (low, high)) == pytest.approx(level, abs=0.01)
        assert low <= fit.th[0] <= high


def test_the_other_parameters_are_integrated_out():
    """Under flat priors for m and ln r, the mean has Student's law, and r that of 1 / χ²."""
    y, record = sample(6)
    fit = constant(m=0.1, r=Param(1, prior=stats.loguniform(1e-6, 1e6))).fit(record, check=False)
    ends = fit.conf_int()
    assert_allclose(ends["m"], stats.t.interval(0.95, 5, y.mean(), stats.sem(y)), rtol=0.01)
    assert_allclose(ends["r"], 6 * y.var() / stats.chi2.ppf([0.975, 0.025], 5), rtol=0.01)


def test_a_figure_of_two_parameters_holds_its_share_too():
    y, record = sample(20, 0.3)
    m, n = stats.lognorm(1.5, scale=0.1), stats.lognorm(1)
    fit = constant(m=Param(0.1, prior=m), n=Param(1, prior=n)).fit(record, check=False)
    random = np.random.default_rng(0)
    ms, ns = m.rvs(400_000, random), n.rvs(400_000, random)
    weights = stats.norm.pdf(ms * ns, y.mean(), 20**-0.5)
    for figure in (lambda m, n: m * n, lambda m, n: m / n, lambda m, n: m + n):
        ends = fit.derive(lambda p, figure=figure: figure(p.m, p.n)).interval
        assert share(figure(ms, ns), weights, ends) == pytest.approx(0.95, abs=0.025)


def test_a_posterior_without_a_finite_mass_is_said_to_be_one():
    model = constant(m=Param(0.1, prior=stats.norm()), **positive(r=1))
    fit = model.fit(sample(2)[1], check=False)
    with pytest.warns(FitWarning, match="no finite mass"):
        assert np.isfinite(fit.conf_int()["r"]).all()


def test_a_variance_beside_many_means_with_priors():
    """The joint mode lies ten standard errors below the variance's own posterior."""
    random = np.random.default_rng(0)
    y = 2 * random.normal(size=(200, 1)) + random.normal(size=(200, 3))
    own, prior = Param(0.1, per_record=True, prior=stats.norm(0, 2)), stats.lognorm(1)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = constant(m=own, r=Param(1, prior=prior)).fit(
            [Record(range(3), None, row) for row in y], check=False
        )
    grid = np.linspace(0.6, 1.5, 901)
    heights = [stats.multivariate_normal.logpdf(y, cov=4 + r * np.eye(3)).sum() for r in grid]
    weights = prior.pdf(grid) * np.exp(heights - np.max(heights))
    assert share(grid, weights, fit.conf_int()["r"]) == pytest.approx(0.95, abs=0.01)


@pytest.mark.filterwarnings("ignore:Ran off")
def test_figures_of_parameters_that_ran_off():
    """The slopes are a c and a. The second would be negative, so a goes to 0 and c to infinity."""
    record, th = readings(2, -0.2), positive(a=1, c=1)
    fit = regression(lambda p: [p.a * p.c, p.a], th).fit(record, check=False)
    best, cov = least_squares(record)
    angles = np.linspace(0, 2 * np.pi, 200_001)
    radius = np.sqrt(2 * HALF_CHI2 + best[1] ** 2 / cov[1, 1])
    slope, a = best[:, None] + radius * np.linalg.cholesky(cov) @ [np.cos(angles), np.sin(angles)]
    a, c = a[a > 0], (slope / a)[a > 0]
    found = fit.derive(lambda p: [p.a / p.c, p.a + p.c, p.a / (1 + p.c)]).interval
    expected = [[0, (a + c).min(), 0], [(a / c).max(), np.inf, (a / (1 + c)).max()]]
    assert_allclose(found, expected, rtol=0.01)
