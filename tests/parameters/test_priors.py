"""Priors against SciPy's own densities and against quadrature."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from cdkf_tf import Param
from cdkf_tf.parameters.families import FAMILIES
from cdkf_tf.parameters.priors import Prior

USUAL = [
    stats.beta(2.5, 0.7, -1, 3),
    stats.cauchy(1, 2),
    stats.chi2(df=5, scale=0.1),
    stats.expon(scale=4),
    stats.gamma(0.6, scale=1e-6),
    stats.halfcauchy(0, 3),
    stats.halfnorm(scale=0.2),
    stats.invgamma(3, loc=1, scale=2),
    stats.laplace(0.3, 2),
    stats.logistic(-2, 0.5),
    stats.lognorm(0.8, scale=1e7),
    stats.loguniform(1e-3, 10),
    stats.norm(1e6, 0.5),
    stats.t(4, 1, 2),
    stats.truncnorm(-1, b=2, loc=3),
    stats.uniform(2, 5),
    stats.weibull_min(1.7, scale=3),
]


class Tent(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


OTHERS = [
    stats.skewnorm(4, 1, 2),
    stats.fisk(0.8, scale=1e-5),
    stats.gumbel_r(3, 100),
    stats.truncexpon(2),
    Tent(a=0, b=1, name="norm")(),
]


def test_every_closed_form_is_tested():
    assert {one.dist.name for one in USUAL} == set(FAMILIES)


@pytest.mark.parametrize("given", USUAL + OTHERS)
def test_the_density_and_its_derivatives_are_scipys(given):
    quantile = given.ppf
    x = quantile(np.array([0.02, 0.3, 0.6, 0.97]))
    h = 1e-3 * (quantile(np.array([0.03, 0.31, 0.61, 0.971])) - x)
    h = (x + h) - x
    prior = pickle.loads(pickle.dumps(Prior(given, -np.inf, np.inf)))
    values, slopes = np.transpose(prior.terms(x.tolist()))
    np.testing.assert_allclose(values, given.logpdf(x), atol=1e-9)
    rises = (given.logpdf(x + h) - given.logpdf(x - h)) / 2
    np.testing.assert_allclose(slopes * h, rises, rtol=1e-5, atol=1e-14)
    h = 30 * h
    bends = 2 * given.logpdf(x) - given.logpdf(x + h) - given.logpdf(x - h)
    np.testing.assert_allclose(prior.curvature(x) * h**2, bends, rtol=1e-2, atol=1e-10)


@pytest.mark.parametrize("given", USUAL)
def test_the_usual_families_do_not_call_scipy(given, monkeypatch):
    prior, x = Prior(given, -np.inf, np.inf), float(given.median())
    monkeypatch.setattr(given.dist, "logpdf", None)
    assert np.isfinite(prior.terms([x])).all()


@pytest.mark.parametrize(
    ("given", "lower", "upper"),
    [
        (stats.norm(0.05, 0.05), 0, np.inf),
        (stats.norm(), 12, 13),
        (stats.norm(), -np.inf, -9),
        (stats.skewnorm(3), -0.5, 1),
    ],
)
def test_a_cut_prior_has_a_mass_of_one(given, lower, upper):
    prior = Prior(given, lower, upper)

    def mass(end):
        return integrate.quad(lambda x: np.exp(prior.terms([x])[0][0]), lower, end)[0]

    assert mass(upper) == pytest.approx(1, abs=1e-7)
    x = lower + 0.1 if np.isfinite(lower) else upper - 0.1
    assert stats.norm.cdf(prior.normal_scores(np.array(x))) == pytest.approx(mass(x), abs=1e-7)


def test_a_slope_at_the_very_end_of_the_support():
    assert Prior(stats.truncexpon(2), 0, 2).terms([0.0, 2.0]) == [
        pytest.approx((stats.truncexpon(2).logpdf(x), -1)) for x in (0, 2)
    ]


def test_the_bounds_narrow_to_the_support_of_a_free_parameter():
    param = Param(3, upper=4, prior=stats.uniform(2, 5))
    assert (param.lower, param.upper) == (2, 4)
    assert Param(-1, fixed=True, prior=stats.lognorm(1)).lower == -np.inf


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lower": 2, "value": 3, "prior": stats.uniform()}, ValueError, "no mass within"),
        ({"lower": 1, "value": 1, "prior": stats.uniform()}, ValueError, "no mass within"),
        ({"lower": 50, "value": 60, "prior": stats.norm()}, ValueError, "no mass within"),
        ({"value": -1, "prior": stats.lognorm(1)}, ValueError, "outside the support.*median, 1"),
        ({"value": 0, "prior": stats.lognorm(1)}, ValueError, "outside the support"),
        ({"value": 0, "prior": stats.gamma(0.5)}, ValueError, "density is finite"),
        ({"value": 2, "prior": stats.triang(0.5)}, ValueError, "outside the support"),
        ({"value": 1, "prior": stats.norm}, TypeError, "not frozen"),
        ({"value": 1, "prior": stats.poisson(2)}, TypeError, "discrete"),
        ({"value": 1, "prior": stats.Normal()}, TypeError, "frozen continuous.*Normal"),
        ({"value": 1, "prior": (0, 1)}, TypeError, "frozen continuous.*tuple"),
        ({"value": 1, "prior": stats.multivariate_normal([0, 0])}, TypeError, "of one number"),
        ({"value": 1, "prior": stats.norm([0, 1])}, ValueError, r"shape \(2,\)"),
        ({"value": 1, "prior": stats.norm(1, 0)}, ValueError, "does not allow"),
        ({"value": 1, "prior": stats.norm(np.nan)}, ValueError, "does not allow"),
        ({"value": 1, "prior": stats.norm(0, np.inf)}, ValueError, "does not allow"),
    ],
)
def test_bad_priors(arguments, error, message):
    with pytest.raises(error, match=message):
        Param(**arguments)
