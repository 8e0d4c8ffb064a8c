"""The nonconforming rule, on every kind of target and with the rest of the package."""

import autograd.numpy as anp
import meshio
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.invariant_metric import InvariantMetric
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from hypothesis import given, settings
from skfem.models import laplace
from support import (
    S2,
    awkward,
    check_derivatives,
    conformal,
    derivative,
    interval,
    moved,
    on_equator,
    rates,
    scatter,
    seeds,
    square,
    tangent_vectors,
    total,
    unit,
    vectors_of,
    wavy,
)

import gfe_geom as gfe
from validation import defects

HARMONIC = gfe.models.Harmonic()
LINES = Grassmannian(3, 1)
TARGETS = {
    "S2": (S2, [0, 0.6, 0.8]),
    "H2": (Hyperboloid(2), [1.25, 0.75, 0]),
    "SO3": (SpecialOrthogonal(3), np.eye(3)),
    "RP2": (LINES, np.diag([1, 0, 0])),
    "SO4": (SpecialOrthogonal(4), np.eye(4)),
    "Gr42": (Grassmannian(4, 2), np.diag([1, 1, 0, 0])),
    "V42": (Stiefel(4, 2), np.eye(4, 2)),
    "SE2": (SpecialEuclidean(2), np.eye(3)),
    "Gr32": (Grassmannian(3, 2), np.diag([1, 1, 0])),
    "SPD2": (SPDMatrices(2), np.eye(2)),
}


def nonconforming(mesh, manifold=S2, order=1):
    return gfe.GFESpace.lagrange(mesh, manifold, order, "nonconforming")


def projectors(directors):
    return directors[:, :, None] * directors[:, None]


def disclination(charge):
    return lambda x: projectors(on_equator(charge * np.arctan2(x[1] - 0.003, x[0] - 0.007)))


@pytest.mark.parametrize("name", TARGETS)
def test_derivatives_and_the_speed_of_a_geodesic(name):
    manifold, centre = TARGETS[name]
    space = nonconforming(interval(2), manifold, 2)
    check_derivatives(HARMONIC, space.function(scatter(manifold, centre, 5, 0.3)), 0, 1e-6)
    start = np.array([centre] * 5) * 1.0
    velocity = tangent_vectors(manifold, start[:1], 1, 0.2)
    u = space.function(manifold.metric.exp(np.multiply.outer(space.nodes[0], velocity[0]), start))
    assert HARMONIC(u) == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize("name", ["S2", "SO3", "Gr42", "V42", "SE2"])
def test_the_covariant_derivative_tends_to_that_of_the_geodesic_rule(name):
    manifold, centre = TARGETS[name]
    weights = np.random.default_rng(0).normal(size=(*manifold.shape, 1, 1, 1))
    residual = gfe.Residual(lambda u, v, w: total(weights * v.covariant_grad))
    values = scatter(manifold, centre, 2, 0.01)
    ours, theirs = (
        gfe.GFESpace.lagrange(interval(1), manifold, 1, rule).function(values)
        for rule in ("nonconforming", "geodesic")
    )
    np.testing.assert_allclose(residual.assemble(ours), residual.assemble(theirs), atol=1e-3)


def test_the_jacobian_of_a_residual():
    u = nonconforming(square(2)).interpolate(wavy)
    residual = gfe.Residual(lambda u, v, w: w.inner(u.grad, v.covariant_grad) + u[0] * v[1])
    steps, tests = np.random.default_rng(0).normal(size=(2, 18))
    along, eta = vectors_of(u, steps), vectors_of(u, tests)

    def tested(t):
        there = moved(u, t * along)
        carried = S2.metric.parallel_transport(eta, u.values, t * along + 1e-300)
        return np.sum(vectors_of(there, residual.assemble(there)) * carried)

    assert tests @ residual.jacobian(u) @ steps == pytest.approx(derivative(tested), rel=1e-7)


@given(seeds)
@settings(max_examples=5)
def test_any_nodal_values_have_the_energy_of_their_polynomial(seed):
    mesh = square(3)
    values = unit(np.random.default_rng(seed).normal(size=(49, 3)))
    u = nonconforming(mesh, order=2).function(values)
    stiffness = laplace.assemble(u.space.bases[0])
    assert HARMONIC(u) == pytest.approx(np.sum(values * (stiffness @ values)) / 2, rel=1e-12)
    check_derivatives(awkward, u, seed, 1e-6)


