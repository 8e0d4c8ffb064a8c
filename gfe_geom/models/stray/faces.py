"""The single layer ∫∫ 1 / (4π r) between triangles in space that each carry a constant charge."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from gfe_geom.models.stray.lattice import REACH, Lattice, choose_spacing
from gfe_geom.models.stray.simplices import diameters
from gfe_geom.runtime.aliases import Array, Sparse

_PAIRS_AT_ONCE = 4096
_ROWS_AT_ONCE = 8192
_CLOSE = 1.1  # diameters, within which the singular kernel is integrated in closed form


def _orbit(a: float) -> Array:
    return a + (1 - 3 * a) * np.eye(3)


_COARSE = _orbit(1 / 6)  # of degree 2, with equal weights
_ROOT = np.sqrt(15)
_FINE = np.vstack([np.full(3, 1 / 3), _orbit((6 - _ROOT) / 21), _orbit((6 + _ROOT) / 21)])
_FINE_WEIGHTS = np.repeat([270, 155 - _ROOT, 155 + _ROOT], [1, 3, 3]) / 1200  # Radon's, of degree 5


def _dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def areas_of(corners: Array) -> Array:
    """Of triangles ``(k, 3, 3)``."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def triangle_potential(corners: Array, points: Array) -> Array:
    """∫ dy / |x - y| over triangles ``(k, 3, 3)``, at points ``(k, Q, 3)`` off their edges."""
    sides = np.roll(corners, -1, axis=1) - corners
    normals, lengths = np.cross(sides[:, 0], sides[:, 1]), np.linalg.norm(sides, axis=2)
    doubled = np.linalg.norm(normals, axis=1)
    normals /= doubled[:, None]
    outward = (np.cross(sides, normals[:, None]) / lengths[..., None]).T[:, :, None]
    arms = np.ascontiguousarray(corners.T)[:, :, None] - np.ascontiguousarray(points.T)[:, None]
    r, ahead = np.sqrt(_dot(arms, arms)), [1, 2, 0]  # (corner, Q, k)
    sums, lengths = r + r[ahead], lengths.T[:, None]
    logs = np.log((sums + lengths) / np.maximum(sums - lengths, 1e-16 * lengths))
    height = np.abs(_dot(arms[:, 0], normals.T))
    cosine = r.prod(axis=0) + (_dot(arms, arms[:, ahead]) * r[[2, 0, 1]]).sum(axis=0)
    solid_angle = 2 * np.arctan2(doubled * height, cosine)
    return ((_dot(arms, outward) * logs).sum(axis=0) - height * solid_angle).T


def _halved(corners: Array, longest: float) -> tuple[Array, Array]:
    """Pieces of the triangles with no side above `longest`, and the triangle of each."""
    owners = np.arange(len(corners))
    while (large := diameters(corners) > longest).any():
        own = corners[large]
        first = np.linalg.norm(np.roll(own, -1, axis=1) - own, axis=2).argmax(axis=1)
        a, b, c = (own[np.arange(len(own)), (first + k) % 3] for k in range(3))
        halves = [np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)]
        corners = np.concatenate([corners[~large], *halves])
        owners = np.r_[owners[~large], owners[large], owners[large]]
    return corners, owners


class SingleLayer:
    """From the charge densities of the triangles `corners` ``(k, 3, 3)`` to ∫ of the potential."""

    def __init__(self, corners: Array) -> None:
        used = corners.reshape(-1, 3)
        spacing = choose_spacing(corners.mean(axis=1), diameters(corners), used)
        self.reach = REACH * spacing
        self.lattice = Lattice(used, spacing, self._smooth)
        pieces, owners = _halved(corners, 1.8 * spacing)
        whole = scipy.sparse.csr_matrix((areas_of(pieces), (owners, np.arange(len(owners)))))
        thirds = np.full((len(pieces), 3), 1 / 3)
        self.gather = whole @ self.lattice.moments(_COARSE @ pieces, thirds)
        self.half = whole @ self._short(pieces) @ whole.T

    def _smooth(self, r: Array) -> Array:
        """1 / (4π r), continued inwards from the reach by its Taylor polynomial in r²."""
        s = np.maximum(1 - (r / self.reach) ** 2, 0)
        return (1 + s * (1 / 2 + s * (3 / 8 + s * 5 / 16))) / (
            4 * np.pi * np.maximum(r, self.reach)
        )

    def _short(self, pieces: Array) -> Sparse:
        """The means of the short part over pairs of pieces, as U of U + Uᵀ."""
        centres, sizes, areas = pieces.mean(axis=1), diameters(pieces), areas_of(pieces)
        coarse, fine = np.ascontiguousarray((_COARSE @ pieces).T), _FINE @ pieces

        def means(a: Array, b: Array, distances: Array) -> Array:
            between = coarse.take(a, 2)[:, :, None] - coarse.take(b, 2)[:, None]
            r, close = (
                np.sqrt(_dot(between, between)),
                distances < _CLOSE * (sizes[a] + sizes[b]) / 2,
            )
            whole = (1 / np.where(close, 1.0, r)).mean(axis=(0, 1))
            a, b = a[close], b[close]
            # Both ways round, so that the errors cancel between the two faces of a thin body.
            ways = (
                triangle_potential(pieces[i], fine[j]).T / areas[i] for i, j in ((a, b), (b, a))
            )
            whole[close] = _FINE_WEIGHTS @ sum(ways) / 2
            return whole / (4 * np.pi) - self._smooth(r).mean(axis=(0, 1))

        tree, rows, radius = KDTree(centres), [], self.reach + 0.1 * sizes.max()
        for start in range(0, len(pieces), _ROWS_AT_ONCE):
            own = KDTree(centres[start : start + _ROWS_AT_ONCE])
            near = own.sparse_distance_matrix(tree, radius, output_type="ndarray")
            near = near[near["i"] + start <= near["j"]]
            chunks = np.array_split(near, len(near) // _PAIRS_AT_ONCE + 1)
            values = np.concatenate([means(c["i"] + start, c["j"], c["v"]) for c in chunks])
            values[near["i"] + start == near["j"]] /= 2
            rows.append(scipy.sparse.csr_matrix((values, (near["i"], near["j"])), (own.n, tree.n)))
        return scipy.sparse.vstack(rows, format="csr")

    def __call__(self, densities: Array) -> Array:
        far = self.gather @ self.lattice(densities @ self.gather)
        return far + self.half @ densities + densities @ self.half
