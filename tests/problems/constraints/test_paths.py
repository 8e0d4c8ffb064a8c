"""Obstacles and prescribed integrals in `continuation`, `follow_path` and `eigenmodes`."""

from itertools import islice, takewhile

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import S2, interval

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HARMONIC = gfe.models.Harmonic()
AREA = gfe.Energy(lambda u, w: u[0])
SLENDER = {
    "axial_stiffness": 1e6,
    "shear_stiffness": 1e6,
    "bending_stiffness": (4, 1),
    "torsional_stiffness": 1,
}


def string(cells, order=1):
    return gfe.GFESpace.lagrange(interval(cells), Euclidean(1), order).interpolate([0])


def rod(cells):
    return gfe.models.CosseratRod(interval(cells), **SLENDER)


def on_floor(x, load):
    """A string of tension 1 under a uniform load, on a floor at the depth 1."""
    free = min(np.sqrt(2 / load), 0.5)
    to_edge = np.minimum(np.minimum(x, 1 - x), free)
    return load * to_edge * (to_edge / 2 - free)


@settings(max_examples=3)
@given(st.sampled_from([1e-9, 1, 1e9]), st.sampled_from([1e-12, 1e12]))
def test_a_string_settles_on_a_floor_in_any_units(length, energy):
    start = string(16)
    floor = gfe.Obstacle(lambda u, w: u[0] + length)
    loads = [0, 4, 32, 128, 2]  # the contact begins at 8, and its edges lie on nodes
    problem = lambda load: energy * (HARMONIC + load * length * AREA)  # noqa: E731
    states = list(gfe.continuation(problem, start, loads, ["boundary", floor]))
    for u, load in zip(states[1:], loads[1:], strict=True):
        assert_allclose(u.values[:, 0] / length, on_floor(start.space.nodes[0], load), atol=1e-9)


def test_a_path_stays_on_the_floor_and_finds_the_first_touch():
    start = string(64)
    fixed = ["boundary", gfe.Obstacle(lambda u, w: u[0] + 1)]
    path = gfe.follow_path(lambda load: HARMONIC + load * AREA, start, fixed, step=3)
    points = list(takewhile(lambda point: point.load < 300, path))[1:]
    assert min(abs(point.load - 8) for point in points) < 1e-8
    assert all(point.stable and point.u.values.min() > -1 - 1e-9 for point in points)
    for point in points:
        exact = on_floor(start.space.nodes[0], point.load)
        assert_allclose(point.u.values[:, 0], exact, atol=point.load / 64**2 / 4)


def test_a_wall_turns_an_unstable_path_back_at_a_kink():
    """A spring softens past its limit load 2, and is caught by a stop at the load 9 / 8."""
    spring = lambda load: gfe.Residual(lambda u, v, w: (3 * u[0] - u[0] ** 3 - load) * v[0])  # noqa: E731
    fixed = [gfe.Tie([0], [1]), gfe.Obstacle(lambda u, w: 1.5 - u[0])]
    path = gfe.follow_path(spring, string(1), fixed, step=0.5)
    points = list(takewhile(lambda point: point.load < 3, path))
    limits = [point.load for point in points if point.kind != "regular"]
    assert limits == pytest.approx([2, 9 / 8], rel=1e-8)
    assert points[-1].stable and points[-1].u.values[0, 0] == pytest.approx(1.5, abs=1e-10)


@pytest.mark.slow
def test_a_cantilever_is_not_pushed_through_a_thin_peg():
    beam = rod(20)
    peg = gfe.Obstacle(lambda u, w: anp.hypot(u.factors[0][0] + 0.07, u.factors[0][2] - 0.5) - 0.02)
    pushed = lambda load: beam + beam.force([-load, 0, 0], at=[0, 0, 1])  # noqa: E731
    expected = gfe.minimize(pushed(2), beam.reference, [0, peg]).u
    *_, stepped = gfe.continuation(pushed, beam.reference, [0, 2], [0, peg])
    assert stepped([[1.0]])[0, 0] == pytest.approx(-0.2464, rel=0.04)  # the elastica
    assert_allclose(stepped.values, expected.values, atol=1e-7)
    path = gfe.follow_path(pushed, beam.reference, [0, peg], step=1.5)
    point = next(point for point in path if point.load > 2)
    expected = gfe.minimize(pushed(point.load), stepped, [0, peg]).u
    assert_allclose(point.u.values, expected.values, atol=1e-7)


