"""Arrays over points as the scalars of one point, and the four kinds of operation on them.

An operation can be compiled only if it treats each point by itself. So each array knows which of
its axes run over the points.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from gfe_geom.compiler.expressions import Scalar, each
from gfe_geom.runtime.aliases import Array

_MIXES = "an operation that mixes or merges the two axes of points"


class Untraceable(Exception):
    """A function uses something that cannot be compiled. The argument names it."""


class Pointwise(NamedTuple):
    """An array of some real `shape`. Its `entries` have length 1 along the `axes` of points.

    An axis of points that has length 1 is an axis like any other, and is not listed.
    """

    entries: Array
    axes: tuple[int, ...]
    points: tuple[int, ...]  # the length of each of those

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = dict(zip(self.axes, self.points, strict=True))
        return tuple(lengths.get(axis, n) for axis, n in enumerate(self.entries.shape))


class Constant(NamedTuple):
    """An array that is not traced. Only its use tells which of its axes run over the points."""

    shape: tuple[int, ...]
    # From its axis, or None, for each axis of points, to its entries.
    entries: Callable[[tuple[int | None, ...]], Array]


def _entries(operand: Any, axes: Sequence[int | None]) -> Array:
    """The entries of any operand, whose points must lie along `axes`."""
    if isinstance(operand, Pointwise):
        if operand.axes != tuple(axes):
            raise Untraceable(_MIXES)
        return operand.entries
    if isinstance(operand, Constant):
        shape = operand.shape
        return operand.entries(
            tuple(k if k is not None and k >= 0 and shape[k] > 1 else None for k in axes)
        )
    return np.asarray(operand, float).astype(object)


def _first(operands: Sequence[Any]) -> Pointwise:
    return next(operand for operand in operands if isinstance(operand, Pointwise))


def _ndim(operand: Any) -> int:
    return len(operand.shape if isinstance(operand, Pointwise | Constant) else np.shape(operand))


def _shifted(traced: Pointwise, ndim: int) -> tuple[int, ...]:
    """The axes of points in an array that broadcasts with `traced`."""
    return tuple(axis + ndim - traced.entries.ndim for axis in traced.axes)


def beside(operand: Any, traced: Any) -> Pointwise:
    """`operand`, which broadcasts with `traced` unless it is traced itself."""
    if isinstance(operand, Pointwise):
        return operand
    ndim = max(_ndim(operand), _ndim(traced))
    entries = _entries(operand, _shifted(traced, _ndim(operand)))
    return Pointwise(
        entries[(None,) * (ndim - entries.ndim)], _shifted(traced, ndim), traced.points
    )


def elementwise(function: Callable[..., Scalar], *operands: Any) -> Pointwise:
    traced = _first(operands)
    arrays = [_entries(operand, _shifted(traced, _ndim(operand))) for operand in operands]
    entries = np.asarray(each(function, *arrays), object)
    return Pointwise(entries, _shifted(traced, entries.ndim), traced.points)


def on_axes(function: Callable[[Array], Any], x: Pointwise, axes: Sequence[int]) -> Pointwise:
    """A `function` of these axes, which it gets first, and either keeps or removes."""
    axes = normalize_axis_tuple(tuple(axes), x.entries.ndim)
    if set(axes) & set(x.axes):
        raise Untraceable("a sum or other reduction over the points")
    front = range(len(axes))
    entries = np.asarray(function(np.moveaxis(x.entries, axes, front)[..., None]), object)[..., 0]
    if entries.ndim == x.entries.ndim:
        return x._replace(entries=np.moveaxis(entries, front, axes))
    return Pointwise(entries, tuple(k - sum(axis < k for axis in axes) for k in x.axes), x.points)


def reduction(combine: Callable[[Array], Any], x: Pointwise, axis: Any, keep: bool) -> Pointwise:
    """`combine` reduces the first axis, into which all of `axis` are merged."""
    ndim = x.entries.ndim
    axes = normalize_axis_tuple(range(ndim) if axis is None else axis, ndim)
    result = on_axes(lambda a: combine(a.reshape(-1, *a.shape[len(axes) :])), x, axes)
    return x._replace(entries=np.expand_dims(result.entries, axes)) if keep else result


def einsum(operands: Sequence[tuple[Any, Sequence[Hashable]]], output: Sequence[Any]) -> Pointwise:
    """The sum of products of operands, each with a label for each axis."""
    traced, labels = next(pair for pair in operands if isinstance(pair[0], Pointwise))
    of_points = [labels[axis] for axis in traced.axes]
    if any(label not in output for label in of_points) or len(set(of_points)) < len(of_points):
        raise Untraceable("a sum or other reduction over the points")
    numbers: dict[Hashable, int] = {}
    arguments: list[Any] = []
    for operand, labels in operands:
        axes = [list(labels).index(label) if label in labels else None for label in of_points]
        arguments += [
            _entries(operand, axes),
            [numbers.setdefault(x, len(numbers)) for x in labels],
        ]
    entries = np.asarray(np.einsum(*arguments, [numbers[label] for label in output]), object)
    return Pointwise(entries, tuple(map(list(output).index, of_points)), traced.points)


def _point_numbers(axes: Sequence[int], points: Sequence[int], ndim: int) -> Array:
    numbers = np.arange(math.prod(points)).reshape(*points, *[1] * (ndim - len(points)))
    return np.moveaxis(numbers, range(len(points)), axes)


def move(function: Callable[..., Array], *args: Any, **keywords: Any) -> Pointwise:
    """A function that only rearranges entries. Run on their numbers, it shows where each goes."""
    traced, table = _first(args), list[Scalar]()
    points, count = traced.points, math.prod(traced.points)

    def numbered(operand: Any) -> Any:
        if not isinstance(operand, Pointwise | Constant):
            return operand
        entries, axes, _ = beside(operand, traced)
        numbers = np.arange(len(table), len(table) + entries.size).reshape(entries.shape)
        table.extend(entries.flat)
        return numbers * count + _point_numbers(axes, points, entries.ndim)

    moved = np.asarray(function(*map(numbered, args), **keywords)).astype(int)
    if not moved.size:
        raise Untraceable("an empty array")
    units = np.eye(moved.ndim, dtype=int)
    leaps = [
        (moved[tuple(unit)] - moved.flat[0]) % count if n > 1 else 0
        for unit, n in zip(units, moved.shape, strict=True)
    ]
    wanted = [math.prod(points[k + 1 :]) for k in range(len(points))]
    if any(leap not in leaps for leap in wanted):
        raise Untraceable(_MIXES)
    axes = tuple(leaps.index(leap) for leap in wanted)
    first = moved[tuple(slice(1 if axis in axes else None) for axis in range(moved.ndim))] // count
    if not np.array_equal(moved, first * count + _point_numbers(axes, points, moved.ndim)):
        raise Untraceable(_MIXES)
    return Pointwise(np.array(table, object)[first, ...], axes, points)
