"""Small linear algebra for `lanewise` functions: components first, and any further axes last."""

from typing import Any

import numpy as np

from gfe_geom.compiler.expressions import call
from gfe_geom.runtime.aliases import Array


def sqrt(x: Any) -> Any:
    return call("sqrt", x)


def where_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere and for NaN."""
    return call("where_less", a, b, then, otherwise)


def horner(coefficients: Array, x: Any) -> Any:
    """Σ coefficients[k] xᵏ."""
    total = 0.0
    for coefficient in coefficients[::-1].tolist():
        total = total * x + coefficient
    return total


def dot(a: Array, b: Array) -> Any:
    return np.einsum("a...,a...->...", a, b)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def apply(matrix: Array, vector: Array) -> Array:
    return np.einsum("ab...,b...->a...", matrix, vector)


def matmul(a: Array, b: Array) -> Array:
    return np.einsum("ab...,bc...->ac...", a, b)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def mirrored(matrix: Array) -> Array:
    """A symmetric matrix from its upper triangle, so that the lower one is never computed."""
    index = np.arange(len(matrix))
    return matrix[np.minimum.outer(index, index), np.maximum.outer(index, index)]


def identity(vector: Array) -> Array:
    """The unit matrix of the size of `vector`."""
    n = len(vector)
    return np.eye(n).reshape(n, n, *[1] * (vector.ndim - 1)).astype(vector.dtype)


def symmetric_inverse(matrix: Array) -> tuple[Array, Any]:
    """The inverse by Gauss–Jordan, and the least pivot: positive just if `matrix` is definite."""
    least = matrix[0, 0]
    for k in range(len(matrix)):
        row, pivot = matrix[k], matrix[k, k]
        least = where_less(least, pivot, least, pivot) if k else least
        reciprocal = 1 / where_less(abs(pivot), 1e-100, 1.0, pivot)
        matrix = matrix - outer(row, row) * reciprocal
        matrix[k] = matrix[:, k] = row * reciprocal
        matrix[k, k] = -reciprocal
    return -matrix, least
