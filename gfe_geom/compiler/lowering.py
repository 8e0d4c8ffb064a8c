"""From the array operations of a trace to the formula for one point."""

import pickle
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.compiler.expressions import TooLarge, building, symbols
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.operations import OPERATIONS
from gfe_geom.compiler.pointwise import Constant, Pointwise, Untraceable, beside
from gfe_geom.runtime.aliases import Array

LIMIT = 200_000  # expressions; their machine code takes some seconds to make


class Formula(NamedTuple):
    """A traced function at one point.

    Attributes
    ----------
    listing : Listing
        Its inputs are the entries of the traced arguments, the parameters, and the data.
    uniform : list of int
        The constants that are the same at all points: its parameters.
    varying : list of pairs
        The others, its data, each with its axis or None for G and for L.
    """

    listing: Listing
    uniform: list[int]
    varying: list[tuple[int, tuple[int | None, ...]]]

    def parameters(self, constants: Sequence[Array]) -> Array:
        return np.concatenate([(), *[constants[number] for number in self.uniform]], axis=None)

    def data(self, constants: Sequence[Array], points: tuple[int, int]) -> list[Array]:
        """Arrays ``(G, entries, L)``."""
        return [_in_lanes(constants[number], axes, points) for number, axes in self.varying]


def _in_lanes(array: Array, axes: Sequence[int | None], points: tuple[int, int]) -> Array:
    padded = array[..., None, None]
    g, l = (array.ndim + k if axis is None else axis for k, axis in enumerate(axes))
    moved = padded.transpose(g, *[k for k in range(padded.ndim) if k not in (g, l)], l)
    merged = moved.reshape(len(moved), -1, moved.shape[-1])
    return (
        merged
        if None not in axes
        else np.broadcast_to(merged, (points[0], merged.shape[1], points[1]))
    )


def _needed(steps: Sequence[Any], last: int) -> list[int]:
    needed = {last} | {number for number, step in enumerate(steps) if step[0] == "input"}
    for number in range(last, -1, -1):
        if number in needed:
            needed.update(operand for _, operand in steps[number][3])
    return sorted(needed)


def _lower(points: tuple[int, int], steps: Sequence[Any], last: int) -> Formula:
    long = [k for k in (0, 1) if points[k] > 1]
    arguments, parameters, data = list[Any](), list[Any](), list[Any]()
    uniform, varying = list[int](), list[Any]()

    def over_points(entries: Array) -> Pointwise:
        axes = tuple(entries.ndim - 2 + k for k in long)
        return Pointwise(entries, axes, tuple(points[k] for k in long))

    @cache
    def constant(number: int, shape: Any, zeros: bytes | None, axes: Any) -> Array:
        entries = symbols(tuple(1 if k in axes else n for k, n in enumerate(shape)))
        if entries.shape != shape:
            varying.append((number, tuple(map(dict(zip(long, axes, strict=True)).get, (0, 1)))))
            data.extend(entries.flat)
            return entries
        uniform.append(number)
        parameters.extend(entries.flat)
        if zeros is not None:
            entries[np.frombuffer(zeros, bool).reshape(shape)] = 0.0
        return entries

    values: dict[int, Any] = {}
    for number in _needed(steps, last):
        name, args, keywords, operands = steps[number]
        if name == "input":
            values[number] = over_points(symbols((*args[:-2], 1, 1)))
            arguments.extend(values[number].entries.flat)
        elif name == "constant":
            values[number] = Constant(args[1], partial(constant, *args))
        elif name not in OPERATIONS:
            raise Untraceable(name)
        else:
            for position, operand in operands:
                args[position] = values[operand]
            try:
                values[number] = OPERATIONS[name].lower(*args, **keywords)
            except (TypeError, ValueError, AttributeError, IndexError):
                raise Untraceable(f"`{name}` with these arguments") from None
    single = over_points(np.empty((1, 1), object))
    result = beside(values[last], single)
    if result.axes != single.axes or result.entries.shape != (1, 1):
        raise Untraceable("a result whose axes are not those of the points")
    return Formula(Listing(arguments + parameters + data, result.entries.flat), uniform, varying)


@lru_cache(512)
def _lowered(graph: bytes) -> Formula | str:
    try:
        with building(LIMIT):
            return _lower(*pickle.loads(graph))
    except Untraceable as error:
        return str(error)
    except TooLarge:
        return "too many operations"


def lower(graph: bytes) -> Formula:
    """The formula of a `Trace.graph`. Raises `Untraceable`."""
    found = _lowered(graph)
    if isinstance(found, str):
        raise Untraceable(found)
    return found
