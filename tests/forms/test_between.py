"""The derivatives of a form between two regions, on every kind of target, rule and order."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from manifolds import ALL
from support import S2, check_derivatives, derivative, interval, moved, scatter, total, vectors_of

import gfe_geom as gfe
from validation.couplings import SPRING, blocks, side_by_side

QUICK = "sphere", "rotation vectors", "SPD2", "R3 x S2"
NAMES = [
    name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
    for name in ALL
    if name not in ("SO4", "Gr42", "SPD3")
]  # which take seconds to compile


def rough(name, mesh, order=1, rule="geodesic", radius=0.25):
    make, centre = ALL[name]
    manifold = make()
    space = gfe.GFESpace.lagrange(mesh, manifold, order, interpolation=rule)
    return space.function(scatter(manifold, centre, space.nodes.shape[1], radius))


def two_lines():
    return side_by_side(interval(2), interval(3).translated([2]))


@gfe.Energy
def awkward(u, w):
    """A density with no symmetry, which couples the values and gradients at both ends."""
    slope = total(u.grad[..., 0, :, :] * w.other.value)
    return (
        anp.sin(total(u.value * w.other.value) + w.x[0]) * (1 + total(u.grad * w.other.grad))
        + slope**2
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_squared_distance_of_the_two_ends(name):
    u = rough(name, two_lines())
    spring = SPRING.between([0.3], [2.4])
    near, far = u([[0.3, 2.4]])
    metric = u.space.manifold.metric
    log = metric.log(far, near)
    assert 2 * spring(u) == pytest.approx(np.real(metric.inner_product(log, log, near)))
    check_derivatives(spring, u, 0, 1e-7)


@pytest.mark.parametrize("name", ["sphere", "SO3", "hyperboloid"])
@pytest.mark.parametrize("radius", [0, 0.02, 0.05, 1.2])
def test_the_squared_distance_is_smooth_from_zero_on(name, radius):
    u = rough(name, two_lines(), radius=min(radius, 0.25))
    values = u.values.copy()
    values[3:] = scatter(u.space.manifold, values[0], 1, radius)
    spring = SPRING.between(0, 3, by_index=True)
    assert spring(u.space.function(values)) == pytest.approx(radius**2 / 2, rel=1e-12, abs=1e-28)
    check_derivatives(spring, u.space.function(values), 0, 1e-8)
    assert spring.paths(u) == ["compiled"]


@pytest.mark.parametrize(
    ("name", "rule", "order"),
    [
        ("sphere", "geodesic", 2),
        ("sphere", "projection", 1),
        ("sphere", "nonconforming", 3),
        ("R3 x S2", "geodesic", [2, 1]),
    ],
)
def test_derivatives_through_both_ends(name, rule, order):
    u = rough(name, blocks(2, 1), order, rule, radius=0.05)
    energy = (awkward + SPRING).between("lower", "upper")
    check_derivatives(gfe.models.Harmonic() + energy + energy.lumped(), u, 0, 1e-7)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_residual_acts_on_the_other_end_through_its_test_function(is_compiled):
    def exchange(u, v, w):
        if not is_compiled:
            assert u[0].max() < 2
        return total(w.other.value * v.value + u.value * v.other.value)

    u = rough("sphere", blocks(2, 3))
    residual = gfe.Residual(exchange).between("lower", "upper")
    energy = gfe.Energy(lambda u, w: total(u.value * w.other.value)).between("lower", "upper")
    np.testing.assert_allclose(residual.assemble(u), energy.gradient(u), atol=1e-13)
    np.testing.assert_allclose(
        residual.jacobian(u).toarray(), energy.hessian(u).toarray(), atol=1e-12
    )


def test_a_residual_that_acts_one_way():
    space = gfe.GFESpace.lagrange(blocks(2, 3), Euclidean(1))
    u = space.interpolate(lambda x: np.sin(x.sum(axis=0))[:, None])
    residual = gfe.Residual(lambda u, v, w: u[0] * w.other[0] ** 2 * v[0]).between("lower", "upper")
    assert not residual.assemble(u)[space.nodes[1] > 1.1].any()
    steps = np.random.default_rng(0).normal(size=len(u.values))
    expected = derivative(lambda t: residual.assemble(moved(u, t * vectors_of(u, steps))))
    np.testing.assert_allclose(residual.jacobian(u) @ steps, expected, atol=1e-10)


def test_the_term_is_sparse():
    u = gfe.GFESpace.lagrange(blocks(12, 17), S2).interpolate([0, 0, 1])
    hessian = SPRING.between("lower", "upper").hessian(u)
    # A node has five neighbours, and its two edges face at most four cells, which have nine nodes.
    assert np.diff(hessian.indptr).max() <= 2 * (5 + 9)


def pull(u, w):
    return w.k * w.other[0] * u[1]


def test_pickles_bind_and_repr():
    u = rough("sphere", blocks(2, 3))
    form = gfe.Energy(pull, k=1.0).between("lower", "upper")
    copy, function = pickle.loads(pickle.dumps((form.bind(k=3.0), u)))
    assert copy(function) == pytest.approx(3 * form(u))
    assert repr(copy) == "<Energy: density 'pull' between 'lower' and 'upper'>"
    [integral] = form.integrals()
    assert gfe.Energy(pull).over(integral)(u) == gfe.Energy(pull, integral.on, k=1.0)(u) == form(u)


def test_a_spring_on_one_factor():
    u = rough("R3 x S2", two_lines())
    by_hand = gfe.Energy(lambda u, w: u.factors[1].squared_distance(w.other.factors[1]) / 2)
    expected = by_hand.between("first", "second").gradient(u)
    for spring in (
        SPRING.on_factor(1).between("first", "second"),
        SPRING.between("first", "second").on_factor(1),
    ):
        np.testing.assert_allclose(spring.gradient(u), expected, atol=1e-14)
