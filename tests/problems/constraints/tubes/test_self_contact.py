"""Contact of rods with themselves, against beam theory, topology and dense sampling."""

import pickle

import autograd
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import gfe_geom as gfe
from gfe_geom.problems.constraints.tubes import bezier, collisions, gaps
from validation import self_contact as cases

SEEDS = given(st.integers(0, 2**32 - 1))
QUICK = settings(max_examples=15, deadline=None, derandomize=True)


@pytest.mark.parametrize(
    ("cells", "radius", "arm", "unit"),
    [(4, 0.005, 0.55, 1e-9), (4, 0.005, 0.5, 1e3), (4, 1e-6, 0.55, 1), (30, 0.05, 0.55, 1)],
    ids=["between nodes", "on vertices", "thin", "cells shorter than the radius"],
)
def test_crossed_cantilevers_share_the_load(cells, radius, arm, unit):
    rod, energy, fixed = cases.crossed(cells, radius, arm=arm, unit=unit)
    u = gfe.minimize(energy, rod.reference, pickle.loads(pickle.dumps(fixed))).u
    force, tip = cases.crossed_theory(arm)
    assert -u.values[3, 2] / unit == pytest.approx(tip, rel=5e-3)
    assert gfe.reactions(energy, u, fixed, on=[2]).force[2] == pytest.approx(force, rel=5e-3)
    assert gfe.reactions(energy, u, fixed).force == pytest.approx([0, 0, cases.LOAD], abs=1e-6)


def test_newtons_method_moves_an_overlapping_start_apart():
    rod, energy, fixed = cases.crossed(4, gap=-0.008, load=0)
    u = gfe.solve(energy.variation(), rod.reference, fixed).u
    assert -u.values[3, 2] == pytest.approx(cases.crossed_theory(gap=-0.008, load=0)[1], rel=5e-3)


def test_parallel_cantilevers_share_the_load():
    assert cases.stacked(4) == pytest.approx(0.01 / 16, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "turns", "radius"), [(20, 3, 0.015), (40, 5, 0.01)])
def test_a_twisted_loop_keeps_its_linking_number(cells, turns, radius):
    rod, start = cases.twisted_loop(cells, turns)
    found = gfe.minimize(rod, start, [0, cells, rod.self_contact(radius)])
    assert found.iterations < 250
    assert cases.link(found.u) == pytest.approx(turns, rel=0.02)
    assert cases.least_distance(found.u, radius) == pytest.approx(1, abs=2e-3)
    assert cases.link(gfe.minimize(rod, start, [0, cells]).u) < turns - 1


