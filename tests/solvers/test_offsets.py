"""Flat factors that are zero or tiny beside a constant which the form adds to them."""

import itertools

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose
from support import S2, interval, total

import gfe_geom as gfe
from gfe_geom.functions.classes import state_of
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.solvers.offsets import find_offsets

pytestmark = pytest.mark.filterwarnings("error")

MESH = skfem.MeshTri().refined(2).scaled([0.7, 1.1]).with_defaults()
CLAMPS = ["left", "right"]
ZERO = gfe.GFESpace.lagrange(MESH, Euclidean(1), 2).interpolate([0.0])
MASS = gfe.Energy(lambda u, w: u.dot[0] ** 2 / 2)
both_solvers = pytest.mark.parametrize(
    "solver",
    [gfe.minimize, lambda energy, *args, **more: gfe.solve(energy.variation(), *args, **more)],
    ids=["minimize", "solve"],
)


def heated(strain):
    """A uniform thermal strain, a number or a function of time, which the clamps hold at u = 0."""

    def density(u, w):
        thermal = strain(w.t) if callable(strain) else strain
        return total(u.grad[0] ** 2) / 2 - thermal * u.grad[0, 0]

    return gfe.Energy(density)


@both_solvers
@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize("strain", [1e-12, 1.0, 1e9])
def test_a_heated_body_that_is_clamped_stays_in_place(solver, linear_solver, strain):
    found = solver(heated(strain), ZERO, CLAMPS, linear_solver=linear_solver)
    assert_allclose(found.u.values, 0, atol=1e-14 * strain)


@both_solvers
def test_it_may_lie_on_an_obstacle(solver):
    found = solver(heated(1.0), ZERO, [*CLAMPS, gfe.Obstacle(lambda u, w: u[0])])
    assert_allclose(found.u.values, 0, atol=1e-14)


@both_solvers
@pytest.mark.parametrize("force", [1e-7, 1e-10])
def test_a_tiny_displacement_is_found_through_the_deformation_gradient(solver, force):
    def density(u, w):
        green_strain = ((1 + u.grad[0, 0]) ** 2 - 1) / 2
        return (green_strain**2 + u.grad[0, 1] ** 2) / 2 - force * u[0]

    x = ZERO.space.nodes[0]
    found = solver(gfe.Energy(density), ZERO, CLAMPS).u.values[:, 0]
    assert_allclose(found, force * x * (0.7 - x) / 2, atol=1e-15)


@pytest.mark.parametrize("accuracy", [None, 1e-3])
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("strain", [1.0, lambda t: t], ids=["constant", "rising"])
def test_it_stays_in_place_in_time(strain, has_mass, accuracy):
    times = [0, 0.1, 0.2]
    if has_mass:
        forces = heated(strain).variation()
        run = gfe.evolve(forces, ZERO, times, CLAMPS, mass=MASS, accuracy=accuracy)
    else:
        run = gfe.gradient_flow(heated(strain), ZERO, times, CLAMPS, accuracy=accuracy)
    assert_allclose([u.values for u in run], 0, atol=1e-14)


def test_it_follows_a_small_load_that_comes_later():
    load = gfe.Energy(lambda u, w: -1e-6 * (w.t > 1) * u[0])
    *_, u = gfe.gradient_flow(heated(1.0) + load, ZERO, [0, 1, 3], CLAMPS, accuracy=1e-4)
    x = ZERO.space.nodes[0]
    assert_allclose(u.values[:, 0], 1e-6 * x * (0.7 - x) / 2, atol=1e-11)


def test_it_stays_in_place_under_continuation():
    run = gfe.continuation(heated, ZERO, [0, 0.5, 30], CLAMPS)
    assert_allclose([u.values for u in run], 0, atol=1e-13)


def heated_beam(strain):
    """Timoshenko's beam with von Kármán's strain, for a displacement (x, y) and an angle."""

    def density(u, w):
        displacement, angle = u.factors
        along, across = displacement.grad[:, 0]
        stretch = along + across**2 / 2 - strain
        return (stretch**2 + (across - angle[0]) ** 2 + 1e-3 * angle.grad[0, 0] ** 2) / 2

    return gfe.Energy(density)


def test_a_heated_beam_between_hinges_buckles_at_engesser_s_load():
    euler = 1e-3 * np.pi**2
    expected = pytest.approx(euler / (1 + euler), rel=1e-6)
    target = ProductManifold([Euclidean(2), Euclidean(1)], point_ndim=1)
    mesh = skfem.MeshLine(np.linspace(0, 1, 7) ** 1.1)
    start = gfe.GFESpace.lagrange(mesh, target, 4).interpolate(np.zeros(3))
    hinges = gfe.Dirichlet([0, 6], factor=0)
    path = gfe.follow_path(heated_beam, start, hinges, step=1e-3)
    critical = next(point for point in itertools.islice(path, 50) if point.kind != "regular")
    assert (critical.kind, critical.load) == ("bifurcation", expected)
    (load,), _ = gfe.buckling_loads(heated_beam, start, hinges, count=1)
    assert load == expected


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("director", [[0.6, 0, 0.8], [0, 0, 1]])
def test_a_uniform_polarisation_leaves_a_grounded_potential_at_zero(sign, director):
    def density(u, w):
        n, potential = u.factors
        field = sign * total(potential.grad[0] ** 2) / 2 + n[2] * potential.grad[0, 0]
        return anp.sum(n.grad**2, axis=(0, 1)) / 2 - n[2] + field

    space = gfe.GFESpace.lagrange(MESH, ProductManifold([S2, Euclidean(1)], point_ndim=1), 2)
    start = space.interpolate([*director, 0])
    options = {"maximize": 1} if sign < 0 else {}
    found = gfe.minimize(gfe.Energy(density), start, gfe.Dirichlet(CLAMPS, factor=1), **options)
    assert_allclose(found.u.values[:, :3] - [0, 0, 1], 0, atol=1e-10)  # the default of tol
    assert_allclose(found.u.values[:, 3], 0, atol=1e-14)


@pytest.mark.parametrize(
    "reaction",
    [anp.sin, anp.arctan, lambda u: anp.tanh(1e9 * u), anp.sign, anp.abs, lambda u: u**3],
)
@pytest.mark.parametrize("value", [0.0, 1e-8, 0.3, 1e6])
@pytest.mark.parametrize("diffusion", [0, 1e-6, 1])
def test_no_nonlinearity_is_taken_for_rounding(reaction, value, diffusion):
    def forces(u, v, w):
        return diffusion * u.grad[0, 0] * v.grad[0, 0] + (100 * reaction(u[0]) - 7) * v[0]

    u = state_of(gfe.GFESpace.lagrange(interval(8), Euclidean(1)).interpolate([value]))
    problem = FormProblem(gfe.Residual(forces), NodalValues(u.space, [0]))
    assert not find_offsets(problem, u, problem.linearise(u))
