"""minimize leaves saddles, and says when the mesh decides the answer."""

import re
import warnings

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt.optimizers import ConjugateGradient
from scipy.spatial.transform import Rotation
from scipy.special import ellipk
from skfem.models import laplace
from support import S2, interval, on_equator

import gfe_geom as gfe
from validation import problems

HARMONIC = gfe.models.Harmonic()
each_linear_solver = pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])


def box(cells, kind=skfem.MeshTri):
    return kind.init_tensor(*[np.linspace(-1, 1, cells + 1)] * 2)


def arc(length):
    """An arc of the equator that is longer than π is a geodesic, but no shortest one."""
    return gfe.GFESpace.lagrange(interval(24), S2).interpolate(lambda x: on_equator(length * x[0]))


@each_linear_solver
@settings(max_examples=6, deadline=None, derandomize=True)
@given(length=st.floats(2, 6).filter(lambda x: abs(x - np.pi) > 0.05), power=st.integers(-200, 200))
def test_the_shortest_arc_is_found(linear_solver, length, power):
    energy = 10.0**power * HARMONIC
    u = gfe.minimize(energy, arc(length), "boundary", linear_solver=linear_solver).u
    assert HARMONIC(u) == pytest.approx(min(length, 2 * np.pi - length) ** 2 / 2)


def test_a_saddle_is_left_in_the_same_way_each_time_or_kept_on_request():
    first, second = (gfe.minimize(HARMONIC, arc(4), "boundary") for _ in range(2))
    np.testing.assert_array_equal(first.u.values, second.u.values)
    assert (np.diff([each.energy for each in first.history]) < 1e-13).all()
    kept = gfe.minimize(HARMONIC, arc(4), "boundary", leave_saddles=False)
    assert kept.energy == pytest.approx(8)


def test_another_optimizer_leaves_a_saddle_too():
    optimizer = ConjugateGradient(verbosity=0)
    result = gfe.minimize(HARMONIC, arc(4), "boundary", optimizer=optimizer, tol=1e-5)
    assert result.energy == pytest.approx((2 * np.pi - 4) ** 2 / 2)


@each_linear_solver
@pytest.mark.parametrize(("field", "end"), [(0.99, 1), (1.01, -1), (3, -1)])
@pytest.mark.parametrize("anisotropy", [1, 1e4])
def test_a_magnet_switches_at_the_field_of_stoner_and_wohlfarth(
    linear_solver, field, end, anisotropy
):
    local = gfe.Energy(lambda u, w: field * u[2] - u[2] ** 2 / 2)
    up = gfe.GFESpace.lagrange(box(20), S2).function([[0, 0, 1]] * 21**2)
    u = gfe.minimize(HARMONIC + anisotropy * local, up, linear_solver=linear_solver).u
    np.testing.assert_allclose(u.values[:, 2], end)


@each_linear_solver
def test_the_zero_modes_of_a_symmetry_are_no_saddle(linear_solver):
    easy_plane = HARMONIC + gfe.Energy(lambda u, w: u[2] ** 2 - 5)
    start = gfe.GFESpace.lagrange(box(16), S2).function([[0.6, 0.8, 0]] * 17**2)
    assert gfe.minimize(easy_plane, start, linear_solver=linear_solver).u is start


@pytest.mark.parametrize("size", [1e-6, 1, 1e3])
def test_a_field_that_is_zero_leaves_the_top_of_a_double_well(size):
    wells = gfe.Energy(lambda u, w: (u[0] ** 2 - size**2) ** 2)
    zero = gfe.GFESpace.lagrange(interval(4), Euclidean(1)).function(np.zeros((5, 1)))
    u = gfe.minimize(size**2 * HARMONIC + wells, zero).u
    np.testing.assert_allclose(np.abs(u.values), size)


@pytest.mark.parametrize("slenderness", [300, 10_000])
def test_a_straight_column_buckles_into_the_elastica(slenderness):
    rod, square = problems.slender_rod(8, slenderness), 0.2
    energy = rod + rod.force([0, 0, -(ellipk(square) ** 2)], on="tip")
    tip = problems.tip(gfe.minimize(energy, rod.reference, "root").u)
    assert np.hypot(*tip[:2]) == pytest.approx(2 * square**0.5 / ellipk(square), rel=1e-3)


def bubble(x):
    x = x - [[0.213], [0.027]]
    tilt, angle = np.pi * np.clip(1 - np.hypot(*x) / 0.7, 0, 1), np.arctan2(x[1], x[0])
    return np.c_[np.sin(tilt) * np.cos(angle), np.sin(tilt) * np.sin(angle), np.cos(tilt)]


