"""The features in pairs: each pair works, or is refused by name.

`covering` lists cases in which every two features meet. The first few hold each single feature.
The rest, and any that takes long, are marked as slow. ``GFE_PAIRS=7 pytest tests/test_pairs.py``
tries the seed 7.
"""

import os
import random
from collections import namedtuple
from itertools import combinations, islice, product

import autograd
import embedded
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric, SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import TrustRegions
from scipy.spatial.transform import Rotation
from support import S2, check_gradient, interval, mix, square, tangent_vectors, total, vectors_of

import gfe_geom as gfe


class OwnMetric(HypersphereMetric):
    """A subclass, which takes the generic path."""


def equipped(manifold, metric):
    manifold.equip_with_metric(metric)
    return manifold


def mixed():
    points = [[x, y] for x in (0, 0.5, 1) for y in (0, 0.4, 1)]
    quadrilaterals = embedded.cells_of(skfem.MeshQuad1, points, [[0, 3, 4, 1], [1, 4, 5, 2]])
    triangles = [[3, 6, 7], [3, 7, 4], [4, 7, 8], [4, 8, 5]]
    return [quadrilaterals, embedded.cells_of(skfem.MeshTri1, points, triangles)]


def curved():
    return embedded.mapped(skfem.MeshTri2.from_mesh(square(2)), lambda x, y: [x, y + 0.3 * x * x])


TARGETS = {  # each with a point
    "flat": (Euclidean(2), [0.3, 0.5]),
    "sphere": (S2, [0.6, 0, 0.8]),
    "lines": (Grassmannian(3, 1), np.outer([0.6, 0, 0.8], [0.6, 0, 0.8])),
    "rotations": (SpecialOrthogonal(3), np.eye(3)),
    "spd": (SPDMatrices(2), [[2, 0.3], [0.3, 1]]),
    "ball": (PoincareBall(2), [0.1, 0.2]),
    "orientations": (gfe.Orientations("O"), np.eye(3)),
    "product": (ProductManifold([Euclidean(2), S2], point_ndim=1), [0.3, 0.5, 0.6, 0, 0.8]),
    "maximised": (ProductManifold([S2, Euclidean(1)], point_ndim=1), [0.6, 0, 0.8, 0.4]),
    "generic": (equipped(Hypersphere(1), OwnMetric), [0.6, 0.8]),
}
MESHES = {
    "triangles": lambda: square(2),
    "line": lambda: interval(4),
    "quadrilaterals": lambda: square(2, skfem.MeshQuad),
    "tetrahedra": skfem.MeshTet,
    "mixed": mixed,
    "curved": curved,
    "surface": lambda: embedded.mapped(square(2), lambda x, y: [x, y, 0.5 * x * x + 0.2 * y]),
    "branching": lambda: embedded.mapped(embedded.network(), lambda x, y, z: [x, y / 2, z / 3]),
}


def second_number(u):
    """On every target, this one has a slope near the start."""
    return u.value[(0,) * (u.value.ndim - 3)][1]


FRICTION = gfe.Residual(lambda u, v, w: w.inner(u.dot, v))
KINETIC = gfe.Energy(lambda u, w: w.inner(u.dot, u.dot) / 2)
MEAN = gfe.Energy(lambda u, w: second_number(u))
LEEWAY = 2e-3  # by which an obstacle lets the second number of each value leave that of the start
TIMES = np.array([0, 1e-3, 2e-3])
SHORT_STEPS = {"max_step": TIMES[1] / 5}  # the close nodes of a high order follow a point load fast


def gap(side, leeway):
    return lambda u, w: leeway - side * (second_number(u) - second_number(w.rest))


