import meshio
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose

import gfe_geom as gfe
from gfe_geom.adaptivity.triangles import as_triangles
from validation.shells import patch


def zero(mesh, order=2):
    space = gfe.GFESpace.lagrange(mesh, Euclidean(1), order, intorder=14)
    return space.interpolate(lambda x: 0 * x[:1].T)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shear", [-0.5, 0.5])
def test_shape_names_and_side_are_kept(order, shear):
    mesh = patch(lambda s, t: [s + shear * t, t, s * s / 8], 2, order=order)
    mesh = mesh.with_subdomains({"low": lambda x: x[1] < 0.5})
    before, after = zero(mesh), zero(as_triangles(mesh))
    for on in (None, "low", "s1", "t0"):
        areas = (gfe.integrate(lambda u, w: w.normal, u, on=on) for u in (before, after))
        assert_allclose(*areas, atol=1e-12)


def test_node_sets_are_kept():
    mesh = patch(lambda s, t: [s, t, 0 * s], (2, 1))
    cells = mesh.dofs.element_dofs.T
    sets = {"corner": cells[0, :1], "middle": cells[1, 8:], "cell": cells[0]}
    read = gfe.read_mesh(meshio.Mesh(mesh.p.T, [("quad9", cells)], point_sets=sets))
    space = zero(as_triangles(read), 4).space
    for name in ("corner", "middle"):
        assert_allclose(space.nodes[:, space.boundary_nodes(name)], mesh.p[:2, sets[name]])
    assert len(space.boundary_nodes("cell")) == 25
