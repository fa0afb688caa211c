"""A tracker gives what the whole record's filter does, which other tests hold to references."""

import copy
import functools
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import Model, RandomEffect, Record, Tracker, UndefinedLikelihoodError, from_equations
from cdkf_tf.runtime import compilation
from tests.fixtures import AWKWARD, SCALAR, TH, awkward, awkward_data
from tests.results.fitted import room_fit, room_frame

HOLDS = ["zoh", "foh", "impulse", "zoh"]
TANK = """
dx = (delayed(u, L) - k * x * abs(x) + v) * dt + 0.2 * dw
x(0) ~ normal(1, 0.3)
level ~ normal(x + 0.1 * delayed(u, L), 0.1)
flow ~ normal(x^2, 0.3)
"""


@functools.cache
def tank():
    return from_equations(TANK, ["u", "v"], {"k": 0.5, "L": 0.45})


def tank_record():
    t, u, _ = awkward_data()
    u, hold = np.abs(u[:2]), ["foh", "impulse"]
    u[1, [2, -1]] = 0  # The next time is the same.
    y = tank().sim(u, t, seed=0, hold=hold).y
    y[0, 2] = y[1, [0, 2, 5]] = np.nan
    return Record(t, u, y, hold)


def extras(record, where):
    given = {name: getattr(record, name) for name in ("u", "y", "y_sd", "below", "above")}
    return {name: None if one is None else one[:, where] for name, one in given.items()}


def head(record, count):
    return Record(record.t[:count], hold=record.hold, **extras(record, slice(count)))


def feed(tracker, record, first=0):
    return [tracker.update(record.t[k], **extras(record, k)) for k in range(first, record.t.size)]


