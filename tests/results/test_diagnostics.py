import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from cdkf_tf import Model, Param, Record
from cdkf_tf.results.diagnostics import own_effects, residual_tests
from cdkf_tf.results.diagnostics.diagnostics import diagnose, verdict
from experiments import diagnostics as rates
from tests.fixtures import SCALAR

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.normal(size=(2, 150))
PULSES = (np.arange(150) % 70 > 64).astype(float)
NAMES = {"y_names": ["$\\bad{ <i>"], "u_names": ["heat"], "t_name": "$t^$"}
BLIND = SCALAR | {"C": 0, "G": 0, "x0_cov": 0, "v_cov": 1}


@pytest.fixture(scope="module")
def model():
    """Independent values of variance 1 around a fitted mean, blind to the input."""
    return Model(**BLIND, y_offset=lambda th: th[0], th=[1.0])


def fit(model, y):
    return model.fit(Record(np.arange(y.size), U, y, **NAMES))


@pytest.mark.parametrize(
    ("y", "failed", "words"),
    [
        (NOISE, [], "No test finds fault"),
        ((NOISE + np.roll(NOISE, 1)) / np.sqrt(2), ["whiteness"], "not white"),
        (NOISE**3 / np.std(NOISE**3), ["normality"], "robust=True"),
        (np.sign(NOISE), ["normality"], "not normal: try a transform"),
        (0.7 * NOISE + 0.7 * np.roll(U, 2), ["input"], "correlated with the input heat"),
        (2 * NOISE, ["variance"], "not of the size"),
    ],
)
def test_each_fault_is_named(model, y, failed, words):
    result = fit(model, y).diagnostics()
    assert [test.name for test in result.tests if not test.passed] == failed
    assert result.ok == (not failed) and words in str(result)
    assert (f"FAILED: {failed[0]}" if failed else "pass all 5 tests") in result.verdict
    assert ("robust" in result.verdict) == ("robust" in words)


def test_the_statistics_are_the_classical_ones(model):
    y = np.where(np.arange(150) % 7, NOISE, np.nan)
    whiteness, normality, *_ = fit(model, y).diagnostics(lags=8).tests
    y = y[np.isfinite(y)]
    assert_allclose([whiteness.statistic, whiteness.p_value], acorr_ljungbox(y, [8]).iloc[0], 1e-8)
    assert_allclose([normality.statistic, normality.p_value], stats.normaltest(y), rtol=1e-8)


def test_dependence_is_the_f_test():
    regressors = np.column_stack([U, U**2, 2 * U])
    regressors -= regressors.mean(0)
    expected = sm.OLS(NOISE, sm.add_constant(regressors[:, :2])).fit()
    found = residual_tests.dependence(NOISE - NOISE.mean(), regressors)
    assert_allclose(found, [150 * expected.rsquared, expected.f_pvalue], rtol=1e-9)


@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.parametrize("case", [name for name in rates.RIGHT if name != "25 outputs"])
def test_a_right_model_seldom_fails(case, count):
    # At a true rate of 5 %, 400 runs pass 8.5 % about once in 500 tries.
    assert rates.failure_rate(rates.RIGHT[case], count, 400) <= 0.085


def test_the_rate_holds_for_many_outputs():
    assert 0.005 < rates.failure_rate(rates.RIGHT["25 outputs"], 30, 400) <= 0.085


@pytest.mark.parametrize("case", rates.WRONG)
def test_a_wrong_model_fails(case):
    assert rates.failure_rate(rates.WRONG[case], 500, 40) >= 0.95


def test_the_right_model_passes_in_closed_loop():
    th = {"a": Param(1, lower=0), "b": 1.0}
    model = Model(lambda p: -p.a, lambda p: p.b, 1, 1, 0, 0.05, 0.1, 0.01, th)
    phi, failures = np.exp(-0.5), 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        x, (u, y) = random.normal(0, 0.05**0.5), np.zeros((2, 150))
        for k in range(150):
            y[k] = x + random.normal(0, 0.1)
            u[k] = 1.5 * (np.sign(np.sin(k / 8)) - y[k])
            x = phi * x + (1 - phi) * u[k] + random.normal(0, np.sqrt(0.05 * (1 - phi**2)))
        failures += not model.fit(Record(0.5 * np.arange(150), u, y)).diagnostics().ok
    assert failures <= 4


