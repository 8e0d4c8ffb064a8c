"""One compiled kernel, and its calls with arrays of given shapes."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.compiler.arguments import Lengths, from_chunks, in_chunks, mapped, strides
from gfe_geom.compiler.codegen import LANES, LOOPS
from gfe_geom.compiler.packed import Packed, Structure
from gfe_geom.runtime.aliases import Array


class Output(NamedTuple):
    letters: str
    core: tuple[int, ...]
    structure: Structure | None
    summed: bool


class Code(NamedTuple):
    """What depends on the cores of the arguments alone."""

    function: Callable[..., None]
    outputs: list[Output]
    tree: list[Any]  # the results, with the number of an output for each array


def _aligned(size: int) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8 % LANES
    return memory[start : start + size]


class Plan:
    """All that a call can know ahead, since it holds the GIL until the code runs.

    The results share one allocation, in which the sums come first.
    """

    def __init__(self, code: Code, shapes: list[Any], lengths: Lengths) -> None:
        self.code, self.lanes, self.chunks = code, lengths["l"], lengths["c"]
        self.has_lanes = [bool(letters) for letters, _ in shapes]
        results = [
            (out.letters, (*[lengths[letter] for letter in out.letters], *out.core, LANES))
            for out in code.outputs
        ]
        rows = [strides(letters, shape, lengths) for letters, shape in shapes + results]
        self.layout = np.array([[lengths[loop] for loop in LOOPS], *rows], np.int64)
        self.places: list[Any] = [None] * len(results)
        self.size = self.summed = 0
        for number in sorted(range(len(results)), key=lambda k: not code.outputs[k].summed):
            shape = (*([] if self.lanes == LANES else [self.chunks]), *results[number][1])
            self.places[number] = slice(self.size, self.size + math.prod(shape)), shape
            self.size += math.prod(shape)
            self.summed = self.size if code.outputs[number].summed else self.summed
        self.packed = [(k, out.structure) for k, out in enumerate(code.outputs) if out.structure]
        self.is_flat = code.tree == list(range(len(results)))

    def __call__(self, arrays: list[Array]) -> list[Any]:
        memory = _aligned(self.size)
        if self.summed:
            memory[: self.summed] = 0.0
        results: list[Any] = [memory[place].reshape(shape) for place, shape in self.places]
        if self.lanes == LANES:
            self.code.function(self.layout, *arrays, *results)
        else:
            pairs = zip(arrays, self.has_lanes, strict=True)
            arrays = [in_chunks(array, self.chunks) if split else array for array, split in pairs]
            self.code.function(self.layout, *arrays, *results)
            results = [from_chunks(result, self.lanes) for result in results]
        for number, structure in self.packed:
            results[number] = Packed(results[number], structure)
        return results if self.is_flat else mapped(results.__getitem__, self.code.tree)
