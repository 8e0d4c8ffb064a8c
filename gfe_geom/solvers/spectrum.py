"""The lowest eigenvalues of an energy's Hessian."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.linear.direct import Factorisation
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.solvers.problem import Point, Problem

_SPARE = 6  # Lanczos' method finds the copies of a repeated eigenvalue last


def _lowest(
    hessian: Sparse, mass: Sparse, count: int, inverse_at: Callable[[float], LinearOperator | None]
) -> tuple[Array, Array]:
    """Solve M x = μ (H - σ M) x, with σ below every eigenvalue, for the largest μ = 1 / (λ - σ).

    In this form M may be singular, as it is under reduced quadrature. `inverse_at(σ)` is the
    inverse of H - σ M, or None unless that is definite.
    """
    shift = -1e-10
    while inverse_at(shift) is None:
        shift *= 10
        if shift < -1e12:
            raise ValueError(
                "The Hessian is singular on test functions that the quadrature misses."
            )
    shifted, size = hessian - 2 * shift * mass, hessian.shape[0]
    if size <= max(200, 2 * (count + _SPARE)):
        vectors = scipy.linalg.eigh(mass.toarray(), shifted.toarray())[1]
    else:
        inverse = inverse_at(2 * shift)
        start = np.random.default_rng(0).normal(size=size)
        vectors = eigsh(mass, count + _SPARE, shifted, Minv=inverse, which="LA", v0=start)[1]
    vectors = vectors[:, ::-1][:, :count]
    # Rayleigh–Ritz restores the digits that an eigenvalue close to σ takes from the others.
    values, mixing = scipy.linalg.eigh(
        vectors.T @ (hessian @ vectors), vectors.T @ (mass @ vectors)
    )
    return values, vectors @ mixing


def lowest_modes(problem: Problem, mass: Problem, u: Point, count: int) -> tuple[Array, Array]:
    """The lowest λ of H η = λ M η, for the Jacobians of two problems, and η ``(count, n, dim)``."""
    free = problem.unknowns.free
    indices = np.flatnonzero(free)
    operators = [each.linearise(u).jacobian for each in (problem, mass)]
    if any(operator.applied for operator in operators):
        raise ValueError("eigenmodes needs a sparse Hessian.")
    stiff, heavy = (each.sparse for each in operators)
    hessian, weights = (each.tocsr()[indices][:, indices] for each in (stiff, heavy))
    unit, heaviest = np.abs(hessian.data).max(initial=0) or 1.0, weights.diagonal().max()
    hessian.data /= unit
    weights.data /= heaviest
    roots = np.sqrt(weights.diagonal())
    scale = scipy.sparse.diags(1 / roots)
    hessian, weights = scale @ (hessian + hessian.T) @ scale / 2, scale @ weights @ scale
    size = np.abs(hessian.data).max(initial=0) or 1.0

    def inverse_at(shift: float) -> LinearOperator | None:
        matrix, spread = BlockMatrix(stiff.pattern, stiff.dim), np.zeros(free.shape)
        matrix.data[:] = stiff.data / unit / size - shift * (heavy.data / heaviest)
        factors = Factorisation(matrix, free, np.ones(free.shape))

        def solve(right: Array) -> Array:
            spread[free] = roots * right.ravel()
            return roots * factors(spread)[free]

        definite = factors.try_definite(0.0)
        return LinearOperator(hessian.shape, solve, dtype=float) if definite else None

    try:
        values, vectors = _lowest(hessian / size, weights, count, inverse_at)
    except ArpackNoConvergence as error:
        raise ConvergenceError(f"The eigenvalues did not converge: {error}", u) from error
    steps = np.zeros((len(values), *free.shape))
    steps[:, free] = (scale @ vectors).T / math.sqrt(heaviest)
    return size * values * unit / heaviest, steps
