"""How the arrays of a program lie along its loops.

An array has one leading axis for each of its *letters*, then its *core*, and then the lanes.
The letters are the loops ``b``, ``q``, ``i`` and ``j``, and ``g`` for b and q merged. An axis of
length 1 is broadcast. An array without letters has no lanes either.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gfe_geom.compiler.codegen import LANES, LOOPS
from gfe_geom.runtime.aliases import Array

Lengths = dict[str, int]


def leaves(tree: Any) -> Iterator[Any]:
    """The arrays in nested lists, where None stands for no array."""
    if type(tree) is list:
        for branch in tree:
            yield from leaves(branch)
    elif tree is not None:
        yield tree


def mapped(function: Callable[..., Any], tree: Any, *args: Any) -> Any:
    """The same nested lists, with ``function(leaf, *args)`` for each leaf."""
    if type(tree) is list:
        return [mapped(function, branch, *args) for branch in tree]
    return None if tree is None else function(tree, *args)


def loops_of(letters: str) -> str:
    return letters.replace("g", "bq")


def loop_lengths(shapes: Sequence[tuple[str, tuple[int, ...]]], blocks: int | None) -> Lengths:
    """The length of each letter, and of the lanes ``l``, from the letters and shapes of arrays."""
    found = dict.fromkeys("gbqijl", 1)
    for letters, shape in shapes:
        for letter, length in zip(letters, shape, strict=False):
            found[letter] = max(found[letter], length)
        found["l"] = shape[-1] if letters else found["l"]
    if any("g" in letters for letters, _ in shapes):
        given = "".join(letters for letters, _ in shapes)
        found["b"] = blocks or (
            found["b"] if "b" in given and "q" not in given else found["g"] // found["q"]
        )
        found["q"] = found["g"] // found["b"]
    found["g"], found["c"] = found["b"] * found["q"], -(-found["l"] // LANES)
    for letters, shape in shapes:  # machine code would run past the end of such an array
        pairs = zip(letters, shape, strict=False)
        fits = all(length == found[x] or (length == 1 and x != "g") for x, length in pairs)
        if letters and not (fits and shape[-1] == found["l"]):
            raise ValueError(f"An array {letters!r} of shape {shape} does not fit {found}.")
    return found


def strides(letters: str, shape: tuple[int, ...], lengths: Lengths) -> list[int]:
    """The bytes along each of the `LOOPS`, once the array is `in_chunks`."""
    stride, found = 8 * LANES * math.prod(shape[len(letters) : -1]), dict.fromkeys(LOOPS, 0)
    for letter, length in reversed(list(zip(letters, shape, strict=False))):
        if letter == "g":
            found["q"], found["b"] = stride, stride * lengths["q"]
        elif length > 1:
            found[letter] = stride
        stride *= length
    found["c"] = stride
    return list(found.values())


def in_chunks(array: Array, chunks: int) -> Array:
    """``(..., L)`` to ``(chunks, ..., LANES)``, filled up with the last lane."""
    if array.shape[-1] < chunks * LANES:
        array = array.take(np.arange(chunks * LANES), axis=-1, mode="clip")
    split = array.reshape(*array.shape[:-1], chunks, LANES)
    return np.ascontiguousarray(np.moveaxis(split, -2, 0))


def from_chunks(array: Array, lanes: int) -> Array:
    """The inverse of `in_chunks`."""
    joined = np.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * LANES)
    return np.ascontiguousarray(joined[..., :lanes])


def components_first(array: Array, letters: str, lengths: Lengths, nodes: Lengths) -> Array:
    """A view ``(*core, B or 1, Q or 1, L)`` of the entries for the nodes ``i`` and ``j``."""
    if not letters:
        return array[..., None, None, None]
    loops = loops_of(letters)
    if "g" in letters:
        array = array.reshape(lengths["b"], lengths["q"], *array.shape[1:])
    pairs = zip(loops, array.shape, strict=False)
    array = array[tuple(min(nodes[x], n - 1) if x in nodes else slice(None) for x, n in pairs)]
    array = array[tuple(slice(None) if loop in loops else None for loop in "bq")]
    return np.moveaxis(array, (0, 1), (-3, -2))
