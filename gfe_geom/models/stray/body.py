"""The stray field of bodies of tetrahedra.

The potential is u₀ + V σ. Here u₀ solves Poisson's equation inside and is zero on the surface, and
the single layer V carries the charge σ = M·n - ∂ₙu₀. The two are orthogonal in the energy, which is
μ₀/2 times ∫ |∇u₀|² + ⟨σ, V σ⟩. So it is symmetric as it stands, and bodies need not be connected.
An interface between two materials counts as surface, with the jump of σ across it.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from gfe_geom.linear.direct import Factorisation
from gfe_geom.linear.matrix import BlockMatrix, Pattern
from gfe_geom.models.stray.faces import SingleLayer, areas_of
from gfe_geom.models.stray.simplices import Simplices
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.threads import serial_blas

_JUMP = 0.1  # of the largest Mₛ, from which a face is an interface
_MOST_INTERFACES = 2  # for each face of the surface


def _rows(values: Array, columns: Array, width: int) -> Sparse:
    """A matrix with the same number of entries in each row."""
    starts = values[0].size * np.arange(len(values) + 1)
    return scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(values), width))


def charged_faces(mesh: Simplices, saturation: Array) -> tuple[Array, Array]:
    """The nodes ``(f, 3)`` of the surface and the interfaces, and their cells ``(f, 2)``.

    A face of the surface has its cell twice. Where Mₛ changes gently, or between so many cells
    that those faces fill the body, u₀ takes the charges instead.
    """
    facets, index = mesh.facets()
    order, counts = index.ravel().argsort(kind="stable"), np.bincount(index.ravel())
    cells = order[np.c_[counts.cumsum() - counts, counts.cumsum() - 1]] // 4
    outer = counts == 1
    jumps = np.ptp(saturation[cells], axis=1) > _JUMP * saturation.max()
    chosen = outer | jumps if jumps.sum() <= _MOST_INTERFACES * outer.sum() else outer
    return facets[chosen], cells[chosen]


class Body:
    """The single layer on the `charged_faces` of `mesh`, and the Poisson problem between them."""

    def __init__(self, mesh: Simplices, faces: Array, owners: Array) -> None:
        self.mesh, self.faces, self.owners, n = mesh, faces, owners, len(mesh.points)
        corners, gradients = mesh.points[faces], mesh.gradients()
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        outward = corners[:, 0] - mesh.points[mesh.cells[owners[:, 0]]].mean(axis=1)
        self.areas, self.layer = areas_of(corners), SingleLayer(corners)
        signs = np.sign((normals * outward).sum(axis=1))
        self.normals = normals * (signs / (2 * self.areas))[:, None]
        shares = np.bincount(self.faces.ravel(), self.areas.repeat(3), n)
        #: From charges at the nodes to densities on the faces, with the same total.
        self.smear = _rows(1 / shares[self.faces], self.faces, n)
        self.inside = (np.bincount(mesh.cells.ravel(), minlength=n) > 0) & (shares == 0)
        self.factors: Factorisation | None = None
        if self.inside.any():
            local = mesh.volumes()[:, None, None] * (gradients @ gradients.mT)
            matrix = BlockMatrix(Pattern([[mesh.cells.T]], n, mesh.points.T), 1)
            nodes = np.ascontiguousarray(mesh.cells[:, :, None], np.int32), 0
            matrix.add(nodes, nodes, local.reshape(-1, 4, 4, 1, 1, 1))
            self.coupling = self.smear @ matrix.tocsr()
            self.factors = Factorisation(
                matrix, self.inside[:, None], matrix.diagonal_blocks()[:, 0]
            )
            with serial_blas():
                self.factors.general()

    def potentials(self, charges: Array, densities: Array) -> tuple[Array, Array]:
        """The derivatives of the energy in the charges of the nodes and of the faces."""
        densities = densities + self.smear @ charges
        if self.factors is None:
            on_faces = self.layer(densities)
            return on_faces @ self.smear, on_faces
        with serial_blas():
            on_faces = self.layer(densities - self.coupling @ self.factors(charges[:, None])[:, 0])
            inside = self.factors((charges - on_faces @ self.coupling)[:, None])[:, 0]
        return inside + on_faces @ self.smear, on_faces

    def action(self, saturation: Array) -> Callable[[Array], Array]:
        """From m ``(n, 3)`` to the derivative of the energy over μ₀, for Mₛ in each cell."""
        mesh, n = self.mesh, len(self.mesh.points)
        near, far = self.owners.T
        outward = (saturation[near] - saturation[far] * (near != far))[:, None] * self.normals
        columns = 3 * self.faces[:, :, None] + np.arange(3)
        normal = _rows(outward[:, None].repeat(3, axis=1) / 3, columns, 3 * n)
        # A node's charge is ∫ M·∇φ - ∮ φ M·n, so it holds any jumps that the faces do not.
        slopes = (saturation * mesh.volumes() / 4)[:, None, None] * mesh.gradients()
        corners = _rows(np.ones(mesh.cells.shape), mesh.cells, n)
        mass = self.areas[:, None, None] * (1 + np.eye(3)) / 12
        places = self.faces.repeat(3, axis=1).ravel(), np.tile(self.faces, 3).ravel()
        by_component = [
            _rows(slopes[..., k], mesh.cells, n).T.tocsr() @ corners
            - scipy.sparse.csr_matrix(((outward[:, k, None, None] * mass).ravel(), places), (n, n))
            for k in range(3)
        ]
        charges = scipy.sparse.hstack(by_component, format="csr")

        def apply(m: Array) -> Array:
            at_nodes, on_faces = self.potentials(charges @ m.T.ravel(), normal @ m.ravel())
            return (at_nodes @ charges).reshape(3, n).T + (on_faces @ normal).reshape(n, 3)

        return apply
