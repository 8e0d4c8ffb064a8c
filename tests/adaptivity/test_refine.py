"""Refinement keeps the domain and its names, and cells that are conforming and well shaped."""

import dataclasses
import warnings
from itertools import combinations

import meshio
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from skfem.generic_utils import OrientedBoundary
from support import seeds, square

import gfe_geom as gfe

TICKS = np.array([0, 0.3, 1.0, 2.0])


def bent(mesh, amount=0.08):
    return dataclasses.replace(mesh, doflocs=mesh.p + amount * np.sin(2 * mesh.p[::-1] + 1))


def position(mesh, order=1):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # as of hanging nodes
        d = len((mesh[0] if isinstance(mesh, list) else mesh).p)
        space = gfe.GFESpace.lagrange(mesh, Euclidean(d), order, intorder=6)
    return space.interpolate(lambda x: x.T)


def named(mesh):
    wall = mesh.facets_satisfying(lambda x: np.isclose(x[0], 1))
    sides = np.arange(len(wall)) % 2
    return mesh.with_subdomains({"left": lambda x: x[0] < 1}).with_boundaries(
        {"end": lambda x: np.isclose(x[0], 2), "wall": wall, "sides": OrientedBoundary(wall, sides)}
    )


def integrals(mesh):
    """Of polynomials on the reference cell, so that the quadrature is exact on any refinement."""
    u = position(mesh)
    flux = [gfe.Energy(lambda u, w: w.n[0] * w.x[-1], on=on) for on in ("end", "wall", "sides")]
    flux.append(gfe.Energy(lambda u, w: w.n[0] * w.x[0], on="boundary"))
    return [form(u) for form in [*flux, gfe.Energy(lambda u, w: w.x[0], on="left")]]


def box(kind, d):
    return kind.init_tensor(*[TICKS] * d)


SIMPLICES = {
    "lines": lambda: named(skfem.MeshLine(TICKS)),
    "triangles": lambda: named(box(skfem.MeshTri, 2)),
    "curved triangles": lambda: bent(named(skfem.MeshTri2.from_mesh(box(skfem.MeshTri, 2)))),
    "tetrahedra": lambda: named(box(skfem.MeshTet, 3)),
    "curved tetrahedra": lambda: bent(named(skfem.MeshTet2.from_mesh(box(skfem.MeshTet, 3)))),
}
OTHERS = {
    "quadrilaterals": lambda: bent(named(box(skfem.MeshQuad, 2))),
    "curved quadrilaterals": lambda: bent(named(skfem.MeshQuad2.from_mesh(box(skfem.MeshQuad, 2)))),
    "hexahedra": lambda: named(box(skfem.MeshHex, 3)),
    "curved hexahedra": lambda: bent(named(skfem.MeshHex2.from_mesh(box(skfem.MeshHex, 3)))),
    "wedges": lambda: named(box(skfem.MeshTri, 2) * skfem.MeshLine(TICKS)),
}


@pytest.mark.parametrize("name", [*SIMPLICES, *OTHERS])
def test_uniform_refinement_keeps_shape_and_names(name):
    mesh = (SIMPLICES | OTHERS)[name]()
    fine = gfe.refine(mesh)
    assert type(fine) is type(mesh) and fine.nelements == 2 ** mesh.dim() * mesh.nelements
    assert np.array_equal(fine.p[:, : mesh.nvertices], mesh.p[:, : mesh.nvertices])
    assert len(fine.boundary_facets()) == 2 ** (mesh.dim() - 1) * len(mesh.boundary_facets())
    np.testing.assert_allclose(integrals(fine), integrals(mesh), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", SIMPLICES)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(seeds)
def test_local_refinement_keeps_shape_and_names(name, seed):
    fine = mesh = SIMPLICES[name]()
    for _ in range(3):
        fine = gfe.refine(fine, np.random.default_rng(seed).integers(fine.nelements, size=2))
    assert fine.nelements > mesh.nelements
    np.testing.assert_allclose(integrals(fine), integrals(mesh), rtol=1e-11, atol=1e-12)


def roundness(mesh):
    """The least volume over that of a cube on the longest edge."""
    x = mesh.p.T[mesh.t.T]
    longest = np.max(
        [np.linalg.norm(a - b, axis=1) for a, b in combinations(x.swapaxes(0, 1), 2)], 0
    )
    return (np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / longest ** mesh.dim()).min()


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTet])
def test_cells_stay_well_shaped_and_refinement_stays_local(kind):
    mesh, point = bent(kind().refined()), np.array([[0.31], [0.43], [0.57]])
    first = roundness(mesh)
    assert roundness(gfe.refine(gfe.refine(gfe.refine(mesh)))) > first / 2
    for _ in range(12):
        gaps = np.linalg.norm(mesh.p[:, mesh.t].mean(axis=1) - point[: mesh.dim()], axis=0)
        mesh = gfe.refine(mesh, [gaps.argmin()])
    assert roundness(mesh) > first / 4 and gaps.min() < 2.0**-9
    assert mesh.nelements < 12 * 10 ** mesh.dim()


def mixed(slit):
    """A square and two triangles. With a slit, they share only the upper vertex."""
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1], [1, 0], [3, 0.5], [4, 0]])
    triangles = [[6 if slit else 1, 4, 2], [4, 5, 2], [4, 7, 5], [4, 8, 7]]
    cells = [("triangle", triangles), ("quad", [[0, 1, 2, 3]])]
    return gfe.read_mesh(meshio.Mesh(points, cells, point_sets={"pins": [0, 2, 8]}))


