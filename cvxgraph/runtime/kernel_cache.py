"""A disk cache of kernels that goes stale when anything compiled into one changes.

numba compiles helpers and global constants into a kernel, but watches only the kernel's own file.
So each entry is also filed under a digest of all that the kernel refers to, at any depth.
"""

import contextlib
import enum
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

from cvxgraph.runtime import compiling


class KernelCache(FunctionCache):
    """The cache of one kernel. The digest waits for a call, when every helper has been defined."""

    def __init__(self, dispatcher: Any) -> None:
        if not hasattr(FunctionCache, "_index_key"):
            raise RuntimeError("this numba files its cache in another way")
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        package = self._dispatcher.py_func.__module__.partition(".")[0]
        facts = [*_Description(package).of(self._dispatcher), *_field_names(sig)]
        return super()._index_key(sig, codegen), hashlib.sha256(repr(facts).encode()).digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            with compiling.loading():
                return super().load_overload(sig, target_context)
        except Exception:  # a damaged file, or one that names a class of an earlier release
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk only costs the next process its time
            super().save_overload(sig, data)


class _Files(IndexDataCacheFile):
    """numba numbers its files of code, reuses the numbers, and writes the index first. A write that
    fails, or races with another process, then leaves the index pointing at other code. Here a file
    is named after what it holds.
    """

    def save(self, key: Any, data: Any) -> None:
        if not (index := self._load_index()):  # any code that is left is of an earlier source
            base = self._index_name.removesuffix("nbi")
            for path in Path(self._cache_path).glob("*.nbc"):
                if path.name.startswith(base):
                    path.unlink(missing_ok=True)
        digest = hashlib.sha256(repr((key, self._version, self._source_stamp)).encode()).digest()
        self._save_data(name := self._data_name(int.from_bytes(digest[:8])), data)
        self._save_index(index | {key: name})


def _field_names(argument_types: Any) -> Iterator[object]:
    """Yield the fields of named tuples, whose order numba leaves out of a signature."""
    for member in argument_types:
        if isinstance(member, types.BaseTuple):
            yield getattr(member, "fields", None)
            yield from _field_names(member.types)


class _Description:
    """Facts that determine compiled code, and that are the same in every process."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._functions: list[FunctionType] = []

    def of(self, value: Any) -> Iterator[object]:
        if is_jitted(value):
            yield from self.of(sorted(value.targetoptions.items()))
            yield from self.of(value.py_func)
        elif isinstance(value, FunctionType) and self._is_ours(value.__module__):
            yield from self._function(value)
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_varnames
            yield from self.of(value.co_consts)
        elif isinstance(value, set | frozenset):
            yield sorted(map(repr, value))
        elif isinstance(value, tuple | list):
            yield len(value), getattr(value, "_fields", None)
            for member in value:
                yield from self.of(member)
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, value.tobytes()
        elif isinstance(value, enum.EnumType):
            yield list(value)
        elif isinstance(value, type) and hasattr(value, "_fields"):
            yield (
                value.__module__,
                value.__name__,
                value._fields,
                vars(value).get("_field_defaults"),
            )
        elif isinstance(value, int | float | complex | str | np.generic | np.dtype | enum.Enum):
            yield value
        else:
            yield getattr(value, "__name__", type(value).__name__)

    def _function(self, function: FunctionType) -> Iterator[object]:
        if function in self._functions:
            yield self._functions.index(function)
            return
        self._functions.append(function)
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from self.of((function.__code__, function.__defaults__, closure))
        yield from self._globals(function.__globals__, list(_names(function.__code__)))

    def _globals(self, namespace: dict[str, Any], names: list[str]) -> Iterator[object]:
        for name in filter(namespace.__contains__, names):
            value = namespace[name]
            if isinstance(value, ModuleType) and self._is_ours(value.__name__):
                yield from self._globals(vars(value), [other for other in names if other != name])
            else:
                yield from self.of(value)

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] == self._package


def _names(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that ``code`` reads, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
