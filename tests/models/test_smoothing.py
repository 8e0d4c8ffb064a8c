import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

import gfe_geom as gfe
from gfe_geom.models import Smoothing
from validation import problems

GEODESICS = {
    "flat": (Euclidean(2), [0, 0], [0.5, 0.2]),
    "sphere": (Hypersphere(2), [1, 0, 0], [0, 0.5, 0.2]),
    "hyperboloid": (Hyperboloid(2), [1, 0, 0], [0, 0.5, 0.2]),
    "rotations": (SpecialOrthogonal(3), np.eye(3), [[0, 0.5, 0], [-0.5, 0, 0], [0, 0, 0]]),
    "lines": (Grassmannian(3, 1), np.diag([1, 0, 0]), [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]),
    "tensors": (SPDMatrices(2), np.diag([1, 2]), [[0.5, 0.2], [0.2, -0.3]]),
    "product": (
        ProductManifold([Euclidean(3), Hypersphere(2)]),
        [[0, 0, 0], [1, 0, 0]],
        [[0.3, 0, 0], [0, 0.5, 0]],
    ),
}


def test_noisy_tensors_come_closer_to_the_truth_and_stay_definite():
    before, after, u = problems.smoothed_tensors(8)
    assert after < 0.6 * before
    assert np.linalg.eigvalsh(u(np.random.default_rng(0).random((2, 500)))).min() > 0


@pytest.mark.parametrize("name", GEODESICS)
def test_wave_along_a_geodesic_is_damped_as_in_flat_space(name):
    manifold, point, vector = GEODESICS[name]
    space = gfe.GFESpace.lagrange(problems.line(5), manifold, order=2)

    def wave(amplitude):
        steps = np.multiply.outer(amplitude * np.cos(np.pi * space.nodes[0]), vector)
        return np.array([manifold.metric.exp(step, np.array(point, float)) for step in steps])

    data = space.function(wave(1))
    u = gfe.minimize(Smoothing(data, length=0.4, weight=2), data).u
    np.testing.assert_allclose(u.values, wave(2 / (2 + (0.4 * np.pi) ** 2)), atol=2e-4)


def test_energy_on_a_manifold_without_a_kernel():
    """u leaves the centre of the ball along a radius, of length s: (ℓ² s² + s² / 3) / 2."""
    space = gfe.GFESpace.lagrange(problems.line(1), PoincareBall(2))
    energy = Smoothing(space.function([[0, 0], [0, 0]]), length=2)
    expected = (2 * np.arctanh(0.3)) ** 2 * (4 + 1 / 3) / 2
    assert energy(space.function([[0, 0], [0.3, 0]])) == pytest.approx(expected)


def test_data_without_weight_are_ignored():
    space = gfe.GFESpace.lagrange(problems.line(4), Euclidean(1))
    data = space.function([[1], [1], [1], [9], [-4]])
    energy = Smoothing(data, length=0.1, weight=lambda x: x[0] < 0.5)
    np.testing.assert_allclose(gfe.minimize(energy, data).u.values, 1)
