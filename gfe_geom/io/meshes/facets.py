"""The facets of all parts of a mesh, in the numbering of the file's points."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .checks import orientations, place
from .source import Unusable


class Part(NamedTuple):
    """A scikit-fem mesh, and the file's point for each of its vertices."""

    mesh: Any
    vertices: np.ndarray


def set_keys(corners: np.ndarray, width: int) -> np.ndarray:
    """Sort each row and pad it with -1, so that equal sets of vertices give equal rows."""
    keys = np.full((len(corners), width), -1, np.int32)
    keys[:, : corners.shape[1]] = np.sort(corners, axis=1)
    return keys


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first occurrence of each distinct row, and for each row which one it is.

    Several times faster than ``np.unique(axis=0)``, which compares rows as records.
    """
    order = np.lexsort(keys.T)
    ordered = keys[order]
    new = np.ones(len(keys), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(keys), np.int64)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def _handedness(corners: np.ndarray) -> np.ndarray:
    """Return ±1 for each facet: opposite for the two directions of going round it."""
    count = corners.shape[1]
    if count < 3:
        return np.where(corners[:, 0] <= corners[:, -1], 1, -1)
    rows, lowest = np.arange(len(corners)), corners.argmin(axis=1)
    return np.where(corners[rows, (lowest + 1) % count] < corners[rows, lowest - 1], 1, -1)


class Facets:
    """Every side of every cell, part by part in the order of ``mesh.t2f.ravel()``.

    Parameters
    ----------
    parts : list of Part
    points : ndarray, shape (n, dim)
    named : list of ndarray, shape (facets, corners)
        Cells of one dimension less, to be looked up among the facets.

    Attributes
    ----------
    keys : ndarray, shape (sides, width)
        The `set_keys` of the sides.
    outer : ndarray, shape (sides,)
        Whether a side is on the boundary of the domain.
    named_sides : list of ndarray, shape (2, facets)
        The sides that each of `named` coincides with, or -1.
    """

    def __init__(self, parts: list[Part], points: np.ndarray, named: list[np.ndarray]) -> None:
        width = 2 ** (points.shape[1] - 1)
        keys, outward = [], []
        for mesh, vertices in parts:
            signs, reference = orientations(mesh), mesh.refdom.p.T
            for facet in mesh.refdom.facets:
                local = list(dict.fromkeys(facet))  # a wedge's triangles repeat a vertex
                frame = reference[local[: points.shape[1]]] - reference.mean(axis=0)
                corners = vertices[mesh.t[local].T]
                keys.append(set_keys(corners, width))
                outward.append(np.linalg.det(frame) * signs * _handedness(corners) > 0)
        side = np.concatenate(outward).astype(np.int64)
        every = np.concatenate(keys + [set_keys(corners, width) for corners in named])
        first, labels = distinct_rows(every)
        self.keys, own = every[: len(side)], labels[: len(side)]

        sides = np.full((2, len(first)), -1)
        sides[side, own] = np.arange(len(side))
        overlapping = sides[side, own] != np.arange(len(side))
        if overlapping.any():
            key = self.keys[overlapping.argmax()]
            raise Unusable(
                f"it is tangled: two cells overlap at the facet at {place(points[key[key >= 0]])}; "
                "repair or optimise the mesh"
            )
        self.outer = sides.min(axis=0)[own] < 0
        self._point_count = len(points)
        ends = np.cumsum([len(side)] + [len(corners) for corners in named])
        self.named_sides = [sides[:, labels[a:b]] for a, b in zip(ends, ends[1:], strict=False)]

    @cached_property
    def _outer_sides_at(self) -> csr_array:
        """A row for each point and a column for each side on the boundary of the domain."""
        sides, slots = np.nonzero((self.keys >= 0) & self.outer[:, None])
        entries = np.ones(len(sides), bool), (self.keys[sides, slots], sides)
        return csr_array(entries, shape=(self._point_count, len(self.keys)))

    def spanned_by(self, nodes: np.ndarray) -> np.ndarray:
        """Return the sides on the boundary of the domain whose vertices are all in `nodes`."""
        sides, hits = np.unique(self._outer_sides_at[np.unique(nodes)].indices, return_counts=True)
        return sides[hits == (self.keys[sides] >= 0).sum(axis=1)]
