"""The prolongation to a refined mesh: of a space, of its functions and of its fixed nodes."""

import dataclasses
from typing import Any

import numpy as np

from gfe_geom.adaptivity.children import linear_weights
from gfe_geom.adaptivity.refinement import subdivided
from gfe_geom.forms.form import Form, terms_of
from gfe_geom.problems.constraints.restriction import Restriction
from gfe_geom.problems.fixed import Condition, Tie, conditions_of, free_unknowns
from gfe_geom.problems.pairing import NodePairs, named_node, pairs_of_tie
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.cells.elements import cell_basis, facet_nodes, shape_values
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.mesh.periods import translated_partners
from gfe_geom.spaces.mesh.topology import Facets
from gfe_geom.spaces.nodes.between import Between, NodeList
from gfe_geom.spaces.nodes.numbering import Layout
from gfe_geom.spaces.sections import SECTION_COORDINATES, frames_at
from gfe_geom.spaces.state import State

# A shape function's value below this is rounding, and is set to zero. An old node is then
# recognised by its single weight, and keeps its value exactly.
_ZERO_SHAPE_VALUE = 1e-12


class Transfer:
    """The refinement of the `marked` cells (a mask) of a space, and the prolongation to it.

    New nodes are found in their parent cells and not by their position, so the sides of a slit stay
    apart. Sides that the conditions `fixed` tie are refined alike.

    Attributes
    ----------
    old, new : Discretisation
        The two spaces, which have the same elements, rules and quadrature.
    meshes : list of skfem.Mesh
        The refined parts.
    children : list of Children
        The cells of each part of `new`, with their corners in the order of its basis.
    """

    def __init__(self, old: Discretisation, marked: Array, fixed: Any = None) -> None:
        ties = [pairs_of_tie(old, tie) for tie in conditions_of(fixed, Tie)]
        tied = [_vertex_pairs(old, pairs) for pairs in ties if _are_copies(old, pairs)]
        tied = [vertices for vertices in tied if vertices.size]
        self.meshes, parts = subdivided(old.grid.meshes, old.grid.vertices, marked, tied)
        bases = [
            cell_basis(mesh, basis.elem, quadrature=(basis.X, basis.W))
            for mesh, basis in zip(self.meshes, old.bases, strict=True)
        ]
        self.old = old
        self.new = Discretisation(bases, old.target, old.interpolation, old.orders)
        self.children = []
        for children, basis in zip(parts, bases, strict=True):
            # A basis of high order sorts the corners of its cells.
            same_vertex = basis.mesh.t.T[:, :, None] == children.vertices[:, None]
            self.children.append(children.ordered(same_vertex.argmax(axis=2)))
        if old.sections is not None:  # a jointed rod also hands down its unloaded frames
            [cells] = self.children
            in_parent = cells.corners[..., 0] @ [1 - SECTION_COORDINATES, SECTION_COORDINATES]
            self.new.sections = frames_at(old.sections, cells.parents[:, None], in_parent)

    def stencils(self, old: Layout, new: Layout, index: int) -> tuple[Array, Array, Array]:
        """Return the interpolation stencils of the k nodes of the layout `new` in part `index`.

        These are the nodes ``(k,)``, the nodes ``(k, m)`` of the layout `old` in the parent cell of
        each, and the values φ ``(k, m)`` of their shape functions there.
        """
        children = self.children[index]
        element = new.elements[index]
        nodes, first = np.unique(new.cell_nodes[index], return_index=True)
        local, cells = np.divmod(first, len(children.parents))
        weights = linear_weights(element.refdom, element.doflocs)[local]
        in_parent = np.einsum("kc,kcd->dk", weights, children.corners[cells])
        phi = shape_values(old.elements[index], in_parent).T
        phi[np.abs(phi) < _ZERO_SHAPE_VALUE] = 0
        return nodes, old.cell_nodes[index][:, children.parents[cells]].T, phi

    def prolong(self, u: State) -> State:
        """Return the function `u` of the old space as one of the new.

        A new node gets exp_p(Σ φᵢ log_p uᵢ), where p is the old nodal value uᵢ of the largest φᵢ.
        Unlike the space's own interpolation, this exists for every rule and in ill-posed cells,
        such as those at a defect.
        """
        new_points = []
        for old, new, old_points in zip(self.old.factors, self.new.factors, u.points, strict=True):
            points = np.tile(old_points[0], (self.new.count, 1))
            for index in range(len(self.children)):
                nodes, sources, phi = self.stencils(old.layout, new.layout, index)
                points[nodes] = old_points[sources[np.arange(len(nodes)), phi.argmax(axis=1)]]
                between = np.count_nonzero(phi, axis=1) > 1
                if not between.any():
                    continue
                at = old.geometry.at(points[nodes[between]])
                steps: Any = 0
                for weight, source in zip(phi[between].T, sources[between].T, strict=True):
                    # A value without weight may lie in the cut locus, so p stands in for it.
                    targets = np.where(weight[:, None], old_points[source], at.points)
                    steps = steps + weight[:, None] * at.log(targets)
                points[nodes[between]] = at.exp(np.asarray(steps))
            new_points.append(points)
        return State(self.new, new_points)

    def form(self, form: Form) -> Any:
        """Return a form of the old space with new indices for the nodes that it lies `between`."""
        terms = []
        for term in terms_of(form):
            on = term.on
            if isinstance(on, Between) and isinstance(on.region, NodeList):
                on = Between(self._same_nodes(on.region), self._same_nodes(on.other))
            terms.append(term if on is term.on else dataclasses.replace(term, on=on))
        return form._with_terms(terms)  # noqa: SLF001

    @cached_property
    def _new_of_old(self) -> Array:
        """For each old node, the new one in the same place, or -1 if there is none."""
        new_of_old = np.full(self.old.count, -1)
        for layouts in zip(self.old.numbering.layouts, self.new.numbering.layouts, strict=True):
            for index in range(len(self.children)):
                nodes, sources, phi = self.stencils(*layouts, index)
                is_old = np.count_nonzero(phi, axis=1) == 1
                new_of_old[sources[is_old][phi[is_old] != 0]] = nodes[is_old]
        return new_of_old

    def _same_nodes(self, old_nodes: Any) -> NodeList:
        """Return the nodes of the new space that lie where a `NodeList` of the old one does."""
        found = self._new_of_old[list(old_nodes.indices)]
        if found.min() < 0:
            raise ValueError(
                f"The finer mesh has no node at the node {old_nodes.indices[found.argmin()]} of a "
                "form between nodes. Give between a vertex, or the coordinates of that point."
            )
        return NodeList(tuple(found.tolist()))

    def fixed(self, fixed: Any) -> Any:
        """Return an argument ``fixed=`` of the old space as one of the new. Names hold for both."""
        if fixed is None or isinstance(fixed, str | Restriction):
            return fixed
        if isinstance(fixed, list | tuple) and any(map(_is_condition, fixed)):
            plain = [each for each in fixed if not _is_condition(each)]
            return [self.fixed(each) for each in fixed if _is_condition(each)] + [self.fixed(plain)]
        if isinstance(fixed, Tie):
            return self._tie(fixed)
        if _is_condition(fixed):
            return dataclasses.replace(fixed, nodes=self.fixed(fixed.nodes))
        held = self.old.active & ~free_unknowns(self.old, fixed)
        return self._fixed_nodes(np.asarray(held.any(axis=1)))

    def _tie(self, tie: Tie) -> Tie:
        """Return a `tie` of the old space as one of the new. Tied facets stay tied as a whole."""
        if isinstance(tie.nodes, str) and isinstance(tie.others, str):
            return tie
        pairs = pairs_of_tie(self.old, tie)
        ends = pairs.nodes, pairs.others
        if _are_copies(self.old, pairs) or (pairs.nodes == pairs.nodes[0]).all():
            # As masks, the two sets are paired by position.
            sets = (self._fixed_nodes(np.isin(np.arange(self.old.count), end)) for end in ends)
            nodes, others = (np.isin(np.arange(self.new.count), each) for each in sets)
        else:
            nodes, others = map(self._isolated_nodes, ends)
        return dataclasses.replace(tie, nodes=nodes, others=others)

    def _isolated_nodes(self, nodes: Array) -> Array:
        """Return the new nodes that are the old tied `nodes`, in their order."""
        same = self._new_of_old[nodes]
        mask = np.isin(np.arange(self.old.count), nodes)
        if (same < 0).any() or len(self._fixed_nodes(mask)) > mask.sum():
            raise ValueError(
                f"It is not clear how the Tie of {named_node(self.old, nodes[0])} pairs the nodes "
                "of a finer mesh. Pass fixed= as a function from a space to its conditions."
            )
        return same

    def _fixed_nodes(self, held: Array) -> Array:
        """Return the new nodes to fix, given the mask `held` of the fixed old nodes.

        An outer facet all of whose nodes are fixed stays fixed as a whole. Any other fixed node is
        an isolated point. Raise if two of those share a cell, since they might mean an edge.
        """
        old = self.old.numbering.layouts
        new = self.new.numbering.layouts
        old_facets: Facets = []
        for element, nodes, outer in zip(
            old[0].elements, old[0].cell_nodes, self.old.grid.boundary, strict=True
        ):
            all_held = [held[nodes[local]].all(axis=0) for local in facet_nodes(element)]
            old_facets.append(outer & all_held)
        isolated = held.copy()
        for layout in old:
            isolated[layout.on_facets(old_facets)] = False
        for nodes in old[0].cell_nodes:
            crowded = isolated[nodes].sum(axis=0) > 1
            if crowded.any():
                pair = [int(i) for i in nodes[:, crowded.argmax()] if isolated[i]][:2]
                raise ValueError(
                    f"The fixed nodes {pair} share a cell but lie on no fixed facet of the "
                    "boundary, so it is not clear which new nodes to fix. Pass fixed= as names, or "
                    "as a function from a space to its fixed nodes."
                )

        new_facets = []
        for mask, children, mesh in zip(old_facets, self.children, self.meshes, strict=True):
            parent_facets = children.parent_facets(mesh.refdom)
            new_facets.append((parent_facets >= 0) & mask[parent_facets, children.parents])
        found = [layout.on_facets(new_facets) for layout in new]
        if isolated.any():
            for old_layout, new_layout in zip(old, new, strict=True):
                for index in range(len(self.children)):
                    nodes, sources, phi = self.stencils(old_layout, new_layout, index)
                    found.append(nodes[(isolated[sources] | (phi == 0)).all(axis=1)])
        return np.unique(np.concatenate(found))


