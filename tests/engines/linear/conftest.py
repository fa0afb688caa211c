import pytest

from cdkf_tf.engines.linear import likelihood


@pytest.fixture(autouse=True, scope="module")
def _kernels_apart(request):
    """Call the solver, the table and the filter one by one, as on a long record.

    These tests go through many combinations of the three, and a short record would compile each
    combination as one more kernel. `test_paths.py` holds that kernel to its parts.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.module.__name__.endswith("test_paths"):
            patch.setattr(likelihood, "_MOST_FUSED_STATES", 0)
        yield