@pytest.mark.slow
@pytest.mark.parametrize("samples", [1999, 2000, 2001])
def test_springs_stiffen_where_short_steps_creep_towards_a_crossing(samples):
    """Whether the strands creep depends on the last digits of the start, so there are several."""
    rod, start = cases.twisted_loop(20, 3)
    fine = np.linspace(0, 1, samples)
    curve = np.exp(2j * np.sin(2 * np.pi * fine)).cumsum() / samples
    arch = np.interp(start.space.nodes[0], fine, curve)
    values = start.values.copy()
    values[:, 0], values[:, 2] = arch.imag, arch.real
    fixed = [0, 20, rod.self_contact(0.01)]
    u = gfe.minimize(rod, start.space.function(values), fixed, max_iterations=250).u
    assert cases.least_distance(u, 0.01) == pytest.approx(1, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The time step")
def test_a_ply_takes_up_the_turns_of_its_clamp():
    rod, start = cases.twisted_loop(20, 3)
    fixed = [0, 20, rod.self_contact(0.01)]

    def clamps(x, turns):
        ends = start(x)
        turned = Rotation.from_rotvec(np.outer(2 * np.pi * turns * x[0], [0, 0, 1])).as_matrix()
        return np.c_[ends[:, :3], (turned @ ends[:, 3:].reshape(-1, 3, 3)).reshape(-1, 9)]

    u = gfe.minimize(rod, start, fixed).u
    *_, flowed = gfe.gradient_flow(rod, u, [0, 0.1], fixed, boundary=clamps)
    states = {0.1: flowed}
    for turns in (0.25, 0.5):
        values = u.values.copy()
        values[[0, 20]] = clamps(np.array([[0.0, 1.0]]), turns)
        u = states[turns] = gfe.minimize(rod, u.space.function(values), fixed).u
    for turns, state in states.items():
        assert cases.link(state) == pytest.approx(3 + turns, abs=0.02)
        assert cases.least_distance(state, 0.01) == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("cells", [1, 40])
@pytest.mark.parametrize("is_tied", [False, True])
def test_members_may_overlap_at_a_sharp_joint(cells, is_tied):
    points = [[1, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0.25, 0]]
    edges = [(0, 1), (2, 3)] if is_tied else [(0, 1), (1, 2)]
    rod = cases.members(points if is_tied else points[:2] + points[3:], edges, cells)
    fixed = [0, rod.self_contact(0.03)] + [gfe.Tie([1], [2])] * is_tied
    assert gfe.minimize(rod, rod.reference, fixed).energy < 1e-15


@pytest.mark.parametrize("order", [1, 3])
def test_a_plane_ring_of_another_order_closes_at_its_waist(order):
    angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
    cells = np.array([np.arange(10), np.roll(np.arange(10), -1)])
    mesh = skfem.MeshLine1(np.array([np.cos(angles), np.sin(angles)]), cells)
    ring = gfe.GFESpace.lagrange(mesh, Euclidean(2), order=order).interpolate(lambda x: x.T)

    def pinching(u, w):
        return (u[0] - 3 * w.x[0]) ** 2 + (u[1] - w.x[1] * (w.x[0] ** 2 + 0.05)) ** 2

    u = gfe.minimize(gfe.Energy(pinching), ring, gfe.SelfContact(ring, 0.1)).u
    upper = np.linspace(mesh.p[:, 2], mesh.p[:, 3], 201).T
    least = cdist(u(upper), u(upper * [[1], [-1]])).min()
    assert 0.19 < least < 0.2001


def test_the_distance_of_wavy_curves_is_the_least_of_its_local_minima():
    upper = [[7.1428, 0.4987], [6.308, 0.4854], [5.4648, 0.5065], [4.6025, 0.5085]]
    lower = [[4.6661, -0.4916], [5.4715, -0.5021], [6.2956, -0.4862], [7.1276, -0.5011]]
    pairs = np.array([upper, lower]) + np.random.default_rng(0).normal(0, 2e-3, (20, 2, 4, 2))
    basis = bezier.bernstein(np.linspace(0, 1, 400), 4)[:, 0]
    sampled = [cdist(*(basis @ pair)).min() for pair in pairs]
    assert gaps.distances(pairs).values == pytest.approx(sampled, abs=1e-5)


def test_bad_input_is_named():
    rod, energy, fixed = cases.crossed(4, gap=-0.01)
    with pytest.raises(ValueError, match=r"meets itself near the nodes .* at \(0, 0, 0\)"):
        gfe.minimize(energy, rod.reference, fixed)
    for radius in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match="positive and finite"):
            rod.self_contact(radius)
    with pytest.raises(TypeError, match="one real number"):
        rod.self_contact([1, 2])
    on_sphere = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(2)).interpolate([0, 0, 1])
    with pytest.raises(ValueError, match="needs positions"):
        gfe.SelfContact(on_sphere, 1)
    sheet = gfe.GFESpace.lagrange(skfem.MeshTri(), Euclidean(3)).interpolate([0, 0, 1])
    with pytest.raises(ValueError, match="mesh of lines"):
        gfe.SelfContact(sheet, 1)


@QUICK
@SEEDS
def test_the_derivatives_of_a_gap_are_its_differences(seed):
    """The angles cover sharp crossings, and those whose closest point is centred."""
    random = np.random.default_rng(seed)
    angle = random.choice([0.0, 0.11, 0.3, 1.0])
    along = np.linspace(-0.5, 0.5, 3)[:, None]
    pair = np.array([along * [1, 0, 0], along * [np.cos(angle), np.sin(angle), 0] + [0, 0, 1]])
    pair += random.normal(0, 0.01 if angle < 1 else 0.05, pair.shape)
    move = random.normal(size=pair.shape)
    pairs = pair + np.multiply.outer([0, -1e-7, 1e-7], move)
    values, gradients, hessians = gaps.gaps(pairs, np.ones(3), with_hessians=True)
    assert (values[2] - values[1]) / 2e-7 == pytest.approx(gradients[0] @ move.ravel(), abs=1e-6)
    differences = (gradients[2] - gradients[1]) / 2e-7
    assert differences == pytest.approx(hessians[0] @ move.ravel(), rel=1e-4, abs=1e-4)