class Problem:
    """Harmonic maps that a load pulls towards a point, held on the side of the least x."""

    def __init__(self, case, seed):
        self.case, self.linear = case, {"linear_solver": case.linear}
        manifold, centre = TARGETS[case.target]
        self.mesh, self.rule = MESHES[case.mesh](), case.rule.replace("lumped", "geodesic")
        self.space = gfe.GFESpace.lagrange(self.mesh, manifold, case.order, self.rule)
        x = self.space.nodes
        centres = np.array([centre] * x.shape[1], float)
        *slopes, away = tangent_vectors(manifold, centres[:3], seed, 0.2)
        vectors = np.tensordot(np.c_[x.sum(axis=0) / len(x), x[-1] ** 2], slopes, 1)
        vertices = np.arange(min(basis.mesh.nvertices for basis in self.space.bases))
        far = vertices[np.argsort(x[0, vertices], kind="stable")[-2:]]
        self.far = x[:, far]
        if case.extra == "tie":
            vectors[far[0]] = vectors[far[1]]
        self.start = self.space.function(manifold.metric.exp(vectors, centres))
        self.leeway = LEEWAY
        # The generic path is so slow that its runs are cut to a few steps.
        self.times = TIMES / 10 if case.target == "generic" else TIMES
        self.maximize = {}
        if case.target == "maximised":
            self.build_forms(S2, centres[:3, :3], away[:3])
            self.add_potential()
        else:
            self.build_forms(manifold, centres[:3], away)
        self.options = self.maximize | self.linear
        self.fixed = self.supports(self.space)

    def build_forms(self, manifold, centres, away):
        case, x = self.case, self.space.nodes
        goal = manifold.metric.exp(away, centres[0]).reshape(*manifold.shape, 1, 1)

        def distance(u, w):
            return w.squared_distance(goal)

        self.stiffness, self.pull = self.integrated(gfe.models.Harmonic(), gfe.Energy(distance))
        self.mass, self.kinetic = self.integrated(FRICTION, KINETIC)
        if case.extra == "point":
            self.pull += gfe.Energy(distance, on=x[:, x[0].argmax()])
        if case.extra == "fit":
            observed = manifold.metric.exp(np.multiply.outer([1, 0.5, 0.8], away), centres)
            self.pull += gfe.models.Fit(x[:, -3:], observed, weight=[0.3, 0.1, 0.2])
        if case.extra == "nonlocal":
            self.stiffness += gfe.NonlocalEnergy(lambda a, w: (a - a.mean(axis=0)) / len(a))
        if case.extra == "between":
            spring = gfe.Energy(lambda u, w: w.squared_distance(w.other))
            self.stiffness += spring.between(*self.far.T)

    def integrated(self, *forms):
        return [form.lumped() if self.case.rule == "lumped" else form for form in forms]

    def add_potential(self):
        """Put the forms on the sphere, and couple it to a massless scalar at its maximum."""
        self.stiffness, self.pull, self.mass, self.kinetic = (
            form.on_factor(0) for form in (self.stiffness, self.pull, self.mass, self.kinetic)
        )
        charge = gfe.Energy(lambda u, w: u.factors[0][0] * u.factors[1][0] / 4)
        self.stiffness += sum(self.integrated(charge - gfe.models.Harmonic().on_factor(1)))
        self.maximize = {"maximize": 1}
        fixed = [self.held(self.space), gfe.Dirichlet(np.arange(len(self.start.values)), factor=0)]
        if self.case.extra == "tie":
            fixed.append(gfe.Tie(*self.tied(self.space)[:, None]))
        self.start = gfe.minimize(-self.stiffness, self.start, fixed).u

    def held(self, space):
        x = space.nodes
        return np.flatnonzero((x[0] < x[0].min() + 1e-9) & (x[-1] < x[-1].max() - 1e-9))

    def sliding(self, space):
        x = space.nodes[0]
        return np.flatnonzero((x > x.max() - 1e-9) & (self.case.extra == "symmetry"))

    def tied(self, space):
        distances = np.linalg.norm(space.nodes[:, None] - self.far[..., None], axis=0)
        return distances.argmin(axis=1)[: 2 * (self.case.extra == "tie")]

    def supports(self, space):
        held = self.held(space)
        match self.case.extra:
            case "symmetry":
                return [gfe.Dirichlet(held), gfe.Symmetry(self.sliding(space), [1, 0])]
            case "tie":
                return [held, gfe.Tie(*self.tied(space)[:, None])]
            case "obstacle":
                gaps = (gap(side, self.leeway) for side in (1, -1))
                return [held, *(gfe.Obstacle(each, rest=self.start) for each in gaps)]
            case "integral":
                return [held, gfe.Constraint(MEAN, MEAN(self.start))]
        return held

    def gaps(self, u):
        """How far the second number of each nodal value is from an obstacle."""
        if self.case.extra != "obstacle":
            return np.ones(len(u.values))
        change = u.values - self.start(u.space.nodes)
        return self.leeway - abs(change.reshape(len(change), -1)[:, 1])

    def on_manifold(self, x):
        """The start at `x`. On the nonconforming rule it has to be projected."""
        values = self.start(x)
        return values if self.space.conforming else self.space.manifold.projection(values)

    def energy(self, load=1.0):
        return self.stiffness + load * self.pull

    def check_supports(self, u):
        # From order 5 on, a refined mesh lacks the old nodes.
        start = u.space.interpolate(self.start) if self.case.order > 4 else self.start
        held = self.held(start.space)
        assert_allclose(u(start.space.nodes[:, held]), start.values[held], atol=1e-9)
        tied = u.values[self.tied(u.space)]
        assert_allclose(tied, tied[::-1], atol=1e-9)
        assert self.gaps(u).min() > -1e-9
        if self.case.extra == "integral":
            bound = 1e-7 if self.case.target == "generic" else 1e-9  # it takes differences
            assert MEAN(u) == pytest.approx(MEAN(self.start), abs=bound)
        sliding = self.sliding(self.space)
        if len(sliding):  # on every target, the first number is the one that the plane keeps
            now = u(self.space.nodes[:, sliding]).reshape(len(sliding), -1)
            before = self.start.values[sliding].reshape(now.shape)
            assert_allclose(now[:, 0], before[:, 0], atol=1e-9)

    def forces(self, u, load):
        """The gradient at the nodes that nothing holds, and its sum over those that are tied."""
        space = u.space
        touching = np.flatnonzero(self.gaps(u) < 1e-8)
        bound = np.r_[self.held(space), self.sliding(space), self.tied(space), touching]
        gradient = self.energy(load).gradient(u).reshape(len(u.values), -1)
        forces = np.delete(gradient, bound, axis=0).ravel()
        if self.case.extra == "integral":
            normal = np.delete(MEAN.gradient(u).reshape(gradient.shape), bound, axis=0).ravel()
            return forces - normal * (normal @ forces) / (normal @ normal)
        return np.r_[forces, gradient[self.tied(space)].sum(axis=0)]

    def solved(self, u, load=1.0):
        assert abs(self.forces(u, load)).max() < 1e-6 * abs(self.forces(self.start, load)).max()
        self.check_supports(u)
        return u, load

    def flowed(self, states):
        first, middle, last = (self.energy()(u) for u in states)
        assert first > middle > last
        self.check_supports(states.u)
        return states.u, None