def test_a_thin_obstacle_that_moves_with_the_load_carries_the_string_along():
    blade = gfe.Obstacle(lambda u, w: (u[0] + 0.5 - w.t) ** 2 - 0.01**2, on=[0.5])
    *_, u = gfe.continuation(lambda load: HARMONIC, string(4), [0, 10], ["boundary", blade])
    assert u([[0.5]])[0, 0] == pytest.approx(9.51, abs=1e-8)


def test_a_prescribed_area_passes_the_limit_of_the_pressure():
    """The Bratu problem is unstable beyond its fold, but not at a given mean."""
    start = string(12, order=2)
    mean = gfe.Constraint(gfe.Energy(lambda u, w: u[0] - w.t), 0)
    energy = HARMONIC + gfe.Energy(lambda u, w: -15 / 2 * u[0] ** 2)  # beyond π²
    *_, u = gfe.continuation(lambda load: energy, start, [0, 1, 3], ["boundary", mean])
    k = np.sqrt(15)
    shape = np.cos(k * (start.space.nodes[0] - 0.5)) - np.cos(k / 2)
    assert_allclose(u.values[:, 0], 3 * shape / (2 / k * np.sin(k / 2) - np.cos(k / 2)), atol=1e-4)


def test_a_prescribed_mean_raises_the_critical_load():
    softened = lambda load: HARMONIC + gfe.Energy(lambda u, w: u[0] ** 4 - load / 2 * u[0] ** 2)  # noqa: E731
    fixed = ["boundary", gfe.Constraint(AREA, 0)]
    path = gfe.follow_path(softened, string(12, order=3), fixed, step=15, switch=True)
    first = next(point for point in path if point.kind != "regular")
    assert (first.kind, first.load) == ("bifurcation", pytest.approx(4 * np.pi**2, rel=1e-6))
    for point in islice(path, 3):
        assert point.stable and point.load > first.load and abs(AREA(point.u)) < 1e-10
    with pytest.warns(UserWarning, match="loses its stability"):
        list(gfe.continuation(softened, string(12), [0, 30, 50], fixed))


@pytest.mark.parametrize("count", [1, 2])
def test_stability_under_integral_constraints_with_too_many_unknowns_for_dense_matrices(count):
    """Each component buckles as sin 2πx if its mean is given, and else as sin πx."""
    start = gfe.GFESpace.lagrange(interval(24), Euclidean(2), 5).interpolate([0, 0])
    means = [gfe.Energy(lambda u, w, i=i: u[i]) for i in range(count)]
    fixed = ["boundary", *(gfe.Constraint(mean, 0) for mean in means)]

    def softened(load):
        return HARMONIC - gfe.Energy(lambda u, w: load / 2 * (u[0] ** 2 + u[1] ** 2 / 8))

    path = gfe.follow_path(softened, start, fixed, step=15)
    first = next(point for point in path if point.kind != "regular")
    assert (first.kind, first.load) == ("bifurcation", pytest.approx(4 * np.pi**2, rel=1e-6))


@pytest.mark.slow
def test_a_column_beside_a_wall_buckles_away_from_it():
    column = rod(4)
    pushed = lambda load: column + column.force([0, 0, -load], at=[0, 0, 1])  # noqa: E731
    for side in (1, -1):
        wall = gfe.Obstacle(lambda u, w, side=side: side * u.factors[0][0])
        path = gfe.follow_path(pushed, column.reference, [0, wall], step=1, switch=True)
        point = next(point for point in path if point.load > 2.6)
        assert point.stable and side * point.u([[1.0]])[0, 0] > 0.1


