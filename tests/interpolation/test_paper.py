"""The paper's lemmas and theorems that no other file covers."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import skfem
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from hypothesis import given, settings
from manifolds import ALL, LINE, TURN, scaled
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import (
    S2,
    awkward,
    check_derivatives,
    interval,
    on_equator,
    scatter,
    seeds,
    tangent_vectors,
    triangle,
    unit,
)

import gfe_geom as gfe

S = 0.2
WEIGHTS = np.array([(1 - S) * (1 - 2 * S), S * (2 * S - 1), 4 * S * (1 - S)])  # of order 2, at S


def quadratic(manifold, centre, rule="geodesic", seed=0, radius=0.5):
    space = gfe.GFESpace.lagrange(interval(1), manifold, 2, rule)
    return space.function(scatter(manifold, centre, 3, radius, seed))


@given(seed=seeds)
def test_the_bundle_log_starts_a_jacobi_field(seed):
    """On the unit sphere, J″ + |γ′|² J - ⟨J, γ′⟩ γ′ = 0 in a parallel frame."""
    points = scatter(S2, [0, 0, 1], 2, 0.8, seed)
    vectors = tangent_vectors(S2, points, seed + 1)
    (log,), (slope,) = gfe.bundle_log(S2, points[1:], vectors[1:], points[:1], vectors[:1])
    np.testing.assert_allclose(log, S2.metric.log(points[1], points[0]), atol=1e-13)

    def jacobi(t, y):
        return np.r_[y[3:], (y[:3] @ log) * log - (log @ log) * y[:3]]

    end = solve_ivp(jacobi, (0, 1), np.r_[vectors[0], slope], rtol=1e-11, atol=1e-12).y[:3, -1]
    np.testing.assert_allclose(
        S2.metric.parallel_transport(end, points[0], log), vectors[1], atol=1e-9
    )


@pytest.mark.parametrize("name", ["sphere", "SO3", "SPD2", "half-plane", "R3 x S2"])
def test_test_functions_are_geodesic_interpolation_in_the_tangent_bundle(name):
    make, centre = ALL[name]
    manifold = make()
    u = quadratic(manifold, centre)
    vectors = tangent_vectors(manifold, u.values, 1)
    q, eta = u([[S] * 3]), u.test_space().function(vectors)([[S] * 3])
    for part in gfe.bundle_log(manifold, u.values, vectors, q, eta):
        assert np.abs(part).max() > 0.1
        np.testing.assert_allclose(np.tensordot(WEIGHTS, part, 1), 0, atol=1e-9)
    np.testing.assert_allclose(
        gfe.bundle_mean(manifold, [WEIGHTS], u.values, vectors), [q[:1], eta[:1]], atol=1e-11
    )


EMBEDDED = {
    "sphere": (S2, [0, 0, 1]),
    "scaled sphere": (scaled(Hypersphere(2), 3.0), [0, 0, 1]),
    "SO3": (SpecialOrthogonal(3), TURN),
    "RP2": (Grassmannian(3, 1), LINE),
    "Stiefel": (Stiefel(3, 2), TURN[:, :2]),
    "planes": (Grassmannian(3, 2), np.eye(3) - LINE),
}


@pytest.mark.parametrize("name", EMBEDDED)
@settings(max_examples=2)
@given(seed=seeds)
def test_projection_minimises_the_weighted_chordal_distance(name, seed):
    """Sprecher's lemma."""
    manifold, centre = EMBEDDED[name]
    u = quadratic(manifold, centre, "projection", seed)
    frame = u.test_space().frames[2]

    def point(step):
        return manifold.metric.exp(np.tensordot(step, frame, 1), u.values[2])

    def chordal(step):
        return WEIGHTS @ ((u.values - point(step)) ** 2).reshape(3, -1).sum(axis=1)

    found = minimize(chordal, np.zeros(len(frame)), jac="3-point", options={"gtol": 1e-9})
    np.testing.assert_allclose(u([[S]])[0], point(found.x), atol=1e-7)


def signed_qr(matrix):
    q, r = np.linalg.qr(matrix)
    return q * np.sign(np.diag(r))


@pytest.mark.parametrize(
    ("n", "rule", "factor"),
    [(2, "projection", "polar"), (4, "projection", "polar"), (3, "qr", "qr"), (4, "qr", "qr")],
)
def test_projections_onto_rotations(n, rule, factor):
    u = quadratic(SpecialOrthogonal(n), np.eye(n), rule)
    blend = np.tensordot(WEIGHTS, u.values, 1)
    expected = scipy.linalg.polar(blend)[0] if factor == "polar" else signed_qr(blend)
    np.testing.assert_allclose(u([[S]])[0], expected, atol=1e-14)
    check_derivatives(awkward, u, 0, 1e-8)


