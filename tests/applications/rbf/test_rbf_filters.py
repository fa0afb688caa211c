"""The filters on a network, against the paper's formulas in NumPy and against simulated errors."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf.applications import rbf
from experiments.papers import rbf as paper
from tests.applications.rbf import networks
from tests.applications.rbf.networks import V, W, jacobian, network

RANDOM = np.random.default_rng(4)
_, U, Y = networks.experiment(RANDOM, networks.drive(RANDOM, 30, 0.7), [0.1, 0, 0], noise=0.3)
Y[0, 5] = Y[:, 9] = np.nan
X0, P0 = np.array([[0.05], [0.0], [-0.05]]), 5 * W + 1e-3


def printed_filter(net, linear_sensor, extra_l3):
    """The paper's recursion, term by term."""
    F, H, a, d, e_f, e_h = net.F, net.H, net.a, net.d, net.e_f, net.e_h
    l1, l2 = 1 + a + d + 2 * e_f + e_h, 3 * e_f * (2 + a + d + e_f + e_h)
    l3, l4 = a * (a + d + e_f + e_h) + extra_l3, 2 * e_h * (1 + a + d + e_f + e_h)
    l5 = a + d * (1 + a + d + e_f + e_h)
    x, P = X0, P0
    for u, y in zip(U, Y.T, strict=True):
        yield x[:, 0], P
        seen = ~np.isnan(y)
        Hk, Vk, trace = H[seen], V[seen][:, seen], np.trace(P)
        if linear_sensor:
            K = (2 + e_f) * F @ P @ Hk.T @ np.linalg.inv((2 + e_f) * Hk @ P @ Hk.T + Vk)
            P = (2 + e_f) * (F - K @ Hk) @ P @ (F - K @ Hk).T + W + K @ Vk @ K.T
            P += (a * (1 + a + e_f) * trace + 3 * e_f * (1 + e_f + a)) * np.eye(3)
        else:
            inflated = (l4 + l5 * trace) * np.eye(len(Hk)) + Vk
            K = F @ P @ Hk.T @ np.linalg.inv(inflated / l1 + Hk @ P @ Hk.T)
            P = l1 * (F - K @ Hk) @ P @ (F - K @ Hk).T + (l2 + l3 * trace) * np.eye(3)
            P += (l4 + l5 * trace) * K @ K.T + W + K @ Vk @ K.T
        x = net.f(x, u) + K @ (y[:, None] - net.h(x))[seen]


@pytest.mark.parametrize("linear_sensor", [False, True])
@pytest.mark.parametrize("as_printed", [False, True])
def test_bound_filter_is_the_papers(linear_sensor, as_printed):
    net = network(linear_sensor)
    estimate = net.filter(Y, X0, P0, W, V, U, as_printed=as_printed)
    mean, cov = zip(*printed_filter(net, linear_sensor, 0 if as_printed else net.a), strict=True)
    assert_allclose(estimate.mean.T, mean, atol=1e-11)
    assert_allclose(estimate.cov, cov, atol=1e-11)


def test_a_diverging_bound_is_still_the_papers():
    net = dataclasses.replace(network(), a=0.7)
    with pytest.warns(rbf.BoundWarning, match="means nothing"):
        estimate = net.filter(Y, X0, P0, W, V, U)
    mean, cov = zip(*printed_filter(net, False, net.a), strict=True)
    assert cov[-1][0, 0] > 1e12
    assert_allclose(estimate.mean.T, mean, atol=1e-11)
    assert_allclose(estimate.cov, cov, rtol=1e-9)
    assert_array_equal(estimate.vacuous[[0, -1]], [False, True])


@pytest.mark.parametrize("basis", ["gaussian", "multiquadric"])
def test_extended_filter_matches_finite_differences(basis):
    net = network(basis=basis)
    estimate = net.filter(Y, X0, P0, W, V, U, method="ekf")
    x, P = X0, P0
    for k, (u, y) in enumerate(zip(U, Y.T, strict=True)):
        seen = ~np.isnan(y)
        H = jacobian(net.h, x)[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + V[seen][:, seen])
        x, P = x + K @ (y[:, None] - net.h(x))[seen], P - K @ H @ P
        assert_allclose(estimate.mean[:, [k]], x, atol=1e-8)
        assert_allclose(estimate.cov[k], P, atol=1e-9)
        Phi = jacobian(lambda x, u=u: net.f(x, [u] * 3), x)
        x, P = net.f(x, u), Phi @ P @ Phi.T + W


