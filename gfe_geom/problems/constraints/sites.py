"""The *sites* at which an obstacle holds, and its gap there, with derivatives.

A gap is a density that reads only the value of the field. So the assembler's backends evaluate it,
on batches with one site in each lane. Sites at nodes need no interpolation: see `SiteValues`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gfe_geom.autodiff.outer import attach
from gfe_geom.forms.pointwise.backends import Backends
from gfe_geom.forms.pointwise.contraction import cell_jacobians
from gfe_geom.forms.pointwise.density import BatchDensity
from gfe_geom.forms.pointwise.local import Local
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import TraceCache
from gfe_geom.forms.traced import energy_tape, explained, interpolated, raw_tests
from gfe_geom.geometry.protocols.lanes import to_points
from gfe_geom.interpolation.base import Jet, Need, Shapes
from gfe_geom.interpolation.lagrange import LagrangeJet
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array, Sparse, Traced
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch, cell_batches, point_batches
from gfe_geom.spaces.state import State, naming_cells
from gfe_geom.spaces.traced import at_rest

_FEW_NODES = 256  # up to which one batch of single points is quicker than several of cells
_ROUNDING = 1e-13  # of a site's largest derivative: a shape function that should vanish there


class SiteValues(State):
    """Values at k sites, as a state with a row for each. They need not come from any one field.

    On a batch of the sites, each lane is a cell with one node and the shape function 1. Positions
    and coefficients are still those of the true cell. On other batches the field is `origin`.
    """

    def __init__(self, origin: State, points: list[Array], sites: "ContactSites") -> None:
        super().__init__(origin.space, points)
        self.origin = origin
        self.sites = sites

    def jet(self, index: int, batch: Batch, need: Need) -> Jet:
        if batch not in self.sites.batches:
            return self.origin.jet(index, batch, need)
        blocks, lanes = batch.shape
        slopes = np.zeros((blocks, 1, batch.part.coordinates, lanes))
        shapes = Shapes(self.sites.batches[batch][:, None], np.ones((1, 1, lanes)), slopes)
        return LagrangeJet(self.tangents[index], shapes)  # all rules agree on a single node

    def moved(self, steps: Array) -> "SiteValues":
        """Return the values at the ends of `steps`, ``(k, dim)``."""
        return SiteValues(self.origin, self.exp(steps).points, self.sites)


class Slopes(NamedTuple):
    """The `gaps` ``(k,)`` of some site `values`, and their `gradients` ``(k, dim)`` in those."""

    values: SiteValues
    gaps: Array
    gradients: Array


def _finite_or_zero(array: Array) -> Array:
    """Return `array` with zeros for NaN and infinity.

    A distance has no derivative at its centre, which does no harm while that is no contact.
    """
    return np.where(np.isfinite(array), array, 0.0)


def _node_batches(
    space: Discretisation, cells: Array, reference: Array
) -> Iterator[tuple[Array, Batch]]:
    """Yield batches like `point_batches`, for points that have few different coordinates ξ.

    Cells with the same ξ share their shape functions, and so fill the lanes of many blocks.
    """
    # Irrational weights give each of the few ξ a number of its own.
    kinds = np.sqrt([2, 3, 5])[: len(reference)] @ reference
    for index, part in enumerate(space.grid.parts):
        is_in_part = (cells >= part.offset) & (cells < part.offset + part.count)
        for kind in np.unique(kinds[is_in_part]):
            sites = np.flatnonzero(is_in_part & (kinds == kind))
            rule = reference[:, sites[:1]], np.ones(1)
            local = cells[sites] - part.offset
            for batch in cell_batches(space.grid, index, local, *rule, space.batch_size):
                yield sites[: batch.cells.size], batch
                sites = sites[batch.cells.size :]


class ContactSites:
    """k points of a space's mesh.

    Parameters
    ----------
    cells, reference : arrays, ``(k,)`` and ``(r, k)``
        The cell of each in the grid, or -1 to leave it out, and its coordinates ξ there.
    nodes : array, ``(k,)``, optional
        If each site is a node, its number.
    normals : array, ``(d, k)``, optional
        ``w.n``.

    Attributes
    ----------
    batches : dict
        For each batch, the site in each of its lanes, ``(B, L)``.
    """

    def __init__(
        self,
        space: Discretisation,
        cells: Array,
        reference: Array,
        *,
        nodes: Array | None = None,
        normals: Array | None = None,
    ) -> None:
        self.space = space
        self.cells = cells
        self.reference = reference
        self.nodes = nodes
        self.normals = normals
        self.count = len(cells)
        # A factor of lower order must be interpolated at the nodes of the others.
        self._own_nodes = nodes if len(space.numbering.layouts) == 1 else None
        self.batches: dict[Batch, Array] = {}
        if nodes is None or self.count <= _FEW_NODES:
            found = point_batches(space.grid, cells, reference, space.batch_size)
        else:
            found = _node_batches(space, cells, reference)
        for indices, batch in found:
            sites = indices.reshape(batch.shape).astype(np.int32)
            batch.dx = np.ones(batch.shape)
            batch.lumped = self._own_nodes is not None
            batch.normal = None if normals is None else normals[:, sites]
            self.batches[batch] = sites

    @cached_property
    def counted(self) -> Array:
        """The mask ``(k,)`` of the sites that this rank counts in a sum over all ranks."""
        counted = np.zeros(self.count, bool)
        if self.nodes is not None:
            is_own = np.zeros(self.space.count, bool)
            is_own[self.space.team.own] = True
            return is_own[self.nodes]
        for batch, sites in self.batches.items():
            counted[sites] = batch.counted(np.ones(batch.shape)) > 0
        return counted

    def first_of(self, sites: Array) -> Array:
        """Return one site of each column of the nodal `sites` ``(c, k)``, the same on all ranks."""
        if not self.space.team.is_shared or self.nodes is None:
            return sites[0]
        numbers = np.vectorize(self.space.number)(self.nodes[sites])
        return sites[numbers.argmin(axis=0), np.arange(sites.shape[1])]

    def position(self, site: int) -> Array:
        """Return the coordinates ``(d,)`` of a site."""
        batch, sites = next(each for each in self.batches.items() if site in each[1])
        return batch.positions()[:, sites == site][:, 0]

    def values(self, u: State) -> SiteValues:
        """Return the values of `u` at the sites, on the manifold."""
        if self._own_nodes is not None and self.count == self.space.count:
            values = SiteValues(u, u.points, self)
            values.tangents = u.tangents
            return values
        if self._own_nodes is not None:
            return SiteValues(u, [points[self._own_nodes] for points in u.points], self)
        points = [np.repeat(own[:1], self.count, axis=0) for own in u.points]
        for batch, sites in self.batches.items():
            for index, factor in enumerate(self.space.factors):
                field = u.jet(index, batch, Need.VALUE).field
                points[index][sites.ravel()] = factor.rule.nearest(to_points(field[:, 0]))
        return SiteValues(u, points, self)

    def field(self, u: State) -> State:
        """Return the state whose jets on the `batches` are those of `u`, at the least cost."""
        return u if self._own_nodes is None else self.values(u)

    def cell_nodes(self, batch: Batch) -> list[Array]:
        """Return for each factor the nodes ``(B, m, L)`` of the jets of `field` on a batch."""
        factors = self.space.factors
        if self._own_nodes is None:
            return [batch.nodes(factor.layout) for factor in factors]
        return [self._own_nodes[self.batches[batch][:, None]].astype(np.int32)] * len(factors)

    def _evaluated(
        self, term: Term, u: State, order: int, traces: TraceCache, wanted: Array | None = None
    ) -> Iterator[tuple[Array, Local]]:
        """Yield the sites and the gap of each batch, or of those that hold any `wanted` site."""
        backends = Backends(u, order, None, traces)
        backends.verify(term)
        for batch, sites in self.batches.items():
            if wanted is None or wanted[sites].any():
                with naming_cells(batch), np.errstate(all="ignore"):
                    local = backends.evaluate([term], batch)
                yield sites, local

    def values_of_gap(self, term: Term, u: State, traces: TraceCache) -> Array:
        """Return the gap `term` of `u` at the sites, ``(k,)``."""
        gaps = np.full(self.count, np.inf)
        for sites, local in self._evaluated(term, self.field(u), 0, traces):
            gaps[sites] = local.density
        return gaps

    def slopes(
        self, term: Term, values: SiteValues, traces: TraceCache, wanted: Array | None = None
    ) -> Slopes:
        """Return the gap `term` of these `values`. It is infinite at sites that are skipped."""
        gaps = np.full(self.count, np.inf)
        gradients = np.zeros((self.count, self.space.target.dim))
        for sites, local in self._evaluated(term, values, 1, traces, wanted):
            gaps[sites] = local.density
            for factor, jet, flux in zip(self.space.factors, local.jets, local.flux, strict=True):
                gradients[sites, factor.steps] = jet.cell_forces(flux)[:, 0].mT
        return Slopes(values, gaps, _finite_or_zero(gradients))

    def gaps(
        self, term: Term, u: State, traces: TraceCache, slopes: Slopes | None = None
    ) -> tuple[Array, Sparse]:
        """Return the gaps ``(k,)`` of `u`, and their gradients ``(k, n · dim)`` in its values.

        If the `slopes` of `u` are given, sites at nodes need no evaluation.
        """
        dim = self.space.target.dim
        shape = self.count, self.space.count * dim
        if self._own_nodes is not None:
            _, gaps, gradients = slopes or self.slopes(term, self.values(u), traces)
            columns = self._own_nodes[:, None] * dim + np.arange(dim)
            arrays = gradients.ravel(), columns.ravel(), np.arange(self.count + 1) * dim
            return gaps, scipy.sparse.csr_matrix(arrays, shape)
        gaps = np.full(self.count, np.inf)
        matrix = scipy.sparse.csr_matrix(shape)
        for sites, local in self._evaluated(term, u, 1, traces):
            gaps[sites] = local.density
            for factor, jet, flux in zip(self.space.factors, local.jets, local.flux, strict=True):
                entries = _finite_or_zero(jet.cell_forces(flux))  # (B, m, dim of the factor, L)
                largest = np.abs(entries).max(axis=(1, 2), keepdims=True)
                entries[np.abs(entries) < _ROUNDING * largest] = 0
                nodes = local.batch.nodes(factor.layout)[:, :, None]
                columns = nodes * dim + np.arange(dim)[factor.steps, None]
                rows = np.broadcast_to(sites[:, None, None], entries.shape)
                places = rows.ravel(), columns.ravel()
                matrix += scipy.sparse.csr_matrix((entries.ravel(), places), shape)
        return gaps, matrix

    def changes(self, term: Term, u: State, wanted: Array, weights: Array) -> tuple[Traced, Traced]:
        """Return the gaps ``(k,)`` and Σ weight · ∇gap, as functions of what is traced in `term`.

        Only batches with a `wanted` site are evaluated.
        """
        batches = [batch for batch, sites in self.batches.items() if wanted[sites].any()]
        gaps = []
        fluxes = []
        for batch in batches:
            density = BatchDensity(term, interpolated(u, batch, 1))
            with explained(term):
                tape = energy_tape(density)
                gaps.append(tape.outputs[0])
                fluxes += tape.pull([weights[self.batches[batch]]])

        def of_gaps(adjoint: Array) -> list[Array]:
            return [adjoint[self.batches[batch]] for batch in batches]

        def of_fluxes(steps: Array) -> list[Array]:
            return [test for batch in batches for test in raw_tests(u, batch, steps)]

        traced_gaps = attach(np.zeros(self.count), gaps, of_gaps)
        return traced_gaps, attach(at_rest(self.space), fluxes, of_fluxes)

    def add_hessians(
        self, matrix: BlockMatrix, term: Term, u: State, weights: Array, traces: TraceCache
    ) -> None:
        """Add Σ weight · ∇²gap to `matrix`, for `weights` ``(k,)``."""
        starts = [factor.steps.start for factor in self.space.factors]
        for sites, local in self._evaluated(term, self.field(u), 2, traces, weights != 0):
            places = list(zip(self.cell_nodes(local.batch), starts, strict=True))
            for (a, b), blocks in cell_jacobians(local, None).items():
                weighted = _finite_or_zero(blocks) * weights[sites][:, None, None, None, None]
                matrix.add(places[a], places[b], weighted)
