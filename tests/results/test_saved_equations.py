"""Saved results of equations open whole. Never replace the files beside this one.

`version1_priors.fit` and `version1.posterior` were written before there were equations, and
`version1_equations.fit` and `.posterior` by the first release that had them. The files `version2*`
are from the first release that wrote that version.
"""

import functools
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

from cdkf_tf import CdkfWarning, Fit, Model, Param, Posterior, Record, from_equations
from tests import reference
from tests.results.test_storage import rewrite

HERE = Path(__file__).parent
TEXT = """
    rate = 1 / tau
    dx = (valve(opening) * gain * inflow - x) * rate * dt + 0.3 * dw
    x(0) ~ normal(0, 1)
    level ~ normal(x, 0.2)
"""
TH = {
    "tau": Param(3, prior=stats.lognorm(0.5, scale=3)),
    "gain": Param(1, lower=0, upper=10),
    "opening": Param(0.2, fixed=True),
}
# The table is a straight line, so at this opening it gives 1.
VALVE = {"valve": ([0, 0.4, 1], [0, 0.8, 2])}
T = np.arange(40.0)


def tank(**changes):
    model = from_equations(TEXT, "inflow", TH | changes, VALVE, solver="exact")
    return model.with_values({"opening": 0.5})


@functools.cache
def tank_fit():
    u = 1.0 * (T % 16 < 8)
    return tank().fit(Record(T, u, tank().sim(u, T, [4, 2], seed=0).y))


def joint_loglik(record, tau, gain):
    spec = {"F": -1 / tau, "C": gain / tau, "G": 0.3, "H": 1, "x0_mean": 0, "x0_cov": 1}
    joint = reference.joint(reference.matrices(spec | {"w_cov": 1, "v_cov": 0.04}, ()), T, record.u)
    return stats.multivariate_normal(joint.y, joint.yy).logpdf(record.y[0])


@pytest.fixture
def path(tmp_path):
    tank_fit().save(tmp_path / "tank.fit")
    return tmp_path / "tank.fit"


def test_a_fit_opens_whole(path):
    fit, loaded = tank_fit(), Fit.load(path)
    assert loaded.summary() == fit.summary() and "level" in str(fit) and "inflow" in str(fit)
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.profile("tau").interval == pytest.approx(fit.profile("tau").interval)
    assert loaded.model.fit(loaded.records[0]).logpost == pytest.approx(fit.logpost)
    before = path.read_bytes()
    for again in (loaded, Fit.load(path, model=False)):
        again.save(path)
        assert path.read_bytes() == before


def test_derive_takes_text(path):
    fit = tank_fit()
    found, wanted = fit.derive("gain * rate"), fit.derive(lambda p: p.gain / p.tau)
    assert found.labels == ("gain * rate",)
    assert (found.value, found.stderr) == pytest.approx((wanted.value, wanted.stderr))
    assert found.interval == pytest.approx(wanted.interval)
    both = Fit.load(path, model=False).derive(["rate", "valve(gain / 4)^2"], method="wald")
    assert both.value == pytest.approx([1 / fit.params["tau"], fit.params["gain"] ** 2 / 4])
    for text, words in (("x / tau", "x changes with time"), ("Tau", "did you mean tau")):
        with pytest.raises(ValueError, match=words):
            fit.derive(text)


def test_a_prior_that_cannot_be_saved_leaves_the_model_out(tmp_path):
    own = stats.rv_histogram(([1, 2], [0, 5, 10]), density=False)()
    fit = tank(gain=Param(1, prior=own)).fit(tank_fit().records[0])
    with pytest.warns(CdkfWarning, match="prior of gain.*model="):
        fit.save(tmp_path / "own.fit")
    assert Fit.load(tmp_path / "own.fit", fit.model).loglik == fit.loglik


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda saved: saved.update(text="dx = __import__('os') * dt"), "damaged.*no strings"),
        (lambda saved: saved.update(text=TEXT.replace("0.3", "0.4")), "ln L.*model=False"),
        (lambda saved: saved["parameters"][0]["prior"].update(name="describe"), "no distribution"),
        (lambda saved: saved["parameters"][0]["prior"].update(name="gamma"), "priors differ"),
        (lambda saved: saved["options"].update(th=1), "cannot take th="),
        (lambda saved: saved.update(tables=[]), "unknown function valve"),
    ],
)
def test_a_changed_model_is_refused(path, change, words):
    rewrite(path, lambda document, _: change(document["content"]["model"]))
    with pytest.raises(ValueError, match=words):
        Fit.load(path)


def matrices():
    th = {name: TH[name] for name in ("tau", "gain")}
    return Model(lambda p: -1 / p.tau, lambda p: p.gain / p.tau, 0.3, 1, 0, 1, 1, 0.04, th)


@pytest.mark.parametrize(
    ("name", "model"), [("version1_priors.fit", matrices), ("version1_equations.fit", lambda: None)]
)
def test_an_earlier_fit_opens(name, model):
    fit = Fit.load(HERE / name, model())
    (record,) = fit.records
    assert fit.model.loglik(record) == pytest.approx(joint_loglik(record, *fit.th))
    assert fit.derive("1 / tau").value == pytest.approx(1 / fit.time_constants().value[0])
    assert "level" in fit.summary()


@pytest.mark.parametrize(
    ("name", "model"),
    [("version1.posterior", matrices), ("version1_equations.posterior", lambda: None)],
)
def test_an_earlier_posterior_opens(name, model, tmp_path):
    posterior = Posterior.load(HERE / name, model())
    assert posterior.derive("tau > 4").value == np.mean(posterior.draws["tau"] > 4)
    posterior.save(tmp_path / "again")
    again = Posterior.load(tmp_path / "again", model())
    assert again.predict(again.records[0], draws=5).rmse < 0.5


def test_an_earlier_population_with_limits_opens():
    fit = Fit.load(HERE / "version2_population.fit")
    level, spread, sd = fit.th
    eta = np.linspace(-8, 8, 2001)[:, None]
    loglik, means = 0.0, []
    for record in fit.records:
        law, y = stats.norm((level + spread * eta) * np.exp(-record.t), sd), record.y[0]
        chances = np.where(record.below[0], law.cdf(y), law.pdf(y)).prod(1)
        weights = chances * stats.norm.pdf(eta[:, 0]) * 0.008
        loglik += np.log(weights.sum())
        means.append(weights @ eta / weights.sum())
    assert any(record.below.any() for record in fit.records)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.model.loglik(fit.records) == pytest.approx(loglik, abs=0.01)
    np.testing.assert_allclose(fit.effects.mean, means, atol=0.01)


def test_an_earlier_fit_of_a_free_run_opens():
    fit = Fit.load(HERE / "version2_free_run.fit")
    (record,) = fit.records
    decay = np.exp(-0.5)
    run = signal.lfilter([0, 1 - decay], [1, -decay], record.u[0])
    assert fit.params["gain"] == pytest.approx(run @ record.y[0] / (run @ run), rel=1e-5)
    assert fit.stderr["gain"] == pytest.approx(0.0755, abs=1e-4)
    assert "free run" in fit.summary() and "sandwich" in fit.summary()
