import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import gfe_geom as gfe
from validation import solids
from validation.frames import bars
from validation.problems import line


def solid(mesh, **options):
    """μ = 1 and λ = 1.5."""
    material = {"youngs_modulus": 2.6, "poisson_ratio": 0.3, "length_scale": 0.2}
    return gfe.models.CosseratSolid(mesh, **material | options)


CUBE = solid(skfem.MeshTet(), couple_modulus=0.7)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_energy_of_a_uniform_strain_in_any_frame(seed):
    random, space = np.random.default_rng(seed), CUBE.reference.space
    strain, turn = 0.3 * random.normal(size=(3, 3)), Rotation.random(None, random).as_matrix()
    positions = turn @ (np.eye(3) + strain) @ space.nodes
    u = space.function(np.c_[positions.T, [turn.ravel()] * len(positions.T)])
    squares = (strain + strain.T) ** 2 + 0.7 * (strain - strain.T) ** 2
    assert CUBE(u) == pytest.approx(squares.sum() / 4 + 0.75 * strain.trace() ** 2)


@pytest.mark.parametrize("dimension", [1, 3])
def test_sheared_layer_converges(dimension):
    coarse, fine = (solids.layer_errors(cells, 0.2, 2, dimension) for cells in (8, 16))
    assert (fine < 0.005).all()
    assert (coarse / fine > 3.5).all()


def test_pressure_follows_the_surface():
    """At the stretch s, the nominal stress (2μ + 3λ)(s − 1) balances −p s²."""
    space = CUBE.reference.space
    planes = [gfe.Symmetry(np.flatnonzero(space.nodes[i] == 0), np.eye(3)[i]) for i in range(3)]
    u = gfe.solve(CUBE.variation() + CUBE.pressure(6.5 * 0.2 / 0.64), CUBE.reference, planes).u
    assert_allclose(u.values[:, :3], 0.8 * space.nodes.T, atol=1e-9)


def test_couples_and_inertia():
    """With m held, a turn θ has the energy 2 μ_c θ². A layer's waves have c² = μ/ρ if μ_c = 0."""
    model = solid(line(2), couple_modulus=3)
    held = gfe.Dirichlet(np.arange(5), factor=0)
    u = gfe.solve(model.variation() + model.moment([0, 0, 1e-6]), model.reference, held).u
    assert_allclose(u.values[:, 6], 1e-6 / 12, rtol=1e-5)
    squares, _ = gfe.eigenmodes(model, model.reference, held, mass=model.inertia(1, rotary=4))
    assert_allclose(squares[:3], 12 / 4)
    model = solid(line(8), couple_modulus=0)
    squares, _ = gfe.eigenmodes(model, model.reference, "root", count=3, mass=model.inertia(2))
    assert_allclose(squares, np.pi**2 / 8 * np.array([1, 1, 3.5]), rtol=1e-5)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("both zero", lambda: solid(line(1), couple_modulus=0, length_scale=0)),
        ("below 0.5", lambda: solid(line(1), poisson_ratio=0.5)),
        ("fills its space", lambda: solid(bars(np.eye(3), [(0, 1), (1, 2)]))),
        ("takes a scikit-fem mesh", lambda: solid("cube.msh")),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
