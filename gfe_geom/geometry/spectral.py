"""Functions of symmetric matrices, as maps that the compiler can differentiate three times.

Round X = U Λ Uᵀ, with H = Uᵀ E U and the divided differences f[…] of the eigenvalues,

    Uᵀ f(X + E) U = f(Λ) + f[i, j] Hᵢⱼ + Σ f[i, k, j] Hᵢₖ Hₖⱼ + Σ f[i, k, l, j] Hᵢₖ Hₖₗ Hₗⱼ + ….

U and Λ come from LAPACK, so any condition number and any multiple eigenvalue will do.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.compiler.routines import Routine, routine
from gfe_geom.compiler.tensors import where_less
from gfe_geom.compiler.trace import peek
from gfe_geom.geometry.isometry import Map
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.lazy import cached_property

_NEAR, _TERMS = 0.05, 12  # eigenvalues that are this near take a series


class Function(NamedTuple):
    """f, with f⁽ᵏ⁾(x) / k! = ``coefficient(k, f(x)) / unit(x)**k``."""

    values: Callable[[Array], Array]
    coefficient: Callable[[int, Any], Any]
    unit: Callable[[Any], Any] = lambda x: x


EXP = Function(np.exp, lambda k, f: f / math.factorial(k), lambda x: 1.0)
LOG = Function(np.log, lambda k, f: (-1) ** (k - 1) / k)


def power(p: float) -> Function:
    """xᵖ, for positive x."""
    return Function(
        lambda x: np.exp(p * np.log(x)),
        lambda k, f: f * math.prod((p - j) / (j + 1) for j in range(k)),
    )


def _divided_differences(function: Function, x: Array, f: Array) -> Callable[..., Any]:
    """f[…] for indices of the ascending `x`, whose values are `f`."""

    @cache
    def ascending(*index: int) -> Any:
        first, last, order = index[0], index[-1], len(index) - 1
        if not order:
            return f[first]
        # About the first point, the series has the complete symmetric polynomials of the offsets.
        scale, sums = 1 / function.unit(x[first]), [1.0] + [0.0] * _TERMS
        for offset in ((x[i] - x[first]) * scale for i in index if i != first):
            for j in range(1, len(sums)):
                sums[j] += offset * sums[j - 1]
        terms = [function.coefficient(order + j, f[first]) * h for j, h in enumerate(sums)]
        series, gap = sum(terms[::-1]) * scale**order, x[last] - x[first]
        if first == last:
            return series
        quotient = (ascending(*index[1:]) - ascending(*index[:-1])) / gap
        return where_less(gap * scale, _NEAR, series, quotient)

    return lambda *index: ascending(*sorted(index))


class SpectralMap(Map):
    """A `function` of symmetric n × n matrices."""

    def __init__(self, function: Function, n: int) -> None:
        super().__init__(self._polynomial, n * n)
        self.function, self.n = function, n

    @cached_property
    def code(self) -> Routine:
        return routine(self.formula, (self.n**2, self.n * (self.n + 2)), at_zero=True)

    def arguments(self, x: Traced, centre: Traced) -> tuple[Traced, ...]:
        """E, which is zero, and the eigenvalues, their images and the eigenvectors."""
        numbers, n = peek(x), self.n
        matrices = numbers.reshape(n * n, -1).T.reshape(-1, n, n)
        finite: Any = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(finite, matrices / 2 + matrices.mT / 2, 0))
        with np.errstate(all="ignore"):
            images = np.where(finite[:, 0], self.function.values(values), np.nan)
        data = np.vstack([values.T, images.T, vectors.reshape(-1, n * n).T])
        return x - numbers, data.reshape(len(data), *numbers.shape[1:])

    def _polynomial(self, offset: Array, data: Array) -> Array:
        n, span = self.n, range(self.n)
        f, u = _divided_differences(self.function, data[:n], data[n : 2 * n]), data[2 * n :]
        e, u = offset.reshape(n, n), u.reshape(n, n)
        h, result = _mirrored(u.T @ ((e + e.T) / 2) @ u), np.zeros((n, n), object)
        for i, j in combinations_with_replacement(span, 2):
            tails = [
                f(i, k, j) * h[k, j] + sum(f(i, k, l, j) * (h[k, l] * h[l, j]) for l in span)
                for k in span
            ]
            result[i, j] = (i == j) * f(i) + f(i, j) * h[i, j] + h[i] @ tails
        return _mirrored(u @ _mirrored(result) @ u.T)


def _mirrored(matrix: Array) -> Array:
    """The symmetric matrix with this upper triangle."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
