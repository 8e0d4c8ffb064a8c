"""Unknowns with neither friction nor mass."""

import warnings

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose
from support import S2, interval, on_equator

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_orders = pytest.mark.parametrize("has_mass", [False, True], ids=["friction", "mass"])
FRICTION = gfe.Residual(lambda u, v, w: u.dot[0] * v[0])
MASS = gfe.Energy(lambda u, w: u.dot[0] ** 2 / 2)
TIMES = np.linspace(0, 0.2, 5)


def constant(*values):
    space = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(len(values)))
    return space.function(anp.array([values, values]))


def run(forces, start, has_mass, **options):
    """The run in which only the first component has a rate."""
    if has_mass:
        return gfe.evolve(forces, start, TIMES, mass=MASS, **options)
    return gfe.evolve(forces + FRICTION, start, TIMES, **options)


def released(has_mass):
    """The solution of ẍ + x = 0 or ẋ + x = 0 from x = 1."""
    return np.cos(TIMES) if has_mass else np.exp(-TIMES)


@both_orders
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_wrong_start_is_put_right(has_mass, unit):
    def density(u, w):
        return u[0] ** 2 / 2 + unit**2 * anp.cosh((u[1] - u[0]) / unit)

    states = run(gfe.Energy(density).variation(), constant(unit, 5 * unit), has_mass)
    found = np.array([u.values[0] / unit for u in states])
    assert_allclose(found[:, 0], released(has_mass), rtol=1e-4)
    assert_allclose(found[:, 1], found[:, 0], rtol=1e-8)


@both_orders
@pytest.mark.parametrize("by_closure", [False, True])
def test_a_load_that_jumps_leaves_no_alternation(has_mass, by_closure):
    load = [0.0]

    def forces(u, v, w):
        return u[0] * v[0] + (u[1] - (load[0] if by_closure else 1.0 * (w.t > 0.06))) * v[1]

    found = []
    for u in run(gfe.Residual(forces), constant(1.0, 0.0), has_mass, max_step=0.025):
        found.append(u.values[0, 1])
        load[0] = 1.0 * (len(found) > 1)
    assert_allclose(found, [0, 0, 1, 1, 1], atol=1e-9)


def test_a_director_without_friction_follows_at_once():
    target = ProductManifold([Euclidean(1), S2], point_ndim=1)
    start = gfe.GFESpace.lagrange(skfem.MeshLine(), target).interpolate([1.0, 0, 0.6, 0.8])
    energy = gfe.Energy(lambda u, w: u[0] ** 2 / 2 - u[1] * anp.cos(u[0]) - u[2] * anp.sin(u[0]))
    found = np.array([u.values[0] for u in run(energy.variation(), start, has_mass=False)])
    assert_allclose(found[:, 1:], on_equator(np.exp(-TIMES)), atol=1e-4)


def test_nodes_outside_the_region_of_the_mass_are_in_equilibrium():
    mesh = interval(4).with_subdomains({"heavy": lambda x: x[0] > 0.75})
    start = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate(lambda x: 1.0 * (x.T > 0.7))
    mass = gfe.Energy(lambda u, w: u.dot[0] ** 2 / 2, on="heavy")
    for u in gfe.evolve(gfe.models.Harmonic().variation(), start, TIMES, [0], mass=mass):
        assert_allclose(u.values[:4, 0], np.arange(4) / 3 * u.values[3, 0], atol=1e-12)


@pytest.mark.parametrize(
    "density",
    [
        lambda u, v, w: (u.dot[0] ** 3 + u.dot[0] ** 5 + u[0] - 1) * v[0],
        lambda u, v, w: (anp.maximum(u.dot[0], 0) + u[0] - 1) * v[0],
        lambda u, v, w: (u[0] * u.dot[0] + u[0] - 1) * v[0],
    ],
    ids=["at rest", "one way", "in one state"],
)
def test_a_friction_that_vanishes_only_in_places_makes_no_algebraic_unknown(density):
    assert not next(gfe.evolve(gfe.Residual(density), constant(0.0), TIMES)).values.any()


def guided(u, v, w):
    """x follows 1 + sin t, under a spring and the force of the multiplier."""
    return (u[0] + u[1]) * v[0] + (u[0] - 1 - np.sin(w.t)) * v[1]


@pytest.mark.parametrize("guess", [-2.01, 0.0, 1e3])
def test_a_multiplier_that_starts_wrong_is_put_right(guess):
    states = run(gfe.Residual(guided), constant(1.0, guess), has_mass=False, max_step=0.01)
    assert_allclose([u.values[0, 1] for u in states], -1 - np.sin(TIMES) - np.cos(TIMES), atol=1e-3)


def test_a_multiplier_that_holds_a_mass_starts_at_its_weight():
    forces = gfe.Energy(lambda u, w: u[0] + u[1] * (u[0] - w.t)).variation()
    states = run(forces, constant(0.0, 0.0), has_mass=True, velocity=[[1, 0]] * 2)
    assert_allclose([u.values[0, 1] for u in states], -1, atol=1e-6)


