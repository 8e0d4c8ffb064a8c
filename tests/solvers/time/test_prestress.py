"""Nearly inextensible rods at a loose accuracy, against the modes of the linear beam equation."""

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq

import gfe_geom as gfe

LOAD = 0.05
TIMES = [0, 0.3, 1, 4, 10, 100]
DRAG = gfe.Residual(lambda u, v, w: w.inner(u.dot, v)).on_factor(0)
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
