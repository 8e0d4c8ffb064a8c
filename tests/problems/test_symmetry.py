"""Planes of symmetry and tangential anchoring."""

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import assert_jacobian

import gfe_geom as gfe
from gfe_geom.functions.classes import inner
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.unknowns import unknowns_of

X, Y, Z = np.eye(3)
TILT = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
HARMONIC = gfe.models.Harmonic()
SIDES = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1, "bottom": lambda x: x[1] == 0}
SQUARE = skfem.MeshTri().refined(2).with_boundaries(SIDES)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


# Each manifold, its points from vectors v, and what a plane with the normal n keeps of them.
KINDS = {
    "vector": (Euclidean(3), lambda v: v, lambda p, n: p @ n),
    "director": (Hypersphere(2), unit, lambda p, n: p @ n),
    "line": (
        Grassmannian(3, 1),
        lambda v: unit(v)[:, None] * unit(v)[..., None],
        lambda p, n: p @ n @ n,
    ),
    "matrix": (
        SpecialOrthogonal(3),
        lambda v: Rotation.from_rotvec(v).as_matrix(),
        lambda p, n: n @ p,
    ),
    "rotation vector": (
        SpecialOrthogonal(3, point_type="vector"),
        lambda v: v,
        lambda p, n: n @ Rotation.from_rotvec(p.copy()).as_matrix(),
    ),
}


def start_of(kind, mesh=SQUARE, **options):
    manifold, point, _ = KINDS[kind]
    space = gfe.GFESpace.lagrange(mesh, manifold, **options)
    return space.interpolate(
        lambda x: point(np.c_[0.5 + x[0] * x[1], 0.4 - x[0] + x[1] / 3, 1 + 0 * x[0]])
    )


def assert_kept(kind, u, start, name, normal):
    nodes, kept = u.space.boundary_nodes(name), KINDS[kind][2]
    after, before = (kept(each.values[nodes], normal) for each in (u, start))
    np.testing.assert_allclose(after, before, atol=1e-14)


