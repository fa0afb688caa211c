"""Modes and posteriors against conjugate forms, quadrature and simulation-based calibration."""

import functools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

from cdkf_tf import CdkfWarning, Fit, FitWarning, Model, NonlinearModel, Param, Posterior, Record
from cdkf_tf.inference.sample import sampler

T = np.arange(12.0)
U = np.sin(T)[None] + 0.5
Y = 1 + 0.7 * U + 0.5 * np.random.default_rng(0).normal(size=U.shape)
RECORD = Record(T, U, Y)
FIXED = functools.partial(Param, fixed=True)


def line(**th):
    """y = a + e + b u + N(0, r). The state takes no part."""
    th = {"a": FIXED(0), "e": FIXED(0), "b": FIXED(0), "r": FIXED(0.25), **th}
    parts = {"D": lambda p: p.b, "y_offset": lambda p: [p.a + p.e], "v_cov": lambda p: p.r}
    return Model(F=-1, C=0, G=1, H=0, x0_mean=0, x0_cov=1, w_cov=1, th=th, **parts)


def conjugate(design, y, means, sds):
    cov = np.linalg.inv(design.T @ design / 0.25 + np.diag(np.power(sds, -2.0)))
    return cov @ (design.T @ y / 0.25 + np.divide(means, np.square(sds))), cov


DESIGN = np.column_stack([np.ones(T.size), U[0]])
MEAN, COV = conjugate(DESIGN, Y[0], [0, 1], [2, 0.05])
SD = np.sqrt(COV.diagonal())


@functools.cache
def regression():
    return line(a=Param(0, prior=stats.norm(0, 2)), b=Param(1, prior=stats.norm(1, 0.05)))


@pytest.fixture(scope="module")
def post():
    return regression().posterior(RECORD, seed=0)


