"""Bad input gets an error that names the cause, at every entry point that can meet it."""

import math
import pickle
import tracemalloc
from types import SimpleNamespace

import control
import numpy as np
import pytest
import tensorflow as tf

from cdkf_tf import Model, Param, Record, SolverError, design_input, monte_carlo
from tests.fixtures import AWKWARD, SCALAR, TH, awkward, awkward_data, named

T, U, Y = awkward_data(gaps=False)

# Each takes (model, t, u, y, th).
WITH_OUTPUTS = {
    "lik": lambda m, t, u, y, th: m.lik(t, u, y, th),
    "dL": lambda m, t, u, y, th: m.dL(t, u, y, th),
    "sensitivity": lambda m, t, u, y, th: m.dL(t, u, y, th, "sensitivity"),
    "yhat": lambda m, t, u, y, th: m.yhat(t, u, y, th),
    "mle_fit": lambda m, t, u, y, th: m.mle_fit(th, t, u, y, check=False),
    "loglik": lambda m, t, u, y, th: m.loglik(Record(t, u, y), th),
    "loglik_and_grad": lambda m, t, u, y, th: m.loglik_and_grad([Record(t, u, y)], th),
    "fit": lambda m, t, u, y, th: m.fit(Record(t, u, y), th, check=False),
    "filter": lambda m, t, u, y, th: m.filter(Record(t, u, y), th),
    "smooth": lambda m, t, u, y, th: m.smooth(Record(t, u, y), th),
    "forecast": lambda m, t, u, y, th: m.forecast(
        record := Record(t, u, y), [9], None if u is None else record.u[:, :1], th
    ),
}
ENTRIES = WITH_OUTPUTS | {
    "sim": lambda m, t, u, y, th: m.sim(u, t, th),
    "fisher": lambda m, t, u, y, th: m.fisher(t, u, th),
    "monte_carlo": lambda m, t, u, y, th: monte_carlo(m, t, u, 2, th=th),
    "design_input": lambda m, t, u, y, th: design_input(m, t, 1, baseline=u, th=th),
}


def put(array, value):
    changed = np.array(array)
    changed[..., 4] = value
    return changed