def _are_copies(space: Discretisation, pairs: NodePairs) -> bool:
    """Tell whether `pairs` are those of two translated sets, each node with the one opposite."""
    if pairs.are_sides or space.grid.dim == 1:
        return pairs.are_sides
    partners, is_missed = translated_partners(*space.nodes.T[[pairs.nodes, pairs.others]])
    return not is_missed.any() and bool((partners == np.arange(len(partners))).all())


def _vertex_pairs(space: Discretisation, pairs: NodePairs) -> Array:
    """Return those `pairs` of nodes that are vertices, by the numbers of these, ``(2, k)``."""
    vertex_of = np.full(space.count, -1)
    layout = space.numbering.layouts[0]
    for index, vertices in enumerate(space.grid.vertices):
        element = layout.elements[index]
        at_corner = linear_weights(element.refdom, element.doflocs).argmax(axis=0)
        vertex_of[layout.cell_nodes[index][at_corner]] = vertices
    both = vertex_of[[pairs.nodes, pairs.others]]
    return both[:, (both >= 0).all(axis=0)]


def _is_condition(fixed: Any) -> bool:
    """Tell whether `fixed` is or contains a name or a `Condition`, and is not just bare nodes."""
    if isinstance(fixed, list | tuple):
        return any(map(_is_condition, fixed))
    return isinstance(fixed, str | Condition)
