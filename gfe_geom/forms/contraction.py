"""Kernels that contract a flux and its derivative with the test functions.

An argument with no groups, of length 0, stands for zero.
"""

from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.jit import kernel
from gfe_geom.runtime.lanes import empty, zeros


@kernel
def add_pulled(out: Array, row: int, frame: Array, bend: Array, value: Array, grad: Array) -> None:
    """Add to ``out[:, row]`` the covector ``(A, 1, G, L)``, ``(A, d, G, L)``, in the chart."""
    groups, rank, size, lanes = frame.shape
    for g in range(groups):
        total = out[g, row]
        for a in range(rank):
            for j in range(len(value)):
                for l in range(lanes):
                    total[0, a, l] += frame[g, a, j, l] * value[j, 0, g, l]
            for k in range(grad.shape[1]):
                for j in range(size):
                    for l in range(lanes):
                        total[k + 1, a, l] += frame[g, a, j, l] * grad[j, k, g, l]
                    for l in range(lanes if len(bend) else 0):
                        total[0, a, l] += bend[g, k, a, j, l] * grad[j, k, g, l]


@kernel
def _add_product(out: Array, x: Array, y: Array) -> None:
    """out += xᵀ y, three terms to a store."""
    count, lanes = len(x), out.shape[2]
    for p in range(out.shape[0]):
        for q in range(out.shape[1]):
            for third in range(count // 3):
                r = 3 * third
                for l in range(lanes):
                    two = x[r, p, l] * y[r, q, l] + x[r + 1, p, l] * y[r + 1, q, l]
                    out[p, q, l] += two + x[r + 2, p, l] * y[r + 2, q, l]
            for r in range(count - count % 3, count):
                for l in range(lanes):
                    out[p, q, l] += x[r, p, l] * y[r, q, l]


@kernel
def cell_vectors(tests: Array, flux: Array, blocks: int) -> Array:
    """Σ Zᵀ g over each cell's points, for Z ``(G, R, m n, L)`` and g ``(G, R, 1, L)``."""
    groups, _, columns, lanes = tests.shape
    out = zeros((blocks, columns, 1, lanes))
    for g in range(groups):
        _add_product(out[g * blocks // groups], tests[g], flux[g])
    return out


@kernel
def _add_transpose(matrix: Array) -> None:
    for p in range(len(matrix)):
        for q in range(p + 1):
            for l in range(matrix.shape[2]):
                matrix[p, q, l] += matrix[q, p, l]
            for l in range(matrix.shape[2] if q < p else 0):
                matrix[q, p, l] = matrix[p, q, l]


@kernel
def cell_matrices(
    rows: Array,
    hessian: Array,
    columns: Array,
    extra: Array,
    mixed: Array,
    nodal: Array,
    blocks: int,
    symmetric: bool,
) -> Array:
    """Σ Zᵀ (H Z′ + extra + mixed) + mixedᵀ Z′ + blockdiag(nodal) over each cell's points.

    If it is `symmetric`, it is found as X + Xᵀ with X = Zᵀ (½ H Z + mixed) + ½ blockdiag(nodal).
    """
    groups, count, height, lanes = rows.shape
    width, half = columns.shape[2], 0.5 if symmetric else 1.0
    out = zeros((blocks, height, width, lanes))
    inner, transposed = empty((count, width, lanes)), empty((columns.shape[1], count, lanes))
    for g in range(groups):
        total = out[g * blocks // groups]
        for r in range(count):
            for q in range(width):
                for l in range(lanes):
                    inner[r, q, l] = mixed[g, r, q, l] if len(mixed) else 0.0
                for l in range(lanes if len(extra) else 0):
                    inner[r, q, l] += extra[g, r, q, l]
            for s in range(columns.shape[1]):
                for l in range(lanes):
                    transposed[s, r, l] = half * hessian[g, r, s, l]
        _add_product(inner, transposed, columns[g])
        _add_product(total, rows[g], inner)
        if len(mixed) and not symmetric:
            _add_product(total, mixed[g], columns[g])
        n = nodal.shape[2]
        for i in range(nodal.shape[1]):
            for a in range(n):
                for b in range(n):
                    for l in range(lanes):
                        total[i * n + a, i * n + b, l] += half * nodal[g, i, a, b, l]
    for block in range(blocks if symmetric else 0):
        _add_transpose(out[block])
    return out
