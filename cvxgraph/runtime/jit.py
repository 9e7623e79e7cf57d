"""The one way this package compiles a kernel.

Importing this module imports numba, so nothing that ``import cvxgraph`` loads may import it.

Kernels index with unsigned integers where they can: numba then omits its test for negative
indices, which costs a third of the time in a sparse loop.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from cvxgraph.runtime import compiling
from cvxgraph.runtime.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Infinite bounds are data, so the flags that assume finite values stay off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def kernel(function: _Function, **changes: Any) -> _Function:
    """Compile ``function`` on its first call, and cache it on disk where that is possible."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS | changes)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT is off
        with contextlib.suppress(RuntimeError):  # numba found no writable folder
            compiled._cache = KernelCache(compiled)
    return cast(_Function, compiled)


def lean(function: _Function) -> _Function:
    """Compile a kernel that allocates no array. Without reference counts, that takes less time."""
    return kernel(function, _nrt=False)


def summing(function: _Function) -> _Function:
    """Compile a lean kernel that may reorder its sums, which lets them vectorise."""
    return kernel(function, _nrt=False, fastmath={"contract", "nsz", "reassoc"})


def inline(function: _Function) -> _Function:
    """Paste ``function`` into the kernels that call it."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile a lean function for kernels alone to call. LLVM inlines it, sooner than numba."""
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(forceinline=True, _nrt=False, **hidden, **_OPTIONS)(function))


class _Clock(event.Listener):
    """Times our kernels' compilations. They nest, and numba runs one at a time."""

    def __init__(self) -> None:
        self._outermost: Any = None
        self._span = contextlib.ExitStack()

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if self._outermost is None and module.startswith("cvxgraph."):
            self._outermost = happening.data
            self._span.enter_context(compiling.span())

    def on_end(self, happening: Any) -> None:
        if happening.data is self._outermost:
            self._outermost = None
            self._span.close()


event.register("numba:compile", _Clock())
