"""Orders of convergence, and the error norms that measure them."""

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from support import RULES, S2, bumped, conformal, interval, on_equator, rates, square

import gfe_geom as gfe


def solution_errors(mesh, manifold, order, rule, start, exact):
    space = gfe.GFESpace.lagrange(mesh, manifold, order, rule)
    result = gfe.minimize(gfe.models.Harmonic(), space.interpolate(start), space.boundary_nodes())
    return gfe.errors(result.u, exact)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("kind", "order"), [*((skfem.MeshTri, p) for p in (1, 2, 3)), (skfem.MeshQuad, 2)]
)
def test_harmonic_maps_converge_at_the_optimal_orders(kind, order, rule):
    errors = [solution_errors(square(n, kind), S2, order, rule, bumped, conformal) for n in (8, 16)]
    l2, h1, _ = rates(errors)[0]
    assert l2 == pytest.approx(order + 1, abs=0.1)
    assert h1 == pytest.approx(order, abs=0.1)


def test_harmonic_maps_into_the_hyperboloid_converge():
    def isometry(x):
        r = (x**2).sum(axis=0)
        return (np.array([1 + r, *(2 * x)]) / (1 - r)).T

    meshes = [square(n, side=0.6) for n in (8, 16)]
    errors = [solution_errors(m, Hyperboloid(2), 2, "geodesic", isometry, isometry) for m in meshes]
    np.testing.assert_allclose(rates(errors)[0][:2], [3, 2], atol=0.1)


def test_a_problem_without_energy_converges():
    """On the equator it is the linear equation -θ″ + 3 θ′ = 0."""
    drift = gfe.Residual(lambda u, v, w: 3 * anp.sum(u.grad[:, 0] * v.value, axis=0))
    errors = []
    for cells in (16, 32):
        start = gfe.GFESpace.lagrange(interval(cells), S2, 2).interpolate(
            lambda x: on_equator(x[0])
        )
        u = gfe.solve(gfe.models.Harmonic().variation() + drift, start, ["left", "right"]).u
        errors.append(gfe.errors(u, lambda x: on_equator(np.expm1(3 * x[0]) / np.expm1(3))))
    np.testing.assert_allclose(rates(errors)[0][:2], [3, 2], atol=0.1)


def test_errors_are_measured_along_the_manifold():
    u = gfe.GFESpace.lagrange(interval(1), S2).interpolate(lambda x: on_equator(0 * x[0]))
    np.testing.assert_allclose(
        gfe.errors(u, lambda x: on_equator(2 * x[0])), [(4 / 3) ** 0.5, (16 / 3) ** 0.5, 2]
    )


def test_errors_in_flat_space_are_the_usual_ones():
    space = gfe.GFESpace.lagrange(square(2, skfem.MeshQuad, 2), Euclidean(1))
    errors = gfe.errors(space.interpolate(lambda x: 0 * x[:1].T), lambda x: (x[0] * x[1])[:, None])
    np.testing.assert_allclose(errors, [2 / 3, (4 / 9 + 8 / 3) ** 0.5, 1])