def test_a_projection_of_the_users_own():
    def normalize(w):
        return w / anp.linalg.norm(w, axis=-1, keepdims=True)

    values = scatter(S2, [0, 0, 1], 6, 0.5)
    own, known = (
        gfe.GFESpace.lagrange(triangle(), S2, 2, rule).function(values)
        for rule in (normalize, "projection")
    )
    energy = awkward + gfe.models.Harmonic()
    np.testing.assert_allclose(energy.gradient(own), energy.gradient(known), atol=1e-13)
    np.testing.assert_allclose(
        energy.hessian(own).toarray(), energy.hessian(known).toarray(), atol=1e-9
    )


def test_the_report_follows_karchers_theorem():
    """On a sphere the local system of an arc has the eigenvalue Σ φ θ cot θ across it."""
    arcs = np.array([0.0, 0.5, 1.5, 1.6, 3.0, np.pi])
    u = gfe.GFESpace.lagrange(interval(6), S2).function(on_equator(np.cumsum(np.r_[0, arcs])))
    report = gfe.well_posedness(u)
    np.testing.assert_allclose(report.radius, arcs / 2, atol=1e-12)
    assert report.karcher.tolist() == ["yes"] * 3 + ["no"] * 3
    np.testing.assert_allclose(
        report.conditioning, [1, *(arcs[1:] / 2 / np.tan(arcs[1:] / 2))], atol=1e-9
    )


def test_the_radius_of_a_triangle_is_that_of_its_circumcircle():
    angles = np.array([0.0, 2.0, 4.4])
    values = np.cos(0.7) * np.array([0, 0, 1]) + np.sin(0.7) * on_equator(angles)
    report = gfe.well_posedness(gfe.GFESpace.lagrange(triangle(), S2).function(values))
    assert report.radius == pytest.approx(0.7, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "order", "rule", "verdict"),
    [
        ("hyperboloid", 1, "geodesic", "yes"),
        ("half-plane", 1, "geodesic", "yes"),
        ("sphere", 2, "geodesic", "unknown"),
        ("sphere", 1, "projection", "unknown"),
        ("Bures-Wasserstein", 1, "geodesic", "unknown"),
    ],
)
def test_the_report_claims_only_what_the_theorem_gives(name, order, rule, verdict):
    make, centre = ALL[name]
    space = gfe.GFESpace.lagrange(interval(1), make(), order, rule)
    u = space.function(scatter(make(), centre, order + 1, 0.3))
    assert gfe.well_posedness(u).karcher.tolist() == [verdict]


@pytest.mark.parametrize("make", [lambda: S2, lambda: scaled(Hypersphere(2), 1.0)])
@settings(max_examples=40)
@given(seed=seeds)
def test_a_value_is_the_global_minimum_or_is_refused(make, seed):
    random = np.random.default_rng(seed)
    values, weights = unit(random.normal(size=(3, 3))), random.dirichlet(np.ones(3))
    u = gfe.GFESpace.lagrange(skfem.MeshTri.init_refdom(), make()).function(values)

    def potential(points):
        return np.arccos(np.clip(points @ values.T, -1, 1)) ** 2 @ weights

    try:
        value = u(weights[1:, None])
    except gfe.IllPosedError:
        assert (values @ values.T).min() < 0
    else:
        assert potential(value)[0] <= potential(unit(random.normal(size=(20_000, 3)))).min()


@pytest.mark.parametrize("name", ["sphere", "SO3", "SPD2"])
def test_the_product_manifold_agrees_with_that_of_geomstats(name):
    make, centre = ALL[name]
    ours = gfe.GFESpace.lagrange(interval(3), make()).product_manifold
    plain = ProductManifold([make()] * 4)
    a, b = (scatter(make(), centre, 4, 0.4, seed) for seed in (0, 1))
    assert (ours.dim, ours.shape) == (plain.dim, plain.shape)
    assert ours.belongs(a) and not ours.belongs(-2 * a)
    assert ours.belongs(ours.random_point(2)).tolist() == [True, True]
    log = plain.metric.log(b, a)
    assert ours.is_tangent(log, a, 1e-10)
    np.testing.assert_allclose(ours.to_tangent(b, a), plain.to_tangent(b, a))
    np.testing.assert_allclose(ours.metric.log(np.array([b, a]), a), [log, 0 * log], atol=1e-14)
    np.testing.assert_allclose(ours.metric.exp(log, a), b, atol=1e-13)
    np.testing.assert_allclose(ours.metric.geodesic(a, b)(0.5)[0], plain.metric.exp(log / 2, a))
    assert ours.metric.norm(log, a) == pytest.approx(plain.metric.dist(a, b))
    assert ours.metric.dist(a, b) == pytest.approx(plain.metric.dist(a, b))


