"""The manifolds of geomstats that are isometric to a compiled one: a function for each metric."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geomstats.geometry import positive_lower_triangular_matrices as cholesky
from geomstats.geometry import spd_matrices as spd
from geomstats.geometry import special_euclidean
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian, GrassmannianCanonicalMetric
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.matrices import Matrices, MatricesMetric
from geomstats.geometry.positive_reals import PositiveReals, PositiveRealsMetric
from geomstats.geometry.skew_symmetric_matrices import SkewSymmetricMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel, StiefelCanonicalMetric
from geomstats.geometry.symmetric_matrices import SymmetricMatrices
from geomstats.information_geometry import normal

from gfe_geom.compiler.expressions import call
from gfe_geom.geometry import spectral
from gfe_geom.geometry.base import OFF_MANIFOLD, Geometry, has_metric
from gfe_geom.geometry.derived import Find
from gfe_geom.geometry.isometric import IsometricGeometry, Isometry, Map
from gfe_geom.geometry.products import product_of
from gfe_geom.runtime.aliases import Array, Manifold

Found = tuple[Geometry | None, Isometry] | None  # the model, and the isometry from it
_LARGEST_SPECTRAL, _LARGEST_FLAT = 6, 100  # beyond these sizes, formulas take too long to compile


def _affine(matrix: Array, shift: Any = 0.0, **options: Any) -> Isometry:
    """x = matrix y + shift, for a matrix with orthogonal columns."""

    def times(rows: Array, x: Array) -> Array:
        return np.array([row[row != 0].astype(object) @ x[row != 0] for row in rows], object)

    inverse = (matrix / (matrix**2).sum(axis=0)).T
    there = Map(lambda y: times(matrix, y) + shift, len(inverse))
    back = Map(lambda x: times(inverse, x - shift), len(matrix))
    return Isometry(there, back, is_affine=True, **options)


def _matrices(manifold: Manifold, find: Find, sign: int = 0, **options: Any) -> Found:
    """All matrices, or the symmetric or skew ones for the `sign` 1 or -1."""
    size = int(np.prod(manifold.shape))
    if size > _LARGEST_FLAT:
        return None
    basis = np.eye(size).reshape(size, *manifold.shape)
    if sign:
        basis = (basis + sign * basis.mT)[np.tri(manifold.n, k=min(sign, 0), dtype=bool).ravel()]
    columns = basis.reshape(-1, size).T
    columns = columns / np.linalg.norm(columns, axis=0)
    return find(Euclidean(len(basis))), _affine(columns, **options)


def _definite(n: int, points: Array) -> Array:
    matrices = points.reshape(-1, n, n)
    skew = np.abs(matrices - matrices.mT).max(axis=(1, 2))
    least = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0]
    return (skew <= OFF_MANIFOLD * np.abs(points).max(axis=1)) & (least > 0)


def _euclidean_tensors(manifold: Manifold, find: Find) -> Found:
    return _matrices(manifold, find, 1, contains=partial(_definite, manifold.n), is_onto=False)


def _spectral_tensors(manifold: Manifold, find: Find) -> Found:
    """The log-Euclidean and power metrics."""
    n, metric = manifold.n, manifold.metric
    if type(metric.diffeo) is spd.MatrixPower:
        functions = spectral.power(1 / metric.diffeo.power), spectral.power(metric.diffeo.power)
    else:
        functions = spectral.EXP, spectral.LOG
    there, back = (spectral.SpectralMap(function, n) for function in functions)
    model = find(metric.image_space) if n <= _LARGEST_SPECTRAL else None
    onto = type(metric.diffeo) is not spd.MatrixPower
    return model, Isometry(there, back, partial(_definite, n), is_onto=onto)


def _log_cholesky(manifold: Manifold, find: Find) -> Found:
    """The entries below the diagonal, and the logarithms of those on it."""
    n = manifold.shape[0]
    places = np.flatnonzero(np.tri(n))

    def on_diagonal(name: str, entries: Array) -> Array:
        return np.where(places % (n + 1) == 0, call(name, entries), entries)

    def there(y: Array) -> Array:
        x = np.zeros(n * n, object)
        x[places] = on_diagonal("exp", y)
        return x

    maps = Map(there, len(places)), Map(lambda x: on_diagonal("log", x[places]), n * n)
    return (find(Euclidean(len(places))), Isometry(*maps)) if n * n <= _LARGEST_FLAT else None


def _normal(manifold: Manifold, find: Find) -> Found:
    isometry = _affine(np.diag([np.sqrt(2), 1]), contains=lambda x: x[:, 1] > 0)
    return find(manifold.metric.image_space), isometry


def _centred_normal(manifold: Manifold, find: Find) -> Found:
    same = Map(lambda x: x, manifold.n**2)
    return find(spd.SPDMatrices(manifold.n)), Isometry(same, same)


def _hyperplanes(manifold: Manifold, find: Find) -> Found:
    """The normal line has the projector I - P."""
    n = manifold.n
    other = Map(lambda x: np.eye(n).ravel() - x, n * n)
    if not 1 < manifold.p == n - 1:
        return None
    return find(Grassmannian(n, 1)), Isometry(other, other, projects=True)


def _frames(manifold: Manifold, find: Find) -> Found:
    """One column is a unit vector, and two in space are the first of a rotation."""
    if manifold.p == 1 < manifold.n:
        return find(Hypersphere(manifold.n - 1)), _affine(np.eye(manifold.n), projects=True)
    if manifold.shape != (3, 2):
        return None

    def completed(x: Array) -> Array:
        a, b = x.reshape(3, 2).T
        return np.column_stack([a, b, np.roll(a * np.roll(b, -1) - np.roll(a, -1) * b, -1)])

    there = Map(lambda r: r.reshape(3, 3)[:, :2], 9)
    return find(SpecialOrthogonal(3)), Isometry(there, Map(completed, 6))


def _rigid_motions(manifold: Manifold, find: Find) -> Found:
    """The Frobenius product is twice the metric of SO(n), plus that of the translations."""
    n = manifold.n
    places, units = np.arange((n + 1) ** 2).reshape(n + 1, -1), np.eye((n + 1) ** 2)
    matrix = units[:, np.r_[places[:n, :n].ravel(), places[:n, n]]]
    model = product_of([SpecialOrthogonal(n), Euclidean(n)], [2.0, 1.0], find)
    return model, _affine(matrix, units[-1], projects=True)


def _positive_reals(manifold: Manifold, find: Find) -> Found:
    return find(Euclidean(1)), Isometry(Map(partial(call, "exp"), 1), Map(partial(call, "log"), 1))


KNOWN: dict[tuple[type, type], Callable[[Manifold, Find], Found]] = {
    (Matrices, MatricesMetric): _matrices,
    (SymmetricMatrices, MatricesMetric): partial(_matrices, sign=1),
    (SkewSymmetricMatrices, MatricesMetric): partial(_matrices, sign=-1),
    (spd.SPDMatrices, spd.SPDEuclideanMetric): _euclidean_tensors,
    (spd.SPDMatrices, spd.SPDLogEuclideanMetric): _spectral_tensors,
    (spd.SPDMatrices, spd.SPDPowerMetric): _spectral_tensors,
    (cholesky.PositiveLowerTriangularMatrices, cholesky.CholeskyMetric): _log_cholesky,
    (PositiveReals, PositiveRealsMetric): _positive_reals,
    (normal.UnivariateNormalDistributions, normal.UnivariateNormalMetric): _normal,
    (normal.CenteredNormalDistributions, spd.SPDAffineMetric): _centred_normal,
    (Grassmannian, GrassmannianCanonicalMetric): _hyperplanes,
    (Stiefel, StiefelCanonicalMetric): _frames,
    (
        type(special_euclidean.SpecialEuclidean(2, equip=False)),
        special_euclidean.SpecialEuclideanMatricesCanonicalLeftMetric,
    ): _rigid_motions,
}


def match(manifold: Manifold, find: Find) -> Geometry | None:
    """The geometry of `manifold`, if it is `KNOWN` and its model is compiled."""
    kinds = type(manifold), type(getattr(manifold, "metric", None))
    if kinds in KNOWN and has_metric(manifold, kinds[1]):
        found = KNOWN[kinds](manifold, find)
        if found and (model := found[0]):
            return IsometricGeometry(manifold, model, found[1])
    return None
