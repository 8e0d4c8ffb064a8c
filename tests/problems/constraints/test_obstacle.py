"""Obstacles at the nodes: against closed forms and a bounded least-squares solver."""

import pickle

import autograd.numpy as anp
import meshio
import numpy as np
import pytest
import scipy.optimize
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_euclidean import SpecialEuclidean
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from support import S2, interval, seeds, square

import gfe_geom as gfe
from validation import contact

HARMONIC = gfe.models.Harmonic()
STRING = gfe.GFESpace.lagrange(interval(16), Euclidean(1))
ZERO = STRING.interpolate([0])
HEAVY = HARMONIC + gfe.Energy(lambda u, w: 32 * u[0])
powers = st.integers(-60, 60).map(lambda power: 10.0**power)


def floor(u, w):
    return u[0] + 1


CAP = gfe.Obstacle(lambda u, w: 0.6 - u[2])
FLOOR = ["boundary", gfe.Obstacle(floor)]


def sagging(x):
    """The heavy string on its floor, which it meets at x = 1/4. Order 1 is exact at the nodes."""
    return 16 * np.maximum(np.abs(x - 0.5) - 0.25, 0) ** 2 - 1


def bounded_minimum(energy, zero, fixed, lower, upper=np.inf):
    """The minimum of a quadratic energy between bounds, by SciPy."""
    free = np.setdiff1d(np.arange(len(zero.values)), fixed)
    root = np.linalg.cholesky(energy.hessian(zero).toarray()[free][:, free])
    right = -np.linalg.solve(root, energy.gradient(zero)[free])
    bounds = [np.broadcast_to(bound, len(zero.values))[free] for bound in (lower, upper)]
    values = np.zeros(len(zero.values))
    values[free] = scipy.optimize.lsq_linear(root.T, right, bounds, method="bvls", tol=1e-14).x
    return values


@given(powers, powers, powers, st.booleans())
@settings(max_examples=5)
def test_any_units(of_energy, of_gap, of_value, is_squared):
    def gap(u, w):
        height = u[0] / of_value + 1
        return of_gap * ((height + 1) ** 2 - 1 if is_squared else height)

    energy = of_energy * (HARMONIC / of_value**2 + gfe.Energy(lambda u, w: 32 * u[0] / of_value))
    u = gfe.minimize(energy, ZERO, ["boundary", gfe.Obstacle(gap)]).u
    np.testing.assert_allclose(u.values[:, 0] / of_value, sagging(STRING.nodes[0]), atol=1e-9)


@given(seeds, st.sampled_from(["direct", "multigrid"]), st.booleans())
@settings(max_examples=4)
def test_two_obstacles_and_a_repeated_one(seed, linear_solver, has_energy):
    space = gfe.GFESpace.lagrange(square(12), Euclidean(1))
    zero = space.interpolate([0])
    a, b, c = np.random.default_rng(seed).uniform(1, 2, 3)
    energy = HARMONIC + gfe.Energy(lambda u, w: 30 * a * anp.sin(5 * b * w.x[0]) * u[0])
    below = gfe.Obstacle(lambda u, w: u[0] + w.depth, depth=lambda x: 0.05 + c * x[1] ** 2 / 9)
    fixed = ["boundary", below, gfe.Obstacle(lambda u, w: 0.1 - u[0]), below]
    solver, form = (gfe.minimize, energy) if has_energy else (gfe.solve, energy.variation())
    u = solver(form, zero, fixed, linear_solver=linear_solver).u
    lower = -0.05 - c * space.nodes[1] ** 2 / 9
    expected = bounded_minimum(energy, zero, space.boundary_nodes(), lower, 0.1)
    np.testing.assert_allclose(u.values[:, 0], expected, atol=1e-9)


def test_regions_normals_and_times():
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"low": lambda x: x[1] < 0.5})
    space = gfe.GFESpace.lagrange(mesh, Euclidean(1), order=2)
    zero = space.interpolate([0])
    x, y = space.nodes
    fixed = [
        "left",
        gfe.Obstacle(lambda u, w: u[0] + w.t * w.n[0], on="right", t=0.5),
        gfe.Obstacle(lambda u, w: u[0] + w.depth, on="low", depth={"low": 1.0, "default": 0.0}),
        gfe.Obstacle(lambda u, w: u[0] + w.depth, on=[[0.5], [1]], depth=gfe.ByPoint([0.2])),
    ]
    lower = np.select([x == 1, y <= 0.5, (x == 0.5) & (y == 1)], [-0.5, -1, -0.2], -np.inf)
    expected = bounded_minimum(HEAVY, zero, space.boundary_nodes("left"), lower)
    np.testing.assert_allclose(gfe.minimize(HEAVY, zero, fixed).u.values[:, 0], expected, atol=1e-9)


