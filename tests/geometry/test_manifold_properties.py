"""One property suite, over every manifold and metric pair."""

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings
from manifolds import ALL, COMPILED, GENERIC
from support import (
    awkward,
    check_derivatives,
    derivative,
    interval,
    karcher_mean,
    moved,
    scatter,
    seeds,
    tangent_vectors,
    total,
    triangle,
    vectors_of,
)

import gfe_geom as gfe

pytestmark = pytest.mark.parametrize("name", ALL)
few = settings(max_examples=2)
HARMONIC = gfe.models.Harmonic()
WEAK_HARMONIC = gfe.Residual(lambda u, v, w: w.inner(u.grad, v.covariant_grad))


def random_function(name, mesh, order, seed, radius=0.3):
    make, centre = ALL[name]
    space = gfe.GFESpace.lagrange(mesh, make(), order, intorder=2)
    return space.function(scatter(space.manifold, centre, space.nodes.shape[1], radius, seed))


def test_the_path_is_reported(name):
    path = gfe.GFESpace.lagrange(interval(1), ALL[name][0]()).path
    products = {"R3 x S2": ("compiled", "compiled"), "S2 x ball": ("compiled", "generic")}
    assert path == (
        "compiled" if name in COMPILED else "generic" if name in GENERIC else products[name]
    )


@few
@given(seed=seeds)
def test_frames_are_orthonormal(name, seed):
    u = random_function(name, interval(1), 1, seed)
    frames = u.test_space().frames[1]
    inner = u.space.manifold.metric.inner_product
    gram = [[np.real(inner(a, b, u.values[1])) for a in frames] for b in frames]
    np.testing.assert_allclose(gram, np.eye(len(frames)), atol=1e-12)


@few
@given(seed=seeds)
def test_values_are_weighted_means_and_test_functions_their_variations(name, seed):
    u = random_function(name, interval(1), 2, seed)
    manifold, s = u.space.manifold, 0.2
    weights = np.array([(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)])
    vectors = tangent_vectors(manifold, u.values, seed + 1)
    eta, x = u.test_space().function(vectors), np.array([[s]])
    np.testing.assert_allclose(u(x)[0], karcher_mean(manifold, weights, u.values), atol=1e-11)
    np.testing.assert_allclose(eta(x), derivative(lambda t: moved(u, t * vectors)(x)), atol=1e-8)
    for field in (u, eta):
        expected = derivative(lambda t, field=field: field(x + t), 1e-3)
        np.testing.assert_allclose(field.grad(x)[..., 0], expected, atol=1e-7)


@few
@given(seed=seeds)
def test_gradient_and_hessian_are_derivatives_of_the_energy(name, seed):
    u = random_function(name, triangle(), 1, seed)
    data = scatter(u.space.manifold, ALL[name][1], 1, 0.5, seed + 1)[0]
    fit = gfe.Energy(lambda u, w: w.squared_distance(w.data) ** 2, data=data)
    check_derivatives(awkward + HARMONIC + fit, u, seed, 1e-8)


@few
@given(seed=seeds)
def test_the_weak_form_is_the_gradient_of_the_energy(name, seed):
    """The paper's equivalence theorem."""
    u = random_function(name, interval(1), 2, seed)
    np.testing.assert_allclose(WEAK_HARMONIC.assemble(u), HARMONIC.gradient(u), atol=1e-9)
    difference = WEAK_HARMONIC.jacobian(u) - HARMONIC.hessian(u)
    assert abs(difference).max() < 1e-5


@pytest.mark.parametrize("radius", [0.0, 1e-9, 1e-6])
def test_nearly_equal_values_behave_as_in_flat_space(name, radius):
    u = random_function(name, interval(1), 1, 0, radius)
    identity = np.eye(u.test_space().frames.shape[1])
    first, last = np.split(HARMONIC.gradient(u), 2)
    eigenvalues = np.linalg.eigvalsh(HARMONIC.hessian(u).toarray())
    np.testing.assert_allclose(eigenvalues, np.repeat([0, 2], len(identity)), atol=1e-6)
    chord = u.values[1] - u.values[0]
    np.testing.assert_allclose(vectors_of(u, np.r_[-first, last]), [chord, chord], atol=1e-11)


def test_harmonic_curves_are_geodesics(name):
    start = random_function(name, interval(2), 1, 3, 0.4)
    metric, (a, _, b) = start.space.manifold.metric, start.values
    log = metric.log(b, a)
    minimum = gfe.minimize(HARMONIC, start, fixed=[0, 2])
    assert minimum.energy == pytest.approx(np.real(metric.inner_product(log, log, a)) / 2, rel=1e-9)
    for result in (minimum, gfe.solve(WEAK_HARMONIC, start, fixed=[0, 2])):
        np.testing.assert_allclose(result.u.values[1], metric.exp(log / 2, a), atol=1e-8)
        assert result.iterations <= 8


def test_the_jacobian_of_a_form_without_energy_is_its_derivative(name):
    """The test function is the velocity of a geodesic, whose covariant derivative vanishes."""
    u = random_function(name, interval(1), 1, 5)
    residual = gfe.Residual(
        lambda u, v, w: total(anp.real(u.grad[..., 0, :, :] * v.value * u.value))
    )
    steps = np.random.default_rng(0).normal(size=len(residual.assemble(u))) / 3
    vectors, metric = vectors_of(u, steps), u.space.manifold.metric

    def along_the_geodesic(t):
        v = moved(u, t * vectors)
        velocity = derivative(lambda s: metric.exp((t + s) * vectors, u.values))
        frames = v.test_space().frames.swapaxes(0, 1)
        coordinates = np.real([metric.inner_product(e, velocity, v.values) for e in frames])
        return residual.assemble(v) @ coordinates.T.ravel()

    expected = derivative(along_the_geodesic, 1e-2)
    assert steps @ residual.jacobian(u) @ steps == pytest.approx(expected, abs=2e-6)
