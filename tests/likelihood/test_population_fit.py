"""All that follows a fit with random effects."""

import functools
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from cdkf_tf import (
    Fit,
    FitWarning,
    Param,
    Posterior,
    RandomEffect,
    Record,
    compare,
    from_equations,
    monte_carlo,
)
from cdkf_tf.results.fit.fit import findings_of
from tests.likelihood import populations
from tests.likelihood.populations import LINES, drug, lines


@functools.cache
def fitted():
    return lines().fit(populations.line_records(), {name: 2 * x for name, x in LINES.items()})


@functools.cache
def levels():
    th = {"mu": 0.0, "tau": Param(1, lower=0), "sd": Param(1, lower=0), "eta": RandomEffect()}
    return from_equations("dx = 0 * dt\nx(0) = mu + tau * eta\ny ~ normal(x, sd)", th=th)


def groups(y):
    return [Record(np.arange(len(row)), None, row) for row in y]


def test_the_fit_is_that_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    fit = fitted()
    t, y = (np.hstack([getattr(one, name).ravel() for one in fit.records]) for name in "ty")
    owner, X = np.repeat(range(20), [one.t.size for one in fit.records]), sm.add_constant(t)
    with warnings.catch_warnings(action="ignore"):
        theirs = sm.MixedLM(y, X, owner, X).fit(reml=False, gtol=1e-8)
    assert fit.success and fit.loglik == pytest.approx(theirs.llf, abs=1e-5)
    assert fit.th[:2] == pytest.approx(theirs.fe_params, abs=1e-4)
    assert [fit.stderr["level"], fit.stderr["slope"]] == pytest.approx(theirs.bse_fe, rel=1e-2)
    p = fit.params
    root = np.array([[p["s0"], 0], [p["c"], p["s1"]]])
    assert root @ root.T == pytest.approx(theirs.cov_re, abs=1e-3)
    assert fit.effects.mean @ root.T == pytest.approx(
        np.array(list(theirs.random_effects.values())), abs=1e-3
    )
    assert list(p) == list(LINES) and fit.aic == pytest.approx(12 - 2 * fit.loglik)


def test_the_effects_are_those_of_the_joint_gaussian():
    fit = fitted()
    for record, found, sd in zip(fit.records, fit.effects.mean, fit.effects.sd, strict=True):
        mean, cov, Z = populations.line_moments(record.t, fit.params)
        gain = np.linalg.solve(cov, Z).T
        assert found == pytest.approx(gain @ (record.y[0] - mean), abs=1e-6)
        assert sd == pytest.approx(np.sqrt(1 - np.diag(gain @ Z)), abs=1e-6)
    frame = fit.effects.to_frame()
    assert list(frame) == ["e0", "e0_sd", "e1", "e1_sd"] and frame.index[3] == "r3"
    assert fit.effects.shrinkage == pytest.approx(1 - frame[["e0", "e1"]].std().to_numpy())
    assert "shrinkage" in str(fit)


def test_a_profile_and_a_derived_figure():
    fit = fitted()
    others = [name for name in LINES if name != "s0"]

    def best(s0):
        def chi(x):
            return -populations.line_loglik(fit.records, dict(zip(others, x, strict=True), s0=s0))

        return -optimize.minimize(chi, [fit.params[name] for name in others]).fun

    interval = fit.profile("s0").interval
    assert [fit.loglik - best(end) for end in interval] == pytest.approx([1.9207] * 2, abs=0.01)
    typical = fit.derive("level + s0 * e0")
    assert (typical.value, typical.stderr) == pytest.approx((fit.th[0], fit.stderr["level"]))


