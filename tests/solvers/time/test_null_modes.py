"""Motions without mass, friction or stiffness, in runs with inertia."""

import autograd.numpy as anp
import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import S2, interval

import gfe_geom as gfe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_schemes = pytest.mark.parametrize("accuracy", [None, 1e-4], ids=["fixed", "controlled"])
BALL_JOINT = gfe.Dirichlet([0], factor=0)
FIRST_MASS = gfe.Energy(lambda u, w: u.dot[0] ** 2 / 2)
TIMES = np.linspace(0, 0.5, 26)
MOST_STEPS = 100  # a run with rotary inertia takes 30 to 50


def bar():
    return gfe.models.CosseratRod(
        interval(4),
        centerline=lambda x: [x[0], 0, 0],
        axial_stiffness=1e6,
        shear_stiffness=1e6,
        bending_stiffness=300,
        torsional_stiffness=30,
    )


def states_within(run, monkeypatch, most_steps=MOST_STEPS):
    """The states of `run`, which fails at once if it needs more than `most_steps`."""
    advance = run._scheme.advance
    steps = iter(range(most_steps))

    def counted(goal):
        assert next(steps, None) is not None, f"The run crawls at t = {run.t}."
        advance(goal)

    monkeypatch.setattr(run._scheme, "advance", counted)
    return list(run)


def constant(*values, target=None):
    space = gfe.GFESpace.lagrange(skfem.MeshLine(), target or Euclidean(len(values)))
    return space.interpolate(list(values))


@pytest.mark.parametrize(
    ("accuracy", "rotary", "obstacles"),
    [
        (1e-3, 0, []),
        pytest.param(None, 0, [], marks=pytest.mark.slow),
        pytest.param(1e-3, (1e-6, 1e-6, 0), [], marks=pytest.mark.slow),
        pytest.param(1e-3, 0, [gfe.Obstacle(lambda u, w: u[1] + 2)], marks=pytest.mark.slow),
    ],
)
def test_a_rod_on_a_ball_joint_swings_as_a_rigid_bar(accuracy, rotary, obstacles, monkeypatch):
    rod = bar()
    down = np.array([0, -0.6, -0.8])
    forces = (rod + rod.force(9.81 * down)).variation()
    mass = rod.inertia(1, rotary=rotary) if rotary else rod.inertia(1)
    fixed = [BALL_JOINT, *obstacles]
    run = gfe.evolve(forces, rod.reference, TIMES, fixed, mass=mass, accuracy=accuracy)
    states = states_within(run, monkeypatch)

    def rigid(t, y):
        return y[1], 1.5 * 9.81 * np.cos(y[0])

    angles = solve_ivp(rigid, TIMES[[0, -1]], [0, 0], t_eval=TIMES, rtol=1e-9, atol=1e-9).y[0]
    tips = np.outer(np.cos(angles), [1, 0, 0]) + np.outer(np.sin(angles), down)
    assert_allclose([u([[1.0]])[0, :3] for u in states], tips, atol=4e-3)
    # Without a spin, the normal of the plane of the swing is the same in the rod's frame.
    first, last = (rod.frames(u, [[0.5]])[0] for u in (states[0], states[-1]))
    normal = np.cross([1, 0, 0], down)
    assert_allclose(normal @ last, normal @ first, atol=4e-3)


@pytest.mark.slow
@both_schemes
@pytest.mark.parametrize("onset", [-1, 0.05])
def test_a_torque_about_the_axis_of_such_a_rod_is_refused(accuracy, onset):
    rod = bar()
    forces = rod.variation() + rod.moment(lambda x, t: [1e-3 * (t > onset), 0, 0])
    options = {"mass": rod.inertia(1), "accuracy": accuracy}
    with pytest.raises(gfe.ConvergenceError, match="no mass, friction or stiffness"):
        list(gfe.evolve(forces, rod.reference, TIMES, BALL_JOINT, **options))


@both_schemes
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_force_on_a_flat_null_mode_is_refused(accuracy, unit):
    energy = gfe.Energy(lambda u, w: u[0] ** 2 / 2 + (u[1] - u[2]) ** 2 + unit * u[1])
    start = constant(unit, 0.0, 0.0)
    with pytest.raises(gfe.ConvergenceError, match=r"no mass, friction or stiffness.*node \d"):
        list(gfe.evolve(energy.variation(), start, TIMES, mass=FIRST_MASS, accuracy=accuracy))


@pytest.mark.slow
@both_schemes
def test_a_mode_that_gains_a_stiffness_is_released(accuracy):
    def density(u, w):
        time = max(w.t - 0.1, 0)
        return u[0] ** 2 / 2 - time * (u[1] * np.cos(time) + u[2] * np.sin(time))

    start = constant(1.0, 1, 0, 0, target=ProductManifold([Euclidean(1), S2], point_ndim=1))
    options = {"mass": FIRST_MASS, "accuracy": accuracy}
    states = gfe.evolve(gfe.Energy(density).variation(), start, TIMES, **options)
    found = [u.values[0, 2] for u in states]
    assert_allclose(found, np.sin(np.maximum(TIMES - 0.1, 0)), atol=1e-4)


def test_a_mode_that_gains_a_friction_is_released():
    def density(u, v, w):
        time = max(w.t - 0.1, 0)
        return u[0] * v[0] + time * (u.dot[1] - time) * v[1]

    options = {"mass": FIRST_MASS, "accuracy": 1e-4}
    *_, u = gfe.evolve(gfe.Residual(density), constant(1.0, 1.0), TIMES, **options)
    assert_allclose(u.values[0], [np.cos(0.5), 1 + 0.4**2 / 2], atol=1e-4)


def test_a_mode_that_a_constraint_moves_is_left_to_it():
    forces = gfe.Energy(lambda u, w: u[0] ** 2 / 2 + (u[1] - u[2]) ** 2).variation()
    guide = gfe.Constraint(gfe.Energy(lambda u, w: u[2] - anp.sin(w.t)), 0.0)
    states = gfe.evolve(forces, constant(1.0, 0, 0), TIMES[:4], guide, mass=FIRST_MASS)
    found = [u.values[:, 1].mean() for u in states]
    assert_allclose(found, np.sin(TIMES[:4]), atol=1e-8)
