"""A factorisation on rank 0, for the stiff and small problems that multigrid does not serve.

PETSc's own do not pivot, and span ranks only through libraries that an installation may lack.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gfe_geom.linear.direct import LEAST_SHIFT, Factorisation
from gfe_geom.linear.matrix import BlockMatrix, Pattern
from gfe_geom.runtime.aliases import Array


def _keys(pattern: Pattern, dim: int, numbers: Array, total: int, rows: int) -> Array:
    """A number for each entry of the first `rows` nodes, which rises through the whole matrix."""
    starts, columns = pattern.expanded(dim)
    unknowns = (numbers[:, None].astype(np.int64) * dim + np.arange(dim)).ravel()
    left = unknowns[: rows * dim].repeat(np.diff(starts[: rows * dim + 1]))
    return left * (total * dim) + unknowns[columns[: len(left)]]


class Gathering:
    """Takes the matrices of one space to rank 0."""

    def __init__(self, team: Any) -> None:
        self.team = team
        self._places: dict[int, Any] = {}

    def __call__(self, matrix: BlockMatrix) -> BlockMatrix | None:
        team, dim, total, rows = self.team, matrix.dim, self.team.total, self.team.own.stop
        if dim not in self._places:
            keys = team.comm.gather(_keys(matrix.pattern, dim, team.numbers, total, rows))

            def places() -> Array:
                every = _keys(team.partition.space.pattern, dim, np.arange(total), total, total)
                return every.searchsorted(np.concatenate(keys))

            self._places[dim] = team.on_root(places)
        parts = team.comm.gather(matrix.data[: matrix.pattern.starts[rows] * dim * dim])
        if team.rank:
            return None
        whole = BlockMatrix(team.partition.space.pattern, dim)
        whole.data[self._places[dim]] = np.concatenate(parts)
        return whole


class Gathered(Factorisation):
    """Each method is that of rank 0's factorisation, and all ranks get its result."""

    def __init__(
        self, gathering: Gathering, matrix: BlockMatrix, free: Array, sizes: Array
    ) -> None:
        self.team = team = gathering.team
        self.matrix, self.free = matrix, free
        whole, free, sizes = gathering(matrix), team.gather(free), team.gather(sizes)

        def factorisation() -> Factorisation:
            assert whole is not None
            return Factorisation(whole, free & team.partition.space.active, sizes)

        self._whole = team.on_root(factorisation)

    def _run(self, method: Callable[[Factorisation], Any]) -> Any:
        def run() -> tuple[Any, float, float]:
            result = method(self._whole)
            return result is self._whole or result, self._whole.shift, self._whole.next_shift

        result, self.shift, self.next_shift = self.team.broadcast(self.team.on_root(run))
        return result

    def try_definite(self, shift: float = LEAST_SHIFT) -> bool:
        return self._run(lambda whole: whole.try_definite(shift))

    def general(self, shift: float = LEAST_SHIFT) -> "Gathered":
        self._run(lambda whole: whole.general(shift))
        return self

    def definite(self, earlier_shift: float, pieces: Sequence[slice] = ()) -> "Gathered":
        self._run(lambda whole: whole.definite(earlier_shift, pieces))
        return self

    @property
    def is_definite(self) -> bool:
        return self._run(lambda whole: whole.is_definite)

    def is_positive(self) -> bool:
        return self._run(Factorisation.is_positive)

    def determinant_sign(self) -> int:
        return self._run(Factorisation.determinant_sign)

    def __call__(self, residual: Array) -> Array:
        if residual.ndim > 2:
            return np.array([self(each) for each in residual])
        right = self.team.gather(residual)
        return self.team.scatter(self.team.on_root(lambda: self._whole(right)))
