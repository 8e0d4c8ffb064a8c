"""The hooks with which a user writes a model."""

import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gfe_geom as gfe

MESH = skfem.MeshLine([0, 1, 2]).with_subdomains({"left": lambda x: x[0] < 1})
ONE = gfe.GFESpace.lagrange(MESH, Euclidean(1)).interpolate([1])
PLAIN = gfe.Energy(lambda u, w: u[0])


def square(u, w):
    return w.k * u[0] ** 2


class Squared(gfe.Integrand):
    """k follows from `root`."""

    def __call__(self, u, w):
        return square(u, w)

    def rebound(self, integral, changed):
        return [gfe.Energy(self, k=integral.coefficients["root"] ** 2).over(integral)]


class Kept(gfe.Energy):
    keeps_class = True

    def __init__(self):
        super().__init__(gfe.Energy(square, "left", k=2) + PLAIN)
        self.name = "kept"


@settings(max_examples=6, deadline=None, derandomize=True)
@given(weight=st.floats(-3, 3), on=st.sampled_from([None, "left", [0.5]]), lumped=st.booleans())
def test_a_form_over_an_integral_of_its_own_density_is_that_integral(weight, on, lumped):
    u, form = (
        ONE.space.function([[1], [3], [-2]]),
        weight * gfe.Energy(square, on, k=lambda x: x[0]),
    )
    form = form.lumped() if lumped else form
    first, integral = (PLAIN + form).variation().integrals()
    assert (first.on, integral.integrand, integral.weight) == (None, square, weight)
    assert gfe.Energy(square).over(integral)(u) == integral.form(u) == form(u)


def test_coefficients_come_back_as_they_were_given_and_cannot_change_the_form():
    form = gfe.Energy(
        lambda u, w: w.a[1] * w.b * w.f[0], [[0.5, 1.5]], a=[1, 2], b={"default": 3}, f=ONE
    )
    [each] = form.integrals()
    assert gfe.Energy(each.integrand, each.on, **each.coefficients)(ONE) == pytest.approx(12)
    each.coefficients["a"][1] = 0
    assert form(ONE) == pytest.approx(12)


def test_what_is_derived_is_renewed_in_sums_multiples_and_variations():
    form = PLAIN + 5 * gfe.Energy(Squared(), "left", root=1, k=1)
    assert form.bind(root=2).bind(root=3)(ONE) == pytest.approx(2 + 45)
    assert form.variation().bind(root=3).assemble(ONE).sum() == pytest.approx(2 + 90)


def test_a_model_keeps_its_class_only_if_it_asks():
    for form in (PLAIN + Kept(), -Kept(), Kept().bind(k=1).lumped(), sum([PLAIN, Kept()])):
        assert form.name == "kept"
    model = Kept()
    assert [(2 * model)(ONE), model(ONE)] == pytest.approx([8, 4])
    assert type(2 * gfe.models.Harmonic()) is gfe.Energy


def test_the_checks_see_both_sides_of_a_sum_and_the_solvers_space():
    seen = []

    class Watching(Squared):
        def check_addend(self, other):
            seen.append(other.on)

        def check_space(self, integral, space):
            seen.append((integral.weight, space.nodes.size))

    form = gfe.Energy(square, "left", k=1) + 2 * gfe.Energy(Watching(), k=1) + PLAIN
    gfe.minimize(form, ONE)
    assert seen == ["left", None, (2, 3)]


def test_void_holds_the_nodes_of_every_order():
    class Spring(gfe.Integrand):
        matter = "k"

        def __call__(self, u, w):
            return w.k * sum((part[0] - 1) ** 2 for part in u.factors)

    plane = ProductManifold([Euclidean(1), Euclidean(1)])
    space = gfe.GFESpace.lagrange(skfem.MeshTri.init_tensor([0, 1, 2], [0, 1]), plane, [3, 2])
    start = space.interpolate(np.zeros(plane.shape))
    u = gfe.minimize(gfe.Energy(Spring(), k=lambda x: 1 * (x[0] < 1)), start).u
    assert_allclose(u([[0.3, 2], [0.2, 0.5]]).reshape(2, 2), [[1, 1], [0, 0]], atol=1e-9)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_a_lumped_mass_keeps_its_row_sums_where_it_jumps(kind):
    """c u̇ = c (1 + t) has the solution t + t² / 2, whatever c is."""

    class Mass(gfe.Integrand):
        lumping = "in time"

        def __call__(self, u, v, w):
            return w.c * u.dot[0] * v[0]

    def c(x, t):
        return (1 + t) * (1 + x[1] + 9 * (x[0] > 0.4))

    space = gfe.GFESpace.lagrange(kind().refined(1), Euclidean(1), 1, "nonconforming")
    source = gfe.Residual(lambda u, v, w: w.c * (1 + w.t) * v[0], c=c)
    *_, u = gfe.evolve(gfe.Residual(Mass(), c=c) - source, space.interpolate([0]), [0, 0.5, 1])
    assert_allclose(u.values, 1.5)


def test_a_space_into_another_manifold_has_the_same_nodes():
    mesh = skfem.MeshTri(np.array([[0, 9, 1, 0], [0, 9, 0, 1.0]]), np.array([[0], [2], [3]]))
    given = gfe.GFESpace(skfem.Basis(mesh, skfem.ElementTriP1()), Hypersphere(2))
    for space in (given, gfe.GFESpace.lagrange(mesh, Hypersphere(2), 2)):
        assert_allclose(space.into(Euclidean(1)).nodes, space.nodes)


def test_a_function_masks_the_nodes_round_which_it_vanishes():
    assert ONE.masked(lambda x: x[0] < 1).known.tolist() == [True, True, False]


def broken(**hooks):
    return gfe.Energy(type("Broken", (Squared,), hooks)(), k=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: broken(lumping=True), "never, always or in time"),
        (lambda: gfe.minimize(broken(matter="mass"), ONE), "'mass' .* none of its coefficients"),
        (lambda: broken(rebound=lambda *given: PLAIN).bind(k=2), "a list of Energy"),
        (lambda: PLAIN.over(PLAIN), "one of a form's integrals"),
        (lambda: Kept().over(*PLAIN.integrals()), "no on="),
        (lambda: gfe.Energy(PLAIN, k=1), "no on= or coefficients"),
        (lambda: ONE.masked(lambda x: 0), "No nodal value"),
        (lambda: ONE.masked(lambda x: x), "one number for each point"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
