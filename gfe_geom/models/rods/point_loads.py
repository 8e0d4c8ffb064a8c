"""The loads at points inside a rod's cells: as a form gives them, or as a solution betrays them."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction
from gfe_geom.models.rods.shape import located
from gfe_geom.runtime.aliases import Array

Step = tuple[int, float, Array]  # a cell, the coordinate k in it, and the load P


def _inside_cells(u: GFEFunction, points: Array) -> Iterator[tuple[int, float, Array]]:
    """The cell, k and the point itself, for those of `points` ``(d, k)`` that are no vertices."""
    for cell, [k], point in zip(*located(u.space, points, None), points.T, strict=True):
        if 1e-9 < k < 1 - 1e-9:
            yield cell, k, point


def given_steps(loads: Energy | Residual, u: GFEFunction) -> Iterator[tuple[int, float, Array]]:
    """The force and moment ``(2, 3)`` of each integral at a point inside a cell."""
    tangents = u.test_space().frames
    for each in (each for each in loads.integrals() if isinstance(each.on, np.ndarray)):
        for cell, k, point in _inside_cells(u, each.on):
            if isinstance(each.form, Energy):
                vector = Energy(each.integrand, point, **each.coefficients).gradient(u)
            else:
                vector = Residual(each.integrand, point, **each.coefficients).assemble(u)
            pull = -each.weight * np.einsum("ka,kaA->kA", vector.reshape(-1, 6), tangents)
            frames, changes = (part[:, 3:].reshape(-1, 3, 3) for part in (u.values, pull))
            moment = np.cross(frames, changes, axis=1).sum(axis=(0, 2)) / 2
            yield cell, k, np.array([pull[:, :3].sum(axis=0), moment])


def _at_vertices(values: Array, vertices: Array) -> Array:
    """For values ``(2, cells, m)`` at the ends of cells, their sums at each end's vertex."""
    sums = np.zeros((vertices.max() + 1, values.shape[-1]))
    np.add.at(sums, vertices, values)
    return sums[vertices]


def surroundings(
    ends: Array, spread: Array, vertices: Array, lengths: Array
) -> tuple[Array, Array]:
    """At both ends of each cell, the load on the vertex and that per length on the other cells."""
    own = np.array([np.c_[spread, lengths]] * 2)
    others = _at_vertices(own, vertices) - own
    beside = others[..., :3] / np.where(others[..., 3:] > 0, others[..., 3:], np.inf)
    return _at_vertices(ends * [[[-1]], [[1]]], vertices), beside


def evident_steps(ends: Array, spread: Array, vertices: Array, lengths: Array) -> list[Step]:
    """The loads inside cells that the lack of balance at both their vertices gives away.

    Such a load shows as (1 − k)(1 − 3k) P and k (3k − 2) P at the vertices, and as 6k (1 − k) P
    spread over the cell, beside what its neighbours carry for each length.
    """
    (first, last), beside = surroundings(ends, spread, vertices, lengths)
    found: dict[Any, Step] = {}
    with np.errstate(all="ignore"):
        for background in (0, *beside):
            excess = spread - background * lengths[:, None]
            load = first + last + excess
            k = ((last + excess / 2) * load).sum(axis=1) / (load**2).sum(axis=1)
            misfit = last - (k * (3 * k - 2))[:, None] * load
            misfit = np.hypot(misfit, excess - (6 * k * (1 - k))[:, None] * load).max(axis=1)
            size = np.abs(excess).max(axis=1)
            fits = (k > 0) & (k < 1) & (misfit < 0.01 * size) & (size > 1e-8 * np.abs(ends).max())
            found |= {cell: (cell, k[cell], load[cell]) for cell in np.flatnonzero(fits)}
    return list(found.values())


def doubtful(ends: Array, spread: Array, vertices: Array, lengths: Array, scale: float) -> Array:
    """Which cells carry a load that may as well act at a point, beside a support or another load.

    A load that is spread leaves both vertices in balance. One at a point leaves at most one, and
    then its cell stands out from the neighbours.
    """
    left, beside = np.linalg.norm(surroundings(ends, spread, vertices, lengths), axis=-1)
    size = np.linalg.norm(spread, axis=-1)
    unbalanced, stands_out = left > 0.02 * size, size > 2 * beside.max(axis=0) * lengths
    return (size > 1e-3 * scale) & (unbalanced.all(axis=0) | unbalanced.any(axis=0) & stands_out)


def unexplained(
    u: GFEFunction, points: Collection[Any], steps: list[Step], left: Array, noise: float
) -> list[int]:
    """The cells that hold some of the `points` of loads, of which `steps` may not be the whole.

    `left`, ``(2, cells, 3)``, is the load that remains on their vertices. One load in a cell cannot
    leave both in balance. Several can, and may look like one, like a spread load, or like none.
    """
    places: dict[int, list[float]] = {}
    for point in points:
        with suppress(ValueError):  # a load off the mesh has never been solved for
            for cell, k, _ in _inside_cells(u, np.array(point)[:, None]):
                places.setdefault(cell, []).append(k)
    found = {cell: k for cell, k, _ in steps}
    return [
        cell
        for cell, own in places.items()
        if np.ptp([*own, found.get(cell, own[0])]) > 1e-3
        or np.ptp(own) > 1e-9
        or np.abs(left[:, cell]).max() > noise
    ]


def rounding(stiffness: Array, r: Array, lengths: Array) -> tuple[float, float]:
    """The force and the moment that the last digits of u cause, for K ``(2, cells, 6)``."""
    unit = 16 * np.finfo(float).eps / lengths[lengths > 0].min()
    force = unit * np.abs(r).max() * stiffness[..., :3].max()
    return force, force * lengths.max() + unit * stiffness[..., 3:].max()
