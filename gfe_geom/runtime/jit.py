"""How kernels are compiled.

A kernel's arrays end in a *lane* axis ``l`` of independent points. Loops over lanes are innermost,
so they become SIMD instructions, and one compilation serves every dimension and element.

numba notices changes only in a cached function's own file, so a kernel calls kernels of its own
file alone, and those of `lanes`.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` to run without the GIL, and cache it on disk where that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**_OPTIONS)(function)
