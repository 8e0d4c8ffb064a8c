"""Rest strains, loads in time, and the inertia of rods and solids."""

import pickle

import autograd
import numpy as np
import pytest
import scipy.linalg
import skfem
from numpy.testing import assert_allclose

import gfe_geom as gfe

SECTION = {
    "axial_stiffness": 1e5,
    "shear_stiffness": 1e5,
    "bending_stiffness": 2,
    "torsional_stiffness": 3,
}
SHELLS = gfe.models.DirectorShell, gfe.models.CosseratShell
LINE = skfem.MeshLine(np.linspace(0, 1, 9))


def growing(x, t):
    return [0, 0, 0, 0, t * x[0], 0]


def strip(model, mesh=None, **options):
    mesh = mesh or skfem.MeshQuad.init_tensor(np.linspace(0, 1, 7), np.array([0, 0.1]))
    mesh = mesh.with_boundaries({"root": lambda x: x[0] == 0})
    return model(mesh, thickness=0.01, youngs_modulus=1e6, poisson_ratio=0, **options)


def test_a_rest_strain_winds_a_rod_into_a_helix_without_stress():
    strain = np.array([0, 0, 0.1, 1, 2, 1.5])
    rod = gfe.models.CosseratRod(LINE, **SECTION, rest_strain=strain)
    u = gfe.minimize(rod, rod.reference, [0]).u
    twist = np.zeros((4, 4))
    twist[:3] = np.c_[np.cross(np.eye(3), strain[3:]), [0, 0, 1.1]]
    assert_allclose(u([[1.0]])[0, :3], scipy.linalg.expm(twist)[:3, 3], atol=1e-4)
    assert_allclose(rod.section_forces(u, [[0.3]], loads=rod), 0, atol=1e-6)


def test_a_rest_strain_in_time_needs_the_time_for_its_stresses():
    rod = pickle.loads(pickle.dumps(gfe.models.CosseratRod(LINE, **SECTION, rest_strain=growing)))
    assert rod.bind(t=3)(rod.reference) == pytest.approx(3)
    _, moment = rod.section_forces(rod.reference, [[0.3]], loads=rod, t=3)
    assert_allclose(moment, [[0, -1.8, 0]], atol=1e-9)
    with pytest.raises(ValueError, match="Pass t="):
        rod.section_forces(rod.reference, [[0.3]])


@pytest.mark.parametrize("by_bind", [False, True])
def test_the_gradient_of_a_curled_tip_also_at_zero(by_bind):
    straight = gfe.models.CosseratRod(LINE, **SECTION)

    def tip(k):
        rest = {"rest_strain": [0, 0, 0, 0, k, 0]}
        rod = straight.bind(**rest) if by_bind else gfe.models.CosseratRod(LINE, **SECTION, **rest)
        return gfe.minimize(rod, straight.reference, [0]).u([[1.0]])[0, 0]

    assert autograd.grad(tip)(0.0) == pytest.approx(0.5, rel=1e-6)
    assert autograd.grad(tip)(1.0) == pytest.approx(np.sin(1) + np.cos(1) - 1, rel=1e-4)


@pytest.mark.parametrize("model", SHELLS)
def test_a_rest_curvature_rolls_a_strip_away_from_its_normal(model):
    def tip(k):
        mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 15), np.array([0, 0.1]))
        shell = strip(model, mesh, rest_curvature=[[k, 0, 0], [0, 0, 0], [0, 0, 0]])
        return gfe.minimize(shell, shell.reference, "root").u([[1.0], [0.05]]).ravel()[2]

    value, slope = autograd.value_and_grad(tip)(1.0)
    assert_allclose([value, slope], [np.cos(1) - 1, 1 - np.sin(1) - np.cos(1)], rtol=1e-3)


@pytest.mark.parametrize("model", SHELLS)
@pytest.mark.parametrize(
    "given",
    [0.002, {"default": 0.002}, lambda x, t: 0.001 * t + 0 * x[0], gfe.ByCell([0.002] * 6)],
    ids=["number", "dict", "function", "by cell"],
)
def test_a_tilted_shell_that_is_held_has_the_opposite_stresses(model, given):
    flat = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 7), np.array([0, 0.1]))
    tangents = np.array([[1, 0], [0, 0.6], [0, 0.8]])
    shell = strip(
        model, skfem.MeshQuad(tangents @ flat.p, flat.t), rest_strain=given, rest_curvature=given
    )
    found = shell.resultants(shell.reference, tangents @ [[0.5], [0.05]], t=2)
    stress = -2e3 * tangents @ tangents.T
    assert_allclose(found.membrane[0], 0.01 * stress, atol=1e-9)
    assert_allclose(found.moment[0], 1e-6 / 12 * stress, atol=1e-12)


def test_a_rest_strain_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="rest_strain must have 6"):
        gfe.models.CosseratRod(LINE, **SECTION, rest_strain=[0, 3, 0])
    rod = gfe.models.CosseratRod(LINE, **SECTION)
    with pytest.raises(ValueError, match="rest_strain must have 6"):
        rod.bind(rest_strain=3.0)(rod.reference)
    with pytest.raises(ValueError, match="rest_curvature must have 3"):
        strip(SHELLS[0], rest_curvature=np.eye(2))


