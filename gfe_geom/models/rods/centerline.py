"""A rod's unloaded shape from a function of one coordinate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gfe_geom.models._parameters import unit
from gfe_geom.models._vectors import cross, dot
from gfe_geom.runtime.aliases import Array

Curve = Callable[[Array], Array]

KINK = 0.05  # in radians. A polygon with smaller ones stands for a smooth curve.
NUDGE = 1e-5  # the share of a cell by which a point lies inside it, to be on one side of a joint


def sampled(function: Any, x: Array) -> Array:
    """A vector or a function of x at the points ``(d, ...)``, which it is given as ``(d, k)``."""
    flat = x.reshape(len(x), -1)
    values = function(flat) if callable(function) else np.outer(function, np.ones(flat.shape[1]))
    return values.reshape(3, *x.shape[1:])


def frames_of(third: Array, normal: Array, x: Array) -> Array:
    """``(3, 3, ...)``, with the columns d₁, d₂ and d₃, from unit tangents at the points `x`."""
    second = cross(third, normal)
    if (sines := np.linalg.norm(second, axis=0)).min() < 1e-4:
        place = ", ".join(f"{each:g}" for each in x.reshape(len(x), -1)[:, sines.argmin()])
        raise ValueError(
            f"first_director is tangent to the rod at x = {place}. Give another, or a function "
            "of x."
        )
    second = unit(second)
    return np.stack([cross(second, third), second, third], axis=1)


def _angles(a: Array, b: Array) -> Array:
    return np.arctan2(np.linalg.norm(np.cross(a, b, axis=0), axis=0), dot(a, b))


def _untwisted(tangents: Array, order: Array) -> Array:
    """Normals ``(3, n)`` that turn from node to node by the least rotation of the tangent."""
    normals, last = np.empty_like(tangents), tangents[:, order[0]]
    normal = np.eye(3)[np.abs(last).round(6).argmin()]
    normal = unit(normal - (normal @ last) * last)
    for node in order:
        tangent = tangents[:, node]
        normal = normal - (normal @ tangent) / (1 + last @ tangent) * (last + tangent)
        normals[:, node], last = normal, tangent
    return normals


def _require_onward(onward: Array, x: Array) -> None:
    if not onward.all():
        raise ValueError(
            f"The centerline stops or turns back near x = {x.flat[onward.argmin()]:g}. Give "
            "it a derivative that is not zero, or refine the mesh."
        )


def smooth_frames(curve: Curve, normal: Any, x: Array) -> Array:
    """The frames ``(3, 3, n)`` at the nodes ``(1, n)`` of a rod without joints."""
    order = x[0].argsort()
    step = 1e-6 * np.ptp(x) / len(order)
    ahead, behind = (curve(np.clip(x + h, x.min(), x.max())) for h in (step, -step))
    chords = ahead - behind
    _require_onward(dot(chords[:, order[1:]], chords[:, order[:-1]]) > 0, x[0, order])
    third = unit(chords)
    return frames_of(third, _untwisted(third, order) if normal is None else sampled(normal, x), x)


def require_smooth_cells(curve: Curve, ends: Array) -> None:
    """Close in on each cell's sharpest bend. Only a kink keeps its angle."""
    (low, high), cells = ends, np.arange(ends.shape[1])
    for _ in range(4):
        x = np.linspace(low, high, 17)
        chords = np.diff(sampled(curve, x[None]), axis=1)
        turns = _angles(chords[:, :-1], chords[:, 1:])
        turns = turns[:-1] + turns[1:]
        first = turns.argmax(axis=0)
        low, high = x[first, cells], x[first + 3, cells]
    if turns.max() > KINK:
        cell = turns.max(axis=0).argmax()
        raise ValueError(
            f"The centerline has a kink of {np.degrees(turns.max()):.0f}° inside cell {cell}, near "
            f"x = {(low + high)[cell] / 2:.4g}. Put a vertex of the mesh there, to make it a joint."
        )


def tangents_inside(curve: Curve, x: Array, lengths: Array) -> Array:
    """Chords ``(3, ...)`` along rising x, that reach less far than `NUDGE` from the points."""
    step = NUDGE * np.abs(lengths) / 2
    return sampled(curve, (x + step)[None]) - sampled(curve, (x - step)[None])


def has_joints(chords: Array, normals: Array | None, vertices: Array) -> bool:
    """Whether tangents or directors ``(3, 2, cells)`` jump at the `vertices` ``(2, cells)``."""
    order = vertices.ravel().argsort()
    shared = np.flatnonzero(np.diff(vertices.ravel()[order]) == 0)
    vectors = [chords] if normals is None else [chords, np.cross(chords, normals, axis=0)]
    sides = ([each.reshape(3, -1)[:, order[shared + i]] for i in (0, 1)] for each in vectors)
    return any((_angles(*pair) > KINK).any() for pair in sides)


def normal_across_joints(chords: Array, normal: Any, x: Array) -> Any:
    """`normal`, or else a d₁ that does not twist, from the tangents ``(3, ...)`` at `x`."""
    order = x.ravel().argsort()
    x, chords = x.ravel()[order], chords.reshape(3, -1)[:, order]
    _require_onward(np.abs(chords).max(axis=0) > 0, x)
    if normal is not None:
        return normal
    _require_onward(_angles(chords[:, 1:], chords[:, :-1]) < np.pi - 1e-3, x)
    normals = _untwisted(unit(chords), np.arange(len(x)))
    return lambda at: np.array([np.interp(at[0], x, row) for row in normals])
