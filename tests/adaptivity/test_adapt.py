"""The loop that solves and refines."""

import dataclasses

import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from support import S2, conformal, interval, square, unit

import gfe_geom as gfe

HARMONIC = gfe.models.Harmonic()
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def corner(x):
    """A harmonic map to the circle, with the singularity of a corner of 270°."""
    angle = (np.arctan2(x[1], x[0]) - np.pi / 4) % (2 * np.pi) - np.pi / 4
    phase = np.hypot(*x) ** (2 / 3) * np.sin(2 / 3 * angle)
    return np.c_[np.cos(phase), np.sin(phase)]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_rate_at_a_corner_is_optimal(order):
    mesh = skfem.MeshTri.init_lshaped().refined()
    space = gfe.GFESpace.lagrange(mesh, Hypersphere(1), order)
    start, fixed = space.interpolate(corner), space.boundary_nodes()
    coarse = gfe.adapt(HARMONIC, start, fixed, max_nodes=350, boundary=corner)
    fine = gfe.adapt(HARMONIC, coarse.u, "boundary", max_nodes=1400, boundary=corner)
    errors = [gfe.errors(result.u, corner).h1 for result in (coarse, fine)]
    rate = np.log(errors[0] / errors[1]) / np.log(fine.nodes[-1] / coarse.nodes[-1])
    assert rate > 0.9 * order / 2  # uniform refinement has 1/3
    assert 1100 < len(fine.u.values) == fine.nodes[-1] <= 1400
    assert 0.5 < fine.errors[-1] / errors[1] < 2
    for u in coarse.u, fine.u:
        outer = u.space.boundary_nodes()
        assert np.array_equal(u.values[outer], corner(u.space.nodes[:, outer]))


@pytest.mark.parametrize("problem", [HARMONIC.variation(), lambda space: HARMONIC])
def test_a_tolerance_is_reached(problem, capsys):
    start = gfe.GFESpace.lagrange(square(2), S2, 1, "projection").interpolate(conformal)
    result = gfe.adapt(
        problem, start, gfe.GFESpace.boundary_nodes, accuracy=0.2, boundary=conformal, progress=True
    )
    assert result.errors[-1] <= 0.2 < result.errors[-2] and "projection" in repr(result.u.space)
    assert gfe.errors(result.u, conformal).h1 < 0.25 and "adapt" in capsys.readouterr().err
    assert result.mesh.nelements == len(result.estimates)


def test_a_product_with_two_orders_and_partial_conditions():
    def exact(x):
        return np.c_[np.exp(x[0]) * np.sin(x[1]), 0 * x[0] + 2, conformal(x)]

    target = ProductManifold([Euclidean(2), S2], point_ndim=1)
    space = gfe.GFESpace.lagrange(square(2), target, [2, 1])
    centre = np.flatnonzero(~space.nodes.any(axis=0))
    fixed = [
        gfe.Dirichlet(space.boundary_nodes(), factor=0, component=0),
        gfe.Dirichlet(centre, factor=0, component=1),
        gfe.Dirichlet("boundary", factor=1),
    ]
    result = gfe.adapt(HARMONIC, space.interpolate(exact), fixed, accuracy=0.2, boundary=exact)
    assert gfe.errors(result.u, exact).h1 < 0.25


def test_the_sides_of_a_slit_keep_their_own_values():
    p = np.array([[0, 1, 0, -1, 0, 1], [0, 0, 1, 0, -1, 0.0]])
    mesh = skfem.MeshTri(p, np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]).T)
    space = gfe.GFESpace.lagrange(mesh, Euclidean(1))
    start = space.function([[0], [1], [0], [0], [0], [-1]])
    with pytest.warns(UserWarning, match="boundary="):
        gfe.adapt(HARMONIC, start, "boundary", max_nodes=30)
    u = gfe.adapt(HARMONIC, start, "boundary", max_nodes=100, boundary=start).u
    x = np.array([[0.25, 0.25], [1e-7, -1e-7]])
    assert u(x)[:, 0] == pytest.approx([0.25, -0.25], abs=1e-5)