def minimize(p):
    return p.solved(gfe.minimize(p.energy(), p.start, p.fixed, **p.options).u)


def solve(p):
    return p.solved(gfe.solve(p.energy().variation(), p.start, p.fixed, **p.linear).u)


def evolve(p, **options):
    flow = p.mass + p.energy().variation()
    if p.case.order > 2 and not options:
        options = SHORT_STEPS
    return p.flowed(gfe.evolve(flow, p.start, p.times, p.fixed, **p.linear, **options))


def accuracy(p):
    return evolve(p, accuracy=1e-3)


def swing(p, **options):
    """From rest, what the potential energy loses becomes kinetic."""
    options |= {"mass": p.kinetic, **p.linear}
    run = gfe.evolve(p.energy().variation(), p.start, 5 * p.times, p.fixed, **options)
    found = p.flowed(run)
    lost = p.energy()(p.start) - p.energy()(run.u)
    assert run.kinetic_energy < 1.02 * lost
    assert run.kinetic_energy > 0.98 * lost or p.case.extra == "obstacle"  # an impact takes some
    return found


def controlled_swing(p):
    return swing(p, accuracy=1e-3)


def gradient_flow(p):
    options = p.options | (SHORT_STEPS if p.case.order > 2 else {})
    return p.flowed(gfe.gradient_flow(p.energy(), p.start, p.times, p.fixed, **options))