def quietly(function, *arguments, **keywords):
    """Short chains draw warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return function(*arguments, **keywords)


def assert_moments(post, name, mean, sd):
    error = 4 / np.sqrt(min(post.ess[name], post.ess_tail[name]))
    assert post.mean[name] == pytest.approx(mean, abs=error * sd)
    assert post.sd[name] == pytest.approx(sd, rel=error)


def test_the_mode_and_its_intervals_are_the_conjugate_ones():
    fit = regression().fit(RECORD, check=False)
    np.testing.assert_allclose(fit.th, MEAN, atol=1e-6)
    np.testing.assert_allclose(fit.cov, COV, rtol=1e-5)
    loglik = stats.norm(DESIGN @ MEAN, 0.5).logpdf(Y).sum()
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.logpost == pytest.approx(loglik + stats.norm([0, 1], [2, 0.05]).logpdf(MEAN).sum())
    assert fit.profile("b").interval == pytest.approx(
        stats.norm(MEAN[1], SD[1]).interval(0.95), 1e-3
    )
    assert "posterior mode" in fit.message
    share = (COV @ np.diag([2**-2, 0.05**-2]) @ COV)[1, 1] / COV[1, 1]
    assert f"rather than from the data: b ({100 * share:.0f} %)." in fit.message
    assert regression().loglik(RECORD, fit.th) == pytest.approx(fit.loglik)


@pytest.mark.parametrize("gradient", ["autodiff", "sensitivity"])
def test_mle_fit_says_that_it_ignores_priors(gradient):
    with pytest.warns(CdkfWarning, match="ignores the priors"):
        result = regression().mle_fit([0, 1], T, U, Y, gradient=gradient, check=False)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(DESIGN[1:], Y[0, 1:])[0], atol=1e-4)


def test_one_prior_settles_a_ridge_and_is_named_for_both():
    fit = line(a=0.0, e=Param(1, prior=stats.norm(2, 3))).fit(RECORD, check=False)
    assert fit.params["e"] == pytest.approx(2, abs=1e-2)
    assert fit.stderr["e"] == pytest.approx(3, rel=1e-3)
    assert "data: a (100 %), e (100 %)." in fit.message


@pytest.mark.parametrize("prior", [stats.skewnorm(3, 0, 0.3), stats.laplace(1.3, 0.02)])
def test_the_mode_under_any_prior(prior):
    def minus_log_posterior(a):
        return -stats.norm(a, 0.5).logpdf(Y).sum() - prior.logpdf(a)

    mode = optimize.minimize_scalar(minus_log_posterior, (0, 2), tol=1e-10).x
    fit = quietly(line(a=Param(0.1, prior=prior)).fit, RECORD, check=False)
    assert fit.th[0] == pytest.approx(mode, rel=1e-4)
    assert fit.success
    assert ("At a corner" in fit.message) == (prior.dist.name == "laplace")


def test_a_start_outside_the_support():
    model = line(r=Param(1, prior=stats.lognorm(1)))
    for method in (model.fit, model.posterior):
        with pytest.raises(ValueError, match="start of r is -1, outside the support of its prior"):
            method(RECORD, th={"r": -1})


def test_the_draws_are_the_conjugate_ones(post):
    assert post.draws["a"].shape == (4, 1000)
    for name, mean, sd in zip("ab", MEAN, SD, strict=True):
        assert_moments(post, name, mean, sd)
        assert post.interval(0.8)[name] == pytest.approx(
            stats.norm(mean, sd).interval(0.8), abs=sd / 5
        )
    assert post.success
    assert post.divergences == 0
    assert max(post.r_hat.values()) < 1.01
    assert "rather than from the data: b (" in str(post)
    assert post.to_frame().loc["b", "sd"] == post.sd["b"]


def test_a_variance_has_its_inverse_gamma_posterior():
    model = line(r=Param(1, prior=stats.invgamma(3, scale=2)))
    exact = stats.invgamma(3 + T.size / 2, scale=2 + np.square(Y).sum() / 2)
    draws = model.posterior(RECORD, 600, seed=0, warmup=100).draws["r"]
    assert stats.kstest(draws.ravel()[::5], exact.cdf).pvalue > 1e-3
    mode = exact.kwds["scale"] / (exact.args[0] + 1)
    assert model.fit(RECORD, check=False).th[0] == pytest.approx(mode, rel=1e-4)


def test_derived_figures(post):
    total = post.derive(lambda p: [p.a + 2 * p.b, p.r])
    np.testing.assert_allclose(total.draws[..., 0], post.draws["a"] + 2 * post.draws["b"])
    assert total.value == pytest.approx([MEAN @ [1, 2], 0.25], abs=0.015)
    assert total.stderr == pytest.approx([np.sqrt([1, 2] @ COV @ [1, 2]), 0], abs=0.015)
    assert post.derive(lambda p: p.a).interval == pytest.approx(post.interval()["a"])
    assert post.derive(lambda p: p.a > MEAN[0] + SD[0]).value == pytest.approx(0.159, abs=0.03)
    with pytest.raises(ValueError, match=r"not finite at \d+ of 4000 draws"):
        post.derive(lambda p: np.nan if p.b > 1 else 0)


def test_bands_include_the_uncertainty_of_the_parameters(post):
    far = Record(T, 30 * U, Y)
    design = DESIGN * [1, 30]
    variances = 0.25 + np.einsum("ki,ij,kj->k", design, COV, design)
    assert variances.max() > 10 * 0.25
    results = (post.predict(far), post.smooth(far), post.forecast(RECORD, T + 20, 30 * U))
    for result in results:
        np.testing.assert_allclose(result.y_cov[:, 0, 0], variances, rtol=0.3)
        assert (np.abs(result.y_mean[0] - design @ MEAN) < 0.3 * np.sqrt(variances)).all()
        assert list(result.to_frame())[:2] == ["y", "y_sd"]
    held = post.predict(far, None, {"a": 0, "b": 0}, start=4, draws=3)
    np.testing.assert_allclose(held.y_cov[:, 0, 0], np.full(8, 0.25))


def test_the_plot_shows_histograms_priors_and_chains(post):
    left, right, *others = post.plot().axes
    assert len(others) == 2
    np.testing.assert_array_equal([one.get_ydata() for one in right.lines], post.draws["a"])
    x, density = left.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(0, 2).pdf(x))
    with pytest.raises(ValueError, match="'r' is fixed"):
        post.plot(names="r")


def test_saving(post, tmp_path):
    path = tmp_path / "post.zip"
    post.save(path)
    bare = Posterior.load(path)
    assert str(bare) == str(post)
    np.testing.assert_array_equal(bare.draws["b"], post.draws["b"])
    assert bare.derive(lambda p: p.a).value == pytest.approx(post.mean["a"])
    with pytest.raises(ValueError, match="needs the model"):
        bare.predict(RECORD)
    bare.save(path)
    whole = Posterior.load(path, regression())
    np.testing.assert_array_equal(*(one.predict(RECORD, draws=4).y_cov for one in (whole, post)))
    with pytest.raises(ValueError, match=r"not the model that was saved.*priors"):
        Posterior.load(path, line(a=0.0, b=0.0))
    with pytest.raises(ValueError, match=r"not the model that was saved.*fixes r"):
        Posterior.load(path, line(a=0.0, b=0.0, r=FIXED(1)))
    with pytest.raises(ValueError, match="not a saved fit, but a saved 'posterior'"):
        Fit.load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        Posterior.load(path)


def test_random_effects_are_the_conjugate_ones():
    shifts = np.array([-0.6, 0.1, 0.9])
    records = [Record(T, U, Y + shift) for shift in shifts]
    model = line(
        a=Param(0, prior=stats.norm(0, 5)), e=Param(0, per_record=True, prior=stats.norm(0, 0.3))
    )
    design = np.repeat(np.column_stack([np.ones(3), np.eye(3)]), T.size, axis=0)
    mean, cov = conjugate(design, (Y + shifts[:, None]).ravel(), np.zeros(4), [5, 0.3, 0.3, 0.3])
    fit, post = model.fit(records, check=False), model.posterior(records, 400, seed=0, warmup=100)
    np.testing.assert_allclose(fit.th, mean, atol=1e-4)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)
    assert "a (" not in fit.message + post.message, "the effects' prior is a part of the model"
    for name, *moments in zip(post.names, mean, np.sqrt(cov.diagonal()), strict=True):
        assert_moments(post, name, *moments)
    level = post.derive(lambda p: p.a + p.e, record=2)
    assert post.predict(records[2], draws=50).y_mean[0, 0] == pytest.approx(level.value, abs=0.08)
    with pytest.raises(ValueError, match="none for the record"):
        post.predict(RECORD)
    assert post.predict(RECORD, th={"e": 0}, draws=50).y_mean[0, 0] == pytest.approx(
        mean[0], abs=0.1
    )
    found = post.to_arviz()
    np.testing.assert_array_equal(found.posterior["e"].sel(record="1"), post.draws["e[1]"])
    assert int(found.sample_stats["diverging"].sum()) == post.divergences


def test_a_seed_gives_the_same_draws_on_any_executor(capsys):
    run = functools.partial(quietly, regression().posterior, RECORD, 30, 2, warmup=30)
    here = run(seed=3, progress=True).draws["a"]
    assert "120/120" in capsys.readouterr().err
    assert not np.isin(here[0], here[1]).any()
    assert not np.isin(run(seed=4).draws["a"], here).any()
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, spawn) as processes:
        for executor in (threads, processes):
            np.testing.assert_array_equal(run(seed=3, executor=executor).draws["a"], here)


def test_short_chains_draw_a_warning():
    with pytest.warns(FitWarning) as caught:
        post = regression().posterior(RECORD, 20, 1, seed=0)
    assert not post.success
    assert "Too few effective draws" in post.message
    assert all(str(one.message) in post.message for one in caught)


def test_an_improper_posterior_is_refused():
    with pytest.raises(ValueError, match="improper: it does not fall off along a, e,"):
        line(a=0.0, e=1.0).posterior(RECORD, seed=0)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"draws": 3}, ValueError, "draws"),
        ({"chains": 0}, ValueError, "chains"),
        ({"warmup": 2.5}, (TypeError, ValueError), "warmup"),
        ({"target_accept": 95}, ValueError, "between 0 and 1"),
        ({"executor": 4}, TypeError, "executor"),
        ({"draws": 10**12}, ValueError, "memory"),
    ],
)
def test_bad_settings(keywords, error, message):
    with pytest.raises(error, match=message):
        regression().posterior(RECORD, **keywords)


def test_a_missing_extra_is_named(monkeypatch):
    sampler.libraries.cache_clear()
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    with pytest.raises(ImportError, match=r"cdkf_tf\[bayes\]"):
        regression().posterior(RECORD)


# An Ornstein-Uhlenbeck process at uneven times, whose few readings leave the priors a large part.
TIMES = np.cumsum(np.random.default_rng(1).gamma(2, 0.5, 12))
RATE, SIZE = stats.gamma(4, scale=0.25), stats.norm(1, 0.5)
NOISE = {"G": lambda p: p.size, "x0_mean": [0], "x0_cov": 1, "w_cov": 1, "v_cov": 0.1}
PRIORS = {"rate": Param(1, prior=RATE), "size": Param(1, 0.3, 2, prior=SIZE)}


@functools.cache
def process(kind="linear"):
    if kind == "linear":
        return Model(F=lambda p: -p.rate, C=None, H=1, th=PRIORS, **NOISE)
    return NonlinearModel(
        lambda t, x, u, p: [-p.rate * x[0]], lambda t, x, u, p: [x[0]], th=PRIORS, **NOISE
    )


def scalar_filter(y, rate, size):
    mean, variance, loglik = 0 * rate, 1.0, 0.0
    for step, reading in zip(np.diff(TIMES, prepend=TIMES[0]), y, strict=True):
        decay = np.exp(-rate * step)
        mean, variance = decay * mean, decay**2 * variance + size**2 * (1 - decay**2) / (2 * rate)
        loglik = loglik + stats.norm.logpdf(reading, mean, np.sqrt(variance + 0.1))
        gain = variance / (variance + 0.1)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
    return loglik


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_against_quadrature(kind):
    y = process().sim(None, TIMES, seed=0).y
    middles = (np.arange(400) + 0.5) / 400
    rate, size = np.meshgrid(6 * middles, 0.3 + 1.7 * middles)
    weights = np.exp(scalar_filter(y[0], rate, size) + RATE.logpdf(rate) + SIZE.logpdf(size))
    post = quietly(process(kind).posterior, Record(TIMES, None, y), 800, 2, 0, warmup=100)
    assert min(post.ess.values()) > 400
    for name, values in (("rate", rate), ("size", size)):
        mean = np.average(values, weights=weights)
        assert_moments(post, name, mean, np.average((values - mean) ** 2, weights=weights) ** 0.5)


def test_simulation_based_calibration():
    """A truth that is drawn from the prior has a uniform rank among its posterior's draws."""
    random, ranks = np.random.default_rng(0), []
    for _ in range(60):
        truth = [RATE.rvs(random_state=random), stats.truncnorm(-1.4, 2, 1, 0.5).rvs(None, random)]
        y = process().sim(None, TIMES, truth, random).y
        post = quietly(process().posterior, Record(TIMES, None, y), 38, 1, random, warmup=30)
        draws = np.array([post.draws[name][0, ::2] for name in post.names])
        # The likelihood's own rank shows a posterior that ignores the data.
        heights = scalar_filter(y[0], *draws) < scalar_filter(y[0], *truth)
        ranks.append([*(draws < np.c_[truth]).sum(1), heights.sum()])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 1e-3
