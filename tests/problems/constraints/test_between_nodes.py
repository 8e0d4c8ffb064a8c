"""Obstacles that are sharper than the mesh: nothing passes, and contact points slide."""

import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import interval, square

import gfe_geom as gfe
from validation import contact

HARMONIC = gfe.models.Harmonic()
STRAIGHT = gfe.GFESpace.lagrange(interval(2), Euclidean(2)).interpolate(
    lambda x: np.c_[x[0], 0 * x[0]]
)
PULLED = HARMONIC + gfe.Energy(lambda u, w: 4 * u[1], on=[0.5])


def middle_node(angle):
    """The minimum of `PULLED` if the first cell leaves the origin at this angle below the axis."""
    direction = np.array([np.cos(angle), -np.sin(angle)])
    return direction * (np.array([0.5, -1]) @ direction)


@given(st.floats(0.2, 0.4), st.floats(-4, -2), st.booleans())
@settings(max_examples=3)
@pytest.mark.slow
def test_a_cell_comes_to_rest_on_a_thin_peg(x, power, is_squared):
    radius = 10**power

    def peg(u, w):
        square = (u[0] - x) ** 2 + (u[1] + 0.1) ** 2
        return square - radius**2 if is_squared else anp.sqrt(square) - radius

    u = gfe.minimize(PULLED, STRAIGHT, ["boundary", gfe.Obstacle(peg)]).u
    tangent = np.arctan2(0.1, x) - np.arcsin(radius / np.hypot(0.1, x))
    np.testing.assert_allclose(u.values[1], middle_node(tangent), atol=1e-7)


def test_a_cell_slides_over_the_edge_of_a_block():
    block = gfe.Obstacle(lambda u, w: anp.maximum(u[1] + 0.1, u[0] - 0.3))
    fixed = ["boundary", block]
    u = gfe.solve(PULLED.variation(), STRAIGHT, fixed).u
    np.testing.assert_allclose(u.values[1], middle_node(np.arctan2(0.1, 0.3)), atol=1e-8)
    np.testing.assert_allclose(gfe.reactions(PULLED, u, fixed).force, [0, 4], atol=1e-7)


@pytest.mark.parametrize(("x", "is_squared"), [(0.25, True), (0.5, True), (0.5, False)])
def test_a_start_through_the_centre_of_a_peg_leaves_on_the_side_of_the_load(x, is_squared):
    """The load alone takes the string clear of the peg, which lies in a cell or at a node."""

    def peg(u, w):
        square = (u[0] - x) ** 2 + u[1] ** 2
        return square - 0.05**2 if is_squared else anp.sqrt(square) - 0.05

    u = gfe.minimize(PULLED, STRAIGHT, ["boundary", gfe.Obstacle(peg)]).u
    np.testing.assert_allclose(u.values[1], [0.5, -1], atol=1e-9)


def test_a_start_through_the_centre_of_a_peg_without_a_load():
    """Both cells are tangent to the peg, at the angle whose sine is its radius over 1/2."""
    peg = gfe.Obstacle(lambda u, w: anp.sqrt((u[0] - 0.5) ** 2 + u[1] ** 2) - 0.1)
    u = gfe.solve(HARMONIC.variation(), STRAIGHT, ["boundary", peg]).u
    np.testing.assert_allclose(np.abs(u.values[1]), [0.5, np.tan(np.arcsin(0.2)) / 2], atol=1e-8)


@pytest.mark.slow
def test_a_rod_bends_over_a_peg():
    found, expected = contact.rod_on_peg(5, radius=0.002)
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_a_triangle_comes_to_rest_on_a_small_ball():
    space = gfe.GFESpace.lagrange(square(2).translated([0.5, 0.5]), Euclidean(3))
    start = space.interpolate(lambda x: np.c_[x.T, 0 * x[0]])
    centre = np.array([0.4, 0.2, -0.1])
    ball = gfe.Obstacle(lambda u, w: anp.sum((u.value - w.c) ** 2, axis=0) - 0.02**2, c=centre)
    energy = HARMONIC + gfe.Energy(lambda u, w: 2 * u[2], on=[0.5, 0.5])
    found = gfe.minimize(energy, start, ["boundary", ball]).u([[0.5], [0.5]])[0]

    def clearance(p):
        """That of the plane through the middle node and the edge y = 0."""
        return (p[2] * centre[1] - p[1] * centre[2]) / np.hypot(p[1], p[2]) - 0.02

    def cost(p):
        return 2 * np.sum((p - [0.5, 0.5, 0]) ** 2) + 2 * p[2]

    above = {"type": "ineq", "fun": clearance}
    expected = minimize(cost, [0.5, 0.5, 0], constraints=above, method="SLSQP", tol=1e-15).x
    np.testing.assert_allclose(found, expected, atol=1e-6)