BAD_EXPERIMENTS = {
    "t decreases": ({"t": T[::-1]}, r"t decreases from t\[0\]"),
    "t NaN": ({"t": put(T, np.nan)}, r"t\[4\] is NaN"),
    "t infinite": ({"t": put(T, np.inf)}, r"t\[4\] is infinite"),
    "t empty": ({"t": []}, "t is empty"),
    "t matrix": ({"t": T.reshape(3, 3)}, "flat list of times"),
    "t dates": ({"t": np.arange(9).astype("datetime64[s]")}, "from_frame"),
    "u transposed": ({"u": U.T}, r"pass u\.T"),
    "u short": ({"u": U[:, 1:]}, "needs 9 columns"),
    "u rows": ({"u": U[:3]}, "u has 3 rows but C has 4 columns"),
    "u NaN": ({"u": put(U, np.nan)}, r"u\[0, 4\] is NaN"),
    "u infinite": ({"u": put(U, -np.inf)}, "is infinite"),
    "u complex": ({"u": U * 1j}, "real numbers"),
    "u text": ({"u": U.astype(str)}, "real numbers"),
    "u ragged": ({"u": [[1, 2], [3]]}, "not rectangular"),
    "u math": ({"u": lambda t: [t * math.undefined] * 4}, "cannot trace u"),
    "u function NaN": ({"u": lambda t: [tf.sqrt(t - 1)] * 4}, "u is NaN or infinite at t = 0.5"),
    "th length": ({"th": [1, 2]}, "th has 2 values, but the model has 5"),
    "th NaN": ({"th": put(TH, np.nan)}, r"th\[4\] is NaN"),
    "th name": ({"th": {"tau": 1}}, "unknown parameter 'tau'.*'th0'"),
    "th negative variance": ({"th": {"th0": -1}}, "_cov is not positive semidefinite.*th0 = -1"),
    "th correlation": ({"th": {"th2": 30}}, "v_cov is not positive semidefinite"),
    "th overflow": ({"th": {"th1": -1e4}}, "overflow"),
    "th huge": ({"th": {"th1": 1e200}}, "overflow"),
}
BAD_OUTPUTS = {
    "transposed": (Y.T, r"pass y\.T"),
    "rows": (Y[:1], "y has 1 rows but H has 2"),
    "infinite": (put(Y, np.inf), "is infinite"),
    "None": (None, "y is None"),
    "three axes": (Y[None], "signals go in rows"),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("fault", BAD_EXPERIMENTS)
def test_bad_experiment(entry, fault):
    changes, message = BAD_EXPERIMENTS[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        ENTRIES[entry](awkward(), **{"t": T, "u": U, "y": Y, "th": None} | changes)


@pytest.mark.parametrize("entry", WITH_OUTPUTS)
@pytest.mark.parametrize("fault", BAD_OUTPUTS)
def test_bad_outputs(entry, fault):
    y, message = BAD_OUTPUTS[fault]
    with pytest.raises((ValueError, TypeError), match=message):
        ENTRIES[entry](awkward(), T, U, y, None)


@pytest.mark.parametrize("entry", ["lik", "dL", "mle_fit", "fit"])
def test_no_reading_at_all(entry):
    with pytest.raises(ValueError, match="nothing is observed"):
        ENTRIES[entry](awkward(), T, U, Y * np.nan, None)


@pytest.fixture(scope="module")
def noiseless():
    return Model(**AWKWARD | {"v_cov": 0}, th=TH, solver="exact")


@pytest.mark.parametrize("entry", [*WITH_OUTPUTS, "fisher"])
def test_singular_B_is_named_with_its_time(entry, noiseless):
    with pytest.raises(ValueError, match=r"singular at t = 0\.9"):
        ENTRIES[entry](noiseless, T, U, Y, None)


@pytest.mark.parametrize("solver", ["dopri5", "bdf"])
@pytest.mark.parametrize("entry", ["lik", "sim"])
def test_running_out_of_steps(solver, entry):
    model = Model(**AWKWARD, th=TH, solver=solver, max_steps=3)
    with pytest.raises(SolverError, match=r'ran out of steps.*"bdf".*"exact"'):
        ENTRIES[entry](model, T, U, Y, None)


def test_impossible_tolerances_do_not_hang():
    with pytest.raises(SolverError):
        Model(**AWKWARD, th=TH, rtol=1e-30, atol=1e-30).lik(T, U, Y)


def test_loose_tolerances_are_used():
    exact = awkward().lik(T, U, Y)
    loose = Model(**AWKWARD, th=TH, solver="bdf", rtol=1e-2, atol=1e-4).lik(T, U, Y)
    assert abs(loose - exact) > 10 * abs(awkward("bdf").lik(T, U, Y) - exact)


VARIABLE = tf.Variable(1.0, dtype=tf.float64)
TWO = {"F": -np.eye(2), "C": [1, 1], "G": np.eye(2), "H": [1, 0]}
BAD_MODELS = [
    ({"F": [[1, 2]]}, "F has shape .* must be square"),
    ({"C": [[1], [2]]}, r"C has shape \(2, 1\).*F is 1×1"),
    ({"G": [[1], [2]]}, "G has shape"),
    ({"H": [[1, 2]]}, "H has shape"),
    ({"D": [[1, 2]]}, "D has shape.*C has 1 columns"),
    ({"x0_mean": [1, 2]}, "x0_mean has shape"),
    ({"y_offset": [1, 2]}, "y_offset has shape"),
    ({"w_cov": np.eye(2)}, "w_cov has shape.*G has 1 columns"),
    ({"v_cov": np.eye(2)}, "v_cov has shape.*H has 1 rows"),
    (TWO | {"H": 1}, "H has shape"),
    (TWO | {"w_cov": [1, 2]}, "w_cov has shape"),
    (TWO | {"x0_cov": [1, 2, 3]}, "x0_cov lists 3 starts"),
    (TWO | {"F": np.diag([-1, 0]), "x0_cov": [1, "stationary"]}, "block of F has the unstable"),
    (TWO | {"x0_cov": [[1, 0.5], [0, 1]]}, "x0_cov is not symmetric"),
    (TWO | {"w_cov": [[1, 2], [2, 1]]}, "w_cov is not positive semidefinite"),
    (TWO | {"w_cov": [[1e14, 1.01], [1.01, 1e-14]]}, "w_cov is not positive semidefinite"),
    ({"v_cov": -1e-20}, "v_cov is not positive semidefinite"),
    ({"F": np.inf}, "F is infinite"),
    ({"F": None}, "F is None"),
    ({"F": "a"}, "F must hold real numbers"),
    ({"F": lambda th: None}, "F is None"),
    ({"F": lambda th: [[th[0], 1], [2]]}, "F is not rectangular"),
    ({"F": lambda th: 1 / (th[0] - 1)}, "F holds NaN or infinity"),
    ({"F": lambda th: [[np.exp(th[0])]]}, r"trace F.*tf\.exp"),
    ({"C": lambda th: [[math.exp(th[0])]]}, r"trace C.*tf\.exp"),
    ({"G": lambda th: float(th[0])}, r"trace G.*tf\.exp"),
    ({"G": lambda th: th[0].numpy()}, r"trace G.*tf\.exp"),
    ({"G": lambda th: np.array([[th[0]]])}, "trace G.*nested list"),
    ({"H": lambda th: 1 if th[0] > 0 else 2}, r"trace H.*tf\.where"),
    ({"H": lambda th: max(th[0], 0)}, r"trace H.*tf\.maximum"),
    ({"H": lambda th: tf.eye(1) * th[0]}, r"trace H.*tf\.float64"),
    ({"H": lambda th: tf.cast(th[0], tf.float32)}, "H is computed in float32"),
    ({"H": lambda th: tf.numpy_function(np.exp, [th[0]], tf.float64)}, "H calls back into Python"),
    ({"H": lambda th: tf.random.normal([], dtype=tf.float64)}, "H draws random numbers"),
    ({"H": lambda th: th[0] * VARIABLE}, r"H reads a tf\.Variable"),
    ({"H": lambda th: th[3]}, "trace H.*fewer or more entries"),
    ({"H": lambda th: th.gain}, "trace H.*declare th as a dict"),
    ({"H": lambda th: th.gian, "th": {"gain": 1}}, "H reads an unknown parameter 'gian'.*'gain'"),
    ({"F": 0.5, "x0_cov": "stationary"}, r"needs a stable F.*mode 0\.5"),
    ({"F": 0, "x0_cov": "stationary"}, "needs a stable F"),
    ({"x0_cov": "steady"}, "'stationary', 'diffuse'"),
    ({"solver": "rk4"}, "'dopri5', 'bdf', 'exact'"),
    ({"rtol": 0}, "rtol is 0"),
    ({"max_steps": 2.5}, "max_steps must be a whole number"),
    ({"th": {1: 2}}, "name 1 is not a string"),
    ({"th": {"a": "1"}}, "parameter a must hold real numbers"),
    ({"th": np.eye(2)}, "flat list"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_MODELS)
def test_bad_model(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Model(**SCALAR | {"th": [1.0]} | changes)


RECORD = Record([0, 1, 2], [1, 1, 1], [0.1, 0.2, 0.3])
BAD_CALLS = [
    (lambda: Param(-1, lower=0), r"outside its bounds \[0, inf\]"),
    (lambda: Param(1, 2, 0), "lower bound 2 is not below"),
    (lambda: Param(1, lower=np.zeros(2)), "lower bound must be one number"),
    (lambda: named().loglik(RECORD, SimpleNamespace(params={})), r"pass its \.params"),
    (lambda: awkward().mle_fit(TH, T, U, Y, options=5), "options must be a dict"),
    (lambda: Param(np.nan), "value is NaN"),
    (lambda: Param(1, upper=np.nan), "upper bound is NaN"),
    (lambda: Param(1, fixed="no"), "True or False"),
    (lambda: named().fit(RECORD, {"tau": -1}), "start of tau is -1, outside its bounds"),
    (lambda: named().loglik(RECORD, {"tau": -1}), "needs a stable F"),
    (lambda: named().filter(RECORD, {"tau": -1}), "needs a stable F"),
    (lambda: named().check({"tau": 0}), "F holds NaN or infinity"),
    (lambda: named().loglik(RECORD, {"r": -1}), "v_cov is not positive"),
    (lambda: named().loglik(Record([0, 1], None, [1, 2])), "u is None but C has 1 columns"),
    (lambda: named().loglik(RECORD.y), "expected a Record"),
    (lambda: named().loglik([RECORD, 1]), "expected a Record"),
    (lambda: named().loglik([]), "list of records is empty"),
    (lambda: named().loglik([RECORD, Record(T, U, Y)]), "record 1 has y"),
    (lambda: named().filter([[RECORD]]), "expected a Record"),
    (lambda: named().fit(RECORD, starts=0), "starts is 0"),
    (lambda: named().fit(RECORD, seed=-1), "seed is -1"),
    (lambda: named().fit(RECORD, executor=2), r"get_executor\(\)"),
    (lambda: named().fit(RECORD, progress="yes"), "progress is 'yes'"),
    (lambda: named().smooth(RECORD, t=[-1]), "before the record's start"),
    (lambda: named().smooth(RECORD, t=[3]), "use forecast"),
    (lambda: named().smooth(RECORD, t=[np.nan]), "is NaN"),
    (lambda: named().forecast(RECORD, [1], [1]), "use smooth"),
    (lambda: named().forecast(RECORD, [4, 3], [1, 1]), "t decreases"),
    (lambda: named().forecast(RECORD, [3], None), "a forecast needs u: its values at t"),
    (lambda: named().forecast(RECORD, [3], [[1], [2]]), "u has 2 rows but the record has 1"),
    (lambda: named().sim([1, 1], [0, 1], hold="linear"), "'zoh', 'foh'"),
    (lambda: named().sim([1, 1], [0, 1], seed="a"), "seed is 'a'"),
    (lambda: named().lik([0], [1], [1]), "after its first column"),
    (lambda: awkward().dL(T, U, Y, method="fd"), "'autodiff', 'sensitivity'"),
    (lambda: awkward().mle_fit(TH, T, U, Y, bounds=[(0, 1)]), "pair for each of the 5"),
    (lambda: awkward().mle_fit(TH, T, U, Y, bounds=[(0, 9)] * 5), "start of th4 is -1.1"),
    (lambda: awkward().mle_fit(TH, T, U, Y, bounds=[(-9, 9)] * 5, method="BFGS"), "cannot keep"),
    (lambda: awkward().mle_fit(TH, T, U, Y, method="sensitivity"), "gradient='sensitivity'"),
    (lambda: Model(**SCALAR).fit(RECORD), "no free parameters"),
    (lambda: Model(**SCALAR | {"C": None}).loglik(RECORD), r"no input \(C is None\)"),
    (
        lambda: Model(**SCALAR | {"C": lambda th: tf.sqrt(th[0])}, th=0).loglik_and_grad(RECORD),
        "derivative by th0 is not finite",
    ),
    (lambda: Model.from_statespace(control.ss(0.5, 1, 1, 0, 0.1), 1, 1), "discrete-time"),
    (lambda: Model.from_statespace(control.tf(1, [1, 1]), 1, 1), r"control\.ss"),
    (lambda: Record([0, 1], None, [1, 2], y_names=["a", "b"]), "y_names has 2 names"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS)
def test_bad_call(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_model_keeps_the_values_it_was_built_with():
    import cloudpickle

    rate, H = [1.0], np.ones((1, 1))
    model = Model(**SCALAR | {"F": lambda th: -rate[0] * th[0], "H": H}, th=1)
    expected = pickle.loads(cloudpickle.dumps(model)).loglik(RECORD)
    rate[0], H[0, 0] = 2.0, 3.0
    assert model.loglik(RECORD) == expected
    assert pickle.loads(cloudpickle.dumps(model)).loglik(RECORD) == expected


def test_the_size_limit_refuses_before_allocating():
    endless = np.broadcast_to(0.0, 10**9)
    wide = Model(-np.eye(200), None, np.eye(200), np.ones(200), 0, 1, 1, 1)
    record = Record(np.arange(50_000), None, np.zeros(50_000))
    tracemalloc.start()
    for call in (
        lambda: Record(endless, None, endless),
        lambda: named().sim(endless, endless),
        lambda: wide.loglik(record),
        lambda: wide.smooth(record),
    ):
        with pytest.raises(ValueError, match=r"would need about \S+ GB.*CDKF_TF_MAX_GB"):
            call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_the_size_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("CDKF_TF_MAX_GB", "1e-6")
    with pytest.raises(ValueError, match="limit of 1e-06 GB"):
        named().loglik(RECORD)
    monkeypatch.setenv("CDKF_TF_MAX_GB", "inf")
    assert np.isfinite(named().loglik(RECORD))
