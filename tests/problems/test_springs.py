"""Forms between two regions in every solver."""

from itertools import islice

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from scipy.constants import mu_0
from support import S2, check_gradient, interval, on_equator, rates, total

import gfe_geom as gfe
from validation import couplings
from validation.couplings import SPRING, blocks, layers, side_by_side

HARMONIC = gfe.models.Harmonic()
LAYER = SPRING.between("lower", "upper")
ENDS = ["base", "top"]


def stretched(mesh, order=1):
    space = gfe.GFESpace.lagrange(mesh, Euclidean(1), order)
    return space.interpolate(lambda x: 1.0 * (x[1:].T > 1.1))


def twisted(mesh):
    return gfe.GFESpace.lagrange(mesh, S2).interpolate(lambda x: on_equator(1.0 * (x[1] > 1.1)))


def test_springs_in_series():
    assert couplings.springs_in_series() == pytest.approx(0.2, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_the_order_of_convergence_on_meshes_that_do_not_match(order):
    errors = [couplings.interface_error(cells, order) for cells in (3, 6)]
    assert rates(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("stiffness", [1e-3, 1e4, 1e10])
def test_soft_and_stiff_springs(solver, stiffness):
    energy = HARMONIC + stiffness * LAYER
    found = gfe.minimize(energy, twisted(blocks(12, 17)), ENDS, linear_solver=solver)
    assert found.energy == pytest.approx(0.5 / (2 + 1 / stiffness), rel=1e-8)


@pytest.mark.parametrize("components", [1, 2])
def test_multigrid_is_not_slowed_by_a_stiff_spring(components):
    space = gfe.GFESpace.lagrange(blocks(32, 23), Euclidean(2))
    start = space.interpolate(lambda x: np.sin(3 * x.T + x[::-1].T))
    spring = gfe.Energy(lambda u, w: total((u[:components] - w.other[:components]) ** 2))
    energy = HARMONIC + 1e12 * spring.between("lower", "upper").lumped()
    found = gfe.minimize(energy, start, ENDS, linear_solver="multigrid")
    assert max(each.inner_iterations for each in found.history) < 30
    assert found.energy == pytest.approx(gfe.minimize(energy, start, ENDS).energy)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_eigenvalues_with_a_stiff_spring(solver):
    start = stretched(blocks(30, 23))
    values, _ = gfe.eigenmodes(HARMONIC + 1e9 * LAYER, start, ENDS, count=2, linear_solver=solver)
    assert values == pytest.approx([np.pi**2 / 4, np.pi**2], rel=2e-3)


def test_reactions_pass_through_a_spring():
    energy = HARMONIC + 2 * LAYER
    u = gfe.solve(energy.variation(), stretched(blocks(4, 3)), ENDS).u
    assert gfe.reactions(energy, u, ENDS, on="top").force == pytest.approx([0.4])
    assert gfe.reactions(energy, u, [*ENDS, "upper"], on="upper").force == pytest.approx(
        [0], abs=1e-9
    )


def test_a_plane_of_symmetry():
    start = twisted(blocks(4, 3))
    plane = gfe.Symmetry(np.arange(len(start.values)), [0, 0, 1])
    assert gfe.minimize(HARMONIC + 2 * LAYER, start, [*ENDS, plane]).energy == pytest.approx(0.2)


def test_continuation_in_the_stiffness():
    path = gfe.continuation(
        lambda k: HARMONIC + k * LAYER, stretched(blocks(4, 3)), [0, 1, 2], ENDS
    )
    assert [u([[0.5], [1.0]]).item() for u in path] == pytest.approx([0, 1 / 3, 2 / 5])


def test_a_column_on_a_rotational_spring():
    assert couplings.column_load(16) == pytest.approx(0.740174, rel=1e-5)


@pytest.mark.slow
def test_the_path_of_that_column():
    problem, rod, fixed = couplings.hinged_column(16)
    path = islice(gfe.follow_path(problem, rod.reference, fixed, step=0.3), 20)
    critical = next(point for point in path if point.kind == "bifurcation")
    assert critical.load == pytest.approx(0.740174, rel=2e-4)


@pytest.mark.parametrize("rule", ["geodesic", "nonconforming"])
def test_the_saturation_field_of_two_layers(rule):
    assert couplings.saturation_field(rule) == pytest.approx(couplings.SATURATION_FIELD)


@pytest.mark.parametrize(
    "rule", [pytest.param("geodesic", marks=pytest.mark.slow), "nonconforming"]
)
def test_the_coupling_of_two_layers_is_a_field_in_their_motion(rule):
    magnet, m = couplings.bilayer(0.0, rule=rule)
    field = couplings.COUPLING / (mu_0 * couplings.SATURATION * couplings.THICKNESS)
    found = magnet.effective_field(m, term="interlayer").values
    np.testing.assert_allclose(found, -field * m.values * [1, -1, 1], atol=1e-8 * field)
    # Without damping both layers precess round their sum, which is 1.2 along x.
    rate = 1.2 * magnet.integrals()[0].coefficients["gyromagnetic_ratio"] * field
    motion = magnet.landau_lifshitz_gilbert(damping=0)
    *_, last = gfe.evolve(motion, m, [0, np.pi / 2 / rate], accuracy=1e-5)
    np.testing.assert_allclose(last.values, m.values[:, [0, 2, 1]] * [1, 1, -1], atol=1e-3)


def sheets():
    """Two sheets at ±1, and the mass 1 on each."""
    space = gfe.GFESpace.lagrange(layers(2, 3), Euclidean(1))
    return space.interpolate(lambda x: np.sign(x[2:].T - 0.05)), gfe.Energy(
        lambda u, w: u.dot[0] ** 2 / 2
    )


SHEETS = "first", "second"
DASHPOT = gfe.Residual(lambda u, v, w: total((u.dot - w.other.dot) * (v.value - v.other.value)))
INERTER = gfe.Energy(lambda u, w: total((u.dot - w.other.dot) ** 2) / 2)


def test_eigenvalues_with_a_spring_and_with_a_mass_between():
    start, mass = sheets()
    energy = HARMONIC + SPRING.between(*SHEETS)
    assert gfe.eigenmodes(energy, start, count=2)[0] == pytest.approx([0, 2], abs=1e-9)
    both = mass + INERTER.between(*SHEETS) / 100
    assert gfe.eigenmodes(energy, start, count=2, mass=both)[0][1] == pytest.approx(2 / 1.02)


@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"accuracy": 1e-6}])
def test_a_dashpot_in_a_flow(steps):
    start, _ = sheets()
    friction = gfe.Residual(lambda u, v, w: u.dot[0] * v[0]) + DASHPOT.between(*SHEETS)
    residual = (HARMONIC + SPRING.between(*SHEETS)).variation() + friction
    *_, last = gfe.evolve(residual, start, [0, 0.6], **steps)
    np.testing.assert_allclose(last.values, np.exp(-0.4) * start.values, rtol=1e-4)