def by_parts(u, waves, cut=lambda x: 1):
    """∫ ψ ∇v and -∫ v ∇ψ for v = u · cut, where ψ vanishes on the boundary of the unit box."""

    def smooth(x):
        return np.prod(x * (1 - x), axis=0) * np.cos(np.tensordot(waves, x, 1) + 1) * 4 ** len(x)

    def slopes(x):  # by a complex step
        steps = 1e-30j * np.eye(len(x))[:, :, None, None]
        return np.array([smooth(x + step).imag * 1e30 for step in steps])

    return (
        gfe.integrate(lambda u, w: u.grad * smooth(w.x) * cut(w.x), u),
        gfe.integrate(lambda u, w: -u.value[..., None, :, :] * slopes(w.x) * cut(w.x), u),
    )


def rough(name, mesh, order, rule, seed):
    """Random nodal values, so that the gradient jumps across every facet."""
    make, centre = ALL[name]
    space = gfe.GFESpace.lagrange(mesh, make(), order, rule, intorder=18)
    return space.function(scatter(make(), centre, space.nodes.shape[1], 0.3, seed))


@pytest.mark.parametrize(
    ("name", "mesh", "order", "rule"),
    [
        ("sphere", skfem.MeshTri().refined(), 1, "geodesic"),
        ("sphere", skfem.MeshTri().refined(), 3, "geodesic"),
        ("sphere", skfem.MeshHex().refined(), 1, "projection"),
        ("SO3", skfem.MeshQuad().refined(), 2, "geodesic"),
        ("SO3", skfem.MeshTri().refined(), 2, "projection"),
        ("SPD2", skfem.MeshTri().refined(), 2, "geodesic"),
        ("own metric", interval(3), 2, "geodesic"),
    ],
)
@settings(max_examples=2)
@given(seed=seeds)
def test_the_cellwise_gradient_is_the_weak_gradient(name, mesh, order, rule, seed):
    """Theorem 2.3. The gradient is bounded in each cell, so the function lies in H¹."""
    waves = np.random.default_rng(seed).uniform(-3, 3, mesh.dim())
    left, right = by_parts(rough(name, mesh, order, rule, seed), waves)
    assert np.abs(left).max() > 1e-3
    np.testing.assert_allclose(left, right, rtol=0, atol=1e-8)


def test_integration_by_parts_sees_a_jump():
    u = rough("sphere", interval(2), 2, "geodesic", 0)
    left, right = by_parts(u, [2.0], lambda x: x[0] < 0.5)
    np.testing.assert_allclose((left - right)[:, 0], u([[0.5]])[0] * np.cos(2), atol=1e-8)


def lowest_points(weights, values):
    """The ends of those of 50 descents on S² that reach the least Σ φ dist². No gfe_geom."""
    q = unit(np.random.default_rng(0).normal(size=(50, 3)))
    for _ in range(70):
        cosines = q @ values.T
        across = values - cosines[..., None] * q[:, None]
        sines = np.linalg.norm(across, axis=2) + 1e-300
        angles = np.arctan2(sines, cosines)
        q = unit(q + 0.5 * np.einsum("i,ki,kia->ka", weights, angles / sines, across))
    potential = angles**2 @ weights
    return q[potential < potential.min() + 1e-9]


@pytest.mark.parametrize("order", [1, 2])
@settings(max_examples=2)
@given(seed=seeds)
def test_on_a_fine_mesh_the_nodal_values_determine_the_function(order, seed):
    """Theorem 2.4, for a Lipschitz curve with a kink, and for nodal values near its own."""

    def curve(x):
        return on_equator(order * np.pi * (x[0] + 0.1 * np.abs((order * x[0] + 0.5) % 1 - 0.5)))

    def weights(s):
        return (
            [1 - s, s] if order == 1 else [(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)]
        )

    places = np.linspace(0, 1, order + 1)[None]
    assert np.ptp(lowest_points(weights(S), curve(places)), axis=0).max() > 0.5  # a whole circle
    with pytest.raises(gfe.IllPosedError):
        gfe.GFESpace.lagrange(interval(1), S2, order).interpolate(curve)([[S]])

    random = np.random.default_rng(seed)
    for cells in (5, 8):
        space = gfe.GFESpace.lagrange(interval(cells), S2, order)
        values = curve(space.nodes)
        values = S2.metric.exp(tangent_vectors(S2, values, seed, 0.1), values)
        u, in_line = space.function(values), values[space.nodes[0].argsort()]
        for cell, s in enumerate(random.random(cells)):
            found = lowest_points(weights(s), in_line[order * cell :][: order + 1])
            assert np.abs(found - u([[(cell + s) / cells]])).max() < 1e-8
