"""How kernels are compiled: without the GIL, and cached on disk."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_REORDERING = {"reassoc", "contract", "nsz", "arcp"}
# Without numba's runtime a kernel cannot allocate, and array views cost no atomic counts.
_COMMON: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = _COMMON | {"no_cpython_wrapper": True}


class _Notice(event.Listener):
    """Says once why the first call is slow. Loading from the cache raises no such event."""

    has_spoken = False

    def on_start(self, event: event.Event) -> None:
        if not self.has_spoken and str(event.data["dispatcher"].py_func.__module__).startswith(
            "jmfit."
        ):
            self.has_spoken = True
            print(
                "jmfit is compiling its kernels. Later runs load them from disk.", file=sys.stderr
            )

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _compile(function: Function, **options: Any) -> Function:
    options |= _COMMON
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no directory is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing and whose sums may be reordered."""
    return _compile(function, fastmath=_REORDERING)


def helper(function: Function) -> Function:
    """As `kernel`, for a function that only kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**_INNER, fastmath=_REORDERING)(function))


def inlined(function: Function) -> Function:
    """As `helper`, for one that is called per subject: passing its arrays would cost more."""
    return cast(Function, numba.njit(**_INNER, fastmath=_REORDERING, forceinline=True)(function))


def strict_helper(function: Function) -> Function:
    """As `strict_kernel`, for a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER, fastmath=False)(function))


def strict_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing and whose arithmetic is done as written."""
    return _compile(function, fastmath=False)
