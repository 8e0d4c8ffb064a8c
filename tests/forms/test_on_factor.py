"""A form on one factor of a product is the form of that factor alone."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from hypothesis import given, settings
from support import S2, check_gradient, interval, seeds, square, unit, wavy

import gfe_geom as gfe
from gfe_geom.models import CosseratRod, Harmonic, Micromagnetics
from validation import antiferromagnet

LINE = Euclidean(1)
PAIRS = ProductManifold([S2, S2])
FILM = {"exchange": 1e-11, "stray_field": True, "thickness": 2e-9, "length_unit": 1e-8}


def beside_a_scalar(u, order=1, rule="geodesic"):
    """Return `u` as the second factor of a product, whose first has the `order`."""
    mesh = u.space.bases[0].mesh
    product = ProductManifold([LINE, u.space.manifold])
    space = gfe.GFESpace.lagrange(mesh, product, [order, 1], rule, intorder=2 * order)
    return space.interpolate(lambda x: np.c_[x[0], u(x).reshape(x.shape[1], -1)])


def awkward_residual(u, v, w):
    return w.inner(u.grad, v.covariant_grad) * u[0] + w.squared_distance(w.pole) * v[1]


@settings(max_examples=3)
@given(seeds)
def test_a_residual_has_the_blocks_of_its_factor(seed):
    space = gfe.GFESpace.lagrange(interval(3), S2)
    u = space.function(unit(np.random.default_rng(seed).normal(size=(4, 3)) + [0, 0, 4]))
    both = beside_a_scalar(u)
    form = gfe.Residual(awkward_residual, pole=[0, 0, 1.0]) + Harmonic().lumped().variation()
    placed = pickle.loads(pickle.dumps(form.on_factor(1)))
    assert placed.paths(both) == ["compiled"] * 2
    expected = np.zeros((4, 3, 4, 3))
    expected[:, 1:, :, 1:] = form.jacobian(u).toarray().reshape(4, 2, 4, 2)
    np.testing.assert_allclose(placed.jacobian(both).toarray(), expected.reshape(12, 12), atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_a_magnet_keeps_its_stray_field_and_its_hooks(order):
    m = gfe.GFESpace.lagrange(square(3), S2, intorder=2 * order).interpolate(wavy)
    magnet = Micromagnetics(saturation_magnetization=8e5, **FILM)
    placed = magnet.on_factor(1).bind(cubic_anisotropy=1e5)
    magnet = magnet.bind(cubic_anisotropy=1e5)
    both = beside_a_scalar(m, order)
    assert placed(both) / magnet(m) == pytest.approx(1, rel=1e-9)
    fixed = gfe.Dirichlet("boundary")
    found = gfe.minimize(placed + 1e-20 * Harmonic().on_factor(0), both, fixed).u
    expected = gfe.minimize(magnet, m, fixed).u
    np.testing.assert_allclose(found(m.space.nodes)[:, 1:], expected.values, atol=1e-8)


def test_sublattices_feel_the_stray_field_of_their_net_magnetisation():
    m = gfe.GFESpace.lagrange(square(3), S2).interpolate(wavy)
    opposed = gfe.GFESpace.lagrange(square(3), PAIRS).function(np.stack([m.values, -m.values], 1))

    def stray(saturation):
        return Micromagnetics(saturation_magnetization=saturation, **FILM).integrals()[-1].form

    ferrimagnet = stray(8e5).on_factor(0) + stray(5e5).on_factor(1)
    assert ferrimagnet(opposed) / stray(3e5)(m) == pytest.approx(1, rel=1e-9)
    assert (ferrimagnet + ferrimagnet)(opposed) / stray(3e5)(m) == pytest.approx(2, rel=1e-9)
    graded = stray(lambda x: 8e5 + 0 * x[0]).on_factor(1)
    with pytest.raises(ValueError, match="fixed ratio"):
        (stray(8e5).on_factor(0) + graded)(opposed)


@pytest.mark.parametrize("ties", [[], [gfe.Tie([1], [2], factor=1)]])
def test_void_holds_only_the_factor_whose_matter_it_lacks(ties):
    magnet = Micromagnetics(
        exchange=1e-11, saturation_magnetization=gfe.ByCell([8e5, 0]), length_unit=1e-9
    )
    space = gfe.GFESpace.lagrange(interval(2), ProductManifold([S2, LINE]))
    start = space.function([[1, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]])
    u = gfe.minimize(magnet.on_factor(0) + Harmonic().on_factor(1), start, [0, *ties]).u
    np.testing.assert_allclose(u.values[2], [0, 1, 0, 1], atol=1e-9)


def test_a_rod_on_a_nested_product_buckles_and_vibrates():
    stiff = {"axial_stiffness": 1e7, "shear_stiffness": 1e7, "torsional_stiffness": 1}
    rod = CosseratRod(skfem.MeshLine().refined(4), bending_stiffness=(1, 4), **stiff)
    product = ProductManifold([LINE, rod.reference.space.manifold])
    space = gfe.GFESpace(rod.reference.space.bases[0], product)
    start = space.function(np.c_[space.nodes.T, rod.reference.values])

    def pushed(load):
        return (rod + rod.force([0, 0, -load], at=[0, 0, 1])).on_factor(1) + Harmonic().on_factor(0)

    loads, _ = gfe.buckling_loads(pushed, start, [0])
    assert loads[0] == pytest.approx(np.pi**2 / 4, rel=1e-3)
    squares, _ = gfe.eigenmodes(pushed(0), start, [0], count=1, mass=rod.inertia(1).on_factor(1))
    assert np.sqrt(squares[0]) == pytest.approx(3.5160, rel=1e-3)


def test_each_factor_swings_with_its_own_kinetic_energy():
    spring = gfe.Energy(lambda u, w: u[0] ** 2 / 2)
    kinetic = gfe.Energy(lambda u, w: w.inner(u.dot, u.dot) / 2)
    start = gfe.GFESpace.lagrange(interval(1), ProductManifold([LINE, LINE])).interpolate(
        [[1], [1]]
    )
    springs = (spring.on_factor(0) + spring.on_factor(1)).variation()
    mass = kinetic.on_factor(0) + 4 * kinetic.on_factor(1)
    *_, u = gfe.evolve(springs, start, [0, 1], mass=mass, accuracy=1e-6)
    np.testing.assert_allclose(u.values[0, :, 0], np.cos([1, 0.5]), atol=1e-4)


def test_the_resonance_and_the_spin_flop_field_of_an_antiferromagnet():
    assert antiferromagnet.spin_flop_field() == pytest.approx(antiferromagnet.SPIN_FLOP, rel=1e-5)
    model = antiferromagnet.model(5e5)
    neel = antiferromagnet.neel_state()
    frequencies, modes = model.resonances(neel, count=2)
    np.testing.assert_allclose(frequencies, antiferromagnet.frequencies_in_theory(5e5), rtol=1e-6)
    start = neel.exp(1e-3 * modes[0].real)
    equation = model.landau_lifshitz_gilbert(damping=0)
    *_, u = gfe.evolve(equation, start, np.linspace(0, 0.5 / frequencies[0], 30))
    np.testing.assert_allclose(u.values[..., :2], -start.values[..., :2], atol=1e-5)


def test_gradients_pass_through_local_and_nonlocal_terms():
    m = gfe.GFESpace.lagrange(square(2), S2).interpolate(wavy)
    both = beside_a_scalar(m)

    def tilt(p):
        magnet = Micromagnetics(saturation_magnetization=8e5 * p[0], anisotropy=1e5 * p[1], **FILM)
        energy = magnet.on_factor(1) + 1e-20 * Harmonic().on_factor(0)
        return anp.sum(gfe.minimize(energy, both, "boundary").u.values[:, 3])

    check_gradient(tilt, np.ones(2), rel=1e-5)


@pytest.mark.parametrize(
    ("index", "manifold", "message"),
    [(0, S2, "is no product"), (2, PAIRS, "factors 0 to 1"), (-1, PAIRS, "from 0")],
)
def test_a_factor_that_does_not_exist_is_named(index, manifold, message):
    point = np.broadcast_to([0, 0, 1], manifold.shape)
    u = gfe.GFESpace.lagrange(interval(1), manifold).interpolate(point)
    with pytest.raises(ValueError, match=message):
        gfe.minimize(Harmonic().on_factor(index), u)
