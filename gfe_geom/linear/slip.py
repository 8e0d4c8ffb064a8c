"""Multigrid for a factor with a slip condition, where some nodes are free in only some directions.

A scalar cycle can fix a node or leave it free, but only for all components at once. Let K project
onto the held directions at the slip nodes, and be smooth in between. A field v splits into K v,
which vanishes at those nodes, and (I - K) v, which is free there. With a Dirichlet cycle B_D, which
fixes the slip nodes, and a Neumann cycle B_N, which leaves them free, the preconditioner is

    K B_D K + (I - K) B_N (I - K).

It is as good on a fine mesh as on a coarse one. See docs/theory.md#planes-of-symmetry.
"""

import numpy as np

from gfe_geom.linear.cycle import WIDTH, Cycle
from gfe_geom.runtime.aliases import Array, Sparse

_EXTENSION_CYCLES = 2  # K need only be smooth, not exactly harmonic
_NEARLY_CONSTANT = 1e-3  # entries of K, of order one, that vary less are extended by their mean


class SlipCycle:
    """The Dirichlet and the Neumann cycle of one factor.

    Parameters
    ----------
    free : mask, ``(n, dim)``
        The factor's free unknowns, in its rotated frames.
    matrix : sparse matrix, ``(n, n)``
        Its scalar surrogate.
    dimension : int
        The dimension of the domain.

    Attributes
    ----------
    interior, slipping, movable : int arrays
        The nodes that are free in all directions, in only some, and in any.
    dirichlet, neumann : Cycle or None
        The cycles on the `interior` and on the `movable` nodes, if there are such nodes.
    """

    def __init__(self, free: Array, matrix: Sparse, dimension: int) -> None:
        def cycle_on(nodes: Array) -> Cycle | None:
            return Cycle(matrix[nodes][:, nodes], dimension) if len(nodes) else None

        self.free = free
        all_free, any_free = free.all(axis=1), free.any(axis=1)
        self.interior = np.flatnonzero(all_free)
        self.slipping = np.flatnonzero(any_free & ~all_free)
        self.movable = np.flatnonzero(any_free)
        interior_rows = matrix[self.interior]
        self._interior_matrix = interior_rows[:, self.interior]
        self._slip_coupling = interior_rows[:, self.slipping]
        self.dirichlet = cycle_on(self.interior)
        self.neumann = cycle_on(self.movable)

    def _harmonic_extension(self, values: Array, cycle: Cycle) -> Array:
        """Extend `values`, ``(slipping, c)``, to ``(interior, c)`` by the Dirichlet `cycle`.

        The extension is roughly harmonic, and exact for constants.
        """
        mean = values.mean(axis=0)
        count = len(mean)
        deviations = np.pad(values - mean, [(0, 0), (0, -count % WIDTH)])
        extension = np.zeros((len(self.interior), deviations.shape[1]))
        right = np.empty((len(self.interior), WIDTH))
        for first in range(0, count, WIDTH):
            given = deviations[:, first : first + WIDTH]
            x = extension[:, first : first + WIDTH]
            if np.abs(given).max() > _NEARLY_CONSTANT:
                for _ in range(_EXTENSION_CYCLES):
                    right[cycle.places] = self._slip_coupling @ given + self._interior_matrix @ x
                    x -= cycle(right)[cycle.places]
        return extension[:, :count] + mean

    def terms(self, lift: Array) -> list[tuple[Cycle, Array, Array]]:
        """Return the terms of the preconditioner: each cycle, its nodes, and its share of `lift`.

        `lift` is E, ``(n, dim, A)``. The shares are E K and, on the free unknowns, E (I - K).
        """
        if self.neumann is None:  # the whole factor is fixed
            return []
        free_lift = lift * self.free[..., None]
        if self.dirichlet is None:
            return [(self.neumann, self.movable, free_lift)]
        held = lift[self.slipping] - free_lift[self.slipping]
        size = lift.shape[2]
        i, j = np.triu_indices(size)  # K is symmetric
        upper = self._harmonic_extension((held.mT @ held)[:, i, j], self.dirichlet)
        projector = np.empty((len(self.interior), size, size))
        projector[:, i, j] = projector[:, j, i] = upper
        held_share = np.zeros(lift.shape)
        held_share[self.interior] = lift[self.interior] @ projector
        return [
            (self.dirichlet, self.interior, held_share),
            (self.neumann, self.movable, free_lift - held_share),
        ]
