"""minimize and solve."""

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from manifolds import COMPILED
from pymanopt import optimizers
from support import S2, bumped, conformal, interval, on_equator, scatter, square, total, wavy

import gfe_geom as gfe

HARMONIC = gfe.models.Harmonic()
DRIFT = gfe.Residual(lambda u, v, w: 3 * total(u.grad[..., 0, :, :] * v.value))


def by_newton(energy, *arguments, **options):
    return gfe.solve(energy.variation(), *arguments, **options)


both = pytest.mark.parametrize("solver", [gfe.minimize, by_newton])
each_linear_solver = pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])


def start_on(cells, order=1, side=1.0):
    return gfe.GFESpace.lagrange(square(cells, side=side), S2, order).interpolate(
        lambda x: bumped(x / side)
    )


@both
@each_linear_solver
@pytest.mark.parametrize(("unit", "side"), [(1e-18, 1e-8), (1e9, 1e3)])
def test_units_change_nothing(solver, linear_solver, unit, side):
    plain = solver(HARMONIC, start_on(6), "boundary", linear_solver=linear_solver)
    other = solver(unit * HARMONIC, start_on(6, side=side), "boundary", linear_solver=linear_solver)
    np.testing.assert_allclose(other.u.values, plain.u.values, atol=1e-12)
    assert other.iterations == plain.iterations


@both
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_the_unit_of_a_flat_target_changes_nothing(solver, size):
    energy = gfe.Energy(lambda u, w: anp.cosh(u[0] / size - w.x[0]))
    space = gfe.GFESpace.lagrange(interval(4), Euclidean(1))
    np.testing.assert_allclose(
        solver(energy, space.function(np.zeros((5, 1)))).u.values / size, space.nodes.T, atol=1e-9
    )


@both
def test_values_stay_on_the_manifold_and_fixed_ones_stay_put(solver):
    start = start_on(6, 2)
    fixed, result = start.space.boundary_nodes(), solver(HARMONIC, start, "boundary")
    np.testing.assert_allclose(np.linalg.norm(result.u.values, axis=1), 1, atol=4e-16)
    np.testing.assert_array_equal(result.u.values[fixed], start.values[fixed])
    assert np.abs(np.delete(HARMONIC.gradient(result.u).reshape(-1, 2), fixed, 0)).max() < 1e-10
    assert solver(HARMONIC, result.u, fixed).iterations == 0
    assert solver(HARMONIC, start, np.arange(len(start.values))).u is start


@both
@each_linear_solver
def test_a_symmetry_does_not_stop_convergence(solver, linear_solver):
    start = gfe.GFESpace.lagrange(square(5, side=0.5), S2).interpolate(conformal)
    assert (
        np.ptp(solver(HARMONIC, start, linear_solver=linear_solver).u.values, axis=0).max() < 1e-8
    )


@both
def test_a_solution_that_is_zero_is_reached(solver):
    start = gfe.GFESpace.lagrange(interval(8), Euclidean(1)).interpolate(lambda x: np.sin(3 * x.T))
    energy = HARMONIC + gfe.Energy(lambda u, w: u[0] ** 4)
    assert np.abs(solver(energy, start, "left").u.values).max() < 1e-10


@both
def test_failure_carries_the_last_iterate_and_the_history(solver):
    start = start_on(6)
    with pytest.raises(gfe.ConvergenceError, match="iterations") as caught:
        solver(HARMONIC, start, "boundary", max_iterations=1)
    assert len(caught.value.history) == 2
    assert HARMONIC(caught.value.u) < HARMONIC(start)


@both
@pytest.mark.parametrize("density", [lambda u, w: u[0], lambda u, w: anp.exp(u[0]) + u[0]])
def test_a_problem_without_solution_raises(solver, density):
    start = gfe.GFESpace.lagrange(interval(4), Euclidean(1)).function(np.zeros((5, 1)))
    with pytest.raises(gfe.ConvergenceError):
        solver(HARMONIC + gfe.Energy(density), start)


@both
def test_a_trial_step_outside_the_densitys_domain_is_rejected(solver):
    start = gfe.GFESpace.lagrange(interval(2), Euclidean(1)).function(np.full((3, 1), 30.0))
    np.testing.assert_allclose(
        solver(gfe.Energy(lambda u, w: u[0] - anp.log(u[0])), start).u.values, 1
    )


def test_damping_saves_a_diverging_newton_iteration():
    start = gfe.GFESpace.lagrange(interval(2), Euclidean(1)).function(np.full((3, 1), 9.0))
    np.testing.assert_allclose(
        gfe.solve(gfe.Residual(lambda u, v, w: anp.arctan(u[0] - 1) * v[0]), start).u.values, 1
    )


