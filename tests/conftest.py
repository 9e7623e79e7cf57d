import os

import pytest

# Each worker has a core of its own. More threads would only fight the other worker's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.reference")