def noise(p):
    """Near zero temperature the energy still falls, and the seed decides the path."""
    options = {"thermal_energy": 1e-9, **SHORT_STEPS, **p.options}
    first, other = (
        p.flowed(gfe.gradient_flow(p.energy(), p.start, p.times, p.fixed, seed=seed, **options))[0]
        for seed in (0, 1)
    )
    assert 1e-9 < abs(first.values - other.values).max() < 1e-3
    return first, None


def transition_path(p):
    """A double well at one point makes the minimum the saddle between two others."""
    u, load = minimize(p)
    free = np.delete(np.arange(len(u.values)), np.r_[p.held(u.space), p.sliding(u.space)])
    while p.gaps(u)[free].max() < LEEWAY / 10:  # the wells need a node that touches no obstacle
        p.leeway *= 2
        p.fixed = p.supports(p.space)
        u, load = minimize(p)
    place = u.space.nodes[:, free[p.gaps(u)[free].argmax()]]
    middle = u(place[:, None]).flat[1]
    width = min(p.gaps(u)[free].max(), LEEWAY) / 4
    push = gfe.Energy(lambda u, w: -width * second_number(u), on=place)
    pushed = [
        gfe.minimize(p.energy() + side * push, u, p.fixed, **p.maximize).u for side in (1, -1)
    ]
    stiffness = max(width / abs(each(place[:, None]).flat[1] - middle) for each in pushed)

    def density(u, w):
        offset = (second_number(u) - middle) / width
        return stiffness / 2 * width**2 * ((offset**2 - 1) ** 2 - w.tilt * offset)

    wells = [p.energy() + gfe.Energy(density, on=place, tilt=tilt) for tilt in (0, -0.01, 0.01)]
    ends = [gfe.minimize(tilted, u, p.fixed, **p.maximize).u for tilted in wells[1:]]
    path = gfe.transition_path(wells[0], ends, p.fixed, images=5, **p.options)
    assert path.index == 1 and path.barrier > 0
    assert_allclose(path.saddle.values, u.values, atol=1e-7)
    return path.saddle, load


def continuation(p):
    *_, u = gfe.continuation(p.energy, p.start, [0.8, 1], p.fixed, **p.options)
    return p.solved(u)


def follow_path(p):
    path = gfe.follow_path(p.energy, p.start, p.fixed, load=1, step=0.1, **p.options)
    _, point = islice(path, 2)
    assert point.load > 1 and point.kind == "regular" and point.stable
    return p.solved(point.u, point.load)


def pymanopt(p):
    problem = gfe.pymanopt_problem(p.energy(), p.start, p.fixed, **p.maximize)
    optimizer = TrustRegions(min_gradient_norm=1e-8, verbosity=0)
    return p.solved(p.space.function(optimizer.run(problem, initial_point=p.start.values).point))


def eigenmodes(p):
    u, load = minimize(p)
    values, modes = gfe.eigenmodes(p.energy(), u, p.fixed, count=2, **p.options)
    frames = u.test_space().frames
    frames = frames.reshape(*frames.shape[:2], -1)
    for value, mode in zip(values, modes, strict=True):
        vectors = mode.vectors.reshape(len(frames), -1)
        steps = np.einsum("nia,ni->na", np.linalg.pinv(frames), vectors).ravel()
        # A maximised factor has no mass.
        moving = (steps.reshape(-1, 3) * [1, 1, 0]).ravel() if p.maximize else steps
        assert moving @ gfe.mass_matrix(u) @ moving == pytest.approx(1, rel=1e-5)
        assert_allclose(vectors[p.held(u.space)], 0, atol=1e-12)
        assert_allclose(vectors[p.sliding(u.space), 0], 0, atol=1e-9)
        if p.case.extra not in ("symmetry", "obstacle", "integral"):  # whose curvature adds to it
            assert steps @ (p.energy().hessian(u) @ steps) == pytest.approx(value, rel=1e-5)
    assert 0 < values[0] <= values[1]
    return u, load