@pytest.mark.filterwarnings("ignore::cdkf_tf.applications.rbf.ExtrapolationWarning")
@pytest.mark.parametrize("linear_sensor", [False, True])
def test_on_a_contracting_system_the_bound_settles_and_holds(linear_sensor):
    net, random, errors = network(linear_sensor), np.random.default_rng(5), []
    sensor = (lambda x: networks.H @ x) if linear_sensor else networks.h
    for _ in range(150):
        x, _, y = networks.experiment(random, U, random.multivariate_normal(X0[:, 0], P0), sensor)
        estimate = net.filter(y, X0, P0, W, V, U)
        errors.append(estimate.mean - x)
    moments = np.einsum("rik,rjk->kij", errors, errors) / len(errors)
    assert np.linalg.eigvalsh(estimate.cov - moments)[1:].min() > 0
    long = net.filter(np.zeros((2, 10_000)), X0, P0, W, V, np.zeros(10_000))
    assert_allclose(long.cov[-1], long.cov[200], rtol=1e-9)
    assert not long.vacuous.any()


def test_the_printed_constants_can_fall_below_the_true_error():
    # x ← 0.7 x without a reading, split as F = 0.5 and f′ = 0.2 x. The variance falls to 0.49.
    runs = [(start * 0.7 ** np.arange(20), None, start * 0.7 ** np.arange(20)) for start in (-1, 2)]
    net = dataclasses.replace(rbf.learn(runs, 2, 0), F=np.array([[0.5]]), a=0.2)
    printed, ours = (
        net.filter([np.nan] * 2, 0, 1, 0, 1, as_printed=as_printed).cov[1].item()
        for as_printed in (True, False)
    )
    assert printed == pytest.approx(0.34)
    assert ours == pytest.approx(0.54)


def test_redundant_linear_sensors_survive_a_diverging_bound():
    H = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]])
    net = rbf.learn([(x, u, None) for x, u, _ in networks.experiments()], 10, 0, H=H)
    random = np.random.default_rng(6)
    x, u, _ = networks.experiment(random, networks.drive(random, 3000), [0, 0, 0], noise=0.1)
    y = H @ x + random.normal(0, 0.01, (4, 3000))
    with pytest.warns(rbf.BoundWarning):
        estimate = dataclasses.replace(net, a=0.7).filter(y, x[:, 0], 0.01, W, 1e-4, u)
    assert np.isinf(estimate.cov[-1, 0, 0])
    assert np.abs(estimate.mean - x).max() < 0.1


@pytest.mark.parametrize("start", [paper.TEST_START, (325, 23)])
def test_falling_body(start):
    with pytest.warns(rbf.BoundWarning):
        trials = [paper.trial(seed, start) for seed in range(20)]
    assert np.median(trials, axis=0)[:4].max() <= 0.15


def test_estimates_stay_good_for_ten_thousand_steps_while_the_bound_overflows():
    random = np.random.default_rng(0)
    net, truth = paper.train(random), paper.fall(paper.TEST_START, 10_000)
    with pytest.warns(rbf.BoundWarning):
        estimate = net.filter(paper.radar(truth, random), **paper.FILTER)
    assert np.isinf(estimate.cov[-1, 0, 0])
    assert not np.isnan(estimate.cov).any()
    assert np.all(np.abs(estimate.mean - truth)[0] < 0.05 * truth[0])
    assert np.abs(estimate.mean - truth)[1].max() < 1
    assert "means nothing" in str(estimate)
    assert_array_equal(estimate.plot().axes[1].lines[0].get_ydata(), estimate.mean[1])


def test_filter_warns_outside_the_training_data():
    with pytest.warns(rbf.ExtrapolationWarning, match="the estimate"):
        estimate = network().filter(Y + 10, X0, P0, W, V, U, method="ekf")
    assert estimate.outside[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y.T}, r"y\.T"),
        ({"y": Y[0]}, "y has shape"),
        ({"y": Y[:, :0]}, "y is empty"),
        ({"y": Y + np.inf}, "infinite"),
        ({"P0": 1e308, "method": "ekf"}, "overflows"),
        ({"x0": 0}, "x0 has 1 values"),
        ({"x0": [0, np.nan, 0]}, "is NaN"),
        ({"P0": np.eye(2)}, "3×3"),
        ({"w_cov": -1}, "negative variance"),
        ({"v_cov": 0}, "positive definite"),
        ({"v_cov": np.ones((2, 2))}, "positive definite"),
        ({"v_cov": None}, "v_cov is None"),
        ({"u": None}, "u is None"),
        ({"u": U[1:]}, "u has shape"),
        ({"method": "ukf"}, "'ekf'"),
        ({"as_printed": "no"}, "True or False"),
    ],
)
def test_bad_filter_input(change, message):
    arguments = {"y": Y, "x0": X0, "P0": P0, "w_cov": W, "v_cov": V, "u": U, **change}
    with pytest.raises((ValueError, TypeError), match=message):
        network().filter(**arguments)
