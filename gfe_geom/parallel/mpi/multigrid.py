"""The multigrid preconditioner across ranks: the method of `linear/multigrid.py`, on PETSc's GAMG.

GAMG is smoothed aggregation (P. Vaněk, J. Mandel and M. Brezina, "Algebraic multigrid by smoothed
aggregation for second and fourth order elliptic problems", 1996).

Each factor of the target has a *surrogate*: a scalar matrix ``(n, n)`` that resembles its block of
the Jacobian. Frames jump from node to node, so a residual is first *lifted* from its `dim` frame
components to its A components in the ambient space. A cycle for the surrogate acts on each.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from gfe_geom.linear.coarsening import sparsify
from gfe_geom.linear.operator import Action
from gfe_geom.linear.vectors import Vectors
from gfe_geom.parallel.mpi.matrix import petsc_matrix
from gfe_geom.runtime.aliases import Array, Sparse

# PETSc's own defaults coarsen faster, and smooth by Chebyshev's method.
_DEFAULTS = {
    "pc_gamg_threshold": 0.02,  # drops weak connections, so aggregates follow stretched cells
    # One sweep of SOR, which needs no estimate of eigenvalues
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# The levels that are coarsened aggressively, by the dimension of the domain. In 3D the coarse
# matrices would otherwise have more entries than the finest, and triple the time of the set-up.
_AGGRESSIVE_LEVELS = {1: 0, 2: 0, 3: 1}

_NEGLIGIBLE_DIAGONAL = 1e-14  # a node below this share of the largest diagonal is not coupled
# The projector of a slip condition need only be smooth, so its harmonic extension is rough.
_EXTENSION_CYCLES = 2
_NEARLY_CONSTANT = 1e-3  # a projector that varies by less than this is extended by its mean


@contextmanager
def _default_options(dimension: int, ranks: int) -> Iterator[None]:
    """Set our defaults where the user has set no option, and remove them again afterwards."""
    options = PETSc.Options()
    defaults: dict[str, Any] = _DEFAULTS | {
        "pc_gamg_aggressive_coarsening": _AGGRESSIVE_LEVELS[dimension]
    }
    if ranks == 1:  # the faster Galerkin product, which only PETSc's sequential matrices have
        defaults["matptap_via"] = "rap"
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


class _GamgCycle:
    """One multigrid cycle: an approximate inverse of a scalar `matrix` on the `free` nodes."""

    def __init__(self, team: Any, matrix: Sparse, free: Array, dimension: int) -> None:
        self.team = team
        diagonal = team.update(matrix.diagonal())
        scale = team.max(diagonal.max(initial=0, where=free)) or 1.0
        # The matrix is scaled to order one. All other nodes get a row of the identity.
        coupled = free & (diagonal > _NEGLIGIBLE_DIAGONAL * scale)
        rows = np.repeat(coupled, np.diff(matrix.indptr))
        entries = np.where(rows & coupled[matrix.indices], matrix.data / scale, 0)
        matrix = scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        identity = (~coupled).astype(float)
        identity[team.own.stop :] = 1  # `sparsify` needs a diagonal, which a ghost may lack
        matrix = (matrix + scipy.sparse.diags_array(identity)).tocsr()
        sparsify(matrix, team)
        self.row_scales = free[team.own] / scale  # zero at fixed nodes
        operator = petsc_matrix(team, matrix)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        self.x, self.b = operator.createVecs()
        self.preconditioner = PETSc.PC().create(team.plain_comm)
        self.preconditioner.setOperators(operator)
        self.preconditioner.setType("gamg")
        with _default_options(dimension, team.size):
            self.preconditioner.setFromOptions()
            self.preconditioner.setUp()
            self(np.zeros((team.own.stop, 1)))  # the coarsest solver reads its options only now
        self.preconditioner.viewFromOptions("-pc_view")

    def __call__(self, right: Array) -> Array:
        """Apply the cycle to each column of `right`, which has the rank's own rows only."""
        solutions = np.empty(right.shape[::-1])
        for solution, column in zip(solutions, right.T, strict=True):
            np.multiply(column, self.row_scales, out=self.b.array)
            self.team.counts["cycles"] += 1
            self.preconditioner.apply(self.b, self.x)
            np.multiply(self.x.array_r, self.row_scales > 0, out=solution)
        return solutions.T


