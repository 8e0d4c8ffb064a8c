"""Reactions, against statics."""

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

import gfe_geom as gfe

X, Y, Z = np.eye(3)
LINE = skfem.MeshLine().refined(2).with_boundaries({"tip": lambda x: x[0] == 1})
HARMONIC = gfe.models.Harmonic()


def test_a_clamp_balances_the_loads_on_a_bent_rod():
    rod = gfe.models.CosseratRod(
        LINE, axial_stiffness=1e3, shear_stiffness=1e3, bending_stiffness=1, torsional_stiffness=1
    )
    force, moment = np.array([0.7, -0.4, 0.2]), np.array([0.1, 0.3, -0.5])
    form = (rod + rod.force(force, on="tip")).variation() + rod.moment(moment, on="tip")
    u = gfe.solve(form, rod.reference, [0]).u
    tip, found = u([[1.0]])[0, :3], gfe.reactions(form, u, [0])
    np.testing.assert_allclose(found.forces, [-force], atol=1e-8)
    np.testing.assert_allclose(found.moments, [-moment - np.cross(tip, force)], atol=1e-8)
    np.testing.assert_allclose(gfe.reactions(form, u, [0], about=tip).moment, -moment, atol=1e-8)
    with pytest.warns(UserWarning, match="not in balance"):
        gfe.reactions(rod, u, [0])
    assert np.abs(gfe.reactions(rod, rod.reference, [0]).force).max() < 1e-10


def test_hinges_and_mirrors_balance_the_load_on_a_plate():
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    mesh = skfem.MeshQuad().refined(1).with_boundaries(sides)
    shell = gfe.models.DirectorShell(mesh, thickness=0.1, youngs_modulus=1e4, poisson_ratio=0.3)
    loaded = shell + shell.force(Z, on=[0.3, 0.6])
    fixed = [gfe.Dirichlet("right", factor=0), gfe.Symmetry("left", X)]
    u = gfe.minimize(loaded, shell.reference, fixed).u
    total = gfe.reactions(loaded, u, fixed, about=u([[0.3], [0.6]])[0, 0])
    np.testing.assert_allclose([total.force, total.moment], [-Z, 0 * Z], atol=1e-8)
    mirror = gfe.reactions(loaded, u, fixed, on="left")
    np.testing.assert_allclose(np.c_[mirror.forces[:, 1:], mirror.moments[:, 0]], 0, atol=1e-14)
    assert abs(mirror.moments[:, 1].sum()) > 0.1


def about_z(angles):
    return Rotation.from_rotvec(np.outer(angles, Z)).as_matrix()


@pytest.mark.parametrize(
    ("manifold", "points", "stiffness"),
    [
        (Hypersphere(2), lambda a: about_z(a)[..., 0], 1),
        (Hypersphere(1), lambda a: about_z(a)[:, :2, 0], 1),
        (Grassmannian(3, 1), lambda a: about_z(a)[..., :1] @ about_z(a)[..., :1].mT, 2),
        (SpecialOrthogonal(2), lambda a: about_z(a)[:, :2, :2], 1),
        (SpecialOrthogonal(2, point_type="vector"), lambda a: a[:, None], 1),
        (SpecialOrthogonal(3, point_type="vector"), lambda a: np.outer(a, Z), 1),
    ],
)
def test_the_moment_that_twists_a_field(manifold, points, stiffness):
    u = gfe.GFESpace.lagrange(LINE, manifold).interpolate(lambda x: points(0.2 + 0.5 * x[0]))
    found = gfe.reactions(HARMONIC, u, [0, 1])
    np.testing.assert_allclose(found.moments, stiffness * np.outer([-0.5, 0.5], Z), atol=1e-10)


def test_an_oblique_roller_pushes_along_its_normal():
    start = gfe.GFESpace.lagrange(LINE, Euclidean(2)).function(np.zeros((5, 2)))
    energy = HARMONIC + gfe.Energy(lambda u, w: 25 * anp.sum(u.value[:1], axis=0), on=[1.0])
    fixed = [0, gfe.Symmetry("tip", [3, 4])]
    u = gfe.minimize(energy, start, fixed).u
    found = gfe.reactions(energy, u, fixed, on="tip", positions=u.space.nodes)
    np.testing.assert_allclose([*found.force, *found.moment], [9, 12, 0, 0, 12], atol=1e-9)
    np.testing.assert_allclose(found.vectors, found.forces)
    with pytest.raises(ValueError, match="none of the nodes"):
        gfe.reactions(energy, u, fixed, on=[2])
