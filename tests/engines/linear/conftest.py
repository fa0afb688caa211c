import pytest

from cdkf_tf.engines.linear import points


@pytest.fixture(autouse=True, scope="module")
def _kernels_apart(request):
    """Call the solver, the table and the filter one by one, as on a long record.

    These tests go through many combinations of the three, and a short record would compile each
    combination as one more kernel. `test_paths.py` and `test_points.py` test that kernel.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not request.module.__name__.endswith(("test_paths", "test_points")):
            patch.setattr(points, "_MOST_STATES", 0)
        yield