def test_manifolds_without_a_meaning_for_it_are_refused():
    skewed = SpecialOrthogonal(3, equip=False)
    skewed.equip_with_metric(InvariantMetric, metric_mat_at_identity=np.diag([1.0, 2, 3]))
    for manifold in SpecialOrthogonal(3, "vector"), skewed:
        with pytest.raises(ValueError, match=r"no meaning on SpecialOrthogonal\(3\)"):
            nonconforming(interval(1), manifold)


def test_a_polynomial_may_not_leave_an_open_manifold():
    space = nonconforming(interval(1), SPDMatrices(2), 2)
    with pytest.raises(gfe.IllPosedError, match="leaves the manifold. Use order 1"):
        HARMONIC(space.function(np.multiply.outer([100, 1, 1], np.eye(2))))


def test_a_conforming_rule_points_to_it():
    u = gfe.GFESpace.lagrange(square(3), LINES).interpolate(disclination(0.5))
    with pytest.raises(gfe.IllPosedError, match="interpolation='nonconforming'"):
        HARMONIC(u)


def test_a_random_start_relaxes():
    space = nonconforming(square(12))
    values = unit(np.random.default_rng(0).normal(size=(169, 3)))
    values[space.boundary_nodes()] = [0, 0, 1]
    for solver in "direct", "multigrid":
        start, fixed = space.function(values), space.boundary_nodes()
        assert 0 <= gfe.minimize(HARMONIC, start, fixed, linear_solver=solver).energy < 1e-12


def test_the_heat_flow_of_a_wave():
    space = nonconforming(interval(16), Hypersphere(1), 2)

    def exact(t):
        angle = lambda x: np.exp(-(np.pi**2) * t) * np.cos(np.pi * x[0])  # noqa: E731
        return lambda x: on_equator(angle(x))[:, :2]

    *_, u = gfe.gradient_flow(HARMONIC, space.interpolate(exact(0)), np.linspace(0, 0.05, 11))
    assert gfe.errors(u, exact(0.05)).l2 < 1e-4


def test_modes_and_mass():
    space = nonconforming(interval(16), order=2)
    u = space.interpolate(lambda x: on_equator(x[0]))
    values, _ = gfe.eigenmodes(HARMONIC, u, space.boundary_nodes(), count=2)
    np.testing.assert_allclose(values, [np.pi**2 - 1, np.pi**2], rtol=1e-4)


def test_values_between_the_nodes_and_their_transfer(tmp_path):
    u = nonconforming(interval(1)).function([[1, 0, 0], [0, 1, 0]])
    np.testing.assert_allclose(u([[0.5]]), [[0.5, 0.5, 0]])
    finer = gfe.GFESpace.lagrange(interval(2), S2).interpolate(u)
    np.testing.assert_allclose(finer.values, on_equator(np.pi / 4 * np.arange(3)), atol=1e-15)
    opposite = u.space.function([[0, 1, 0], [0, -1, 0]])
    assert nonconforming(interval(2)).interpolate(opposite).values.shape == (3, 3)
    assert gfe.errors(u, u).h1 < 1e-9
    assert gfe.errors(u, lambda x: on_equator(0 * x[0])).l2 ** 2 == pytest.approx(2 / 3)
    assert gfe.well_posedness(opposite).conditioning.tolist() == [1]
    u.save(tmp_path / "u.npz")
    np.testing.assert_array_equal(gfe.load(tmp_path / "u.npz")([[0.3]]), u([[0.3]]))


def test_the_distance_between_nodes_is_that_of_the_nearest_point():
    u = nonconforming(square(2)).interpolate(wavy)
    data = u.space.interpolate(conformal)
    projected = gfe.GFESpace.lagrange(square(2), S2, 1, "projection").function
    energy = gfe.Energy(lambda u, w: w.squared_distance(w.data), data=data)
    expected = energy.bind(data=projected(data.values))(projected(u.values))
    assert energy(u) == pytest.approx(expected, rel=1e-12)
    check_derivatives(energy, u, 0, 1e-6)
    opposite = nonconforming(interval(1), LINES).function(projectors(np.eye(3)[:2]))
    space = gfe.GFESpace.lagrange(interval(1), LINES, 1, "nonconforming", intorder=4)
    with pytest.raises(gfe.IllPosedError, match=r"lumped\(\)"):
        energy.bind(data=opposite)(space.function(opposite.values))


