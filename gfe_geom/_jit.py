"""How kernels are compiled.

A kernel's arrays end in a *lane* axis ``l`` of independent points. Loops over lanes are innermost,
so they become SIMD instructions, and one compilation serves every dimension and element.

numba notices changes only in a cached function's own file, so a kernel calls kernels of its own
file alone, and the two below.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gfe_geom._typing import Array

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, and cache it on disk where that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**_OPTIONS)(function)


@kernel
def empty(shape: tuple[int, ...]) -> Array:
    """An array that starts on a cache line, so that no SIMD load or store straddles two."""
    size = 1
    for length in shape:
        size *= length
    memory = np.empty(size + 8)
    start = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[start : start + size].reshape(shape)


@kernel
def zeros(shape: tuple[int, ...]) -> Array:
    """`empty`, filled with zeros."""
    array = empty(shape)
    flat = array.reshape(-1)
    for index in range(len(flat)):
        flat[index] = 0.0
    return array
