"""A file rebuilds its manifold and metric exactly, or asks for them."""

from pathlib import Path

import numpy as np
import pytest
import skfem
from geomstats.geometry import full_rank_correlation_matrices as correlation
from geomstats.geometry import hpd_matrices as hpd
from geomstats.geometry import positive_lower_triangular_matrices as cholesky
from geomstats.geometry import spd_matrices as spd
from geomstats.geometry.euclidean import Euclidean, EuclideanMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.invariant_metric import InvariantMetric
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.matrices import Matrices, MatricesDiagMetric
from geomstats.geometry.nfold_manifold import NFoldManifold, NFoldMetric
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.rank_k_psd_matrices import PSDBuresWassersteinMetric, RankKPSDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel

import gfe_geom as gfe
from gfe_geom.archive.manifolds import build, recipe_of
from gfe_geom.archive.table import MANIFOLDS, METRICS


def scaled(manifold, *scales):
    for scale in scales:
        manifold.equip_with_metric(scale * manifold.metric)
    return manifold


def by_default():
    arguments = {"n": 3, "m": 2, "p": 2, "k": 2, "dim": 2, "n_disks": 2}
    arguments |= {"k_landmarks": 3, "ambient_dim": 2, "n_copies": 2, "factors": [Euclidean(1)] * 2}
    arguments |= {"base_manifold": Hypersphere(2), "ambient_manifold": Euclidean(2)}
    arguments |= {"domain": np.array([1.0, 2, 4]), "group": "D6"}
    for kind, parameters, _ in MANIFOLDS.values():
        yield kind(**{name: arguments[name] for name in parameters if name in arguments})


def with_other_metrics():
    yield PreShapeSpace(3, 2).equip_with_group_action("rotations").equip_with_quotient()
    yield RankKPSDMatrices(3, 2).equip_with_metric(PSDBuresWassersteinMetric)
    for metric in ("SPDBuresWasserstein", "SPDEuclidean", "SPDLogEuclidean", "LieCholesky"):
        yield spd.SPDMatrices(2).equip_with_metric(getattr(spd, f"{metric}Metric"))
    image = scaled(spd.SPDMatrices(2), 4.0)
    yield spd.SPDMatrices(2).equip_with_metric(spd.SPDPowerMetric, image_space=image)
    for metric in ("BuresWasserstein", "Euclidean", "LogEuclidean"):
        manifold = hpd.HPDMatrices(2)
        manifold.equip_with_metric(getattr(hpd, f"HPD{metric}Metric"))
        yield manifold
    correlations = correlation.FullRankCorrelationMatrices
    for metric in ("Euclidean", "LogEuclidean", "PolyHyperbolic"):
        yield correlations(3).equip_with_metric(getattr(correlation, f"{metric}CholeskyMetric"))
    yield correlations(4).equip_with_metric(correlation.OffLogMetric, alpha=1.0, gamma=2.0)
    yield correlations(4).equip_with_metric(correlation.LogScaledMetric, delta=2.0, zeta=3.0)
    factors = cholesky.PositiveLowerTriangularMatrices(2)
    factors.equip_with_metric(cholesky.InvariantPositiveLowerTriangularMatricesMetric)
    yield factors
    yield Matrices(2, 2).equip_with_metric(MatricesDiagMetric, metric_coeffs=np.eye(2) + 1)
    yield SpecialOrthogonal(3).equip_with_metric(
        InvariantMetric, metric_mat_at_identity=np.diag([1.0, 2, 3]), left=False
    )
    motions = SpecialEuclidean(3, "vector", epsilon=1e-9)
    motions.equip_with_metric(InvariantMetric, left=False)
    yield motions


def test_every_entry_of_the_table_is_rebuilt():
    manifolds = [*by_default(), *with_other_metrics(), *(make() for make in IN_USE.values())]
    recipes = [recipe_of(manifold) for manifold in manifolds]
    assert [
        type(m.metric) for m, recipe in zip(manifolds, recipes, strict=True) if not recipe
    ] == []
    assert {recipe["name"] for recipe in recipes} == set(MANIFOLDS)
    assert {recipe["metric"]["name"] for recipe in recipes} == set(METRICS)
    for manifold, twin in zip(manifolds, map(build, recipes), strict=True):
        assert (type(twin), type(twin.metric)) == (type(manifold), type(manifold.metric))
        assert twin.shape == manifold.shape