def test_an_sd_that_goes_to_zero_and_the_test_on_its_bound():
    y = np.random.default_rng(0).normal(size=(15, 4))
    alike = y - 0.8 * y.mean(1, keepdims=True)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = levels().fit(groups(alike))
    assert fit.success and fit.params["tau"] == 0 and fit.effects.shrinkage == pytest.approx(1)
    assert fit.loglik == pytest.approx(stats.norm(alike.mean(), alike.std()).logpdf(alike).sum())
    assert fit.conf_int()["tau"][0] == 0 < fit.conf_int()["tau"][1] < 1

    records = groups(y + 0.6 * np.random.default_rng(1).normal(size=(15, 1)))
    large = levels().fit(records)
    plain = from_equations("dx = 0 * dt\nx(0) = mu\ny ~ normal(x, sd)", th={"mu": 0, "sd": 1})
    for model in (levels().fixing({"tau": 0}), plain):
        test = large.lr_test(model.fit(records))
        assert test.df == 1 and test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    test = large.lr_test(levels().fixing({"mu": 0.5}).fit(records))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_a_correlated_effect_is_tested_by_half_of_each_law():
    fit = fitted()
    small = lines().fixing({"c": 0, "s1": 0}).fit(fit.records)
    test = fit.lr_test(small)
    assert test.p_value == pytest.approx(
        stats.chi2.sf(test.statistic, [1, 2]).mean(), rel=1e-9, abs=0
    )
    assert compare({"small": small, "large": fit}).best == "large"
    assert not small.diagnostics().ok


def test_the_innovations_are_white_though_a_records_readings_share_its_effect():
    random = np.random.default_rng(0)
    y = 3 * random.normal(size=(300, 1)) + random.normal(size=(300, 3))
    problem = levels()._problem(groups(y), {"tau": 3})
    x = problem.layout.start
    z = problem.given_effects(x).filter(x).standardized.reshape(300, 3)
    # With the effects at their means, these would be 0.68 and -0.32.
    assert np.abs(np.cov(z.T) - np.eye(3)).max() < 3.5 * np.sqrt(2 / 300)
    assert abs(np.cov(z.T)[np.triu_indices(3, 1)].mean()) < 3.5 / np.sqrt(900)


