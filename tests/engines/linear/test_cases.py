"""Small inputs that break other Kalman filters and solvers, with their right values."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import Model, Record
from tests import reference
from tests.fixtures import SCALAR, SOLVERS

I2, NAN = np.eye(2), np.nan
CASES = {
    "long gap": ({}, [0, 800], [1, 1], [0.3, 1.2], -1.7043617687),
    "singular F": ({"F": 0}, [0, 0.5, 2], [1, 1, 1], [0.1, 0.4, 2.3], -2.9526891946),
    "undamped": (
        {"F": [[0, 1], [-100, 0]], "C": [[0], [1]], "G": [[0], [1]], "H": [[1, 0]]}
        | {"x0_mean": [1, 0], "x0_cov": 0.01, "v_cov": 0.01},
        [0, 1, 11],
        [0, 0, 0],
        [1, -0.8, -1],
        2.5118026031,
    ),
    "stiff": (
        {"F": [[-50.5, 49.5], [49.5, -50.5]], "C": [[1], [0]], "G": I2, "H": [[1, 0]]},
        [0, 0.3, 2.3],
        [1, 1, 1],
        [0.2, 0.1, 0.6],
        -1.8374574098,
    ),
    "one sample": ({}, [0], [1], [0.3], -1.0075027140),
    "repeated time": ({}, [0, 0, 1], [0, 2, 2], [0.3, 0.1, 1.2], -1.8030541910),
    "channel missing": (
        {"F": [[-1, 0.5], [0, -2]], "C": [[1], [1]], "G": I2, "H": I2}
        | {"v_cov": [[0.1, 0.05], [0.05, 0.2]]},
        [0, 1, 2],
        [1, 1, 1],
        [[0.1, NAN, NAN], [0.2, 0.5, NAN]],
        -2.5165086855,
    ),
}


def varied(changes):
    """The case, with a parameter of 1 in each of F, C, Q and R."""
    spec = {name: np.array(entry, float) for name, entry in (SCALAR | changes).items()}
    F, C, Q, R = (spec[name] for name in ("F", "C", "w_cov", "v_cov"))
    return spec | {
        "F": lambda th: th[0] * F + 0.1 * (1 - th[0]) * np.eye(len(np.atleast_2d(F))),
        "C": lambda th: th[1] * C,
        "w_cov": lambda th: th[2] * Q,
        "v_cov": lambda th: th[3] * R,
    }


def assert_right(spec, th, t, u, y, solver="dopri5", step=1e-4):
    def expected(th):
        return reference.loglik(reference.matrices(spec, th), t, u, y)

    value, gradient = Model(**spec, th=th, solver=solver).loglik_and_grad(Record(t, u, y))
    assert value == pytest.approx(expected(th), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, th, step), rtol=1e-6, atol=1e-9)
    return value


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", CASES)
def test_right_value_and_gradient(name, solver):
    changes, t, u, y, published = CASES[name]
    value = assert_right(varied(changes), np.ones(4), t, u, y, solver)
    assert value == pytest.approx(published, abs=1e-9)


DATA = ([0, 0.5, 2], [1, -1, 1], [0.1, 0.4, 2.3])


@pytest.mark.parametrize("changes", [{"v_cov": 0}, {"x0_cov": 0}, {"G": 0}, {"G": 0, "x0_cov": 0}])
def test_zero_variances(changes):
    assert_right(varied(changes), np.ones(4), *DATA)


def test_plain_numbers_keep_their_digits():
    model = Model(
        **SCALAR
        | {
            "F": lambda th: [[-th[0] * 0.1, 0.1], np.array([1, -2]) * th[0]],
            "C": lambda th: [np.array([0.1]), [th[0] + 0.1]],
            "G": 0,
            "H": lambda th: np.array([[0.1, 3]]) / th[0],
        },
        th=1,
    )
    system = model.to_statespace()
    assert system.A.tolist() == [[-0.1, 0.1], [1, -2]]
    assert system.B.tolist() == [[0.1], [1.1]]
    assert system.C.tolist() == [[0.1, 3]]


def test_an_unused_parameter_has_a_zero_gradient():
    model = Model(**SCALAR | {"F": lambda th: -tf.exp(th[1])}, th=[5, 0.2])
    for method in ("autodiff", "sensitivity"):
        gradient = model.dL(*DATA, method=method)
        assert gradient[0] == 0 and gradient[1] != 0
    assert Model(**SCALAR, th=[1.0]).dL(*DATA).tolist() == [0]
    assert Model(**SCALAR, th=[1.0]).dL(*DATA, method="sensitivity").tolist() == [0]
    assert Model(**SCALAR).loglik_and_grad(Record(*DATA))[1].shape == (0,)


def test_unix_times():
    t, random = np.arange(60) * 0.1, np.random.default_rng(0)
    u, y = random.normal(size=(2, 60))
    expected = reference.loglik(reference.matrices(SCALAR, ()), t, u, y)
    assert Model(**SCALAR).loglik(Record(t + 1.7e9, u, y)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [1.0, "stationary", "diffuse"])
def test_units_from_1e_minus_7_to_1e7(solver, start):
    F, C, H = np.array([[-1, 0.5], [0.3, -2]]), np.array([[1], [0.5]]), np.array([[1, 0.0]])

    def spec(units):
        S, inverse = np.diag(units), np.diag(1 / units)
        return SCALAR | {
            "F": lambda th: th[0] * (S @ F @ inverse),
            "C": S @ C,
            "G": S,
            "H": H @ inverse,
            "x0_cov": start if isinstance(start, str) else S @ S,
        }

    data = ([0, 0.5, 2, 2.2], [1, -1, 1, 0], [0.1, 0.4, 2.3, 1])
    plain = functools.partial(reference.matrices, spec(np.ones(2)))
    model = Model(**spec(np.array([1e7, 1e-7])), th=1, solver=solver)
    value, gradient = model.loglik_and_grad(Record(*data))
    assert value == pytest.approx(reference.loglik(plain([1]), *data), rel=1e-9)
    expected = reference.derivative(lambda th: reference.loglik(plain(th), *data), [1])
    assert_allclose(gradient, expected, rtol=1e-7)


def test_the_gradient_at_a_variance_of_zero_with_a_diffuse_start():
    spec = SCALAR | {"F": 0, "x0_cov": "diffuse", "w_cov": lambda th: th[0]}
    expected = reference.derivative(
        lambda th: reference.loglik(reference.matrices(spec, th), *DATA), [0.0], 1e-4
    )
    assert_allclose(Model(**spec, th=0).loglik_and_grad(Record(*DATA))[1], expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["autodiff", "sensitivity"])
def test_a_square_root_of_zero_gives_no_silent_zero_gradient(method):
    expected = Model(**SCALAR | {"w_cov": lambda th: th[0]}, th=0).dL(*DATA)
    gradient = Model(**SCALAR | {"G": lambda th: tf.sqrt(th[0])}, th=0).dL(*DATA, method=method)
    assert expected[0] != 0
    assert_allclose(gradient, expected, rtol=1e-9)