def test_the_docs_list_every_name():
    text = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    assert [name for name in [*MANIFOLDS, *METRICS] if f"`{name}`" not in text] == []


IN_USE = {
    "scaled twice": lambda: scaled(Hypersphere(2), 0.1, 3.0),
    "rotations": lambda: SpecialOrthogonal(3),
    "rotation vectors": lambda: SpecialOrthogonal(3, "vector"),
    "complex": lambda: hpd.HPDMatrices(2),
    "log-Euclidean": lambda: spd.SPDMatrices(2).equip_with_metric(spd.SPDLogEuclideanMetric),
    "weighted": lambda: Euclidean(2).equip_with_metric(
        EuclideanMetric, metric_matrix=np.array([[2, 0.1], [0.1, 1 / 3]])
    ),
    "copies": lambda: NFoldManifold(Hypersphere(1), 2).equip_with_metric(
        NFoldMetric, scales=np.array([1.0, 2.0])
    ),
    "landmarks": lambda: Landmarks(Hypersphere(1), 2),
    "scaled factor": lambda: ProductManifold([Euclidean(3), scaled(Hypersphere(2), 2.0)]),
}


def segment(manifold):
    np.random.seed(0)
    start = manifold.random_point()
    step = manifold.to_tangent(0.1 * manifold.random_point(), start)
    values = [start, manifold.metric.exp(step, start)]
    return gfe.GFESpace.lagrange(skfem.MeshLine(), manifold).function(values)


@pytest.mark.parametrize("name", IN_USE)
def test_a_manifold_in_use_comes_back_with_its_metric(name, tmp_path):
    u = segment(IN_USE[name]())
    energy = gfe.models.Harmonic()(u)
    u.save(tmp_path / "u.npz")
    again = gfe.load(tmp_path / "u.npz")
    assert again.values.tobytes() == u.values.tobytes()
    assert gfe.models.Harmonic()(again) == energy > 0


class Globe(Hypersphere):
    pass


class Doubled(HypersphereMetric):
    def inner_product(self, a, b, base_point=None):
        return 2 * super().inner_product(a, b, base_point)


def patched():
    sphere = Hypersphere(2)
    sphere.metric.inner_product = Doubled(sphere).inner_product
    return sphere


def retuned():
    frames = Stiefel(3, 2)
    frames.metric.log_solver.tol = 1e-13
    return frames


def rescaled_by_hand():
    sphere = scaled(Hypersphere(2), 2.0)
    sphere.metric.scale = 3.0  # its methods keep the old scale
    return sphere


OWN = {
    "manifold": lambda: Globe(2),
    "metric": lambda: Hypersphere(2).equip_with_metric(Doubled),
    "scaled metric": lambda: scaled(Hypersphere(2).equip_with_metric(Doubled), 2.0),
    "factor": lambda: ProductManifold([Euclidean(1), Globe(2)]),
    "patched": patched,
    "solver": retuned,
    "scale": rescaled_by_hand,
}


@pytest.mark.parametrize("name", OWN)
def test_what_the_table_cannot_rebuild_is_asked_for(name, tmp_path):
    u = segment(OWN[name]())
    u.save(tmp_path / "u.npz")
    with pytest.raises(ValueError, match=r"u\.npz.*load\(path, manifold\)"):
        gfe.load(tmp_path / "u.npz")
    manifold = OWN[name]()
    again = gfe.load(tmp_path / "u.npz", manifold)
    assert again.space.manifold is manifold
    np.testing.assert_array_equal(again.values, u.values)


def test_a_manifold_that_does_not_fit_is_refused(tmp_path):
    segment(Euclidean(3)).save(tmp_path / "u.npz")
    gfe.load(tmp_path / "u.npz", Euclidean(3))
    for manifold in (scaled(Euclidean(3), 2.0), Globe(3)):
        with pytest.raises(ValueError, match="saved for Euclidean"):
            gfe.load(tmp_path / "u.npz", manifold)
    with pytest.raises(ValueError, match="values do not fit Globe"):
        gfe.load(tmp_path / "u.npz", Globe(2))
