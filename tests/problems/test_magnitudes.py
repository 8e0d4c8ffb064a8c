"""Every solver, with forms, loads and values from 1e-300 to 1e300."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from support import S2, bumped, interval, square

import gfe_geom as gfe

HARMONIC = gfe.models.Harmonic()
FRICTION = gfe.Residual(lambda u, v, w: w.inner(u.dot, v.value))
SIZES = [1e-300, 1e-170, 1e170, 1e300]
SOLVERS = {
    "minimize": lambda energy, u, fixed, **o: gfe.minimize(energy, u, fixed, **o).u,
    "solve": lambda energy, u, fixed, **o: gfe.solve(energy.variation(), u, fixed, **o).u,
    "continuation": lambda energy, *rest, **o: [
        *gfe.continuation(lambda load: energy, rest[0], [0, 1], rest[1], **o)
    ][-1],
}
each_linear_solver = pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])


@pytest.fixture(scope="module")
def start():
    return gfe.GFESpace.lagrange(square(14), S2).interpolate(bumped)


@each_linear_solver
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", SIZES)
def test_the_size_of_a_form_changes_nothing(start, size, solver, linear_solver):
    fixed = start.space.boundary_nodes()
    u = SOLVERS[solver](size * HARMONIC, start, fixed, linear_solver=linear_solver)
    np.testing.assert_allclose(u.values, gfe.minimize(HARMONIC, start, fixed).u.values, atol=1e-9)


@each_linear_solver
@pytest.mark.parametrize("size", SIZES)
def test_the_size_of_a_form_or_the_unit_of_time_changes_no_step(start, size, linear_solver):
    fixed, options = start.space.boundary_nodes(), {"linear_solver": linear_solver}
    *_, expected = gfe.gradient_flow(HARMONIC, start, [0, 0.01], fixed)
    *_, scaled = gfe.evolve(
        size * (FRICTION + HARMONIC.variation()), start, [0, 0.01], fixed, **options
    )
    *_, timed = gfe.gradient_flow(size * HARMONIC, start, [0, 0.01 / size], fixed, **options)
    np.testing.assert_allclose([scaled.values, timed.values], [expected.values] * 2, atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_eigenvalues_scale_with_the_energy(start, size):
    fixed = start.space.boundary_nodes()
    plain, scaled = (gfe.eigenmodes(k * HARMONIC, start, fixed, count=2)[0] for k in (1, size))
    np.testing.assert_allclose(scaled / size, plain, rtol=1e-10)


@each_linear_solver
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e-150, 1e150])
def test_a_load_of_any_size_bends_a_string(solver, size, linear_solver):
    space = gfe.GFESpace.lagrange(interval(8), Euclidean(1))
    string = HARMONIC - gfe.Energy(lambda u, w: size * u[0])
    zero = space.interpolate(lambda x: 0 * x.T)
    u = SOLVERS[solver](string, zero, space.boundary_nodes(), linear_solver=linear_solver)
    x = space.nodes.T
    np.testing.assert_allclose(u.values / size, x * (1 - x) / 2, atol=1e-10)


@each_linear_solver
@pytest.mark.parametrize("size", [1e170, 1e300])
def test_values_whose_energy_overflows_are_found_by_a_residual(size, linear_solver):
    space = gfe.GFESpace.lagrange(interval(8), Euclidean(1))
    zero, x = space.interpolate(lambda x: 0 * x.T), space.nodes.T

    def string(load):
        return gfe.Residual(lambda u, v, w: w.inner(u.grad, v.grad) - load * v[0])

    options = {"fixed": "boundary", "linear_solver": linear_solver}
    *_, followed = gfe.continuation(string, zero, [0, size], **options)
    for u in (gfe.solve(string(size), zero, **options).u, followed):
        np.testing.assert_allclose(u.values / size, x * (1 - x) / 2, atol=1e-10)


@each_linear_solver
@pytest.mark.parametrize("size", [1e-170, 1e-300, 1e-312, 1e-322])
@pytest.mark.parametrize("manifold", [S2, Euclidean(3)], ids=["sphere", "flat"])
def test_the_far_tail_of_a_pulse(manifold, size, linear_solver):
    u = gfe.GFESpace.lagrange(square(2), manifold).interpolate(lambda x: [[0, 0, 1]] * x.shape[1])
    if manifold is not S2:
        u = u.space.function(0 * u.values)
    pulse = HARMONIC - gfe.Energy(lambda u, w: size * u[0])
    *_, last = gfe.gradient_flow(pulse, u, [0, 0.5], linear_solver=linear_solver)
    np.testing.assert_allclose(last.values[:, 0], size / 2, rtol=1e-9, atol=1e-318)


@pytest.mark.parametrize("solver", SOLVERS)
def test_free_nodes_that_no_term_reaches_are_reported(solver):
    mesh = interval(8).with_subdomains({"a": lambda x: x[0] < 0.5})
    u = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate(lambda x: x.T)
    energy = gfe.models.Harmonic(on="a")
    with pytest.warns(
        UserWarning, match=r"reaches 4 free nodes, such as node 5 at \[0.625\]"
    ) as seen:
        SOLVERS[solver](energy, u, "left")
    assert seen[0].filename == __file__
    held = SOLVERS[solver](energy, u, ["left", [5, 6, 7, 8]])
    np.testing.assert_allclose(held.values[:5], 0, atol=1e-12)
