"""Spaces of every kind, and a smooth function in each, for the tests of saving and of VTK files."""

import dataclasses

import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from skfem.refdom import RefLine

import gfe_geom as gfe

TICKS = np.linspace(0, 1, 4)


class CubicLine(skfem.ElementH1):
    """An element of the user's own."""

    nodal_dofs, interior_dofs, maxdeg, refdom = 1, 2, 3, RefLine
    dofnames = ["u"] * 3
    doflocs = np.array([[0], [1], [0.3], [0.7]])

    def lbasis(self, x, i):
        p = np.polynomial.Polynomial.fromroots(np.delete(self.doflocs, i))
        p = p / p(self.doflocs[i, 0])
        return p(x[0]), p.deriv()(x)


def bent(kind, mesh):
    mesh = kind.from_mesh(mesh)
    return dataclasses.replace(mesh, doflocs=mesh.p + 0.05 * np.sin(2 * np.roll(mesh.p, 1, 0)))


def mixed():
    triangles = skfem.MeshTri().refined().with_boundaries({"wall": lambda x: x[0] == 0})
    squares = skfem.MeshQuad().refined().translated([1, 0])
    return [triangles, squares.with_subdomains({"patch": lambda x: x[1] < 0.5})]


def with_unused_point():
    mesh = skfem.MeshTri().refined()
    return skfem.MeshTri(np.c_[[5.0, 5.0], mesh.p], mesh.t + 1)


def own(mesh, element, **options):
    return lambda manifold: gfe.GFESpace(skfem.Basis(mesh(), element(), **options), manifold)


def lagrange(mesh, order):
    return lambda manifold: gfe.GFESpace.lagrange(mesh(), manifold, order)


def cubes():
    return skfem.MeshHex.init_tensor(TICKS[::3], TICKS[::3], TICKS[[0, 1, 3]])


def lines():
    return skfem.MeshLine(TICKS)


SPACES = {
    **{f"line {p}": lagrange(lines, p) for p in (1, 2)},
    **{f"triangle {p}": lagrange(lambda: skfem.MeshTri().refined(), p) for p in (1, 2, 3, 4)},
    **{f"square {p}": lagrange(lambda: skfem.MeshQuad().refined(), p) for p in (1, 2)},
    **{f"tetrahedron {p}": lagrange(skfem.MeshTet, p) for p in (1, 2)},
    **{f"cube {p}": lagrange(cubes, p) for p in (1, 2)},
    "wedge": lagrange(lambda: skfem.MeshTri() * lines(), 1),
    "serendipity square": own(lambda: skfem.MeshQuad().refined(), skfem.ElementQuadS2),
    "serendipity cube": own(cubes, skfem.ElementHexS2),
    "bubbles": own(skfem.MeshTet, skfem.ElementTetCCR),
    "hierarchical line": own(lines, lambda: skfem.ElementLinePp(1)),
    "hierarchical square": own(skfem.MeshQuad, lambda: skfem.ElementQuadP(1)),
    "unused point": own(with_unused_point, skfem.ElementTriP2, intorder=7),
    "dropped point": lagrange(with_unused_point, 2),
    "unsorted": own(lambda: skfem.MeshTri().refined().oriented(), skfem.ElementTriP2),
    "mixed": lagrange(mixed, 2),
    "list of bases": lambda m: gfe.GFESpace([skfem.Basis(p, p.elem()) for p in mixed()], m),
    **{f"curved triangle {p}": lagrange(lambda: skfem.MeshTri2.init_circle(1), p) for p in (1, 3)},
    "curved square": lagrange(lambda: bent(skfem.MeshQuad2, skfem.MeshQuad().refined()), 2),
    "curved tetrahedron": lagrange(lambda: bent(skfem.MeshTet2, skfem.MeshTet()), 2),
    "curved cube": lagrange(lambda: bent(skfem.MeshHex2, cubes()), 2),
    "periodic line": lagrange(lambda: skfem.MeshLine1DG.init_tensor(TICKS, periodic=[0]), 2),
    "periodic triangle": lagrange(
        lambda: skfem.MeshTri1DG.init_tensor(TICKS, TICKS, periodic=[0]), 2
    ),
    "periodic square": lagrange(
        lambda: skfem.MeshQuad1DG.init_tensor(TICKS, TICKS, periodic=[0, 1]), 1
    ),
    "periodic cube": lagrange(
        lambda: skfem.MeshHex1DG.init_tensor(TICKS, TICKS[::3], TICKS[::3], periodic=[0]), 1
    ),
}


def wave(x):
    """Three smooth components, ``(k, 3)``, that tell all directions apart."""
    return 0.4 * np.sin(x.T @ np.array([[1.0, 2, 3], [2.5, -1, 0.7], [-2, 1.5, 1]])[: len(x)] + 1)


def on_sphere(x):
    vectors = wave(x) + [0, 0, 1]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def product_function(rule="projection"):
    """Into R³ × (S² × S²), with an order and a rule for each factor."""
    manifold = ProductManifold([Euclidean(3), ProductManifold([Hypersphere(2)] * 2)], point_ndim=1)
    space = gfe.GFESpace.lagrange(
        skfem.MeshTri().refined(), manifold, [3, [2, 1]], ["geodesic", [rule, "geodesic"]]
    )
    return space.interpolate(lambda x: np.c_[wave(x), on_sphere(x), on_sphere(1 - x)])


def inner_points(space, seed=0):
    """Two random points ``(d, 2 · cells)`` in each cell."""
    rng, found = np.random.default_rng(seed), []
    for basis in space.bases:
        corners = basis.mesh.refdom.p
        reference = corners @ rng.dirichlet(np.full(corners.shape[1], 3), 2).T
        found.append(basis.mapping.F(reference).reshape(len(corners), -1))
    return np.hstack(found)
