"""Answers stay right when TensorFlow's private parts change, and under its debugging switches."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from tensorflow.python.eager import context, record
from tensorflow.python.saved_model import function_deserialization

from cdkf_tf.runtime import graphs, plain, programs, quick
from cdkf_tf.runtime.compilation import compiled, pullback

T = np.cumsum(np.random.default_rng(0).gamma(4, 0.1, 30))
Y = np.sin(T) + 0.3 * np.random.default_rng(1).normal(size=30)
PROGRAM = """
import json, pickle, sys
import cloudpickle
from cdkf_tf import Model, NonlinearModel, Param, Record
sys.modules["tensorflow.python.saved_model.nested_structure_coder"] = None
t, y = json.loads(sys.argv[2])
data, th = Record(t, None, y), {"a": Param(0.7, lower=0)}
if sys.argv[1] == "linear":
    model = Model(lambda p: -p.a, None, 1, 1, 0, 1, 0.5, 0.1, th, solver="exact")
else:
    model = NonlinearModel(
        lambda t, x, u, p: -p.a * x, lambda t, x, u, p: x, 1, [0], 1, 0.5, 0.1, th
    )
loglik, gradient = model.loglik_and_grad(data)
copy = pickle.loads(cloudpickle.dumps(model))
print(json.dumps([loglik, gradient[0], model.fit(data).th[0], copy.loglik(data)]))
"""


def exact_loglik(a):
    """dx = -a x dt + dw, with a variance of 1 at the start, from the readings' joint density."""
    kept = np.exp(-2 * a * (np.minimum.outer(T, T) - T[0]))
    cov = (kept + 0.25 / a * (1 - kept)) * np.exp(-a * abs(np.subtract.outer(T, T)))
    return stats.multivariate_normal(cov=cov + 0.1 * np.eye(T.size)).logpdf(Y)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_fit_is_right_without_a_private_module(kind, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, kind, json.dumps([T.tolist(), Y.tolist()])],
        env=os.environ | {"CDKF_TF_CACHE": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("falls back on a plain tf.function") == 1
    slope = (exact_loglik(0.7 + 1e-5) - exact_loglik(0.7 - 1e-5)) / 2e-5
    best = optimize.minimize_scalar(lambda a: -exact_loglik(a), bounds=(0.01, 5)).x
    loglik, gradient, estimate, copied = json.loads(done.stdout)
    assert_allclose([loglik, copied], exact_loglik(0.7), rtol=1e-6)
    assert_allclose([gradient, estimate], [slope, best], rtol=1e-3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "changed"),
    [
        (function_deserialization, "load_function_def_library", None),
        (context.Context, "get_function_def", lambda self: None),
        (record, "could_possibly_record", lambda: False),
        (record, "record_operation", lambda *_: None),
    ],
    ids=["gone", "other arguments", "blind to tapes", "loses gradients"],
)
def test_a_changed_private_part_is_noticed(monkeypatch, owner, name, changed):
    assert graphs.backend() is quick
    monkeypatch.setattr(owner, name, changed)
    assert graphs._tried_backend.__wrapped__() is plain


def test_a_kernel_runs_if_only_the_translation_fails(monkeypatch):
    monkeypatch.setattr(context.Context, "get_compiler_ir", lambda self: None)
    assert_allclose(compiled(lambda x: 17.5 * x)(T), 17.5 * T)


@pytest.mark.parametrize("switch", ["numerics", "dump", "eager", "intermediates"])
def test_a_debugging_switch_changes_no_trace_and_stays_on(switch, tmp_path):
    debugging, v1 = tf.debugging, tf.compat.v1.experimental
    on, off = {
        "numerics": (debugging.enable_check_numerics, debugging.disable_check_numerics),
        "dump": (
            lambda: debugging.experimental.enable_dump_debug_info(str(tmp_path), "FULL_HEALTH"),
            debugging.experimental.disable_dump_debug_info,
        ),
        "eager": [lambda to=to: tf.config.run_functions_eagerly(to) for to in (True, False)],
        "intermediates": [lambda to=to: v1.output_all_intermediates(to) for to in (True, None)],
    }[switch]

    def function(x):
        def cube(x):
            return tf.cond(x[0] > 0, lambda: tf.function(tf.square)(x) * x, lambda: x)

        return pullback(cube, x, tf.ones_like(x))

    def switches():
        intermediates = programs.control_flow_util_v2.output_all_intermediates()
        return len(context.context().op_callbacks), tf.config.functions_run_eagerly(), intermediates

    usual = graphs.Graph(function, (T,), jit=True)._trace.identity()
    on()
    try:
        before, graph = switches(), graphs.Graph(function, (T,), jit=True)
        assert_allclose(graph(T), 3 * T**2)
        assert switches() == before
    finally:
        off()
    assert switches() != before
    assert graph._trace.identity() == usual
