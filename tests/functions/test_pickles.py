"""Spaces, functions and test functions can be pickled if their manifold can."""

import pickle

import numpy as np
import pytest
import skfem
from embedded import moebius
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.functions import HilbertSphere
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from manifolds import ALL, TURN
from numpy.testing import assert_allclose, assert_array_equal
from support import S2, interval, scatter, wavy

import gfe_geom as gfe
from gfe_geom.functions.classes import inner

HARMONIC = gfe.models.Harmonic()
REPAIRED = {
    "pre-shapes": lambda: PreShapeSpace(3, 2),
    "shapes": lambda: (
        PreShapeSpace(4, 2).equip_with_group_action("rotations").equip_with_quotient()
    ),
    "Hilbert sphere": lambda: HilbertSphere(np.linspace(0, 1, 3)),
    "Stiefel": lambda: Stiefel(3, 2),
    "frames": lambda: Stiefel(4, 2),
}
# These manifolds hold closures or local classes themselves.
UNPICKLED = {"scaled sphere", "disguised ball", "S2 x ball", "Fisher"}


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def check(u):
    """After use, so that all caches are full."""
    gradient, tests = HARMONIC.gradient(u), u.test_space()
    eta, x = tests.function(tests.frames[:, 0]), u.space.nodes[:, :2].mean(axis=1, keepdims=True)
    space, v, zeta, others = copied((u.space, u, eta, tests))
    assert v.space is space and zeta.u is v and others.u is v
    assert_array_equal(v.values, u.values)
    assert_array_equal(HARMONIC.gradient(v), gradient)
    assert_allclose(zeta(x), eta(x), atol=1e-9)


@pytest.mark.parametrize("name", ALL)
def test_each_geometry(name):
    make, centre = ALL[name]
    if name in UNPICKLED:
        with pytest.raises((AttributeError, pickle.PicklingError)):
            pickle.dumps(make())
        return
    check(gfe.GFESpace.lagrange(interval(1), make()).function(scatter(make(), centre, 2, 0.3)))


@pytest.mark.filterwarnings("ignore:`trapz` is deprecated")
@pytest.mark.parametrize("name", REPAIRED)
def test_manifolds_that_need_repairs(name):
    np.random.seed(1)
    manifold = REPAIRED[name]()
    point = np.reshape(manifold.random_point(), manifold.shape)
    check(gfe.GFESpace.lagrange(interval(1), manifold).function([point, point]))


@pytest.mark.parametrize("rule", ["projection", "qr", "nonconforming"])
def test_each_rule(rule):
    turns = SpecialOrthogonal(3)
    check(gfe.GFESpace.lagrange(interval(1), turns, 2, rule).function(scatter(turns, TURN, 3, 0.3)))


@pytest.mark.parametrize("mesh", [skfem.MeshTri2.init_circle(1), moebius()])
def test_meshes_orders_and_quadrature_are_kept(mesh):
    target = ProductManifold([Euclidean(3), S2])
    space = gfe.GFESpace.lagrange(mesh, target, [2, 1], ["geodesic", "projection"], intorder=7)
    u = space.interpolate(lambda x: np.stack([wavy(x), wavy(x / 2)], axis=1))
    assert HARMONIC(copied(u)) == HARMONIC(u)
    assert_array_equal(copied(space).nodes, space.nodes)


def test_a_jointed_rod_keeps_the_frames_of_its_members():
    corner = skfem.MeshLine1(
        np.array([[0.0, 1, 1], [0, 0, 1], [0, 0, 0]]), np.array([[0, 1], [1, 2]])
    )
    rod = gfe.models.CosseratRod(
        corner, axial_stiffness=9, shear_stiffness=9, bending_stiffness=1, torsional_stiffness=1
    )
    sections = inner(pickle.loads(pickle.dumps(rod.reference)).space).sections
    np.testing.assert_allclose(sections[:, 0, :, 2], np.eye(3)[:2], atol=1e-12)  # the tangents
