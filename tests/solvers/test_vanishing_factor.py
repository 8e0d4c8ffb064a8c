"""A flat factor that starts at zero and stays there, but for the rounding errors of another."""

import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from support import total

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error")


@gfe.Energy
def coupled(u, w):
    """Its minimum is a = 1 and b = 0, if b is fixed on the left and right."""
    a, b = u.factors
    squares = total(a.grad[0] ** 2) + a[0] ** 2 + total(b.grad[0] ** 2)
    return (squares + a[0] * b.grad[0, 0]) / 2 - a[0]


@pytest.mark.parametrize(
    ("solver", "form"), [(gfe.minimize, coupled), (gfe.solve, coupled.variation())]
)
def test_rounding_errors_are_not_taken_for_values_that_run_away(solver, form):
    mesh = skfem.MeshTri().refined(2).with_defaults()
    space = gfe.GFESpace.lagrange(mesh, ProductManifold([Euclidean(1), Euclidean(1)]), 2)
    found = solver(
        form, space.interpolate([[0.0], [0.0]]), gfe.Dirichlet(["left", "right"], factor=1)
    )
    np.testing.assert_allclose(found.u.values - [[1], [0]], 0, atol=1e-12)
