"""Arrays of lanes, for all kernels. After a change here, delete the ``__pycache__`` folders."""

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import kernel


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


@kernel
def dot(out: Array, x: Array, y: Array, factor: float) -> None:
    """out = factor x·y."""
    for l in range(len(out)):
        out[l] = factor * x[0, l] * y[0, l]
    for j in range(1, len(x)):
        for l in range(len(out)):
            out[l] += factor * x[j, l] * y[j, l]
