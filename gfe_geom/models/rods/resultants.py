"""The force n and moment m in a rod, from the balance of each cell.

The stresses are right only at a cell's two Gauss points. There they equal the projection of the
true ones onto linear functions of the cell's coordinate s. So n is continued linearly, and so is
m + ∫ r′ × n ds, which only applied moments change. A load P at s = k inside a cell adds the step
−P H(s − k), whose projection has the end values −P (1 − k) (1 ∓ 3k).
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfe_geom.forms.assembler import assemble
from gfe_geom.forms.expressions import expression, on_batch
from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Form, terms_of
from gfe_geom.models.rods import densities
from gfe_geom.models.rods.shape import cell_coordinates, cell_nodes, cells_of
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.regions import Points, read_region
from gfe_geom.spaces.state import State

Step = tuple[int, float, Array]  # a cell, k and P


def _sections(u: Field, w: Context) -> Array:
    stress = densities.stresses(densities.strains(u, w), w)
    force, moment = (densities.in_xyz(part, u, w) for part in (stress[:3], stress[3:]))
    return np.concatenate([force, moment, [densities.speed(w) + 0 * stress[0]]])


def _given_steps(loads: Form, u: State) -> Iterator[tuple[int, float, Array]]:
    """The force and moment ``(2, 3)`` of each term at a point inside a cell."""
    for term in terms_of(loads):
        for row in term.on.rows if isinstance(term.on, Points) else ():
            [cell], [[k]] = u.space.grid.locator.find(np.array(row)[:, None])
            if 1e-9 < k < 1 - 1e-9:
                single = dataclasses.replace(term, on=read_region(row))
                pull = -u.vectors(assemble([single], u, 1).vector)
                frames, changes = (each[:, 3:].reshape(-1, 3, 3) for each in (u.values, pull))
                moment = np.cross(frames, changes, axis=1).sum(axis=(0, 2)) / 2
                yield cell, k, np.array([pull[:, :3].sum(axis=0), moment])


def _at_vertices(values: Array, vertices: Array) -> Array:
    """For values ``(2, cells, m)`` at the ends of cells, their sums at each end's vertex."""
    sums = np.zeros((vertices.max() + 1, values.shape[-1]))
    np.add.at(sums, vertices, values)
    return sums[vertices]


def _surroundings(
    ends: Array, spread: Array, vertices: Array, lengths: Array
) -> tuple[Array, Array]:
    """At both ends of each cell, the load on the vertex and that per length on the other cells."""
    own = np.array([np.c_[spread, lengths]] * 2)
    others = _at_vertices(own, vertices) - own
    beside = others[..., :3] / np.where(others[..., 3:] > 0, others[..., 3:], np.inf)
    return _at_vertices(ends * [[[-1]], [[1]]], vertices), beside


def _evident_steps(ends: Array, spread: Array, vertices: Array, lengths: Array) -> list[Step]:
    """The loads inside cells that the lack of balance at both their vertices gives away.

    Such a load shows as (1 − k)(1 − 3k) P and k (3k − 2) P at the vertices, and as 6k (1 − k) P
    spread over the cell, beside what its neighbours carry for each length.
    """
    (first, last), beside = _surroundings(ends, spread, vertices, lengths)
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


def _doubtful(ends: Array, spread: Array, vertices: Array, lengths: Array, scale: float) -> Array:
    """Which cells carry a load that may as well act at a point, beside a support or another load.

    A load that is spread leaves both vertices in balance. One at a point leaves at most one, and
    then its cell stands out from the neighbours.
    """
    left, beside = np.linalg.norm(_surroundings(ends, spread, vertices, lengths), axis=-1)
    size = np.linalg.norm(spread, axis=-1)
    unbalanced, stands_out = left > 0.02 * size, size > 2 * beside.max(axis=0) * lengths
    return (size > 1e-3 * scale) & (unbalanced.all(axis=0) | unbalanced.any(axis=0) & stands_out)


def _line(ends: Array, s: Array) -> Array:
    return ends[0] + s * (ends[1] - ends[0])


def _without(ends: Array, steps: list[Step]) -> Array:
    """The end values ``(2, cells, 3)`` of what is left beside the steps."""
    ends = ends.copy()
    for cell, k, load in steps:
        ends[:, cell] += np.outer([1 - 3 * k, 1 + 3 * k], (1 - k) * load)
    return ends


def _torque(r: Array, n: Array, s: Any) -> Array:
    """∫ r′ × n from 0 to s, for the nodal positions ``(3, k, 3)`` and end forces ``(2, k, 3)``."""
    start, rate = 4 * r[2] - 3 * r[0] - r[1], 4 * (r[0] + r[1] - 2 * r[2])
    return s * sum(
        weight * np.cross(start + share * s * rate, _line(n, share * s))
        for share, weight in ((0, 1 / 6), (0.5, 2 / 3), (1, 1 / 6))
    )


