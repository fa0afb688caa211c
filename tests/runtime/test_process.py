"""What shows only in a fresh process: noise, process-wide settings, and what gets compiled."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cdkf_tf.runtime.settings import with_loop_option

SETTINGS = (
    "XLA_FLAGS",
    "TF_XLA_FLAGS",
    "TF_CPP_MIN_LOG_LEVEL",
    "TF_ENABLE_ONEDNN_OPTS",
    "TF_FORCE_GPU_ALLOW_GROWTH",
)
START = """
import os, numpy as np
from cdkf_tf import Model, Record
from tests import reference
from tests.fixtures import LAG
def record(N, seed=0):
    random = np.random.default_rng(seed)
    return Record(np.arange(N) * (1 + seed), random.normal(size=N), random.normal(size=N))
"""


def run(code, start=START, **settings):
    environment = {name: value for name, value in os.environ.items() if name not in SETTINGS}
    result = subprocess.run(
        [sys.executable, "-c", start + code],
        env=environment | settings,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result


def test_fitting_is_silent_and_right_without_the_flag():
    result = run(
        """
assert "XLA_FLAGS" not in os.environ
model = Model(**LAG, th=[1, 1])
t, u = np.arange(600) * 0.1, np.sin(np.arange(600))
data = Record(t, u, model.sim(u, t, seed=0).y)
fit = model.fit(data)
expected = reference.loglik(reference.matrices(LAG, fit.th), t, u, data.y)
assert fit.success and abs(fit.loglik / expected - 1) < 1e-9
""",
        CDKF_TF_XLA_FLAG="0",
    )
    assert (result.stdout, result.stderr) == ("", "")


def test_a_fit_imports_only_what_it_needs_and_keras_still_comes_when_asked_for():
    # With the default solver, `test_cache.py` shows when TensorFlow Probability is imported.
    result = run(
        """
import gc, os, sys
def imported():
    heavy = "cloudpickle control distributed keras matplotlib pandas scipy.integrate scipy.optimize"
    heavy += " scipy.signal scipy.stats tensorflow_probability.python.math tf_keras tqdm"
    return [name for name in heavy.split() if name in sys.modules]
import cdkf_tf, numpy as np
print(*imported())
assert gc.isenabled() and os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"
model = cdkf_tf.Model(lambda th: -th[0], 1, 1, 1, 0, 1, 0.01, 0.01, th=[1], solver="exact")
t, u = np.arange(100) * 0.1, np.sin(np.arange(100))
data = cdkf_tf.Record(t, u, model.sim(u, t, seed=0).y)
fit = model.fit(data)
model.smooth(data, fit.th), str(fit)
print(*imported())
from tensorflow.keras.layers import Dense
import tensorflow as tf
assert tf.keras.layers.Dense is Dense
import tensorflow_probability as tfp
assert float(tfp.distributions.Normal(1.0, 2.0).variance()) == 4
""",
        start="",
    )
    assert result.stdout.splitlines() == ["", "scipy.optimize"]


def test_new_values_data_lengths_and_models_compile_nothing(tmp_path):
    run(
        f"""
def peak():
    '''This process's own. ru_maxrss would start from that of its parent.'''
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
def compiled():
    return sum(name.endswith("before_optimizations.txt") for name in os.listdir({str(tmp_path)!r}))
assert "small_while_loop" in os.environ["XLA_FLAGS"]
model = Model(**LAG, th=[1, 1])
model.loglik_and_grad(record(100))
first = compiled()
assert first > 0
for i in range(50):
    data = record(101 + i, i)
    model.lik(data.t, data.u, data.y, [0.01 * 1.3**i, i])
    model.dL(data.t, data.u, data.y)
    Model(**LAG | {{"H": 2 + i}}, th=[1, i], rtol=1e-9 / (1 + i)).loglik_and_grad(data)
    if i == 19:
        memory = peak()
assert compiled() == first
growth = peak() / memory
model.loglik(record(200))
assert compiled() == first + 1
for N in (600, 610):
    first, data = compiled(), record(N, N)
    model.loglik(data), model.smooth(data), model.filter(data)
    model.sim(data.u, data.t), model.fisher(data.t, data.u)
assert compiled() == first
assert growth < 1.05, growth
""",
        XLA_FLAGS=f"--xla_dump_to={tmp_path}",
    )


@pytest.mark.parametrize(
    "flags", ["--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1", "flags.txt"]
)
def test_a_users_own_setting_is_left_alone(flags):
    assert with_loop_option(flags) == flags
