"""Is the mesh flat, and is each cell's map from the reference cell one to one?"""

import itertools
from typing import Any

import numpy as np

from .source import Unusable

#: Thickness, as a fraction of the extent, below which a mesh is flat: single-precision rounding.
_FLAT = 2e-7
#: Volume, as a fraction of the product of a cell's sides, below which the cell has none.
_DEGENERATE = 1e-12
_EPS = np.finfo(float).eps


def place(x: np.ndarray) -> str:
    """Describe where a cell or facet with nodes `x`, shape (nodes, dim), lies."""
    return "(" + ", ".join(f"{value:.9g}" for value in x.mean(axis=0)) + ")"


def spanning_axes(points: np.ndarray, dim: int) -> np.ndarray:
    """Return the coordinates of `points`, shape (n, k), to keep: all, unless only `dim` vary."""
    if not (np.abs(points) < 1e100).all():
        raise Unusable("a node has a coordinate that is not finite, or is above 1e100")
    if points.shape[1] < dim:
        raise Unusable(
            f"its cells have dimension {dim} but its nodes {points.shape[1]} coordinates"
        )
    extent = np.ptp(points, axis=0)
    tolerance = _FLAT * extent.max() + 8 * _EPS * np.abs(points).max()
    axes = np.argsort(-extent, kind="stable")
    if (extent[axes[dim:]] <= tolerance).all():
        return np.sort(axes[:dim])
    if points.shape[1] > 3:
        raise Unusable(f"its nodes have {points.shape[1]} coordinates, and at most 3 can be used")
    return np.arange(points.shape[1])


def _samples(element: Any) -> np.ndarray:
    """Return reference points, shape (dim, k), at which to look at the Jacobian."""
    corners = element.refdom.p
    dim, curved = len(corners), len(element.doflocs) > corners.shape[1]
    if not curved and corners.shape[1] == dim + 1:
        return corners[:, :1]
    if not curved and dim == 2:  # the determinant of a bilinear map is affine
        return corners
    ticks = np.linspace(0, 1, {1: 2, 2: 9, 3: 5}[dim] if curved else 3)
    lattice = np.array(list(itertools.product(ticks, repeat=dim))).T
    simplex_axes = {"Triangular": 2, "Tetrahedral": 3, "Wedge": 2}.get(element.refdom.name, 0)
    return lattice[:, lattice[:simplex_axes].sum(axis=0) <= 1]


def _determinant(a: np.ndarray) -> np.ndarray:
    """Expand along the two leading axes, which is much faster than LAPACK for tiny matrices.

    `a` has shape (dim, coordinates, points, cells). On a surface or curve, take the part of the
    normal or tangent that lies along its mean over the cell.
    """
    if len(a) < a.shape[1]:
        vectors = a[0] if len(a) == 1 else np.cross(a[0], a[1], axis=0)
        mean = vectors.mean(axis=1, keepdims=True)
        mean /= np.maximum(np.abs(mean).max(axis=0), 1e-300)
        return (vectors * mean).sum(axis=0) / np.maximum(np.linalg.norm(mean, axis=0), 1)
    if len(a) == 1:
        return a[0, 0]
    if len(a) == 2:
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    return (a[0] * np.cross(a[1], a[2], axis=0)).sum(axis=0)


def orientations(mesh: Any) -> np.ndarray:
    """Return the sign of each cell's Jacobian determinant; refuse a cell that has no one sign.

    The determinant may vanish at single points, as at a quadrilateral's straight angle.
    """
    element = mesh.elem()
    samples, corners = _samples(element), mesh.t.shape[0]
    gradients = np.array([element.lbasis(samples, i)[1] for i in range(len(element.doflocs))])
    nodes = mesh.t if len(gradients) == corners else mesh.dofs.element_dofs
    remedy = "repair or optimise the mesh"
    if len(gradients) > corners:
        remedy += " (in Gmsh, set Mesh.HighOrderOptimize)"
    signs = np.empty(mesh.nelements, np.int8)
    step = 2**17 // samples.shape[1]
    for start in range(0, mesh.nelements, step):
        x = mesh.doflocs[:, nodes[:, start : start + step]]
        jacobian = np.einsum("inc,njq->jiqc", x - x[:, :1], gradients, optimize=True)
        det = _determinant(jacobian)
        sides = np.linalg.norm(jacobian, axis=1).max(axis=1)
        # Far from the origin, rounding of the coordinates alone gives a flat cell some volume.
        rounding = 4 * _EPS * np.abs(x).max(axis=(0, 1)) / np.maximum(sides.min(axis=0), 1e-200)
        tolerance = sides.prod(axis=0) * (_DEGENERATE + rounding)
        positive, negative = det.max(axis=0) > tolerance, det.min(axis=0) < -tolerance
        degenerate = ~(positive | negative)
        for i, j in itertools.combinations(range(corners), 2):
            degenerate |= (x[:, i] == x[:, j]).all(axis=0)
        for bad, fault in (
            (degenerate, "degenerate: it has no volume, or two of its vertices coincide"),
            (positive & negative, "tangled: its Jacobian determinant changes sign"),
        ):
            if bad.any():
                where = place(x[:, :corners, bad.argmax()].T)
                raise Unusable(f"the cell at {where} is {fault}; {remedy}")
        signs[start : start + step] = np.where(positive, 1, -1)
    return signs