@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"accuracy": 1e-6}])
def test_a_spring_a_dashpot_and_an_inerter_with_inertia(steps):
    # 2 ü + 2 u̇ + u = 0, whose roots are (−1 ± i) / 2
    start, mass = sheets()
    residual = (HARMONIC + SPRING.between(*SHEETS) / 2).variation() + DASHPOT.between(*SHEETS)
    mass = mass + INERTER.between(*SHEETS) / 2
    *_, last = gfe.evolve(residual, start, [0, 1], mass=mass, **steps)
    expected = np.exp(-0.5) * (np.cos(0.5) + np.sin(0.5))
    np.testing.assert_allclose(last.values, expected * start.values, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"accuracy": 1e-6}])
def test_two_directors_swing_on_a_spring(steps):
    space = gfe.GFESpace.lagrange(layers(1, 2), S2)
    angles = 0.5 * np.sign(space.nodes[2] - 0.05)
    residual = (HARMONIC + SPRING.between(*SHEETS) / 2).variation()
    mass = gfe.Energy(lambda u, w: w.inner(u.dot, u.dot) / 2)
    *_, last = gfe.evolve(residual, space.function(on_equator(angles)), [0, 1], mass=mass, **steps)
    np.testing.assert_allclose(last.values, on_equator(np.cos(1) * angles), atol=1e-4)


