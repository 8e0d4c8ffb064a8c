"""The matrix A = ∂F/∂u̇ of a residual at one state, lumped or consistent, with its random force.

The force is made in the geometry's frames, for all nodes, and is then restricted like any assembled
vector. So it has the right covariance under every condition of ``fixed=``.
"""

from abc import abstractmethod
from typing import NoReturn

import numpy as np

from gfe_geom.linear import blocks
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.matrix_root import root_times
from gfe_geom.linear.operator import Action
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.time.bath import Friction
from gfe_geom.spaces.state import State

# Shares of the size of A at a node.
_ZERO = 1e-12  # a smaller friction is a rounding error
_NEGATIVE = -1e-8  # a friction below this is truly negative
_SMALL_DETERMINANT = 1e-6  # a block with a larger one is regular, and is spared an SVD


class _ScaledFriction(Friction):
    """The matrix A at `point`, with the nodal blocks `diagonal` ``(dim, dim, n)``.

    The blocks are in the geometry's frames. They are scaled to order one, piece by piece, before
    any root, rank or inverse is taken. So no result depends on the units.
    """

    def __init__(self, unknowns: NodalValues, point: State, diagonal: Array) -> None:
        self.unknowns = unknowns
        self.point = point
        self._norms = blocks.piece_norms(diagonal, unknowns.pieces)
        self._roots = np.sqrt(self._norms)
        self._scale = 1 / np.where(self._roots > 0, self._roots, 1)
        self._scaled = diagonal * self._scale * self._scale[:, None]

    @abstractmethod
    def _times(self, velocity: Array) -> Array:
        """Return A `velocity`, in the geometry's frames."""

    @abstractmethod
    def _root_times(self, normals: Array) -> Array:
        """Return the root of the scaled friction times `normals`, in the geometry's frames."""

    def __matmul__(self, velocity: Array) -> Array:
        force = self._times(self.unknowns.unrotated(self.point, velocity))
        return self.unknowns.restricted(self.point, force)

    def random_force(self, normals: Array) -> Array:
        force = self._root_times(normals) * self._roots.T
        return self.unknowns.restricted(self.point, force)

    @cached_property
    def sizes(self) -> Array:
        sizes = self._norms.T.copy()
        leaders = self.unknowns.leaders
        if leaders is not None:  # a leader drags its followers along
            followers, columns = np.nonzero(leaders != np.arange(len(leaders))[:, None])
            np.add.at(sizes, (leaders[followers, columns], columns), sizes[followers, columns])
        return sizes

    @cached_property
    def ranks(self) -> Array:
        nodal = self._scaled.transpose(2, 0, 1)
        ranks = np.full(len(nodal), len(self._scaled))
        may_be_singular = np.abs(np.linalg.det(nodal)) < _SMALL_DETERMINANT
        ranks[may_be_singular] = np.linalg.matrix_rank(nodal[may_be_singular], _ZERO)
        if self.unknowns.leaders is not None:  # some motions of a leader only its followers resist
            has_own = self._norms.T > 0
            ranks += ((self.sizes > 0) & ~has_own).sum(axis=1)
        return ranks

    @cached_property
    def nodal_damping(self) -> Array:
        """The diagonal of the scaled friction, ``(dim, n)``."""
        return np.einsum("aan->an", self._scaled)

    @property
    def damping_ratio(self) -> float:
        return float(self.nodal_damping.min(initial=1, where=self._norms > 0))

    def _refuse_negative(self, node: int | None) -> NoReturn:
        space = self.unknowns.space
        where = "" if node is None else f" of node {node}, at {space.nodes[:, node].tolist()}"
        raise ValueError(
            "thermal_energy= needs a friction that takes energy out, but the terms with u.dot put "
            f"it in, for some motion{where}. Write the residual as friction + dE[v], with the sign "
            "and the unit of the energy."
        )


class LumpedFriction(_ScaledFriction):
    """A matrix that has nothing but its nodal blocks."""

    def __init__(self, unknowns: NodalValues, point: State, diagonal: Array) -> None:
        super().__init__(unknowns, point, diagonal)
        self._blocks = diagonal
        self._symmetric_part = (self._scaled + self._scaled.swapaxes(0, 1)) / 2

    def _times(self, velocity: Array) -> Array:
        return blocks.multiply(self._blocks, velocity)

    def _root_times(self, normals: Array) -> Array:
        roots, least = blocks.square_root(self._symmetric_part, _ZERO)
        if least.min() < _NEGATIVE:
            self._refuse_negative(int(least.argmin()))
        return blocks.multiply(roots, normals)

    @cached_property
    def is_symmetric(self) -> bool:
        return bool(np.abs(self._scaled - self._symmetric_part).max() <= _ZERO)

    @cached_property
    def nodal_inverse(self) -> Action | None:
        free = self.unknowns.free.T
        scaled = self._scaled
        if type(self.unknowns) is not NodalValues:  # a Symmetry or a Tie has changed the frames
            columns = [(self @ (unit * free.T)).T for unit in np.eye(len(free))]
            scaled = np.stack(columns, axis=1) * self._scale * self._scale[:, None]
        scale = self._scale
        if not free.all():  # the identity stands in for the rows and columns of fixed unknowns
            scaled = np.where(free & free[:, None], scaled, np.eye(len(free))[:, :, None])
            scale = scale * free
        inverses = blocks.inverse(scaled)
        if inverses is None:
            return None
        inverses *= scale * scale[:, None]
        return lambda force: blocks.multiply(inverses, force)


class ConsistentFriction(_ScaledFriction):
    """A sparse `matrix` that couples the nodes of each cell."""

    def __init__(self, unknowns: NodalValues, point: State, matrix: BlockMatrix) -> None:
        super().__init__(unknowns, point, matrix.diagonal_blocks().transpose(1, 2, 0).copy())
        self._matrix = matrix

    def _times(self, velocity: Array) -> Array:
        return self._matrix @ velocity

    @cached_property
    def _symmetric_part(self) -> BlockMatrix:
        return self._matrix.with_data((self._matrix.data + self._matrix.transposed().data) / 2)

    def _root_times(self, normals: Array) -> Array:
        if self.nodal_damping.min() < _NEGATIVE:
            self._refuse_negative(int(self.nodal_damping.min(axis=0).argmin()))
        # Scaled by its own diagonal, the friction is well conditioned however the damping varies.
        own = blocks.piece_norms(self._scaled + self._scaled.swapaxes(0, 1), self.unknowns.pieces)
        roots = np.sqrt(own.T / 2) * (own.T > _ZERO)
        if not roots.any():
            return np.zeros(normals.shape)
        scale = self._scale.T * (roots > 0) / np.where(roots > 0, roots, 1)

        def friction(x: Array) -> Array:
            return scale * (self._symmetric_part @ (scale * x))

        sample, least = root_times(friction, normals * (roots > 0), _ZERO)
        if least * roots.max() ** 2 < _NEGATIVE:
            self._refuse_negative(None)
        return roots * sample

    @cached_property
    def is_symmetric(self) -> bool:
        skew = self._matrix.with_data(np.abs(self._matrix.data - self._symmetric_part.data))
        return bool((self._scale.T * (skew @ self._scale.T)).max() <= _ZERO)

    @property
    def nodal_inverse(self) -> None:
        return None