class _GamgSlipCycles:
    """The two cycles for a factor with a slip condition, as in `linear/slip.py`.

    At a *slip node* only some directions of the mask `free` ``(n, dim)`` are free. Let K project
    onto the fixed directions there, and be harmonic in between. The preconditioner is
    K B_D K + (I − K) B_N (I − K), where the Dirichlet cycle B_D fixes the slip nodes and the
    Neumann cycle B_N leaves them free. See docs/theory.md#planes-of-symmetry.
    """

    def __init__(self, team: Any, matrix: Sparse, free: Array, dimension: int) -> None:
        self.team = team
        self.matrix = matrix
        self.free = free[team.own]
        all_free = np.asarray(free.all(axis=1))
        any_free = np.asarray(free.any(axis=1))
        self.is_inner = all_free[team.own]
        self.is_slip = (any_free & ~all_free)[team.own]
        self.dirichlet = _GamgCycle(team, matrix, all_free, dimension)
        self.neumann = _GamgCycle(team, matrix, any_free, dimension)

    def split(self, lift: Array) -> list[tuple[_GamgCycle, Array]]:
        """Return each cycle with its share, by K or I − K, of the `lift` ``(own rows, dim, A)``."""
        size = lift.shape[2]
        free_lift = lift * self.free[..., None]
        fixed_lift = (lift - free_lift)[self.is_slip]
        i, j = np.triu_indices(size)  # K is symmetric
        entries = self._harmonic_extension((fixed_lift.mT @ fixed_lift)[:, i, j])
        projector = np.empty((len(lift), size, size))
        projector[:, i, j] = entries
        projector[:, j, i] = entries
        dirichlet_lift = lift @ projector * self.is_inner[:, None, None]
        return [(self.dirichlet, dirichlet_lift), (self.neumann, free_lift - dirichlet_lift)]

    def _harmonic_extension(self, values: Array) -> Array:
        """Extend columns of `values` at the slip nodes to all own rows, exactly for constants."""
        team = self.team
        mean = team.sum(values.sum(axis=0)) / max(team.sum(len(values)), 1)
        deviation = np.zeros((len(self.is_slip), values.shape[1]))
        deviation[self.is_slip] = values - mean
        if team.max(np.abs(deviation).max()) > _NEARLY_CONSTANT:
            for _ in range(_EXTENSION_CYCLES):
                deviation -= self.dirichlet((self.matrix @ team.extended(deviation))[team.own])
        return deviation + mean


class SharedMultigrid:
    """The multigrid hierarchies of a problem, given the scalar surrogate of each factor.

    They do not depend on the frames, so they serve every iterate.

    Attributes
    ----------
    groups : list of tuples
        The index of a factor, some of its columns among a node's unknowns, and their cycle.
    """

    def __init__(self, vectors: Vectors, surrogates: list[Sparse]) -> None:
        self.team = vectors.team
        free = vectors.free
        self.groups: list[tuple[int, Array, Any]] = []
        for index, (block, matrix) in enumerate(zip(vectors.blocks, surrogates, strict=True)):
            columns = np.arange(block.start, block.stop)
            if vectors.any(index in vectors.slip_factors):
                cycles = _GamgSlipCycles(self.team, matrix, free[:, block], vectors.dimension)
                self.groups.append((index, columns, cycles))
                continue
            while len(columns):  # columns that are free at the same nodes share a cycle
                nodes = free[:, columns[0]]
                differs = (free[:, columns] != nodes[:, None]).any(axis=0)
                alike = self.team.max(differs) == 0
                if vectors.any(nodes):
                    cycle = _GamgCycle(self.team, matrix, nodes, vectors.dimension)
                    self.groups.append((index, columns[alike], cycle))
                columns = columns[~alike]

    def at(self, lifts: list[Array | None], springs: Any = None) -> Action:
        """Return the preconditioner for residuals ``(n, dim)`` in the frames of one iterate.

        `lifts` has for each factor the map ``(n, dim, A)`` from frame components to ambient ones,
        or None if steps are smooth as they are. Only a residual's own rows are read. The `springs`
        are left to `linear.multigrid.truncated`.
        """
        own = self.team.own
        # The lifts have their nodes last here, since NumPy is slow along short rows.
        terms: list[tuple[Array, _GamgCycle, Any]] = []
        for index, columns, cycle in self.groups:
            lift = lifts[index]
            if isinstance(cycle, _GamgSlipCycles):
                for part, share in cycle.split(np.asarray(lift)[own]):
                    terms.append((columns, part, share.T.copy()))
            else:
                terms.append((columns, cycle, None if lift is None else lift[own].T.copy()))

        def apply(residual: Array) -> Array:
            components = residual[own].T.copy()
            steps = np.zeros(residual.shape[::-1])
            for columns, cycle, lift in terms:
                right = components[columns]
                if lift is None:
                    solution = cycle(right.T).T
                else:
                    ambient = cycle(np.einsum("ak,Aak->Ak", right, lift).T).T
                    solution = np.einsum("Ak,Aak->ak", ambient, lift)
                for column, row in zip(columns, solution, strict=True):
                    steps[column, own] += row
            return self.team.update(steps.T.copy())

        return apply