def section_forces(
    u: State, x: Array, on: str | None, coefficients: dict[str, Any], loads: Form | None
) -> tuple[Array, Array]:
    """n and m, each ``(k, 3)``, at the points ``(d, k)`` of the mesh."""
    space, gauss = u.space, u.space.bases[0].X[0]
    if space.grid.dim != 1 or space.orders != [2, 2] or len(gauss) != 2:
        raise ValueError(
            "section_forces needs a function with the elements and quadrature of the rod's "
            "reference. Solve from that, on any mesh."
        )
    term, nodes = expression(_sections, on, coefficients), cell_nodes(space)
    values, lengths = np.zeros((2, space.grid.count, 6)), np.zeros(space.grid.count)
    for batch in space.quadrature(on):
        found = batch.by_cell(on_batch(term, u, batch).swapaxes(0, 1))
        values[:, batch.cells.ravel()] = found[..., :6].swapaxes(0, 1)
        measures = found[..., 6] * batch.by_cell(np.asarray(batch.dx))
        np.add.at(lengths, batch.cells.ravel(), measures.sum(axis=1))
    # On an interval, "ahead" is along x and not along the cell.
    signs = np.sign(np.diff(cell_coordinates(space)[:2], axis=0)).T
    signs = np.ones_like(signs) if space.grid.embedded else signs
    values, r = values * signs, u.values[nodes, :3]

    def to_ends(pair: Array) -> Array:
        return _line(pair, ((np.arange(2) - gauss[0]) / np.diff(gauss))[:, None, None])

    n = to_ends(values[..., :3])
    m = to_ends(values[..., 3:] + [_torque(r, n, s) for s in gauss])
    cells, s = located(u, x, on)
    if loads is None:
        at_ends = m - [0 * m[0], _torque(r, n, 1)]
        forces = _evident_steps(n, n[0] - n[1], nodes[:2], lengths)
        moments = _evident_steps(at_ends, m[0] - m[1], nodes[:2], lengths)
        scale = np.abs(n).max() + np.abs(at_ends).max() / lengths.sum()
        doubtful = np.zeros(len(lengths), bool)
        for ends, line, steps, arm in ((n, n, forces, 1), (at_ends, m, moments, lengths.sum())):
            spread = np.subtract(*_without(line, steps))
            doubtful |= _doubtful(_without(ends, steps), spread, nodes[:2], lengths, scale * arm)
        if len(points := np.flatnonzero(doubtful[cells])):
            warn(
                f"The cell of point {points[0]}, at {x[:, points[0]].tolist()}, may hold a point "
                "load, which u alone does not locate. It is taken as spread over the cell, so the "
                "section forces there may be wrong. Pass the form that was solved as loads=."
            )
    else:
        given = list(_given_steps(loads, u))
        forces, moments = ([(cell, k, both[i]) for cell, k, both in given] for i in (0, 1))
    n, m = _without(n, forces)[:, cells], _without(m, moments)[:, cells]
    force, moment = _line(n, s), _line(m, s) - _torque(r[:, cells], n, s)
    for cell, k, load in forces:
        beyond = (cells == cell) & (s[:, 0] > k)
        force[beyond] -= load
        moment[beyond] += _torque(r[:, cell], np.array([load, load]), s[beyond])
        moment[beyond] -= _torque(r[:, cell], np.array([load, load]), k)
    for cell, k, load in moments:
        moment[(cells == cell) & (s[:, 0] > k)] -= load
    return force * signs[cells], moment * signs[cells]


def located(u: State, x: Array, on: str | None) -> tuple[Array, Array]:
    """The cells ``(k,)`` and coordinates ``(k, 1)`` of points. At a vertex, a cell of `on` wins."""
    cells, s = np.zeros(x.shape[1], int), np.zeros(x.shape[1])
    for which, batch in u.space.locate(x):
        cells[which], s[which] = batch.cells[0], batch.reference[0, 0]
    own, ends = cells_of(u.space, on), cell_nodes(u.space)[:2]
    for point in np.flatnonzero(~np.isin(cells, own)):
        end = int(s[point] > 0.5)
        sides, others = np.nonzero(ends[:, own] == ends[end, cells[point]])
        if abs(s[point] - end) > 1e-9 or not len(others):
            raise ValueError(
                f"Point {point}, at {x[:, point].tolist()}, is outside this rod's subdomain "
                f"{on!r}. Ask the rod that lies there."
            )
        cells[point], s[point] = own[others[0]], sides[0]
    return cells, s[:, None]
