"""Topological defects, found from nodal values alone."""

from dataclasses import dataclass

import numpy as np

from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.functions.defects.pieces import Pieces
from gfe_geom.functions.defects.search import Found, in_plane, in_space
from gfe_geom.functions.defects.spins import spins_of
from gfe_geom.runtime.aliases import Array


@dataclass(frozen=True, eq=False, repr=False)
class Defects:
    """The result of `defects`. Its length is their number k."""

    positions: Array
    """Where the linear interpolant of the nodal directions vanishes, or is least, ``(d, k)``."""
    charges: Array
    """``(k,)``: turns, counted anticlockwise, or the degree of a point defect in space."""
    normals: Array
    """``(d, k)``: of a face that a line pierces, the normal that the turns go round; else zero."""
    cells: Array
    """``(k,)``: a cell that holds each, counted through the parts of a mixed mesh."""
    by_cell: Array
    """For each cell of the mesh, the charge of its points and of the lines that cross it."""

    def __len__(self) -> int:
        return len(self.charges)

    def __repr__(self) -> str:
        pairs = zip(*np.unique(self.charges, return_counts=True), strict=True)
        return f"<Defects: {', '.join(f'{n} of charge {q:g}' for q, n in pairs) or 'none'}>"


def defects(u: GFEFunction, *, factor: int | None = None, axis: Array | None = None) -> Defects:
    """Find vortices and disclinations, and in three dimensions point defects and lines.

    Neighbouring nodal values are taken to be joined by the shortest way. A line is given by the
    faces that it pierces. What has which charge is listed in :doc:`howto/defects`.

    Parameters
    ----------
    u : GFEFunction
        Into a sphere, a space of lines, SO(2) or SO(3); or a vector field, whose zeros are found.
        Other linear targets, hyperbolic ones and SPD matrices have no defects.
    factor : int, optional
        The factor of a product. It is needed unless just one is a sphere, lines or rotations.
    axis : array ``(3,)``, optional
        For vectors and lines in R³: count the turns of their part across this axis, which finds
        the cores of a magnet's vortices. Values within 30° of one plane have its normal by default.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = gfe.GFESpace.lagrange(skfem.MeshQuad(), Hypersphere(1))
    >>> found = gfe.defects(space.interpolate(lambda x: (x.T - 0.5) / 0.5**0.5))
    >>> found.charges, found.positions.T.round(6)
    (array([1.]), array([[0.5, 0.5]]))
    """
    state = state_of(u, whole_for="defects")
    grid, d = state.space.grid, state.space.grid.dim
    if d == 1:
        raise ValueError("Defects need a domain of two or three dimensions, and this has one.")
    layout, spins = spins_of(state, factor, axis, d)
    found = Found.nothing(grid.coordinates, grid.count)
    if spins is not None:
        found = (in_plane if d == 2 else in_space)(Pieces(grid, layout, spins), spins)
    order = np.lexsort((*found.positions.T[::-1], found.cells))
    return Defects(
        found.positions[order].T,
        found.charges[order],
        found.normals[order].T,
        found.cells[order],
        found.by_cell,
    )