def complex_modes(p):
    u, load = minimize(p)
    values, _ = gfe.eigenmodes(p.energy().variation(), u, p.fixed, count=2, **p.options)
    expected, _ = gfe.eigenmodes(p.energy(), u, p.fixed, count=2, **p.maximize)
    assert_allclose(values, expected, rtol=1e-5)
    return u, load


def buckling_loads(p):
    """A spring of negative stiffness to the solution leaves it one, until its lowest mode gives."""
    u, load = minimize(p)
    spring = gfe.Energy(lambda u, w: -w.squared_distance(w.rest) / 2, rest=u).lumped()
    if p.maximize:
        rest = gfe.GFESpace.lagrange(p.mesh, S2, p.case.order, p.rule).function(u.values[:, :3])
        spring = spring.bind(rest=rest).on_factor(0)
    loads, _ = gfe.buckling_loads(lambda k: p.energy() + k * spring, u, p.fixed, **p.maximize)
    values, _ = gfe.eigenmodes(p.energy(), u, p.fixed, count=1, mass=-spring, **p.maximize)
    assert_allclose(loads, values, 1e-5)
    return u, load


def adapt(p):
    count = len(p.start.values)
    most = count * {"quadrilaterals": 4, "mixed": 4, "tetrahedra": 6}.get(p.case.mesh, 2)
    # The start itself would be interpolated from mesh to mesh, which keeps only nested nodes exact.
    boundary = p.start if p.case.order <= 4 else lambda x: p.on_manifold(x)
    options = {"max_nodes": most, "boundary": boundary, "solver_options": p.options}
    u = gfe.adapt(p.energy(), p.start, p.supports, **options).u
    assert len(u.values) > count
    return p.solved(u)


def save(p, u, load, folder):
    u.save(folder / "u.npz")
    own = {"manifold": u.space.manifold} if p.case.target == "generic" else {}
    loaded = gfe.load(folder / "u.npz", **own)
    assert_array_equal(loaded.values, u.values)
    assert p.energy()(loaded) == pytest.approx(p.energy()(u), rel=1e-12)


def write_vtk(p, u, load, folder):
    gfe.write_vtk(folder / "u.vtu", u=u)
    found = meshio.read(folder / "u.vtu")
    x = u.space.nodes.T
    distances = np.linalg.norm(found.points[:, : x.shape[1]] - x[:, None], axis=2)
    # VTK's points are equidistant, which the nodes are only up to order 4.
    in_file = distances.min(axis=1) < (1e-9 if p.case.order > 4 else np.inf)
    assert in_file.any()
    x = x[in_file]
    values = u.values[in_file].reshape(len(x), -1)
    nearest = distances[in_file].argmin(axis=1)
    names = ["u_0", "u_1"] if isinstance(u.space.manifold, ProductManifold) else ["u"]
    written = np.hstack([found.point_data[name][nearest].reshape(len(x), -1) for name in names])
    # Vectors and tensors may be padded with zeros.
    sizes = np.linalg.norm(values, axis=1)
    assert_allclose(np.linalg.norm(written, axis=1), sizes, rtol=1e-9)
    assert_allclose(written[:, 0], values[:, 0], atol=1e-9)


def plot(p, u, load, folder):
    figure = np.ravel(gfe.plot(u, glyphs=9))[0].figure
    try:
        figure.set_dpi(30)
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
        assert any(ax.has_data() for ax in figure.axes) and pixels.min() < 200
    finally:
        plt.close(figure)


def recover(p, u, load, folder):
    """A fit is linear, keeps constants, and roughly keeps the mean."""
    both = gfe.recover(lambda u, w: w.inner(u.grad, u.grad) + np.array([[[0]], [[3]]]), u)
    assert_allclose(np.diff(both.values), 3, rtol=1e-8)
    mean = gfe.integrate(lambda u, w: u[0], both) / (2 * gfe.models.Harmonic()(u))
    assert 0.5 < mean < 2


