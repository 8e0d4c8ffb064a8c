"""The lowest eigenvalues of an energy's Hessian."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.forms.form import Energy, mass_matrix
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.solvers.direct import definite_factors
from gfe_geom.solvers.fixed import free_unknowns
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.variations import TestFunction

_SPARE = 6  # Lanczos' method finds the copies of a repeated eigenvalue last


def _lowest(hessian: Sparse, mass: Sparse, count: int) -> tuple[Array, Array]:
    """Solve M x = μ (H - σ M) x, with σ below every eigenvalue, for the largest μ = 1 / (λ - σ).

    In this form M may be singular, as it is under reduced quadrature.
    """
    shift = -1e-10
    while (factors := definite_factors(hessian - shift * mass)) is None:
        shift *= 10
        if shift < -1e12:
            raise ValueError(
                "The Hessian is singular on test functions that the quadrature misses."
            )
    shifted, size = hessian - 2 * shift * mass, hessian.shape[0]
    if size <= max(200, 2 * (count + _SPARE)):
        vectors = scipy.linalg.eigh(mass.toarray(), shifted.toarray())[1]
    else:
        factors = definite_factors(shifted)
        inverse = LinearOperator(shifted.shape, factors.solve, dtype=float)
        start = np.random.default_rng(0).normal(size=size)
        vectors = eigsh(mass, count + _SPARE, shifted, Minv=inverse, which="LA", v0=start)[1]
    vectors = vectors[:, ::-1][:, :count]
    # Rayleigh–Ritz restores the digits that an eigenvalue close to σ takes from the others.
    values, mixing = scipy.linalg.eigh(
        vectors.T @ (hessian @ vectors), vectors.T @ (mass @ vectors)
    )
    return values, vectors @ mixing


def eigenmodes(
    energy: Energy, u: GFEFunction, fixed: Any = None, *, count: int = 6
) -> tuple[Array, list[TestFunction]]:
    """The lowest solutions of H η = λ M η, for the Hessian H and the `mass_matrix` M at `u`.

    A critical point is a strict minimum if the first λ is positive, and a saddle if it is negative.
    Each symmetry of the problem gives a λ near zero.

    Parameters
    ----------
    energy, u, fixed
        As for `minimize`.
    count : int
        How many to return, if there are as many free unknowns.

    Returns
    -------
    values : array, ``(count,)``
        In ascending order.
    modes : list of TestFunction
        Orthonormal in L².

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine().refined(5), Euclidean(1), order=2)
    >>> u = space.interpolate(lambda x: 0 * x.T)
    >>> values, modes = gfe.eigenmodes(gfe.models.Harmonic(), u, space.boundary_nodes(), count=3)
    >>> (values / np.pi**2).round(3)
    array([1., 4., 9.])
    """
    if not isinstance(energy, Energy):
        raise TypeError(f"eigenmodes takes an Energy, not {type(energy).__name__}.")
    free = free_unknowns(u, fixed)
    indices = np.flatnonzero(free)
    if count < 1 or not len(indices):
        raise ValueError("eigenmodes needs a count of at least 1, and a free unknown.")
    hessian, mass = (matrix[indices][:, indices] for matrix in (energy.hessian(u), mass_matrix(u)))
    scale = scipy.sparse.diags(mass.diagonal() ** -0.5)
    hessian, mass = scale @ (hessian + hessian.T) @ scale / 2, scale @ mass @ scale
    unit = np.abs(hessian.data).max(initial=0) or 1.0
    try:
        values, vectors = _lowest(hessian / unit, mass, count)
    except ArpackNoConvergence as error:
        raise ConvergenceError(f"The eigenvalues did not converge: {error}", u) from error
    steps = np.zeros((len(values), *free.shape))
    steps[:, free] = (scale @ vectors).T
    tests = u.test_space()
    return unit * values, [TestFunction(tests, step) for step in steps]