def test_each_factor_has_its_own_rule_and_order(tmp_path):
    manifold = ProductManifold([Euclidean(3), S2, S2], point_ndim=2)
    rules = ["geodesic", "nonconforming", "geodesic"]
    space = gfe.GFESpace.lagrange(square(2), manifold, [2, 1, 1], rules)
    exact = lambda x: np.stack([x[[0, 1, 0]].T, wavy(x), conformal(x)], axis=1)  # noqa: E731
    u = space.interpolate(exact)
    assert HARMONIC(space.function(u.values)) == pytest.approx(HARMONIC(u), rel=1e-12)
    parts = nonconforming(square(2)), gfe.GFESpace.lagrange(square(2), S2, intorder=4)
    apart = HARMONIC(parts[0].interpolate(wavy)) + HARMONIC(parts[1].interpolate(conformal))
    assert HARMONIC(u) == pytest.approx(1.5 + apart, rel=1e-12)
    assert gfe.errors(u, exact).l2 < 0.2
    gfe.write_vtk(tmp_path / "u.vtu", u=u)
    shown = list(meshio.read(tmp_path / "u.vtu").point_data.values())[1]
    np.testing.assert_allclose(np.linalg.norm(shown, axis=1), 1)


def test_errors_fall_with_the_order():
    found = [
        gfe.errors(nonconforming(square(n, skfem.MeshQuad), order=2).interpolate(wavy), wavy)[:2]
        for n in (4, 8)
    ]
    np.testing.assert_allclose(rates(found), [[3, 2]], atol=0.1)


def test_the_estimate_is_close_to_the_error():
    u = nonconforming(square(8)).interpolate(conformal)
    assert np.linalg.norm(gfe.estimate(u)) == pytest.approx(gfe.errors(u, conformal).h1, rel=0.1)


def test_the_hedgehog_tends_to_its_energy():
    energies = [defects.hedgehog(cells).energy for cells in (5, 7, 9)]
    limit = defects.extrapolated((5, 7, 9), energies)
    assert limit == pytest.approx(defects.hedgehog_theory(), rel=2e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_minimisers_converge_at_the_optimal_orders(order):
    found = [defects.smooth_errors("nonconforming", order, cells) for cells in (4, 8)]
    np.testing.assert_allclose(rates(found), [[order + 1, order]], atol=0.1)


def test_phases_with_residues_are_smoothed():
    space = nonconforming(square(20, skfem.MeshQuad), Hypersphere(1))
    truth = 5 * space.nodes[0]
    noise = np.random.default_rng(0).normal(size=truth.shape)
    data = space.function(on_equator(truth + noise)[:, :2])
    u = gfe.minimize(gfe.models.Smoothing(data, length=0.1), data).u
    assert len(gfe.defects(data).charges) > 10 and not len(gfe.defects(u).charges)
    assert np.arccos(np.sum(u.values * on_equator(truth)[:, :2], axis=1)).mean() < 0.25


def test_a_disclination_has_the_energy_of_theory():
    frank = gfe.models.OseenFrank(splay=1, twist=1, bend=1)
    plus, minus = (
        [frank(nonconforming(square(n), LINES).interpolate(disclination(q))) for n in (8, 16)]
        for q in (0.5, -0.5)
    )
    np.testing.assert_allclose(plus, minus, rtol=1e-12)
    scaled = nonconforming(square(16, side=2), LINES).interpolate(disclination(0.5))
    assert frank(scaled) - plus[0] == pytest.approx(np.pi / 4 * np.log(2), rel=0.03)


@given(seeds)
@settings(max_examples=10)
def test_the_frank_energy_is_never_negative(seed):
    random = np.random.default_rng(seed)
    constants = dict(zip(("splay", "twist", "bend"), 10 ** random.uniform(-2, 2, 3), strict=True))
    space = nonconforming(interval(1), LINES, 2)
    u = space.function(projectors(unit(random.normal(size=(3, 3)))))
    assert gfe.models.OseenFrank(**constants)(u) > 0


def test_the_frank_energy_of_a_smooth_field():
    frank, mesh = gfe.models.OseenFrank(splay=1, twist=2, bend=5), skfem.MeshTet().refined(2)
    ours, theirs = (
        frank(
            gfe.GFESpace.lagrange(mesh, LINES, 2, rule).interpolate(lambda x: projectors(wavy(x)))
        )
        for rule in ("nonconforming", "geodesic")
    )
    assert ours == pytest.approx(theirs, rel=5e-3)


def test_a_skyrmion_has_a_whole_charge():
    def skyrmion(x):
        tilt = np.pi * np.clip(1 - np.hypot(*x) / 0.45, 0, 1)
        ring = np.sin(tilt)[:, None] * on_equator(np.arctan2(x[1], x[0]))
        return ring + np.outer(anp.cos(tilt), [0, 0, 1])

    magnet = gfe.models.Micromagnetics(exchange=1, saturation_magnetization=1)
    m = nonconforming(square(16)).interpolate(skyrmion)
    assert magnet.topological_charge(m) == pytest.approx(-1, abs=1e-3)