@pytest.mark.slow
def test_a_factor_of_lower_order():
    space = gfe.GFESpace.lagrange(interval(8), ProductManifold([Euclidean(1), S2]), order=[1, 2])
    energy = HARMONIC + gfe.Energy(lambda u, w: 32 * u.factors[0][0])
    table = gfe.Obstacle(lambda u, w: u.factors[0][0] + 1)
    u = gfe.minimize(energy, space.interpolate([0, 0, 0, 1]), ["boundary", table]).u
    x = np.linspace(0, 1, 9)
    np.testing.assert_allclose(u(x[None])[:, 0], sagging(x), atol=1e-9)


@pytest.mark.slow
def test_half_a_curve_round_a_cap_with_a_symmetry():
    whole, _ = contact.round_cap(16)
    half = gfe.GFESpace.lagrange(interval(8, 0.5), S2).interpolate(lambda x: whole.u(x))
    half = half.space.function(np.where(half.values[:, 2:] > 0.87, whole.u([[0.5]]), half.values))
    fixed = [0, gfe.Symmetry([8], [0, 1, 0]), contact.CAP]
    assert gfe.minimize(HARMONIC, half, fixed).energy == pytest.approx(whole.energy / 2, rel=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("height", [0, 0.3, -0.1])
def test_a_rod_that_only_a_slanted_table_holds(height):
    rod = contact.slender_rod(4)
    normal = np.array([0.6, 0.8, 0])
    heavy = rod + rod.force(-normal)
    table = gfe.Obstacle(
        lambda u, w: anp.sum(u.factors[0].value * w.up, axis=0) + height, up=normal
    )
    u = gfe.minimize(heavy, rod.reference, table).u
    np.testing.assert_allclose(u.values[:, :3] @ normal, -height, atol=1e-9)
    np.testing.assert_allclose(gfe.reactions(heavy, u, table).force, normal, atol=1e-6)


def test_a_heavy_rod_leaves_its_table_where_theory_says():
    found, expected = contact.lifted_rod(10)
    assert found == pytest.approx(expected, rel=0.06)
    assert found[0] == pytest.approx(expected[0], rel=1e-3)


def test_a_column_buckles_away_from_a_wall_that_it_only_touches():
    start = STRING.interpolate([0])
    energy = HARMONIC + gfe.Energy(lambda u, w: u[0] ** 4 - 10 * u[0] ** 2)
    free = gfe.minimize(energy, start, "boundary").energy
    for side in (1, -1):
        wall = gfe.Obstacle(lambda u, w: w.side * u[0], side=side)
        assert gfe.minimize(energy, start, ["boundary", wall]).energy == pytest.approx(free)


def test_a_start_inside_is_moved_out_and_a_solution_stays():
    start = STRING.interpolate(lambda x: -20 * (x * (1 - x)).T)
    result = gfe.minimize(HEAVY, start, FLOOR)
    np.testing.assert_allclose(result.u.values[:, 0], sagging(STRING.nodes[0]), atol=1e-9)
    assert result.energy == pytest.approx(HEAVY(result.u), rel=1e-14)
    assert gfe.minimize(HEAVY, result.u, FLOOR).iterations <= 1


def test_a_start_at_the_centre_of_a_cap_leaves_it_in_one_piece():
    pole = gfe.GFESpace.lagrange(square(3), S2).interpolate([0, 0, 1])
    result = gfe.minimize(HARMONIC + gfe.Energy(lambda u, w: -u[2]), pole, CAP)
    assert result.energy == pytest.approx(-0.6, rel=1e-9)


def test_rigid_motions_leave_the_centre_of_a_disk_on_the_side_of_their_load():
    """Their rotation and translation are one factor, with two units."""
    start = gfe.GFESpace.lagrange(interval(2), SpecialEuclidean(2)).interpolate(np.eye(3))
    spring = gfe.Energy(lambda u, w: (u[0, 2] - 0.1) ** 2 + u[1, 2] ** 2 - u[0, 0])
    disk = gfe.Obstacle(lambda u, w: u[0, 2] ** 2 + u[1, 2] ** 2 - 1)
    values = gfe.minimize(HARMONIC + spring, start, disk).u.values
    np.testing.assert_allclose(values - [[1, 0, 1], [0, 1, 0], [0, 0, 1]], 0, atol=1e-9)


def test_a_field_that_lies_on_a_cap_nearly_everywhere():
    """The normal turns fast in the layer at the boundary, but only along with the sphere."""
    space = gfe.GFESpace.lagrange(square(16), S2)
    x, y = space.nodes
    start = space.function(np.c_[np.cos(2 * x + y**2), np.sin(2 * x + y**2), 0 * x])
    energy = HARMONIC + gfe.Energy(lambda u, w: -300 * u[2])
    heights = gfe.minimize(energy, start, ["boundary", CAP], max_iterations=60).u.values[:, 2]
    # In one dimension the layer has the width ∫ dθ / √(600 (0.6 − sin θ)) = 0.07.
    np.testing.assert_allclose(heights[np.maximum(abs(x), abs(y)) < 0.4], 0.6, atol=1e-9)


def test_the_history_and_the_bar_cover_all_rounds(capsys):
    result = gfe.minimize(HEAVY, ZERO, FLOOR, progress=True)
    assert result.history[0].energy == 0 and result.history[-1].error <= 1e-10
    assert f"minimize: {result.iterations}it" in capsys.readouterr().err
    with pytest.raises(gfe.ConvergenceError) as failure:
        gfe.minimize(HEAVY, ZERO, FLOOR, max_iterations=result.iterations - 2)
    assert len(failure.value.history) == result.iterations - 1


def test_contact_forces():
    u = gfe.minimize(HEAVY, ZERO, FLOOR).u
    found = gfe.reactions(HEAVY, u, pickle.loads(pickle.dumps(FLOOR)))
    assert found.nodes.tolist() == [0, *range(4, 13), 16]
    np.testing.assert_allclose(found.forces[:, 0], [8, 1, *[2] * 7, 1, 8], rtol=1e-7)


def test_pictures_and_files_mark_the_nodes_that_touch(tmp_path):
    u = gfe.minimize(HEAVY, ZERO, FLOOR).u
    [marks] = [
        line
        for line in gfe.plot(u, ax=Figure().subplots(), contact=FLOOR).lines
        if line.get_label() == "contact"
    ]
    np.testing.assert_allclose(marks.get_xydata(), np.c_[np.arange(4, 13) / 16, [-1] * 9])
    gfe.write_vtk(tmp_path / "u.vtu", u=u, floor=FLOOR[1])
    file = meshio.read(tmp_path / "u.vtu")
    touches = np.abs(file.points[:, 0] - 0.5) <= 0.25
    np.testing.assert_array_equal(file.point_data["floor"].ravel(), touches)


@pytest.mark.slow
def test_adapt_keeps_the_obstacle_on_every_mesh():
    start = gfe.GFESpace.lagrange(interval(3), Euclidean(1)).interpolate([0])
    u = gfe.adapt(HEAVY, start, [0, 3, FLOOR[1]], max_nodes=30).u
    np.testing.assert_allclose(u.values[:, 0], sagging(u.space.nodes[0]), atol=0.01)


def test_a_spike_between_the_nodes_is_reported():
    spike = gfe.Obstacle(lambda u, w: u[0] + 1 - anp.exp(-(((w.x[0] - 0.53) / 0.003) ** 2)))
    with pytest.warns(UserWarning, match=r"between them, at \[0\.5[23]"):
        gfe.minimize(HEAVY, ZERO, ["boundary", spike])


@pytest.mark.parametrize(
    ("gaps", "error", "message"),
    [
        ([lambda u, w: u[0] - w.x[0]], ValueError, r"at node 16, at \[1.0\] by 1,"),
        ([lambda u, w: 1 - u.grad[0, 0]], NotImplementedError, "reads u.grad"),
        ([lambda u, w: anp.sqrt(w.x[0] - 0.5) + u[0]], ValueError, "NaN or infinite at node 0"),
        ([lambda u, w: u.value], ValueError, "one number for each point"),
        ([lambda u: u[0]], TypeError, r"a function of \(u, w\)"),
        (
            [floor, lambda u, w: -u[0] - 5 * w.x[0] * (1 - w.x[0])],
            gfe.ConvergenceError,
            r"contradict.*'floor' at node 8, at \[0.5\] and the Obstacle '<lambda>' at node 8",
        ),
    ],
)
def test_what_cannot_hold_is_named(gaps, error, message):
    with pytest.raises(error, match=message):
        gfe.minimize(HARMONIC, ZERO, ["boundary", *map(gfe.Obstacle, gaps)])


@pytest.mark.slow
def test_a_mixed_mesh():
    left = skfem.MeshQuad.init_tensor(np.linspace(0, 0.5, 5), [0, 0.2])
    right = skfem.MeshTri.init_tensor(np.linspace(0.5, 1, 5), [0, 0.2])
    space = gfe.GFESpace.lagrange([left, right], Euclidean(1), order=2)
    zero = space.interpolate([0])
    ends = np.flatnonzero(space.nodes[0] % 1 == 0)
    u = gfe.minimize(HEAVY, zero, [ends, FLOOR[1]]).u
    np.testing.assert_allclose(u.values[:, 0], bounded_minimum(HEAVY, zero, ends, -1), atol=1e-9)
