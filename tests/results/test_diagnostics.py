import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox

from cdkf_tf import Model, Record
from cdkf_tf.results.diagnostics import diagnose
from tests.fixtures import GRID, SCALAR

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.normal(size=(2, 150))
NAMES = {"y_names": ["$\\bad{ <i>"], "u_names": ["heat"], "t_name": "$t^$"}


@pytest.fixture(scope="module")
def model():
    """Independent values of variance 1 around a fitted mean, blind to the input."""
    return Model(
        **SCALAR | {"C": 0, "G": 0, "x0_cov": 0, "v_cov": 1}, y_offset=lambda th: th[0], th=[1.0]
    )


def fit(model, y):
    return model.fit(Record(np.arange(y.size), U, y, **NAMES), check=False)


@pytest.mark.parametrize(
    ("y", "failed", "words"),
    [
        (NOISE, [], "No test finds fault"),
        ((NOISE + np.roll(NOISE, 1)) / np.sqrt(2), ["whiteness"], "not white"),
        (NOISE**3 / np.std(NOISE**3), ["normality"], "not normal"),
        (0.7 * NOISE + 0.7 * np.roll(U, 2), ["input"], "correlated with the input heat"),
        (2 * NOISE, ["variance"], "not of the size"),
    ],
)
def test_each_fault_is_named(model, y, failed, words):
    result = fit(model, y).diagnostics()
    assert [test.name for test in result.tests if not test.passed] == failed
    assert result.ok == (not failed) and words in str(result)


def test_whiteness_is_ljung_and_box(model):
    y = np.where(np.arange(150) % 7, NOISE, np.nan)
    test = fit(model, y).diagnostics(lags=8).tests[0]
    expected = acorr_ljungbox(y[np.isfinite(y)], [8]).iloc[0]
    assert_allclose([test.statistic, test.p_value], expected, rtol=1e-8)


def test_a_right_model_seldom_fails():
    random = np.random.default_rng(1)
    records = [Record(GRID, np.sin(GRID), GRID)]
    failures = [
        not diagnose(records, random.normal(size=(1, 100)), None, 0.95).ok for _ in range(400)
    ]
    assert 0.02 < np.mean(failures) < 0.09


def test_too_few_values(model):
    short = fit(model, np.where(np.arange(150) < 5, NOISE, np.nan))
    with pytest.raises(ValueError, match="at least 10 values"):
        short.diagnostics()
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