@pytest.mark.parametrize(
    ("cells", "kind", "order", "rule"),
    [
        (17, skfem.MeshTri, 1, "geodesic"),
        (17, skfem.MeshQuad, 1, "geodesic"),
        (9, skfem.MeshTri, 2, "projection"),
    ],
)
def test_a_bubble_that_the_mesh_holds_up_is_reported(cells, kind, order, rule):
    """With constant boundary values, no harmonic map of degree one exists."""
    start = gfe.GFESpace.lagrange(box(cells, kind), S2, order, rule).interpolate(bubble)
    with pytest.warns(UserWarning, match=r"not resolved in cell \d+") as seen:
        u = gfe.minimize(HARMONIC, start, "boundary").u
    place = re.search(r"near \((.*?), (.*?)\)", str(seen[0].message)).groups()
    core = u.space.nodes[:, u.values[:, 2].argmin()]
    np.testing.assert_allclose(np.array(place, float), core, atol=2 / cells)
    with pytest.warns(UserWarning, match="not resolved"):
        gfe.solve(HARMONIC.variation(), u, "boundary")
    with pytest.warns(UserWarning, match="not resolved"):
        next(gfe.continuation(lambda load: HARMONIC, u, [0], "boundary"))


def test_a_resolved_bubble_is_not_reported():
    def stereographic(x):
        square = 9 * (x**2).sum(axis=0)
        return (np.vstack([6 * x, square - 1]) / (square + 1)).T

    start = gfe.GFESpace.lagrange(box(14), S2, 2).interpolate(stereographic)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert gfe.minimize(HARMONIC, start, "boundary").energy > 11


def test_steps_that_stay_ill_posed_end_at_once():
    """A twist pulls the ends of the last cell apart, until they are antipodal."""
    mesh = interval(3).with_subdomains({"end": lambda x: x[0] > 0.7})
    twist = gfe.Energy(lambda u, w: u[1] * u.grad[0, 0] - u[0] * u.grad[1, 0], on="end")
    start = gfe.GFESpace.lagrange(mesh, type(S2)(1)).function([[1, 0]] * 4)
    with pytest.raises(gfe.ConvergenceError, match=r"cell 2.*Refine.*nonconforming") as caught:
        gfe.minimize(HARMONIC + 20 * twist, start, 0)
    assert len(caught.value.history) < 30


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("cells", range(4, 13))
def test_the_buckled_state_is_found_on_every_small_mesh(cells, solver):
    """u = 0 has the energy 12, and is unstable since 12 > π²."""
    mesh = skfem.MeshLine(np.linspace(0, 1, cells + 1))
    start = gfe.GFESpace.lagrange(mesh, Euclidean(1)).interpolate(lambda x: 0 * x.T)
    energy = gfe.models.Harmonic() + gfe.Energy(lambda u, w: 12 * anp.cos(u[0]))
    assert gfe.minimize(energy, start, "boundary", linear_solver=solver).energy < 11.95


@each_linear_solver
@settings(max_examples=12)
@given(cells=st.integers(2, 5), seed=st.integers(0, 1000))
def test_a_neumann_problem_does_not_drift_along_its_constants(linear_solver, cells, seed):
    basis = skfem.Basis(box(cells), skfem.ElementTriP1())
    start = np.random.default_rng(seed).normal(size=(basis.N, 1))
    energy = gfe.Energy(lambda u, w: (u.grad[0, 0] - 9 * w.x[1]) ** 2 + u.grad[0, 1] ** 2)
    u = gfe.GFESpace(basis, Euclidean(1)).function(start)
    solution = gfe.minimize(energy, u, linear_solver=linear_solver, max_iterations=15)
    load = skfem.LinearForm(lambda v, w: 9 * w.x[1] * v.grad[0]).assemble(basis)
    expected = np.linalg.lstsq(laplace.assemble(basis).toarray(), load, rcond=1e-10)[0]
    assert np.ptp(solution.u.values[:, 0] - expected) < 1e-8


@settings(max_examples=8)
@given(group=st.sampled_from(["O", "D6"]), seed=st.integers(0, 1000))
def test_a_rough_minimum_does_not_drift_along_its_rotations(group, seed):
    image = Rotation.random(25, seed).as_matrix().reshape(5, 5, 3, 3)
    u = gfe.from_image(image, gfe.Orientations(group), interpolation="nonconforming")
    energy = HARMONIC.lumped()
    solution = gfe.minimize(energy, u, max_iterations=30)
    assert np.abs(energy.gradient(solution.u)).max() < 1e-9
