"""What the plots and frames of results hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import Record, from_equations
from cdkf_tf.data.record import blanked
from cdkf_tf.results.fit.fit import with_outliers
from cdkf_tf.results.plots.tracks import gaps
from tests.results.fitted import (
    T,
    panel_fit,
    plain,
    readings,
    regression,
    room,
    room_fit,
    room_frame,
)


def line(ax, label):
    (found,) = (one for one in ax.lines if one.get_label().startswith(label))
    return found


def values(ax, label):
    y = line(ax, label).get_ydata()
    return y[np.isfinite(y)]


def test_a_fit_shows_its_inputs_and_its_free_run_by_date():
    fit = room_fit()
    top, outside, heater, residuals = fit.plot().axes
    standardized = fit.model.filter(fit.records[0]).standardized[0]
    assert_allclose(line(residuals, "residual").get_ydata(), standardized)
    assert [ax.get_ylabel() for ax in (top, outside, heater)] == ["inside", "outside", "heater"]
    for steps, label in ((1, "one-step"), (None, "free run")):
        assert_allclose(values(top, label), fit.model.predict(fit.records[0], steps).y_mean[0])
    assert_array_equal(heater.lines[0].get_ydata(), room_frame().heater)
    assert_allclose(line(top, "data").get_xydata()[:, 0], dates.date2num(room_frame().when))


def test_own_axes_keep_the_records_times_and_nothing_crosses_a_gap():
    figure, ax = pyplot.subplots()
    assert room_fit().plot(ax) is figure
    assert_array_equal(line(ax, "data").get_xdata(), room_fit().records[0].t)
    spans = [path.vertices[:, 0] for band in ax.collections for path in band.get_paths()]
    assert sorted((x.min(), x.max()) for x in spans) == [(0, 29), (0, 29), (54, 83), (54, 83)]
    assert np.isnan(line(ax, "free run").get_ydata()[30])
    with pytest.raises(ValueError, match="needs 1 axes, or 3"):
        room_fit().plot(pyplot.subplots(2)[1])


def test_the_one_step_prediction_stops_where_the_readings_do():
    lost = (T >= 20) & (T < 35)
    ax = plain().fit(blanked(readings(2, 4), lost | (T == 50)), check=False).plot().axes[0]
    assert_array_equal(np.isnan(line(ax, "one-step").get_ydata()), lost)
    assert values(ax, "free run").size == 60


def test_a_slower_rate_is_no_gap():
    assert not gaps(np.concatenate([np.arange(100.0), 100 + 10 * np.arange(20)])).size
    assert gaps(np.array([0, 1, 1, 2, 3, 30, 31, 32.0])).tolist() == [5]


@pytest.mark.parametrize("start", ["diffuse", 1e6])
def test_the_free_run_of_a_vague_start_begins_after_a_reading(start):
    fit = room(x0_mean=0, x0_cov=start).fit(room_fit().records)
    expected = fit.model.predict(fit.records[0], None, start=1).y_mean[0]
    assert_allclose(values(fit.plot().axes[0], "free run"), expected)


@pytest.mark.parametrize("rate", [0.5, 7])
def test_an_unstable_plant_does_not_hide_its_readings(rate):
    record = readings(2, 4)
    model = regression(
        lambda p: [p.a, p.b], {"a": 1.0, "b": 1.0}, F=rate, G=1, w_cov=np.exp(-2 * rate)
    )
    figure = model.fit(record, check=False).plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    seen = np.concatenate([record.y[0], ax.collections[0].get_paths()[0].vertices[:, 1]])
    assert np.ptp(ax.get_ylim()) < 3.5 * np.ptp(seen) and line(ax, "free run")


def test_a_band_that_is_wide_only_after_a_dose_stays_in_view():
    text = "dx = -x * dt \n x(0) ~ normal(300, 60) \n y ~ normal(x, 100)"
    ax = from_equations(text).smooth(Record(T, None, np.full(T.size, np.nan))).plot().axes[1]
    assert ax.get_ylim()[1] > 300 + 1.96 * 60


def test_it_says_which_records_it_shows():
    fit = panel_fit()
    assert fit.plot().axes[0].get_title("left") == "record r0 (14 in all)"
    axes = fit.plot(record=["r5", 2]).axes
    assert [ax.get_title("left") for ax in axes[:6:3]] == ["record r5", "record r2"]
    assert_array_equal(values(axes[3], "data"), fit.records[2].y[0])


def test_outliers_are_marked_and_names_stay_text():
    record = readings(2, 4, name="$x^$", y_names=["$_$"], u_names=["$^$", "\n"], t_name="$$$")
    fit = with_outliers(plain().fit(blanked(record, T == 7), check=False), [record])
    figure = fit.plot()
    assert values(figure.axes[0], "outlier").tolist() == [record.y[0, 7]]
    for drawn in (figure, fit.plot_bode(), fit.model.smooth(record).plot(states=["$^$"])):
        drawn.canvas.draw()


def test_the_frequency_response_and_its_band():
    fit = room(delay=[0, 0.4]).fit(room_fit().records)
    w, (tau, gain, _) = np.geomspace(0.01, 100, 9), fit.th
    _, size, _, phase = fit.plot_bode(frequencies=w).axes
    assert_allclose(size.lines[0].get_ydata(), gain / np.hypot(1, w * tau))
    assert_allclose(phase.lines[0].get_ydata(), -np.degrees(np.arctan(w * tau) + 0.4 * w))
    slopes = np.array([-tau * w[0] ** 2 / (1 + (w[0] * tau) ** 2), 1 / gain, 0])
    reach = stats.norm.ppf(0.975) * np.sqrt(slopes @ fit.cov @ slopes)
    top = size.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(size.lines[0].get_ydata()[0] * np.exp(reach), rel=1e-6)


def test_results_over_time():
    fit, frame = room_fit(), room_frame()
    model, record = fit.model, fit.records[0]
    later = pd.date_range(frame.when.iloc[-1], periods=4, freq="90min")
    filtered, ahead = model.filter(record), model.forecast(record, later, np.ones((2, 4)))
    table = filtered.to_frame()
    assert list(table.index) == list(frame.when) and list(ahead.to_frame().index) == list(later)
    assert_array_equal(table.inside_innovation, filtered.innovations[0])
    assert_array_equal(table.x_sd, np.sqrt(filtered.cov[:, 0, 0]))
    table = pickle.loads(pickle.dumps(ahead)).to_frame(states=["inside"])
    assert list(table) == ["inside", "inside_sd", "inside_", "inside_sd_"]
    assert_array_equal(table.inside_sd, np.sqrt(ahead.y_cov[:, 0, 0]))
    for result, mean in ((filtered, filtered.mean), (ahead, ahead.mean)):
        top, bottom = result.plot(states={0: "air"}).axes
        assert (top.get_ylabel(), bottom.get_ylabel()) == ("inside", "air")
        assert_allclose(values(bottom, ""), mean[0])
    assert top.get_xlim()[0] < dates.date2num(frame.when.iloc[-10])
    with pytest.raises(ValueError, match="2 names"):
        ahead.to_frame(states=["a", "b"])


def test_a_simulation_is_still_a_tuple():
    record = room_fit().records[0]
    run = room_fit().model.sim(record.u, record.t, seed=0)
    x, y, t, k = pickle.loads(pickle.dumps(run))
    assert k == 59 and run._replace(k=0)._fields == ("x", "y", "t", "k")
    assert_array_equal(run.to_frame().reset_index()[["t", "inside", "x"]].T, [t, y[0], x[0]])
    assert_allclose(values(run.plot().axes[0], "simulated"), y[0])


@pytest.mark.filterwarnings("ignore::cdkf_tf.FitWarning")
def test_impulses_are_drawn_as_such():
    record = readings(2, 4)
    doses = Record(T, record.u * [T % 20 == 0, T >= 0], record.y, ["impulse", "foh"])
    _, impulses, ramps, _ = room().fit(doses).plot().axes
    assert len(impulses.collections[0].get_segments()) == 3
    assert ramps.lines[0].get_drawstyle() == "default"
