import numpy as np
import pytest
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from hypothesis import given, settings
from hypothesis import strategies as st

import gfe_geom as gfe
from tests.support import on_equator, unit

SPHERE, LINE = Hypersphere(2), Euclidean(1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.integers(0, 999), st.booleans())
def test_an_image_comes_back_with_its_gaps(pixels, seed, cropped):
    random = np.random.default_rng(seed)
    image = unit(1 + random.random((np.prod(pixels), 3))).reshape(*pixels, 3)
    spacing, origin = 0.1 + random.random((2, len(pixels)))
    mask = random.random(pixels) < 0.4
    mask.flat[0] = True
    given = np.where(mask[..., None], image, 7.0)
    option = {"domain" if cropped else "known": mask}
    u = gfe.from_image(given, SPHERE, spacing=spacing, origin=origin, **option)
    np.testing.assert_array_equal(gfe.to_image(u), np.where(mask[..., None], image, np.nan))
    np.testing.assert_allclose(u((origin + spacing * np.argwhere(mask)).T), image[mask], atol=1e-9)
    same = gfe.from_image(
        gfe.to_image(u), SPHERE, spacing=spacing, origin=origin, domain=option.get("domain")
    )
    np.testing.assert_allclose(same.values, u.values, atol=1e-12)


def test_a_missing_pixel_on_a_geodesic_is_restored():
    image = on_equator(0.1 * np.indices((5, 5)).sum(axis=0).ravel()).reshape(5, 5, 3)
    hidden = np.ma.array(image.copy())
    hidden[2, 2, 0] = np.ma.masked
    u = gfe.from_image(hidden, SPHERE)
    assert (~u.known).sum() == 1
    np.testing.assert_allclose(u([[2], [2]])[0], image[2, 2], atol=1e-7)


def test_gaps_and_domain_survive_saving_and_smoothing_fills_the_gaps(tmp_path):
    image, domain = np.full((6, 4), 3.0), np.indices((6, 4))[0] < 3
    image[1, 1] = np.nan
    gfe.from_image(image, LINE, domain=domain).save(tmp_path / "u.npz")
    data = gfe.load(tmp_path / "u.npz")
    np.testing.assert_array_equal(gfe.to_image(data)[..., 0], np.where(domain, image, np.nan))
    u = gfe.minimize(gfe.models.Smoothing(data, length=1), data).u
    np.testing.assert_allclose(gfe.to_image(u)[:, 1, 0], [3, 3, 3, 3, np.nan, np.nan])
    gfe.write_vtk(tmp_path / "u.vtu", u=u)


def test_any_function_is_sampled():
    u = gfe.GFESpace.lagrange(skfem.MeshTri.init_refdom(), LINE).function([[0], [2], [4]])
    expected = [[0, 2, 4], [1, 3, np.nan], [2, np.nan, np.nan]]
    np.testing.assert_allclose(gfe.to_image(u, shape=(3, 3))[..., 0], expected)
    with pytest.raises(ValueError, match="Pass shape"):
        gfe.to_image(u)


def test_indefinite_tensors_are_counted_and_can_be_masked():
    image = np.tile(np.eye(2), (3, 4, 1, 1))
    image[1, 2, 0, 0] = image[2, 0, 1, 1] = -0.1
    with pytest.raises(ValueError, match=r"pixel \[1, 2\].*2 of the 12 tensors"):
        gfe.from_image(image, SPDMatrices(2))
    u = gfe.from_image(image, SPDMatrices(2), known=np.linalg.eigvalsh(image)[..., 0] > 0.01)
    np.testing.assert_allclose(u.values - np.eye(2), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("followed by the shape", {"values": np.ones((3, 2, 2))}),
        ("at least two pixels", {"values": np.eye(3)[None]}),
        ("spacing must be positive", {"spacing": 0}),
        ("spacing must be a finite number", {"spacing": (1, 2)}),
        ("known must be an array of True and False", {"known": [0, 1, 2]}),
        ("domain must be an array", {"domain": [True]}),
        ("Every pixel is missing", {"known": [False] * 3}),
    ],
)
def test_bad_input(message, options):
    with pytest.raises(ValueError, match=message):
        gfe.from_image(**{"values": np.eye(3), "manifold": SPHERE, **options})
