"""The manifold and metric pairs over which the property suite runs."""

import autograd.numpy as anp
import numpy as np
from geomstats.geometry import spd_matrices as spd
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.positive_lower_triangular_matrices import PositiveLowerTriangularMatrices
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.information_geometry.normal import UnivariateNormalDistributions
from scipy.spatial.transform import Rotation

import gfe_geom as gfe


class ShearedMetric(RiemannianMetric):
    """A user's own metric: the plane's, pulled back by (x, y) ↦ (x, y + sin x)."""

    @staticmethod
    def shear(amount, vector):
        return vector + amount * [0, 1]

    def push(self, vector, point, sign=1):
        return self.shear(sign * np.cos(point[..., :1]) * vector[..., :1], vector)

    def inner_product(self, a, b, base_point):
        return np.sum(self.push(a, base_point) * self.push(b, base_point), axis=-1)

    def exp(self, tangent_vec, base_point):
        end = self.shear(np.sin(base_point[..., :1]), base_point) + self.push(
            tangent_vec, base_point
        )
        return self.shear(-np.sin(end[..., :1]), end)

    def log(self, point, base_point):
        a, b = (self.shear(np.sin(p[..., :1]), p) for p in (base_point, point))
        return self.push(b - a, base_point, -1)


def scaled(manifold, factor):
    return manifold.equip_with_metric(ScalarProductMetric(manifold, factor))


def disguised(manifold):
    """The same manifold with a subclass of its metric, which no kernel may take."""
    kind, metric = type("Disguised", (type(manifold.metric),), {}), manifold.metric
    if isinstance(metric, ScalarProductMetric):
        manifold.metric = metric.underlying_metric
        return manifold.equip_with_metric(kind, scale=metric.scale)
    return manifold.equip_with_metric(kind)


def sheared(**changes):
    def shear(x, sign=1):
        return anp.stack([x[:, 0], x[:, 1] + sign * anp.sin(x[:, 0])], axis=1)

    manifold = Euclidean(2, equip=False).equip_with_metric(ShearedMetric)
    maps = {"to_model": shear, "from_model": lambda y: shear(y, -1)}
    return gfe.with_isometry(manifold, Euclidean(2), **maps | changes)


def tensors(metric):
    return spd.SPDMatrices(2, equip=False).equip_with_metric(metric)


TURN = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
TENSOR = [[2.0, 0.5], [0.5, 1.0]]
LINE = np.outer([0.6, 0, 0.8], [0.6, 0, 0.8])

# Each entry makes the manifold, and names a point of it.
COMPILED = {
    "plane": (lambda: Euclidean(2), [1.0, 2.0]),
    "circle": (lambda: Hypersphere(1), [0.6, -0.8]),
    "sphere": (lambda: Hypersphere(2), [0.0, 0.6, -0.8]),
    "3-sphere": (lambda: Hypersphere(3), [-0.5, 0.5, 0.5, 0.5]),
    "hyperboloid": (lambda: Hyperboloid(2), [3.0, 2.0, -2.0]),
    "RP1": (lambda: Grassmannian(2, 1), [[0.5, 0.5], [0.5, 0.5]]),
    "RP2": (lambda: Grassmannian(3, 1), LINE),
    "SO2": (lambda: SpecialOrthogonal(2), [[0.6, -0.8], [0.8, 0.6]]),
    "SO3": (lambda: SpecialOrthogonal(3), TURN),
    "rotation vectors": (lambda: SpecialOrthogonal(3, point_type="vector"), [1.0, -1.5, 0.5]),
    "SPD2": (lambda: spd.SPDMatrices(2), TENSOR),
    "SPD3": (lambda: spd.SPDMatrices(3), np.diag([2.0, 2.0, 1.0])),
    "Bures-Wasserstein": (lambda: tensors(spd.SPDBuresWassersteinMetric), TENSOR),
    "SO4": (lambda: SpecialOrthogonal(4), np.kron([[0.6, -0.8], [0.8, 0.6]], np.eye(2))),
    "Gr42": (lambda: Grassmannian(4, 2), np.diag([1.0, 0, 1, 0])),
    "scaled sphere": (lambda: scaled(Hypersphere(2), 4.0), [0.0, 0.6, -0.8]),
    "half-plane": (lambda: PoincareHalfSpace(2), [0.3, 2.0]),
    "ball": (lambda: PoincareBall(2), [0.1, -0.3]),
    "log-Euclidean": (lambda: tensors(spd.SPDLogEuclideanMetric), TENSOR),
    "Cholesky": (lambda: PositiveLowerTriangularMatrices(2), [[1.0, 0.0], [0.4, 2.0]]),
    "Fisher": (UnivariateNormalDistributions, [1.0, 0.5]),
    "torus": (lambda: NFoldManifold(Hypersphere(1), 2), [[0.6, -0.8], [0.0, 1.0]]),
    "planes": (lambda: Grassmannian(3, 2), np.eye(3) - LINE),
    "SE2": (lambda: SpecialEuclidean(2), [[0.6, -0.8, 1], [0.8, 0.6, 2], [0, 0, 1]]),
    "orientations": (lambda: gfe.Orientations("T"), TURN),
    "own isometry": (sheared, [0.7, 0.2]),
}
GENERIC = {
    "disguised ball": (lambda: disguised(PoincareBall(2)), [0.1, -0.3]),
    "complex": (lambda: HPDMatrices(2), [[2, 0.3j], [-0.3j, 1]]),
    "own metric": (lambda: Euclidean(2, equip=False).equip_with_metric(ShearedMetric), [0.7, 0.2]),
}
PRODUCTS = {
    "R3 x S2": (lambda: ProductManifold([Euclidean(3), Hypersphere(2)]), [[1, 2, 3], [0, 0, 1.0]]),
    "S2 x ball": (
        lambda: ProductManifold([Hypersphere(2), disguised(PoincareBall(2))]),
        [0, 1, 0, 0.2, 0.1],
    ),
}
ALL = COMPILED | GENERIC | PRODUCTS