def test_adapt_refines_towards_a_spring_between_two_nodes():
    mesh = side_by_side(interval(2), interval(2).translated([1]))
    start = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate([0.0])
    bedding = gfe.Energy(lambda u, w: 200 * u[0] ** 2)
    jump = gfe.Energy(lambda u, w: 5 * (u[0] - w.other[0] - 1) ** 2).between(2, 3, by_index=True)
    found = gfe.adapt(HARMONIC + bedding + jump, start, accuracy=0.02)
    # Each bedded half has the stiffness 20, in series with the spring of 10.
    assert found.energy == pytest.approx(2.5, rel=1e-3)


def test_adapt_follows_nodes_whose_indices_change():
    mesh = side_by_side(interval(1), interval(1).translated([2]))
    start = gfe.GFESpace.lagrange(mesh, Euclidean(1), 2).interpolate([0.0])
    loaded = HARMONIC + gfe.Energy(lambda u, w: anp.sin(9 * w.x[0]) * u[0])
    middles = SPRING.between(-2, -1, by_index=True)
    found = gfe.adapt(loaded + middles, start, [0], max_nodes=30)
    assert found.energy == pytest.approx((loaded + SPRING.between([0.5], [2.5]))(found.u))


def test_gradients_in_the_coefficients():
    start = twisted(blocks(3, 2))

    def angle(k):
        spring = gfe.Energy(lambda u, w: w.k * w.squared_distance(w.other) / 2, k=k)
        u = gfe.minimize(HARMONIC + spring.between("lower", "upper"), start, ENDS).u
        return anp.arcsin(u([[0.5], [1.0]])[0, 1])

    assert autograd.grad(angle)(2.0) == pytest.approx(1 / 25)  # of k / (2 k + 1)


@pytest.mark.slow
def test_gradients_of_an_eigenvalue_and_of_a_flow():
    start, mass = sheets()
    friction = gfe.Residual(lambda u, v, w: u.dot[0] * v[0])

    def eigenvalue(p):
        energy = HARMONIC + p[0] * SPRING.between(*SHEETS)
        both = mass + p[1] * INERTER.between(*SHEETS)
        return gfe.eigenmodes(energy, start, count=2, mass=both)[0][1]

    def flow(p):
        residual = (p[0] * SPRING.variation() + p[1] * DASHPOT).between(*SHEETS) + friction
        *_, last = gfe.evolve(residual, start, [0, 0.3, 0.6])
        return SPRING.between(*SHEETS)(last)

    np.testing.assert_allclose(
        autograd.grad(eigenvalue)(np.array([1, 0.01])), [2 / 1.02, -4 / 1.02**2]
    )
    check_gradient(flow, [1.0, 0.5])


@pytest.mark.parametrize("is_lumped", [False, True])
def test_a_dashpot_has_its_own_thermal_noise(is_lumped):
    """A step of free diffusion has the covariance 2 kT Δt A⁻¹, with the whole friction A."""
    mesh = side_by_side(interval(600), interval(600).translated([2]))
    start = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate([0.0])
    pairs = np.arange(1202).reshape(2, -1)
    drag = gfe.Residual(lambda u, v, w: 600 * u.dot[0] * v[0]).lumped()
    dashpots = 20 * DASHPOT.between(*pairs, by_index=True)
    friction = drag + (dashpots.lumped() if is_lumped else dashpots)
    _, end = gfe.evolve(friction, start, [0, 1], thermal_energy=0.5, seed=0, max_step=1)
    first, second = end.values[pairs, 0]
    # The drag is 1 at each node, so the difference of a pair has the friction 1 / 2 + 20.
    assert np.var(first - second) == pytest.approx(1 / 20.5, rel=0.2)
    assert np.var(first + second) == pytest.approx(2, rel=0.2)
