"""Self-contact with each solver, on two crossed cantilevers, against beam theory.

`tests/test_pairs.py` pairs the other features. Its fields are no tubes, so this one is paired here.
"""

import numpy as np
import pytest

import gfe_geom as gfe
from validation import self_contact as cases

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIP = 3  # of the lower cantilever, which only the contact moves
FRICTION = gfe.Residual(lambda u, v, w: w.inner(u.dot, v))
TIMES = np.linspace(0, 5, 21)  # the slowest mode decays in about 0.4


class Crossed:
    def __init__(self):
        self.rod, self.energy, self.fixed = cases.crossed(4)
        self.start = self.rod.reference

    def loaded(self, load):
        return self.rod + self.rod.force([0, 0, -load], at=[1 - cases.ARM, 0, 0.011])


def minimize(p):
    return gfe.minimize(p.energy, p.start, p.fixed).u


def solve(p):
    return gfe.solve(p.energy.variation(), p.start, p.fixed).u


def continuation(p):
    return [*gfe.continuation(p.loaded, p.start, [0, cases.LOAD], p.fixed)][-1]


def gradient_flow(p):
    return [*gfe.gradient_flow(p.energy, p.start, TIMES, p.fixed)][-1]


def evolve(p, **options):
    flow = FRICTION + p.energy.variation()
    return [*gfe.evolve(flow, p.start, TIMES, p.fixed, **options)][-1]


def accuracy(p):
    return evolve(p, accuracy=1e-3)


def damped_swing(p):
    return evolve(p, accuracy=1e-3, mass=p.rod.inertia(0.1))


def adapt(p):
    u = gfe.adapt(p.energy, p.start, p.fixed, boundary=p.start, max_nodes=24).u
    assert len(u.values) > len(p.start.values)
    return u


def transition_path(p):
    """A double well for the upper tip's sideways motion makes the minimum a saddle."""
    u = minimize(p)

    def wells(u, w):
        sideways = u.factors[0][1] / 0.01
        return 1e-3 * ((sideways**2 - 1) ** 2 - w.tilt * sideways)

    level, *tilted = (
        p.energy + gfe.Energy(wells, on=[1 - cases.ARM, 0, 0.011], tilt=tilt)
        for tilt in (0, -0.5, 0.5)
    )
    ends = [gfe.minimize(energy, u, p.fixed).u for energy in tilted]
    path = gfe.transition_path(level, ends, p.fixed, images=5)
    assert path.index == 1
    return path.saddle


SOLVERS = [solve, continuation, gradient_flow, evolve, accuracy, damped_swing, adapt]
SOLVERS += [transition_path]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_ends_where_the_cantilevers_share_the_load(solver):
    u = solver(Crossed())
    assert -u.values[TIP, 2] == pytest.approx(cases.crossed_theory()[1], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("pymanopt_problem", lambda p: gfe.pymanopt_problem(p.energy, p.start, p.fixed)),
        ("buckling_loads", lambda p: gfe.buckling_loads(p.loaded, p.start, p.fixed)),
        ("thermal_energy=", lambda p: evolve(p, thermal_energy=1e-9)),
    ],
)
def test_a_solver_that_cannot_keep_tubes_apart_says_so(name, call):
    with pytest.raises((ValueError, NotImplementedError), match=f"{name} takes no.*ontact"):
        call(Crossed())
