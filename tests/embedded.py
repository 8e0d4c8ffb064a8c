"""Surfaces and curves for the tests."""

from dataclasses import replace

import autograd.numpy as anp
import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean

import gfe_geom as gfe


def mapped(mesh, chart):
    return replace(mesh, doflocs=np.array(chart(*mesh.doflocs)))


def cells_of(kind, points, cells, **options):
    return kind(np.array(points, float).T.copy(), np.array(cells).T.copy(), sort_t=False, **options)


def rewound(mesh, which):
    """The same cells of order 1, with some wound the other way."""
    return replace(mesh, t=np.where(which, mesh.t[::-1], mesh.t), sort_t=False)


def position(mesh, order=1):
    size = len((mesh[0] if isinstance(mesh, list) else mesh).p)
    return gfe.GFESpace.lagrange(mesh, Euclidean(size), order).interpolate(lambda x: x.T)


def flux(u, field=lambda x: x, name="normal", on=None):
    """∫ field · w.name."""
    return gfe.Energy(lambda u, w: 0 * u[0] + anp.sum(field(w.x) * w[name], axis=0), on=on)(u)


def along(*vector):
    return lambda x: np.array(vector, float)[:, None, None]


def size_of(u, on=None):
    return gfe.Energy(lambda u, w: 1 + 0 * u[0], on=on)(u)


CUBE = [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)]
FACES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4]]
LID = [[1, 3, 7], [1, 5, 7]]


def box():
    """The unit cube's surface: five squares and two triangles, wound at random."""
    return [cells_of(skfem.MeshQuad1, CUBE, FACES), cells_of(skfem.MeshTri1, CUBE, LID)]


def tee():
    """A flange of two unit squares, wound against each other, on a web of one."""
    points = [[x, y, z] for y, z in ((0, 0), (-1, 0), (1, 0), (0, -1)) for x in (0, 1)]
    return cells_of(skfem.MeshQuad1, points, [[0, 1, k + 1, k] for k in (2, 4, 6)])


def moebius(count=12):
    turn = np.repeat(np.arange(count), 2) * 2 * np.pi / count
    across = np.tile([-0.3, 0.3], count) * np.exp(0.5j * turn)
    ring = (1 + across.real) * np.exp(1j * turn)
    cells = [[k, k + 1, k + 3, k + 2] for k in range(0, 2 * count - 2, 2)]
    cells.append([2 * count - 2, 2 * count - 1, 0, 1])
    return cells_of(skfem.MeshQuad1, np.c_[ring.real, ring.imag, across.imag], cells)


def network():
    """Bars of the lengths 1, 2 and 3 that meet at the origin. The second runs towards it."""
    return cells_of(skfem.MeshLine1, [[0, 0, 0], *np.diag([1, 2, 3])], [[0, 1], [2, 0], [0, 3]])


def ring(count, order=1):
    """The unit circle, clockwise."""
    z, k = np.exp(-2j * np.pi * np.arange(order * count) / (order * count)), np.arange(count)
    points = np.c_[z.real, z.imag]
    if order == 1:
        return cells_of(skfem.MeshLine1, points, np.c_[k, (k + 1) % count])
    cells = np.c_[2 * k, 2 * ((k + 1) % count), 2 * k + 1]
    return cells_of(skfem.MeshLine1, points, cells, elem=skfem.ElementLineP2, affine=False)
