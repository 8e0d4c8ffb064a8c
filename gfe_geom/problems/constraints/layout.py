"""Where an obstacle has rows: at its sites, and on the simplices at which it has been sharp."""

import numpy as np

from gfe_geom.problems.constraints.simplices import (
    SHARP_TURN,
    NodeSimplices,
    TangentPlanes,
    simplices_of,
)
from gfe_geom.problems.constraints.sites import ContactSites, Slopes
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.nodes.regions import Points, Region


def _nodes_of_quadrature(
    space: Discretisation, batches: list[Batch]
) -> tuple[Array, Array, Array, Array | None]:
    """Return the nodes of a lumped quadrature, each with a cell of it, its ξ and any normal.

    The normal is the mean of those of the facets round the node.
    """
    cells = np.full(space.count, -1)
    reference = np.zeros(space.numbering.reference.shape)
    normals = np.zeros(space.nodes.shape)
    for batch in batches:
        shapes = batch.shapes(space.numbering.layouts[0])
        nodes = shapes.nodes[:, shapes.values[..., 0].argmax(axis=1)]  # (B, Q, L)
        cells[nodes] = batch.part.offset + batch.cells[:, None]
        reference[:, nodes] = batch.reference[:, None]
        if batch.normal is not None:
            weighted = np.moveaxis(batch.normal * batch.dx, 0, 2)
            np.add.at(normals.T, nodes.reshape(batch.shape), weighted)
    nodes = np.flatnonzero(cells >= 0)
    if all(batch.normal is None for batch in batches):
        return nodes, cells[nodes], reference[:, nodes], None
    lengths = np.linalg.norm(normals[:, nodes], axis=0)
    unit = normals[:, nodes] / np.where(lengths > 0, lengths, 1)
    return nodes, cells[nodes], reference[:, nodes], unit


def _sites_of(space: Discretisation, on: Region) -> ContactSites:
    """Return the sites of a region: its nodes, or the points that it lists."""
    numbering = space.numbering
    batches = space.quadrature(on)  # across ranks this communicates, which is not allowed later
    if isinstance(on, Points):
        cells = np.full(on.count, -1)
        reference = np.zeros((len(numbering.reference), on.count))
        for batch in batches:
            assert batch.selection is not None
            cells[batch.selection.indices] = batch.part.offset + batch.cells[0]
            reference[:, batch.selection.indices] = batch.reference[:, 0]
        return ContactSites(space, cells, reference)
    if on is None or space.grid.resolve(on)[0] == "nodes":
        nodes = np.flatnonzero(numbering.cells >= 0) if on is None else space.boundary_nodes(on)
        cells, reference, normals = numbering.cells[nodes], numbering.reference[:, nodes], None
    else:
        batches = space.quadrature(on, lumped=True)
        nodes, cells, reference, normals = _nodes_of_quadrature(space, batches)
    return ContactSites(space, cells, reference, nodes=nodes, normals=normals)


class ContactLayout:
    """Where an obstacle has rows on one space. It is shared by the obstacle at all times.

    Attributes
    ----------
    sites : ContactSites
        The nodes of the region, or its points.
    segments, triangles : NodeSimplices
        All those between neighbouring nodes of the region.
    sliding : int array
        The simplices that have a row, ascending. Triangles are numbered after the segments.
    """

    def __init__(self, space: Discretisation, on: Region) -> None:
        self.on = on
        self.sites = _sites_of(space, on)
        self.segments = simplices_of(self.sites, on, corners=2)
        self.sliding = np.empty(0, np.int64)

    @cached_property
    def triangles(self) -> NodeSimplices:
        return simplices_of(self.sites, self.on, corners=3)

    def split(self, numbers: Array) -> list[NodeSimplices]:
        """Return the segments and the triangles with the ascending `numbers`, if any."""
        count = len(self.segments.cells)
        parts = [self.segments.take(numbers[numbers < count])]
        if (numbers >= count).any():
            parts.append(self.triangles.take(numbers[numbers >= count] - count))
        return [part for part in parts if len(part.cells)]

    def sharp(self, slopes: Slopes, turn: float = SHARP_TURN) -> Array:
        """Return the numbers of the simplices over which the normal turns by more than `turn`."""
        if not len(self.segments.cells):
            return np.empty(0, np.int64)
        planes = TangentPlanes(slopes)
        segments = planes.sharp_segments(self.segments, turn)
        if not len(segments):
            return segments
        triangles = planes.sharp_triangles(self.triangles, self.segments.take(segments))
        return np.r_[segments, len(self.segments.cells) + triangles]

    def points_in(self, parts: list[NodeSimplices], reference: Array) -> ContactSites:
        """Return the sites at ξ ``(r, k, s)`` in the simplices of all `parts`, s in each."""
        samples = reference.shape[2]
        cells = np.concatenate([part.cells for part in parts]).repeat(samples)
        normals = self.sites.normals
        if normals is not None:
            means = np.hstack([normals[:, part.sites].sum(axis=1) for part in parts])
            normals = (means / np.maximum(np.linalg.norm(means, axis=0), 1e-300)).repeat(samples, 1)
        points = reference.reshape(len(reference), -1)
        return ContactSites(self.sites.space, cells, points, normals=normals)
