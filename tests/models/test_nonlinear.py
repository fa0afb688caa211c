"""What NonlinearModel accepts and refuses. Nothing here compiles."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import NonlinearModel, Record

A = np.array([[0.0, 1.0], [-2.0, -3.0]])
B = np.array([0.0, 1.0])
GIVEN = {
    "drift": lambda t, x, u, th: [x[1], -th.k * x[0] - 3 * x[1] + u[0]],
    "output": lambda t, x, u, th: [x[0]],
    "G": [0, 1],
    "x0_mean": [0, 0],
    "x0_cov": 1,
    "w_cov": 1,
    "v_cov": 0.1,
    "th": {"k": 2.0},
}


def build(**changes):
    return NonlinearModel(**(GIVEN | changes))


def unpacking(t, x, u, th):
    (position, speed), (force,) = x, u
    return speed, force - 2 * position - 3 * speed


@tf.function
def decorated(t, x, u, th):
    return tf.stack([x[-1], u[0] - tf.reduce_sum(x * [2, 3])])


@pytest.mark.parametrize(
    "drift",
    [
        GIVEN["drift"],
        unpacking,
        decorated,
        lambda t, x, u, th: A @ x + B * u[0],
        lambda t, x, u, th: tf.linalg.matvec(A, x) + tf.linalg.matvec(B[:, None], u),
        lambda t, x, u, th: [x[1:], u - tf.gather(x, 0) * 2 - 3 * x[1]],
    ],
)
def test_ways_to_write_a_drift(drift):
    system = build(drift=drift).linearize([0.3, 0.4], [1]).to_statespace()
    assert_allclose(system.A, A)
    assert_allclose(system.B[:, 0], B)


def test_linearize_at_a_point():
    model = build(
        drift=lambda t, x, u, th: [1, tf.where(x[0] > 0, tf.sqrt(x[0]), -x[0]) * u[1] * t],
        output=lambda t, x, u, th: tf.tanh(x[1]) + th.k * u[0] ** 2,
    )
    linear = model.linearize([4, 1], [3, 5, 7], {"k": 0.5}, t=2)
    system = linear.to_statespace()
    assert_allclose(system.A, [[0, 0], [2.5, 0]])
    assert_allclose(system.B, [[0, 0, 0], [0, 4, 0]])
    assert_allclose(system.C, [[0, 1 / np.cosh(1) ** 2]])
    assert_allclose(system.D, [[3, 0, 0]])
    assert not linear.check().stable


def test_later_changes_to_a_closure_do_not_count():
    gains = np.array([2.0, 3.0])
    model = build(drift=lambda t, x, u, th: [x[1], u[0] - gains @ x])
    gains[:] = 0
    for one in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(one.linearize([0, 0]).to_statespace().A, A)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x, u, th: [x[0]]}, "drift returns 1 values but x0_mean has 2"),
        ({"drift": lambda t, x, u, th: [x[2], 0]}, r"drift reads x\[2\], but x0_mean has 2"),
        ({"drift": lambda t, x, u, th: [np.sin(x[0]), 0]}, "drift.*NumPy.*tf.sin"),
        ({"drift": lambda t, x, u, th: np.sin(x)}, "drift.*NumPy.*tf.sin"),
        ({"drift": lambda t, x, u, th: [1 if x[0] > 0 else 0, 0]}, "drift.*tf.where"),
        ({"drift": lambda t, x, u, th: [max(u[0], 0), 0]}, "drift.*tf.maximum"),
        ({"drift": lambda t, x, u, th: [tf.where(t > 0, 1.1, 0.0), 0]}, "drift.*float32"),
        ({"drift": lambda t, x, u, th: [th.c, 0]}, "drift reads an unknown parameter 'c'"),
        ({"drift": lambda t, x, u, th: None}, "drift returns None"),
        ({"drift": lambda x, u: x}, r"drift must be a function of four.*\(t, x, u, th\)"),
        ({"output": lambda t, x, u, th: tf.cond(t > 0, lambda: t, lambda: -t)}, "tf.where for"),
        ({"output": [[1, 0]]}, "output must be a function"),
        ({"x0_cov": "stationary"}, 'x0_cov is "stationary", but a nonlinear'),
        ({"x0_cov": [1.0, "diffuse"]}, 'x0_cov is "diffuse", but a nonlinear'),
        ({"x0_cov": [[1, 2], [2, 1]]}, "x0_cov is not positive semidefinite"),
        ({"x0_mean": np.eye(2)}, "one entry for each state"),
        ({"G": np.eye(3)}, r"G has shape \(3, 3\).*x0_mean has 2"),
        ({"G": lambda t, x: 1}, r"G must be a constant, or a function of th, or of \(t, x"),
        ({"w_cov": lambda t, x, u, th: 1}, "only G and v_cov"),
        ({"v_cov": np.ones(30)}, "y_sd"),
        ({"solver": "exact"}, "solver.*rk4"),
        ({"filter": "particle"}, "filter.*ekf"),
        ({"rtol": 0}, "rtol"),
        ({"nonnegative": [2]}, "nonnegative.*from 0 to 1"),
        ({"nonnegative": ["x"]}, "nonnegative.*positions"),
        ({"nonnegative": [True, False]}, "nonnegative.*positions"),
        ({"nonnegative": [1], "x0_mean": [0, -1]}, "x0_mean.*nonnegative"),
        ({"delay": -1}, "dead time cannot be negative"),
        ({"delay": [1, 2], "inputs": 1}, "each input needs one dead time"),
        ({"delay": 1, "drift": lambda t, x, u, th: -x}, "no input to delay"),
        ({"max_steps": 0}, "max_steps"),
        ({"inputs": 0}, r"drift reads u\[0\]"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: model.loglik(Record([0, 1], None, [1, 2])), "u is None but.*read 1"),
        (lambda model: model.loglik(Record([0], [1], [[1], [2]])), "y has 2 rows but output"),
        (lambda model: model.linearize([1]), "x has 1 entries"),
        (lambda model: model.sim([0, 0], [0, 1], substeps=0), "substeps"),
    ],
)
def test_bad_uses(use, message):
    with pytest.raises(ValueError, match=message):
        use(build())


def test_a_correlation_that_the_parameters_spoil():
    model = build(x0_cov=lambda th: [[1, th.k - 2], [th.k - 2, 1]])
    with pytest.raises(ValueError, match="x0_cov is not positive semidefinite"):
        model.loglik(Record([0], [1], [1]), {"k": 3.1})


@pytest.mark.parametrize(
    "chosen", [lambda u: u == 1, lambda u: u != 0, lambda u: u % 2 == 1, lambda u: np.ones(2) == u]
)
def test_operators_act_on_each_entry_of_a_vector(chosen):
    model = build(drift=lambda t, x, u, th: tf.cast(chosen(u), tf.float64) * x, inputs=2)
    assert_allclose(model.linearize([0, 0], [0, 1]).to_statespace().A, [[0, 0], [0, 1]])