def assert_follows(model, record, tolerance=1e-8, **options):
    """From the start and from the middle, and in a forecast from the end."""
    whole, close = (
        model.filter(record),
        functools.partial(assert_allclose, rtol=tolerance, atol=tolerance),
    )
    for first in (0, record.t.size // 2):
        tracker = model.track(head(record, first)) if first else model.track(hold=record.hold)
        before = tracker.loglik
        for k, step in enumerate(feed(tracker, record, first), first):
            known, seen = (
                np.isfinite(whole.cov[k].diagonal()),
                np.isfinite(whole.innovation_cov[k].diagonal()),
            )
            close(step.mean[known], whole.mean[known, k])
            close(step.cov, whole.cov[k])
            close(step.innovation[seen], whole.innovations[seen, k])
            close(step.innovation_cov, whole.innovation_cov[k])
            close(step.standardized, whole.standardized[:, k])
            before += step.loglik
        close([before, tracker.loglik], model.loglik(record))
    later = record.t[-1] + np.array([0, 0.2, 1.5])
    u = None if record.u is None else record.u[:, :3]
    ours, theirs = tracker.forecast(later, u), model.forecast(record, later, u)
    for name in ("t", "mean", "cov", "y_mean", "y_cov"):
        close(getattr(ours, name), getattr(theirs, name))
    assert tracker.t == record.t[-1]


@pytest.mark.parametrize("start", [None, "stationary", "diffuse", ("diffuse", 0.5, "stationary")])
def test_a_linear_model_with_gaps_and_uneven_times(start):
    t, u, y = awkward_data()
    assert_follows(awkward("exact", start), Record(t, u, y))


def test_holds_dead_times_and_known_errors():
    t, u, y = awkward_data()
    record = Record(t, u, y, HOLDS, y_sd=np.abs(u[:2]))
    assert_follows(awkward(), record)
    assert_follows(Model(**AWKWARD, th=TH, delay=[0.4, 1.7, 0.25, 0], solver="exact"), record)


def test_a_nonlinear_model_with_a_switch_and_a_dead_time():
    assert_follows(tank(), tank_record(), 1e-5)


MIXED = """
dx = (delayed(u, 0.3) - k * x) * dt + 0.4 * dw
x(0) ~ {}
cases ~ poisson(5 * exp(x))
energy ~ normal(total(x + delayed(u, 0.3)), 0.2)
level ~ student_t(average(x), 0.3, 4)
"""


@functools.cache
def mixed(linear=True):
    return from_equations(
        MIXED.format("diffuse()" if linear else "normal(0, 1)"), "u", {"k": 0.7}, linear=linear
    )


@functools.cache
def mixed_record():
    t = np.array([0, 0.4, 1.1, 1.3, 2.5, 2.6, 4, 5])
    y = mixed().sim(np.sin(t), t, seed=1).y
    y[0, [0, 4]] = y[1, 2] = y[2, [1, 5]] = np.nan
    return Record(t, np.sin(t), y, above=np.outer([0, 0, 1], t == 4))


@pytest.mark.parametrize("linear", [True, False])
def test_counts_totals_and_heavy_tails(linear):
    assert_follows(mixed(linear), mixed_record(), 1e-7 if linear else 1e-5)


def test_a_plain_model_that_meets_limits_on_the_way(tmp_path):
    t, u, y = awkward_data()
    record = Record(t, u, y, below=np.outer([1, 0], t == 7), above=np.outer([0, 1], t == 3.1))
    assert_follows(awkward(), record, 1e-7)
    awkward().track(record).save(tmp_path / "it")
    assert (
        Tracker.load(tmp_path / "it", awkward()).update(8, [0, 0], u[:, 0], below=True).loglik < 0
    )


def test_so_does_a_nonlinear_one():
    model, t = (
        from_equations("dx = -x^3 * dt + dw\nx(0) ~ normal(1, 1)\ny ~ normal(x, 0.3)"),
        np.arange(6),
    )
    assert_follows(model, Record(t / 2, None, np.cos(t), below=t == 4), 1e-5)


def test_a_reading_that_cannot_be_changes_nothing(tmp_path):
    tracker = mixed().track()
    with pytest.raises(ValueError, match="no time has passed"):
        tracker.update(0, [1, 1, None], 0)
    tracker.update(0, [4, None, None], 0)
    for y, options in (([2.5, 0, 0], {}), ([-1, 0, 0], {}), ([2, 0, 0], {"y_sd": 1})):
        with pytest.raises(ValueError, match=r"y\[0\] is"):
            tracker.update(1, y, 0, **options)
    with pytest.raises(ValueError, match="must hold the limit"):
        tracker.update(1, [1, None, 1], 0, below={"energy": True})
    tracker.save(tmp_path / "it")
    ours, theirs = (one.update(1, [2, 0, 0], 0) for one in (tracker, Tracker.load(tmp_path / "it")))
    assert ours.loglik == theirs.loglik and tracker.samples == 2
    assert_array_equal(ours.standardized, theirs.standardized)


def test_a_term_is_that_of_its_own_sample():
    model, record = awkward("exact", "diffuse"), Record(*awkward_data())
    terms = [step.loglik for step in feed(model.track(), record)]
    assert_allclose(np.cumsum(terms)[2:], [model.loglik(head(record, k)) for k in range(3, 10)])


def test_an_input_function_before_and_after():
    model, t = Model(**SCALAR), np.linspace(0, 20, 90)
    record = Record(t, np.sin, np.cos(t))
    tracker = model.track(record)
    assert tracker.loglik == pytest.approx(model.loglik(record))
    assert_allclose(
        tracker.forecast([21, 25], np.cos).mean, model.forecast(record, [21, 25], np.cos).mean
    )


def test_it_neither_grows_nor_compiles(tmp_path, monkeypatch):
    tracker, random = Model(**SCALAR, delay=2.2).track(), np.random.default_rng(0)
    tracker.update(0, 0.0, 1.0)
    monkeypatch.setattr(compilation.Graph, "__init__", lambda *a, **k: pytest.fail("it traced"))
    sizes = []
    for k in range(1, 301):
        tracker.update(k + random.uniform(0, 0.1), None if k % 7 else 1, k % 2, y_sd=k % 3 or None)
        if k in (30, 300):
            tracker.save(tmp_path / "it")
            sizes.append(sum(one.file_size for one in zipfile.ZipFile(tmp_path / "it").infolist()))
    assert abs(sizes[1] - sizes[0]) < 50


@pytest.mark.parametrize(
    ("t", "y", "u", "options", "message"),
    [
        (0.5, 1, 0, {}, "cannot go back"),
        (np.nan, 1, 0, {}, "t is NaN"),
        ([2, 3], 1, 0, {}, "one sample"),
        ("2024-01-01", 1, 0, {}, "were numbers"),
        (2, np.inf, 0, {}, "y is infinite"),
        (2, [1, 2], 0, {}, "one number for each"),
        (2, "high", 0, {}, "real numbers"),
        (2, {"z": 1}, 0, {}, "are needed"),
        (2, 1, None, {}, "u is None"),
        (2, 1, np.nan, {}, "u is NaN"),
        (2, 1, 0, {"y_sd": -1}, "negative"),
        (1e4, 1, 0, {}, "overflow at t = 10000"),
        (2, 1e300, 0, {}, "overflow"),
    ],
)
def test_a_bad_sample_changes_nothing(t, y, u, options, message):
    tracker = unstable().track()
    tracker.update(1, 0.3, 1)
    twin = copy.copy(tracker)
    with pytest.raises((TypeError, ValueError), match=message):
        tracker.update(t, y, u, **options)
    for ours, theirs in zip(tracker.update(3, 1, 0), twin.update(3, 1, 0), strict=True):
        assert_array_equal(ours, theirs)
    assert (tracker.samples, tracker.loglik) == (2, twin.loglik)


@functools.cache
def unstable():
    return Model(**SCALAR | {"F": 1})


def test_a_failure_names_its_cause():
    exact = Model(**SCALAR | {"v_cov": 0}).track()
    exact.update(0, 1, 0)
    with pytest.raises(UndefinedLikelihoodError, match="singular at t = 0"):
        exact.update(0, 2, 0)
    tracker = from_equations("dx = x^2 * dt\nx(0) = 1\ny ~ normal(x, 0.1)").track()
    tracker.update(0, 1)
    assert tracker.update(0.5, 2).mean == pytest.approx(2)
    with pytest.raises(UndefinedLikelihoodError, match="blows up at t = 1"):
        tracker.update(2, 1)
    assert tracker.update(0.75, 4).mean == pytest.approx(4)
    with pytest.raises(ValueError, match="still to come"):
        unstable().track(hold="cubic")


def test_dates_and_rows_of_a_frame(tmp_path):
    fit, frame = room_fit(), room_frame()
    first = Record.from_frame(frame[:20], "inside", ["outside", "heater"], "when", "h")
    for tracker, rows in (fit.model.track(), frame), (fit.model.track(first), frame[20:]):
        for _, row in rows.iterrows():
            tracker.update(row.when, row, row)
        assert tracker.loglik == pytest.approx(fit.loglik)
    tracker.save(tmp_path / "room")
    later = pd.date_range(frame.when.iloc[-1], periods=3, freq="90min")
    u = pd.DataFrame({"heater": 1.0, "outside": 5.0}, later)
    ours = Tracker.load(tmp_path / "room", fit.model).forecast(later, u).to_frame()
    pd.testing.assert_frame_equal(ours, fit.model.forecast(fit.records[0], later, u).to_frame())
    with pytest.raises(ValueError, match=r"2024-03-29 00:00.* is before"):
        tracker.update(frame.when[0], 1, [0, 0])
    with pytest.raises(ValueError, match="time_unit"):
        unstable().track().update("2024-01-01", 1, 0)
    timed = unstable().track(time_unit="min")
    assert [
        timed.update(when, 1, 0).t for when in ("2024-01-01", np.datetime64("2024-01-01T00:02"))
    ] == [0, 2]


@pytest.mark.parametrize("count", [0, 1, 5])
def test_a_saved_tracker_goes_on_exactly(count, tmp_path):
    cases = [(tank(), tank_record()), (awkward("exact", "diffuse"), Record(*awkward_data()))]
    for model, record in cases:
        tracker = model.track(head(record, count)) if count else model.track(hold=record.hold)
        tracker.save(tmp_path / "it")
        again = Tracker.load(tmp_path / "it", None if model.equations and count == 5 else model)
        for ours, theirs in zip(
            feed(again, record, count), feed(tracker, record, count), strict=True
        ):
            assert_array_equal(ours.mean, theirs.mean)
        assert again.loglik == tracker.loglik


def test_a_file_is_whole_and_knows_its_model(tmp_path, monkeypatch):
    tracker, path = unstable().track(), tmp_path / "it"
    tracker.update(0, 1, 0)
    tracker.save(path)
    with pytest.raises(ValueError, match="needs its model"):
        Tracker.load(path)
    for change in ({"F": 0.9}, {"C": 2}, {"v_cov": 0.2}, {"w_cov": 2}, {"th": [1.0]}):
        with pytest.raises(ValueError, match="not the model that was saved"):
            Tracker.load(path, Model(**SCALAR | {"F": 1} | change))
    tracker.update(1, 1, 0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            tracker.save(path)
    assert Tracker.load(path, unstable()).samples == 1 and os.listdir(tmp_path) == ["it"]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        Tracker.load(path, unstable())


def test_random_effects_must_be_set():
    text = "dx = -exp(eta) * x * dt + dw\nx(0) ~ normal(0, 1)\ny ~ normal(x, 0.3)"
    model = from_equations(text, th={"eta": RandomEffect()})
    with pytest.raises(ValueError, match="cannot infer random effects"):
        model.track()
    record = Record([0, 1, 2.5], None, [0.8, 0.9, -0.6])
    same = Model(-np.exp(0.4), None, 1, 1, 0, 1, 1, 0.09)
    assert model.track(record, {"eta": 0.4}).loglik == pytest.approx(same.loglik(record))


def test_the_first_saved_tracker_still_opens():
    """`version1.tracker` was written by the first release that could track: never replace it."""
    tracker = Tracker.load(Path(__file__).with_name("version1.tracker"))
    t, u, y = [0, 1, 2.5, 3, 4], [1, -1, 0, 2, 1], [0.8, 0.9, -0.6, 0.1, 1]
    for sample in zip(t[3:], y[3:], u[3:], strict=True):
        tracker.update(*sample)
    assert tracker.loglik == pytest.approx(tracker.model.loglik(Record(t, u, y)), rel=1e-9)
