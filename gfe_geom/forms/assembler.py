"""The one assembler: chunks of cells, each from the rules' jets and the form's flux."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.exceptions import NotFiniteError
from gfe_geom.forms.contraction import cell_matrices, cell_vectors
from gfe_geom.forms.density import Density
from gfe_geom.forms.local import Local, Term
from gfe_geom.forms.rate import Rate
from gfe_geom.forms.surrogate import scalar_matrices
from gfe_geom.interpolation.base import Need
from gfe_geom.linear.matrix import BlockMatrix, add_vectors
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.threads import in_order, tracing
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.state import State, naming_cells

_ZERO = np.empty((0, 0, 0, 0))


class Assembly(NamedTuple):
    """What was asked of `assemble`; the rest is empty or None."""

    energy: float
    vector: Array  # (n, dim)
    matrix: BlockMatrix
    surrogates: list[Sparse] | None  # for each factor, a scalar operator that resembles `matrix`
    uses_rate: bool


class _Cells(NamedTuple):
    batch: Batch
    energy: float
    vectors: list[Array]
    matrices: dict[tuple[int, int], Array]
    surrogates: list[Array]
    uses_rate: bool


def _flat(tests: Array) -> Array:
    """``(G, 1 + d, r, m, n, L)`` to ``(G, R, m n, L)``."""
    groups, rows, rank, m, n, lanes = tests.shape
    return tests.reshape(groups, rows * rank, m * n, lanes)


def _require_finite(batch: Batch, array: Array, what: str) -> None:
    """`array` has one group for each point of a cell, or one for the whole cell."""
    if not math.isfinite(array.sum()):
        index = np.argwhere(~np.isfinite(array * array.size))[0]
        group = index[0] * batch.shape[0] // len(array)
        cell = batch.cell_of(group * batch.shape[1] + index[-1])
        raise NotFiniteError(
            f"{what} is NaN or infinite in cell {cell}. Look for a division by zero, or a root, "
            "norm or log at or beyond zero."
        )


def _vectors(local: Local) -> list[Array]:
    """Zᵀ g for each factor."""
    vectors, blocks = [], len(local.batch.cells)
    for jet, flux in zip(local.jets, local.flux, strict=False):
        cells = jet.cell_forces(flux) if local.order == 1 else None
        if cells is None:
            cells = cell_vectors(_flat(jet.tests), _flat(flux[:, :, :, None, None]), blocks)
            cells = cells.reshape(blocks, *jet.tests.shape[3:])
        _require_finite(local.batch, cells, "The form's derivative")
        vectors.append(cells)
    return vectors


def _matrices(local: Local, rate: Rate | None, of_energy: bool) -> dict[tuple[int, int], Array]:
    """Zᵀ g_y Z + g · ∂²y/∂v² for each pair of factors that the form couples."""
    batch, jets, matrices = local.batch, local.jets, {}
    changes = {b: rate.derivative(b, batch, jets[b]) for b in {b for _, b in local.by_rate} if rate}
    for a, b in sorted({*local.hessian, *local.by_rate}):
        hessian, rows, columns = (
            local.hessian_block(a, b),
            _flat(jets[a].tests),
            _flat(jets[b].tests),
        )
        second = jets[a].add_second(local.flux[a], hessian) if a == b else None
        mixed = _ZERO if second is None or second.mixed is None else _flat(second.mixed)
        nodal = _ZERO[..., None] if second is None else second.nodal
        extra = _ZERO
        if (a, b) in local.by_rate:
            extra = np.einsum("gkrAl,gAql->gkrql", local.by_rate[a, b], changes[b], order="C")
            extra = extra.reshape(*rows.shape[:2], *columns.shape[2:])
        cells = cell_matrices(
            rows,
            _flat(hessian),
            columns,
            extra,
            mixed,
            nodal,
            len(batch.cells),
            of_energy and a == b,
        )
        _require_finite(batch, cells, "The form's derivative")
        matrices[a, b] = cells.reshape(
            len(cells), *jets[a].tests.shape[3:5], *jets[b].tests.shape[3:]
        )
    return matrices


class _Assembler:
    def __init__(self, u: State, order: int, rate: Rate | None, surrogate: bool) -> None:
        self.u = u
        self.space = u.space
        self.order = order
        self.rate = rate
        self.surrogate = surrogate
        self.dim, factors = u.space.target.dim, u.space.factors
        self.energies: list[float] = []
        self.vector = np.zeros((u.space.count if order else 0, self.dim))
        self.matrix: Any = BlockMatrix(u.space.pattern, self.dim) if order == 2 else None
        self.scalars = [BlockMatrix(u.space.pattern, 1) for _ in factors] if surrogate else []
        self.uses_rate = False

    def _local(self, batch: Batch) -> Local:
        jets = self.u.jets(batch, Need.TESTS if self.order else Need.GRADIENT)
        rates = self.rate.fields(batch, jets) if self.rate else None
        return Local(self.space.target, batch, jets, self.order, rates)

    def verify(self, term: Term) -> None:
        """Try the user's function on a few cells, where a mistake shows quickly."""
        if self.order and term.closed_form is None and self.space not in term.verified_on:
            batch = self.space.quadrature(term.on)[0].first_cells(7)
            with naming_cells(batch), tracing, np.errstate(all="ignore"):
                Density(term, self._local(batch)).verify()
            term.verified_on.add(self.space)

    def cells(self, terms: list[Term], batch: Batch) -> _Cells:
        with naming_cells(batch), np.errstate(all="ignore"):
            local = self._local(batch)
            for term in terms:
                dx = term.weight * np.asarray(batch.dx)
                if term.closed_form is None or not term.closed_form(local, dx):
                    Density(term, local).add(dx)
            _require_finite(batch, local.density, "The form")
            vectors = _vectors(local)
            frequency = self.rate.frequency if self.rate else 0.0
            surrogates = scalar_matrices(self.space, local, frequency) if self.surrogate else []
            of_energy = all(term.is_energy for term in terms)
            matrices = _matrices(local, self.rate, of_energy) if self.order == 2 else {}
        return _Cells(
            batch, local.density.sum(), vectors, matrices, surrogates, bool(local.by_rate)
        )

    def merge(self, cells: _Cells) -> None:
        places = [(cells.batch.nodes(f.layout), f.steps.start) for f in self.space.factors]
        self.energies.append(cells.energy)
        self.uses_rate |= cells.uses_rate
        for place, vectors in zip(places, cells.vectors, strict=False):
            add_vectors(self.vector, *place, vectors)
        for (a, b), matrices in cells.matrices.items():
            self.matrix.add(places[a], places[b], matrices)
        for scalar, (nodes, _), matrices in zip(
            self.scalars, places, cells.surrogates, strict=False
        ):
            scalar.add((nodes, 0), (nodes, 0), matrices)


def assemble(
    terms: Sequence[Term],
    u: State,
    order: int,
    rate: Rate | None = None,
    surrogate: bool = False,
) -> Assembly:
    """The energy (order 0), with the vector (1), and with the matrix (2) of a form at `u`."""
    space, assembler = u.space, _Assembler(u, order, rate, surrogate)
    regions = {term.on: [other for other in terms if other.on == term.on] for term in terms}
    tasks = [(group, batch) for on, group in regions.items() for batch in space.quadrature(on)]
    for term in terms:
        assembler.verify(term)
    threaded = space.threaded and sum(math.prod(batch.shape) for _, batch in tasks) > 1024
    in_order(tasks, lambda task: assembler.cells(*task), assembler.merge, threaded)
    return Assembly(
        math.fsum(assembler.energies),
        assembler.vector,
        assembler.matrix,
        [scalar.tocsr() for scalar in assembler.scalars] or None,
        assembler.uses_rate,
    )
