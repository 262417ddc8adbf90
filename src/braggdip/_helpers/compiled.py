"""How hot loops are compiled."""

import fcntl
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_compile_lazily: Any = numba.njit


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and release the GIL while running."""
    return cast(Function, _with_cache(_compile_lazily(nogil=True, **_OPTIONS)(function)))


def part_of_kernel(function: Function) -> Function:
    """For what only kernels call. With no entry for Python it compiles in half the time."""
    return cast(Function, _compile_lazily(no_cpython_wrapper=True, **_OPTIONS)(function))


def _with_cache(compiled: Any) -> Any:
    if hasattr(compiled, "py_func"):  # not with NUMBA_DISABLE_JIT
        compiled._cache = cast(Any, _Cache)(compiled.py_func)
    return compiled


class _Cache(FunctionCache):
    """numba's own notices a change only in a kernel's file, and not in those that it calls into.

    It also lets two processes that compile at once file their code under each other's types.
    """

    def load_overload(self, *arguments: Any) -> Any:
        own: Any = super()
        try:
            return own.load_overload(*arguments)
        except Exception:  # it is damaged, or names a type of another release
            with suppress(OSError):
                own.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        own: Any = super()
        with suppress(Exception):  # on a full disk, or beside a damaged index, it only costs time
            own.save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> tuple[object, ...]:
        own: Any = super()._index_key
        return *own(*arguments), _digest_with_callees(self._py_func)

    @contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        """numba enters this around each load and each save."""
        with ExitStack() as held:
            with suppress(OSError):  # not every file system has locks, or may be written to
                # NFS tells other machines only of a lock on a file that is open for writing.
                lock = held.enter_context(Path(self.cache_path, "kernels.lock").open("ab"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield


@cache
def _digest_with_callees(function: Any) -> str:
    digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
    for value in map(function.__globals__.get, function.__code__.co_names):
        if callee := getattr(value, "py_func", None):
            digest.update(_digest_with_callees(callee).encode())
        elif isinstance(value, int | float):  # constants are compiled in
            digest.update(repr(value).encode())
    return digest.hexdigest()


def cache_state() -> tuple[Path, str]:
    """A folder within numba's cache, and a digest of all that makes our part of it stale."""
    probe: Any = kernel(cache_state)
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    marks = [(file.stat().st_mtime, file.stat().st_size) for file in sources]
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    state = repr([numba.__version__, sys.version, processor, marks])
    return Path(probe.stats.cache_path), hashlib.sha256(state.encode()).hexdigest()[:16]


@contextmanager
def compiling_as_ours() -> Iterator[None]:
    """While a library is imported, have it compile only what is called, and cache that safely.

    A `guvectorize` function is cached in two parts. When two processes compile one at the same
    time, parts of both may stay, and every later process that loads them crashes.
    """
    before: dict[str, Any] = {name: getattr(numba, name) for name in ("guvectorize", "jit", "njit")}

    def uncached(*given: Any, **options: Any) -> Any:
        return before["guvectorize"](*given, **options | {"cache": False})

    def lazy(name: str, *given: Any, **options: Any) -> Any:
        if not (given and isinstance(given[0], str) and options.pop("cache", False)):
            return before[name](*given, **options)
        return lambda function: _with_cache(before[name](**options)(function))  # no signature

    vars(numba).update(guvectorize=uncached, jit=partial(lazy, "jit"), njit=partial(lazy, "njit"))
    try:
        yield
    finally:
        vars(numba).update(before)
