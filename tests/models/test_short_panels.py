"""Short records with values of their own, against the analysis of variance and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cdkf_tf import Fit, FitWarning, Model, Param, Record
from experiments.short_panels import ZERO, decay, fluctuation, line

OWN, SD = Param(1.0, per_record=True), Param(1.0, lower=0)
T = np.array([0, 1, 2.5, 4])
RANDOM = np.random.default_rng(0)
NOISE, LEVELS = RANDOM.normal(size=(40, 4)), RANDOM.normal(size=(40, 1))


def panel(y, u=None):
    return [Record(T, u, row) for row in y]


def exact_sd(squares, freedom):
    return np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], freedom))


@pytest.fixture(scope="module")
def levels():
    return line({"level": OWN, "slope": ZERO, "sd": SD}).fit(panel(NOISE))


def test_the_intervals_are_those_of_the_analysis_of_variance(levels):
    squares, ends = 4 * NOISE.var(1).sum(), levels.conf_int()
    assert_allclose(levels.params["sd"], np.sqrt(squares / 160), rtol=1e-4)
    assert_allclose(ends["sd"], exact_sd(squares, 120), rtol=0.01)
    assert_allclose(
        levels.derive(lambda p: p.sd**2).interval, exact_sd(squares, 120) ** 2, rtol=0.02
    )
    reach = stats.t.ppf(0.975, 120) * np.sqrt(squares / 120 / 4)
    assert_allclose(np.ptp(ends["level[3]"]), 2 * reach, rtol=0.02)
    contrast = levels.derive(lambda p: p["level[0]"] - p["level[1]"])
    assert_allclose(np.ptp(contrast.interval), 2 * np.sqrt(2) * reach, rtol=0.02)
    assert "restricted likelihood" in str(levels.summary())


def test_the_ratio_test_is_the_f_test(levels):
    shared = line({"level": 1.0, "slope": ZERO, "sd": SD}).fit(panel(NOISE))
    assert_allclose(levels.lr_test(shared).p_value, stats.f_oneway(*NOISE).pvalue, rtol=1e-3)


def test_a_saved_fit_keeps_its_intervals_and_does_not_guess_a_test(levels, tmp_path):
    levels.save(tmp_path / "fit.zip")
    bare = Fit.load(tmp_path / "fit.zip")
    assert bare.conf_int() == levels.conf_int()
    with pytest.warns(FitWarning, match="p-value may be far too small"):
        bare.lr_test(line({"level": 1.0, "slope": ZERO, "sd": SD}).fit(panel(NOISE)))


def test_two_values_for_each_record_beside_one_without_readings():
    y = np.vstack([NOISE + LEVELS * T, np.full(4, np.nan)])
    with pytest.warns(FitWarning, match=r"level\[40\]"):
        fit = line({"level": OWN, "slope": OWN, "sd": SD}).fit(panel(y))
    squares = np.polyfit(T, NOISE.T, 1, full=True)[1].sum()
    assert_allclose(fit.conf_int()["sd"], exact_sd(squares, 80), rtol=0.01)


def test_a_common_rate_that_shapes_each_records_own_curve():
    y = (5 + LEVELS) * np.exp(-0.5 * T) + 0.1 * NOISE
    fit = decay({"height": OWN, "rate": SD, "floor": ZERO, "sd": SD}).fit(panel(y))
    curve = np.exp(-fit.params["rate"] * T)
    squares = np.sum(y**2) - np.sum((y @ curve) ** 2) / (curve @ curve)
    assert_allclose(fit.conf_int()["sd"], exact_sd(squares, 119), rtol=0.015)
    assert_allclose(np.mean(fit.conf_int()["rate"]), fit.params["rate"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Ran off")
@pytest.mark.parametrize(("samples", "rate"), [(10, 0.7), (4, 0.05)])
def test_correlated_noise_against_the_density_of_the_differences(samples, rate):
    """The differences do not hold the levels. On the shortest records, the rate runs off."""
    t, random = np.arange(samples), np.random.default_rng(1)
    D = np.diff(np.eye(samples), axis=0)

    def cov(rate, sw):
        apart = np.expm1(-rate * abs(t - t[:, None])) / (2 * rate)
        return D @ (sw**2 * apart + 0.01 * np.eye(samples)) @ D.T

    steps = random.multivariate_normal(np.zeros(samples - 1), cov(rate, 1), 20)
    records = [Record(t, 0 * t, y) for y in np.hstack([LEVELS[:20], steps]).cumsum(1)]

    def chi(rate):
        def at(sw):
            return -stats.multivariate_normal(cov=cov(max(rate, 1e-9), sw)).logpdf(steps).sum()

        return optimize.minimize_scalar(at, bounds=(0.1, 10)).fun

    least = optimize.minimize_scalar(chi, bounds=(0, 10)).fun
    th = {"level": OWN, "sw": SD, "gain": ZERO}
    free, held = (
        fluctuation(th | {"rate": Param(0.5, lower=0, fixed=fixed)}).fit(records)
        for fixed in (False, True)
    )
    depth, (low, high) = 1.9207 * (1 + 6 / steps.size), free.conf_int()["rate"]
    for end, limit, is_open in ((low, 0, low < 1e-6), (high, 30, high == np.inf)):
        assert is_open == (chi(limit) - least < depth)
        assert is_open or chi(end) - least == pytest.approx(depth, rel=0.03)
    assert_allclose(free.lr_test(held).statistic, 2 * (chi(0.5) - least), atol=0.01)


@pytest.mark.parametrize(
    "own", [{"rate": Param(0.5, per_record=True)}, {"sd": Param(0.1, lower=0, per_record=True)}]
)
def test_what_cannot_be_corrected_is_warned_of(own):
    th = {"height": 5.0, "rate": 0.5, "floor": ZERO, "sd": SD}
    records = panel(5 * np.exp(-0.5 * T) + 0.1 * NOISE)
    with pytest.warns(FitWarning, match=r"short for their own values \(40 from 160 .*RandomEffect"):
        fit = decay(th | own).fit(records)
    with pytest.warns(FitWarning, match="p-value may be far too small"):
        fit.lr_test(decay(th).fit(records))


def test_known_noise_needs_no_correction():
    fit = line({"level": OWN, "slope": ZERO, "sd": Param(1, fixed=True)}).fit(panel(NOISE))
    assert "short" not in fit.message
    assert_allclose(np.ptp(fit.conf_int()["level[0]"]), stats.norm.ppf(0.975), rtol=1e-3)


def with_effects(level, prior):
    th = {"z": Param(prior.median(), per_record=True, prior=prior), "a": 0.5}
    th |= {"b": Param(1, lower=0, prior=stats.halfnorm(scale=5)), "r": Param(0.1, lower=0)}
    model = Model(-1, None, 0, 1, 0, 0, 1, lambda p: p.r, th, y_offset=level, solver="exact")
    return model.fit(panel(3 + LEVELS + 0.3 * NOISE))


@pytest.mark.parametrize(
    ("level", "prior"),
    [
        (lambda p: p.a + p.b * p.z, stats.norm()),
        (lambda p: p.a + p.b**0.5 * p.z, stats.t(5)),
        (lambda p: p.a + p.b * (p.z - 2), stats.norm(2, 3)),
    ],
)
def test_the_scale_of_a_per_record_prior_is_warned_of(level, prior):
    with pytest.warns(FitWarning) as caught:
        with_effects(level, prior)
    (text,) = (str(one.message) for one in caught if "joint mode" in str(one.message))
    assert "the case for b: declare the per-record parameter as a RandomEffect" in text


@pytest.mark.filterwarnings("ignore::cdkf_tf.IdentifiabilityWarning")
def test_a_factor_that_mostly_moves_the_prior_is_not_its_scale():
    fit = with_effects(lambda p: p.a + p.b * p.z, stats.lognorm(0.3))
    assert "joint mode" not in fit.message
