"""The sliding rows of an obstacle at one state, with their derivatives.

`sliding.py` writes each such row as a combination of the gap at the five points of a stencil. Here
those points become sites, at which the gap is evaluated. In shapes, k counts the rows.
"""

import autograd.numpy as anp
import numpy as np
import scipy.sparse

from gfe_geom.autodiff.outer import attach, paused
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import TraceCache
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.widening import plus_sparse
from gfe_geom.problems.constraints.layout import ContactLayout
from gfe_geom.problems.constraints.simplices import NodeSimplices
from gfe_geom.problems.constraints.sites import Slopes
from gfe_geom.problems.constraints.sliding import (
    STENCIL,
    Stencils,
    segment_stencils,
    triangle_stencils,
)
from gfe_geom.runtime.aliases import Array, Sparse, Traced
from gfe_geom.spaces.state import State
from gfe_geom.spaces.traced import at_rest


class SlidingContacts:
    """The contact points of the simplices with the ascending `numbers`, at the state `point`.

    Parameters
    ----------
    term : Term
        The gap.
    traces : TraceCache
        That of the `term` at the nodes.

    Attributes
    ----------
    stencils : Stencils
    sites : ContactSites
        The 5 k points of the `stencils`.
    """

    def __init__(
        self, layout: ContactLayout, term: Term, traces: TraceCache, point: State, numbers: Array
    ) -> None:
        self.point = point
        self.numbers = numbers
        self._layout = layout
        self._term = term
        self._nodal_traces = traces
        self._parts = layout.split(numbers)
        found = [
            (segment_stencils if len(part.sites) == 2 else triangle_stencils)(part, self._sample)
            for part in self._parts
        ]
        references, *others = zip(*found, strict=True)
        self.stencils = Stencils(np.concatenate(references, axis=1), *map(np.concatenate, others))
        self.sites = layout.points_in(self._parts, self.stencils.reference)

    @property
    def _traces(self) -> TraceCache:
        return self._nodal_traces.of_all_batches()

    def _sample(self, simplices: NodeSimplices, reference: Array) -> Array:
        """Return the gaps ``(k, s)`` at the points ξ ``(r, k, s)`` of the `simplices`."""
        sites = self._layout.points_in([simplices], reference)
        gaps = sites.values_of_gap(self._term, self.point, self._traces)
        return np.where(np.isnan(gaps), np.inf, gaps).reshape(reference.shape[1:])

    def _combined(self, rows: Array | Sparse) -> Array | Sparse:
        """Return Σ wᵢ rowᵢ over each stencil, for `rows` with one for each of the `sites`."""
        weights = self.stencils.weights
        arrays = weights.flatten(), np.arange(weights.size), np.arange(len(weights) + 1) * STENCIL
        matrix = scipy.sparse.csr_matrix(arrays)
        matrix.eliminate_zeros()  # a point outside the domain may have no gap
        return matrix @ rows

    def _of_sites(self, weights: Array) -> Array:
        """Return the weight ``(5 k,)`` of each of the `sites`, for the rows' `weights` ``(k,)``."""
        return (weights[:, None] * self.stencils.weights).ravel()

    def _coupling(self, weights: Array) -> tuple[Sparse, Sparse]:
        """Return A and C A, both ``(5 k, n · dim)``, where Aᵀ C A is the Hessian due to sliding.

        A holds the gradients at the `sites`, less the first of each stencil, which avoids
        cancellation. C holds the stencils' couplings, times the `weights` ``(k,)``.
        """
        _, gradients = self.sites.gaps(self._term, self.point, self._traces)
        differences = gradients - gradients[np.arange(gradients.shape[0]) // STENCIL * STENCIL]
        blocks = weights[:, None, None] * self.stencils.couplings
        arrays = blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)
        return differences, scipy.sparse.bsr_matrix(arrays).tocsr() @ differences

    def gaps(self) -> tuple[Array, Sparse]:
        """Return the gaps ``(k,)`` of the rows, and their gradients ``(k, n · dim)``."""
        values, gradients = self.sites.gaps(self._term, self.point, self._traces)
        return self._combined(values), self._combined(gradients)

    def plus_hessians(self, matrix: BlockMatrix, weights: Array) -> BlockMatrix:
        """Return `matrix` + Σ weight · ∇²gap, for `weights` ``(k,)``. `matrix` is overwritten."""
        of_sites = self._of_sites(weights)
        self.sites.add_hessians(matrix, self._term, self.point, of_sites, self._traces)
        differences, coupled = self._coupling(weights)
        product = differences.T @ coupled
        return plus_sparse(matrix, (product + product.T) / 2)

    def changes(self, term: Term, wanted: Array, weights: Array) -> tuple[Traced, Traced]:
        """Return the gaps ``(k,)`` and Σ weight · ∇gap, as functions of what is traced in `term`.

        Only the rows in the mask `wanted` need be right.
        """
        with paused():
            _, coupled = self._coupling(weights)
        of_sites = self._of_sites(weights)
        around, force = self.sites.changes(term, self.point, wanted.repeat(STENCIL), of_sites)
        combination = self.stencils.weights
        gaps = anp.sum(anp.reshape(around, combination.shape) * combination, axis=1)
        # A parameter also moves the contact point, which turns the row's gradient.
        rest = at_rest(self.point.space)
        turning = attach(rest, [around], lambda steps: [coupled @ steps.ravel()])
        return gaps, force + turning

    def slopes(self) -> Slopes:
        """Return the slopes at the contact points, with the mean gradient at a kink."""
        centres = self._layout.points_in(self._parts, self.stencils.reference[..., :1])
        slopes = centres.slopes(self._term, centres.values(self.point), self._traces)
        if self.stencils.weights[:, 0].all():
            return slopes
        around = self.sites.slopes(self._term, self.sites.values(self.point), self._traces)
        return slopes._replace(gradients=self._combined(around.gradients))