def reactions(p, u, load, folder):
    if load is None:
        u, load = solve(p)
    held = p.held(u.space)
    found = gfe.reactions(p.energy(load), u, p.supports(u.space), on=held)
    assert_array_equal(found.nodes, held)
    gradient = p.energy(load).gradient(u).reshape(len(u.values), -1)
    if p.case.extra == "integral":  # the supports bear what its multiplier leaves
        normal = MEAN.gradient(u).reshape(gradient.shape)
        forces, normals = (np.delete(rows, held, axis=0) for rows in (gradient, normal))
        gradient = gradient - normal * np.sum(forces * normals) / np.sum(normals**2)
    assert_allclose(found.vectors, vectors_of(u, gradient)[held], atol=1e-9)


def estimate(p, u, load, folder):
    """The estimate is a part of the norm of the gradient."""
    errors = gfe.estimate(u)
    assert errors.shape == (sum(basis.mesh.nelements for basis in u.space.bases),)
    assert errors.min() >= 0 and 0 < errors @ errors < 4 * gfe.models.Harmonic()(u)


def defects(p, u, load, folder):
    """All values lie near one point, so there are none."""
    assert len(gfe.defects(u).charges) == 0


def statistics(p, u, load, folder):
    """The mean of two fields is halfway between them, and their one mode leads to both."""
    start = u.space.interpolate(p.start)
    found = gfe.principal_modes([start, u], count=1)
    metric = u.space.l2_manifold.metric
    assert found.variances[0] == pytest.approx(metric.squared_dist(start.values, u.values) / 2)
    assert_allclose(found.mean.values, start.exp(start.log(u) / 2).values, atol=1e-8)
    assert_allclose(found.mean.exp(found.scores[1, 0] * found.modes[0]).values, u.values, atol=1e-8)


def gradient(p, u, load, folder):
    """In the load and in the start, through the case's solver, against a difference."""
    towards = 0.5 * p.start.log(p.space.function(np.roll(p.start.values, 1, axis=0)))
    if p.case.extra == "obstacle":
        towards = 0.01 * LEEWAY * towards

    def measure(q):
        energy = p.energy(q[0])
        start = p.start.exp(q[1] * towards)
        arguments = {"fixed": p.fixed, **p.options}
        of_residual = {"fixed": p.fixed, **p.linear}
        flow = p.mass + energy.variation()
        runs = {
            "minimize": lambda: gfe.minimize(energy, start, **arguments).u,
            "solve": lambda: gfe.solve(energy.variation(), start, **of_residual).u,
            "evolve": lambda: [*gfe.evolve(flow, start, p.times, **of_residual)][-1],
            "accuracy": lambda: [*gfe.evolve(flow, start, p.times, accuracy=0.1, **arguments)][-1],
            "swing": lambda: gfe.evolve(flow, start, p.times, mass=KINETIC, **arguments),
            "controlled_swing": lambda: gfe.evolve(
                flow, start, p.times, mass=KINETIC, accuracy=0.1
            ),
            "gradient_flow": lambda: [*gfe.gradient_flow(energy, start, p.times, **arguments)][-1],
            "noise": lambda: [*gfe.gradient_flow(energy, start, p.times, thermal_energy=1e-9)],
            "continuation": lambda: next(gfe.continuation(p.energy, start, q[:1], **arguments)),
            "follow_path": lambda: next(gfe.follow_path(p.energy, start, load=1, step=0.1)).u,
            "adapt": lambda: gfe.adapt(energy, start, p.supports, max_nodes=20).u,
        }
        u = runs.get(p.case.solver, runs["minimize"])()
        if p.case.solver == "eigenmodes" and p.case.extra not in ("obstacle", "integral"):
            # The lowest may be equal, so sum up to a wide gap.
            values, _ = gfe.eigenmodes(energy, u, count=7, **arguments)
            return values[: 1 + np.argmax(values[1:] > 1.2 * values[:-1])].sum()
        return mix(u.values, gfe.integrate(lambda u, w: u.grad, u), energy(u))

    if (p.case.solver, "gradient") in REFUSED:
        autograd.grad(measure)(np.array([1, 0.2]))
    check_gradient(measure, [1, 0.2], rel=1e-4, h=1e-3)