def test_a_saved_fit_opens_whole_and_a_model_travels(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit")
    whole, bare = (Fit.load(tmp_path / "fit", model) for model in (None, False))
    assert str(whole) == str(bare) == str(fit)
    assert np.array_equal(bare.effects.sd, fit.effects.sd)
    for model in (whole.model, cloudpickle.loads(cloudpickle.dumps(fit.model))):
        assert model.loglik(fit.records) == pytest.approx(fit.loglik, abs=1e-8)


def test_the_posterior_against_a_grid(tmp_path):
    pytest.importorskip("nutpie")
    y = np.random.default_rng(0).normal(size=(8, 3)) + np.linspace(-2, 2, 8)[:, None]
    th = {"tau": Param(1, prior=stats.halfnorm(scale=2)), "eta": RandomEffect()}
    model = from_equations("dx = 0 * dt\nx(0) = tau * eta\ny ~ normal(x, 1)", th=th)
    taus = np.linspace(0.005, 8, 800)
    weights = stats.halfnorm(scale=2).pdf(taus) * np.prod(
        stats.norm.pdf(y.mean(1)[:, None], 0, np.sqrt(taus**2 + 1 / 3)), 0
    )
    posterior = model.posterior(groups(y), 800, 2, seed=0)
    # The sd is 0.45, and there are over 400 effective draws.
    assert posterior.mean["tau"] == pytest.approx(np.average(taus, weights=weights), abs=0.09)
    posterior.save(tmp_path / "posterior")
    found = Posterior.load(tmp_path / "posterior").forecast(groups(y)[-1], [4], draws=10)
    assert 0 < found.y_mean[0, 0] < y[-1].mean()


def test_a_study_of_several_records():
    with pytest.raises(ValueError, match="records=30"):
        monte_carlo(levels(), np.arange(4), None, 5)
    study = monte_carlo(
        levels(),
        np.arange(4),
        None,
        6,
        0,
        records=25,
        measure=lambda data, fit: {"records": len(data)},
    )
    assert not study.failed and (study.measures["records"] == 25).all()
    assert study.cramer_rao[0] == pytest.approx(np.sqrt(1.25 / 25), rel=0.1)
    assert (np.abs(study.bias) < 4 * study.cramer_rao / np.sqrt(6)).all()


def test_values_of_each_records_own_beside_an_effect():
    text = "dx = (slope + s1 * e1) * dt\nx(0) = level\ny ~ normal(x, 0.4)"
    th = {"level": Param(0, per_record=True), "slope": 0.5, "s1": 0.3, "e1": RandomEffect()}
    records, own = populations.line_records(3), [0.5, 1.0, 2.0]

    def exact(x):
        p = {"slope": x[3], "s1": x[4], "s0": 0, "c": 0, "sd": 0.4}
        return sum(
            populations.line_loglik([one], p | {"level": x[i]}) for i, one in enumerate(records)
        )

    x = np.array([*own, 0.5, 0.3])
    loglik, gradient = from_equations(text, th=th).loglik_and_grad(records, x)
    assert loglik == pytest.approx(exact(x), abs=1e-7)
    assert gradient == pytest.approx(optimize.approx_fprime(x, exact), abs=1e-4)


@pytest.mark.parametrize("subjects", [5, 8])
def test_the_drawn_effects_do_not_shift_every_study_alike(subjects):
    random = np.random.default_rng(0)
    fit = levels().fixing({"mu": 0, "tau": 1}).fit(groups(random.normal(size=(200, 4))))
    sd, findings = fit.params["sd"], findings_of(fit)

    def z():
        y = random.normal(size=(subjects, 1)) + sd * random.normal(size=(subjects, 2))
        return findings.innovations(groups(y))[1].sum() / np.sqrt(y.size)

    assert stats.kstest([z() for _ in range(200)], "norm").pvalue > 1e-4


def test_the_predictive_check_stops_at_a_limit():
    random, limit = np.random.default_rng(0), -0.5
    y = random.normal(size=(30, 1)) + random.normal(size=(30, 4))
    records = [Record(range(4), None, np.maximum(row, limit), below=row < limit) for row in y]
    fit = levels().fit(records)
    (ax,) = fit.plot_predictive(bins=2, quantiles=[0.1, 0.7], simulations=20).axes
    low, high = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    assert low == pytest.approx(limit)
    spread = np.hypot(fit.params["tau"], fit.params["sd"])
    assert limit < high.min() < stats.norm.ppf(0.7, fit.params["mu"], spread) < high.max()


def test_the_plots():
    records = populations.drug_records(12)
    fit = drug().fit(records)
    (ax,) = fit.plot_predictive(bins=[0, 4, 12], simulations=20, quantiles=[0.5]).axes
    t, y = (np.hstack([getattr(one, name).ravel() for one in records]) for name in "ty")
    medians = [np.nanmedian(y[part]) for part in (t < 4, t >= 4)]
    assert ax.lines[-1].get_ydata() == pytest.approx(medians)
    (ax,) = fit.plot_records(record=2).axes
    times, curve = ax.lines[-1].get_data()
    assert curve == pytest.approx(populations.drug_curve(times, fit.params, np.zeros((1, 2)))[0])
    weights = pd.Series(np.arange(12.0), index=range(11, -1, -1), name="weight")
    ax = fit.effects.plot(weights).axes[1]
    assert ax.get_xlabel() == "weight"
    assert np.array(ax.lines[1].get_data(), float) == pytest.approx(
        np.array([weights[::-1], fit.effects.mean[:, 1]])
    )
    for call, message in (
        (lambda: fit.effects.plot("age"), "known values"),
        (lambda: fit.effects.plot([1, 2]), "each of the 12 records"),
        (lambda: fit.plot_predictive(quantiles=[5, 95]), "between 0 and 1"),
        (lambda: fit.plot_records(output="z"), "the outputs are y"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
