"""Each record's own values: per-record parameters, and known ones."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import Model, Param, Record
from cdkf_tf.engines.linear import point
from tests import reference
from tests.fixtures import AWKWARD, SCALAR, TH, awkward_data, awkward_spec

SPEC = SCALAR | {"F": lambda th: -th[0], "y_offset": lambda th: th[1], "C": lambda th: th[2]}
DECLARED = {
    "rate": Param(1, lower=0),
    "T0": Param(0.5, per_record=True),
    "dose": Param(1, fixed=True),
}
T = np.linspace(0, 10, 21)
U = np.sign(np.sin(T))
TRUTH = {"a": [0.8, 3, 3], "b": [0.8, -1, 2], "c": [0.8, 1, 1]}


@pytest.fixture(scope="module")
def model():
    return Model(**SPEC, th=DECLARED, solver="exact")


def records(model, named=True):
    found = []
    for seed, (name, truth) in enumerate(TRUTH.items()):
        y = model.sim(U, T, dict(zip(DECLARED, truth, strict=True)), seed).y
        found.append(Record(T, U, y, known={"dose": truth[2]}, name=name if named else None))
    return found


def density(data):
    def loglik(x):
        return sum(
            reference.loglik(reference.matrices(SPEC, [x[0], T0, one.known["dose"]]), T, U, one.y)
            for one, T0 in zip(data, x[1:], strict=True)
        )

    return loglik


def test_the_value_and_the_gradient(model):
    data, x = records(model), [0.7, 2.5, -0.5, 1.2]
    value, gradient = model.loglik_and_grad(data, x)
    assert value == pytest.approx(density(data)(x), rel=1e-10)
    assert_allclose(gradient, reference.derivative(density(data), x), rtol=1e-7)
    by_name = {"rate": 0.7, "T0": 1.2, "T0[a]": 2.5, "T0[b]": -0.5}
    assert model.loglik(data, by_name) == value
    assert model.loglik(data) == pytest.approx(density(data)([1, 0.5, 0.5, 0.5]), rel=1e-10)


@pytest.mark.parametrize("named", [True, False])
def test_a_fit_gives_each_record_its_own_estimate(model, named):
    data = records(model, named)
    fit = model.fit(data)
    assert fit.names == ("rate", *(f"T0[{label}]" for label in ("abc" if named else "012")))
    assert tuple(fit.params) == fit.names
    hessian = reference.derivative(lambda x: reference.derivative(density(data), x), fit.th)
    assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-7)
    assert model.loglik(data, fit.params) == pytest.approx(fit.loglik, rel=1e-12)
    alone = [fit.model.filter(record).loglik for record in data[::-1]]
    assert sum(alone) == pytest.approx(fit.loglik, rel=1e-10)

    new = Record(T, U, data[0].y + 1, name="d" if named else None)
    for call in (lambda: fit.model.smooth(new), lambda: fit.model.sim(U, T)):
        with pytest.raises(ValueError, match="T0 has a value for each record that the fit saw"):
            call()
    with pytest.raises(ValueError, match="none for the record" if named else "without a name"):
        model.smooth(new, fit.params)
    assert np.isfinite(fit.model.loglik(new, {"T0": 4})) and fit.model.fit(new).success
    assert fit.model.check({"dose": 1}).ok


def test_a_fitted_model_has_no_one_system_where_its_records_differ(model):
    fitted = model.fit(records(model)).model
    with pytest.raises(ValueError, match="C differs between the records"):
        fitted.to_statespace()
    assert fitted.to_statespace({"dose": 3, "T0": 0}).B.item() == 3


@pytest.mark.parametrize(
    ("keywords", "th", "message"),
    [
        ({"known": {"rate": 1}}, None, r"'rate', which is no fixed parameter.*\['dose'\]"),
        ({"known": {"does": 1}}, None, "'does', which is no fixed parameter"),
        ({"known": {"dose": 2}}, {"dose": 3}, "th sets dose to 3.*known value is 2"),
        ({"name": "a"}, None, "two records are named 'a'"),
        ({}, {"rate[0]": 1}, r"unknown parameter 'rate\[0\]'"),
        ({}, [1, 2, 3, 4], "th has 4 values"),
    ],
)
def test_bad_input(model, keywords, th, message):
    with pytest.raises(ValueError, match=message):
        model.loglik([Record(T, U, T, **keywords)] * 2, th)


SHARED_DYNAMICS = {"G": [[1], [0.8], [-0.5]], "w_cov": lambda th: th[1]}
OWN_DYNAMICS = {"F": lambda th: AWKWARD["F"]([th[0] * th[2], th[1] * th[3]])}


@pytest.mark.parametrize("start", [None, "stationary"])
@pytest.mark.parametrize("changes", [SHARED_DYNAMICS, OWN_DYNAMICS], ids=["shared", "own"])
def test_many_records_with_their_own_values_go_in_one_call(changes, start, monkeypatch):
    spec = awkward_spec(start) | changes
    declared = [Param(value, per_record=i >= 2) for i, value in enumerate(TH)]
    model, random = Model(**spec, th=declared, solver="exact"), np.random.default_rng(0)
    t, u, y = awkward_data()
    holds = ["foh", "impulse", "zoh", "zoh"]
    parts = [
        (t[: k + 1] * (1 + k % 2), u[:, : k + 1], y[:, : k + 1] + k, holds, 0.1 * k)
        for k in range(9)
    ]
    data = [Record(t, u, y, hold, y_sd=sd) for t, u, y, hold, sd in parts]
    own = TH[2:, None] * random.uniform(0.8, 1.2, (3, 9))
    monkeypatch.setattr(point, "evaluate", lambda *_, **__: pytest.fail("a call for a record"))
    value, gradient = model.loglik_and_grad(data, [*TH[:2], *own.ravel()])

    def of(k):
        return lambda th: reference.loglik(reference.matrices(spec, th), *parts[k])

    rows = [[*TH[:2], *own[:, k]] for k in range(9)]
    slopes = np.array([reference.derivative(of(k), rows[k]) for k in range(9)])
    assert value == pytest.approx(sum(of(k)(rows[k]) for k in range(9)), rel=1e-10)
    assert_allclose(gradient, [*slopes[:, :2].sum(0), *slopes[:, 2:].T.ravel()], 1e-6, 1e-9)

    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"v_cov is not positive semidefinite.*th2 = 30"):
        model.loglik(data, {"th2": 1, "th2[4]": 30})


@pytest.mark.parametrize("name", ["v_cov", "w_cov"])
def test_one_records_own_variance_of_zero_keeps_its_gradient(name):
    """TensorFlow gives sqrt(q)² no slope at q = 0."""
    spec = SCALAR | {name: lambda th: 0.1 + tf.sqrt(th[0]) ** 2}
    model = Model(**spec, th=[Param(1, lower=0, per_record=True)], solver="exact")
    data = [Record(T, U, np.cos(k * T)) for k in range(8)]
    _, gradient = model.loglik_and_grad(data, np.arange(8))
    smooth = SCALAR | {name: lambda th: 0.1 + th[0]}
    expected = reference.derivative(
        lambda th: reference.loglik(reference.matrices(smooth, th), T, U, data[0].y), [0.0]
    )
    assert gradient[0] == pytest.approx(expected[0], rel=1e-6)