def test_each_load_takes_the_time():
    rod = gfe.models.CosseratRod(LINE, **SECTION)
    shell = strip(SHELLS[0])
    solid = gfe.models.CosseratSolid(
        skfem.MeshQuad(), youngs_modulus=1, poisson_ratio=0, length_scale=1
    )
    vector = (lambda x, t: [t, 0, t * x[0]]), (lambda x: [2, 0, 2 * x[0]])
    loads = [(m, load, vector) for m in (rod, shell, solid) for load in (m.force, m.moment)]
    loads += [(m, m.pressure, (lambda x, t: t, 2)) for m in (shell, solid)]
    for model, load, (timed, steady) in [*loads, (rod, rod.follower_force, vector)]:
        forms = load(timed).bind(t=2), load(steady)
        found, expected = (
            (form.gradient if isinstance(form, gfe.Energy) else form.assemble)(model.reference)
            for form in forms
        )
        assert expected.any()
        assert_allclose(found, expected, atol=1e-14)


def test_a_disk_with_rotary_inertia_alone_twists_a_shaft():
    rod = gfe.models.CosseratRod(LINE, **SECTION)
    mass = rod.inertia(0, rotary=(0, 0, 4), at=[0, 0, 1])
    assert_allclose(gfe.eigenmodes(rod, rod.reference, [0], mass=mass)[0], [3 / 4])


@pytest.mark.parametrize("is_network", [False, True])
def test_a_body_beside_the_tip_couples_bending_and_twist(is_network):
    """Its frequencies are those of the flexibility at its centre of mass, 0.5 along d₁."""
    mesh = skfem.MeshLine1(np.outer([0, 1, 0], LINE.p), LINE.t) if is_network else LINE
    rod = gfe.models.CosseratRod(mesh, **SECTION)
    mass = rod.inertia(5, center_of_mass=[0.5, 0, 0], at=[0, 1, 0] if is_network else [0, 0, 1])
    in_plane = np.linalg.eigvalsh([[1 / 6, 0.5 / 4], [0.5 / 4, 0.25 / 2]])
    exact = np.sort(1 / (5 * np.r_[in_plane, 1 / 6 + 0.25 / 3]))
    assert_allclose(
        gfe.eigenmodes(rod, rod.reference, [0], count=3, mass=mass)[0], exact, rtol=1e-3
    )


def test_the_gradient_of_a_frequency_in_the_centre_of_mass():
    """Out of the plane, ω² = 1 / (1/6 + c²/3) for a unit mass."""
    rod = gfe.models.CosseratRod(LINE, **SECTION)

    def square(c):
        mass = rod.inertia(1, center_of_mass=[c, 0, 0], at=[0, 0, 1])
        return gfe.eigenmodes(rod, rod.reference, [0], count=2, mass=mass)[0][1]

    assert autograd.grad(square)(0.5) == pytest.approx(-16 / 3, rel=1e-3)


def test_a_rest_strain_in_time_drives_a_flow():
    """With friction alone, a stretch lags behind its rest strain t by the time of relaxation."""
    rod = gfe.models.CosseratRod(LINE, **SECTION, rest_strain=lambda x, t: [0, 0, t, 0, 0, 0])
    dashpot = gfe.Residual(lambda u, v, w: 2e4 * u.dot[2] * v[2], on=[1.0])
    with pytest.warns(UserWarning, match="unstable"):  # it is pressed far beyond Euler's load
        *_, u = gfe.evolve(rod.variation() + dashpot, rod.reference, [0, 0.2], [0], accuracy=1e-6)
    assert u([[1.0]])[0, 2] == pytest.approx(1 + 0.2 / np.e, rel=1e-4)


@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"accuracy": 1e-5}], ids=str)
def test_a_rest_twist_that_grows_swings_a_disk(steps):
    """With GJ / L = J = 3, the angle solves θ̈ + θ = t."""
    rod = gfe.models.CosseratRod(
        skfem.MeshLine(), **SECTION, rest_strain=lambda x, t: [0, 0, 0, 0, 0, t]
    )
    mass = rod.inertia(0, rotary=(3, 3, 3), at=[0, 0, 1])
    *_, u = gfe.evolve(rod.variation(), rod.reference, [0, 0.6], [0], mass=mass, **steps)
    frame = rod.frames(u, [[1.0]])[0]
    assert np.arctan2(frame[1, 0], frame[0, 0]) == pytest.approx(0.6 - np.sin(0.6), abs=5e-5)


@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"accuracy": 1e-5}], ids=str)
def test_a_free_rod_spins_about_its_centre_of_mass(steps):
    rod = gfe.models.CosseratRod(skfem.MeshLine(), **SECTION)
    mass = rod.inertia(1, rotary=(0.1, 0.1, 0.2), center_of_mass=[0.5, 0, 0])
    spin = np.r_[0, -0.5, 0, 0, -1, 0, 1, 0, 0, 0, 0, 0]
    run = gfe.evolve(
        rod.variation(), rod.reference, [0, 0.6], mass=mass, velocity=[spin] * 3, **steps
    )
    *_, u = run
    circle = [0.5 - np.cos(0.6) / 2, -np.sin(0.6) / 2]
    assert_allclose(u.values[:, :2], [circle] * 3, atol=0.02**2 / 2)
    assert run.kinetic_energy == pytest.approx(0.1, rel=1e-3)
