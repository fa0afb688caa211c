import fnmatch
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    patterns = [line for line in lines if not line.startswith("#")]
    for item in items:
        if any(fnmatch.fnmatchcase(item.nodeid, pattern) for pattern in patterns):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _no_show(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda *a, **k: pytest.fail("a plot called show"))
    yield
    pyplot.close("all")
