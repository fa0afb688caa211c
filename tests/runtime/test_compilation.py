import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf.runtime import compilation
from tests import reference
from tests.fixtures import LAG

ROOT = Path(__file__).parents[2]
DATA = ([0, 0.5, 2], [1, -1, 1], [0.1, 0.4, 2.3])


def test_two_devices_give_the_same_answers():
    program = f"""
import cdkf_tf, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from tests.fixtures import lag
with tf.device("/CPU:1"):
    assert tf.constant(1.0).device.endswith("CPU:1")
    there = lag().dL(*{DATA})
print([list(map(float, one)) for one in (there, lag().dL(*{DATA}, method="sensitivity"))])
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    t, u, y = DATA
    expected = -reference.derivative(
        lambda th: reference.loglik(reference.matrices(LAG, th), t, u, [np.nan, *y[1:]]), [1, 1]
    )
    assert_allclose(json.loads(result.stdout), [expected, expected], rtol=1e-7)


def test_the_cache_drops_what_was_used_longest_ago():
    cache = compilation.Cache(2)
    for key in "abac":
        cache.get(key, key.upper)
    assert cache.get("a", pytest.fail) == "A"
    assert cache.get("b", lambda: "made again") == "made again"
