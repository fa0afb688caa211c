from types import SimpleNamespace

import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import Model
from cdkf_tf.kernels import compilation
from tests.models import LAG, lag

DATA = ([0, 0.5, 2], [1, -1, 1], [0.1, 0.4, 2.3])


def test_the_executor_for_several_devices_gives_the_same_answers(monkeypatch):
    expected = lag().dL(*DATA)
    monkeypatch.setattr(
        tf.config, "list_logical_devices", lambda: [SimpleNamespace(device_type="GPU")]
    )
    options = compilation._call_options.__wrapped__()
    assert not options["executor_type"]
    monkeypatch.setattr(compilation, "_call_options", lambda: options)
    model = Model(**LAG, th=[1, 1])
    for method in ("autodiff", "sensitivity"):
        assert_allclose(model.dL(*DATA, method=method), expected, rtol=1e-9)


def test_the_cache_drops_what_was_used_longest_ago():
    cache = compilation.Cache(2)
    for key in "abac":
        cache.get(key, key.upper)
    assert cache.get("a", pytest.fail) == "A"
    assert cache.get("b", lambda: "made again") == "made again"
