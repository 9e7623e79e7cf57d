"""The one way this package compiles a kernel.

Importing this module imports numba, so nothing that ``import cvxgraph`` loads may import it.

Kernels index with unsigned integers where they can: numba then omits its test for negative
indices, which costs a third of the time in a sparse loop.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from cvxgraph.runtime.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Infinite bounds are data, so the flags that assume finite values stay off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def kernel(function: _Function, **changes: Any) -> _Function:
    """Compile ``function`` on its first call, and cache it on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS | changes)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT is off
        with contextlib.suppress(RuntimeError):  # numba found no writable folder
            compiled._cache = KernelCache(compiled)
    return cast(_Function, compiled)


def summing(function: _Function) -> _Function:
    """Compile a kernel that may reorder its sums, which lets them vectorise."""
    return kernel(function, fastmath={"contract", "nsz", "reassoc"})


def inline(function: _Function) -> _Function:
    """Paste ``function`` into the kernels that call it."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