def test_a_basis_of_ones_own_keeps_its_element_and_quadrature():
    basis = skfem.Basis(square(2), skfem.ElementTriP2(), intorder=7)
    start = gfe.GFESpace(basis, S2).interpolate(conformal)
    u = gfe.adapt(HARMONIC, start, basis.get_dofs(), accuracy=0.03, boundary=conformal).u
    assert len(u.values) > basis.N and np.array_equal(u.space.bases[0].W, basis.W)
    assert gfe.errors(u, conformal).h1 < 0.04


def test_the_mesh_adapts_to_a_hedgehog():
    def hedgehog(x):
        return unit(x.T - [0.013, 0.021, 0.008])

    mesh = skfem.MeshTet.init_tensor(*[np.linspace(-0.5, 0.5, 4)] * 3)
    start = gfe.GFESpace.lagrange(mesh, S2, 1, "nonconforming").interpolate(hedgehog)
    result = gfe.adapt(HARMONIC, start, "boundary", max_nodes=1000, boundary=hedgehog)
    found = gfe.defects(result.u)
    assert list(found.charges) == [1]
    # A uniform mesh of 1000 nodes has 6.925, and the limit is 7.674 for a hedgehog at the centre.
    assert abs(result.energy - 7.674) < 7.674 - 6.925 and result.errors[-1] < result.errors[0]
    assert np.ptp(result.mesh.p[:, result.mesh.t[:, found.cells[0]]], axis=1).max() < 1 / 9


def test_other_shapes_are_refined_all_at_once():
    start = gfe.GFESpace.lagrange(square(2, skfem.MeshQuad), S2).interpolate(conformal)
    with pytest.warns(UserWarning, match="refines all cells"):
        result = gfe.adapt(HARMONIC, start, "boundary", max_nodes=100, boundary=conformal)
    assert list(result.nodes) == [9, 25, 81]


def test_on_a_surface():
    def exact(x):  # harmonic, as the surface is a tilted plane
        return conformal(np.array([1.25 * x[0], x[1]]))

    flat = square(2)
    mesh = dataclasses.replace(flat, doflocs=np.array([[0.8, 0], [0, 1], [0.6, 0]]) @ flat.p)
    start = gfe.GFESpace.lagrange(mesh, S2, 3).interpolate(exact)
    result = gfe.adapt(HARMONIC, start, "boundary", accuracy=2e-3, boundary=exact)
    assert len(result.nodes) > 1 and gfe.errors(result.u, exact).h1 < 4e-3


def test_a_tolerance_that_is_missed_is_reported():
    start = gfe.GFESpace.lagrange(square(2), S2).interpolate(conformal)
    with pytest.warns(UserWarning, match="above accuracy=0.001.* 40 nodes"):
        gfe.adapt(HARMONIC, start, "boundary", accuracy=1e-3, max_nodes=40, boundary=conformal)


def test_refinement_ends_at_a_jump():
    start = gfe.GFESpace.lagrange(interval(3), Euclidean(1)).function(np.zeros((4, 1)))
    with pytest.warns(UserWarning, match="as small as rounding"):
        gfe.adapt(
            HARMONIC,
            start,
            lambda space: np.arange(space.nodes.shape[1]),
            accuracy=0.1,
            boundary=lambda x: 1.0 * (x.T > 0.4),
        )


def test_what_is_refused():
    start = gfe.GFESpace.lagrange(square(4), S2).interpolate(conformal)
    inside = np.flatnonzero(np.abs(start.space.nodes).max(axis=0) < 0.3)
    for fixed, options, words in [
        ("boundary", {}, "when to stop"),
        ("boundary", {"accuracy": -1}, "positive"),
        ("boundary", {"max_nodes": 3}, "25 nodes"),
        ("boundary", {"accuracy": 1, "fraction": 0}, "fraction"),
        ("boundary", {"accuracy": 1, "solver_options": {"max_iterations": 0}}, "max_iterations"),
        (inside, {"accuracy": 1e-3}, "which new nodes"),
    ]:
        with pytest.raises(ValueError, match=words):
            gfe.adapt(HARMONIC, start, fixed, **options)
