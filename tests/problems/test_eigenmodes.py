"""Eigenvalues by multigrid, and with a mass of the user's."""

import numpy as np
import pytest
import scipy.linalg
from geomstats.geometry.euclidean import Euclidean
from support import S2, interval, on_equator, square, total

import gfe_geom as gfe
from validation import problems

HARMONIC = gfe.models.Harmonic()
TRANSLATION = gfe.Energy(lambda u, w: total(u.factors[0].value ** 2))  # a density of 2


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
@pytest.mark.parametrize("fixed", [None, "boundary"])
def test_multigrid_finds_negative_zero_and_repeated_eigenvalues(size, fixed):
    space = gfe.GFESpace.lagrange(square(13), S2)
    u = space.interpolate(lambda x: on_equator((6 if fixed else 0) * x[0]))
    values, modes = gfe.eigenmodes(size * HARMONIC, u, fixed, linear_solver="multigrid")
    free = np.ones((14**2, 2), bool)
    free[space.boundary_nodes() if fixed else []] = False
    matrices = (
        m.toarray()[free.ravel()][:, free.ravel()]
        for m in (HARMONIC.hessian(u), gfe.mass_matrix(u))
    )
    expected = scipy.linalg.eigvalsh(*matrices)[:6]
    np.testing.assert_allclose(values / size, expected, atol=1e-7)
    steps = np.array(
        [np.einsum("naA,nA->na", u.test_space().frames, m.vectors).ravel() for m in modes]
    )
    np.testing.assert_allclose(steps @ gfe.mass_matrix(u) @ steps.T, np.eye(6), atol=1e-9)


@pytest.mark.parametrize("cells", [12, 40])
@pytest.mark.parametrize(("fixed", "roots"), [("root", [1.875104, 4.694091]), (None, [4.730041])])
def test_a_beam_without_rotary_inertia(cells, fixed, roots):
    """A free one has five rigid motions with mass. Its spin about the axis has none."""
    rod = problems.slender_rod(cells, 1000)
    expected = np.r_[[0] * (0 if fixed else 5), np.repeat(roots, 2) ** 4 / 2]
    values, _ = gfe.eigenmodes(rod, rod.reference, fixed, count=len(expected), mass=TRANSLATION)
    np.testing.assert_allclose(values, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("share", [-2, 0.5, 1.5])
def test_an_axial_force_tunes_a_pinned_beam(share):
    """ω² = π⁴ (1 − P / π²) EI / ρA, which is negative beyond Euler's load."""
    rod = problems.slender_rod(20, 1000)
    energy = rod + rod.force([0, 0, -share * np.pi**2], on="tip")
    pins = [gfe.Dirichlet("root", factor=0), gfe.Dirichlet("tip", factor=0, component=[0, 1])]
    u = gfe.minimize(energy, rod.reference, pins, leave_saddles=False).u
    values, _ = gfe.eigenmodes(energy, u, pins, count=2, mass=TRANSLATION)
    np.testing.assert_allclose(values, np.pi**4 * (1 - share) / 2, rtol=1e-3)


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize("cells", [4, 300])
def test_a_point_mass_on_a_spring_has_one_frequency(cells, linear_solver):
    u = gfe.GFESpace.lagrange(interval(cells), Euclidean(1)).function(np.zeros((cells + 1, 1)))
    mass = gfe.Residual(lambda u, v, w: 4 * u[0] * v[0], on="right")
    values, _ = gfe.eigenmodes(HARMONIC, u, "left", mass=mass, linear_solver=linear_solver)
    np.testing.assert_allclose(values, [1 / 4])


@pytest.mark.parametrize(
    ("mass", "error", "message"),
    [
        (2.0, TypeError, "an Energy or a Residual"),
        (gfe.Energy(lambda u, w: u[0]), ValueError, "zero"),
        (gfe.Energy(lambda u, w: -(u[0] ** 2)), ValueError, "semidefinite"),
        (gfe.Residual(lambda u, v, w: (u[0] + u.grad[0, 0]) * v[0]), ValueError, "symmetric"),
    ],
)
def test_a_bad_mass_is_refused(mass, error, message):
    u = gfe.GFESpace.lagrange(interval(4), Euclidean(1)).function(np.zeros((5, 1)))
    with pytest.raises(error, match=message):
        gfe.eigenmodes(HARMONIC, u, "left", mass=mass)