@QUICK
@SEEDS
def test_the_tree_finds_the_pairs_that_sampling_finds(seed):
    random = np.random.default_rng(seed)
    centres = random.normal(size=(101, 2, 3)).cumsum(axis=0)
    radii = random.uniform(0, 0.5, (101, 2))
    found = set(map(tuple, collisions.near_pairs(centres, radii, 0.3)))
    for weights in np.linspace([1, 0], [0, 1], 20):
        sizes = radii @ weights
        is_near = cdist(weights @ centres, weights @ centres) < sizes[:, None] + sizes + 0.3
        assert set(map(tuple, np.argwhere(np.triu(is_near, 1)))) <= found


@QUICK
@SEEDS
def test_a_step_ends_where_two_curves_meet(seed):
    random = np.random.default_rng(seed)
    along = np.linspace(-5, 5, 3)[:, None]
    curves = np.array([along * [1, 0, 0], along * [0, 1, 0]])
    heights = np.array([[0, 0], [5, -20]])[..., None, None] * [0, 0, 1]
    motions = curves[:, None] + heights + random.uniform(-1, 1, (2, 2, 3, 3))
    share = collisions.time_of_impact(motions[None], 0.1, 0.15)
    basis = bezier.bernstein(np.linspace(0, 1, 300), 3)[:, 0]
    distances = [
        cdist(*(basis @ ((1 - time) * motions[:, 0] + time * motions[:, 1]))).min()
        for time in np.linspace(0, share, 30)
    ]
    assert min(distances) >= 0.1
    assert distances[-1] < 0.155


def test_the_gradient_in_the_radius_is_that_of_beam_theory():
    rod, energy, _ = cases.crossed(4)

    def tip(radius):
        return gfe.minimize(energy, rod.reference, [0, 2, rod.self_contact(radius)]).u.values[3, 2]

    slope = (cases.crossed_theory(gap=1)[1] - cases.crossed_theory(gap=0)[1]) * 2
    assert autograd.grad(tip)(0.005) == pytest.approx(slope, rel=5e-3)


def test_load_paths_and_modes_feel_the_contact():
    rod, energy, fixed = cases.crossed(4)

    def loaded(load):
        return rod + rod.force([0, 0, -load], at=[1 - cases.ARM, 0, 0.011])

    *_, u = gfe.continuation(loaded, rod.reference, [0, cases.LOAD], fixed)
    assert -u.values[3, 2] == pytest.approx(cases.crossed_theory()[1], rel=5e-3)
    # Of the four first modes of two cantilevers, the contact leaves three.
    squares, _ = gfe.eigenmodes(energy, u, fixed, count=4, mass=rod.inertia(1))
    assert np.sqrt(squares[:3]) == pytest.approx(3.516, rel=0.02)
    assert np.sqrt(squares[3]) > 10


def test_a_path_by_arc_length_turns_where_the_rods_touch():
    rod, _, fixed = cases.crossed(4)

    def loaded(load):
        return rod + rod.force([0, 0, -load], at=[1 - cases.ARM, 0, 0.011])

    for point in gfe.follow_path(loaded, rod.reference, fixed, step=cases.LOAD / 10):
        tip = max(cases.crossed_theory(load=point.load)[1], 0)
        assert -point.u.values[3, 2] == pytest.approx(tip, rel=0.01, abs=1e-7)
        if point.load > cases.LOAD / 2:
            break
    assert tip > 0


@pytest.mark.slow
@pytest.mark.slow
def test_an_impact_of_two_rods_adds_no_energy():
    rod, energy, fixed = cases.crossed(2)
    times = np.linspace(0, 0.6, 31)
    motion = gfe.evolve(energy.variation(), rod.reference, times, fixed, mass=rod.inertia(1))
    totals = []
    along = np.linspace(0, 1, 401)
    across = np.array([along - cases.ARM, 0 * along, 0 * along + 0.011])
    below = np.array([0 * along, along - cases.ARM, 0 * along])
    for u in motion:
        totals.append(energy(u) + motion.kinetic_energy)
        assert cdist(u(across)[:, :3], u(below)[:, :3]).min() > 0.01 * (1 - 1e-6)
    work = energy(rod.reference) - energy(u)
    assert max(totals) - totals[0] < 1e-3 * work
    assert u.values[3, 2] < -1e-3
