import os
import signal

import pytest

# Each worker has a core of its own. More threads would only fight the other worker's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.reference")

# A job in a shell's background starts with Ctrl-C ignored, and the tests that send it would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)