@pytest.mark.parametrize("kind", ["vector", "director", "line", "matrix"])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_hessian_is_that_of_the_constrained_energy(kind, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 3))
    state = inner(start_of(kind))
    fixed = [gfe.Symmetry("left", a), gfe.Symmetry("bottom", lambda x: b[:, None] + x[0])]
    assert_jacobian(FormProblem(HARMONIC, unknowns_of(state, fixed)), state, seed, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_planes_hold_exactly_and_newton_converges_quadratically(kind):
    start = start_of(kind)
    fixed = ["right", gfe.Symmetry("left", 3 * TILT[0]), gfe.Symmetry("bottom", Y)]
    result = gfe.solve(HARMONIC.variation(), start, fixed)
    assert result.iterations <= 6
    other = gfe.minimize(HARMONIC, start, fixed, linear_solver="multigrid").u
    np.testing.assert_allclose(other.values, result.u.values, atol=1e-8)
    for u in result.u, other:
        assert_kept(kind, u, start, "left", TILT[0])
        assert_kept(kind, u, start, "bottom", Y)
    left = start.space.boundary_nodes("left")
    assert np.abs(result.u.values - start.values)[left].max() > 0.01


@pytest.mark.parametrize("rule", ["geodesic", "projection", "nonconforming"])
def test_half_a_problem_has_the_solution_of_the_whole(rule):
    def solution(x, fixed):
        mesh = skfem.MeshQuad.init_tensor(x, np.linspace(0, 1, 4))
        sides = {"ends": lambda x: abs(x[0]) == 1, "middle": lambda x: x[0] == 0}
        space = gfe.GFESpace.lagrange(mesh.with_boundaries(sides), Hypersphere(2), 1, rule)
        start = space.interpolate(lambda x: unit(np.c_[x[0], x[1] ** 2, 1 + 0 * x[0]]) @ TILT)
        return gfe.minimize(HARMONIC, start, fixed).u

    half = solution(np.linspace(0, 1, 4), ["ends", gfe.Symmetry("middle", TILT[0])])
    whole = solution(np.linspace(-1, 1, 7), "ends")
    np.testing.assert_allclose(half.values, whole(half.space.nodes), atol=1e-9)


def test_eigenmodes_of_a_tilted_mirror():
    space = gfe.GFESpace.lagrange(skfem.MeshLine().refined(4), Euclidean(2), 2)
    u = space.function(np.zeros((33, 2)))
    values, modes = gfe.eigenmodes(HARMONIC, u, [1, gfe.Symmetry([0], [3, 4])], count=3)
    np.testing.assert_allclose(values / np.pi**2, [1 / 4, 1, 9 / 4], rtol=1e-4)
    np.testing.assert_allclose(abs(modes[0].vectors[0]), 2**0.5 * np.array([0.8, 0.6]), rtol=1e-4)


@pytest.mark.parametrize("rule", ["geodesic", "nonconforming"])
def test_flow_on_a_small_circle_is_of_second_order(rule):
    space = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(2), 1, rule)
    start, fixed = space.function([[0, 0.6, 0.8]] * 2), gfe.Symmetry([0, 1], Z)
    pull, errors = gfe.Energy(lambda u, w: -u[0]), []
    for steps in 4, 8:
        *_, u = gfe.gradient_flow(pull, start, np.linspace(0, 1, steps + 1), fixed)
        angle = 2 * np.arctan(np.exp(-1 / 0.6))  # φ′ = -sin φ / ρ
        errors.append(np.abs(u.values - [0.6 * np.cos(angle), 0.6 * np.sin(angle), 0.8]).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    # The rate is tangent to the circle, so a force that is proportional to its z-part is idle.
    idle = gfe.Residual(lambda u, v, w: w.inner(u.dot, v.value) + 9 * u.dot[2] * v[0])
    *_, other = gfe.evolve(idle + pull.variation(), start, np.linspace(0, 1, 9), fixed)
    np.testing.assert_allclose(other.values, u.values, atol=1e-9)
    unknowns = unknowns_of(inner(start), fixed)
    assert_jacobian(FormEquation(idle, unknowns).stage(inner(start), 0.5, 0.5), inner(u), 0, 1e-3)


def test_orientations_turn_about_the_normal():
    space = gfe.GFESpace.lagrange(skfem.MeshLine(), gfe.Orientations("O"))
    quarter, goal = (Rotation.from_rotvec(r).as_matrix() for r in (np.pi / 2 * X, 0.3 * Z))
    start = space.function([TILT, goal @ TILT @ quarter])
    u = gfe.minimize(HARMONIC, start, [1, gfe.Symmetry([0], Z)]).u
    np.testing.assert_allclose(u.values[0], goal @ TILT, atol=1e-9)


def test_a_director_along_the_normal_and_a_rotation_on_two_planes_are_fixed():
    def counts(manifold, values, *normals):
        u = gfe.GFESpace.lagrange(skfem.MeshLine(), manifold).function(values)
        fixed = [gfe.Symmetry([0, 1], normal) for normal in normals]
        return unknowns_of(inner(u), fixed).free.sum(axis=1).tolist()

    assert counts(Hypersphere(2), [Z, X], Z, -2 * Z) == [0, 1]
    assert counts(Hypersphere(2), [Z, X], Z, Y) == [0, 0]
    assert counts(Hypersphere(1), np.eye(2), X) == [0, 0]
    assert counts(Euclidean(3), [X, X], *TILT[:2]) == [1, 1]
    assert counts(Euclidean(3), [X, X], *TILT) == [0, 0]
    assert counts(SpecialOrthogonal(3), [TILT] * 2, X, Y) == [0, 0]
    assert counts(SpecialOrthogonal(2), [np.eye(2)] * 2, [1, 0]) == [0, 0]
    assert counts(SpecialOrthogonal(2), [np.eye(2)] * 2, Z) == [1, 1]
    product = ProductManifold([Euclidean(1), Hypersphere(2)])
    assert counts(product, [[0, *Z], [0, *X]], Z) == [1, 2]


def test_a_moving_component_slides_along_an_oblique_plane():
    start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(3)).function(np.zeros((2, 3)))
    fixed = [gfe.Symmetry([0, 1], [1, 1, 1]), gfe.Dirichlet([1], component=0)]
    energy = HARMONIC + gfe.Energy(lambda u, w: anp.sum(u.value**2, axis=0))
    for states in (
        gfe.continuation(lambda _: energy, start, [0, 1], fixed, boundary=lambda x, t: [t * X]),
        gfe.gradient_flow(energy, start, [0, 0.5, 1], fixed, boundary=lambda x, t: [t * X]),
    ):
        *_, u = states
        assert u.values[1, 0] == 1
        np.testing.assert_allclose(u.values[1], [1, -0.5, -0.5], atol=1e-12)
        np.testing.assert_allclose(u.values.sum(axis=1), 0, atol=1e-14)


