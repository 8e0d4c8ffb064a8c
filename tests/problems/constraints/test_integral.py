"""Prescribed integrals and their multipliers, against closed forms."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk
from support import interval, square

import gfe_geom as gfe
from validation import contact, stability

HARMONIC = gfe.models.Harmonic()
ZERO = gfe.GFESpace.lagrange(interval(8), Euclidean(1), order=3).interpolate([0])
AREA = gfe.Energy(lambda u, w: u[0])
SQUARE = gfe.Energy(lambda u, w: u[0] ** 2 / 2)
LENGTH = gfe.Energy(lambda u, w: anp.sqrt(1 + u.grad[0, 0] ** 2))
powers = st.integers(-60, 60).map(lambda power: 10.0**power)


def solved(has_energy, energy, *arguments, **options):
    solver, form = (gfe.minimize, energy) if has_energy else (gfe.solve, energy.variation())
    return solver(form, *arguments, **options)


def test_a_prescribed_latitude():
    result = pickle.loads(pickle.dumps(contact.prescribed_latitude(2)))
    assert (result.energy, *result.multipliers) == pytest.approx((0.54, 3.6), rel=1e-8)


@given(powers, powers, powers, st.booleans())
@settings(max_examples=8)
def test_any_units(of_energy, of_integral, area, has_energy):
    fixed = ["boundary", gfe.Constraint(of_integral * AREA, of_integral * area)]
    result = solved(has_energy, of_energy * HARMONIC, ZERO, fixed)
    assert result.u([[0.5]])[0, 0] / area == pytest.approx(1.5, rel=1e-9)
    assert result.multipliers[0] * of_integral / of_energy / area == pytest.approx(12, rel=1e-7)


@pytest.mark.parametrize("has_energy", [True, False])
def test_a_mean_holds_a_body_that_nothing_else_does(has_energy):
    loaded = HARMONIC + gfe.Energy(lambda u, w: w.x[0] * u[0])
    result = solved(has_energy, loaded, ZERO, gfe.Constraint(AREA, 0.3))
    x = ZERO.space.nodes[0]
    np.testing.assert_allclose(result.u.values[:, 0], x**3 / 6 - x**2 / 4 + 1 / 24 + 0.3)
    assert result.multipliers == pytest.approx([0.5])


@pytest.mark.parametrize("has_energy", [True, False])
def test_a_gradient_that_vanishes_at_the_start(has_energy):
    result = solved(has_energy, HARMONIC, ZERO, ["boundary", gfe.Constraint(SQUARE, 1)])
    assert result.multipliers == pytest.approx([np.pi**2], rel=1e-7)


@pytest.mark.parametrize("has_energy", [True, False])
def test_a_vanishing_gradient_beside_a_mean_that_holds_the_zero_mode(has_energy):
    result = solved(
        has_energy, HARMONIC, ZERO, [gfe.Constraint(SQUARE, 1), gfe.Constraint(AREA, 0)]
    )
    assert result.multipliers == pytest.approx([np.pi**2, 0], abs=1e-6)


@pytest.mark.parametrize(("has_energy", "unit"), [(True, 1), (False, 1), (False, 1e-20)])
def test_a_chain_hangs_from_a_straight_start(has_energy, unit):
    a = brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.1, 0.1, 10)
    weight = gfe.Energy(lambda u, w: u[0] * anp.sqrt(1 + u.grad[0, 0] ** 2))
    u = solved(has_energy, unit * weight, ZERO, ["boundary", gfe.Constraint(LENGTH, 1.1)]).u
    assert u([[0.5]])[0, 0] == pytest.approx(a - a * np.cosh(0.5 / a), rel=1e-6)


def test_a_minimum_that_is_a_saddle_without_the_constraint():
    """Only the first mode is unstable, and the area holds it. The solution is a cosine."""
    k = 1.5 * np.pi
    result = gfe.minimize(HARMONIC - k**2 * SQUARE, ZERO, ["boundary", gfe.Constraint(AREA, 1)])
    assert result.multipliers == pytest.approx([k**2 / (np.tan(k / 2) / (k / 2) - 1)], rel=1e-6)


def test_several_constraints_with_a_redundant_one_and_an_obstacle():
    """A blister of the area 1 under a ceiling: two arcs of parabolas, which meet it at x = 1/4."""
    ceiling = gfe.Obstacle(lambda u, w: 1.2 - u[0])
    moment = gfe.Constraint(gfe.Energy(lambda u, w: (w.x[0] - 0.5) * u[0]), 0)
    start = gfe.GFESpace.lagrange(interval(4), Euclidean(1), order=2).interpolate([0])
    fixed = ["boundary", gfe.Constraint(AREA, 1), ceiling, moment, gfe.Constraint(2 * AREA, 2)]
    result = gfe.minimize(HARMONIC, start, fixed)
    first, second, third = result.multipliers
    assert (first + 2 * third, second) == pytest.approx((38.4, 0), abs=1e-5)
    forces = gfe.reactions(HARMONIC, result.u, fixed, on="boundary").forces
    np.testing.assert_allclose(forces[:, 0], -9.6, rtol=1e-7)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_the_dense_row_stays_out_of_the_matrix(linear_solver):
    """The torsion constant of a square is 0.1405770 a⁴, which is four times ∫ u for −Δu = 1."""
    start = gfe.GFESpace.lagrange(square(16), Euclidean(1), order=2).interpolate([0])
    fixed = ["boundary", gfe.Constraint(AREA, 0.1405770 / 4)]
    result = gfe.minimize(HARMONIC, start, fixed, linear_solver=linear_solver)
    assert result.multipliers == pytest.approx([1], rel=1e-4)
    assert result.iterations < 12


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([(AREA, 1), (AREA, 2)], "contradict.*integrates to 1 and .*integrates to 2"),
        ([(LENGTH, 0.9)], "cannot be met.*integrates to 0.9"),
        ([(gfe.Energy(lambda u, w: u[0], on=[0.0]), 1)], "violates.*values there are fixed"),
    ],
)
def test_what_cannot_hold_is_named(constraints, message):
    fixed = ["boundary", *(gfe.Constraint(*each) for each in constraints)]
    with pytest.raises((gfe.ConvergenceError, ValueError), match=message):
        gfe.minimize(HARMONIC, ZERO, fixed)


@pytest.mark.parametrize("arguments", [(AREA.variation(), 1), (AREA, [1, 2]), (AREA, np.nan)])
def test_bad_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match="Constraint"):
        gfe.Constraint(*arguments)


@pytest.mark.parametrize("has_energy", [True, False])
def test_a_closed_curve_of_given_area_becomes_a_regular_polygon(has_energy):
    space = gfe.GFESpace.lagrange(interval(24), Euclidean(2))
    angles = 2 * np.pi * space.nodes[0]
    ellipse = space.function(np.c_[np.cos(angles), np.sin(angles) / 2])
    area = gfe.Energy(lambda u, w: (u[0] * u.grad[1, 0] - u[1] * u.grad[0, 0]) / 2)
    result = solved(has_energy, HARMONIC, ellipse, [gfe.Tie([0], [24]), gfe.Constraint(area, 2)])
    assert result.multipliers == pytest.approx([48 * np.tan(np.pi / 24)], rel=1e-8)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("has_energy", [True, False])
def test_a_mean_height_from_the_pole_where_it_has_no_slope(has_energy):
    """The minimum is constant, with any azimuth, and has the energy c² for the mean height c."""
    pole = gfe.GFESpace.lagrange(square(4), Hypersphere(2)).interpolate([0, 0, 1])
    energy = HARMONIC + gfe.Energy(lambda u, w: u[2] ** 2)
    for height in (0.3, 0.5, 0.7, 0.75, 0.8):
        mean = gfe.Constraint(gfe.Energy(lambda u, w: u[2]), height)
        result = solved(has_energy, energy, pole, mean, max_iterations=100)
        assert result.multipliers == pytest.approx([2 * height], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "is_hinged"), [(1e8, True), (1e10, False)])
def test_a_slender_column_that_is_shortened_becomes_the_elastica(stiffness, is_hinged):
    """Hinges leave it free to spin. The softest mode of the other is as soft as such a motion."""
    rod = stability.column(20, bending=1, stiff=stiffness)
    hinges = [gfe.Dirichlet([0], factor=0), gfe.Dirichlet([20], factor=0, component=[0, 1])]
    height = gfe.Constraint(gfe.Energy(lambda u, w: u.factors[0][2], on=[1.0]), 0.9)
    result = gfe.minimize(rod, rod.reference, [*(hinges if is_hinged else [0]), height])
    m = brentq(lambda m: 2 * ellipe(m) / ellipk(m) - 1.9, 0, 0.5)
    load = (4 if is_hinged else 1) * ellipk(m) ** 2
    assert result.multipliers == pytest.approx([-load], rel=1e-4)


def test_a_step_within_the_tolerance_does_not_spoil_the_multiplier():
    """Of nine free nodes only the corners stay below the ceiling, and their stencil gives λ."""

    def angle(u, w):
        return anp.arctan2(u[1, 0] - u[0, 1], u[0, 0] + u[1, 1])

    space = gfe.GFESpace.lagrange(skfem.MeshQuad().refined(2), SpecialOrthogonal(3))
    ceiling = gfe.Obstacle(lambda u, w: 0.165 - angle(u, w))
    fixed = ["boundary", ceiling, gfe.Constraint(gfe.Energy(angle), 0.09)]
    result = gfe.minimize(HARMONIC, space.interpolate(np.eye(3)), fixed)
    corner = (16 * 0.09 - 5 * 0.165) / 4
    assert result.multipliers == pytest.approx([16 * (8 / 3 * corner - 0.165)], rel=1e-6)
