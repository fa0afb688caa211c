"""States, forecasts and simulations of a record whose effects are not known."""

import functools

import numpy as np
import pytest

from cdkf_tf import RandomEffect, Record, from_equations
from tests.likelihood import populations
from tests.likelihood.populations import DRUG, LINES, drug, lines

_TEXT = """
dx = (0.6 * eta - 0.5 * x) * dt + 0.4 * dw
x(0) ~ normal(0, 0.5)
y ~ normal(x + 0.3 * eta, 0.2)
"""


@functools.cache
def pair():
    """A model with process noise, and the same with its effect as a state that stays still."""
    as_state = from_equations(_TEXT + "\ndeta = 0 * dt\neta(0) ~ normal(0, 1)")
    return from_equations(_TEXT, th={"eta": RandomEffect()}), as_state


@pytest.mark.parametrize(
    "method",
    [
        lambda model, record: model.smooth(record, t=[0.2, 1, 4]),
        lambda model, record: model.forecast(record, [5, 7]),
        lambda model, record: model.predict(record, 1),
        lambda model, record: model.predict(record, 3),
        lambda model, record: model.predict(record, None, start=2),
        lambda model, record: model.filter(record),
    ],
    ids=["smooth", "forecast", "one step", "three steps", "free run", "filter"],
)
def test_a_linear_effect_is_a_constant_state(method):
    t = np.array([0, 0.4, 1, 1.5, 2.7, 3, 4.2, 5])
    record = Record(t, None, [0.3, 0.9, np.nan, 1.4, 1.0, 1.9, np.nan, 1.2])
    ours, theirs = (vars(method(model, record)) for model in pair())
    for name in ours.keys() - {"_origin", "steps"}:
        expected = theirs[name][:1] if name == "mean" else theirs[name]
        expected = expected[:, :1, :1] if name == "cov" else expected
        assert ours[name] == pytest.approx(expected, abs=1e-6, nan_ok=True), name


@pytest.mark.parametrize("readings", [0, 2, 10])
def test_a_new_subjects_forecast_against_a_grid(readings):
    whole = populations.drug_records(1, seed=3)[0]
    y = np.where(np.arange(whole.t.size) <= readings, whole.y, np.nan)
    record, later = Record(whole.t, whole.u, y, hold="impulse"), np.array([13.0, 20.0])
    _, grid, weights = populations.drug_on_a_grid(record, DRUG)
    curves = populations.drug_curve(later, DRUG, grid)
    mean = weights @ curves
    found = drug().forecast(record, later, np.zeros(2))
    assert found.y_mean[0] == pytest.approx(mean, rel=1e-3)
    variance = weights @ (curves - mean) ** 2 + DRUG["sd"] ** 2
    assert found.y_cov[:, 0, 0] == pytest.approx(variance, rel=2e-3)


def test_simulations_draw_the_effects_unless_they_are_set():
    t, random = np.array([0, 2, 5.0]), np.random.default_rng(0)
    runs = np.array([lines().sim(None, t, seed=random).y[0] for _ in range(600)])
    mean, cov, Z = populations.line_moments(t, LINES)
    white = np.linalg.solve(np.linalg.cholesky(cov), (runs - mean).T)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(600)
    assert np.abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / 600)
    assert lines().sim(None, t, {"e0": 1, "e1": -2}).x[0] == pytest.approx(mean + Z @ [1, -2])


def test_drawn_paths_have_the_smoothed_moments():
    record = populations.drug_records(1, seed=3)[0]
    paths, smoothed = drug().draw_states(record, 400, seed=0)[:, 1, 1], drug().smooth(record)
    sd = np.sqrt(smoothed.cov[1, 1, 1])
    assert abs(paths.mean() - smoothed.mean[1, 1]) < 4 * sd / np.sqrt(400)
    assert paths.std() == pytest.approx(sd, rel=0.2)


def test_the_information_is_that_of_the_joint_gaussian():
    t, step = np.array([0, 1, 3, 5.0]), 1e-6
    _, cov, _ = populations.line_moments(t, LINES)
    expected = []
    for name, value in LINES.items():
        up, down = (populations.line_moments(t, LINES | {name: value + h}) for h in (step, -step))
        by_mean, by_cov = ((up[i] - down[i]) / (2 * step) for i in (0, 1))
        scaled = np.linalg.solve(cov, by_cov)
        expected.append(by_mean @ np.linalg.solve(cov, by_mean) + np.trace(scaled @ scaled) / 2)
    # A variance's squared score has a relative sd of 3.7, and it is averaged 1,000 times.
    assert lines().fisher(t, None).diagonal() == pytest.approx(expected, rel=0.4)
