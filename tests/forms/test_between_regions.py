"""The points and weights of a form between two regions, seen through u(x) = x."""

from dataclasses import replace

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given
from support import interval, seeds, total, turned

import gfe_geom as gfe
from validation.couplings import SPRING, blocks, layers, side_by_side

GAP = 2 * SPRING


def identity(mesh, order=1):
    d = len((mesh[0] if isinstance(mesh, list) else mesh).p)
    return gfe.GFESpace.lagrange(mesh, Euclidean(d), order).interpolate(lambda x: x.T)


def check_patch_test(mesh, region, other, order=1, rtol=1e-10):
    """Each basis function of `other` has the same integral from either side."""
    space = gfe.GFESpace.lagrange(mesh, Euclidean(1), order)
    zero = space.interpolate([0.0])
    across = gfe.Energy(lambda u, w: w.other[0]).between(region, other).gradient(zero)
    direct = gfe.Energy(lambda u, w: u[0], on=other).gradient(zero)
    np.testing.assert_allclose(across, direct, atol=rtol * abs(direct).max())


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
@pytest.mark.parametrize(
    ("cells", "order"),
    [((4, 3), 1), ((1, 23), 2), ((7, 2), 3), ((2, 2), 2), ((17, 17), 1), ((34, 17), 1)],
)
def test_quadrature_is_exact_on_meshes_that_do_not_match(kind, cells, order):
    check_patch_test(blocks(*cells, kind), "lower", "upper", order)
    check_patch_test(layers(*cells, kind=kind), "first", "second", order)


@given(seeds)
def test_quadrature_is_exact_on_irregular_layers_anywhere_in_space(seed):
    random = np.random.default_rng(seed)
    mesh = layers(*random.integers(1, 7, 2))
    is_inside = (mesh.p[:2] > 0) & (mesh.p[:2] < 1)
    points = mesh.p + np.vstack([is_inside, 0 * mesh.p[2]]) * random.uniform(
        -0.04, 0.04, mesh.p.shape
    )
    rotation = np.linalg.qr(random.normal(size=(3, 3))).Q
    unit = 10.0 ** random.integers(-9, 4)
    check_patch_test(replace(mesh, doflocs=unit * (rotation @ points + 3)), "first", "second")


@pytest.mark.parametrize("kind", ["Tet", "Hex", "Wedge"])
def test_quadrature_is_exact_between_the_faces_of_solids(kind):
    def box(cells, start):
        x = np.linspace(0, 1, cells + 1)
        if kind == "Wedge":
            return skfem.MeshTri.init_tensor(x + start, x) * skfem.MeshLine(x)
        return getattr(skfem, f"Mesh{kind}").init_tensor(x + start, x, x)

    mesh = turned(side_by_side(box(2, 0), box(3, 5)))
    mesh = mesh.with_boundaries({"near": lambda x: x[0] == 1, "far": lambda x: x[0] == 5})
    check_patch_test(mesh, "near", "far")
    flux = gfe.Energy(lambda u, w: total(w.n * (w.other.value - w.x))).between("near", "far")
    assert (flux(identity(mesh)), flux.lumped()(identity(mesh))) == pytest.approx((4, 4))


@pytest.mark.parametrize("order", [3, 5])
def test_products_of_shape_functions_are_exact_on_quadrilaterals(order):
    mesh = layers(1, 2, kind=skfem.MeshQuad)
    zero = gfe.GFESpace.lagrange(mesh, Euclidean(1), order).interpolate([0.0])
    across = gfe.Energy(lambda u, w: w.other[0] ** 2).between("first", "second").hessian(zero)
    direct = gfe.Energy(lambda u, w: u[0] ** 2, on="second").hessian(zero)
    assert abs(across - direct).max() < 1e-12 * abs(direct).max()


def test_a_mixed_mesh():
    triangles = skfem.MeshTri().refined(2).with_boundaries({"near": lambda x: x[0] == 1})
    quads = skfem.MeshQuad.init_tensor([2, 3], np.linspace(0, 1, 4))
    mesh = [triangles, quads.with_boundaries({"far": lambda x: x[0] == 2})]
    check_patch_test(mesh, "near", "far", 2)
    check_patch_test(mesh, "far", "near", 2)


def test_the_nearest_point_of_a_subdomain_may_lie_on_its_side_or_corner():
    far = skfem.MeshTri.init_tensor(np.linspace(2, 3, 4), [0.5, 0.7, 2])
    u = identity(side_by_side(skfem.MeshTri().refined(), far))
    # ∫ (2 − x)² + ∫ max(0.5 − y, 0)²
    assert GAP.between("first", "second")(u) == pytest.approx(7 / 3 + 1 / 24)
    assert GAP.between([0.5, 0.25], "second")(u) == pytest.approx(1.5**2 + 0.25**2)
    assert GAP.between("first", [2.5, 1.0])(u) == pytest.approx(4 + 1 / 12 + 1 / 3)


def test_a_region_that_covers_the_other_in_part():
    mesh = layers(5, 3)
    shifted = replace(mesh, doflocs=mesh.p + np.outer([0.37, 0, 0], mesh.p[2] > 0))
    expected = 0.1**2 + 0.37**3 / 3
    assert GAP.between("first", "second")(identity(shifted)) == pytest.approx(expected)


