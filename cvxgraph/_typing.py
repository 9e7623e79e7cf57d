"""Array aliases shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]
Index = Any  # inside a kernel, an integer of whichever width and sign is fastest
Sparse = Any  # a SciPy sparse array, in CSR form unless a docstring says otherwise
