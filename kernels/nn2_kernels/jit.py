"""The one way kernels are compiled: serial, without the GIL, and cached wherever that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which vectorises them. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc", "nsz", "arcp"}


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile with strict floating-point arithmetic.

    The cache does not notice edits in other files, so a kernel calls only kernels of its own file.
    """
    return _compile(function, False)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered and fused."""
    return _compile(function, _REORDER)


def vector_part(function: Function) -> Function:
    """A function that a `vector_kernel` calls, compiled into its caller.

    Compiled on its own, its sums would be ordered one way in the process that compiles it, and another way in those
    that load its caller from the cache.
    """
    return cast(Function, numba.njit(inline="always")(function))
