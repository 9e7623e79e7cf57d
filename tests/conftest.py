import os
import signal

import pytest

# Each worker has a core of its own. More threads would only fight the other worker's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.reference")

# A job in a shell's background starts with Ctrl-C ignored, and the tests that send it would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def _quiet_shapes_of_sums():
    """Before 1.9.3, cvxpy finds the shape of a sum by adding up uninitialised memory.

    NumPy then warns or not by what the heap held, and many tests treat a warning as an error.
    """
    import numpy as np  # only now that the number of threads is set
    from cvxpy.atoms.affine.sum import Sum

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sum, "shape_from_args", np.errstate(all="ignore")(Sum.shape_from_args))
        yield