def test_a_multiplier_that_alternates_gets_a_warning():
    forces = gfe.Energy(lambda u, w: u[0] + u[1] * (u[0] - w.t)).variation()
    with pytest.warns(UserWarning, match="errs by about"):
        list(run(forces, constant(0.0, 0.0), has_mass=True))  # with a velocity that contradicts it


def test_a_wrong_multiplier_gets_a_warning_under_gradients():
    def last(x):
        return list(run(gfe.Residual(guided), constant(x, -2.01), has_mass=False))[-1].values[0, 1]

    with pytest.raises(UserWarning, match="multiplier starts at a wrong value"):
        autograd.grad(last)(1.0)


def director(angle):
    target = ProductManifold([Euclidean(1), S2], point_ndim=1)
    space = gfe.GFESpace.lagrange(skfem.MeshLine(), target)
    return space.interpolate([1.0, np.cos(angle), np.sin(angle), 0])


@both_orders
@pytest.mark.parametrize(("angle", "accuracy"), [(2.5, None), (2.5, 1e-4), (np.pi, None)])
def test_a_director_that_starts_against_its_field_turns_round(has_mass, angle, accuracy):
    forces = gfe.Energy(lambda u, w: u[0] ** 2 / 2 - u[1]).variation()
    for u in run(forces, director(angle), has_mass, accuracy=accuracy):
        assert_allclose(u.values[:, 1:], [[1, 0, 0]] * 2, atol=1e-8)


@both_orders
@pytest.mark.parametrize("accuracy", [None, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_a_director_follows_a_wide_jump_or_gets_a_warning(has_mass, accuracy):
    def density(u, w):
        angle = 2.5 * (w.t > 0.06)
        return u[0] ** 2 / 2 - u[1] * np.cos(angle) - u[2] * np.sin(angle)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        *_, u = run(gfe.Energy(density).variation(), director(0), has_mass, accuracy=accuracy)
    has_followed = np.allclose(u.values[:, 1:], on_equator(np.array([2.5, 2.5])), atol=1e-4)
    assert has_followed != any("unstable equilibrium" in str(each.message) for each in caught)


def test_without_an_energy_either_root_may_be_given_but_none_is_found_silently():
    forces = gfe.Residual(lambda u, v, w: u[0] * v[0] - v[1])
    *_, u = run(forces, director(np.pi), has_mass=False)
    assert_allclose(u.values[:, 1], -1)
    with pytest.warns(UserWarning, match="unstable equilibrium"):
        run(forces, director(2.5), has_mass=False)


def test_gradients_pass_through_the_equations_and_not_through_the_guess():
    def total(p):
        forces = gfe.Residual(lambda u, v, w: u[0] * v[0] + (u[1] - p[0] * u[0] ** 2) * v[1])
        return sum(u.values[0, 1] for u in run(forces, constant(p[1], p[2]), has_mass=False))

    squares = np.sum((0.975 / 1.025) ** (2 * np.arange(5)))  # by the midpoint rule
    assert_allclose(autograd.grad(total)(np.array([2.0, 3, 7])), [9 * squares, 12 * squares, 0])


def test_a_director_without_friction_may_jump_by_more_than_a_step_can_turn():
    def density(u, w):
        angle = 1.2 * (w.t > 0.06)
        return u[0] ** 2 / 2 - u[1] * np.cos(angle) - u[2] * np.sin(angle)

    target = ProductManifold([Euclidean(1), S2], point_ndim=1)
    start = gfe.GFESpace.lagrange(skfem.MeshLine(), target).interpolate([1.0, 1, 0, 0])
    *_, u = run(gfe.Energy(density).variation(), start, has_mass=False)
    assert_allclose(u.values[0], [np.exp(-0.2), np.cos(1.2), np.sin(1.2), 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("torque", "force"), [(1.0, 0.0), (0.2, 0.1)])
def test_a_rod_without_rotary_inertia_twists_at_once(torque, force):
    stiffnesses = {"bending_stiffness": 1, "torsional_stiffness": 1}
    rod = gfe.models.CosseratRod(
        interval(3), axial_stiffness=1e4, shear_stiffness=1e4, **stiffnesses
    )
    forces = (rod + rod.force([force, 0, 0])).variation()
    forces += rod.moment(lambda x, t: [0, 0, torque * (t > 0.2)], at=[0, 0, 1])
    times = np.arange(9) * 0.05
    states = gfe.evolve(forces, rod.reference, times, [0], mass=rod.inertia(1))
    sines = [rod.frames(u, [[1.0]])[0, 1, 0] for u in states]
    assert_allclose(sines, np.sin(torque) * (times > 0.2), atol=1e-3)


@both_orders
@pytest.mark.parametrize("field", [lambda t: np.sign(0.11 - t), lambda t: 0.11 - t])
def test_a_director_whose_field_reverses_exactly_gets_a_warning(has_mass, field):
    """It stays at a root, so no step fails or needs a new matrix."""
    forces = gfe.Energy(lambda u, w: u[0] ** 2 / 2 - field(w.t) * u[1]).variation()
    with pytest.warns(UserWarning, match="At t = 0.15, .* unstable equilibrium"):
        list(run(forces, director(0), has_mass, accuracy=1e-3))