SOLVERS = [minimize, solve, evolve, accuracy, gradient_flow, continuation, follow_path]
SOLVERS += [eigenmodes, complex_modes, buckling_loads, adapt, pymanopt, swing, controlled_swing]
SOLVERS += [noise, transition_path]
OUTPUTS = [save, write_vtk, plot, recover, reactions, estimate, defects, statistics]
OUTPUTS += [gradient]
STEPS = {step.__name__: step for step in SOLVERS + OUTPUTS}
CONDITIONS = ["tie", "obstacle", "integral"]
AXES = {
    "target": list(TARGETS),
    "solver": [step.__name__ for step in SOLVERS],
    "mesh": list(MESHES),
    "output": [step.__name__ for step in OUTPUTS],
    "rule": ["geodesic", "projection", "nonconforming", "lumped"],
    "extra": ["plain", "symmetry", "point", "fit", "nonlocal", "between", *CONDITIONS],
    "order": [1, 2, 5],
    "linear": ["direct", "multigrid"],
}
Case = namedtuple("Case", AXES)

REFUSED = {  # with the words that name the cause
    ("spd", "projection"): "no natural projection",
    ("ball", "projection"): "no natural projection",
    ("follow_path", "multigrid"): "follow_path cannot use multigrid",
    ("spd", "symmetry"): "Symmetry acts on .* not on SPDMatrices",
    ("ball", "symmetry"): "Symmetry acts on .* not on PoincareBall",
    ("generic", "symmetry"): "Symmetry acts on .* with their usual metrics",
    ("line", "defects"): "two or three dimensions",
    ("branching", "defects"): "two or three dimensions",
    ("orientations", "defects"): "defects of Orientations",
    ("maximised", "pymanopt"): "unexpected keyword argument 'maximize'",
    ("accuracy", "gradient"): "accuracy= cannot be differentiated",
    ("follow_path", "gradient"): "follow_path cannot be differentiated",
    ("swing", "gradient"): "evolve with mass= cannot be differentiated",
    ("controlled_swing", "gradient"): "evolve with mass= cannot be differentiated",
    ("adapt", "gradient"): "adapt cannot be differentiated",
    ("noise", "gradient"): "thermal_energy= cannot be differentiated",
    ("noise", "obstacle"): "thermal_energy= takes no Obstacle",
    ("noise", "integral"): "thermal_energy= takes no Constraint",
    ("pymanopt", "obstacle"): "pymanopt_problem takes no Obstacle",
    ("pymanopt", "integral"): "pymanopt_problem takes no Constraint",
    ("buckling_loads", "obstacle"): "buckling_loads takes no Obstacle",
    ("buckling_loads", "integral"): "buckling_loads takes no Constraint",
}


def covering(seed):
    """Cases in which each pair that is not refused occurs, chosen greedily."""
    chance, refused = random.Random(seed), set(map(frozenset, REFUSED))
    left = {frozenset(pair) for a, b in combinations(AXES.values(), 2) for pair in product(a, b)}
    left -= refused
    unseen = {value for values in AXES.values() for value in values}
    while left:
        pending = sorted(left, key=lambda pair: sorted(map(str, pair)))
        chance.shuffle(pending)
        chosen = list(max(pending, key=lambda pair: len(pair & unseen)))
        for values in AXES.values():
            if set(values).isdisjoint(chosen):
                pairs = {value: {frozenset((value, each)) for each in chosen} for value in values}
                allowed = [v for v in chance.sample(values, len(values)) if not pairs[v] & refused]
                chosen.append(max(allowed, key=lambda v: (v in unseen, len(pairs[v] & left))))
        left -= set(map(frozenset, combinations(chosen, 2)))
        unseen -= set(chosen)
        yield case_with(chosen)


