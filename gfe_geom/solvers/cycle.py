"""One multigrid cycle of pyamg for several right-hand sides."""

import numpy as np
import pyamg
import scipy.sparse

from gfe_geom._typing import Array, Sparse


class Cycle:
    def __init__(self, matrix: Sparse) -> None:
        diagonal = matrix.diagonal()
        self.scale = diagonal.max() or 1.0
        matrix = matrix / self.scale + scipy.sparse.diags((diagonal <= 1e-14 * self.scale) * 1.0)
        matrix.eliminate_zeros()
        self.apply = pyamg.ruge_stuben_solver(matrix.tocsr(), max_coarse=200).aspreconditioner()

    def __call__(self, rows: Array) -> Array:
        return np.array([self.apply @ np.ascontiguousarray(row) for row in rows]) / self.scale
