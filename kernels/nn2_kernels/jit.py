"""The one way kernels are compiled: serial, without the GIL, and cached wherever that is possible.

A kernel holds only the loops, and a plain function around it makes its arrays. numba compiles `np.zeros` or a slice's
assignment anew for each type, and those took as long as all the loops.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which vectorises them. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc", "nsz", "arcp"}
# No kernel makes an array, so none needs numba's runtime, which would count the references to every slice.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_KERNELS: list[Any] = []


def compilations() -> int:
    """How many kernels this process has compiled, because no cache had them."""
    return sum(dispatcher.stats.cache_misses.total() for dispatcher in _KERNELS)


def read_only(array: ArrayLike, dtype: Any = None) -> np.ndarray:
    """A C-ordered view. Stored products cannot be written, and numba would compile anew for an array that can."""
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    try:
        dispatcher = numba.njit(cache=True, fastmath=fastmath, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        dispatcher = numba.njit(fastmath=fastmath, **_OPTIONS)(function)
    _KERNELS.append(dispatcher)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile with strict floating-point arithmetic.

    The cache does not notice edits in other files, so a kernel calls only kernels of its own file.
    """
    return _compile(function, False)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered and fused."""
    return _compile(function, _REORDER)


def vector_part(function: Function) -> Function:
    """A function that only a `vector_kernel` calls, inlined into its caller.

    If it were called, its sums would be ordered one way in the process that compiles it, and another way in those
    that load its caller from the cache.
    """
    options: dict[str, Any] = _OPTIONS | {"fastmath": _REORDER, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def load_compiler() -> None:
    """Have numba load all that it needs for the first call of any kernel, which takes a third of a second."""
    _nothing()


@kernel
def _nothing() -> None:
    pass
