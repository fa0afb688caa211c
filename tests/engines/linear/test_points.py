"""Many points and records in one call, against each one's joint Gaussian density."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import Model, Param, Record, UndefinedLikelihoodError, table
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines.linear import point
from cdkf_tf.engines.protocol import Status
from tests import reference
from tests.fixtures import AWKWARD, SCALAR, TH, awkward, awkward_data, awkward_spec


def near(*shape):
    return TH * np.random.default_rng(0).uniform(0.8, 1.2, (*shape, TH.size))


def evaluate(model, data, values, gradient=True):
    likelihood = model.engine.likelihood(batch_of(data))
    return likelihood(values, likelihood.plan(values[0]), gradient=gradient)


def assert_right(spec, data, values, chi, gradient):
    def expected(th):
        return -reference.loglik(reference.matrices(spec, th), *data)

    assert chi == pytest.approx(expected(values), rel=1e-9)
    assert_allclose(gradient, reference.derivative(expected, values, 1e-4), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("count", [1, 2, 7, 131])
def test_any_number_of_points(count):
    values, data = near(count, 1), awkward_data()
    found = evaluate(awkward(), Record(*data), values)
    assert found.gradient.shape == (count, 1, TH.size) and not found.status.any()
    expected = [reference.loglik(reference.matrices(AWKWARD, th), *data) for th in values[:, 0]]
    assert_allclose(-found.chi[:, 0], expected, rtol=1e-10)
    for k in (0, count // 2, count - 1):
        assert_right(AWKWARD, data, values[k, 0], found.chi[k, 0], found.gradient[k, 0])
    alone = evaluate(awkward(), Record(*data), values, gradient=False)
    assert_array_equal(alone.chi, found.chi)
    assert not alone.gradient.any()


def test_points_whose_gains_settle_at_different_times():
    t, u = 0.3 * np.arange(700), np.random.default_rng(0).normal(size=(4, 700))
    record, values = Record(t, u, awkward().sim(u, t, seed=0).y), near(11, 1)
    values[3, 0, [1, 4]] = 0.02, 1e-3
    found = evaluate(awkward(), record, values)
    for k, th in enumerate(values[:, 0]):
        plain = point.run(awkward().engine.discretisation, batch_of(record), th, "plain", True)
        assert found.chi[k, 0] == pytest.approx(plain.chi, rel=1e-9)
        assert_allclose(found.gradient[k, 0], plain.gradient, rtol=1e-7)


def test_a_point_with_no_likelihood_leaves_its_neighbours_alone():
    values, record = near(12, 1), Record(*awkward_data())
    sound = evaluate(awkward(), record, values)
    # A negative variance, no number, an infinite rate, and a growth that overflows.
    bad = {1: (0, -1), 4: (2, np.nan), 5: (1, np.inf), 10: (1, -1e4)}
    for k, (parameter, value) in bad.items():
        values[k, 0, parameter] = value
    before = values.copy()
    found = evaluate(awkward(), record, values)
    assert_array_equal(values, before)
    assert np.flatnonzero(found.status == Status.UNDEFINED).tolist() == list(bad)
    good = found.status == Status.DEFINED
    assert_allclose(found.chi[good], sound.chi[good], rtol=1e-12)
    assert_allclose(found.gradient[good], sound.gradient[good], rtol=1e-10)


def test_an_ill_conditioned_point_among_others_keeps_its_digits():
    spec = SCALAR | {"F": 0, "w_cov": 0, "x0_cov": lambda th: th[0], "v_cov": lambda th: th[1]}
    y = np.array([1.0, 1.2, 0.7, 1.1])
    values = np.array([[[1, 0.1]], [[1e13, 0.1]], [[2, 0.3]]])
    model = Model(**spec, th=values[0, 0], solver="exact")
    found = evaluate(model, Record(np.arange(4), 0 * y, y), values)
    p, r = values[:, 0].T
    # The mean of four readings has the variance p + r / 4, and their contrasts have r.
    squares = 4 * y.var() / r + y.mean() ** 2 / (p + r / 4)
    expected = (4 * np.log(2 * np.pi) + np.log(4 * p + r) + 3 * np.log(r) + squares) / 2
    assert_allclose(found.chi[:, 0], expected, rtol=1e-9)


@pytest.mark.parametrize(
    "spec",
    [AWKWARD, awkward_spec("diffuse"), AWKWARD | {"delay": lambda th: th[3]}],
    ids=["given", "diffuse", "delayed"],
)
def test_records_with_their_own_values(spec, monkeypatch):
    monkeypatch.setattr(point, "evaluate", lambda *_, **__: pytest.fail("a call for a record"))
    t, u, y = awkward_data()
    parts = [(t[:k] * (1 + k % 2), u[:, :k], y[:, :k] + k) for k in (9, 6, 7)]
    model = Model(**spec, th=[Param(one, per_record=True) for one in TH], solver="exact")
    values = near(5, 3)
    found = evaluate(model, [Record(*part) for part in parts], values)
    assert not found.status.any()
    for k, row in [(0, 0), (1, 2), (4, 1), (4, 2)]:
        assert_right(spec, parts[row], values[k, row], found.chi[k, row], found.gradient[k, row])


def _halved(x):
    return tf.custom_gradient(lambda x: (tf.stop_gradient(x / 2), lambda by: by / 2))(x)


@pytest.mark.parametrize(
    ("traced", "plain"),
    [
        (lambda x: tf.cond(x > 1, lambda: x * x, lambda: x), lambda x: max(x * x, x)),
        (lambda x: tf.linalg.expm([[x]])[0, 0], np.exp),
        (_halved, lambda x: x / 2),
        (table([0, 1, 2, 3], [1, 3, 5, 7]), lambda x: 1 + 2 * x),
    ],
    ids=["branch", "loop", "own gradient", "table"],
)
def test_callables_that_are_hard_to_vectorise(traced, plain):
    data, values = (np.arange(4), np.ones(4), [1.0, 1.2, 0.7, 1.1]), np.array([[[0.5]], [[1.5]]])
    model = Model(**SCALAR | {"F": lambda th: -traced(th[0])}, th=[1], solver="exact")
    found = evaluate(model, Record(*data), values)
    for k in range(2):
        spec = SCALAR | {"F": lambda th: -plain(th[0])}
        assert_right(spec, data, values[k, 0], found.chi[k, 0], found.gradient[k, 0])


def test_a_callable_that_refuses_one_point():
    model = Model(**SCALAR | {"F": lambda th: -tf.linalg.inv([[th[0]]])}, th=[1], solver="exact")
    record = Record(np.arange(4), np.ones(4), [1.0, 1.2, 0.7, 1.1])
    found = evaluate(model, record, np.array([1.0, 2, 0, 3, 4])[:, None, None])
    assert found.status[:, 0].tolist() == [0, 0, Status.UNDEFINED, 0, 0]
    assert found.chi[3, 0] == pytest.approx(-model.loglik(record, [3]), rel=1e-12)
    with pytest.raises(UndefinedLikelihoodError, match=r"not invertible.*th0 = 0"):
        model.loglik(record, [0])


@pytest.mark.parametrize("rate", [300.0, 1e5])
def test_the_gradient_through_many_doublings(rate):
    spec = SCALAR | {"F": lambda th: [[-th[0], th[0]], [0, -th[1]]], "C": [[0], [1]]}
    spec |= {"G": np.eye(2), "H": [[1, 0]]}
    data, values = (np.arange(4), np.ones(4), [1.0, 1.2, 0.7, 1.1]), np.array([[[rate, 0.7]]])
    found = evaluate(Model(**spec, th=[1, 1], solver="exact"), Record(*data), values)
    assert_right(spec, data, values[0, 0], found.chi[0, 0], found.gradient[0, 0])