def test_a_quarter_of_a_plate_with_mixed_orders():
    def deflection(mesh, fixed):
        shell = gfe.models.DirectorShell(mesh, thickness=0.1, youngs_modulus=1e4, poisson_ratio=0.3)
        return gfe.minimize(shell + shell.force(Z), shell.reference, fixed).u([[0], [0]])

    whole = skfem.MeshTri.init_sqsymmetric().scaled([2, 2]).translated([-1, -1])
    quarter = whole.restrict(lambda x: (x > 0).all(axis=0)).with_boundaries(SIDES)
    rim = {"rim": lambda x: abs(x).max(axis=0) == 1}
    hinge = gfe.Dirichlet("rim", factor=0)
    mirrors = [gfe.Symmetry("left", X), gfe.Symmetry("bottom", Y)]
    np.testing.assert_allclose(
        deflection(quarter.with_boundaries(rim), [hinge, *mirrors]),
        deflection(whole.with_boundaries(rim), hinge),
        atol=1e-6,
    )


def test_with_a_nonlocal_term():
    start = start_of("director", SQUARE.scaled([2e-8, 2e-8]))
    magnet = gfe.models.Micromagnetics(
        exchange=1e-11, saturation_magnetization=8e5, stray_field=True, thickness=1e-8
    )
    fixed = ["right", gfe.Symmetry("left", TILT[0])]
    assert_jacobian(FormProblem(magnet, unknowns_of(inner(start), fixed)), inner(start), 0, 1e-5)
    assert_kept("director", gfe.minimize(magnet, start, fixed).u, start, "left", TILT[0])


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (gfe.Symmetry("left", [0, 0, 0]), "zero"),
        (gfe.Symmetry("left", [1, 0, 0, 1]), "4 components"),
        (gfe.Symmetry("left", lambda x: x.T), "components first"),
        (gfe.Symmetry("left", "x"), "one vector"),
        (gfe.Symmetry("left", 1.0), "one vector"),
        (gfe.Symmetry("left", X, factor=0), "no factor 0"),
        (gfe.Symmetry("west", X), "no boundary named"),
    ],
)
def test_bad_planes(condition, message):
    with pytest.raises(ValueError, match=message):
        gfe.minimize(HARMONIC, start_of("director"), condition)


def test_other_targets_are_refused_by_name():
    u = gfe.GFESpace.lagrange(skfem.MeshLine(), SPDMatrices(2)).function([np.eye(2)] * 2)
    with pytest.raises(ValueError, match=r"not on SPDMatrices\(2\)"):
        gfe.minimize(HARMONIC, u, gfe.Symmetry([0], [1, 0]))


@pytest.mark.parametrize("held", [0, 1])
def test_multigrid_takes_a_plane_on_a_factor_that_is_fixed_everywhere(held):
    """The other factor is harmonic, and so linear between its values on the right and the plane."""
    space = gfe.GFESpace.lagrange(SQUARE, ProductManifold([Euclidean(2)] * 2, point_ndim=1))
    x = space.nodes[0]
    start = space.function(np.outer(x**2, np.ones(4)))
    everywhere = gfe.Dirichlet(np.arange(len(x)), factor=held)
    fixed = ["right", everywhere, gfe.Symmetry("left", [1, 0])]
    u = gfe.minimize(HARMONIC, start, fixed, linear_solver="multigrid").u
    expected = np.roll(np.c_[x**2, x**2, x, 1 + 0 * x], 2 * held, axis=1)
    np.testing.assert_allclose(u.values, expected, atol=1e-8)


def test_multigrid_needs_as_few_iterations_on_a_finer_mesh():
    counts = []
    for level in 3, 5:
        start = start_of("director", skfem.MeshTri().refined(level).with_boundaries(SIDES))
        fixed = ["right", gfe.Symmetry("left", TILT[0]), gfe.Symmetry("bottom", Y)]
        result = gfe.minimize(HARMONIC, start, fixed, linear_solver="multigrid")
        counts.append(sum(each.inner_iterations for each in result.history))
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize("kind", ["vector", "director", "line", "matrix"])
def test_adapt_keeps_the_component_along_a_normal_that_varies(kind):
    def normal(x):
        return [np.cos(x[1]), np.sin(x[1]), 0 * x[1]]

    manifold, point, kept = KINDS[kind]

    def values(x):
        turn = Rotation.from_rotvec(np.outer(x[1], Z))
        if kind == "matrix":
            return (turn * Rotation.from_rotvec(np.outer(0.3 + x[1] ** 2, X))).as_matrix()
        return point(turn.apply(np.c_[0.5 + 0 * x[0], np.cos(x[1]), np.sin(x[1])]))

    start = gfe.GFESpace.lagrange(SQUARE, manifold).interpolate(values)
    fixed = ["right", gfe.Symmetry("left", normal)]
    u = gfe.adapt(HARMONIC, start, fixed, max_nodes=90, boundary=values, fraction=1).u
    nodes = u.space.boundary_nodes("left")
    assert len(nodes) > 5
    for node in nodes:
        found = kept(u.values[node], np.array(normal(u.space.nodes[:, node])))
        np.testing.assert_allclose(found, kept(start.values[0], X), atol=1e-13)