@pytest.mark.parametrize("form", [HARMONIC, HARMONIC.variation()], ids=["energy", "residual"])
def test_the_modes_at_a_given_mean(form):
    values, modes = gfe.eigenmodes(
        form, string(12, 4), ["boundary", gfe.Constraint(AREA, 0)], count=3
    )
    even = 2 * brentq(lambda k: np.tan(k) - k, 4, 4.6)
    assert_allclose(values, np.array([2 * np.pi, even, 4 * np.pi]) ** 2, rtol=2e-7)
    assert_allclose(
        [AREA.gradient(string(12, 4)).ravel() @ mode.vectors.ravel() for mode in modes],
        0,
        atol=1e-12,
    )


def test_the_modes_of_a_string_on_a_floor_are_those_of_its_free_ends():
    fixed = ["boundary", gfe.Obstacle(lambda u, w: u[0] + 1)]
    energy = HARMONIC + 32 * AREA
    u = gfe.minimize(energy, string(16), fixed).u
    values, _ = gfe.eigenmodes(energy, u, fixed, count=10)
    angles = np.pi * np.repeat([1, 2, 3], 2) / 4  # four linear cells on each side
    assert_allclose(values, 6 * 16**2 * (1 - np.cos(angles)) / (2 + np.cos(angles)), rtol=1e-9)


def test_the_curvature_of_an_obstacle_enters_the_modes():
    """A pendulum that leans on the circle z = h is pulled round it by a horizontal force."""
    height = 0.6
    start = gfe.GFESpace.lagrange(interval(1), S2).interpolate([0.8, 0, height])
    energy = gfe.Energy(lambda u, w: -5 * u[2] - u[0]).lumped()
    values, _ = gfe.eigenmodes(
        energy, start, [gfe.Tie([0], [1]), gfe.Obstacle(lambda u, w: height - u[2])]
    )
    assert values == pytest.approx([1 / 0.8], rel=1e-9)


def test_fixed_values_that_move_into_an_obstacle_are_named():
    fixed = ["boundary", gfe.Obstacle(lambda u, w: u[0] + 1)]
    down = lambda x, load: -load * x.T  # noqa: E731
    with pytest.raises((ValueError, gfe.ConvergenceError), match="violate.*Obstacle.*node"):
        list(gfe.continuation(lambda load: HARMONIC, string(4), [0, 2], fixed, boundary=down))
    with pytest.raises(gfe.ConvergenceError, match="violate.*Obstacle.*node"):
        list(gfe.follow_path(lambda load: HARMONIC, string(4), fixed, step=0.3, boundary=down))


def test_a_coefficient_named_t_is_not_taken_for_the_load():
    floor = gfe.Obstacle(lambda u, w: u[0] + w.t, t=0.5)
    loaded = lambda load: HARMONIC + load * AREA  # noqa: E731
    *_, u = gfe.continuation(loaded, string(4), [0, 30], ["boundary", floor])
    assert u.values.min() == pytest.approx(-0.5)


@pytest.mark.slow
def test_a_free_string_is_peeled_off_the_floor():
    def lifted(load):
        return HARMONIC + AREA + gfe.Energy(lambda u, w: -load * u[0], on=[1.0])

    path = gfe.follow_path(lifted, string(8), gfe.Obstacle(lambda u, w: u[0]), step=0.2)
    point = next(point for point in path if point.load > 0.5)
    assert point.u.values[-1, 0] == pytest.approx(point.load**2 / 2, abs=1 / 8**3 + 1e-9)


def test_a_gradient_passes_through_the_contacts_of_a_load_step():
    def stretch(depth):
        floor = gfe.Obstacle(lambda u, w: u[0] + depth)
        loaded = lambda load: HARMONIC + load * AREA  # noqa: E731
        *_, u = gfe.continuation(loaded, string(2), [0, 30], ["boundary", floor])
        return HARMONIC(u)

    assert autograd.grad(stretch)(1.5) == pytest.approx(4 * 1.5)


def test_the_modes_at_a_given_mean_on_a_mesh_too_large_for_dense_matrices():
    space = gfe.GFESpace.lagrange(skfem.MeshTri().refined(4), Euclidean(1), order=2)
    values, _ = gfe.eigenmodes(HARMONIC, space.interpolate([0]), gfe.Constraint(AREA, 0), count=3)
    assert_allclose(values / np.pi**2, [1, 1, 2], rtol=1e-4)