def case_with(features):
    """Where an axis has none of these features, its first."""
    return Case(*(max(values, key=features.__contains__) for values in AXES.values()))


def run(case, seed, folder):
    problem = Problem(case, seed)
    STEPS[case.output](problem, *STEPS[case.solver](problem), folder)


SEED = int(os.environ.get("GFE_PAIRS", 0))
CASES = list(covering(SEED))
QUICK = [
    case for case in CASES[: len(SOLVERS)] if (case.solver, case.order) != ("transition_path", 5)
]
MARKED_CASES = [pytest.param(c, marks=[] if c in QUICK else [pytest.mark.slow]) for c in CASES]


@pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:Only lines, triangles and tetrahedra",
    "ignore::DeprecationWarning",  # pyparsing's to an old Matplotlib are UserWarnings too
)
@pytest.mark.parametrize("case", MARKED_CASES, ids=lambda case: "-".join(map(str, case)))
def test_features_work_together(case, tmp_path):
    run(case, SEED, tmp_path)


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_a_pair_that_cannot_work_is_refused_by_name(pair, tmp_path):
    lacks_keyword = pair == ("maximised", "pymanopt")
    errors = TypeError if lacks_keyword else (ValueError, NotImplementedError)
    with pytest.raises(errors, match=REFUSED[pair]):
        problem = Problem(case := case_with(pair), SEED)
        if case.output in pair:
            STEPS[case.output](problem, problem.start, None, tmp_path)
        else:
            STEPS[case.solver](problem)


def log_euclidean(rule="geodesic"):
    manifold = equipped(SPDMatrices(2), SPDLogEuclideanMetric)
    space = gfe.GFESpace.lagrange(interval(3), manifold, interpolation=rule)
    return space.interpolate(lambda x: [[2, 0.3], [0.3, 1]] + np.multiply.outer(x[0], np.eye(2)))


@pytest.mark.parametrize("rule", ["geodesic", "nonconforming"])
def test_a_solver_expands_a_matrix_function_anew_at_each_iterate(rule):
    """The logarithm is a series round the current values, which holds at no others."""
    goal = np.array([[4, -1], [-1, 0.8]])
    misfit = gfe.Energy(lambda u, w: total((u.value - goal[..., None, None]) ** 2))
    u = gfe.minimize(gfe.models.Harmonic() + misfit, log_euclidean(rule), [0]).u
    assert abs((gfe.models.Harmonic() + misfit).gradient(u)[3:]).max() < 1e-8


def test_continuation_goes_on_from_a_linear_problem_that_one_step_solved():
    """In the logarithms, this is Laplace's equation with a spring at the free end."""
    start = log_euclidean()
    spring = gfe.Energy(lambda u, w: w.squared_distance(np.eye(2)[..., None, None]) / 2, on="right")
    *_, u = gfe.continuation(lambda k: gfe.models.Harmonic() + k * spring, start, [0.8, 1], [0])
    assert_allclose(u.values[-1] @ u.values[-1], start.values[0], atol=1e-8)


def test_orientations_are_a_factor_of_a_product(tmp_path):
    manifold = ProductManifold([Euclidean(1), gfe.Orientations("O")], point_ndim=1)
    ends = [[x, *Rotation.from_euler("z", 80 * x, degrees=True).as_matrix().flat] for x in (0, 1)]
    gfe.GFESpace.lagrange(interval(1), manifold).function(ends).save(tmp_path / "u.npz")
    energy = gfe.models.Harmonic()(gfe.load(tmp_path / "u.npz"))
    assert energy == pytest.approx((1 + np.radians(10) ** 2) / 2)


def test_the_cases_hold_each_feature_and_the_whole_list_each_pair():
    assert set().union(*CASES[: len(SOLVERS)]) == set().union(*AXES.values())
    met = {frozenset(pair) for case in CASES for pair in combinations(case, 2)}
    count = sum(len(a) * len(b) for a, b in combinations(AXES.values(), 2))
    assert len(met) == count - len(REFUSED) and met.isdisjoint(map(frozenset, REFUSED))