def test_nothing_depends_on_the_order_of_records(model):
    drawn = [Record([0, 1], u, y) for u, y in np.stack([U, NOISE]).reshape(2, -1, 2).swapaxes(0, 1)]
    first, second = model.fit(drawn), model.fit(sorted(drawn, key=lambda record: record.y[0, 0]))
    ours, theirs = ([test.p_value for test in one.diagnostics().tests] for one in (first, second))
    assert len(ours) == 5 and ours == pytest.approx(theirs, abs=1e-5)
    ours, theirs = (one.plot_diagnostics().axes for one in (first, second))
    pairs = (NOISE - NOISE.mean()).reshape(-1, 2)
    expected = pairs.prod(axis=1).sum() / np.sum(pairs**2)
    assert_allclose(theirs[1].containers[0].datavalues, [expected])
    assert_allclose(ours[2].lines[0].get_ydata(), theirs[2].lines[0].get_ydata())


def test_a_wrong_response_to_doses_is_caught_in_short_records():
    records, z, _ = rates.panel(300, np.random.default_rng(0))
    found = diagnose(records, z + np.tile([0, 0.6, 0, -0.6, 0], 60), None, 0.95)
    assert "input" in [test.name for test in found.tests if not test.passed]


def test_records_of_one_sample_have_no_order_to_test():
    records = [Record([0], [u], [y]) for u, y in zip(U, NOISE, strict=True)]
    found = diagnose(records, NOISE[None], None, 0.95)
    assert [test.name for test in found.tests] == ["normality", "mean", "variance"]


def test_recursive_residuals_are_those_of_statsmodels():
    J = np.column_stack([np.ones(150), U])
    found = own_effects.without(NOISE[None], J[None], np.array([0, 100]))[0]
    for rows in (slice(100), slice(100, None)):
        expected = sm.RecursiveLS(NOISE[rows], J[rows]).fit().resid_recursive
        assert np.isnan(found[rows][:2]).all()
        assert_allclose(found[rows][2:], expected[2:], atol=1e-5)


def test_an_offset_for_each_short_record_is_no_fault():
    model = Model(**BLIND, y_offset=lambda th: th[0], th=[Param(1.0, per_record=True)])
    levels = NOISE.reshape(-1, 3) + np.arange(50)[:, None]
    found = model.fit([Record([0, 1, 2], [0, 0, 0], y) for y in levels]).diagnostics()
    assert found.ok
    assert found.tests[-1].statistic == pytest.approx(levels.var(axis=1, ddof=1).mean(), rel=1e-6)


def test_too_few_values(model):
    y = np.where(np.arange(150) < 5, NOISE, np.nan)
    short = fit(model, y)
    with pytest.raises(ValueError, match="at least 10 values"):
        short.diagnostics()
    assert "no output has 10" in verdict([Record(np.arange(150), U, y)], y[None])
    assert "too few" in short.plot_diagnostics().axes[1].texts[0].get_text()


def test_plots(model):
    result = fit(model, NOISE)
    figure, ax = pyplot.subplots()
    assert result.plot(ax) is figure
    assert_allclose(ax.lines[0].get_ydata(), NOISE)
    assert_allclose(ax.lines[1].get_ydata(), NOISE.mean(), atol=1e-6)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], NOISE.mean() + np.array([-1.96, 1.96]), atol=1e-3)
    panels = result.plot_diagnostics()
    assert len(panels.axes) == 4
    for drawn in (figure, panels):
        drawn.canvas.draw()  # This raises if a name is read as mathematics.
    with pytest.raises(ValueError, match="needs 4 axes"):
        result.plot_diagnostics(ax)
    with pytest.raises(ValueError, match="record is 1"):
        result.plot(record=1)


@pytest.mark.parametrize(
    ("errors", "failed"),
    [(8.0 * np.roll(np.diff(PULSES, prepend=0), 1), "input"), (8.0 * np.roll(PULSES, 20), "white")],
    ids=["a wrong response to each step", "a missing input"],
)
def test_heavy_tails_from_wrong_dynamics_do_not_suggest_a_robust_fit(model, errors, failed):
    result = model.fit(Record(np.arange(150), PULSES, NOISE + errors)).diagnostics()
    assert result.heavy_tailed == ("y",)
    assert any(failed in test.name and not test.passed for test in result.tests)
    assert "robust" not in result.verdict + str(result)


def test_two_valued_noise_has_light_tails_however_long():
    assert all(residual_tests.shape(np.resize([-1.0, 1.0], n)).tails < 0 for n in (10, 50, 5000))


@pytest.mark.filterwarnings("ignore:.*kurtosistest")
@pytest.mark.parametrize("n", [8, 20, 300, 1_000_000])
def test_skew_and_tails_are_scipys(n):
    random = np.random.default_rng(0)
    for z in random.normal(size=n), random.exponential(size=n), random.standard_t(4, n):
        expected = stats.skewtest(z).statistic, stats.kurtosistest(z).statistic
        assert residual_tests.shape(z) == pytest.approx(expected, rel=1e-7)
