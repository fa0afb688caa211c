import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# All the tests' processes and workers inherit this, so they share a cache that is not the user's.
os.environ.setdefault("CDKF_TF_CACHE", str(Path(__file__).parents[1] / ".kernel_cache"))

import pytest
from hypothesis import settings
from matplotlib import pyplot

import cdkf_tf  # noqa: F401  (before any test module imports TensorFlow)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_show(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda *a, **k: pytest.fail("a plot called show"))
    yield
    pyplot.close("all")
