"""Stiff nonlinear terms at a loose accuracy, against the beam's modes and the rigid pendulum."""

import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import gfe_geom as gfe

LOAD = 0.05
TIMES = [0, 0.3, 1, 4, 10, 100]
FRICTION = gfe.Residual(lambda u, v, w: w.inner(u.dot, v))
DRAG = FRICTION.on_factor(0)
KINETIC = gfe.Energy(lambda u, w: w.inner(u.dot, u.dot) / 2).lumped()
FAR_WALL = gfe.Obstacle(lambda u, w: 1 - u.factors[0][0])
WALL = gfe.Obstacle(lambda u, w: LOAD / 6 - u.factors[0][0])
SLOW = pytest.mark.slow


def cantilever(axial_stiffness):
    rod = gfe.models.CosseratRod(
        skfem.MeshLine(np.linspace(0, 1, 5)),
        axial_stiffness=axial_stiffness,
        shear_stiffness=axial_stiffness,
        bending_stiffness=1,
        torsional_stiffness=1,
    )
    return rod, (rod + rod.force([LOAD, 0, 0], at=[0, 0, 1])).variation()


def tip_of_beam(times, drag, density):
    """The sum over the modes of density q̈ + drag q̇ + β⁴ q = 4 LOAD, from rest."""
    tip = LOAD / 3
    for k in range(6):
        beta = brentq(lambda b: np.cos(b) + 1 / np.cosh(b), k * np.pi, (k + 1) * np.pi)
        rates = np.roots([density, drag, beta**4]).astype(complex)
        shares = np.linalg.solve(np.vander(rates, increasing=True).T, np.eye(len(rates))[0])
        tip = tip - 4 * LOAD / beta**4 * (np.exp(np.outer(times, rates)) @ shares).real
    return tip


@pytest.mark.parametrize(
    ("axial_stiffness", "accuracy", "density", "fixed"),
    [
        (1e6, 1e-2, 0, [0]),
        (1e9, 1e-3, 0, [0]),
        pytest.param(1e9, 1e-2, 1, [0], marks=SLOW),
        pytest.param(1e9, 1e-3, 1, [0], marks=SLOW),
        pytest.param(1e9, 1e-3, 0, [0, FAR_WALL], marks=SLOW),
    ],
)
def test_a_slender_cantilever_follows_the_beam(axial_stiffness, accuracy, density, fixed):
    rod, forces = cantilever(axial_stiffness)
    mass = rod.inertia(density) if density else None
    run = gfe.evolve(10 * DRAG + forces, rod.reference, TIMES, fixed, mass=mass, accuracy=accuracy)
    tips = np.array([u.values[4, 0] for u in run])
    assert tips == pytest.approx(tip_of_beam(TIMES, 10, density), abs=accuracy)
    assert tips[-1] == pytest.approx(LOAD / 3, rel=1e-3)


@SLOW
def test_a_slender_cantilever_comes_to_rest_at_a_wall():
    rod, forces = cantilever(1e9)
    *_, u = gfe.evolve(10 * DRAG + forces, rod.reference, TIMES, [0, WALL], accuracy=1e-2)
    z = np.linspace(0, 1, 5)
    assert u.values[:5, 0] == pytest.approx(LOAD / 12 * z**2 * (3 - z), abs=1e-5)


@pytest.mark.parametrize("mass", [None, pytest.param(KINETIC, marks=SLOW)], ids=["flow", "swing"])
def test_a_penalty_holds_a_constant_field_on_its_circle(mass):
    """The field has no spread in space, so its unit is the distance that it has covered."""
    start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(2)).interpolate([1, 0])
    energy = gfe.Energy(lambda u, w: 1e8 * (u[0] ** 2 + u[1] ** 2 - 1) ** 2 - u[1]).lumped()
    times = [0, 1, 3, 10]
    run = gfe.evolve(FRICTION.lumped() + energy.variation(), start, times, mass=mass, accuracy=1e-3)

    def pendulum(t, y):
        return [y[1], np.cos(y[0]) - y[1]] if mass else [np.cos(y[0]), 0]

    angles = solve_ivp(pendulum, (0, 10), [0, 0], t_eval=times, rtol=1e-8).y[0]
    expected = np.c_[np.cos(angles), np.sin(angles)]
    assert np.array([u.values[0] for u in run]) == pytest.approx(expected, abs=3e-3)
