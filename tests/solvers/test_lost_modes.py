"""A string that is cut in the middle and joined by a spring: right, or warned of, at any stiffness.

Its first mode is a sine, of which linear cells give the eigenvalue in closed form.
"""

import warnings

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from support import interval

import gfe_geom as gfe
from validation.couplings import SPRING, side_by_side
from validation.dynamics import HARMONIC, KINETIC

SPACE = gfe.GFESpace.lagrange(side_by_side(interval(4), interval(4).translated([2])), Euclidean(1))
SINE = SPACE.interpolate(lambda x: np.sin(np.pi / 2 * np.where(x.T > 1.5, x.T - 1, x.T)))
REST = SPACE.interpolate([0.0])
ENDS = [0, 9]
FIRST = 6 * 4**2 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))


def eigenvalue(energy, ends=ENDS):
    return gfe.eigenmodes(energy, REST, ends)[0][0]


def complex_eigenvalue(energy, ends=ENDS):
    return gfe.eigenmodes(energy.variation(), REST, ends)[0][0]


def buckling_load(energy, ends=ENDS):
    softening = gfe.Energy(lambda u, w: -(u[0] ** 2) / 2)
    return gfe.buckling_loads(lambda load: energy + load * softening, REST, ends)[0][0]


def decay_rate(energy, ends=ENDS):
    *_, u = gfe.gradient_flow(energy, SINE, [0, 0.4], ends, accuracy=1e-5)
    return -np.log(u.values[4, 0]) / 0.4


def squared_frequency(energy, ends, **options):
    *_, u = gfe.evolve(energy.variation(), SINE, [0, 0.2], ends, mass=KINETIC, **options)
    return (np.arccos(min(u.values[4, 0], 1)) / 0.2) ** 2


def by_fixed_steps(energy, ends=ENDS):
    return squared_frequency(energy, ends, max_step=0.02)


def by_controlled_steps(energy, ends=ENDS):
    return squared_frequency(energy, ends, accuracy=1e-6)


@pytest.mark.parametrize("stiffness", [1e7, 1e10, 1e12, 1e15, 1e22])
@pytest.mark.parametrize(
    "method",
    [
        eigenvalue,
        complex_eigenvalue,
        buckling_load,
        decay_rate,
        by_fixed_steps,
        by_controlled_steps,
    ],
)
def test_the_first_mode_is_right_or_warned_of(method, stiffness):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = method(HARMONIC + stiffness * SPRING.between(4, 5, by_index=True))
    if caught:
        assert stiffness > 1e10 and "ill-conditioned" in str(caught[0].message)
    else:
        assert found == pytest.approx(FIRST, rel=1e-3)


def test_a_stiff_eigenvalue_costs_the_others_no_digits():
    found = complex_eigenvalue(HARMONIC + 1e7 * SPRING.between(4, 5, by_index=True))
    assert found == pytest.approx(FIRST, rel=1e-7)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", [eigenvalue, buckling_load, decay_rate, by_fixed_steps])
def test_a_penalty_towards_the_ground_hides_nothing(method):
    ground = gfe.Energy(lambda u, w: 1e22 * u[0] ** 2, on=[[0.0, 3.0]])
    joined = HARMONIC + 1e6 * SPRING.between(4, 5, by_index=True) + ground
    assert method(joined, ends=None) == pytest.approx(FIRST, rel=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_flow_that_has_come_to_rest_may_take_any_steps():
    start = gfe.GFESpace.lagrange(interval(8), Euclidean(1)).interpolate(lambda x: x.T)
    *_, u = gfe.gradient_flow(HARMONIC, start, [0, 1e13], accuracy=1e-4)
    np.testing.assert_allclose(u.values, 0.5, atol=1e-3)