def test_an_ill_posed_trial_step_is_rejected():
    """A twist that pulls the two ends apart without end runs into the antipode."""
    start = gfe.GFESpace.lagrange(interval(1), COMPILED["circle"][0]()).function(
        on_equator([0, 1])[:, :2]
    )
    twist = gfe.Energy(lambda u, w: u[1] * u.grad[0, 0] - u[0] * u.grad[1, 0])
    assert gfe.minimize(HARMONIC + 3.1 * twist, start, 0).energy == pytest.approx(-(3.1**2) / 2)
    with pytest.raises(gfe.ConvergenceError) as caught:
        gfe.minimize(HARMONIC + 4 * twist, start, 0)
    assert caught.value.u.values[1, 0] == pytest.approx(-1, abs=1e-6)


def test_minimize_leaves_the_neighbourhood_of_a_maximum():
    start = gfe.GFESpace.lagrange(interval(4), S2).function(on_equator(np.full(5, 1e-4)))
    result = gfe.minimize(HARMONIC + gfe.Energy(lambda u, w: u[0]), start)
    np.testing.assert_allclose(result.u.values, [[-1, 0, 0]] * 5, atol=1e-9)
    assert (np.diff([each.energy for each in result.history]) < 1e-13).all()


@pytest.mark.parametrize(
    "kind", [optimizers.ConjugateGradient, optimizers.SteepestDescent, optimizers.TrustRegions]
)
def test_other_pymanopt_optimizers(kind):
    start = start_on(4)
    result = gfe.minimize(1e-18 * HARMONIC, start, "boundary", optimizer=kind(verbosity=0))
    np.testing.assert_allclose(
        result.u.values, gfe.minimize(HARMONIC, start, "boundary").u.values, atol=1e-5
    )


@pytest.mark.parametrize("kind", [optimizers.NelderMead, optimizers.ParticleSwarm])
def test_optimizers_without_derivatives(kind):
    np.random.seed(0)
    start = gfe.GFESpace.lagrange(interval(2), S2).function(on_equator([0, 0.4, 1]))
    result = gfe.minimize(
        HARMONIC, start, [0, 2], optimizer=kind(max_iterations=40, verbosity=0), tol=1e-3
    )
    assert result.energy == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("name", ["sphere", "SO3", "RP2", "hyperboloid", "SPD2", "plane"])
def test_multigrid_finds_what_a_factorisation_finds(name):
    make, centre = COMPILED[name]
    space = gfe.GFESpace.lagrange(square(16), make())
    start = space.function(scatter(make(), centre, 17**2, 0.2))
    for solver, form in ((gfe.minimize, HARMONIC), (gfe.solve, HARMONIC.variation() + DRIFT / 9)):
        direct, iterative = (
            solver(form, start, "boundary", linear_solver=s) for s in ("direct", "multigrid")
        )
        np.testing.assert_allclose(iterative.u.values, direct.u.values, atol=1e-8)
        assert max(each.inner_iterations for each in iterative.history) <= 25


@pytest.mark.parametrize(
    ("meshes", "order"),
    [
        ([square(16), square(128)], 1),
        ([square(8), square(64)], 2),
        ([skfem.MeshTet().refined(k) for k in (3, 4)], 1),
    ],
)
def test_iteration_counts_barely_grow_under_refinement(meshes, order):
    counts = []
    for mesh in meshes:
        start = gfe.GFESpace.lagrange(mesh, S2, order).interpolate(wavy)
        result = gfe.minimize(HARMONIC, start, "boundary", linear_solver="multigrid")
        counts.append([result.iterations, sum(each.inner_iterations for each in result.history)])
    assert counts[1][0] <= counts[0][0] + 1
    assert counts[1][1] <= 1.5 * counts[0][1]


def test_newton_converges_quadratically_without_an_energy():
    history = gfe.solve(HARMONIC.variation() + DRIFT, start_on(6, 2), "boundary", tol=1e-14).history
    errors = np.array([each.error for each in history if each.error > 1e-13])
    assert len(errors) >= 4
    assert (errors[1:] < 3 * errors[:-1] ** 2).all()


@both
@each_linear_solver
def test_one_factor_or_one_component_can_be_fixed(solver, linear_solver):
    space = gfe.GFESpace.lagrange(interval(4), ProductManifold([Euclidean(3), S2]), [2, 1])
    start = space.interpolate(
        lambda x: np.stack([np.tile(x.T**2, 3), on_equator(x[0] ** 2)], axis=1)
    )
    fixed = [
        "left",
        gfe.Dirichlet("right", factor=0, component=1),
        gfe.Dirichlet("right", factor=1),
    ]
    u, x = solver(HARMONIC, start, fixed, linear_solver=linear_solver).u, space.nodes[0]
    np.testing.assert_allclose(u.values[:, 0], np.outer(x, [0, 1, 0]), atol=1e-9)
    np.testing.assert_allclose(u.values[:, 1], on_equator(x), atol=1e-9)


@both
def test_progress_shows_on_request_and_is_silent_otherwise(solver, capsys):
    solver(HARMONIC, start_on(3), "boundary")
    assert capsys.readouterr() == ("", "")
    solver(HARMONIC, start_on(3), "boundary", progress=True)
    assert "error" in capsys.readouterr().err
