"""Critical points whose Hessian is singular: the higher orders decide, and a symmetry is none."""

import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from hypothesis import given, settings
from hypothesis import strategies as st
from support import interval

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STIFF = 100 * gfe.models.Harmonic()  # so that all critical points are constant in space
# Each has a degenerate critical point at y = z = 0, and comes with its minimum.
FALLS = {
    "cubic": (lambda y, z: y**3 + y**4 + z**2, -27 / 256),
    "mirrored": (lambda y, z: -(y**3) + y**4 + z**2, -27 / 256),
    "quartic": (lambda y, z: -(y**4) + y**6 + z**2, -4 / 27),
    "narrow": (lambda y, z: -(y**4) + 1e3 * y**6 + z**2, -4e-6 / 27),
    # Peano's surface, which rises along every straight line.
    "curved": (lambda y, z: (z - y**2) ** 2 - y**4 / 2 + y**6, -1 / 54),
    "none": (lambda y, z: y**4 + z**2, 0),
    "beyond a hill": (lambda y, z: y**4 - 1e3 * y**6 + 1e4 * y**8 + z**2, 0),
}


def constants(manifold, *values, cells=2):
    space = gfe.GFESpace.lagrange(interval(cells), manifold)
    return [space.interpolate(np.array(value, float)) for value in values]


def with_wells(across):
    """The pass between two wells in x lies at x = 0, with the height 1 + `across`."""

    def density(u, w):
        x, y, z = u[0], u[1], u[2]
        return (x**2 - 1) ** 2 + across(y, z) + 2 * x**2 * (y**2 + z**2)

    return STIFF + gfe.Energy(density)


@pytest.mark.parametrize("name", FALLS)
def test_minimize_leaves_a_point_from_which_the_energy_falls(name):
    density, least = FALLS[name]
    energy = STIFF + gfe.Energy(lambda u, w: density(u[0], u[1]))
    [start] = constants(Euclidean(2), [0, 0])
    assert gfe.minimize(energy, start).energy == pytest.approx(least, rel=1e-9, abs=1e-20)
    assert gfe.minimize(energy, start, leave_saddles=False).energy == 0


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_minimize_creeps_up_to_an_inflection_and_passes_it(tol, linear_solver):
    energy = STIFF + gfe.Energy(lambda u, w: u[0] ** 3 + u[0] ** 4)
    [start] = constants(Euclidean(1), [0.3], cells=10)
    found = gfe.minimize(energy, start, tol=tol, linear_solver=linear_solver)
    assert found.u.values == pytest.approx(-3 / 4, abs=1e-4)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(-12, 12), st.integers(-50, 50))
def test_in_any_units(length, size):
    unit = 10.0**length

    def density(u, w):
        y, z = u[0] / w.unit, u[1] / w.unit
        return z**2 - y**4 + y**6

    energy = 10.0**size * (STIFF / unit**2 + gfe.Energy(density, unit=unit))
    [start] = constants(Euclidean(2), [0, unit])
    assert gfe.minimize(energy, start).energy / 10.0**size == pytest.approx(-4 / 27)


def test_a_fall_is_found_beside_a_symmetry_and_a_mode_that_rises():
    """The third component may shift freely."""
    energy = STIFF + gfe.Energy(lambda u, w: u[0] ** 2 * (u[0] ** 2 + u[1] ** 2) - u[1] ** 4)
    energy += gfe.Energy(lambda u, w: u[1] ** 6)
    [start] = constants(Euclidean(3), [0, 0, 0])
    assert gfe.minimize(energy, start).energy == pytest.approx(-4 / 27)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_a_minimum_on_the_orbit_of_a_symmetry_stays(linear_solver):
    energy = STIFF + gfe.Energy(lambda u, w: (u[2] - 0.6) ** 2)
    [start] = constants(Hypersphere(2), [0.8, 0, 0.6], cells=10)
    found = gfe.minimize(energy, start, linear_solver=linear_solver)
    assert np.allclose(found.u.values, start.values, atol=1e-12)


@pytest.mark.parametrize("name", ["cubic", "quartic", "curved", "none"])
def test_a_path_finds_the_pass_below_a_degenerate_saddle(name):
    across, least = FALLS[name]
    guess = constants(Euclidean(3), [-1, 0, 0], [1, 0, 0])
    path = gfe.transition_path(with_wells(across), guess, images=9)
    assert path.barrier == pytest.approx(1 + least, rel=1e-9)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_a_path_that_creeps_up_to_an_inflection_passes_it(linear_solver):
    across, least = FALLS["cubic"]
    guess = constants(Euclidean(3), [-1, 0, 0], [0.1, 0.3, 0], [1, 0, 0])
    path = gfe.transition_path(with_wells(across), guess, images=9, linear_solver=linear_solver)
    assert path.barrier == pytest.approx(1 + least, rel=1e-9)


@pytest.mark.parametrize("is_nonlocal", [False, True])
def test_a_particle_with_an_anisotropy_of_fourth_order(is_nonlocal):
    """On the equator, the energy is highest on the guess, and lower by 1 / 4 on the y axis."""
    energy = STIFF + gfe.Energy(lambda u, w: -(u[2] ** 2) - u[1] ** 4 / 4)
    if is_nonlocal:  # it vanishes for a constant field
        energy += gfe.NonlocalEnergy(lambda a, w: (a - a.mean(axis=0)) / len(a))
    guess = constants(Hypersphere(2), [0, 0, 1], [1, 0, 0], [0, 0, -1])
    assert gfe.transition_path(energy, guess, images=9).barrier == pytest.approx(3 / 4)


def test_a_saddle_on_a_circle_of_saddles_stays():
    """A straight step along the circle leads outwards, where the energy falls at fourth order."""

    def density(u, w):
        square = anp.sum(u.value**2, axis=0)
        return square * (square - 3) ** 2

    guess = constants(Euclidean(2), [0, 0], [3**0.5, 0])
    path = gfe.transition_path(STIFF + gfe.Energy(density), guess, images=9)
    assert np.allclose(path.saddle.values, [1, 0], atol=1e-6)