@pytest.mark.parametrize(("near", "far"), [(5, 1), (1, 1.5)])
def test_concentric_circles_further_apart_than_their_radius(near, far):
    def circle(radius, cells):
        angles = np.pi * np.r_[0 : 2 * cells : 2, 1 : 2 * cells : 2] / cells + radius
        ends = np.arange(cells)
        return radius * np.array([np.cos(angles), np.sin(angles)]), ends, (ends + 1) % cells

    (p, a, b), (q, c, d) = circle(near, 40), circle(far, 31)
    points = np.hstack([p[:, :40], q[:, :31], p[:, 40:], q[:, 31:]])
    cells = np.array([np.r_[a, c + 40], np.r_[b, d + 40], 71 + np.arange(71)])
    mesh = skfem.MeshLine1(points, cells, elem=skfem.ElementLineP2, affine=False)
    u = identity(mesh.with_subdomains({"near": np.arange(40), "far": np.arange(40, 71)}), 2)
    expected = 2 * np.pi * near * (near - far) ** 2
    assert GAP.between("near", "far")(u) == pytest.approx(expected, rel=1e-4)


def test_the_ends_of_an_arc_are_closest_to_a_point_beyond_its_centre_of_curvature():
    points = np.array([[-1, 1, 0, 0, 0, 0], [0, 0, -5, -6, 0.5, -5.5]])
    cells = np.array([[0, 2], [1, 3], [4, 5]])
    mesh = skfem.MeshLine1(points, cells, elem=skfem.ElementLineP2, affine=False)
    u = identity(mesh.with_subdomains({"arc": np.array([0])}), 2)
    assert GAP.between([0.0, -5.0], "arc")(u) == pytest.approx(1 + 5**2)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_quadrature_is_exact_on_slender_cells(kind):
    mesh = layers(4, 3, kind=kind)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q
    mesh = replace(mesh, doflocs=rotation @ (mesh.p * np.c_[[1, 1e-5, 1e-5]]))
    check_patch_test(mesh, "first", "second", rtol=1e-8)


def test_an_expression_on_the_region_of_a_form_and_its_gradient():
    [spring] = SPRING.between("first", "second").integrals()
    u = identity(layers(2, 3))

    def volume(scale):
        scaled = u.space.function(scale * u.values)
        return gfe.integrate(lambda u, w: w.other[2] - u[2], scaled, on=spring.on)

    assert autograd.value_and_grad(volume)(3.0) == pytest.approx((0.3, 0.1))


def test_lumping_takes_the_nodes_of_the_first_region():
    space = gfe.GFESpace.lagrange(blocks(2, 3), Euclidean(1), 2)
    u = space.interpolate(lambda x: x[:1].T ** 2)
    product = gfe.Energy(lambda u, w: u[0] * w.other[0]).between("lower", "upper")
    assert product(u) == pytest.approx(1 / 5)
    assert product.lumped()(u) == pytest.approx((4 * 0.25**4 + 2 * 0.5**4 + 4 * 0.75**4 + 1) / 12)


def test_points_take_their_nearest_partner_and_nodes_go_in_order():
    u = identity(interval(4))
    weighted = gfe.Energy(lambda u, w: w.k * w.other[0], k=gfe.ByPoint([1, 10]))
    assert weighted.between([[0.1, 0.9]], [[0.7, 0.3]])(u) == pytest.approx(0.3 + 7)
    assert weighted.between([0, -1], [3, 1], by_index=True)(u) == pytest.approx(0.75 + 2.5)
    assert GAP.between("left", "right")(u) == pytest.approx(1)


HINGE = side_by_side(interval(1), skfem.MeshLine([1.0, 2.0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: GAP(u), "only in a form between two regions"),
        (lambda u: GAP.between([1.0], [0.0])(u), r"nodes 1 and 2 both lie at \[1.0\]"),
        (lambda u: GAP.between("first", "first")(u), "would be u itself"),
        (lambda u: GAP.between("first", "third")(u), "no boundary or subdomain named 'third'"),
        (lambda u: GAP.between([0], [3])(u), "outside the mesh.*by_index=True"),
        (lambda u: GAP.between(0, 4, by_index=True)(u), "node 4, but there are 4"),
        (lambda u: GAP.between([0, 1], [2], by_index=True), "pairs the nodes in order"),
        (lambda u: GAP.between([0.5], [2], by_index=True), "takes node indices"),
        (lambda u: GAP.between(None, "second"), "between takes the name"),
        (lambda u: GAP.between("first", "second").between("second", "first"), "have no on="),
        (lambda u: gfe.NonlocalEnergy(lambda a, w: a).between("first", "second"), "must be local"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call(identity(HINGE))


def test_a_coefficient_named_other_wins():
    u = identity(interval(1))
    form = gfe.Energy(lambda u, w: w.other * anp.sum(u.other.value, axis=0), other=5.0)
    assert form.between([0.0], [0.5])(u) == 2.5
