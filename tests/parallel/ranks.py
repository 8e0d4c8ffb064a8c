"""What these tests share."""

import numpy as np
from mpi4py import MPI
from support import square

import gfe_geom as gfe

COMM = MPI.COMM_WORLD
HARMONIC = gfe.models.Harmonic()


def plate(cells=6, **options):
    sides = {"left": lambda x: x[0] == -0.5, "right": lambda x: x[0] == 0.5}
    mesh = square(cells, **options).with_boundaries(sides | {"top": lambda x: x[1] == 0.5})
    return mesh.with_subdomains({"corner": lambda x: (x[0] > 0.2) & (x[1] > 0.2)})


def spaces(mesh, manifold, *arguments):
    """The space of one process, and the shared one, for which only rank 0 has the mesh."""
    given = None if COMM.rank else mesh
    alone = gfe.GFESpace.lagrange(mesh, manifold, *arguments)
    return alone, gfe.GFESpace.lagrange(given, manifold, *arguments, comm=COMM)


def assert_same(alone, shared, tol=1e-8):
    whole = shared.gather()
    assert (whole is None) == (COMM.rank > 0)
    values = COMM.bcast(whole and whole.values)
    np.testing.assert_allclose(values, alone.values, atol=tol, rtol=0)


def compare(script, mesh, manifold, *arguments, tol=1e-8):
    """The same script, from a space to a function, gives the same result with `comm=`."""
    results = [script(space) for space in spaces(mesh, manifold, *arguments)]
    assert_same(*results, tol)
    return results
