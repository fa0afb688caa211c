"""Learning a network, against the paper's formulas in NumPy and against known systems."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from cdkf_tf.applications import rbf
from cdkf_tf.support.errors import IdentifiabilityWarning
from tests.applications.rbf import networks
from tests.applications.rbf.networks import experiments, network

POINTS = [np.vstack([x, u]) for x, u, _ in experiments()]
ORIGINS = np.hstack([points[:, :-1] for points in POINTS])
TARGETS = np.hstack([points[:3, 1:] for points in POINTS])


def regressors(net, X, width):
    scale = width * ORIGINS.std(axis=1)
    r2 = cdist(X.T / scale, net.centres.T / scale, "sqeuclidean")
    return np.hstack([np.exp(-r2 / 2) if net.basis == "gaussian" else np.sqrt(1 + r2), X.T])


@pytest.mark.parametrize("basis", ["gaussian", "multiquadric"])
@pytest.mark.parametrize("estimator", ["ls", "iv"])
def test_weights_solve_the_papers_equations(basis, estimator):
    net = network(
        basis=basis, estimator=estimator, width=0.8, linear_part="fitted", intercept=False
    )
    lag = int(estimator == "iv")
    left = right = 0
    for points in POINTS:
        xi = regressors(net, points[:, :-1], 0.8)
        instruments = xi[: len(xi) - lag]
        left = left + instruments.T @ xi[lag:]
        right = right + instruments.T @ points[:3, 1 + lag :].T
    theta = np.linalg.solve(left, right).T
    assert_allclose(np.hstack([net.F, net.b]), theta[:, 10:], atol=1e-7)
    predicted = theta @ regressors(net, ORIGINS, 0.8).T
    assert_allclose(net.f(ORIGINS[:3], ORIGINS[3]), predicted, atol=1e-7)
    assert net.e_f == pytest.approx(np.abs(predicted - TARGETS).max(), rel=1e-6)


def test_recursive_estimator_agrees_with_its_batch_form():
    batch, recursive = network(estimator="iv"), network(estimator="recursive")
    x, u = ORIGINS[:3], ORIGINS[3]
    assert_allclose(recursive.f(x, u), batch.f(x, u), atol=1e-6)
    assert_allclose(recursive.h(x), batch.h(x), atol=1e-6)
    assert np.abs(network().f(x, u) - batch.f(x, u)).max() > 1e-3


def test_instruments_remove_the_bias_from_noisy_states():
    random = np.random.default_rng(1)
    x = np.zeros(20_000)
    for k in range(1, len(x)):
        x[k] = 0.8 * x[k - 1] + random.normal(0, 0.6)
    noisy = [(x + random.normal(0, 0.5, len(x)), None, None)]
    # The state's variance is 1, so least squares shrinks the slope by 1 / (1 + 0.5²).
    assert rbf.learn(noisy, 2, 0, H=1).F.item() == pytest.approx(0.64, abs=0.02)
    assert rbf.learn(noisy, 2, 0, H=1, estimator="iv").F.item() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("linear_part", ["mean", "fitted"])
def test_lipschitz_constants_are_the_steepest_slopes(linear_part):
    net = network(linear_part=linear_part)
    states = np.hstack([points[:3] for points in POINTS])
    cases = [(lambda x: net.f(x, ORIGINS[3]), ORIGINS[:3], net.F, net.a)]
    for function, x, linear, constant in [*cases, (net.h, states, net.H, net.d)]:
        steps = 1e-5 * np.eye(3)[:, :, None]
        slopes = np.array([function(x + step) - function(x - step) for step in steps]).T / 2e-5
        assert np.linalg.norm(slopes - linear, 2, axis=(1, 2)).max() == pytest.approx(
            constant, 1e-6
        )
        assert np.allclose(slopes.mean(axis=0), linear, atol=1e-7) == (linear_part == "mean")
    outputs = np.hstack([y for *_, y in experiments()])
    assert net.e_h == pytest.approx(np.abs(net.h(states) - outputs).max())


def test_random_centres_are_training_points_and_kmeans_centres_are_means():
    assert cdist(network(centres="random").centres.T, ORIGINS.T).min(axis=1).max() < 1e-12
    centres, scale = network().centres.T, ORIGINS.std(axis=1)
    nearest = cdist(ORIGINS.T / scale, centres / scale).argmin(axis=1)
    assert_allclose([ORIGINS[:, nearest == i].mean(1) for i in range(10)], centres, atol=0.05)


def test_seed_repeats_units_and_origins_do_not_matter_and_arrays_are_left_alone():
    unit = np.array([[1e6], [1.0], [1e-6]])
    scaled = [(unit * (x + 300), 50 * u - 7, y.copy()) for x, u, y in experiments()]
    before = copy.deepcopy(scaled)
    net = pickle.loads(pickle.dumps(rbf.learn(iter(scaled), 10, 0)))
    x, u = ORIGINS[:3], ORIGINS[3]
    assert_allclose(net.f(unit * (x + 300), 50 * u - 7) / unit - 300, network().f(x, u), atol=1e-9)
    for ours, theirs in zip(scaled, before, strict=True):
        assert_array_equal(np.vstack(ours), np.vstack(theirs))


def test_prediction_from_a_new_start_and_input():
    random = np.random.default_rng(2)
    x, u, y = networks.experiment(random, networks.drive(random, 80), [0.2, 0, -0.1], noise=0)
    predicted = rbf.learn(experiments(), 60, 0).predict(x[:, 0], u)
    assert_allclose(predicted.x, x, atol=0.02)
    assert_allclose(predicted.y, y, atol=0.02)
    assert not predicted.outside.any()


def test_prediction_warns_where_it_leaves_the_training_data():
    with pytest.warns(rbf.ExtrapolationWarning, match="first at sample 10,"):
        predicted = network().predict([0, 0, 0], np.repeat([0, 4], 10))
    assert_array_equal(predicted.outside, np.arange(20) >= 10)
    assert "10 of them outside" in str(predicted)
    assert_array_equal(predicted.plot().axes[4].lines[0].get_ydata(), predicted.y[1])


def test_a_hole_in_the_training_data_is_outside_too():
    angle = 0.1 * np.arange(200)
    ring = rbf.learn([([np.cos(angle), np.sin(angle)], None, np.cos(angle))], 5, 0)
    assert_allclose(ring.predict([1, 0], samples=200).y[0], np.cos(angle), atol=1e-8)
    with pytest.warns(rbf.ExtrapolationWarning):
        ring.predict([0, 0], samples=3)
    with pytest.raises(ValueError, match="samples is None"):
        ring.predict([1, 0])
    with pytest.raises(ValueError, match="trained without input"):
        ring.predict([1, 0], angle)


def test_an_unstable_prediction_is_refused():
    net = rbf.learn([(2.0 ** np.arange(12), None, None)], 2, 0, H=1)
    with pytest.raises(ValueError, match="overflows at sample"):
        net.predict(1, samples=2000)


def test_uninformative_experiments_warn():
    with pytest.warns(IdentifiabilityWarning, match="not determined"):
        rbf.learn([(x, 0 * u, y) for x, u, y in experiments()], 10, 0)
    random = np.random.default_rng(3)
    white = [networks.experiment(random, random.normal(size=500), [0, 0, 0])]
    with pytest.warns(IdentifiabilityWarning, match="white input"):
        rbf.learn(white, 10, 0, estimator="iv")


def test_network_prints_and_plots():
    net = network()
    assert f"e_f = {net.e_f:.3g}" in str(net)
    assert "known and linear" in str(network(linear_sensor=True))
    residuals = TARGETS - net.f(ORIGINS[:3], ORIGINS[3])
    assert_allclose(net.plot().axes[2].lines[0].get_ydata(), residuals[2], atol=1e-12)


X, U, Y = experiments()[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"experiments": []}, "is empty"),
        ({"experiments": None}, "must be a list"),
        ({"experiments": (X, U, Y)}, "goes in a list"),
        ({"experiments": [(X, Y)]}, r"tuple \(states, u, y\)"),
        ({"experiments": [(X.T, U, Y)]}, "69 states at 3 samples.*signals go in rows"),
        ({"experiments": [(X, U, Y.T)]}, r"y\.T"),
        ({"experiments": [(X, U[1:], Y)]}, "u has shape"),
        ({"experiments": [(X, U, None)]}, "y is None"),
        ({"experiments": [(X * np.nan, U, Y)]}, "is NaN"),
        ({"experiments": [(X * 1e200, U, Y)]}, "rescale"),
        ({"experiments": [(X * 0, U, Y)]}, "all zero"),
        ({"experiments": [(X, U, Y), (X, None, Y)]}, "of one system"),
        ({"experiments": [(X[:, :1], U[:1], Y[:, :1])]}, "at least 2 samples"),
        ({"experiments": [(np.arange(50) % 2, None, np.ones(50))]}, "2 distinct points"),
        ({"nodes": 0}, "at least 1"),
        ({"nodes": 2.5}, "whole number"),
        ({"nodes": 100}, "fewer nodes"),
        ({"seed": -1}, "seed is -1"),
        ({"basis": "cubic"}, "'multiquadric'"),
        ({"centres": X}, "'kmeans'"),
        ({"estimator": "ols"}, "'ls'"),
        ({"linear_part": None}, "'fitted'"),
        ({"intercept": 1}, "True or False"),
        ({"width": 0}, "must be positive"),
        ({"width": 1e-300}, "standard deviations"),
        ({"H": networks.H.T}, "H has shape"),
        ({"H": [1, 0, 0]}, "y has shape"),
    ],
)
def test_bad_learning_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rbf.learn(**{"experiments": [(X, U, Y)], "nodes": 5, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.predict([0, 0], U), "x0 has 2 values"),
        (lambda net: net.predict([0, 0, 0], samples=5), "u is None"),
        (lambda net: net.predict([0, 0, 0], U, samples=5), "u has shape"),
        (lambda net: net.predict([0, 0, 0], U, samples=0), "at least 1"),
        (lambda net: net.predict([0, 0, 0], U[:, None]), r"u\.T"),
        (lambda net: net.f(X.T, U), r"x\.T"),
        (lambda net: net.f(X), "u is None"),
        (lambda net: net.h(Y), "x has shape"),
    ],
)
def test_bad_prediction_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(network())