@pytest.mark.parametrize("slit", [False, True])
def test_mixed_meshes_keep_slits_and_points(slit, tmp_path):
    mesh = mixed(slit)
    length = gfe.Energy(lambda u, w: 1 + 0 * u[0], on="boundary")
    tip = sum(part.nelements for part in mesh[: [len(m.t) for m in mesh].index(3) + 1]) - 1
    for fine in gfe.refine(gfe.refine(mesh)), gfe.refine(mesh, [tip]):
        position(fine, 2).save(tmp_path / "u.npz")
        u = gfe.load(tmp_path / "u.npz")
        assert length(u) == pytest.approx(7 + 5**0.5 + 2 * slit)
        pins = u.space.nodes[:, u.space.boundary_nodes("pins")]
        assert sorted(pins.T.tolist()) == [[0, 0], [1, 1], [4, 0]]


def test_hexahedra_and_wedges_stay_joined():
    wedges = box(skfem.MeshTri, 2).translated((2, 0)) * skfem.MeshLine(TICKS)
    fine = gfe.refine([box(skfem.MeshHex, 3), wedges])
    area = gfe.Energy(lambda u, w: 1 + 0 * u[0], on="boundary")
    assert area(position(fine)) == pytest.approx(40)


def test_one_side_of_a_slit_can_be_refined():
    p = np.array([[0, 1, 0, 0, 1], [0, 0, 1, -1, 0.0]])
    fine = gfe.refine(skfem.MeshTri(p, np.array([[0, 1, 2], [0, 3, 4]]).T), [0])
    length = gfe.Energy(lambda u, w: 1 + 0 * u[0], on="boundary")
    assert length(position(fine)) == pytest.approx(4 + 2 * 2**0.5)


@pytest.mark.parametrize("cells", [None, [0]])
def test_sets_of_nodes_between_vertices(cells):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])
    sets = {"middle": [4], "edge": [0, 3, 1, 2]}
    mesh = gfe.read_mesh(meshio.Mesh(points, [("triangle6", [range(6)])], point_sets=sets))
    mesh.boundaries.clear()
    mesh.validate = dataclasses.replace(mesh.validate, facets=dict.fromkeys(sets, np.array(())))
    space = position(gfe.refine(gfe.refine(mesh, cells), cells), 2).space
    assert space.nodes[:, space.boundary_nodes("middle")].T.tolist() == [[0.5, 0.5]]
    expected = np.flatnonzero((space.nodes[1] == 0) | (space.nodes[1] == 1))
    assert np.array_equal(space.boundary_nodes("edge"), expected)


@pytest.mark.parametrize(
    ("kind", "cells"),
    [(skfem.MeshTri1DG, [0, 17]), (skfem.MeshTri1DG, None), (skfem.MeshQuad1DG, None)],
)
def test_a_periodic_mesh_stays_closed(kind, cells):
    fine = gfe.refine(gfe.refine(kind.init_tensor(TICKS, TICKS, periodic=[0, 1]), cells), cells)
    u = position(fine)
    assert not len(u.space.boundary_nodes())
    assert gfe.Energy(lambda u, w: w.x[0] + 0 * u[0])(u) == pytest.approx(4)


@pytest.mark.parametrize("cells", [None, [1, 4]])
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("sort", [False, True])
def test_a_surface_keeps_its_normal(cells, order, sort):
    flat = square(3).oriented()
    p = np.vstack([flat.p, flat.p[0] ** 2])
    u = position(skfem.MeshTri(p, flat.t[::-1], sort_t=sort), order)
    upward = gfe.Energy(lambda u, w: w.normal[2] + 0 * u[0])
    fine = gfe.refine(u.space.bases[0].mesh, cells)
    assert upward(position(fine, order)) == pytest.approx(upward(u)) == (1 if sort else -1)


def test_a_branching_curve_keeps_its_arms():
    star = skfem.MeshLine1([[0, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 3]], [[0, 0, 3], [1, 2, 0]])
    fine = gfe.refine(gfe.refine(star.with_subdomains({"long": np.array([2])}), "long"))
    u = position(fine)
    assert fine.nelements == 8 and len(u.space.boundary_nodes()) == 3
    assert gfe.Energy(lambda u, w: w.tangent[2] + 0 * u[0], on="long")(u) == pytest.approx(-3)


def test_masks_and_empty_choices():
    mesh = square(2)
    assert np.array_equal(gfe.refine(mesh, np.arange(8) == 3).t, gfe.refine(mesh, [3]).t)
    assert np.array_equal(gfe.refine(mesh, []).t, mesh.t)
    assert gfe.refine(square(2, skfem.MeshQuad), range(4)).nelements == 16


def test_what_is_refused():
    parts = sorted(mixed(False), key=lambda part: len(part.t))
    for mesh, cells, kind, words in [
        (square(2, skfem.MeshQuad), [1], ValueError, "Quadrilateral cells .* cell 1 is one"),
        (parts, [0], ValueError, "cell 4 would have an edge halved"),
        (square(2), [8], ValueError, "there are 8 cells"),
        (square(2), [0.5], TypeError, "indices"),
        (square(2), [True], TypeError, "mask of the 8 cells"),
        (square(2), "core", ValueError, "no subdomain 'core'"),
        (position(square(1)).space, None, TypeError, "scikit-fem mesh"),
        ([], None, TypeError, "scikit-fem mesh"),
        (skfem.MeshQuad1DG.init_tensor(*[TICKS[:3]] * 2, periodic=[0]), None, ValueError, "three"),
    ]:
        with pytest.raises(kind, match=words):
            gfe.refine(mesh, cells)
